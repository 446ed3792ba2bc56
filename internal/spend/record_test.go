package spend_test

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/memstore"
)

// A fullDisk is a store that can be read, but that fails to make its first few reservations.
type fullDisk struct {
	store.Spending
	failures, tries int
}

func (d *fullDisk) SyncBudgets(ctx context.Context, req *store.BudgetRequest) (store.BudgetResult, error) {
	if len(req.Reserve) > 0 {
		if d.tries++; d.tries <= d.failures {
			return store.BudgetResult{}, errLost
		}
	}
	return d.Spending.SyncBudgets(ctx, req)
}

func TestAStoreThatCannotBeWrittenRefuses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := &fullDisk{Spending: new(memstore.Store), failures: 3}
		tr := open(t, disk)
		_, err := tr.reserve(t.Context(), tokens("a", 150))
		require.ErrorIs(t, why(err), judge.ErrNoStore)
		assert.Equal(t, 2, disk.tries)
		tr.mustReserve(tokens("a", 150))(0) // one failure is not enough
	})
}

func TestAnInstanceThatReturnsLateGetsNoCallRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		shared, budget, awake := new(memstore.Store), tokens("a", 150), time.Now().Add(10*time.Minute+3*time.Second)
		frozen := func() bool { return time.Since(awake) > -10*time.Minute && time.Now().Before(awake) }
		settle := open(t, &link{Spending: shared, loseRequest: frozen}).mustReserve(budget)
		time.Sleep(10 * time.Minute)
		settle(0)
		open(t, shared).mustReserve(budget)(0)
		assert.WithinDuration(t, awake, time.Now(), 2*time.Second)
	})
}

// addRecords gives a store some days of usage from the first on, and budgets of that day.
func addRecords(t *testing.T, s store.Spending, first time.Time, days, budgets int) {
	t.Helper()
	for n := range days {
		day, _ := spend.Day.At(first.AddDate(0, 0, n))
		_, err := s.AddUsage(t.Context(), store.UsageRecord(day), []store.UsageRow{{UsageKey: store.OtherModels}})
		require.NoError(t, err)
	}
	req := store.BudgetRequest{ID: 1}
	for n := range budgets {
		b := spend.Budget{Name: fmt.Sprint("customer ", n), Per: spend.Day}
		record, _ := b.Record(first)
		req.Updates = append(req.Updates, store.BudgetUpdate{Record: record, Name: b.Name, Seq: 1, Spent: store.Amount{Tokens: 1}})
	}
	_, err := s.SyncBudgets(t.Context(), &req)
	require.NoError(t, err)
}

func countRecords(t *testing.T, s store.Spending) int {
	t.Helper()
	names, err := s.ListRecords(t.Context())
	require.NoError(t, err)
	return len(names)
}

// A slowStore takes a second for each 100 records that it reads or deletes.
type slowStore struct{ store.Spending }

func take(ctx context.Context, records int) error {
	select {
	case <-time.After(time.Duration(records) * 10 * time.Millisecond):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s slowStore) DeleteRecords(ctx context.Context, names ...store.RecordName) error {
	if err := take(ctx, len(names)); err != nil {
		return err
	}
	return s.Spending.DeleteRecords(ctx, names...)
}

func (s slowStore) Balances(ctx context.Context, names []store.RecordName) ([]store.Balance, error) {
	if err := take(ctx, len(names)); err != nil {
		return nil, err
	}
	return s.Spending.Balances(ctx, names)
}

func TestManyRecordsOutlastAnyOneTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const customers = 20_000 // over three timeouts
		shared := slowStore{new(memstore.Store)}
		addRecords(t, shared, time.Now(), 5, customers)
		statuses, err := open(t, shared).Statuses(t.Context())
		require.NoError(t, err)
		assert.Len(t, statuses, customers)

		time.Sleep(5 * 24 * time.Hour)
		first := open(t, shared)
		first.mustReserve(tokens("a", 150))(0)
		time.Sleep(10 * time.Second)
		first.Close(t.Context(), errLost)
		assert.InDelta(t, customers-1000, countRecords(t, shared), 200)

		open(t, shared).mustReserve(tokens("a", 150))(0) // it is not the day's first, and goes on all the same
		time.Sleep(10 * time.Minute)
		assert.Equal(t, 6+1, countRecords(t, shared))
	})
}

func TestAClockThatIsAheadDeletesNothing(t *testing.T) {
	const ahead = 400 * 24 * time.Hour
	for name, tt := range map[string]struct {
		storeLags time.Duration
		days      int
	}{"the store's is too": {0, 2}, "the store's is right": {ahead, 10}} {
		synctest.Test(t, func(t *testing.T) {
			shared := &memstore.Store{Now: func() time.Time { return time.Now().Add(-tt.storeLags) }}
			addRecords(t, shared, time.Now().AddDate(0, 0, -9), 10, 0)
			addRecords(t, shared, time.Now().AddDate(0, 0, tt.days-2), 0, 3)
			time.Sleep(ahead)
			for range tt.days {
				open(t, shared).mustReserve(tokens("a", 999))(0)
				time.Sleep(24 * time.Hour)
			}
			assert.Equal(t, 10+3+1+tt.days, countRecords(t, shared), name)
		})
	}
}

// stuckNotes is a store whose old notes cannot be deleted.
type stuckNotes struct{ store.Spending }

func (stuckNotes) DeleteNotes(context.Context, time.Time) error { return errLost }

func TestNotesThatCannotBeDeletedKeepNoRecord(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		shared := stuckNotes{new(memstore.Store)}
		addRecords(t, shared, time.Now(), 5, 10)
		time.Sleep(5 * 24 * time.Hour)
		open(t, shared).mustReserve(tokens("a", 150))(0)
		time.Sleep(time.Minute)
		assert.Equal(t, 6+1, countRecords(t, shared))
	})
}
