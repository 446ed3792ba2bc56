package engine

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/memstore"
)

// distantRates is a store whose rates take a time to answer, and fail while down is set.
type distantRates struct {
	memstore.Store
	latency time.Duration
	down    atomic.Bool
}

func (s *distantRates) SyncRates(ctx context.Context, requests []store.RateRequest) ([][]store.Refill, error) {
	select {
	case <-time.After(s.latency):
	case <-ctx.Done():
	}
	if s.down.Load() {
		return nil, errors.New("down")
	}
	return s.Store.SyncRates(ctx, requests)
}

func engineForRates(t *testing.T, s store.Store) *Engine {
	t.Helper()
	config := Config{Store: s, Poll: time.Second, LockTimeout: 10 * time.Second, Heartbeat: 15 * time.Second, Timeout: time.Minute, Logger: slog.New(slog.DiscardHandler)}
	policy := Policy{MaxQueue: 500, Rules: func(store.Identity, string) (control.Rules, error) {
		return control.Rules{Concurrency: control.Limit{Set: true}}, nil
	}}
	policy.Caps.Labelled, policy.Caps.Each[Direct] = control.NoLimit, control.NoLimit
	e := New(config, policy)
	t.Cleanup(func() { assert.NoError(t, e.Close()) })
	return e
}

// acquireUnder admits a batch of calls under terms, as a Resolver does.
func acquireUnder(ctx context.Context, e *Engine, terms Terms, count int) ([]*Permit, error) {
	req := &Request{Pool: store.Identity{Provider: "p"}, Count: count}
	req.Call = spend.Call{Provider: "p", Estimate: dialect.Estimate{Text: 100, MaxOutput: 100}}
	req.Ticket = e.NewTicket(ctx, terms, req)
	if err := req.Ticket.WaitForRates(req); err != nil {
		return nil, req.Ticket.End(err)
	}
	first, err := e.Acquire(req.Ticket.Context(ctx), req)
	if err := req.Ticket.End(err); err != nil {
		return nil, err
	}
	return append([]*Permit{first}, first.Others()...), nil
}

func rateOf(t *testing.T, name string, rpm, tpm, burst int) Rate {
	t.Helper()
	rate, err := NewRate(name, rpm, tpm, burst)
	require.NoError(t, err)
	return rate
}

func TestRatesKeepNothingOnceCallsHaveEnded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e, dice := engineForRates(t, &distantRates{latency: 20 * time.Millisecond}), rand.New(rand.NewPCG(1, 2))
		within := func(d time.Duration) time.Duration { return time.Duration(dice.Int64N(int64(d))) }
		var admitted, refused atomic.Int64
		var calls sync.WaitGroup
		for range 3000 {
			terms := Terms{
				Rates:        []Rate{rateOf(t, "all", 3000, 0, 50), rateOf(t, strconv.Itoa(dice.IntN(200)), 6, 1000, 2)},
				QueueTimeout: within(40 * time.Second), NoWait: dice.IntN(10) == 0,
			}
			ctx, cancel := context.WithCancel(t.Context())
			time.AfterFunc(within(1<<dice.IntN(16)*time.Millisecond), cancel)
			count, latency := 1+dice.IntN(3), within(5*time.Second)
			calls.Go(func() {
				permits, err := acquireUnder(ctx, e, terms, count)
				if err != nil {
					refused.Add(1)
				}
				for _, permit := range permits {
					admitted.Add(1)
					time.Sleep(latency)
					permit.Release()
				}
			})
			time.Sleep(within(20 * time.Millisecond))
		}
		calls.Wait()
		time.Sleep(time.Second)
		assert.Greater(t, min(admitted.Load(), refused.Load()), int64(300))

		e.mu.Lock()
		defer e.mu.Unlock()
		assert.Empty(t, e.rates.lines)
		assert.Empty(t, e.rates.queue.dirty)
		assert.Nil(t, e.rates.running)
		assert.Zero(t, e.rates.queue.usage.Queued)
		assert.Zero(t, e.rates.queue.backlogs[store.Background].len)
		assert.Nil(t, e.waits.calls)
		assert.Zero(t, e.unbilled.Load())
	})
}

// One round carries many calls, so a store that is 20 ms away does not hold a rate to 50 a second.
func TestDistantStoreDoesNotSlowARate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e, began := engineForRates(t, &distantRates{latency: 20 * time.Millisecond}), time.Now()
		terms := Terms{Rates: []Rate{rateOf(t, "all", 30_000, 0, 100)}}
		var calls sync.WaitGroup
		for range 100 {
			calls.Go(func() {
				for range 30 {
					permits, err := acquireUnder(t.Context(), e, terms, 1)
					if assert.NoError(t, err) {
						permits[0].Release()
					}
				}
			})
		}
		calls.Wait()
		assert.InDelta(t, 5.9, time.Since(began).Seconds(), 0.1, "2,900 calls past the burst, at 500 a second")
	})
}

func TestInstancesDivideARateWhileItsStoreIsDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := new(distantRates)
		engines := []*Engine{engineForRates(t, s), engineForRates(t, s)}
		for _, e := range engines {
			_, err := acquireUnder(t.Context(), e, Terms{NoWait: true}, 1) // so that each counts the other
			require.NoError(t, err)
		}
		ctx, cancel := context.WithCancel(t.Context())
		var admitted atomic.Int64
		var calls sync.WaitGroup
		for _, e := range engines {
			require.NoError(t, e.Register(ctx))
			calls.Go(func() {
				for ctx.Err() == nil {
					if permits, err := acquireUnder(ctx, e, Terms{Rates: []Rate{rateOf(t, "acme", 60, 0, 1)}}, 1); err == nil {
						admitted.Add(1)
						permits[0].Release()
					}
				}
			})
		}
		for _, down := range []bool{false, true, false} {
			s.down.Store(down)
			time.Sleep(100 * time.Second)
			assert.InDelta(t, 100, admitted.Swap(0), 3, "down: %v", down)
		}
		cancel()
		calls.Wait()
	})
}

func TestRegistrationNamesTheLongestWaits(t *testing.T) {
	counts := waitCounts{calls: map[store.Wait]int{{Limit: "budget", Name: "job"}: 1}}
	for i := range 20 {
		counts.calls[store.Wait{Limit: "rate", Name: strconv.Itoa(i)}] = 10 + i
	}
	list := counts.list()
	require.Len(t, list, listedWaits+2)
	assert.Equal(t, []store.Wait{{Limit: "rate", Calls: 10 + 11 + 12 + 13}, {Limit: "rate", Name: "19", Calls: 29}}, list[:2])
	assert.Equal(t, store.Wait{Limit: "budget", Calls: 1}, list[len(list)-1])
}
