package main

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"

	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/resolver"
)

const (
	longestName = 36 // columns

	narrowestBar, widestBar = 5, 24

	// mostBudgets is how many budgets a table has on a terminal. There may be one for each customer.
	mostBudgets = 40
)

func (r *usageReport) print(s *screen.Screen) {
	if len(r.ByDay) == 0 {
		s.Print(nothingIn(r.Store, "No usage of the last "+screen.Count(r.Days, "day")+" is recorded")...)
	} else {
		r.printUsage(s)
	}
	if len(r.Balances) > 0 {
		s.Print("")
		r.printBalances(s)
	}
}

// printUsage lays its three tables out as one, so that their columns and bars compare.
func (r *usageReport) printUsage(s *screen.Screen) {
	var rows [][]string
	var bars [][]screen.Part
	section := func(title string, lines []usageLine, name func(*usageLine) string) {
		if len(lines) == 0 {
			return
		}
		header := []string{title, "CALLS", "INPUT", "CACHED", "OUTPUT", "COST"}
		if len(rows) > 0 {
			rows, bars = append(rows, nil), append(bars, nil)
			for i := range header {
				header[i] = s.Paint(screen.Dim, header[i])
			}
		}
		rows, bars = append(rows, header), append(bars, nil)
		for _, l := range lines {
			rows = append(rows, []string{shortName(s, name(&l)), number(l.Calls), number(l.InputTokens), number(l.CacheReadTokens), number(l.OutputTokens), l.cost()})
			bars = append(bars, []screen.Part{{Share: l.shareOf(&r.Total), Glyph: "█", Style: screen.Green}})
		}
	}
	section("DAY (UTC)", r.ByDay, func(l *usageLine) string { return l.Day })
	section("MODEL", r.ByModel, func(l *usageLine) string { return resolver.Pool{Provider: l.Provider, Model: l.Model}.String() })
	section("BUDGET", firstBudgets(s, r.ByBudget), func(l *usageLine) string { return plain.Text(l.Budget) })
	s.Print(withBars(s, s.Table("lrrrrr", rows), bars)...)

	t := &r.Total
	summary := fmt.Sprintf("%s, %s", screen.Count(int(t.Calls), "call"), screen.Count(int(t.tokens()), "token"))
	if t.UnpricedCalls < t.Calls {
		summary += ", " + dollars(t.Dollars)
	}
	s.Print("", fmt.Sprintf("Last %s: %s", screen.Count(r.Days, "day"), s.Paint(screen.Bold, summary)))
	if t.UnpricedCalls > 0 {
		s.Print(fmt.Sprintf("No cost is counted for %s whose model had no price.", screen.Count(int(t.UnpricedCalls), "call")))
	}
	if t.EstimatedCalls > 0 {
		s.Print(fmt.Sprintf("The tokens of %s are estimates, since the provider reported none.", screen.Count(int(t.EstimatedCalls), "call")))
	}
}

func (l *usageLine) cost() string {
	switch l.UnpricedCalls {
	case 0:
		return dollars(l.Dollars)
	case l.Calls:
		return "no price"
	default:
		return dollars(l.Dollars) + "+"
	}
}

// shareOf goes by cost, unless some calls have none.
func (l *usageLine) shareOf(total *usageLine) float64 {
	if total.UnpricedCalls == 0 && total.Dollars > 0 {
		return l.Dollars / total.Dollars
	}
	return float64(l.tokens()) / float64(total.tokens())
}

// printBalances has a row for each of a budget's caps.
func (r *usageReport) printBalances(s *screen.Screen) {
	rows, bars := [][]string{{"BALANCE", "PER", "SPENT", "ESTIMATED", "RESERVED", "CAP"}}, [][]screen.Part{nil}
	balances := r.Balances
	if s.Live && len(balances) > mostBudgets {
		balances = slices.SortedStableFunc(slices.Values(balances), func(a, b balance) int { return cmp.Compare(b.used(), a.used()) })
		defer s.Print(fmt.Sprintf("These are the fullest of %s. For all of them, pipe the output or use --json.", screen.Count(len(balances), "budget")))
	}
	for _, b := range firstBudgets(s, balances) {
		row := func(figure func(amount) float64, show func(float64) string, unit string) {
			limit, spent, reserved, style := figure(b.Cap), figure(b.Spent), figure(b.Reserved), screen.Green
			if limit == 0 {
				return
			}
			if spent >= 0.9*limit {
				style = screen.Red
			}
			rows = append(rows, []string{shortName(s, plain.Text(b.Budget)), b.Per, show(spent), show(figure(b.Estimated)), show(reserved), show(limit) + unit})
			bars = append(bars, []screen.Part{{Share: spent / limit, Glyph: "█", Style: style}, {Share: reserved / limit, Glyph: "▒", Style: screen.Yellow}})
		}
		row(func(a amount) float64 { return a.Dollars }, dollars, "")
		row(func(a amount) float64 { return float64(a.Tokens) }, func(n float64) string { return number(int64(n)) }, " tokens")
	}
	s.Print(withBars(s, s.Table("llrrrr", rows), bars)...)
}

func firstBudgets[T any](s *screen.Screen, all []T) []T {
	if !s.Live {
		return all
	}
	return all[:min(len(all), mostBudgets)]
}

// used returns the share that is spent of whichever cap is nearer.
func (b *balance) used() (share float64) {
	if b.Cap.Dollars > 0 {
		share = b.Spent.Dollars / b.Cap.Dollars
	}
	if b.Cap.Tokens > 0 {
		share = max(share, float64(b.Spent.Tokens)/float64(b.Cap.Tokens))
	}
	return share
}

// withBars adds a bar to each line that has one, on a terminal that has room for them.
func withBars(s *screen.Screen, lines []string, bars [][]screen.Part) []string {
	width := 0
	for _, line := range lines {
		width = max(width, screen.Width(line)+2)
	}
	columns, _ := s.Size()
	room := min(columns-width-1, widestBar)
	for i, parts := range bars {
		if s.Live && room >= narrowestBar && parts != nil {
			lines[i] = screen.Pad(lines[i], width) + s.Bar(room, parts...)
		}
	}
	return lines
}

func shortName(s *screen.Screen, name string) string {
	if !s.Live {
		return name
	}
	return screen.Clip(name, longestName)
}

func number(n int64) string { return screen.Number(int(n)) }

// dollars shows cents, or for a small sum enough digits that it does not look like nothing.
func dollars(sum float64) string {
	decimals := 2
	for scaled := sum; 0 < scaled && scaled < 0.1; scaled *= 10 {
		decimals++
	}
	return "$" + strconv.FormatFloat(sum, 'f', decimals, 64)
}
