package redisstore_test

import (
	"fmt"

	"github.com/redis/go-redis/v9"

	"github.com/paceline-go/paceline/coordinator/redisstore"
)

func ExampleNew() {
	client := redis.NewClient(&redis.Options{Addr: "127.0.0.1:6379"})
	defer client.Close()

	// Every instance that is given a store with this prefix joins one fleet.
	// Nothing is sent to Redis until the first of them needs it.
	store, err := redisstore.New(client, redisstore.Config{Prefix: "support-bots"})
	fmt.Println(store != nil, err)
	// Output: true <nil>
}
