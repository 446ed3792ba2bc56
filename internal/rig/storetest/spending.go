package storetest

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/memstore"
)

var today = store.UsageRecord("2030-03-04")

func tokens(n int64) store.Amount { return store.Amount{Tokens: n} }

// BudgetUpdate returns an update for a budget that never renews.
func BudgetUpdate(name string, seq uint64, spent, reserved int64) store.BudgetUpdate {
	return store.BudgetUpdate{Record: store.BudgetRecord(name, store.AllTime), Name: name, Seq: seq, Spent: tokens(spent), Reserved: tokens(reserved)}
}

func jobsUpdate(seq uint64, spent int64, jobs store.JobsUpdate) store.BudgetUpdate {
	u := BudgetUpdate("a", seq, spent, 0)
	u.Jobs = jobs
	return u
}

// reservation asks for tokens under a cap on each of the first updates.
func reservation(least, most int64, caps ...int64) store.Reservation {
	w := store.Reservation{Min: tokens(least), Max: tokens(most)}
	for i, limit := range caps {
		w.Caps = append(w.Caps, store.BudgetCap{Update: i, Cap: tokens(limit)})
	}
	return w
}

// syncBudget sends a request from a handle of its own.
func (w *world) syncBudget(id store.ID, e store.BudgetUpdate, reserve ...store.Reservation) (store.Balance, []bool) {
	r, err := w.open().SyncBudgets(w.Context(), &store.BudgetRequest{ID: id, Updates: []store.BudgetUpdate{e}, Reserve: reserve})
	require.NoError(w, err)
	return r.Balances[0], r.Granted
}

// hasSums checks the spent, estimated and reserved tokens of a budget.
func (w *world) hasSums(name string, spent, estimated, reserved int64) {
	w.Helper()
	b, err := w.open().Balances(w.Context(), []store.RecordName{store.BudgetRecord(name, store.AllTime)})
	require.NoError(w, err)
	require.NoError(w, b[0].Err)
	assert.Equal(w, []int64{spent, estimated, reserved}, []int64{b[0].Spent.Tokens, b[0].Estimated.Tokens, b[0].Reserved.Tokens})
}

func (w *world) records() []store.RecordName {
	names, err := w.open().ListRecords(w.Context())
	require.NoError(w, err)
	return names
}

var spendingChecks = []check{
	{"each caller is reserved to its own cap", func(w *world) {
		_, granted := w.syncBudget(1, BudgetUpdate("a", 1, 30, 0), reservation(40, 40, 100), reservation(40, 40, 100), reservation(30, 30, 100))
		assert.Equal(w, []bool{true, false, true}, granted)
		_, granted = w.syncBudget(2, BudgetUpdate("a", 1, 0, 0), reservation(1, 1, 100), reservation(1, 1, 101))
		assert.Equal(w, []bool{false, true}, granted)
		w.hasSums("a", 30, 0, 71)
	}},
	{"a guess that does not fit goes alone", func(w *world) {
		_, granted := w.syncBudget(1, BudgetUpdate("a", 1, 90, 0), reservation(11, 50, 100), reservation(10, 50, 100), reservation(1, 1, 100))
		assert.Equal(w, []bool{false, true, false}, granted)
	}},
	{"nested budgets grant together or not at all", func(w *world) {
		updates := []store.BudgetUpdate{BudgetUpdate("a", 1, 0, 0), BudgetUpdate("b", 1, 0, 0)}
		r, err := w.open().SyncBudgets(w.Context(), &store.BudgetRequest{ID: 1, Updates: updates, Reserve: []store.Reservation{reservation(6, 6, 100, 10), reservation(6, 6, 100, 10)}})
		require.NoError(w, err)
		assert.Equal(w, []bool{true, false}, r.Granted)
		w.hasSums("a", 0, 0, 6)
		w.hasSums("b", 0, 0, 6)
	}},
	{"a request that is repeated or late counts once", func(w *world) {
		w.syncBudget(1, BudgetUpdate("a", 1, 5, 7), reservation(2, 2, 100))
		w.syncBudget(1, BudgetUpdate("a", 1, 5, 7))
		w.hasSums("a", 5, 0, 7)
		w.syncBudget(1, BudgetUpdate("a", 2, 3, 0))
		w.syncBudget(1, BudgetUpdate("a", 1, 5, 7), reservation(2, 2, 100))
		w.hasSums("a", 8, 0, 0)
	}},
	{"an expired lease counts as spent, until it is renewed", func(w *world) {
		w.syncBudget(1, BudgetUpdate("a", 1, 0, 40))
		w.Advance(store.LeaseTimeout - time.Millisecond)
		w.hasSums("a", 0, 0, 40)
		w.Advance(time.Millisecond)
		w.hasSums("a", 40, 40, 0)
		w.syncBudget(2, BudgetUpdate("a", 1, 0, 0))
		w.syncBudget(1, BudgetUpdate("a", 2, 9, 0))
		w.hasSums("a", 9, 0, 0)
	}},
	{"a frozen instance's lease lasts longer", func(w *world) {
		if _, inProcess := w.open().(*memstore.Store); inProcess {
			w.Skip("no instance of one process is frozen without the others")
		}
		w.syncBudget(w.join().id, BudgetUpdate("a", 1, 0, 40))
		w.Advance(store.FrozenTimeout - time.Millisecond)
		w.hasSums("a", 0, 0, 40)
		w.Advance(time.Millisecond)
		w.hasSums("a", 40, 40, 0)
	}},
	{"any instance renews and settles the lease of jobs", func(w *world) {
		started := jobsUpdate(1, 0, store.JobsUpdate{Started: tokens(70)})
		w.syncBudget(1, started)
		w.syncBudget(1, started)
		w.Advance(store.JobsTimeout - time.Millisecond)
		w.hasSums("a", 0, 0, 70)
		w.Advance(time.Millisecond)
		w.hasSums("a", 70, 70, 0)
		w.syncBudget(2, jobsUpdate(1, 0, store.JobsUpdate{Polled: true}))
		w.hasSums("a", 0, 0, 70)
		w.syncBudget(3, jobsUpdate(1, 4, store.JobsUpdate{Ended: tokens(30)}))
		w.hasSums("a", 4, 0, 40)

		w.Advance(8 * time.Hour)
		w.syncBudget(4, jobsUpdate(1, 0, store.JobsUpdate{Started: tokens(10)}))
		w.hasSums("a", 44, 40, 10)
		w.syncBudget(4, jobsUpdate(2, 5, store.JobsUpdate{Ended: tokens(40)}))
		w.syncBudget(4, jobsUpdate(3, 1, store.JobsUpdate{Ended: tokens(10)}))
		w.hasSums("a", 10, 0, 0)
		w.syncBudget(4, jobsUpdate(4, 0, store.JobsUpdate{Ended: tokens(99)}))
		w.hasSums("a", 10, 0, 0)
	}},
	{"a note is taken once", func(w *world) {
		read := func(take bool) string {
			note, err := w.open().Note(w.Context(), 7, take)
			assert.NoError(w, err)
			return string(note)
		}
		assert.Empty(w, read(true))
		require.NoError(w, w.open().PutNote(w.Context(), 7, []byte("old")))
		require.NoError(w, w.open().PutNote(w.Context(), 7, []byte("text")))
		require.NoError(w, w.open().DeleteNotes(w.Context(), time.Unix(0, 0)))
		assert.Equal(w, []string{"text", "text", "", ""}, []string{read(false), read(true), read(true), read(false)})
		assert.Empty(w, w.records())
	}},
	{"the store tells its time", func(w *world) {
		now, err := w.open().Time(w.Context())
		require.NoError(w, err)
		assert.WithinDuration(w, Start, now, 0)
	}},
	{"spending outlasts its leases and pruning", func(w *world) {
		w.syncBudget(1, BudgetUpdate("a", 1, 2, 40))
		w.Advance(60 * 24 * time.Hour)
		require.NoError(w, w.join().Prune(w.Context()))
		w.syncBudget(2, BudgetUpdate("a", 1, 0, 0))
		w.hasSums("a", 42, 40, 0)
	}},
	{"a starved call is shown to the others", func(w *world) {
		e := BudgetUpdate("a", 1, 1, 0)
		e.Waiting = tokens(9)
		own, _ := w.syncBudget(1, e)
		other, _ := w.syncBudget(2, BudgetUpdate("a", 1, 0, 0))
		assert.Equal(w, []store.Amount{{}, tokens(9)}, []store.Amount{own.Waiting, other.Waiting})
	}},
	{"asking leaves no record", func(w *world) {
		w.syncBudget(1, BudgetUpdate("a", 1, 0, 0), reservation(2, 2, 1))
		w.hasSums("b", 0, 0, 0)
		rows, err := w.open().Usage(w.Context(), today)
		require.NoError(w, err)
		assert.Empty(w, rows)
		assert.Empty(w, w.records())
	}},
	{"a name stays text, and a record can be deleted", func(w *world) {
		const name = "../{x}:\x1b[2J\n\x00é"
		e := BudgetUpdate(name, 1, 3, 0)
		w.syncBudget(1, e)
		b, err := w.open().Balances(w.Context(), w.records())
		require.NoError(w, err)
		assert.Equal(w, []store.Balance{{Name: name, Spent: tokens(3)}}, b)
		for range 2 {
			require.NoError(w, w.open().DeleteRecords(w.Context(), store.BudgetRecord("none", store.AllTime), e.Record))
		}
		assert.Empty(w, w.records())
		w.hasSums(name, 0, 0, 0)
	}},
	{"a day's usage is bounded, and loses no call", func(w *world) {
		var rows []store.UsageRow
		for i := range store.MaxUsageRows {
			key := store.UsageKey{Provider: "acme", Model: fmt.Sprint(i)}
			rows = append(rows, store.UsageRow{UsageKey: key, Counts: store.Counts{store.Calls: 1}})
			key.Budget = "a"
			rows = append(rows, store.UsageRow{UsageKey: key, Counts: store.Counts{store.Calls: 1}})
		}
		for n := range 2 {
			first, err := w.open().AddUsage(w.Context(), today, rows)
			require.NoError(w, err)
			assert.Equal(w, n == 0, first)
		}
		rows, err := w.open().Usage(w.Context(), today)
		require.NoError(w, err)
		calls := make(map[string]int64)
		for _, row := range rows {
			calls[row.Budget] += row.Counts[store.Calls]
		}
		assert.Len(w, rows, 2001)
		assert.Equal(w, map[string]int64{"": 4000, "a": 1000}, calls)
		assert.Equal(w, []store.RecordName{today}, w.records())
	}},
	{"random requests agree with the memory store", func(w *world) {
		now, rng, s := Start, rand.New(rand.NewPCG(1, 2)), w.open()
		model := memstore.Store{Now: func() time.Time { return now }}
		for step := range uint64(600) {
			d := []time.Duration{0, 0, time.Second, 4 * time.Second, -2 * time.Second, 40 * time.Second, 31 * time.Minute}[rng.IntN(7)]
			now = now.Add(d)
			w.Advance(d)
			req := randomRequest(rng, step)
			expected, _ := model.SyncBudgets(w.Context(), req)
			got, err := s.SyncBudgets(w.Context(), req)
			require.NoError(w, err)
			require.Equal(w, expected, got, "step %d", step)
		}
	}},
}

func randomRequest(rng *rand.Rand, step uint64) *store.BudgetRequest {
	amount := func(most int64) store.Amount {
		return store.Amount{Money: rng.Int64N(2) * rng.Int64N(most) * 1e9, Tokens: rng.Int64N(2) * rng.Int64N(most)}
	}
	s := &store.BudgetRequest{ID: spread(1 + rng.Uint64N(4))}
	for _, name := range rng.Perm(3)[rng.IntN(3):] {
		e := BudgetUpdate(fmt.Sprint(name, "/", step/50), 1+step/4+rng.Uint64N(3), 0, 0)
		e.Cap, e.Spent, e.Estimated, e.Reserved, e.Waiting = amount(9), amount(20), amount(5), amount(30), amount(9)
		e.Jobs = store.JobsUpdate{Started: amount(9), Ended: amount(9), Polled: rng.IntN(4) == 0}
		s.Updates = append(s.Updates, e)
	}
	for range 1 + rng.IntN(3) {
		w := store.Reservation{Min: amount(20), Max: amount(60)}
		for _, update := range rng.Perm(len(s.Updates))[rng.IntN(len(s.Updates)):] {
			w.Caps = append(w.Caps, store.BudgetCap{Update: update, Cap: amount(400)})
		}
		s.Reserve = append(s.Reserve, w)
	}
	return s
}

// SpendingFixture is the budget and the day of the stores' fixtures of spending.
var SpendingFixture = []store.RecordName{store.BudgetRecord("nightly", "2030-03-04"), today}

// CheckSpendingFixture checks what a store that has loaded its fixture holds at Start, and
// that it can go on from there.
func CheckSpendingFixture(t *testing.T, s store.Store) {
	t.Helper()
	assert.Equal(t, store.RecordName("d2e0716020a9822d.2030-03-04"), SpendingFixture[0])
	names, err := s.ListRecords(t.Context())
	require.NoError(t, err)
	assert.ElementsMatch(t, SpendingFixture, names)

	update := store.BudgetUpdate{Record: SpendingFixture[0], Name: "nightly", Seq: 1, Spent: store.Amount{Money: 1, Tokens: 1}}
	res, err := s.SyncBudgets(t.Context(), &store.BudgetRequest{ID: 2, Updates: []store.BudgetUpdate{update}})
	require.NoError(t, err)
	assert.Equal(t, []store.Balance{{
		Name: "nightly", Cap: store.Amount{Money: 5e9}, Spent: store.Amount{Money: 1_250_000_001, Tokens: 300_001},
		Estimated: store.Amount{Money: 12e6, Tokens: 2000}, Reserved: store.Amount{Money: 24e6, Tokens: 4000}, Waiting: store.Amount{Money: 7, Tokens: 8},
	}}, res.Balances)

	rows, err := s.Usage(t.Context(), today)
	require.NoError(t, err)
	assert.ElementsMatch(t, []store.UsageRow{
		{UsageKey: store.UsageKey{Provider: "openai", Model: "gpt-4o"}, Counts: store.Counts{200, 1, 2, 260_000, 60_000, 5000, 700, 1_300_000_000}},
		{UsageKey: store.UsageKey{Provider: "openai", Model: "gpt-4o", Budget: "nightly"}, Counts: store.Counts{190, 1, 0, 245_000, 55_000, 5000, 700, 1_250_000_000}},
	}, rows)
}

// CheckUnusableSpending checks a store in which the records of its fixture give an error.
// It calls unchanged once it has tried to write to them.
func CheckUnusableSpending(t *testing.T, s store.Store, cause error, unchanged func()) {
	t.Helper()
	budget := SpendingFixture[0]
	res, err := s.SyncBudgets(t.Context(), &store.BudgetRequest{
		ID: 2, Updates: []store.BudgetUpdate{BudgetUpdate("sound", 1, 0, 0), {Record: budget, Name: "nightly", Seq: 1, Spent: tokens(1)}},
		Reserve: []store.Reservation{reservation(1, 1, 9, 1e9), reservation(1, 1, 9)},
	})
	require.NoError(t, err)
	assert.Equal(t, []bool{false, true}, res.Granted)
	assert.ErrorIs(t, res.Balances[1].Err, cause)
	assert.ErrorContains(t, res.Balances[1].Err, string(budget))
	balances, err := s.Balances(t.Context(), SpendingFixture[:1])
	require.NoError(t, err)
	assert.ErrorIs(t, balances[0].Err, cause)
	_, err = s.AddUsage(t.Context(), today, []store.UsageRow{{UsageKey: store.OtherModels}})
	assert.ErrorIs(t, err, cause)
	unchanged()

	assert.Equal(t, errors.Is(cause, store.ErrDamaged), s.DeleteRecords(t.Context(), budget) == nil, "only damage can be deleted")
}
