package paceline_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/pacelinetest"
	"github.com/paceline-go/paceline/resolver"
	"github.com/paceline-go/paceline/retry"
)

// Give the client to any SDK. Every process on the machine that does the same
// shares the provider's limits.
func Example() {
	client := &http.Client{Transport: &paceline.Transport{}}

	provider := refusingOnce()
	defer provider.Close()
	fmt.Println(ask(context.Background(), client, provider.URL))
	// Output: 200 OK <nil>
}

// A Resolver of one's own sets limits in code, and shows why a call is waiting.
func ExampleTransport() {
	r, err := resolver.New(resolver.Config{
		MaxTotalLLM: 16,
		Coordinator: coordinator.Config{Store: coordinator.NewMemoryStore()},
		OnEvent: func(e resolver.Event) {
			if e, ok := e.(resolver.Retrying); ok {
				fmt.Printf("%s: status %d, making attempt %d\n", e.Pool.Model, e.Status, e.Attempt)
			}
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer r.Close()
	client := &http.Client{Transport: &paceline.Transport{
		Resolver:     r,
		Retry:        retry.Policy{MaxThrottleRetries: retry.Unlimited},
		StallTimeout: time.Minute,
	}}

	provider := refusingOnce()
	defer provider.Close()
	fmt.Println(ask(context.Background(), client, provider.URL))
	// Output:
	// gpt-4o: status 429, making attempt 2
	// 200 OK <nil>
}

// Once the provider has said that the credit is spent, calls are refused without
// being sent.
func ExampleTransport_refusal() {
	provider := new(pacelinetest.Provider)
	provider.Script(pacelinetest.Reply{Status: http.StatusPaymentRequired})
	client, r := isolatedClient(provider, resolver.Config{})
	defer r.Close()
	fmt.Println(ask(context.Background(), client, openAI))

	_, err := ask(context.Background(), client, openAI)
	if refusal, ok := errors.AsType[*resolver.LimitError](err); ok {
		fmt.Println(refusal.Pool.Model, refusal.Limit, errors.Is(err, resolver.ErrQuotaSpent))
	}
	// Output:
	// 402 Payment Required <nil>
	// gpt-4o quota true
}

// The first deployment has been deleted, so its calls move to the second.
func ExampleRoute() {
	east, west := &pacelinetest.Provider{}, &pacelinetest.Provider{}
	east.SetOutage(http.StatusNotFound)

	client := &http.Client{Transport: &paceline.Transport{Routes: []paceline.Route{{
		URL: "https://api.openai.com/v1",
		Targets: []paceline.Target{ // real targets have a Key, and need no Base
			{Name: "east", URL: "https://east.test/openai/v1", Base: east},
			{Name: "west", URL: "https://west.test/openai/v1", Base: west, Model: "my-deployment"},
		},
	}}}}

	body := `{"model": "gpt-4o", "messages": [{"role": "user", "content": "Hello"}]}`
	req, err := http.NewRequestWithContext(context.Background(), http.MethodPost, "https://api.openai.com/v1/chat/completions", strings.NewReader(body))
	if err != nil {
		log.Fatal(err)
	}
	resp, err := client.Do(req)
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	fmt.Println(resp.StatusCode, "from", paceline.TargetOf(resp))
	// Output: 200 from west
}

// Background work gives way to other calls, in every process.
func ExampleWithPriority() {
	client := &http.Client{Transport: &paceline.Transport{}}
	provider := refusingOnce()
	defer provider.Close()

	ctx := paceline.WithPriority(context.Background(), resolver.PriorityBackground)
	fmt.Println(ask(ctx, client, provider.URL))
	// Output: 200 OK <nil>
}

// A budget refuses a call that it has no room for, and nothing is sent.
func ExampleWithBudget() {
	client := &http.Client{Transport: &paceline.Transport{}}
	provider := refusingOnce()
	defer provider.Close()

	ctx := paceline.WithBudget(context.Background(), paceline.Budget{Name: "tiny", Tokens: 1, Per: paceline.Day})
	_, err := ask(ctx, client, provider.URL)
	if refusal, ok := errors.AsType[*paceline.LimitError](err); ok {
		fmt.Println(refusal.Budget, errors.Is(err, paceline.ErrBudgetSpent))
	}
	// Output: tiny true
}

// Tenants take turns, so one customer's backlog does not hold up another's call.
func ExampleWithTenant() {
	queued, served := make(chan struct{}, 4), make(chan string, 5)
	client, r := isolatedClient(new(pacelinetest.Provider), resolver.Config{
		MaxTotalLLM: 1,
		OnEvent: func(event resolver.Event) {
			switch e := event.(type) {
			case resolver.Queued:
				queued <- struct{}{}
			case resolver.Admitted:
				served <- e.CallID
			}
		},
	})
	defer r.Close()

	// While the one slot is taken, acme queues three calls and then globex one.
	slot, err := r.Acquire(context.Background(), resolver.Request{Provider: "other"})
	if err != nil {
		log.Fatal(err)
	}
	<-served
	var calls sync.WaitGroup
	for _, customer := range []string{"acme", "acme", "acme", "globex"} {
		ctx := paceline.WithCallID(paceline.WithTenant(context.Background(), customer), customer)
		calls.Go(func() { _, _ = ask(ctx, client, openAI) })
		<-queued
	}
	slot.Release()
	calls.Wait()
	fmt.Println(<-served, <-served, <-served, <-served)
	// Output: acme globex acme acme
}

// A customer gets one call a minute, over all processes. The next would wait longer than its
// queue timeout, so it is refused at once.
func ExampleWithRate() {
	client, r := isolatedClient(new(pacelinetest.Provider), resolver.Config{})
	defer r.Close()

	ctx := paceline.WithRate(context.Background(), paceline.Rate{Name: "acme", RPM: 1})
	ctx = paceline.WithQueueTimeout(ctx, 10*time.Second)
	fmt.Println(ask(ctx, client, openAI))

	_, err := ask(ctx, client, openAI)
	if refusal, ok := errors.AsType[*paceline.LimitError](err); ok {
		fmt.Println(refusal.Limit, refusal.Rate, time.Until(refusal.Until).Round(time.Minute))
	}
	// Output:
	// 200 OK <nil>
	// rate acme 1m0s
}

// A framework that hides a transport's errors still passes a response on.
func ExampleTransport_respondToRefusals() {
	client := &http.Client{Transport: &paceline.Transport{Base: new(pacelinetest.Provider), RespondToRefusals: true}}

	ctx := paceline.WithBudget(context.Background(), paceline.Budget{Name: "tiny", Tokens: 1})
	fmt.Println(ask(ctx, client, openAI))
	// Output: 402 Payment Required <nil>
}

func ExampleTransport_Validate() {
	transport := &paceline.Transport{StallTimeout: -time.Minute}
	fmt.Println(transport.Validate())
	// Output: paceline: StallTimeout is -1m0s; want a positive duration, or 0 for none
}

// openAI is only a name here, since a provider in memory answers.
const openAI = "https://api.openai.com"

// isolatedClient returns a client of a provider that shares no state with other programs.
func isolatedClient(provider http.RoundTripper, config resolver.Config) (*http.Client, *resolver.Resolver) {
	config.Coordinator.Store = coordinator.NewMemoryStore()
	r, err := resolver.New(config)
	if err != nil {
		log.Fatal(err)
	}
	return &http.Client{Transport: &paceline.Transport{Base: provider, Resolver: r}}, r
}

// ask stands in for an SDK.
func ask(ctx context.Context, client *http.Client, baseURL string) (status string, err error) {
	body := strings.NewReader(`{"model":"gpt-4o","messages":[{"role":"user","content":"Hello"}]}`)
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, baseURL+"/v1/chat/completions", body)
	if err != nil {
		return "", err
	}
	resp, err := client.Do(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	return resp.Status, nil
}

// refusingOnce stands in for a provider.
func refusingOnce() *httptest.Server {
	var refused atomic.Bool
	return httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if !refused.Swap(true) {
			w.Header().Set("Retry-After-Ms", "20")
			w.WriteHeader(http.StatusTooManyRequests)
			fmt.Fprint(w, `{"error":{"code":"rate_limit_exceeded"}}`)
		}
	}))
}
