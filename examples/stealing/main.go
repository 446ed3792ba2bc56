// Stealing has one instance publish 30 tasks, and two idle ones help it out.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"sync"
	"time"

	"github.com/paceline-go/paceline/coordinator"
)

func main() {
	if err := run(context.Background(), os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, out io.Writer) error {
	// Without a Store, each instance could be a process of its own.
	config := coordinator.Config{Store: coordinator.NewMemoryStore()}
	var fleet [3]*coordinator.Coordinator
	for i := range fleet {
		c, err := coordinator.New(config)
		if err != nil {
			return err
		}
		defer c.Close()
		fleet[i] = c
	}

	tasks := make([]coordinator.Task, 30)
	for i := range tasks {
		tasks[i] = coordinator.Task{ID: fmt.Sprint(i), Payload: fmt.Appendf(nil, "chapter-%d.txt", i)}
	}
	if err := fleet[0].Publish(ctx, tasks...); err != nil {
		return err
	}

	var (
		wg   sync.WaitGroup
		done [len(fleet)]int
		errs [len(fleet)]error
	)
	for i, c := range fleet {
		wg.Go(func() { done[i], errs[i] = drain(ctx, c) })
	}
	wg.Wait()
	for i, c := range fleet {
		fmt.Fprintf(out, "instance %d did %d tasks, %d of them stolen\n", i, done[i], c.StealStats().Successes)
	}
	return errors.Join(errs[:]...)
}

// drain does tasks, its own or stolen ones, until there is none to take.
func drain(ctx context.Context, c *coordinator.Coordinator) (done int, _ error) {
	for ; ; done++ {
		claim, err := c.Take(ctx)
		if errors.Is(err, coordinator.ErrNoTask) {
			return done, nil
		} else if err != nil {
			return done, err
		}

		// The work on claim.Payload goes here. If the process died now, the task
		// would go to another.
		time.Sleep(50 * time.Millisecond)

		if err := claim.Done(ctx); err != nil {
			return done, err
		}
	}
}
