package resolver_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
	"github.com/paceline-go/paceline/retry"
)

func TestSharesFollowDemand(t *testing.T) {
	for name, tc := range map[string]struct{ callers, slots []int }{
		"alone":        {[]int{20, 0}, []int{8, 0}},
		"equal demand": {[]int{20, 40}, []int{4, 4}},
		"a small one":  {[]int{2, 20, 20}, []int{2, 3, 3}},
	} {
		t.Run(name, func(t *testing.T) {
			inFleet(t, func(t *testing.T, f fleet) {
				var (
					m   meter
					all []*resolver.Resolver
				)
				// The slots come free one by one. If all calls ended at one instant, an instance
				// would go a whole call without its slots whenever its goroutines ran last.
				first := f.hold(f.join(resolver.Config{}), local, 8)
				for i, n := range tc.callers {
					all = append(all, f.join(resolver.Config{}))
					require.NoError(t, all[i].Coordinator().Register(t.Context()))
					f.load(all[i], local, n, &m)
				}
				for _, p := range first {
					time.Sleep(time.Second / 8)
					p.Release()
				}
				time.Sleep(time.Second / 16)
				calls, peak := m.over(50 * time.Second)
				assert.Equal(t, 8, peak)
				for i, r := range all {
					assert.InDelta(t, tc.slots[i], float64(calls[r])/50, 0.5, "slots of instance %d", i)
				}
			})
		})
	}
}

func TestMoreInstancesThanSlotsTakeTurns(t *testing.T) {
	inFleet(t, func(t *testing.T, f fleet) {
		var m meter
		for range 10 {
			f.load(f.join(resolver.Config{MaxTotalLLM: 3}), local, 4, &m)
		}
		calls, peak := m.over(50 * time.Second)
		assert.Equal(t, 3, peak)
		assert.Len(t, calls, 10)
		for _, n := range calls {
			assert.InDelta(t, 15, n, 2)
		}
	})
}

func TestPriorityThenArrival(t *testing.T) {
	for name, instances := range map[string]int{"one instance": 1, "an instance each": 6} {
		t.Run(name, func(t *testing.T) {
			inFleet(t, func(t *testing.T, f fleet) {
				r := f.join(resolver.Config{MaxTotalLLM: 1})
				held := f.hold(r, local, 1)[0]
				var calls []*call
				for _, p := range []resolver.Priority{
					resolver.PriorityBackground, resolver.PriorityNormal, resolver.PriorityLow, resolver.PriorityNormal, resolver.PriorityCritical, resolver.PriorityHigh,
				} {
					if instances > 1 {
						r = f.join(resolver.Config{MaxTotalLLM: 1})
					}
					calls = append(calls, begin(t.Context(), r, at(local, p)))
				}
				for _, i := range []int{4, 5, 1, 3, 2, 0} {
					require.True(t, calls[i].waits(), "call %d", i)
					held.Release()
					require.True(t, calls[i].admitted(), "call %d", i)
					held = calls[i].permit
				}
			})
		})
	}
}

func TestBackgroundWorkEndsUnderSteadyHighLoad(t *testing.T) {
	for name, apart := range map[string]bool{"in the same instance": false, "in another": true} {
		t.Run(name, func(t *testing.T) {
			inFleet(t, func(t *testing.T, f fleet) {
				r := f.join(resolver.Config{})
				f.load(r, at(local, resolver.PriorityHigh), 24, new(meter))
				if time.Sleep(time.Second / 2); apart {
					r = f.join(resolver.Config{})
				}
				c := begin(t.Context(), r, at(local, resolver.PriorityBackground))
				time.Sleep(179 * time.Second)
				require.True(t, c.waits())
				time.Sleep(3 * time.Second)
				assert.True(t, c.admitted(), "three minutes make it high")
			})
		})
	}
}

// Its tokens take 50 s to refill. Small calls pass it with half of the refill, and a first burst.
func TestALargeCallIsNotStarved(t *testing.T) {
	for name, apart := range map[string]bool{"in the same instance": false, "in another": true} {
		t.Run(name, func(t *testing.T) {
			inFleet(t, func(t *testing.T, f fleet) {
				config, small, large := overriding(providerlimits.Override{Provider: "local", TPM: 6000}), local, local
				small.InputTokens, large.InputTokens = 100, 5000
				r := f.join(config)
				f.load(r, small, 4, new(meter))
				if time.Sleep(time.Minute); apart {
					r = f.join(config)
				}
				c := begin(t.Context(), r, large)
				time.Sleep(85 * time.Second)
				require.True(t, c.waits())
				time.Sleep(40 * time.Second)
				assert.True(t, c.admitted())
			})
		})
	}
}

func TestCancelledWaitersLoseNoCapacity(t *testing.T) {
	inFleet(t, func(t *testing.T, f fleet) {
		r, other := f.join(resolver.Config{}), f.join(resolver.Config{})
		held := f.hold(r, local, 8)
		var calls []*call
		for range 50 {
			calls = append(calls, begin(t.Context(), other, at(local, resolver.PriorityHigh)))
		}
		for _, c := range calls {
			c.cancel()
			require.False(t, c.waits())
			assert.Equal(t, context.Canceled, c.err)
		}
		for _, p := range held {
			p.Release()
			p.Finish(resolver.Outcome{}) // frees nothing more
		}
		f.hold(r, local, 8)
		assert.Zero(t, f.capacity(other, local))
	})
}

func TestAFullQueueRefusesTheLowestPriority(t *testing.T) {
	inFleet(t, func(t *testing.T, f fleet) {
		r, ctx := f.join(resolver.Config{MaxTotalLLM: 1, MaxQueue: 3}), t.Context()
		f.hold(r, local, 1)
		older, newer, normal := begin(ctx, r, at(sonnet, resolver.PriorityLow)), begin(ctx, r, at(sonnet, resolver.PriorityLow)), begin(ctx, r, local)

		_, err := r.Acquire(ctx, at(local, resolver.PriorityLow))
		require.ErrorIs(t, err, resolver.ErrQueueFull)
		assert.EqualError(t, err, "paceline: local/llama: queue is full: the bound of 3 waiting calls")

		high := begin(ctx, r, at(local, resolver.PriorityHigh))
		require.False(t, newer.waits())
		assert.ErrorIs(t, newer.err, resolver.ErrQueueFull)
		assert.True(t, older.waits() && normal.waits() && high.waits())
	})
}

func TestWithNoQueueOnlyFreeSlotsAreTaken(t *testing.T) {
	inFleet(t, func(t *testing.T, f fleet) {
		r := f.join(resolver.Config{MaxTotalLLM: 1, MaxQueue: resolver.None})
		_, err := r.Acquire(t.Context(), local)
		require.NoError(t, err)
		_, err = r.Acquire(t.Context(), local)
		assert.ErrorIs(t, err, resolver.ErrQueueFull)
	})
}

func TestABatchGetsWhatIsFree(t *testing.T) {
	inFleet(t, func(t *testing.T, f fleet) {
		r := f.join(resolver.Config{})
		batch := func(req resolver.Request, n int) []*resolver.Permit {
			permits, err := r.AcquireBatch(t.Context(), req, n)
			require.NoError(t, err)
			return permits
		}
		first := batch(local, 2)
		assert.Len(t, first, 2)
		assert.Len(t, batch(as(local, resolver.OperationTeam), 5), 3)
		assert.Len(t, batch(local, 1_000_000), 3)

		start := time.Now()
		time.AfterFunc(time.Minute, first[1].Release)
		assert.Len(t, batch(local, 5), 1)
		assert.Equal(t, time.Minute, time.Since(start))
	})
}

func TestNestedCallsBorrowTheSlot(t *testing.T) {
	inFleet(t, func(t *testing.T, f fleet) {
		r, req := f.join(resolver.Config{MaxTotalLLM: 1, SubagentParallel: 1}), as(local, resolver.OperationSubagent)
		outer := f.hold(r, req, 1)[0]
		stranger := begin(t.Context(), r, at(local, resolver.PriorityCritical))

		ctx := resolver.WithPermit(t.Context(), outer)
		first, second := begin(ctx, r, req), begin(ctx, r, sonnet)
		require.True(t, first.admitted())
		require.True(t, second.waits(), "one slot serves one call")
		assert.Equal(t, 1, f.report(r, local).Breakdown.Runtime.CurrentActive)
		first.permit.Release()
		require.True(t, second.admitted())

		outer.Release()
		require.True(t, stranger.waits(), "the slot is still on loan")
		second.permit.Release()
		assert.True(t, stranger.admitted())
	})
}

func TestOutsideWorkHoldsSlotsUntilItEnds(t *testing.T) {
	inFleet(t, func(t *testing.T, f fleet) {
		var outside atomic.Int32
		outside.Store(7)
		r := f.join(resolver.Config{RuntimeSnapshot: func() resolver.RuntimeSnapshot {
			return resolver.RuntimeSnapshot{LLMCalls: int(outside.Load())}
		}})
		f.hold(r, local, 1)
		assert.Equal(t, resolver.RuntimeBreakdown{MaxActive: 8, CurrentActive: 8}, f.report(r, local).Breakdown.Runtime)
		c := begin(t.Context(), f.join(resolver.Config{}), sonnet)
		require.True(t, c.waits())
		outside.Store(6)
		time.Sleep(500 * time.Millisecond)
		assert.True(t, c.admitted())
	})
}

func TestFinishTeachesTheFleet(t *testing.T) {
	inFleet(t, func(t *testing.T, f fleet) {
		r, other := f.join(resolver.Config{}), f.join(resolver.Config{})
		f.hold(r, sonnet, 1)[0].Finish(resolver.Outcome{Err: errors.New("bad request")})
		assert.Zero(t, f.report(other, sonnet).Breakdown.Adaptive.Historical429s)

		f.hold(r, sonnet, 1)[0].Finish(resolver.Outcome{Err: retry.Throttle(errors.New("slow down"), 20*time.Second)})
		assert.Equal(t, 1, f.report(other, sonnet).Breakdown.Adaptive.Historical429s)
		f.hold(other, local, 1) // another pool is not paused
		c := begin(t.Context(), other, sonnet)
		time.Sleep(20*time.Second - time.Millisecond)
		require.True(t, c.waits())
		time.Sleep(time.Second)
		assert.True(t, c.admitted())
	})
}

func TestFinishTeachesASpentQuota(t *testing.T) {
	inFleet(t, func(t *testing.T, f fleet) {
		r, other := f.join(resolver.Config{}), f.join(resolver.Config{})
		outer := f.hold(r, local, 1)[0]
		noCredit := retry.CheckResponse(&http.Response{StatusCode: http.StatusPaymentRequired})
		f.hold(r, sonnet, 1)[0].Finish(resolver.Outcome{Err: noCredit})

		attempts := 0
		err := retry.Policy{}.Do(t.Context(), func(ctx context.Context) error {
			attempts++
			_, err := other.Acquire(ctx, sonnet)
			return err
		})
		assert.ErrorIs(t, err, resolver.ErrQuotaSpent)
		assert.Equal(t, 1, attempts)
		assert.True(t, retry.IsQuotaSpent(noCredit) && retry.IsQuotaSpent(err))

		outer.Finish(resolver.Outcome{Err: err})
		f.hold(r, local, 1) // that was another pool's refusal
	})
}

func TestWhichPoolAPermitJoins(t *testing.T) {
	inFleet(t, func(t *testing.T, f fleet) {
		r, req := f.join(resolver.Config{}), sonnet
		req.Host, req.Account = "Gateway.example:8443", "sk-a-key"
		f.hold(r, req, 1)
		req.Account = resolver.AccountOf("sk-a-key")
		f.hold(r, req, 1)
		_, err := r.Acquire(paceline.WithPool(t.Context(), "team"), req)
		require.NoError(t, err)

		status, err := r.Coordinator().Status(t.Context())
		require.NoError(t, err)
		var pools []string
		for _, p := range status.Pools {
			pools = append(pools, fmt.Sprintf("%s %s %s %d", p.Provider, p.Host, p.Account, p.InFlight))
		}
		assert.Equal(t, []string{"anthropic gateway.example:8443 " + req.Account + " 2", "team   1"}, pools)
	})
}

func TestTheZeroResolverActsAsClosed(t *testing.T) {
	var r resolver.Resolver
	ctx, c := t.Context(), r.Coordinator()
	for _, err := range []error{
		second(r.Acquire(ctx, sonnet)), second(r.Resolve(ctx, inputOf(sonnet))), second(r.Summary(ctx)),
		c.Register(ctx), c.Publish(ctx), c.ReportDemand(ctx, 1, 0),
		second(c.Acquire(ctx, 1, 1)), second(c.Share(ctx, 1)), second(c.Status(ctx)), second(c.Take(ctx)),
	} {
		assert.ErrorIs(t, err, resolver.ErrClosed)
	}
	assert.NoError(t, r.Close())
}

func second[T any](_ T, err error) error { return err }

func TestRealUsageReplacesTheEstimate(t *testing.T) {
	inFleet(t, func(t *testing.T, f fleet) {
		r, req := f.join(overriding(providerlimits.Override{Provider: "local", TPM: 1000})), local
		req.InputTokens, req.MaxOutputTokens = 100, 700
		first := f.hold(r, req, 1)[0]
		c := begin(t.Context(), r, req)
		require.True(t, c.waits())
		first.Finish(resolver.Outcome{InputTokens: 100, OutputTokens: 50})
		assert.True(t, c.admitted())
	})
}

func TestCloseRefusesWaitersAndFreesSlots(t *testing.T) {
	inFleet(t, func(t *testing.T, f fleet) {
		r := f.join(resolver.Config{})
		held := f.hold(r, sonnet, 4)
		mine, theirs := begin(t.Context(), r, sonnet), begin(t.Context(), f.join(resolver.Config{}), sonnet)
		require.NoError(t, r.Close())
		require.False(t, mine.waits())
		assert.ErrorIs(t, mine.err, resolver.ErrClosed)
		assert.True(t, theirs.admitted())

		held[0].Release()
		_, err := r.Acquire(t.Context(), sonnet)
		assert.ErrorIs(t, err, resolver.ErrClosed)
	})
}

func TestBadRequests(t *testing.T) {
	inFleet(t, func(t *testing.T, f fleet) {
		r := f.join(resolver.Config{})
		for want, req := range map[string]resolver.Request{
			"Provider is empty":    {Provider: " "},
			"priority is 3":        at(local, 3),
			"operation type is -1": as(local, -1),
			"platinum":             {Provider: "openai", Tier: "platinum"},
		} {
			_, err := r.Acquire(t.Context(), req)
			assert.ErrorContains(t, err, want)
			_, err = r.Resolve(t.Context(), inputOf(req))
			assert.ErrorContains(t, err, want)
		}
		_, err := r.Acquire(t.Context(), resolver.Request{Provider: "local", InputTokens: -1})
		assert.ErrorContains(t, err, "negative")
		_, err = r.AcquireBatch(t.Context(), local, 0)
		assert.ErrorContains(t, err, "at least 1")
	})
}

func TestBatchSize(t *testing.T) {
	for _, tc := range []struct {
		tpm, average int
		margin       float64
		want         int
	}{{30_000, 1000, 0, 27}, {30_000, 700, 0, 38}, {100, 1000, 0, 1}, {30_000, 1000, 0.3, 21}, {30_000, 1000, resolver.None, 30}} {
		got, err := resolver.BatchSize(tc.tpm, tc.average, tc.margin)
		require.NoError(t, err)
		assert.Equal(t, tc.want, got, "%+v", tc)
	}
	_, err := resolver.BatchSize(1000, 0, 0)
	assert.ErrorContains(t, err, "positive")
	_, err = resolver.BatchSize(1000, 10, 1)
	assert.ErrorContains(t, err, "margin")
}
