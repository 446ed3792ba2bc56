// Batch makes 100 calls to a provider that takes 10 a second and is down for a while, loses
// none, and shows what they wait for on one line. For a file of requests, "paceline batch"
// does all this, and resumes after a crash.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/pacelinetest"
	"github.com/paceline-go/paceline/resolver"
	"github.com/paceline-go/paceline/retry"
)

const (
	calls = 100

	// maxTries ends a request that the server always fails on.
	maxTries = 10
)

var errDown = errors.New("the provider is down")

func main() {
	line := new(progress)
	r, err := resolver.New(config(line))
	if err != nil {
		log.Fatal(err)
	}
	err = run(context.Background(), r, line, 5*time.Second, os.Stdout)
	if err := errors.Join(err, r.Close()); err != nil {
		log.Fatal(err)
	}
}

func config(line *progress) resolver.Config {
	return resolver.Config{
		OnEvent: line.onEvent,
		// Without a Store, the quota is shared with all of the user's processes.
		Coordinator: coordinator.Config{Store: coordinator.NewMemoryStore()},
	}
}

func run(ctx context.Context, r *resolver.Resolver, line *progress, outage time.Duration, out io.Writer) error {
	provider := &pacelinetest.Provider{RPM: 600, Burst: 10, Latency: 200 * time.Millisecond}
	provider.Script(pacelinetest.Reply{Status: http.StatusTooManyRequests, Header: http.Header{"Retry-After": {"1"}}})
	defer time.AfterFunc(3*time.Second, func() { provider.SetOutage(http.StatusServiceUnavailable) }).Stop()
	defer time.AfterFunc(3*time.Second+outage, func() { provider.SetOutage(0) }).Stop()

	// An outage opens the breaker. Without WaitForBreaker, every new call would then fail at once.
	client := &http.Client{Transport: &paceline.Transport{Base: provider, Resolver: r, WaitForBreaker: true}}
	ctx = paceline.WithPriority(ctx, resolver.PriorityLow) // live traffic on the same key goes first

	// No worker pool is needed: the Transport is the queue.
	results := make(chan error, calls)
	for range calls {
		go func() { results <- askUntilAnswered(ctx, client) }()
	}

	var err error
	redraw := time.NewTicker(100 * time.Millisecond)
	defer redraw.Stop()
	for done := 0; done < calls; {
		select {
		case result := <-results:
			done, err = done+1, errors.Join(err, result)
		case <-redraw.C:
			fmt.Fprintf(out, "\r%3d/%d %-72s", done, calls, line)
		}
	}
	fmt.Fprintf(out, "\r%3d/%d %-72s\n", calls, calls, "done")
	return err
}

// progress keeps the latest news of a wait. Admission waits for OnEvent, so the printing is
// left to another goroutine.
type progress struct {
	mu    sync.Mutex
	news  string
	until time.Time // for which the news of a retry stays up
}

func (p *progress) onEvent(event resolver.Event) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch event := event.(type) {
	case resolver.Retrying:
		p.news, p.until = event.String(), time.Now().Add(event.Delay)
	case resolver.BreakerChanged:
		p.news = event.String()
	case resolver.Admitted:
		if !time.Now().Before(p.until) {
			p.news = event.String()
		}
	}
}

func (p *progress) String() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.news
}

// askUntilAnswered asks again when an outage has outlasted the Transport's own retries. The
// breaker holds the new try back until the provider is worth asking.
func askUntilAnswered(ctx context.Context, client *http.Client) error {
	err := ask(ctx, client)
	for try := 1; try < maxTries && errors.Is(err, errDown); try++ {
		err = ask(ctx, client)
	}
	return err
}

// ask stands in for an SDK. It makes one call, and drops the answer.
func ask(ctx context.Context, client *http.Client) error {
	body := strings.NewReader(`{"model": "small", "messages": [{"role": "user", "content": "Name a river that flows north, and why."}]}`)
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "https://llm.test/v1/chat/completions", body)
	if err != nil {
		return err
	}
	resp, err := client.Do(req)
	if retry.Classify(err).Class == retry.Failed { // such as a refused connection
		return fmt.Errorf("%w: %w", errDown, err)
	}
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode >= http.StatusInternalServerError {
		return fmt.Errorf("%w: %s", errDown, resp.Status)
	}
	if resp.StatusCode != http.StatusOK {
		return errors.New(resp.Status)
	}
	_, err = io.Copy(io.Discard, resp.Body)
	return err
}
