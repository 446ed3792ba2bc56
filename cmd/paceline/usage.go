package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/roundtrip"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/resolver"
)

func usageCommand() command {
	return command{
		name:    "usage",
		summary: "Show tokens and cost by day, model and budget",
		details: fmt.Sprintf(`It covers all processes. Days are those of UTC, and the last %d are kept. Costs
go by the prices that each process had, so they are a guide and not an invoice.`, spend.KeepDays),
		examples: []string{"paceline usage", "paceline usage --days 30 --json"},
		define: func(flags *flag.FlagSet) action {
			asJSON, days := jsonFlag(flags), flags.Int("days", 7, "cover the last `N` days, with today")
			return func(ctx context.Context, c console, _ []string) error {
				if *days < 1 || *days > spend.KeepDays {
					return usagef("--days is %d; want 1 to %d", *days, spend.KeepDays)
				}
				return withResolver(func(r *resolver.Resolver) error { return showUsage(ctx, c, r, *days, *asJSON) })
			}
		},
	}
}

// showUsage prints all that can be read, and then fails if some could not.
func showUsage(ctx context.Context, c console, r *resolver.Resolver, days int, asJSON bool) error {
	e := roundtrip.ClientOf(r).Engine
	usage, err := e.Spend.Usage(ctx, days)
	var statuses []spend.Status
	if err == nil {
		statuses, err = e.Spend.Statuses(ctx)
	}
	if err != nil {
		return fmt.Errorf("cannot read the shared state: %w", err)
	}

	report := usageReport{Store: e.Config.Store.String(), Days: days}
	err = errors.Join(report.addUsage(usage), report.addBalances(statuses))
	if asJSON {
		return cmp.Or(c.printJSON(report), err)
	}
	report.print(c.Screen)
	return err
}

// A usageReport is what the command shows. No list of it is null in JSON.
type usageReport struct {
	Store    string      `json:"store"`
	Days     int         `json:"days"`
	Total    usageLine   `json:"total"`
	ByDay    []usageLine `json:"byDay"`
	ByModel  []usageLine `json:"byModel"`
	ByBudget []usageLine `json:"byBudget"`
	Rows     []usageLine `json:"rows"` // by day and model, and those with a budget again by that
	Balances []balance   `json:"balances"`
}

type usageKey struct {
	Day      string `json:"day,omitempty"`
	Provider string `json:"provider,omitempty"`
	Model    string `json:"model,omitempty"`
	Budget   string `json:"budget,omitempty"`
}

type usageLine struct {
	usageKey
	Calls            int64   `json:"calls"`
	EstimatedCalls   int64   `json:"estimatedCalls"`
	UnpricedCalls    int64   `json:"unpricedCalls"`
	InputTokens      int64   `json:"inputTokens"`
	OutputTokens     int64   `json:"outputTokens"`
	CacheReadTokens  int64   `json:"cacheReadTokens"`
	CacheWriteTokens int64   `json:"cacheWriteTokens"`
	Dollars          float64 `json:"dollars"`
}

// sums adds up counts by key.
type sums map[usageKey]store.Counts

func (s sums) add(key usageKey, counts *store.Counts) {
	sum := s[key]
	sum.Add(counts)
	s[key] = sum
}

func lineOf(key usageKey, c store.Counts) usageLine {
	return usageLine{
		key, c[store.Calls], c[store.EstimatedCalls], c[store.UnpricedCalls],
		c[store.Input], c[store.Output], c[store.CacheRead], c[store.CacheWrite], spend.Dollars(c[store.Money]),
	}
}

// lines returns the sums by day, and within a day the dearest first.
func (s sums) lines() []usageLine {
	lines := make([]usageLine, 0, len(s))
	for key, counts := range s {
		lines = append(lines, lineOf(key, counts))
	}
	slices.SortFunc(lines, func(a, b usageLine) int {
		return cmp.Or(cmp.Compare(a.Day, b.Day), cmp.Compare(b.Dollars, a.Dollars), cmp.Compare(b.tokens(), a.tokens()),
			cmp.Compare(a.Provider, b.Provider), cmp.Compare(a.Model, b.Model), cmp.Compare(a.Budget, b.Budget))
	})
	return lines
}

func (l *usageLine) tokens() int64 { return l.InputTokens + l.OutputTokens }

func (r *usageReport) addUsage(days []spend.DayUsage) (err error) {
	var total store.Counts
	byDay, byModel, byBudget, rows := sums{}, sums{}, sums{}, sums{}
	for _, day := range days {
		if day.Err != nil {
			err = errors.Join(err, fmt.Errorf("the usage of %s is left out: %w", day.Day, day.Err))
		}
		for _, row := range day.Rows {
			rows.add(usageKey{day.Day, row.Provider, row.Model, row.Budget}, &row.Counts)
			if row.Budget != "" {
				byBudget.add(usageKey{Budget: row.Budget}, &row.Counts)
				continue
			}
			total.Add(&row.Counts)
			byDay.add(usageKey{Day: day.Day}, &row.Counts)
			byModel.add(usageKey{Provider: row.Provider, Model: row.Model}, &row.Counts)
		}
	}
	r.Total, r.ByDay, r.ByModel, r.ByBudget, r.Rows = lineOf(usageKey{}, total), byDay.lines(), byModel.lines(), byBudget.lines(), rows.lines()
	return err
}

// A balance is the state of a budget in its present period.
type balance struct {
	Budget    string    `json:"budget"`
	Per       string    `json:"per"`
	Renews    time.Time `json:"renews,omitzero"`
	Cap       amount    `json:"cap"` // as a caller last gave it; 0 is none
	Spent     amount    `json:"spent"`
	Estimated amount    `json:"estimated"`
	Reserved  amount    `json:"reserved"`
}

type amount struct {
	Dollars float64 `json:"dollars"`
	Tokens  int64   `json:"tokens"`
}

func (r *usageReport) addBalances(statuses []spend.Status) (err error) {
	of := func(a store.Amount) amount { return amount{spend.Dollars(a.Money), a.Tokens} }
	r.Balances = []balance{}
	for _, s := range statuses {
		if s.Err != nil {
			err = errors.Join(err, fmt.Errorf("a budget is left out, and its calls are refused: %w", s.Err))
			continue
		}
		r.Balances = append(r.Balances, balance{s.Name, s.Per.String(), s.Renews, of(s.Cap), of(s.Spent), of(s.Estimated), of(s.Reserved)})
	}
	return err
}
