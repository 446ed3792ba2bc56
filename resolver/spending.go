package resolver

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/spend"
)

// Spending is what all processes have spent of a [Budget] in its present period.
type Spending struct {
	Dollars float64 `json:"dollars"`
	Tokens  int     `json:"tokens"`

	// These are the parts of that which no provider reported, such as those of calls that
	// were cut off.
	EstimatedDollars float64 `json:"estimatedDollars"`
	EstimatedTokens  int     `json:"estimatedTokens"`

	// These are set aside for calls in flight, and are not part of what is spent.
	ReservedDollars float64 `json:"reservedDollars"`
	ReservedTokens  int     `json:"reservedTokens"`

	Renews time.Time `json:"renews,omitzero"` // zero if it never does
}

// Spending reads a budget's balance, with every call that has ended in this instance. Only
// the budget's Name and Per matter. One that has never been used has spent nothing.
//
// If the shared state is out of reach or the record is damaged, the error matches [ErrNoStore].
func (r *Resolver) Spending(ctx context.Context, budget Budget) (Spending, error) {
	const anyCap = 1
	b, err := spend.NewBudget(budget.Name, 0, anyCap, spend.Period(budget.Per))
	if err != nil {
		return Spending{}, fmt.Errorf("resolver: %w", err)
	}
	e := r.engine()
	if e.Closed() {
		return Spending{}, ErrClosed
	}
	s, err := e.Spend.Status(ctx, b)
	switch err = cmp.Or(err, s.Err); {
	case err != nil && ctx.Err() != nil:
		return Spending{}, ctx.Err()
	case err != nil:
		return Spending{}, fmt.Errorf("resolver: budget %q: %w: %w", b.Name, ErrNoStore, err)
	}
	return Spending{
		Dollars: spend.Dollars(s.Spent.Money), Tokens: toInt(s.Spent.Tokens),
		EstimatedDollars: spend.Dollars(s.Estimated.Money), EstimatedTokens: toInt(s.Estimated.Tokens),
		ReservedDollars: spend.Dollars(s.Reserved.Money), ReservedTokens: toInt(s.Reserved.Tokens),
		Renews: s.Renews,
	}, nil
}

// toInt saturates where an int has 32 bits.
func toInt(n int64) int { return int(min(n, math.MaxInt)) }
