package e2e_test

import (
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
)

// TestOvershoot gives the figures of docs/budgets.md. In 8 instances that start cold, 256
// callers spend $5 at $2 a million tokens in and $10 out, until each is refused.
func TestOvershoot(t *testing.T) {
	testproc.SkipIfShort(t)
	for _, tt := range []struct {
		name      string
		input     int     // tokens, as estimated
		ratio     float64 // the provider's count of the input, over the estimate
		maxTokens int
		answers   []int   // in turn
		most      float64 // dollars
	}{
		{"max_tokens and exact input", 1000, 1, 500, []int{100, 500}, 5},
		{"input 1.3 times the estimate", 1000, 1.3, 500, []int{500}, 5.001},
		{"input twice the estimate", 1000, 2, 500, []int{500}, 5.05},
		{"input 4 times the estimate", 1000, 4, 500, []int{500}, 5.6},
		{"a long input, twice the estimate", 20_000, 2, 500, []int{500}, 6.7},
		{"no max_tokens, answers of 100", 1000, 1, 0, []int{100}, 5.001},
		{"no max_tokens, answers of 4,000", 1000, 1, 0, []int{4000}, 5.04},
		{"no max_tokens, answers of 16,000", 1000, 1, 0, []int{16_000}, 5.16},
		{"no max_tokens, answers of 100 and 16,000", 1000, 1, 0, []int{100, 16_000}, 5.162},
		{"no max_tokens, answers of 64,000", 1000, 1, 0, []int{64_000}, 5.642},
		{"no max_tokens, answers of 100 and 64,000", 1000, 1, 0, []int{100, 64_000}, 5*64_000.0/16_384 + 0.64},
	} {
		virtually(t, tt.name, func(t *testing.T) {
			var providers []*fakellm.Provider
			for _, tokens := range tt.answers {
				latency := time.Second + time.Duration(tokens)*10*time.Millisecond
				providers = append(providers, fakellm.New(fakellm.Config{
					CharsPerToken: 4 / tt.ratio, OutputTokens: tokens, Latency: latency, LatencySpread: latency / 4,
				}))
			}
			var calls atomic.Int64
			base := roundTripFunc(func(req *http.Request) (*http.Response, error) {
				return providers[int(calls.Add(1))%len(providers)].RoundTrip(req)
			})
			config := resolver.Config{
				MaxTotalLLM: 256,
				Coordinator: coordinator.Config{Store: coordinator.NewMemoryStore()},
				ProviderLimits: providerlimits.Config{
					Prices:    []providerlimits.Price{{Provider: "llm.test", Input: 2, Output: 10}},
					Overrides: []providerlimits.Override{{Provider: "llm.test", Concurrency: 256}},
				},
			}
			var fleet [8]*rig
			for i := range fleet {
				fleet[i] = newRig(t, base, config)
			}

			ctx := paceline.WithBudget(t.Context(), resolver.Budget{Name: "job", Dollars: 5})
			together(256, func(i int) {
				var got result
				for got.err == nil {
					req, _ := fakellm.NewRequest(ctx, fakellm.Call{BaseURL: host, PromptChars: 4 * tt.input, MaxTokens: tt.maxTokens})
					got = do(fleet[i%len(fleet)], req)
				}
				assert.ErrorIs(t, got.err, resolver.ErrBudgetSpent)
			})

			var billed float64
			var atOnce int
			for _, p := range providers {
				billed += float64(2*p.Stats().InputTokens+10*p.Stats().OutputTokens) / 1e6
				atOnce = max(atOnce, p.Stats().PeakInFlight)
			}
			t.Logf("billed $%.3f, with up to %d calls of one length at once", billed, atOnce)
			assert.LessOrEqual(t, billed, tt.most)
			assert.Greater(t, billed, 5-float64(2*tt.input+10*max(1, tt.maxTokens))/1e6-1e-9, "less than one call is left unused")
		})
	}
}
