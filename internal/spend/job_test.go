package spend_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/memstore"
)

var (
	stillRunning = spend.Outcome{Bill: dialect.Bill{Job: dialect.JobRunning}}
	thirtyTokens = spend.Outcome{Reported: true, Usage: dialect.Usage{Input: 10, Output: 20}, Bill: dialect.Bill{Job: dialect.JobEnded}}
)

// reserveJob reserves 100 tokens for a background call. detach ends the call, and leaves its job running.
func (tr tracker) reserveJob(budget spend.Budget, stream bool) (detach func(dialect.ObjectID)) {
	tr.t.Helper()
	call := &spend.Call{Provider: "acme", Estimate: dialect.Estimate{Text: 10, MaxOutput: 90}, Terms: dialect.Terms{Background: true, Stream: stream}}
	budgets, caller := []spend.Budget{budget}, new(spend.Caller)
	quote, err := tr.Quote(call, budgets, caller)
	require.NoError(tr.t, err)
	tr.Admit(budgets, &quote)
	granted, err := tr.Reserve(tr.t.Context(), call, budgets, &quote, 1, caller)
	require.NoError(tr.t, err)
	require.Len(tr.t, granted, 1)
	return func(id dialect.ObjectID) {
		tr.Charge(call, budgets, granted[0], &spend.Outcome{Bill: dialect.Bill{ID: id, Job: dialect.JobRunning}}, time.Now())
	}
}

// distantNotes takes a second for each note that it reads or writes.
type distantNotes struct{ store.Spending }

func (s distantNotes) PutNote(ctx context.Context, key store.NoteKey, note []byte) error {
	if err := take(ctx, 100); err != nil {
		return err
	}
	return s.Spending.PutNote(ctx, key, note)
}

func (s distantNotes) Note(ctx context.Context, key store.NoteKey, remove bool) ([]byte, error) {
	if err := take(ctx, 100); err != nil {
		return nil, err
	}
	return s.Spending.Note(ctx, key, remove)
}

func TestNoJobIsLostToASlowStore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const jobs = 600 // their notes take longer than one timeout
		tr, budget := open(t, distantNotes{new(memstore.Store)}), tokens("a", 1e6)
		var settled atomic.Int64
		var callers sync.WaitGroup
		for n := range jobs {
			detach, id := tr.reserveJob(budget, false), dialect.ObjectID(2*n+1)
			callers.Go(func() {
				detach(id)
				for range 10 {
					tr.Polled(id, stillRunning, nil)
				}
				tr.Polled(id, thirtyTokens, func(spend.Settlement) { settled.Add(1) })
			})
		}
		callers.Wait()
		time.Sleep(10 * time.Minute)
		assert.EqualValues(t, jobs, settled.Load())
		assert.Equal(t, [3]int64{30 * jobs, 0, 0}, tr.sums(budget))
	})
}

func TestAJobThatIsCanceledBeforeItsStreamIsClosedIsSettled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tr, budget, settled := open(t, new(memstore.Store)), tokens("a", 1e6), 0
		closeStream := tr.reserveJob(budget, true)
		tr.Polled(1, thirtyTokens, func(spend.Settlement) { settled++ })
		closeStream(1)
		assert.Equal(t, [3]int64{30, 0, 0}, tr.sums(budget))
		assert.Equal(t, 1, settled)
	})
}
