package coordinator_test

import (
	"context"
	"fmt"
	"log"

	"github.com/paceline-go/paceline/coordinator"
)

// Two instances share a limit of 8. With the zero Config, they could be in
// different processes.
func Example() {
	ctx := context.Background()
	config := coordinator.Config{Store: coordinator.NewMemoryStore()}

	for range 2 {
		c, err := coordinator.New(config)
		if err != nil {
			log.Fatal(err)
		}
		defer c.Close() // which frees its slots

		slots, err := c.Acquire(ctx, 5, 8)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println("asked for 5, got", len(slots))
	}
	// Output:
	// asked for 5, got 5
	// asked for 5, got 3
}

func ExampleCoordinator_Take() {
	ctx := context.Background()
	c, err := coordinator.New(coordinator.Config{Store: coordinator.NewMemoryStore()})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	err = c.Publish(ctx, coordinator.Task{ID: "index"}, coordinator.Task{ID: "answer", Priority: 1})
	for err == nil {
		var claim *coordinator.Claim
		if claim, err = c.Take(ctx); err == nil {
			fmt.Println("doing", claim.ID)
			err = claim.Done(ctx)
		}
	}
	fmt.Println(err)
	// Output:
	// doing answer
	// doing index
	// coordinator: no task to take
}
