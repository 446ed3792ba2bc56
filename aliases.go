package paceline

import "github.com/paceline-go/paceline/resolver"

// These names of package resolver are repeated here, so that code which only puts calls
// under a budget or a rate needs one import.
type (
	// A Budget caps what calls may spend. See [WithBudget].
	Budget = resolver.Budget

	// A Rate limits how fast calls may go. See [WithRate].
	Rate = resolver.Rate

	// A LimitError is the refusal of a call that never reached the provider.
	LimitError = resolver.LimitError
)

// The periods of a [Budget]. Days and months are those of UTC.
const (
	Forever = resolver.Forever
	Day     = resolver.Day
	Month   = resolver.Month
)

// ErrBudgetSpent is matched by the [*LimitError] of a call that a [Budget] has no room for.
var ErrBudgetSpent = resolver.ErrBudgetSpent
