package e2e_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	_ "github.com/paceline-go/paceline/coordinator/redisstore"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/resolver"
)

// evenly allows one call in 6 s.
var evenly = paceline.Rate{Name: "acme", RPM: 10, Burst: 1}

// instant is a provider that answers at once, with no limit.
func instant() *fakellm.Provider { return fakellm.New(fakellm.Config{}) }

func seconds(all ...float64) (times []time.Duration) {
	for _, s := range all {
		times = append(times, time.Duration(s*float64(time.Second)))
	}
	return times
}

// assertSentAt allows for the pace at which a new pool starts.
func assertSentAt(t *testing.T, r *rig, want ...float64) {
	t.Helper()
	assert.InDeltaSlice(t, seconds(want...), r.attempts(), float64(300*time.Millisecond), "sent at %v", r.attempts())
	assert.Len(t, r.attempts(), len(want))
}

func limitOf(t *testing.T, err error) *paceline.LimitError {
	t.Helper()
	refusal, ok := errors.AsType[*paceline.LimitError](err)
	require.True(t, ok, "got %v", err)
	return refusal
}

// inOrder starts each call once the one before it has come to rest, and waits for them all.
func inOrder(calls ...func()) {
	var wg sync.WaitGroup
	for _, call := range calls {
		wg.Go(call)
		synctest.Wait()
	}
	wg.Wait()
}

func TestRateSpacesCalls(t *testing.T) {
	for burst, want := range map[int][]float64{1: {0, 20, 40, 60, 80}, 2: {0, 0, 20, 40, 60}, 0: {0, 0, 0, 20, 40}} {
		virtually(t, fmt.Sprint("burst ", burst), func(t *testing.T) {
			r := newRig(t, instant(), resolver.Config{})
			ctx := paceline.WithRate(t.Context(), paceline.Rate{Name: "acme", RPM: 3, Burst: burst})
			together(5, func(i int) { // each to a pool of its own
				assert.NoError(t, do(r, post(ctx, chatURL, fmt.Sprintf(`{"model":"model-%d"}`, i))).err)
			})
			assertSentAt(t, r, want...)
		})
	}
}

func TestInstancesTakeTurnsInARate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		config := resolver.Config{Coordinator: coordinator.Config{Store: coordinator.NewMemoryStore()}}
		busy, quiet := newRig(t, instant(), config), newRig(t, instant(), config)
		ctx := paceline.WithRate(t.Context(), evenly)
		inOrder(
			func() { together(5, func(int) { assert.NoError(t, do(busy, chat(ctx)).err) }) },
			func() { together(2, func(int) { assert.NoError(t, do(quiet, chat(ctx)).err) }) },
		)
		assertSentAt(t, busy, 0, 6, 18, 30, 36)
		assertSentAt(t, quiet, 12, 24)
	})
}

func TestRateOfTokensGoesByWhatWasUsed(t *testing.T) {
	for _, output := range []int{20, 500, 5000} {
		virtually(t, fmt.Sprint(output, " tokens out"), func(t *testing.T) {
			provider := fakellm.New(fakellm.Config{Latency: 2 * time.Second, OutputTokens: output})
			r := newRig(t, provider, resolver.Config{})
			const tpm, minutes = 6000, 20
			ctx, cancel := context.WithCancel(paceline.WithRate(t.Context(), paceline.Rate{Name: "acme", TPM: tpm}))
			time.AfterFunc(minutes*time.Minute, cancel)
			together(10, func(int) {
				for ctx.Err() == nil {
					do(r, post(ctx, chatURL, `{"model":"fake-model","max_tokens":64000,"messages":[{"role":"user","content":"Hello"}]}`))
				}
			})
			used := 0
			for _, e := range eventsOf[resolver.Finished](r) {
				if !e.Estimated {
					used += e.InputTokens + e.OutputTokens
				}
			}
			assert.LessOrEqual(t, used, (minutes+1)*tpm+output, "the burst, and the answer that came last")
			assert.Greater(t, used, minutes*tpm*95/100)
		})
	}
}

func TestCallLargerThanARateGoesWhenItIsFull(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, instant(), resolver.Config{})
		ctx := paceline.WithRate(t.Context(), paceline.Rate{Name: "acme", TPM: 1000})
		for _, want := range seconds(0, 180) {
			permit, err := r.Resolver.Acquire(ctx, resolver.Request{Provider: "p", InputTokens: 2990, MaxOutputTokens: 10})
			require.NoError(t, err)
			assert.Equal(t, want, r.elapsed())
			permit.Finish(resolver.Outcome{InputTokens: 2990, OutputTokens: 10})
			synctest.Wait()
		}
	})
}

func TestAnAbsurdEstimateClearsNoDebtOfARate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, instant(), resolver.Config{})
		ctx := paceline.WithRate(t.Context(), paceline.Rate{Name: "acme", TPM: 1000})
		permit, err := r.Resolver.Acquire(ctx, resolver.Request{Provider: "p", InputTokens: 990, MaxOutputTokens: 10})
		require.NoError(t, err)
		defer permit.Release()
		_, err = r.Resolver.TryAcquire(ctx, resolver.Request{Provider: "p", InputTokens: math.MaxInt, MaxOutputTokens: 10})
		assert.Equal(t, "acme", limitOf(t, err).Rate)
	})
}

func TestOrderWithinARate(t *testing.T) {
	// order has the rate used up, queues a call for each context, and returns how they went.
	order := func(t *testing.T, contexts ...context.Context) (went []int) {
		t.Helper()
		r := newRig(t, instant(), resolver.Config{})
		require.NoError(t, do(r, chat(paceline.WithRate(t.Context(), evenly))).err)
		var mu sync.Mutex
		var calls []func()
		for i, ctx := range contexts {
			calls = append(calls, func() {
				assert.NoError(t, do(r, chat(paceline.WithRate(ctx, evenly))).err)
				mu.Lock()
				defer mu.Unlock()
				went = append(went, i)
			})
		}
		inOrder(calls...)
		assert.Equal(t, time.Duration(len(contexts))*6*time.Second, r.elapsed())
		return went
	}
	virtually(t, "by priority", func(t *testing.T) {
		low, high := paceline.WithPriority(t.Context(), resolver.PriorityLow), paceline.WithPriority(t.Context(), resolver.PriorityHigh)
		assert.Equal(t, []int{3, 2, 0, 1}, order(t, low, low, t.Context(), high))
	})
	virtually(t, "tenants take turns", func(t *testing.T) {
		a, b := paceline.WithTenant(t.Context(), "a"), paceline.WithTenant(t.Context(), "b")
		assert.Equal(t, []int{0, 3, 1, 4, 2}, order(t, a, a, a, b, b))
	})
	virtually(t, "a low call does not starve", func(t *testing.T) {
		contexts := append([]context.Context{paceline.WithPriority(t.Context(), resolver.PriorityLow)}, slices.Repeat([]context.Context{t.Context()}, 30)...)
		assert.Equal(t, 9, slices.Index(order(t, contexts...), 0), "it rises after a minute")
	})
}

func TestRatesNest(t *testing.T) {
	virtually(t, "a customer's backlog takes no turns from the others", func(t *testing.T) {
		r := newRig(t, instant(), resolver.Config{})
		all := paceline.WithRate(t.Context(), paceline.Rate{Name: "all", RPM: 60, Burst: 1})
		inOrder(
			func() { together(3, func(int) { do(r, chat(paceline.WithRate(all, evenly))) }) },
			func() { together(3, func(int) { do(r, chat(all)) }) },
		)
		assertSentAt(t, r, 0, 1, 2, 3, 6, 12)
	})
	virtually(t, "one name counts once, at its lower figures", func(t *testing.T) {
		r := newRig(t, instant(), resolver.Config{})
		ctx := paceline.WithRate(paceline.WithRate(t.Context(), evenly), paceline.Rate{Name: evenly.Name, RPM: 600})
		together(3, func(int) { do(r, chat(ctx)) })
		assertSentAt(t, r, 0, 6, 12)
	})
	virtually(t, "an unlimited rate holds nothing", func(t *testing.T) {
		r := newRig(t, instant(), resolver.Config{})
		together(3, func(int) {
			do(r, chat(paceline.WithRate(t.Context(), paceline.Rate{Name: "staff", RPM: paceline.Unlimited, Burst: 1})))
		})
		assertSentAt(t, r, 0, 0, 0)
	})
}

func TestWhatCountsAgainstARate(t *testing.T) {
	virtually(t, "not a retry", func(t *testing.T) {
		r, _ := scripted(t, fakellm.Reply{Status: 429, Header: header("Retry-After", "1")})
		ctx := paceline.WithRate(t.Context(), evenly)
		for range 2 {
			assert.Equal(t, http.StatusOK, do(r, chat(ctx)).status)
		}
		assertSentAt(t, r, 0, 1, 6)
	})
	virtually(t, "not a call that a budget refuses", func(t *testing.T) {
		r := newRig(t, instant(), resolver.Config{})
		ctx := paceline.WithRate(t.Context(), evenly)
		require.ErrorIs(t, do(r, chat(paceline.WithBudget(ctx, paceline.Budget{Name: "tiny", Tokens: 1}))).err, paceline.ErrBudgetSpent)
		require.NoError(t, do(r, chat(ctx)).err)
		assertSentAt(t, r, 0)
	})
	virtually(t, "not a call that is canceled while it waits", func(t *testing.T) {
		r := newRig(t, instant(), resolver.Config{})
		ctx := paceline.WithRate(t.Context(), evenly)
		require.NoError(t, do(r, chat(ctx)).err)
		leaving, cancel := context.WithCancel(ctx)
		time.AfterFunc(time.Second, cancel)
		assert.Equal(t, context.Canceled, do(r, chat(leaving)).err)
		require.NoError(t, do(r, chat(ctx)).err)
		assertSentAt(t, r, 0, 6)
	})
	virtually(t, "once a call that goes to another Transport as a fallback", func(t *testing.T) {
		r := withOpenBreaker(t)
		r.Fallback = &paceline.Transport{Resolver: r.Resolver, Base: instant()}
		for _, want := range seconds(0, 6) {
			assert.Equal(t, http.StatusOK, do(r, chat(paceline.WithRate(t.Context(), evenly))).status)
			assert.InDelta(t, want, r.elapsed(), float64(time.Second))
		}
	})
	virtually(t, "each permit of a batch", func(t *testing.T) {
		r := newRig(t, instant(), resolver.Config{MaxTotalLLM: 2})
		ctx := paceline.WithRate(t.Context(), paceline.Rate{Name: "acme", RPM: 3})
		var sizes []int
		for range 3 {
			permits, err := r.Resolver.AcquireBatch(ctx, resolver.Request{Provider: "p"}, 10)
			require.NoError(t, err)
			sizes = append(sizes, len(permits))
			for _, permit := range permits {
				permit.Release()
			}
			time.Sleep(time.Second)
		}
		assert.Equal(t, []int{2, 1, 1}, sizes)
		assert.Equal(t, 21*time.Second, r.elapsed())
		_, err := r.Resolver.TryAcquire(ctx, resolver.Request{Provider: "p"})
		assert.ErrorIs(t, err, resolver.ErrBusy)
	})
}

func TestCallsThatWaitForARateShowAndHoldNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		config := resolver.Config{MaxTotalLLM: 1, Coordinator: coordinator.Config{Store: coordinator.NewMemoryStore()}}
		r, observer := newRig(t, instant(), config), newRig(t, instant(), config)
		ctx := paceline.WithCallID(paceline.WithRate(t.Context(), evenly), "req-1")
		inOrder(
			func() { together(4, func(int) { do(r, chat(ctx)) }) },
			func() {
				time.Sleep(time.Second)
				status := observer.status()
				assert.Equal(t, []coordinator.WaitStatus{{Limit: "rate", Name: "acme", Calls: 3}}, status.Waits)
				assert.Equal(t, 3, status.Waiting)
				assert.NoError(t, observer.chat().err)
			},
		)
		assertSentAt(t, observer, 1)
		assert.Contains(t, eventsOf[resolver.Queued](r), resolver.Queued{
			Pool: eventsOf[resolver.Admitted](r)[0].Pool, Limit: resolver.LimitRate, Reason: `rate "acme", of 10 requests a minute`,
			Until: r.start.Add(18 * time.Second), CallID: "req-1",
		})
		assert.Equal(t, 18*time.Second, eventsOf[resolver.Finished](r)[3].Waited)

		time.Sleep(time.Second)
		assert.Empty(t, observer.status().Waits)
	})
}

func TestFullQueueTurnsAwayTheLongestLineOfARate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, instant(), resolver.Config{MaxQueue: 3})
		errs := make([]error, 6)
		var calls []func()
		for i, name := range []string{"greedy", "greedy", "greedy", "greedy", "modest", "modest"} {
			calls = append(calls, func() {
				errs[i] = do(r, chat(paceline.WithRate(t.Context(), paceline.Rate{Name: name, RPM: 10, Burst: 1}))).err
			})
		}
		inOrder(calls...)
		require.ErrorIs(t, errs[3], resolver.ErrQueueFull)
		assert.NoError(t, errors.Join(slices.Delete(errs, 3, 4)...))
	})
}

func TestABadRateFailsTheRequest(t *testing.T) {
	r := newRig(t, instant(), resolver.Config{})
	for want, rate := range map[string]paceline.Rate{
		"a rate has no name":                {Name: " ", RPM: 1},
		`rate "a" has no bound`:             {Name: "a"},
		"an RPM of -1":                      {Name: "a", RPM: paceline.None},
		"a TPM of -5":                       {Name: "a", TPM: -5},
		"a burst and no RPM":                {Name: "a", TPM: 5, Burst: 1},
		"a burst of -1":                     {Name: "a", RPM: 5, Burst: -1},
		"a burst of 10081; want from 1 to":  {Name: "a", RPM: 1, Burst: 10081},
		`rate "\x1b[2J\n" has no bound; wa`: {Name: "\x1b[2J\n"},
	} {
		ctx := paceline.WithRate(paceline.WithRate(t.Context(), rate), evenly)
		assert.ErrorContains(t, do(r, chat(ctx)).err, want)
	}
	assert.Empty(t, r.attempts())
}

// Whatever calls come, go and give up, no span of time has more than the rate allows.
func TestRandomTrafficKeepsToARate(t *testing.T) {
	for seed := range uint64(4) {
		virtually(t, fmt.Sprint("seed ", seed), func(t *testing.T) {
			dice := rand.New(rand.NewPCG(seed, 0))
			config := resolver.Config{Coordinator: coordinator.Config{Store: coordinator.NewMemoryStore()}}
			rigs := []*rig{newRig(t, instant(), config), newRig(t, instant(), config), newRig(t, instant(), config)}
			rate := paceline.Rate{Name: "acme", RPM: 60, Burst: 1 + dice.IntN(5)}
			var wg sync.WaitGroup
			for range 600 {
				r := rigs[dice.IntN(len(rigs))]
				ctx := paceline.WithPriority(paceline.WithRate(t.Context(), rate), resolver.Priority(dice.IntN(3)-1))
				ctx, cancel := context.WithCancel(paceline.WithQueueTimeout(ctx, time.Duration(dice.IntN(20)-1)*time.Second))
				time.AfterFunc(time.Duration(dice.Int64N(int64(30*time.Second))), cancel)
				wg.Go(func() { do(r, chat(ctx)) })
				time.Sleep(time.Duration(dice.Int64N(int64(time.Second))))
			}
			busyFor := rigs[0].elapsed()
			wg.Wait()

			sent := slices.Sorted(slices.Values(slices.Concat(rigs[0].attempts(), rigs[1].attempts(), rigs[2].attempts())))
			assert.Greater(t, float64(len(sent)), 0.9*busyFor.Seconds())
			for i := range sent {
				for j := i; j < len(sent); j++ {
					// A turn that one instance gives back may be taken at the time of another's.
					allowed := (sent[j] - sent[i]).Seconds() + float64(rate.Burst+len(rigs)-1)
					if float64(j-i+1) > allowed {
						t.Fatalf("%d calls from %v to %v, with a burst of %d", j-i+1, sent[i], sent[j], rate.Burst)
					}
				}
			}
			time.Sleep(time.Second)
			assert.Empty(t, rigs[0].status().Waits)
		})
	}
}

// hourly can make 20 calls at once, and then one a minute.
var hourly = paceline.Rate{Name: "customer/17", RPM: 1, Burst: 20}

// ratedCaller tries 15 calls at once under that rate, and tells how many went.
func ratedCaller(c *testproc.Child) error {
	r, err := resolver.New(resolver.Config{})
	if err != nil {
		return err
	}
	ctx := paceline.WithQueueTimeout(paceline.WithRate(context.Background(), hourly), 15*time.Second)
	provider := instant()
	c.Send("ready")
	c.ReadLine()
	together(15, func(int) { do(&paceline.Transport{Resolver: r, Base: provider}, chat(ctx)) })
	c.Send(strconv.Itoa(provider.Stats().Accepted))
	return r.Shutdown(context.Background())
}

func TestProcessesShareARate(t *testing.T) {
	for name, variable := range map[string]func(*testing.T) string{
		"directory": func(t *testing.T) string { return "PI_COORDINATOR_PATH=" + filepath.Join(t.TempDir(), "state") },
		"redis":     func(t *testing.T) string { return "PI_COORDINATOR_URL=" + testproc.Redis(t).URL },
	} {
		t.Run(name, func(t *testing.T) {
			store := variable(t)
			var callers [3]*testproc.Process
			for i := range callers {
				callers[i] = testproc.Start(t, "ratedCaller", store)
				callers[i].Expect("ready")
			}
			for _, p := range callers {
				p.Send("go")
			}
			total := 0
			for _, p := range callers {
				sent, err := strconv.Atoi(p.ReadLine())
				require.NoError(t, err)
				total += sent
			}
			assert.Equal(t, hourly.Burst, total)
		})
	}
}

func TestRateWithoutItsStore(t *testing.T) {
	notADirectory := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(notADirectory, nil, 0o600))
	ctx := paceline.WithQueueTimeout(paceline.WithRate(t.Context(), paceline.Rate{Name: "acme", RPM: 1}), 20*time.Second)

	r := newRig(t, instant(), resolver.Config{Coordinator: coordinator.Config{Path: filepath.Join(notADirectory, "state")}})
	require.NoError(t, do(r, chat(ctx)).err)
	assert.Equal(t, resolver.LimitRate, limitOf(t, do(r, chat(ctx)).err).Limit, "it still holds in this process")
	assert.Contains(t, r.logged(), "cannot share rates")

	r = newRig(t, instant(), resolver.Config{Coordinator: coordinator.Config{Path: filepath.Join(notADirectory, "state"), RequireStore: true}})
	assert.ErrorIs(t, do(r, chat(ctx)).err, resolver.ErrNoStore)
}
