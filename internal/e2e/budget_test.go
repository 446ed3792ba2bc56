package e2e_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/rig/spendtest"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
	"github.com/paceline-go/paceline/retry"
)

// capped is a request of 2 tokens by its length, whose answer may have 98. It reserves 101
// until the model has reported what such a length comes to.
const capped = `{"model":"fake-model","max_tokens":98,"messages":["12345678"]}`

// priced makes a token cost a tenth of a cent going in, and a cent coming out.
func priced() resolver.Config {
	return resolver.Config{ProviderLimits: providerlimits.Config{Prices: []providerlimits.Price{
		{Provider: "llm.test", Model: "fake-model", Input: 1000, Output: 10_000},
	}}}
}

func (r *rig) under(b resolver.Budget, body string) result {
	return do(r, post(paceline.WithBudget(r.t.Context(), b), chatURL, body))
}

// tokens returns the spent, estimated and reserved tokens of a budget.
func (r *rig) tokens(b resolver.Budget) [3]int {
	r.t.Helper()
	return spendtest.Tokens(r.t, r.Resolver, b)
}

// billing returns a base that answers after a time, with 9 tokens in and 1 out.
func billing(latency time.Duration) http.RoundTripper {
	return streaming([]step{{after: latency, text: "data: " + answer + "\n\n"}})
}

func TestABudgetIsUsedAndNotPassed(t *testing.T) {
	for name, body := range map[string]string{"with max_tokens": `"max_tokens":200,`, "without": ""} {
		virtually(t, name, func(t *testing.T) {
			provider := fakellm.New(fakellm.Config{Latency: time.Second, LatencySpread: time.Second / 2, OutputTokens: 100})
			config := priced()
			config.Coordinator.Store = coordinator.NewMemoryStore()
			fleet := []*rig{newRig(t, provider, config), newRig(t, provider, config), newRig(t, provider, config)}
			together(90, func(i int) {
				var got result
				for got.err == nil {
					got = fleet[i%3].under(resolver.Budget{Name: "job", Dollars: 500}, "{"+body+prompt[1:])
				}
				assert.ErrorIs(t, got.err, resolver.ErrBudgetSpent)
			})
			s := provider.Stats()
			billed := float64(s.InputTokens)/1000 + float64(s.OutputTokens)/100
			balance := spendtest.Balance(t, fleet[0].Resolver, resolver.Budget{Name: "job"})
			assert.InDelta(t, billed, spend.Dollars(balance.Spent.Money), 1e-6)
			if body == "" {
				assert.InDelta(t, 500.5, billed, 0.51, "at most one answer over")
				assert.Contains(t, []int{2, 3}, s.PeakInFlight, "16,384 tokens fit 3 times at most")
			} else {
				assert.InDelta(t, 499, billed, 1, "at most one worst case under")
				assert.Greater(t, s.PeakInFlight, 10)
			}
		})
	}
}

// A call that is admitted, and then finds no room, has used some of the pool's quota for
// nothing. How often instances race for the same room is up to the scheduler, so this goes
// by the median of several runs.
func TestABudgetThatBindsLeavesAStatedQuotaUsable(t *testing.T) {
	var seconds [5]float64
	for run := range seconds {
		virtually(t, "", func(t *testing.T) {
			provider := fakellm.New(fakellm.Config{Latency: 2 * time.Second, Quotas: []fakellm.Quota{{Limit: 60}}})
			config := resolver.Config{Coordinator: coordinator.Config{Store: coordinator.NewMemoryStore()}}
			fleet := []*rig{newRig(t, provider, config), newRig(t, provider, config), newRig(t, provider, config)}
			together(300, func(i int) {
				assert.NoError(t, fleet[i%3].under(resolver.Budget{Name: "job", Tokens: 450_000}, `{"max_tokens":100000,`+prompt[1:]).err)
			})
			assert.Equal(t, 4, provider.Stats().PeakInFlight)
			seconds[run] = fleet[0].elapsed().Seconds()
		})
	}
	slices.Sort(seconds[:])
	assert.InDelta(t, 245, seconds[len(seconds)/2], 10)
}

func TestACallWaitsForReservationsAndIsRefusedForSpending(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		r, budget := newRig(t, billing(time.Minute), priced()), resolver.Budget{Name: "job", Dollars: 1.01, Per: resolver.Day}
		together(2, func(int) { assert.NoError(t, r.under(budget, capped).err) })
		assert.Equal(t, []time.Duration{0, time.Minute}, r.attempts())
		require.Len(t, eventsOf[resolver.Queued](r), 1)
		assert.Equal(t, resolver.LimitBudget, eventsOf[resolver.Queued](r)[0].Limit)
		assert.Len(t, eventsOf[resolver.Admitted](r), 2)

		err := r.under(budget, capped).err
		require.ErrorIs(t, err, resolver.ErrBudgetSpent)
		assert.EqualError(t, err, `paceline: llm.test/fake-model: budget "job" has spent $0.038 of $1.01 a day, and this call may take $0.982; it renews at 2000-01-02T00:00:00Z`)
		refusal, _ := errors.AsType[*resolver.LimitError](err)
		assert.Equal(t, "job", refusal.Budget)
		assert.Equal(t, retry.Final, retry.Classify(err).Class)

		raised := budget
		raised.Dollars = 2
		assert.NoError(t, r.under(raised, capped).err)
		time.Sleep(time.Until(refusal.Until) - time.Second)
		assert.ErrorIs(t, r.under(budget, capped).err, resolver.ErrBudgetSpent)
		time.Sleep(time.Second)
		assert.NoError(t, r.under(budget, capped).err)
	})
}

func TestWaitingForABudgetHoldsNoSlotAndQueueingHoldsNoMoney(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		r, budget := newRig(t, billing(time.Minute), resolver.Config{MaxTotalLLM: 2}), resolver.Budget{Name: "job", Tokens: 150}
		for range 3 {
			go r.under(budget, capped)
		}
		assert.Equal(t, 1, r.held())

		roomy := resolver.Budget{Name: "roomy", Tokens: 1e6}
		for range 5 {
			go r.under(roomy, capped)
		}
		assert.Equal(t, 2, r.held())
		assert.Equal(t, [3]int{0, 0, 101}, r.tokens(roomy))

		ctx, cancel := context.WithTimeout(paceline.WithBudget(t.Context(), budget), time.Second)
		defer cancel()
		err := do(r, post(ctx, chatURL, capped)).err
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.ErrorContains(t, err, `waiting for room in budget "job", which has spent 0 tokens and reserved 101 tokens of 150 tokens`)
		time.Sleep(time.Hour)
	})
}

// keyFromAFile adds a header that net/http refuses before it dials.
var keyFromAFile = roundTripFunc(func(req *http.Request) (*http.Response, error) {
	req = req.Clone(req.Context())
	req.Header.Set("Authorization", "Bearer key\n")
	return new(http.Transport).RoundTrip(req)
})

func TestWhatEachEndOfACallCosts(t *testing.T) {
	const (
		begun   = `data: {"type":"message_start","message":{"usage":{"input_tokens":1,"output_tokens":1}}}` + "\n\n"
		running = `data: {"choices":[{"delta":{"content":"a"}}],"usage":{"prompt_tokens":1,"completion_tokens":1}}` + "\n\n"
		stopped = `data: {"choices":[{"delta":{"content":"12345678901234"},"finish_reason":"stop"}]}` + "\n\n"
	)
	status := func(code int) http.RoundTripper {
		p := fakellm.New(fakellm.Config{})
		p.Script(fakellm.Reply{Status: code})
		return p
	}
	failing := func(err error) http.RoundTripper {
		return roundTripFunc(func(*http.Request) (*http.Response, error) { return nil, err })
	}
	// A minute allows all 98 tokens of the answer. A stream that has begun reports 1 token of input.
	free, reservation, begunAndCut := [3]int{}, [3]int{100, 100, 0}, [3]int{99, 99, 0}
	for name, tt := range map[string]struct {
		base func() http.RoundTripper
		body string
		want [3]int
	}{
		"an answer":                  {func() http.RoundTripper { return billing(0) }, capped, [3]int{10, 0, 0}},
		"a bad request":              {func() http.RoundTripper { return status(400) }, capped, free},
		"a throttle":                 {func() http.RoundTripper { return status(429) }, capped, free},
		"a server error":             {func() http.RoundTripper { return status(500) }, capped, free},
		"a redirect":                 {func() http.RoundTripper { return status(307) }, capped, free},
		"no connection":              {func() http.RoundTripper { return failing(&net.OpError{Op: "dial", Err: io.EOF}) }, capped, free},
		"a line break in the key":    {func() http.RoundTripper { return keyFromAFile }, capped, free},
		"an error before content":    {func() http.RoundTripper { return streaming([]step{{text: overloadEvent}}) }, capped, free},
		"a gateway's timeout":        {func() http.RoundTripper { return status(504) }, capped, reservation},
		"a broken connection":        {func() http.RoundTripper { return failing(io.ErrUnexpectedEOF) }, capped, reservation},
		"a timeout":                  {func() http.RoundTripper { return billing(never) }, capped, reservation},
		"an error after content":     {func() http.RoundTripper { return streaming([]step{{text: contentEvent + overloadEvent}}) }, capped, reservation},
		"only the opening usage":     {func() http.RoundTripper { return streaming([]step{{text: begun + contentEvent}, {after: never}}) }, capped, begunAndCut},
		"a running total":            {func() http.RoundTripper { return streaming([]step{{text: running + contentEvent}, {after: never}}) }, capped, begunAndCut},
		"no usage":                   {func() http.RoundTripper { return streaming([]step{{text: stopped}}) }, capped, [3]int{6, 6, 0}},
		"no usage or max_tokens":     {func() http.RoundTripper { return streaming([]step{{text: contentEvent + stopped}}) }, `{"model":"m","messages":["12345678"]}`, [3]int{6, 6, 0}},
		"cut off with no max_tokens": {func() http.RoundTripper { return billing(never) }, `{"model":"m","messages":["12345678"]}`, [3]int{4098, 4098, 0}},
	} {
		virtually(t, name, func(t *testing.T) {
			r, budget := newRig(t, tt.base(), resolver.Config{}), resolver.Budget{Name: "job", Tokens: 1e6}
			r.Retry = retry.Policy{MaxRetries: retry.None, MaxThrottleRetries: retry.None}
			ctx, cancel := context.WithTimeout(paceline.WithBudget(t.Context(), budget), time.Minute)
			defer cancel()
			do(r, post(ctx, chatURL, tt.body))
			synctest.Wait()
			assert.Equal(t, tt.want, r.tokens(budget))
			events := eventsOf[resolver.Finished](r)
			require.Len(t, events, 1)
			assert.Equal(t, tt.want[0], events[0].InputTokens+events[0].OutputTokens)
			assert.Equal(t, tt.want[1] > 0, events[0].Estimated)
		})
	}
}

func TestEachAttemptIsReservedAnew(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		r, provider := scripted(t, repeat(3, fakellm.Reply{Drop: true})...)
		budget := resolver.Budget{Name: "job", Tokens: 250}
		assert.ErrorIs(t, r.under(budget, capped).err, resolver.ErrBudgetSpent)
		assert.Equal(t, 2, provider.Stats().Scripted)
		assert.Equal(t, [3]int{200, 200, 0}, r.tokens(budget))
	})
}

func TestNestedBudgetsAllApply(t *testing.T) {
	t.Setenv("PI_BUDGET_NAME", "process")
	t.Setenv("PI_BUDGET_TOKENS", "130")
	virtually(t, "", func(t *testing.T) {
		r, team, job := newRig(t, billing(0), resolver.Config{}), resolver.Budget{Name: "team", Tokens: 110}, resolver.Budget{Name: "job", Tokens: 1e6}
		ctx := paceline.WithBudget(paceline.WithBudget(t.Context(), team), job)
		ctx = paceline.WithBudget(ctx, resolver.Budget{Name: "team", Tokens: 1e6})
		for range 2 {
			require.NoError(t, do(r, post(ctx, chatURL, capped)).err)
		}
		assert.ErrorContains(t, do(r, post(ctx, chatURL, capped)).err, `budget "team" has spent 20 tokens of 110 tokens`)
		assert.Equal(t, [3]int{20, 0, 0}, r.tokens(job))

		require.NoError(t, r.under(job, capped).err)
		require.NoError(t, do(r, post(t.Context(), chatURL, capped)).err)
		assert.ErrorContains(t, r.under(job, capped).err, `budget "process" has spent 40 tokens`)
		assert.NoError(t, do(r, request(ctx, http.MethodGet, host+"/v1/models", nil)).err, "it is no call to a model")
		assert.NoError(t, do(r, post(ctx, host+"/v1/messages/count_tokens", capped)).err)
	})
}

func TestABadBudgetFailsTheRequest(t *testing.T) {
	for want, budget := range map[string]resolver.Budget{
		"has no name":      {Name: " ", Dollars: 1},
		"has no bound":     {Name: "a"},
		"has -1 dollars":   {Name: "a", Dollars: -1, Tokens: 5},
		"has NaN dollars":  {Name: "a", Dollars: math.NaN()},
		"has +Inf dollars": {Name: "a", Dollars: math.Inf(1)},
		"has -1 tokens":    {Name: "a", Dollars: 1, Tokens: -1},
		"is per Period(3)": {Name: "a", Tokens: 1, Per: 3},
	} {
		r := newRig(t, billing(0), priced())
		ctx := paceline.WithBudget(paceline.WithBudget(t.Context(), budget), resolver.Budget{Name: "good", Dollars: 9})
		assert.ErrorContains(t, do(r, chat(ctx)).err, want)
		assert.Empty(t, r.attempts())
	}
}

func TestPrices(t *testing.T) {
	const usage = `{"choices":[],"usage":{"prompt_tokens":1000000,"completion_tokens":1000000,"prompt_tokens_details":{"cached_tokens":500000,"cache_write_tokens":250000}}}`
	file := filepath.Join(t.TempDir(), "limits.json")
	require.NoError(t, os.WriteFile(file, []byte(`{"prices": {"OpenAI": {
		"gpt-4o": {"input": 99, "output": 99},
		"gpt-4o-2024-05-13": {"input": "$5", "output": 15, "cache_read": 0},
		"o*": {"input": 4, "output": 0, "cacheRead": 1, "cacheWrite": 8}
	}}}`), 0o600))
	r := newRig(t, streaming([]step{{text: usage}}), resolver.Config{ProviderLimits: providerlimits.Config{File: file, Prices: []providerlimits.Price{
		{Provider: "openai", Model: "GPT-4o", Input: 2.5, Output: 10}, {Provider: "openai", Model: "free"},
	}}})
	ctx := paceline.WithBudget(t.Context(), resolver.Budget{Name: "job", Dollars: 1000})
	call := func(model string) error {
		return do(r, post(ctx, openAIURL, strings.Replace(capped, "fake-model", model, 1))).err
	}
	for model, want := range map[string]float64{"gpt-4o": 12.5, "gpt-4o-2024-08-06": 12.5, "gpt-4o-2024-05-13": 17.5, "o3": 3.5, "free": 0} {
		require.NoError(t, call(model))
		events := eventsOf[resolver.Finished](r)
		assert.Equal(t, want, events[len(events)-1].Dollars, model)
		assert.True(t, events[len(events)-1].Priced)
	}

	err := call("gpt-4o-mini")
	require.ErrorIs(t, err, resolver.ErrNoPrice)
	assert.ErrorContains(t, err, `model "gpt-4o-mini" of "openai" has no price`)
	ctx = paceline.WithBudget(t.Context(), resolver.Budget{Name: "job", Dollars: 1})
	assert.NoError(t, call("free"), "it adds nothing to a budget that is spent")
	ctx = paceline.WithPool(paceline.WithBudget(t.Context(), resolver.Budget{Name: "job", Dollars: 1000}), "mine")
	assert.NoError(t, call("o3"), "a pool's name does not change the price")
}

func TestTheEventOfAFinishedCall(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		provider := fakellm.New(fakellm.Config{})
		provider.Script(
			fakellm.Reply{Delay: time.Minute, Body: answer},
			fakellm.Reply{Status: 429},
			fakellm.Reply{Body: `{"content":"a","usage":{"input_tokens":5,"cache_read_input_tokens":20,"cache_creation_input_tokens":7,"output_tokens":9}}`},
		)
		config := priced()
		config.MaxTotalLLM = 1
		r := newRig(t, provider, config)
		go r.chat()
		synctest.Wait()
		ctx := paceline.WithOperation(paceline.WithPriority(paceline.WithTenant(t.Context(), "acme"), resolver.PriorityHigh), resolver.OperationTeam)
		require.NoError(t, do(r, chat(paceline.WithBudget(ctx, resolver.Budget{Name: "job", Dollars: 99}))).err)

		events := eventsOf[resolver.Finished](r)
		require.Len(t, events, 2)
		got := events[1]
		assert.GreaterOrEqual(t, got.Waited, time.Minute)
		assert.Equal(t, resolver.Finished{
			Pool: events[0].Pool, Model: "fake-model", Priority: resolver.PriorityHigh, OperationType: resolver.OperationTeam, Tenant: "acme", Budget: "job",
			InputTokens: 32, OutputTokens: 9, CacheReadTokens: 20, CacheWriteTokens: 7, Waited: got.Waited, Priced: true, Dollars: 0.122,
		}, got)
		assert.Equal(t, "llm.test/fake-model: used 32 tokens in and 9 out, for $0.122", got.String())
	})
}

func TestCancellationsLeaveNothingReserved(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		provider := fakellm.New(fakellm.Config{Latency: time.Second, OutputTokens: 98, CharsPerToken: 4})
		r, budget := newRig(t, provider, resolver.Config{MaxTotalLLM: 16}), resolver.Budget{Name: "job", Tokens: 100_000}
		together(50, func(i int) {
			rng := rand.New(rand.NewPCG(1, uint64(i)))
			for range 40 {
				ctx, cancel := context.WithCancel(paceline.WithBudget(t.Context(), budget))
				time.AfterFunc(time.Duration(rng.IntN(3))*time.Duration(rng.IntN(1500))*time.Millisecond, cancel)
				do(r, post(ctx, chatURL, capped))
				<-ctx.Done()
			}
		})
		assert.Zero(t, r.held())
		got, s := r.tokens(budget), provider.Stats()
		assert.Zero(t, got[2])
		assert.Positive(t, got[1])
		assert.LessOrEqual(t, s.InputTokens+s.OutputTokens, got[0])
		assert.LessOrEqual(t, got[0], 100*len(r.attempts()), "a call that was not sent costs nothing")
	})
}

func TestADamagedBudgetRefusesOnlyItsOwnCalls(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "state")
	r, budget := newRig(t, billing(0), resolver.Config{Coordinator: coordinator.Config{Path: dir}}), resolver.Budget{Name: "../job", Tokens: 999}
	require.NoError(t, r.under(budget, capped).err)
	require.Equal(t, [3]int{10, 0, 0}, r.tokens(budget))
	paths, _ := filepath.Glob(filepath.Join(dir, "spending", "*.all"))
	require.Len(t, paths, 1)
	sound, err := os.ReadFile(paths[0])
	require.NoError(t, err)
	require.NoError(t, os.WriteFile(paths[0], []byte("junk"), 0o600))

	for range 2 {
		err = r.under(budget, capped).err
		require.ErrorIs(t, err, resolver.ErrNoStore)
		assert.Regexp(t, `budget "../job" cannot be checked: .*\.all.*damaged.*paceline reset --budget`, err)
	}
	assert.NoError(t, r.chat().err)
	assert.NoError(t, r.under(resolver.Budget{Name: "other", Tokens: 999}, capped).err)
	left, _ := os.ReadFile(paths[0])
	assert.Equal(t, "junk", string(left))

	require.NoError(t, os.WriteFile(paths[0], sound, 0o600))
	require.NoError(t, r.under(budget, capped).err)
	assert.Equal(t, [3]int{20, 0, 0}, r.tokens(budget))
}

func TestADroppedBodySettlesItsReservation(t *testing.T) {
	r, budget := newRig(t, streaming([]step{{text: contentEvent}, {after: never}}), resolver.Config{}), resolver.Budget{Name: "job", Tokens: 999}
	r.Routes = []paceline.Route{{URL: host, Targets: []paceline.Target{{Name: "only", URL: "http://only.test"}}}}
	_, err := r.RoundTrip(post(paceline.WithBudget(t.Context(), budget), chatURL, capped)) //nolint:bodyclose // that is the point
	require.NoError(t, err)
	assert.Eventually(t, func() bool {
		runtime.GC()
		return r.tokens(budget) == [3]int{100, 100, 0}
	}, 20*time.Second, time.Millisecond)
}

func TestARoutedCallIsPricedByItsTarget(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		r := newRig(t, billing(time.Second), resolver.Config{ProviderLimits: providerlimits.Config{Prices: []providerlimits.Price{
			{Provider: "dear.test", Output: 10_000}, {Provider: "cheap.test", Model: "small", Output: 1000},
		}}})
		r.Routes = []paceline.Route{{URL: host, Targets: []paceline.Target{
			{Name: "dear", URL: "http://dear.test"}, {Name: "cheap", URL: "http://cheap.test", Model: "small", Rank: 1},
		}}}
		var costs []float64
		for range 5 {
			require.NoError(t, r.under(resolver.Budget{Name: "job", Dollars: 1}, capped).err)
		}
		for _, e := range eventsOf[resolver.Finished](r) {
			costs = append(costs, e.Dollars)
		}
		assert.Equal(t, []float64{0.01, 0.01, 0.01, 0.001, 0.001}, costs, "the dear one's worst case no longer fits")
		assert.ErrorIs(t, r.under(resolver.Budget{Name: "job", Dollars: 0.1}, capped).err, resolver.ErrBudgetSpent)

		other := &paceline.Transport{Resolver: r.Resolver, Base: r.Base, Routes: []paceline.Route{{URL: host, Targets: []paceline.Target{
			{Name: "dear", URL: "http://dear.test"}, {Name: "new", URL: "http://new.test", Rank: 1},
		}}}}
		err := do(other, post(paceline.WithBudget(t.Context(), resolver.Budget{Name: "job", Dollars: 9}), chatURL, capped)).err
		assert.ErrorContains(t, err, `of "new.test" has no price`)
	})
}

func TestEachAPISettlesByItsReportedUsage(t *testing.T) {
	calls := []fakellm.Call{{Dialect: fakellm.OpenAIEmbeddings}}
	for _, api := range []fakellm.Dialect{fakellm.OpenAIChat, fakellm.OpenAIResponses, fakellm.Anthropic, fakellm.Gemini} {
		calls = append(calls, fakellm.Call{Dialect: api, MaxTokens: 500}, fakellm.Call{Dialect: api, MaxTokens: 500, Stream: true})
	}
	for _, call := range calls {
		virtually(t, fmt.Sprint(call.Dialect, call.Stream), func(t *testing.T) {
			provider := fakellm.New(fakellm.Config{Latency: time.Second})
			r, budget := newRig(t, provider, resolver.Config{}), resolver.Budget{Name: "job", Tokens: 1e6}
			call.BaseURL = host
			req, err := fakellm.NewRequest(paceline.WithBudget(t.Context(), budget), call)
			require.NoError(t, err)
			require.NoError(t, do(r, req).err)
			s := provider.Stats()
			assert.Equal(t, [3]int{s.InputTokens + s.OutputTokens, 0, 0}, r.tokens(budget))
		})
	}
}

func TestRequestsThatRunNoModelNeedNoPrice(t *testing.T) {
	r := newRig(t, billing(0), resolver.Config{})
	ctx := paceline.WithBudget(t.Context(), resolver.Budget{Name: "job", Dollars: 1})
	for _, line := range []string{
		"GET https://api.openai.com/v1/responses/resp_1",
		"GET https://api.openai.com/v1/models/gpt-4o",
		"POST https://api.openai.com/v1/responses/input_tokens",
		"POST https://api.openai.com/v1/batches",
		"POST https://api.anthropic.com/v1/messages/batches",
		"POST https://api.anthropic.com/v1/messages/count_tokens",
		"GET https://generativelanguage.googleapis.com/v1beta/models/gemini-2.5-pro",
		"POST https://generativelanguage.googleapis.com/v1beta/models/gemini-2.5-pro:countTokens",
		"POST https://bedrock-runtime.us-east-1.amazonaws.com/model/amazon.nova-pro-v1:0/count-tokens",
	} {
		method, url, _ := strings.Cut(line, " ")
		assert.NoError(t, do(r, request(ctx, method, url, strings.NewReader(capped))).err, line)
	}
	assert.Empty(t, eventsOf[resolver.Finished](r))
}

func TestWithoutAUsableDirectoryABudgetRefusesAndOtherCallsGoOn(t *testing.T) {
	file := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(file, nil, 0o600))
	r := newRig(t, billing(0), resolver.Config{Coordinator: coordinator.Config{Path: filepath.Join(file, "state")}})
	require.NoError(t, r.chat().err)
	err := r.under(resolver.Budget{Name: "job", Tokens: 999}, capped).err
	require.ErrorIs(t, err, resolver.ErrNoStore)
	assert.ErrorContains(t, err, `budget "job" cannot be checked`)
	assert.Len(t, r.attempts(), 1)
}

func TestARoutedCallThatReachesNoTargetHasOneEvent(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		r := newRig(t, roundTripFunc(func(*http.Request) (*http.Response, error) {
			return nil, &net.OpError{Op: "dial", Err: io.EOF}
		}), resolver.Config{})
		r.Routes = []paceline.Route{{URL: host, Targets: []paceline.Target{{URL: "http://a.test"}, {URL: "http://b.test"}}}}
		budget := resolver.Budget{Name: "job", Tokens: 999}
		require.Error(t, r.under(budget, capped).err)
		assert.Greater(t, len(r.attempts()), 1)
		assert.Len(t, eventsOf[resolver.Finished](r), 1)
		assert.Equal(t, [3]int{}, r.tokens(budget))
	})
}
