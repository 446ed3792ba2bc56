package e2e_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
	"github.com/paceline-go/paceline/retry"
)

// tenTokens is answered with 10 tokens, which atACentAToken prices at 10 cents.
const tenTokens = `{"model":"fake-model","max_tokens":10,"messages":[{"role":"user","content":"Hello"}]}`

func atACentAToken() resolver.Config {
	return resolver.Config{
		ProviderLimits: providerlimits.Config{Prices: []providerlimits.Price{{Provider: "llm.test", Output: 10_000}}},
		Coordinator:    coordinator.Config{Store: coordinator.NewMemoryStore()},
	}
}

func slow(latency time.Duration) *fakellm.Provider {
	return fakellm.New(fakellm.Config{Latency: latency})
}

// withOpenBreaker returns a rig whose breaker has opened for a minute, and whose calls wait for it.
func withOpenBreaker(t *testing.T) *rig {
	t.Helper()
	r, _ := scripted(t, fakellm.Reply{Status: 500})
	r.Retry.MaxRetries, r.Breaker, r.WaitForBreaker = retry.None, circuit.Config{Threshold: 1, OpenFor: time.Minute}, true
	require.Equal(t, 500, r.chat().status)
	return r
}

func TestQueueTimeout(t *testing.T) {
	// behind makes a call under a timeout while another is in flight for a minute.
	behind := func(ctx context.Context, r *rig, timeout time.Duration) (after time.Duration, err error) {
		inOrder(
			func() {
				assert.NoError(r.t, do(r, post(paceline.WithQueueTimeout(ctx, timeout), chatURL, tenTokens)).err)
			},
			func() {
				err, after = do(r, post(paceline.WithQueueTimeout(ctx, timeout), chatURL, tenTokens)).err, r.elapsed()
			},
		)
		return after, err
	}
	virtually(t, "ends a wait for a slot, and not the answer", func(t *testing.T) {
		after, err := behind(t.Context(), newRig(t, slow(time.Minute), resolver.Config{MaxTotalLLM: 1}), 2*time.Second)
		require.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Equal(t, resolver.LimitTotal, limitOf(t, err).Limit)
		assert.Equal(t, 2*time.Second, after)
	})
	virtually(t, "ends a wait for a budget", func(t *testing.T) {
		ctx := paceline.WithBudget(t.Context(), paceline.Budget{Name: "job", Dollars: 0.15})
		after, err := behind(ctx, newRig(t, slow(time.Minute), atACentAToken()), 2*time.Second)
		assert.Equal(t, "job", limitOf(t, err).Budget)
		assert.Equal(t, 2*time.Second, after)
	})
	virtually(t, "None does not wait", func(t *testing.T) {
		after, err := behind(t.Context(), newRig(t, slow(time.Minute), resolver.Config{MaxTotalLLM: 1}), paceline.None)
		require.ErrorIs(t, err, resolver.ErrBusy)
		assert.Zero(t, after)
	})
	for _, none := range []time.Duration{0, paceline.Unlimited} {
		virtually(t, fmt.Sprint(int(none), " removes it"), func(t *testing.T) {
			after, err := behind(paceline.WithQueueTimeout(t.Context(), time.Second), newRig(t, slow(time.Minute), resolver.Config{MaxTotalLLM: 1}), none)
			require.NoError(t, err)
			assert.Equal(t, 2*time.Minute, after)
		})
	}
	virtually(t, "is one for all of a call's waits", func(t *testing.T) {
		ctx := paceline.WithRate(t.Context(), evenly)
		after, err := behind(ctx, newRig(t, slow(time.Minute), resolver.Config{MaxTotalLLM: 1}), 10*time.Second)
		assert.Equal(t, resolver.LimitTotal, limitOf(t, err).Limit)
		assert.Equal(t, 10*time.Second, after)
	})
	virtually(t, "refuses at once behind a pause", func(t *testing.T) {
		r, _ := scripted(t, fakellm.Reply{Status: 429, Header: header("Retry-After", "30")})
		ctx := paceline.WithQueueTimeout(t.Context(), 2*time.Second)
		inOrder(
			func() { assert.Equal(t, http.StatusOK, do(r, chat(ctx)).status, "a retry is not bound") },
			func() {
				assert.Equal(t, resolver.LimitPause, limitOf(t, do(r, chat(ctx)).err).Limit)
				assert.Zero(t, r.elapsed())
			},
		)
	})
	virtually(t, "refuses at once those who are too far back in a rate", func(t *testing.T) {
		r := newRig(t, instant(), resolver.Config{})
		ctx := paceline.WithQueueTimeout(paceline.WithRate(t.Context(), evenly), 13*time.Second)
		together(100, func(int) {
			if err := do(r, chat(ctx)).err; err != nil {
				refusal := limitOf(t, err)
				assert.Equal(t, "acme", refusal.Rate)
				assert.Equal(t, r.start.Add(18*time.Second), refusal.Until)
				assert.Zero(t, r.elapsed())
			}
		})
		assertSentAt(t, r, 0, 6, 12)
	})
	virtually(t, "refuses at once behind a breaker", func(t *testing.T) {
		r := withOpenBreaker(t)
		err := do(r, chat(paceline.WithQueueTimeout(t.Context(), 2*time.Second))).err
		require.ErrorIs(t, err, circuit.ErrOpen)
		assert.Equal(t, resolver.LimitBreaker, limitOf(t, err).Limit)
		assert.Zero(t, r.elapsed())
	})
	for timeout, spillsAt := range map[time.Duration]float64{2 * time.Second: 1, paceline.None: 0} {
		virtually(t, fmt.Sprint(timeout, " leaves time for a route's spare"), func(t *testing.T) {
			config := resolver.Config{ProviderLimits: providerlimits.Config{Overrides: []providerlimits.Override{{Provider: "main.test", Concurrency: 1}}}}
			r := newRig(t, slow(time.Minute), config)
			r.Routes = []paceline.Route{{URL: host + "/v1", SpillAfter: 30 * time.Second, Targets: []paceline.Target{
				{Name: "main", URL: "http://main.test/v1"}, {Name: "spare", URL: "http://spare.test/v1", Rank: 1},
			}}}
			_, err := behind(t.Context(), r, timeout)
			require.NoError(t, err)
			assertSentAt(t, r, 0, spillsAt)
		})
	}
}

func TestRespondToRefusals(t *testing.T) {
	for _, c := range []struct {
		code, retryAfter string
		status           int
		setUp            func(*testing.T) (*rig, context.Context)
	}{
		{"rate_limited", "6", 429, func(t *testing.T) (*rig, context.Context) {
			r, ctx := newRig(t, instant(), resolver.Config{}), paceline.WithRate(t.Context(), evenly)
			require.NoError(t, do(r, chat(ctx)).err)
			return r, paceline.WithQueueTimeout(ctx, time.Second)
		}},
		{"budget_spent", "", 402, func(t *testing.T) (*rig, context.Context) {
			return newRig(t, instant(), resolver.Config{}), paceline.WithBudget(t.Context(), paceline.Budget{Name: "tiny", Tokens: 1})
		}},
		{"budget_spent", "86400", 402, func(t *testing.T) (*rig, context.Context) { // virtual time begins at midnight
			return newRig(t, instant(), resolver.Config{}), paceline.WithBudget(t.Context(), paceline.Budget{Name: "tiny", Tokens: 1, Per: paceline.Day})
		}},
		{"circuit_open", "60", 503, func(t *testing.T) (*rig, context.Context) {
			r := withOpenBreaker(t)
			r.WaitForBreaker = false
			return r, t.Context()
		}},
		{"shutting_down", "1", 503, func(t *testing.T) (*rig, context.Context) {
			r := newRig(t, instant(), resolver.Config{})
			require.NoError(t, r.Resolver.Shutdown(t.Context()))
			return r, t.Context()
		}},
	} {
		virtually(t, c.code, func(t *testing.T) {
			r, ctx := c.setUp(t)
			refusal := do(r, chat(ctx)).err
			require.Error(t, refusal)

			r.RespondToRefusals = true
			got := do(r, chat(ctx))
			require.NoError(t, got.err)
			assert.Equal(t, c.status, got.status)
			assert.Equal(t, c.retryAfter, got.header.Get("Retry-After"))
			assert.Equal(t, "false", got.header.Get("X-Should-Retry"))
			var body struct {
				Error struct{ Code, Message string }
			}
			require.NoError(t, json.Unmarshal([]byte(got.body), &body))
			assert.Equal(t, c.code, body.Error.Code)
			assert.Equal(t, refusal.Error(), body.Error.Message)
		})
	}

	virtually(t, "other errors stay errors", func(t *testing.T) {
		broken := errors.New("no way there")
		r := newRig(t, roundTripFunc(func(*http.Request) (*http.Response, error) { return nil, broken }), resolver.Config{})
		r.RespondToRefusals = true
		assert.ErrorIs(t, r.chat().err, broken)
		assert.ErrorContains(t, do(r, chat(paceline.WithRate(t.Context(), paceline.Rate{}))).err, "a rate has no name")
		canceled, cancel := context.WithCancel(t.Context())
		cancel()
		assert.ErrorIs(t, do(r, chat(canceled)).err, context.Canceled)
	})
}

func TestSpending(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, slow(10*time.Second), atACentAToken())
		budget := paceline.Budget{Name: "acme", Dollars: 1, Per: paceline.Day}
		ctx, midnight := paceline.WithBudget(t.Context(), budget), time.Now().UTC().Truncate(24*time.Hour).Add(24*time.Hour)
		spending := func() resolver.Spending {
			s, err := r.Resolver.Spending(t.Context(), resolver.Budget{Name: budget.Name, Per: budget.Per})
			assert.NoError(t, err)
			return s
		}
		assert.Equal(t, resolver.Spending{Renews: midnight}, spending())

		inOrder(
			func() { assert.NoError(t, do(r, post(ctx, chatURL, tenTokens)).err) },
			func() {
				s := spending()
				assert.InDelta(t, 0.10, s.ReservedDollars, 1e-9)
				assert.Greater(t, s.ReservedTokens, 10)
				assert.Zero(t, s.Dollars)
			},
		)
		used := eventsOf[resolver.Finished](r)[0]
		assert.Equal(t, resolver.Spending{Dollars: 0.10, Tokens: used.InputTokens + 10, Renews: midnight}, spending())

		cut, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		require.Error(t, do(r, post(cut, chatURL, tenTokens)).err)
		s := spending()
		assert.Positive(t, s.EstimatedTokens)
		assert.InDelta(t, 0.10, s.Dollars-s.EstimatedDollars, 1e-9)

		_, err := r.Resolver.Spending(t.Context(), resolver.Budget{})
		require.ErrorContains(t, err, "a budget has no name")
		require.NoError(t, r.Resolver.Close())
		_, err = r.Resolver.Spending(t.Context(), budget)
		assert.ErrorIs(t, err, resolver.ErrClosed)
	})
}

func TestCallsThatWaitForABudgetShow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		config := atACentAToken()
		r, observer := newRig(t, slow(10*time.Second), config), newRig(t, instant(), config)
		ctx := paceline.WithBudget(t.Context(), paceline.Budget{Name: "job", Dollars: 0.25})
		inOrder(
			func() { together(7, func(int) { do(r, post(ctx, chatURL, tenTokens)) }) },
			func() {
				time.Sleep(2 * time.Second)
				status := observer.status()
				assert.Equal(t, []coordinator.WaitStatus{{Limit: "budget", Name: "job", Calls: 5}}, status.Waits)
				assert.Equal(t, 5, status.Waiting)
				assert.Equal(t, 2, status.InFlight)
			},
		)
		time.Sleep(time.Second)
		assert.Empty(t, observer.status().Waits)
	})
}

func TestPauseThatWeChoseIsNotPutDownToTheProvider(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, _ := scripted(t, repeat(20, fakellm.Reply{Status: 429, Body: throttle})...)
		causes := make(map[string]bool)
		inOrder(
			func() { together(3, func(int) { r.chat() }) },
			func() {
				for range 100 {
					time.Sleep(200 * time.Millisecond)
					causes[r.status().Pools[0].Paused] = true
				}
			},
		)
		delete(causes, "")
		assert.Equal(t, map[string]bool{"backing off after refusals": true}, causes)
	})
}

func TestShutdown(t *testing.T) {
	budget := paceline.Budget{Name: "job", Dollars: 0.15}
	virtually(t, "refuses every kind of wait at once, and bills the call in flight", func(t *testing.T) {
		config := atACentAToken()
		config.MaxTotalLLM = 1
		r := newRig(t, slow(5*time.Second), config)
		rated, budgeted := paceline.WithRate(t.Context(), evenly), paceline.WithBudget(t.Context(), budget)
		refused := func(ctx context.Context, at time.Duration) func() {
			return func() {
				time.Sleep(at)
				assert.ErrorIs(t, do(r, post(ctx, chatURL, tenTokens)).err, resolver.ErrClosed)
				assert.Equal(t, max(at, time.Second), r.elapsed())
			}
		}
		inOrder(
			func() { assert.NoError(t, do(r, post(paceline.WithBudget(rated, budget), chatURL, tenTokens)).err) },
			refused(t.Context(), 0), refused(rated, 0), refused(budgeted, 0),
			refused(t.Context(), 2*time.Second), refused(rated, 2*time.Second), refused(budgeted, 2*time.Second),
			func() {
				time.Sleep(time.Second)
				assert.NoError(t, r.Resolver.Shutdown(t.Context()))
				assert.InDelta(t, 5*time.Second, r.elapsed(), float64(50*time.Millisecond))
			},
		)
		next := newRig(t, instant(), config)
		spent, err := next.Resolver.Spending(t.Context(), budget)
		require.NoError(t, err)
		assert.InDelta(t, 0.10, spent.Dollars, 1e-9)
		assert.Zero(t, spent.EstimatedTokens)

		require.NoError(t, do(next, chat(rated)).err)
		assert.Equal(t, 6*time.Second, r.elapsed(), "the refused call has given its turn back")
	})
	virtually(t, "refuses a call that waits for a breaker", func(t *testing.T) {
		r := withOpenBreaker(t)
		inOrder(
			func() { assert.ErrorIs(t, r.chat().err, resolver.ErrClosed) },
			func() { assert.NoError(t, r.Resolver.Shutdown(t.Context())) },
		)
		assert.Zero(t, r.elapsed())
	})
	virtually(t, "gives a call that was to be retried its last response", func(t *testing.T) {
		r, _ := scripted(t, fakellm.Reply{Status: 429, Header: header("Retry-After", "30")})
		inOrder(
			func() { assert.Equal(t, 429, r.chat().status) },
			func() { assert.NoError(t, r.Resolver.Shutdown(t.Context())) },
		)
		assert.Less(t, r.elapsed(), time.Second)
	})
	virtually(t, "closes when its context ends", func(t *testing.T) {
		r := newRig(t, streaming([]step{{text: contentEvent}, {after: time.Minute, text: contentEvent}}), resolver.Config{})
		body := r.open(t.Context())
		defer body.Close()
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		assert.Equal(t, context.DeadlineExceeded, r.Resolver.Shutdown(ctx))
		assert.Equal(t, 3*time.Second, r.elapsed())

		text, err := io.ReadAll(body)
		require.NoError(t, err)
		assert.Equal(t, contentEvent+contentEvent, string(text), "the call itself is not cut off")
		assert.NoError(t, r.Resolver.Shutdown(ctx), "it is closed already")
	})
	assert.NoError(t, new(resolver.Resolver).Shutdown(t.Context()))
}

func TestEventsNameTheirCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, _ := scripted(t, fakellm.Reply{Status: 429, Header: header("Retry-After", "1")})
		r.Routes = []paceline.Route{{URL: host + "/v1", Targets: []paceline.Target{{Name: "main", URL: "https://api.anthropic.com/v1"}}}}
		const dated = "claude-sonnet-4-20250514"
		call := func(id string) func() {
			return func() {
				do(r, post(paceline.WithCallID(t.Context(), id), host+"/v1/messages", `{"model":"`+dated+`","max_tokens":5,"messages":[]}`))
			}
		}
		inOrder(call("a"), call("b"))

		kinds := make(map[string][]string)
		note := func(event resolver.Event, id, model string) {
			kinds[id] = append(kinds[id], fmt.Sprintf("%T", event)[len("resolver."):])
			assert.Equal(t, dated, model, event)
		}
		for _, event := range eventsOf[resolver.Event](r) {
			switch e := event.(type) {
			case resolver.Queued:
				note(e, e.CallID, e.Model)
			case resolver.Admitted:
				note(e, e.CallID, e.Model)
			case resolver.Routed:
				note(e, e.CallID, e.Model)
			case resolver.Retrying:
				note(e, e.CallID, e.Model)
			case resolver.Finished:
				note(e, e.CallID, e.Model)
			}
		}
		assert.Len(t, kinds, 2)
		assert.Subset(t, kinds["a"], []string{"Admitted", "Routed", "Retrying", "Finished"})
		assert.Equal(t, []string{"Queued", "Admitted", "Routed", "Finished"}, kinds["b"])
	})
}

func TestValidateFindsWhatARequestWould(t *testing.T) {
	r := newRig(t, instant(), resolver.Config{})
	require.NoError(t, r.Validate())
	for want, transport := range map[string]*paceline.Transport{
		"StallTimeout":       {Resolver: r.Resolver, StallTimeout: -time.Second},
		"MaxRetries":         {Resolver: r.Resolver, Retry: retry.Policy{MaxRetries: -7}},
		"Threshold":          {Resolver: r.Resolver, Breaker: circuit.Config{Threshold: -7}},
		"Routes[0]":          {Resolver: r.Resolver, Routes: []paceline.Route{{URL: host}}},
		"is the zero value;": {Resolver: new(resolver.Resolver)},
	} {
		err := transport.Validate()
		require.ErrorContains(t, err, want)
		transport.Base = r.Base
		assert.EqualError(t, do(transport, chat(t.Context())).err, err.Error())
	}
	assert.Empty(t, r.attempts())
}
