package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"math"
	"math/bits"
	"slices"
	"strings"
	"time"

	"github.com/paceline-go/paceline/adaptive"
	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
)

func limitsCommand() command {
	return command{
		name: "limits", operands: "[PROVIDER [MODEL]]", max: 2,
		summary: "Show each pool's limits, use, pause and risk of a 429",
		details: `A pool is what one quota covers: a model, under one API key, at one host. It also shows
a subscription's windows, today's hit rate of the prompt cache, and the calls that wait
for a budget or a rate.`,
		examples: []string{"paceline limits", "paceline limits openai gpt-4o --json", "paceline limits --presets anthropic"},
		define: func(flags *flag.FlagSet) action {
			presets := flags.Bool("presets", false, "list the built-in table instead")
			asJSON := jsonFlag(flags)
			return func(ctx context.Context, c console, operands []string) error {
				if *presets {
					return listPresets(c, operands, *asJSON)
				}
				return withReport(c, func(r *resolver.Resolver) error { return limits(ctx, c, r, operands, *asJSON) })
			}
		},
	}
}

func limits(ctx context.Context, c console, r *resolver.Resolver, operands []string, asJSON bool) error {
	status, err := readStatus(ctx, r)
	if err != nil {
		return err
	}
	of := scopeOf(operands, status.Pools)
	report, err := readLimits(ctx, r, status, of)
	switch {
	case err != nil:
		return err
	case asJSON:
		return c.printJSON(report)
	case len(report.Pools)+len(report.Targets)+len(report.Waits) == 0:
		c.Print(nothingIn(report.Store, "No pool"+of.phrase("of")+" has been used lately")...)
		of.printHint(c, status.Pools)
	default:
		now := time.Now()
		c.Print(paragraphs(limitLines(c.Screen, report.Pools, now), waitLines(c.Screen, report.Waits), targetLines(c.Screen, report.Targets, now))...)
	}
	return nil
}

type limitsReport struct {
	Store   string                     `json:"store"`
	Pools   []poolReport               `json:"pools"`
	Targets []coordinator.TargetStatus `json:"targets,omitempty"`
	Waits   []coordinator.WaitStatus   `json:"waits,omitempty"`
}

type poolReport struct {
	coordinator.PoolStatus
	Source  string          `json:"source"`  // of Limit
	Learned *adaptive.State `json:"learned"` // nil for a pool that the Controller has no name for
	Cache   *cacheReport    `json:"cache,omitempty"`

	name  string
	given providerlimits.Limits
	total env.Int // where a provider without a preset starts
}

func readLimits(ctx context.Context, r *resolver.Resolver, status coordinator.Status, of scope) (limitsReport, error) {
	table, err := providerlimits.New(providerlimits.Config{})
	if err != nil {
		return limitsReport{}, err
	}
	vars, err := env.ReadLimits()
	if err != nil {
		return limitsReport{}, err
	}
	provider, model := of.parts()
	provider = providerlimits.Canonical(provider)

	outside := func(itsProvider, itsModel string) bool {
		sameModel := strings.EqualFold(dialect.Undated(itsProvider, model), dialect.Undated(itsProvider, itsModel))
		return provider != "" && provider != itsProvider || model != "" && !sameModel
	}

	report := limitsReport{Store: status.Store, Pools: []poolReport{}, Waits: status.Waits}
	cacheOf := cacheReader(ctx, r)
	report.Targets = slices.DeleteFunc(status.Targets, func(t coordinator.TargetStatus) bool { return outside(t.Provider, t.Model) })
	for i, name := range poolNames(status.Pools) {
		p := poolReport{PoolStatus: status.Pools[i], name: name, total: vars.MaxTotalLLM}
		if outside(p.Provider, p.Model) {
			continue
		}
		if p.given, err = table.Resolve(p.Provider, p.Model, ""); err != nil {
			return limitsReport{}, err
		}
		if addressable(p.PoolStatus, status.Pools) {
			state, err := r.Adaptive().State(ctx, adaptive.Pool{Provider: p.Provider, Model: p.Model, Account: p.Account})
			if err != nil {
				return limitsReport{}, err
			}
			p.Learned = &state
		}
		p.Source, p.Cache = p.limitSource(), cacheOf(p.PoolStatus)
		report.Pools = append(report.Pools, p)
	}
	return report, nil
}

// addressable reports whether an adaptive.Pool stands for p. It has no lane or host,
// and means the most recently used pool that fits.
func addressable(p coordinator.PoolStatus, pools []coordinator.PoolStatus) bool {
	return p.Lane == "" && !slices.ContainsFunc(pools, func(other coordinator.PoolStatus) bool {
		return other.Lane == "" && other.Provider == p.Provider && strings.EqualFold(other.Model, p.Model) &&
			(p.Account == "" || other.Account == p.Account) && other.LastUsed.After(p.LastUsed)
	})
}

// limitSource says where the limit on calls at once came from.
func (p *poolReport) limitSource() string {
	switch l := p.Learned; {
	case l != nil && l.EffectiveLimit != l.Preset && p.Limit != l.Preset:
		return "learned"
	case p.Limit >= control.MaxConcurrency && p.Limit != p.given.Concurrency:
		return "lifted"
	case p.probing():
		return "probing"
	}
	return origin(float64(p.Limit), p.given.Concurrency, p.given.ConcurrencyOrigin)
}

// shownSource is Source for people. In JSON a guess that is no preset is "given" or
// "probing", as programs have come to expect.
func (p *poolReport) shownSource() string {
	if p.Source != "given" && p.Source != "probing" || p.given.ConcurrencyOrigin.IsSet() {
		return p.Source
	}
	start := cmp.Or(p.given.Concurrency, p.total.Value)
	doubled := p.Limit > start && p.Limit%start == 0 && bits.OnesCount(uint(p.Limit/start)) == 1
	switch {
	case p.Limit == start && p.total.From != "":
		return "total cap"
	case p.Limit == start:
		return "guess"
	case doubled && (p.Learned == nil || p.Limit <= p.Learned.Preset):
		return "probing"
	default:
		return p.Source
	}
}

// probing reports whether the limit is a guess that has grown as calls were accepted.
// The pool's ceiling as this process works it out tells that from another's setting.
func (p *poolReport) probing() bool {
	guessed := p.given.ConcurrencyOrigin.Kind == providerlimits.FromPreset || p.given.Concurrency == 0
	return guessed && p.Learned != nil && p.Limit == p.Learned.Preset && p.Limit > p.given.Concurrency
}

func (p *poolReport) quotaSource(q coordinator.QuotaStatus) string {
	switch {
	case q.Source != "given":
		return q.Source
	case q.Unit == "requests":
		return origin(q.Limit, p.given.RPM, p.given.RPMOrigin)
	}
	return origin(q.Limit, p.given.TPM, p.given.TPMOrigin)
}

// origin names the setting behind a figure. The process that used the pool may have
// had other settings than this one, so it does that only if they agree.
func origin(figure float64, ours int, from providerlimits.Origin) string {
	if round(figure) != ours {
		return "given"
	}
	return from.Kind.String()
}

// round returns the nearest whole number that fits an int.
func round(x float64) int { return int(math.Round(min(x, math.MaxInt>>10))) }

// quotaUse returns how much of a quota is in use, and how much is left. It returns false
// for a rate that spaces calls out. All that is ever left of that is one burst, such as 8
// of 500, which says nothing about its use.
func quotaUse(q coordinator.QuotaStatus) (used, left int, ok bool) {
	if q.Source != "stated" && q.Unit == "requests" {
		return 0, 0, false
	}
	left = round(math.Floor(q.Remaining))
	return max(0, round(math.Floor(q.Capacity))-left), left, q.Capacity >= q.Limit/2
}

// limitLines returns the table of the pools, or nothing if there are none.
func limitLines(s *screen.Screen, pools []poolReport, now time.Time) []string {
	if len(pools) == 0 {
		return nil
	}
	// The columns are aligned over all pools, and each pool's rows then go under its name.
	rows, counts := [][]string{{"", "LIMIT", "IN USE", "LEFT", "SOURCE"}}, make([]int, len(pools))
	for i := range pools {
		own := pools[i].rows(now)
		rows, counts[i] = append(rows, own...), len(own)
	}
	table := s.Table("lrrrl", rows)
	header, table := table[0], table[1:]

	sections := make([][]string, len(pools))
	for i := range pools {
		p := &pools[i]
		title := s.Paint(screen.Bold, p.name) + waiting(p.Waiting)
		sections[i] = slices.Concat([]string{title}, table[:counts[i]], p.notes(s, now))
		table = table[counts[i]:]
	}
	return append([]string{header}, paragraphs(sections...)...)
}

// rows returns a row of the table for each of the pool's limits.
func (p *poolReport) rows(now time.Time) [][]string {
	source := p.shownSource()
	if p.LimitIsStated {
		source = "stated"
	}
	rows := [][]string{{"  calls at once", screen.Number(p.Limit), screen.Number(p.InFlight), screen.Number(p.Remaining), source}}
	for _, q := range p.Quotas {
		used, left, known := quotaUse(q)
		row := []string{"  " + quotaName(q), screen.Number(round(q.Limit)), screen.Number(used), screen.Number(left), p.quotaSource(q)}
		if !known {
			row[2], row[3] = "-", "-"
		}
		rows = append(rows, row)
	}
	for _, w := range p.Windows {
		used := percent(w.Used)
		rows = append(rows, []string{"  " + windowName(w), "100%", fmt.Sprint(used, "%"), fmt.Sprint(100-used, "%"), "stated, resets in " + timeTo(w.Resets, now)})
	}
	return rows
}

// notes returns the lines that go under the pool's rows.
func (p *poolReport) notes(s *screen.Screen, now time.Time) (lines []string) {
	if p.Learned != nil {
		lines = append(lines, "  "+describeLearned(s, p.Learned, now))
	}
	if p.Cache != nil {
		lines = append(lines, "  "+s.Paint(screen.Dim, p.Cache.String()))
	}
	if pause := pauseOf(p.PoolStatus, now); pause != "" {
		lines = append(lines, "  "+s.Paint(screen.Red, pause))
	}
	return lines
}

func describeLearned(s *screen.Screen, l *adaptive.State, now time.Time) string {
	var facts []string
	if l.EffectiveLimit != l.Preset {
		facts = append(facts, fmt.Sprintf("learned %s at once, from %s", screen.Number(l.EffectiveLimit), screen.Number(l.Preset)))
	}
	if l.Total429 == 0 {
		facts = append(facts, "no 429s")
	} else {
		facts = append(facts, fmt.Sprintf("%s × 429, the last %v ago", screen.Number(l.Total429), max(0, now.Sub(l.Last429)).Round(time.Second)))
	}
	style := screen.Dim
	if l.Prediction.ShouldThrottle {
		style = screen.Yellow
	}
	return s.Paint(style, fmt.Sprintf("%s; 429 risk %.0f%%", strings.Join(facts, "; "), 100*l.Prediction.Probability))
}
