package resolver_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/resolver"
)

// alone keeps the examples clear of other programs. Leave it out to share limits.
func alone() coordinator.Config { return coordinator.Config{Store: coordinator.NewMemoryStore()} }

func Example() {
	r, err := resolver.New(resolver.Config{Coordinator: alone()})
	if err != nil {
		log.Fatal(err)
	}
	defer r.Close()

	permit, err := r.Acquire(context.Background(), resolver.Request{
		Provider: "openai", Model: "gpt-4o", InputTokens: resolver.EstimateTokens("Name a colour."),
	})
	if err != nil {
		fmt.Println(err)
		return
	}
	defer permit.Release()

	fmt.Println("calling the model")
	permit.Finish(resolver.Outcome{InputTokens: 11, OutputTokens: 2}) // and Err, if it failed
	// Output: calling the model
}

func ExampleResolveUnifiedLimits() {
	result, err := resolver.ResolveUnifiedLimits(resolver.UnifiedLimitInput{
		Provider: "anthropic", Model: "claude-sonnet-4", Priority: resolver.PriorityBackground,
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(result.EffectiveConcurrency, result.LimitingFactor)
	fmt.Println(result.LimitingReason)
	// Output:
	// 2 priority
	// Calls of background priority may hold 2 of 4 slots, to keep room for interactive work; use normal priority to allow more.
}

func ExampleResolver_AcquireBatch() {
	r, err := resolver.New(resolver.Config{Coordinator: alone()})
	if err != nil {
		log.Fatal(err)
	}
	defer r.Close()

	permits, err := r.AcquireBatch(context.Background(), resolver.Request{Provider: "openai", Model: "gpt-4o"}, 10)
	fmt.Println(len(permits), err)
	for _, permit := range permits {
		permit.Release()
	}
	// Output: 4 <nil>
}

func ExampleWithPermit() {
	r, err := resolver.New(resolver.Config{MaxTotalLLM: 1, Coordinator: alone()})
	if err != nil {
		log.Fatal(err)
	}
	defer r.Close()
	ctx, req := context.Background(), resolver.Request{Provider: "openai", Model: "gpt-4o"}

	agent, _ := r.Acquire(ctx, req)
	defer agent.Release()

	_, err = r.TryAcquire(ctx, req)
	if refusal, ok := errors.AsType[*resolver.LimitError](err); ok {
		fmt.Println("beside the agent: held up by the", refusal.Limit)
	}

	step, err := r.TryAcquire(resolver.WithPermit(ctx, agent), req)
	defer step.Release()
	fmt.Println("under the agent:", err)
	// Output:
	// beside the agent: held up by the total
	// under the agent: <nil>
}

func ExampleResolver_Spending() {
	r, err := resolver.New(resolver.Config{Coordinator: alone()})
	if err != nil {
		log.Fatal(err)
	}
	defer r.Close()
	budget := resolver.Budget{Name: "acme", Tokens: 10_000}
	ctx := paceline.WithBudget(context.Background(), budget)

	permit, _ := r.Acquire(ctx, resolver.Request{Provider: "openai", Model: "gpt-4o", InputTokens: 100, MaxOutputTokens: 500})
	permit.Finish(resolver.Outcome{InputTokens: 100, OutputTokens: 20})

	spent, err := r.Spending(ctx, budget)
	fmt.Println(budget.Tokens-spent.Tokens, "tokens left", err)
	// Output: 9880 tokens left <nil>
}

func ExampleResolver_Shutdown() {
	r, err := resolver.New(resolver.Config{Coordinator: alone()})
	if err != nil {
		log.Fatal(err)
	}
	req := resolver.Request{Provider: "openai", Model: "gpt-4o"}
	permit, _ := r.Acquire(context.Background(), req)
	go func() {
		fmt.Println("the call in flight ends")
		permit.Release()
	}()

	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	fmt.Println("shut down:", r.Shutdown(ctx))
	_, err = r.Acquire(ctx, req)
	fmt.Println("a new call is refused:", errors.Is(err, resolver.ErrClosed))
	// Output:
	// the call in flight ends
	// shut down: <nil>
	// a new call is refused: true
}

func ExampleBatchSize() {
	fmt.Println(resolver.BatchSize(30_000, 1_000, 0))
	// Output: 27 <nil>
}
