package e2e_test

import (
	"fmt"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/internal/roundtrip"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/resolver"
)

// BenchmarkABudgetForEachCustomer reports the seconds for
// a first call by each of 100,000 customers, for reading their balances, and for deleting as
// many expired records. Run it with -benchtime 1x.
func BenchmarkABudgetForEachCustomer(b *testing.B) {
	b.Run("directory", func(b *testing.B) { serveCustomers(b, coordinator.Config{Path: filepath.Join(b.TempDir(), "state")}) })
	b.Run("redis", func(b *testing.B) { serveCustomers(b, coordinator.Config{URL: testproc.Redis(b).URL}) })
}

func serveCustomers(b *testing.B, state coordinator.Config) {
	b.Helper()
	const customers, callers = 100_000, 250
	timed := func(unit string, do func()) {
		start := time.Now()
		do()
		b.ReportMetric(time.Since(start).Seconds(), unit)
	}
	r, err := resolver.New(resolver.Config{Coordinator: state, MaxTotalLLM: resolver.Unlimited})
	require.NoError(b, err)
	defer r.Close()
	e := roundtrip.ClientOf(r).Engine
	call := func(customer int) {
		ctx := paceline.WithBudget(b.Context(), resolver.Budget{Name: fmt.Sprint("customer ", customer), Tokens: 1000, Per: resolver.Month})
		permit, err := r.Acquire(ctx, resolver.Request{Provider: "local", InputTokens: 1, MaxOutputTokens: 1})
		assert.NoError(b, err)
		permit.Release()
	}
	records := func() int {
		names, err := e.Config.Store.ListRecords(b.Context())
		require.NoError(b, err)
		return len(names)
	}

	addExpired(b, e.Config.Store, customers)
	timed("s-to-prune", func() {
		for call(0); records() > 100; {
			time.Sleep(time.Second)
		}
	})
	timed("s-to-call", func() {
		var wg sync.WaitGroup
		for first := range callers {
			wg.Go(func() {
				for customer := first; customer < customers; customer += callers {
					call(customer)
				}
			})
		}
		wg.Wait()
	})
	timed("s-to-read", func() {
		statuses, err := e.Spend.Statuses(b.Context())
		require.NoError(b, err)
		assert.Len(b, statuses, customers)
	})
}

// addExpired adds budgets of a week ago, and usage for the days since.
func addExpired(b *testing.B, s store.Spending, n int) {
	b.Helper()
	const atOnce = 1000
	for ago := range 7 {
		day, _ := spend.Day.At(time.Now().AddDate(0, 0, -1-ago))
		_, err := s.AddUsage(b.Context(), store.UsageRecord(day), []store.UsageRow{{UsageKey: store.OtherModels}})
		require.NoError(b, err)
	}
	day, _ := spend.Day.At(time.Now().AddDate(0, 0, -7))
	for first := 0; first < n; first += atOnce {
		req := store.BudgetRequest{ID: 1}
		for i := range atOnce {
			name := fmt.Sprint("customer ", first+i)
			req.Updates = append(req.Updates, store.BudgetUpdate{Record: store.BudgetRecord(name, day), Name: name, Seq: 1, Spent: store.Amount{Tokens: 1}})
		}
		_, err := s.SyncBudgets(b.Context(), &req)
		require.NoError(b, err)
	}
}
