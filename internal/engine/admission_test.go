package engine

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/adaptive"
	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/opaque"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/memstore"
)

// mostRounds is far more than any test needs.
const mostRounds = 50_000

// A distantStore answers after a round trip, so that things happen while a round is
// in flight. With no round trip it is the memory store.
type distantStore struct {
	memstore.Store
	trip   time.Duration
	rounds atomic.Int64
}

func (s *distantStore) Sync(ctx context.Context, step []store.SyncRequest, result []store.SyncResult) error {
	if s.trip > 0 && step[0].NoWait {
		return store.ErrWouldBlock
	}
	if s.rounds.Add(1) > mostRounds {
		panic("the rounds do not end") // and with no round trip, virtual time would stand still
	}
	time.Sleep(s.trip / 2)
	defer time.Sleep(s.trip / 2)
	return s.Store.Sync(ctx, step, result)
}

// A rig is a fleet in virtual time. Its instances poll so seldom that a lost
// wake-up shows.
type rig struct {
	t      *testing.T
	store  distantStore
	total  int
	limits map[string]int // by provider
}

const (
	rigCap      = 2 // for each operation
	rigLabelled = 3
)

func (r *rig) instance() *Engine {
	config := Config{
		Store: &r.store, Poll: time.Hour, LockTimeout: time.Minute, Heartbeat: time.Hour, Timeout: 3 * time.Hour,
		Logger: slog.New(slog.DiscardHandler),
	}
	controller, err := adaptive.New(adaptive.Config{})
	require.NoError(r.t, err)
	common := opaque.Of[control.Keeper](controller).Rules()
	common.Total = control.Limit{Value: r.total, Set: true}
	in := New(config, Policy{
		Rules: func(id store.Identity, _ string) (control.Rules, error) {
			rules := common
			rules.Concurrency = control.Limit{Value: r.limits[id.Provider], Set: true}
			return rules, nil
		},
		Total: common.Total, Caps: Caps{[Operations]int{0, rigCap, rigCap, rigCap, rigCap}, rigLabelled}, MaxQueue: math.MaxInt,
	})
	r.t.Cleanup(func() { assert.NoError(r.t, in.Close()) })
	return in
}

// settle lets all rounds run out, in less time than any timer takes.
func (r *rig) settle() {
	for before := int64(-1); before != r.store.rounds.Load(); {
		before = r.store.rounds.Load()
		time.Sleep(3 * r.store.trip)
		synctest.Wait()
	}
}

// An asker is one call to Acquire.
type asker struct {
	in     *Engine
	req    Request
	also   []string // the providers of its other targets, if it has a route
	cancel context.CancelFunc
	ended  atomic.Bool
	permit *Permit
	err    error
}

func (r *rig) begin(ctx context.Context, in *Engine, req Request) *asker {
	a := &asker{in: in, req: req}
	ctx, a.cancel = context.WithCancel(ctx)
	go func() {
		a.permit, a.err = in.Acquire(ctx, &req)
		a.ended.Store(true)
	}()
	synctest.Wait()
	return a
}

func (r *rig) ask(ctx context.Context, in *Engine, provider string, level store.Priority) *asker {
	defer r.settle()
	return r.begin(ctx, in, Request{Pool: store.Identity{Provider: provider}, Priority: level, MaxWait: time.Minute})
}

func (r *rig) hold(ctx context.Context, in *Engine, provider string) *Permit {
	r.t.Helper()
	a := r.ask(ctx, in, provider, store.Normal)
	require.True(r.t, a.admitted(), "a call to %s", provider)
	return a.permit
}

func (r *rig) release(w *Permit) {
	w.Release()
	r.settle()
}

func (a *asker) admitted() bool { return a.ended.Load() && a.err == nil }

// onRigs runs a test against a store that answers at once, and one that does not.
func onRigs(t *testing.T, total int, limits map[string]int, test func(*testing.T, *rig)) {
	t.Helper()
	for _, trip := range []time.Duration{0, 10 * time.Microsecond} {
		t.Run(fmt.Sprint("trip ", trip), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := &rig{t: t, total: total, limits: limits}
				r.store.trip = trip
				test(t, r)
			})
		})
	}
}

func TestPoolsOfOneInstanceTakeTheTotalInOrder(t *testing.T) {
	onRigs(t, 1, map[string]int{"a": 1, "b": 1, "c": 1, "d": 1}, func(t *testing.T, r *rig) {
		in, ctx := r.instance(), t.Context()
		held := r.hold(ctx, r.instance(), "d")
		low, normal, high := r.ask(ctx, in, "a", store.Low), r.ask(ctx, in, "b", store.Normal), r.ask(ctx, in, "c", store.High)
		for _, next := range []*asker{high, normal, low} {
			require.False(t, next.ended.Load())
			r.release(held)
			require.True(t, next.admitted())
			held = next.permit
		}
	})
}

func TestAnotherPoolTakesOverThePlaceInLine(t *testing.T) {
	onRigs(t, 2, map[string]int{"a": 1, "b": 1, "c": 1}, func(t *testing.T, r *rig) {
		in, other, ctx := r.instance(), r.instance(), t.Context()
		inA, inC := r.hold(ctx, other, "a"), r.hold(ctx, other, "c")
		forTotal, forPool := r.ask(ctx, in, "b", store.Normal), r.ask(ctx, in, "a", store.High)
		r.release(inA)
		require.True(t, forPool.admitted())
		r.release(inC)
		assert.True(t, forTotal.admitted())
	})
}

// The round of the instance that is woken would wait in the store behind any other.
func TestHandingOverTheTotalTakesTwoRounds(t *testing.T) {
	onRigs(t, 1, map[string]int{"a": 9}, func(t *testing.T, r *rig) {
		in, other, ctx := r.instance(), r.instance(), t.Context()
		held, next := r.hold(ctx, in, "a"), r.ask(ctx, other, "a", store.Normal)
		for range 4 { // so that one more does not double the queue
			r.ask(ctx, in, "a", store.Normal)
			r.ask(ctx, other, "a", store.Normal)
		}

		before := r.store.rounds.Load()
		held.Release()
		synctest.Wait()
		r.ask(ctx, in, "a", store.Normal) // while the round of the release is under way
		assert.True(t, next.admitted())
		assert.EqualValues(t, 2, r.store.rounds.Load()-before)
	})
}

func TestACallThatArrivesDuringARoundIsRefusedAtItsEnd(t *testing.T) {
	onRigs(t, 1, map[string]int{"a": 9}, func(t *testing.T, r *rig) {
		in, ctx := r.instance(), t.Context()
		in.Policy.MaxQueue = 4
		held := r.hold(ctx, in, "a")
		for range in.Policy.MaxQueue {
			r.ask(ctx, in, "a", store.Normal)
		}
		held.Report(&control.Report{})
		synctest.Wait()
		late := r.ask(ctx, in, "a", store.Normal)
		require.True(t, late.ended.Load())
		assert.ErrorIs(t, late.err, judge.ErrQueueFull)
	})
}

func TestAnOperationEndsDuringARound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, total: 9}
		r.store.trip = time.Millisecond
		in := r.instance()
		r.release(r.hold(t.Context(), in, "b"))
		all := r.begin(t.Context(), in, Request{Pool: store.Identity{Provider: "a"}, Operation: Team, Count: rigCap})
		r.settle()
		require.True(t, all.admitted())
		next := r.begin(t.Context(), in, Request{Pool: store.Identity{Provider: "b"}, Operation: Team})
		r.release(all.permit)
		assert.True(t, next.admitted())
	})
}

func TestABusyPoolStarvesNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, total: 9, limits: map[string]int{"busy": 1, "quiet": 1}}
		r.store.trip = time.Millisecond
		in := r.instance()
		r.release(r.hold(t.Context(), in, "quiet"))
		busy := r.hold(t.Context(), in, "busy")
		busy.Report(&control.Report{})
		quiet := r.begin(t.Context(), in, Request{Pool: store.Identity{Provider: "quiet"}})
		for range 20 {
			time.Sleep(r.store.trip / 3)
			busy.Report(&control.Report{})
		}
		assert.True(t, quiet.admitted())
	})
}

func TestNestedCallsNeverWaitForTheirAncestors(t *testing.T) {
	limits := map[string]int{"a": 1, "b": 1, "c": 1}
	t.Run("through another pool and back", func(t *testing.T) {
		onRigs(t, 1, limits, func(t *testing.T, r *rig) {
			in, ctx := r.instance(), t.Context()
			for _, provider := range []string{"a", "a", "b", "a", "b"} {
				ctx = WithPermit(ctx, r.hold(ctx, in, provider))
			}
		})
	})
	t.Run("under a call with a slot of its own", func(t *testing.T) {
		onRigs(t, 3, limits, func(t *testing.T, r *rig) {
			in := r.instance()
			ctx := WithPermit(t.Context(), r.hold(t.Context(), in, "a"))
			borrower, sibling := r.hold(ctx, in, "b"), r.hold(ctx, in, "c")
			nested := r.ask(WithPermit(ctx, sibling), in, "a", store.Normal)
			r.release(borrower)
			assert.True(t, nested.admitted())
		})
	})
	t.Run("behind a borrower from another pool", func(t *testing.T) {
		onRigs(t, 2, limits, func(t *testing.T, r *rig) {
			in, ctx := r.instance(), t.Context()
			inA, inB := r.hold(ctx, in, "a"), r.hold(ctx, in, "b")
			visitor := r.ask(WithPermit(ctx, inB), in, "a", store.Critical)
			r.release(r.hold(WithPermit(ctx, inA), in, "a"))
			require.False(t, visitor.ended.Load())
			r.release(inA)
			assert.True(t, visitor.admitted())
		})
	})
}

func TestALongPauseRefusesEachBorrowerOnce(t *testing.T) {
	onRigs(t, 2, map[string]int{"a": 1, "b": 1}, func(t *testing.T, r *rig) {
		in, ctx := r.instance(), t.Context()
		refused, lender := r.hold(ctx, in, "a"), r.hold(ctx, in, "b")
		var nested []*asker
		for range 4 {
			nested = append(nested, r.ask(WithPermit(ctx, lender), in, "a", store.Normal))
		}
		refused.Report(&control.Report{Judged: true, Release: true, Verdict: dialect.Verdict{Kind: dialect.Throttled, Wait: time.Hour}})
		r.settle()
		for _, a := range nested {
			require.True(t, a.ended.Load())
			assert.ErrorIs(t, a.err, judge.ErrPaused)
		}
		in.mu.Lock()
		defer in.mu.Unlock()
		assert.Zero(t, in.queue.usage.Queued)
	})
}

func TestTheStoreHearsOfALastCallBeforeItsReleaseReturns(t *testing.T) {
	for trip, want := range map[time.Duration]time.Duration{time.Millisecond: time.Millisecond, 200 * time.Millisecond: flushTimeout} {
		synctest.Test(t, func(t *testing.T) {
			r := &rig{t: t, total: 9, limits: map[string]int{"a": 9}}
			r.hold(t.Context(), r.instance(), "a")
			in := r.instance()
			first, last := r.hold(t.Context(), in, "a"), r.hold(t.Context(), in, "a")
			r.store.trip = trip

			began := time.Now()
			first.Release()
			require.Zero(t, time.Since(began))
			time.Sleep(2 * trip)
			last.Release()
			assert.Equal(t, 2*trip+want, time.Since(began))
		})
	}
}

func TestTheTokenRatioIsSharedThroughASlowStore(t *testing.T) {
	onRigs(t, 9, nil, func(t *testing.T, r *rig) {
		req := Request{Pool: store.Identity{Provider: "a"}, Rule: dialect.RuleFor("anthropic", dialect.Messages), Estimate: dialect.Estimate{Text: 100}}
		call := func(in *Engine) *Permit {
			a := r.begin(t.Context(), in, req)
			r.settle()
			require.True(t, a.admitted())
			return a.permit
		}
		call(r.instance()).Report(&control.Report{Release: true, HasUsage: true, Usage: dialect.Usage{Input: 200}})
		r.settle()
		assert.Equal(t, 200.0, call(r.instance()).quote.Cost[store.InputTokens])
	})
}

func TestCloseDuringARound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, total: 1, limits: map[string]int{"a": 1}}
		r.store.trip = 3 * time.Second // longer than Close waits for the store
		in := r.instance()
		a := r.begin(t.Context(), in, Request{Pool: store.Identity{Provider: "a"}})
		require.NoError(t, in.Close())
		require.True(t, a.ended.Load())
		assert.ErrorIs(t, a.err, ErrClosed)
		r.store.trip = 0
		r.hold(t.Context(), r.instance(), "a")
	})
}

func TestIdlePoolsAreForgotten(t *testing.T) {
	onRigs(t, 9, nil, func(t *testing.T, r *rig) {
		in := r.instance()
		count := func() (local, shared int) {
			snapshot, err := in.Snapshot(t.Context(), func(store.Identity) bool { return true })
			require.NoError(t, err)
			in.mu.Lock()
			defer in.mu.Unlock()
			assert.Len(t, in.queue.byKey, len(in.queue.pools))
			return len(in.queue.pools), len(snapshot.Pools)
		}
		r.hold(t.Context(), in, "in use")
		for i := range maxIdlePools + 100 {
			w, err := in.Acquire(t.Context(), &Request{Pool: store.Identity{Provider: fmt.Sprint(i)}, Priority: store.Normal})
			require.NoError(t, err)
			w.Release()
		}
		local, _ := count()
		assert.LessOrEqual(t, local, maxIdlePools)

		time.Sleep(in.Config.Heartbeat + time.Second)
		local, shared := count()
		assert.Equal(t, 1, local)
		assert.Equal(t, 1, shared)
	})
}
