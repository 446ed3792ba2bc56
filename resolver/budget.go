package resolver

import (
	"errors"
	"fmt"

	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/spend"
)

// A Budget caps what calls may spend, over all processes that use its name. See
// paceline.WithBudget. It is a guard and not an invoice: it goes by the prices that it has
// and the usage that responses report. A chat stream under it is made to ask for its usage,
// and a request whose cost no response shows, such as a WebSocket, gets [ErrNoPrice].
//
// Before a call is sent, the most that it may cost is reserved. A call waits while
// reservations are in its way, and is refused with [ErrBudgetSpent] once what is spent
// leaves no room for it. A call that is cut off spends an estimate of what it was billed.
//
// Spending is kept by Name and Per. The caps are not shared: each call is held to those
// that it was given, so a job can go on under a higher one.
type Budget struct {
	Name string // required; any text

	// At least one of these is required. Dollars needs a price for each model that is
	// called: see providerlimits.Price, or run "paceline prices import". Tokens counts
	// input and output alike.
	Dollars float64
	Tokens  int

	Per Period
}

// A Period says when a [Budget] starts again from zero.
type Period int

// The periods. Days and months are those of UTC.
const (
	Forever Period = iota
	Day
	Month
)

// String returns "forever", "day" or "month".
func (p Period) String() string { return spend.Period(p).String() }

// processBudgets returns the budget that the environment puts the process under, if any.
// A name alone stands for one of the limits file's.
func processBudgets(named map[string]spend.Budget) ([]spend.Budget, error) {
	name, _, _ := env.Read(func(text string) (string, error) { return env.Clean(text), nil }, "", env.BudgetName)
	dollars, dollarsFrom, dollarsErr := env.Read(env.ParseBudgetDollars, 0, env.BudgetDollars)
	tokens, tokensFrom, tokensErr := env.Read(env.ParseTokens, 0, env.BudgetTokens)
	per, perFrom, perErr := env.Read(func(text string) (spend.Period, error) { return spend.ParsePeriod(env.Clean(text)) }, spend.Forever, env.BudgetPer)
	if err := errors.Join(dollarsErr, tokensErr, perErr); err != nil {
		return nil, err
	}

	described := dollarsFrom+tokensFrom+perFrom != ""
	b, inFile := named[name]
	switch {
	case name == "" && !described:
		return nil, nil
	case name == "":
		return nil, fmt.Errorf("%s is not set; want a name for the budget, by which processes share it", env.BudgetName)
	case inFile && !described:
		return []spend.Budget{b}, nil
	case inFile && perFrom == "":
		per = b.Per // or it would be another budget, with nothing spent
	}
	if dollarsFrom == "" {
		dollars = spend.Dollars(b.Cap.Money)
	}
	if tokensFrom == "" {
		tokens = b.Cap.Tokens
	}
	b, err := spend.NewBudget(name, dollars, tokens, per)
	if err != nil {
		return nil, fmt.Errorf("%s: %w, from %s, %s or the limits file", env.BudgetName, err, env.BudgetDollars, env.BudgetTokens)
	}
	return []spend.Budget{b}, nil
}
