package retry_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"time"

	"github.com/paceline-go/paceline/retry"
)

func Example() {
	outcomes := []error{
		errors.New("database is starting"),
		retry.Throttle(errors.New("too many writers"), 5*time.Millisecond),
		retry.Permanent(errors.New("no such table")),
		nil,
	}

	policy := retry.Policy{BaseDelay: time.Millisecond, JitterMode: retry.FullJitter}
	attempts := 0
	err := policy.Do(context.Background(), func(context.Context) error {
		attempts++
		return outcomes[attempts-1]
	})
	fmt.Println(attempts, "attempts:", err)
	// Output: 3 attempts: no such table
}

func ExampleCheckResponse() {
	var requests atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if requests.Add(1) == 1 {
			w.Header().Set("Retry-After-Ms", "10")
			w.WriteHeader(http.StatusTooManyRequests)
			return
		}
		fmt.Fprint(w, "hello")
	}))
	defer server.Close()

	var body []byte
	err := retry.Policy{}.Do(context.Background(), func(ctx context.Context) error {
		req, err := http.NewRequestWithContext(ctx, http.MethodGet, server.URL, nil)
		if err != nil {
			return err
		}
		resp, err := server.Client().Do(req)
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		if err := retry.CheckResponse(resp); err != nil {
			return err
		}
		body, err = io.ReadAll(resp.Body)
		return err
	})
	fmt.Println(string(body), requests.Load(), err)
	// Output: hello 2 <nil>
}

// A loop of your own can report each delay.
func ExamplePolicy_Start() {
	var budget retry.Budget // shared by all calls to the service
	send := func() error { return io.ErrUnexpectedEOF }

	seq := retry.Policy{BaseDelay: time.Millisecond, Jitter: retry.None}.Start(&budget)
	for {
		err := send()
		delay, ok := seq.Next(context.Background(), retry.Classify(err))
		if !ok {
			fmt.Println("result:", err)
			return
		}
		fmt.Println("retrying in", delay)
		time.Sleep(delay)
	}
	// Output:
	// retrying in 1ms
	// retrying in 2ms
	// retrying in 4ms
	// result: unexpected EOF
}
