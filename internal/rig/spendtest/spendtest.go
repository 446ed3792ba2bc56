// Package spendtest lets tests compare a budget with the bill. It reads a budget's balance, as
// the command "paceline usage" does, and has a simulated provider that keeps a bill of its own.
package spendtest

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/roundtrip"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/resolver"
)

// Balance returns the balance of a budget's present period, once r has stored its own
// spending. It is zero if the budget has no readable record.
func Balance(tb testing.TB, r *resolver.Resolver, budget resolver.Budget) store.Balance {
	tb.Helper()
	statuses, err := roundtrip.ClientOf(r).Engine.Spend.Statuses(tb.Context())
	require.NoError(tb, err)
	for _, s := range statuses {
		if s.Name == budget.Name && s.Per == spend.Period(budget.Per) {
			return s.Balance
		}
	}
	return store.Balance{}
}

// Tokens returns the spent, estimated and reserved tokens of that balance.
func Tokens(tb testing.TB, r *resolver.Resolver, budget resolver.Budget) [3]int {
	tb.Helper()
	b := Balance(tb, r, budget)
	return [3]int{int(b.Spent.Tokens), int(b.Estimated.Tokens), int(b.Reserved.Tokens)}
}
