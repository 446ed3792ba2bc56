package paceline_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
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

	provider := refusingOnce("rate_limit_exceeded")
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

	provider := refusingOnce("rate_limit_exceeded")
	defer provider.Close()
	fmt.Println(ask(context.Background(), client, provider.URL))
	// Output:
	// gpt-4o: status 429, making attempt 2
	// 200 OK <nil>
}

// Once the provider has said that the credit is spent, calls are refused without
// being sent.
func ExampleTransport_refusal() {
	client := &http.Client{Transport: &paceline.Transport{}}
	provider := refusingOnce("insufficient_quota")
	defer provider.Close()
	fmt.Println(ask(context.Background(), client, provider.URL))

	_, err := ask(context.Background(), client, provider.URL)
	if refusal, ok := errors.AsType[*resolver.LimitError](err); ok {
		fmt.Println(refusal.Pool.Model, refusal.Limit, errors.Is(err, resolver.ErrQuotaSpent))
	}
	// Output:
	// 429 Too Many Requests <nil>
	// gpt-4o quota true
}

// Background work gives way to other calls, in every process.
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
	resp, err := client.Post("https://api.openai.com/v1/chat/completions", "application/json", strings.NewReader(body))
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	fmt.Println(resp.StatusCode, "from", paceline.TargetOf(resp))
	// Output: 200 from west
}

func ExampleWithPriority() {
	client := &http.Client{Transport: &paceline.Transport{}}
	provider := refusingOnce("rate_limit_exceeded")
	defer provider.Close()

	ctx := paceline.WithPriority(context.Background(), resolver.PriorityBackground)
	fmt.Println(ask(ctx, client, provider.URL))
	// Output: 200 OK <nil>
}

// A budget refuses a call that it has no room for, and nothing is sent.
func ExampleWithBudget() {
	client := &http.Client{Transport: &paceline.Transport{}}
	provider := refusingOnce("rate_limit_exceeded")
	defer provider.Close()

	ctx := paceline.WithBudget(context.Background(), resolver.Budget{Name: "tiny", Tokens: 1, Per: resolver.Day})
	_, err := ask(ctx, client, provider.URL)
	if refusal, ok := errors.AsType[*resolver.LimitError](err); ok {
		fmt.Println(refusal.Budget, errors.Is(err, resolver.ErrBudgetSpent))
	}
	// Output: tiny true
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
func refusingOnce(code string) *httptest.Server {
	var refused atomic.Bool
	return httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if !refused.Swap(true) {
			w.Header().Set("Retry-After-Ms", "20")
			w.WriteHeader(http.StatusTooManyRequests)
			fmt.Fprintf(w, `{"error":{"code":%q}}`, code)
		}
	}))
}
