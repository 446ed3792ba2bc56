package circuit_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/paceline-go/paceline/circuit"
)

func Example() {
	var breaker circuit.Breaker
	lookUp := func(context.Context) error { return errors.New("service is down") }

	for range 6 {
		err := breaker.Do(context.Background(), lookUp)
		if errors.Is(err, circuit.ErrOpen) {
			fmt.Println("using the fallback")
			continue
		}
		fmt.Println(err)
	}
	// Output:
	// service is down
	// service is down
	// service is down
	// service is down
	// service is down
	// using the fallback
}

// A batch job waits for the service to come back, and decides for itself which
// answers count against it.
func ExampleBreaker_Wait() {
	breaker, err := circuit.New(circuit.Config{
		Threshold: 2,
		OpenFor:   10 * time.Millisecond,
		OnChange:  func(from, to circuit.State) { fmt.Println(from, "->", to) },
	})
	if err != nil {
		log.Fatal(err)
	}

	for _, status := range []int{503, 503, 429, 200} {
		ticket, err := breaker.Wait(context.Background())
		if err != nil {
			log.Fatal(err)
		}
		switch {
		case status >= 500:
			ticket.Failure()
		case status >= 400:
			ticket.Neutral()
		default:
			ticket.Success()
		}
	}
	// Output:
	// closed -> open
	// open -> half-open
	// half-open -> closed
}
