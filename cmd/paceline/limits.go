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
		summary:  "Show each pool's limits, use, pause and risk of a 429",
		details:  "A pool is what one quota covers: a model, under one API key, at one host.",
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
	case len(report.Pools)+len(report.Targets) == 0:
		c.Print(nothingIn(report.Store, "No pool"+of.phrase("of")+" has been used lately")...)
		of.printHint(c, status.Pools)
	default:
		printLimits(c.Screen, report.Pools, time.Now())
		if lines := targetLines(c.Screen, report.Targets, time.Now()); lines != nil {
			c.Print(append([]string{""}, lines...)...)
		}
	}
	return nil
}

type limitsReport struct {
	Store   string                     `json:"store"`
	Pools   []poolReport               `json:"pools"`
	Targets []coordinator.TargetStatus `json:"targets,omitempty"`
}

type poolReport struct {
	coordinator.PoolStatus
	Source  string          `json:"source"`  // of Limit
	Learned *adaptive.State `json:"learned"` // nil for a pool that the Controller has no name for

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

	report := limitsReport{Store: status.Store, Pools: []poolReport{}}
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
		p.Source = p.limitSource()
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

func printLimits(s *screen.Screen, pools []poolReport, now time.Time) {
	rows := [][]string{{"", "LIMIT", "IN USE", "LEFT", "SOURCE"}}
	for _, p := range pools {
		source := p.shownSource()
		if p.LimitIsStated {
			source = "stated"
		}
		rows = append(rows, []string{"  calls at once", screen.Number(p.Limit), screen.Number(p.InFlight), screen.Number(p.Remaining), source})
		for _, q := range p.Quotas {
			used, left, known := quotaUse(q)
			row := []string{"  " + quotaName(q), screen.Number(round(q.Limit)), screen.Number(used), screen.Number(left), p.quotaSource(q)}
			if !known {
				row[2], row[3] = "-", "-"
			}
			rows = append(rows, row)
		}
	}

	lines := s.Table("lrrrl", rows)
	s.Print(lines[0])
	lines = lines[1:]
	for i, p := range pools {
		if i > 0 {
			s.Print("")
		}
		title := s.Paint(screen.Bold, p.name)
		if p.Waiting > 0 {
			title += fmt.Sprintf(", %s waiting", screen.Number(p.Waiting))
		}
		s.Print(title)
		s.Print(lines[:1+len(p.Quotas)]...)
		lines = lines[1+len(p.Quotas):]
		if p.Learned != nil {
			s.Print("  " + describeLearned(s, p.Learned, now))
		}
		if pause := pauseOf(p.PoolStatus, now); pause != "" {
			s.Print("  " + s.Paint(screen.Red, pause))
		}
	}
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
