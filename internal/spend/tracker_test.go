package spend_test

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/memstore"
)

var errLost = errors.New("the connection broke")

// A link is the way to a store, on which a request or its answer may be lost.
type link struct {
	store.Spending
	loseRequest, loseAnswer func() bool
}

func (l *link) SyncBudgets(ctx context.Context, s *store.BudgetRequest) (store.BudgetResult, error) {
	time.Sleep(time.Millisecond)
	if l.loseRequest != nil && l.loseRequest() {
		return store.BudgetResult{}, errLost
	}
	res, err := l.Spending.SyncBudgets(ctx, s)
	if l.loseAnswer != nil && l.loseAnswer() {
		return store.BudgetResult{}, errLost
	}
	return res, err
}

type tracker struct {
	*spend.Tracker
	t *testing.T
}

func open(t *testing.T, s store.Spending) tracker {
	t.Helper()
	tr := spend.New(spend.Config{Store: s, ID: store.ID(rand.Uint64() | 1), Timeout: time.Minute, MaxWaiting: 1000, Logger: slog.New(slog.DiscardHandler)})
	t.Cleanup(func() { tr.Close(context.WithoutCancel(t.Context()), errors.New("closed")) })
	return tracker{tr, t}
}

func tokens(name string, n int64) spend.Budget {
	return spend.Budget{Name: name, Cap: store.Amount{Tokens: n}}
}

// reserve does as the engine does, for a call of 10 tokens in and at most 90 out.
func (tr tracker) reserve(ctx context.Context, budgets ...spend.Budget) (settle func(output int), _ error) {
	call := &spend.Call{Provider: "acme", Estimate: dialect.Estimate{Text: 10, MaxOutput: 90}}
	caller := spend.Caller{OnWait: func(*spend.RefusalError) {}}
	quote, err := tr.Quote(call, budgets, &caller)
	for err == nil {
		err = tr.Wait(ctx, budgets, &quote, &caller)
		if err != nil {
			break
		}
		tr.Admit(budgets, &quote)
		granted, failure := tr.Reserve(ctx, call, budgets, &quote, 1, &caller)
		for _, r := range granted {
			return func(output int) {
				tr.Charge(call, budgets, r, &spend.Outcome{Reported: true, Usage: dialect.Usage{Input: 10, Output: output}}, time.Now())
			}, nil
		}
		err = cmp.Or(failure, ctx.Err())
	}
	return nil, err
}

func (tr tracker) mustReserve(budgets ...spend.Budget) (settle func(output int)) {
	tr.t.Helper()
	settle, err := tr.reserve(tr.t.Context(), budgets...)
	require.NoError(tr.t, err)
	return settle
}

// sums returns the spent, estimated and reserved tokens of a budget.
func (tr tracker) sums(b spend.Budget) [3]int64 {
	tr.t.Helper()
	statuses, err := tr.Statuses(tr.t.Context())
	require.NoError(tr.t, err)
	for _, s := range statuses {
		if s.Name == b.Name {
			return [3]int64{s.Spent.Tokens, s.Estimated.Tokens, s.Reserved.Tokens}
		}
	}
	return [3]int64{}
}

func why(err error) error {
	if r, ok := errors.AsType[*spend.RefusalError](err); ok {
		return r.Why
	}
	return err
}

func TestEveryTokenIsCountedOnceOverABadLink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			mu   sync.Mutex
			rng  = rand.New(rand.NewPCG(1, 2))
			used atomic.Int64
			wg   sync.WaitGroup
		)
		roll := func(n int) int {
			mu.Lock()
			defer mu.Unlock()
			return rng.IntN(n)
		}
		shared, budget, sometimes := new(memstore.Store), tokens("a", 100_000), func() bool { return roll(10) == 0 }
		for range 4 {
			tr := open(t, &link{shared, sometimes, sometimes})
			for range 16 {
				wg.Go(func() {
					for {
						ctx, cancel := context.WithTimeout(t.Context(), time.Duration(roll(20))*time.Millisecond)
						settle, err := tr.reserve(ctx, budget)
						cancel()
						time.Sleep(time.Duration(roll(300)) * time.Millisecond)
						if errors.Is(why(err), judge.ErrBudgetSpent) {
							return
						} else if err == nil {
							output := roll(91)
							used.Add(int64(10 + output))
							settle(output)
						}
					}
				})
			}
		}
		wg.Wait()
		time.Sleep(time.Minute)
		assert.Equal(t, [3]int64{used.Load(), 0, 0}, open(t, shared).sums(budget))
		assert.InDelta(t, 99_950, used.Load(), 50)
	})
}

func TestAnExpiredLeaseIsSpentUntilItsInstanceReturns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var cut atomic.Bool
		shared, budget := new(memstore.Store), tokens("a", 150)
		holder, other := open(t, &link{Spending: shared, loseRequest: cut.Load}), open(t, shared)
		settle := holder.mustReserve(budget)
		time.Sleep(2 * time.Hour)
		assert.Equal(t, [3]int64{0, 0, 100}, other.sums(budget), "a long call is not a dead one")

		cut.Store(true)
		start := time.Now()
		_, err := other.reserve(t.Context(), budget)
		require.ErrorIs(t, why(err), judge.ErrBudgetSpent)
		assert.InDelta(t, 9.6, time.Since(start).Seconds(), 0.6, "the lease's time, and as long again for its instance to return")
		assert.Equal(t, [3]int64{100, 100, 0}, other.sums(budget))

		settle(5)
		cut.Store(false)
		time.Sleep(2 * time.Second)
		assert.Equal(t, [3]int64{15, 0, 0}, other.sums(budget))
	})
}

func TestABusyInstanceLeavesRoomForAnother(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		shared, budget := new(memstore.Store), tokens("a", 1000)
		busy, newcomer := open(t, shared), open(t, shared)
		ctx, cancel := context.WithCancel(t.Context())
		var wg sync.WaitGroup
		for range 50 {
			wg.Go(func() {
				for {
					settle, err := busy.reserve(ctx, budget)
					if err != nil {
						return
					}
					time.Sleep(1033 * time.Millisecond)
					settle(0)
				}
			})
		}
		time.Sleep(50 * time.Millisecond)
		start := time.Now()
		newcomer.mustReserve(budget)(0)
		assert.Less(t, time.Since(start), 2200*time.Millisecond)
		cancel()
		wg.Wait()
	})
}

func TestOneBudgetsQueueHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tr, all := open(t, new(memstore.Store)), tokens("all", 1e6)
		settle := tr.mustReserve(all, tokens("x", 150))
		go func() { _, _ = tr.reserve(t.Context(), all, tokens("x", 150)) }()
		synctest.Wait()
		start := time.Now()
		tr.mustReserve(all, tokens("y", 150))
		assert.Zero(t, time.Since(start))
		settle(0)
		synctest.Wait()
		assert.Equal(t, [3]int64{10, 0, 200}, tr.sums(all))
	})
}

func TestAPrivateBudgetLeavesNoRecord(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		shared, run := new(memstore.Store), tokens("run", 150)
		run.Private = true
		tr := open(t, shared)
		_, err := tr.reserve(t.Context(), run, tokens("small", 1))
		require.ErrorIs(t, why(err), judge.ErrBudgetSpent)
		tr.mustReserve(run)(50)
		_, err = tr.reserve(t.Context(), run)
		require.ErrorIs(t, why(err), judge.ErrBudgetSpent)
		assert.ErrorContains(t, err, "has spent 60 tokens")
		assert.Equal(t, [3]int64{}, open(t, shared).sums(run))

		time.Sleep(2 * time.Second) // for the usage to be written
		records, _ := shared.ListRecords(t.Context())
		require.Equal(t, []store.RecordName{"usage.2000-01-01"}, records)
		rows, _ := shared.Usage(t.Context(), records[0])
		require.Len(t, rows, 1)
		assert.Empty(t, rows[0].Budget)
	})
}

func TestCloseSpendsWhatIsInFlight(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		shared, budget := new(memstore.Store), tokens("a", 150)
		tr := open(t, shared)
		settle := tr.mustReserve(budget)
		time.AfterFunc(time.Second, func() { tr.Close(t.Context(), errLost) })
		_, err := tr.reserve(t.Context(), budget)
		require.ErrorIs(t, err, errLost)
		synctest.Wait()
		settle(0)
		assert.Equal(t, [3]int64{100, 100, 0}, open(t, shared).sums(budget))
	})
}

func TestOldRecordsArePruned(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		shared := new(memstore.Store)
		tr, daily, monthly := open(t, shared), tokens("d", 999), tokens("m", 999)
		daily.Per, monthly.Per = spend.Day, spend.Month
		tr.mustReserve(tokens("once", 999))(0)
		for range 40 {
			time.Sleep(24 * time.Hour)
			tr.mustReserve(daily, monthly)(0)
		}
		time.Sleep(time.Minute)
		days, err := tr.Usage(t.Context(), 99)
		require.NoError(t, err)
		assert.Len(t, days, 35)
		records, _ := shared.ListRecords(t.Context())
		assert.Len(t, records, 35+3+1+1)
		assert.Equal(t, [3]int64{10, 0, 0}, tr.sums(tokens("once", 999)))
	})
}
