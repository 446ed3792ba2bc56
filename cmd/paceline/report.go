package main

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/internal/roundtrip"
	"github.com/paceline-go/paceline/internal/store/filestore"
	"github.com/paceline-go/paceline/resolver"
)

// withResolver calls fn with a Resolver for the environment. It joins the fleet only
// if fn changes something.
func withResolver(fn func(*resolver.Resolver) error) error {
	r, err := resolver.New(resolver.Config{})
	if err != nil {
		return err
	}
	defer r.Close()
	return fn(r)
}

// withReport is withResolver for a report. One on a directory that programs cannot write to
// would look like a report on an idle fleet, so it comes with a warning.
func withReport(c console, fn func(*resolver.Resolver) error) error {
	return withResolver(func(r *resolver.Resolver) error {
		if err := fn(r); err != nil {
			return err
		}
		if files, ok := roundtrip.ClientOf(r).Engine.Config.Store.(*filestore.Store); ok {
			if err := files.Usable(); err != nil {
				fmt.Fprintln(c.stderr, "paceline: programs share no limits, and each keeps to its own:", plain.Text(err.Error()))
			}
		}
		return nil
	})
}

func readStatus(ctx context.Context, r *resolver.Resolver) (coordinator.Status, error) {
	status, err := r.Coordinator().Status(ctx)
	if err != nil {
		return status, fmt.Errorf("cannot read the shared state: %w", err)
	}
	return status, nil
}

// nothingIn returns the lines for a report that has nothing to show.
func nothingIn(store, what string) []string {
	return []string{
		fmt.Sprintf("%s in %s.", what, plain.Text(store)),
		"A program shows here from its first call through Paceline. If yours keeps its",
		"state elsewhere, set the same PI_COORDINATOR_PATH or PI_COORDINATOR_URL here.",
	}
}

// total describes the fleet's calls, such as "5/8 in flight, 3 waiting".
func total(s coordinator.Status) string {
	text := fmt.Sprintf("%d/%d in flight", s.Counted, s.Cap)
	switch {
	case s.Cap == 0:
		text = fmt.Sprintf("%d in flight (no cap)", s.InFlight)
	case s.Counted == 0: // the cap may be only the default, which binds nothing under probing
		text = fmt.Sprintf("%d in flight", s.InFlight)
	case s.Counted != s.InFlight:
		text = fmt.Sprintf("%d in flight (%d/%d under the cap)", s.InFlight, s.Counted, s.Cap)
	}
	return fmt.Sprintf("%s, %s waiting", text, screen.Number(s.Waiting))
}

// poolNames returns a printable name for each pool, with the account and the host
// where those tell it from another.
func poolNames(pools []coordinator.PoolStatus) []string {
	names, first := make([]string, len(pools)), make(map[string]coordinator.PoolStatus)
	accounts, hosts := make(map[string]bool), make(map[string]bool)
	for i, p := range pools {
		name := resolver.Pool{Provider: p.Provider, Model: p.Model, Lane: p.Lane}.String()
		if _, ok := first[name]; !ok {
			first[name] = p
		}
		names[i] = name
		accounts[name] = accounts[name] || first[name].Account != p.Account
		hosts[name] = hosts[name] || first[name].Host != p.Host
	}
	for i, name := range names {
		if p := pools[i]; hosts[name] && p.Host != "" {
			names[i] += " at " + plain.Text(p.Host)
		}
		if p := pools[i]; accounts[name] && p.Account != "" {
			names[i] += ", account " + plain.Text(p.Account)
		}
	}
	return names
}

// quotaName returns a name such as "requests a minute".
func quotaName(q coordinator.QuotaStatus) string {
	per, ok := map[time.Duration]string{time.Second: "a second", time.Minute: "a minute", time.Hour: "an hour", 24 * time.Hour: "a day"}[q.Window]
	if !ok {
		per = "in " + q.Window.String()
	}
	return q.Unit + " " + per
}

// pauseOf describes a pool's pause, or returns "" if it has none.
func pauseOf(p coordinator.PoolStatus, now time.Time) string {
	switch {
	case p.Paused == "":
		return ""
	case p.PausedUntil.IsZero():
		return "paused: " + plain.Text(p.Paused)
	}
	return fmt.Sprintf("paused for %v: %s", max(time.Second, p.PausedUntil.Sub(now).Round(time.Second)), plain.Text(p.Paused))
}

// windowName returns a name such as "5h window".
func windowName(w coordinator.WindowStatus) string { return plain.Text(w.Name) + " window" }

// percent returns a share as a whole percentage. It rounds down, so that 100 means all.
func percent(share float64) int { return int(100*max(0, min(share, 1)) + 1e-9) }

// timeTo returns a time that lies ahead in its two largest units, such as "2h10m" or "3d4h".
func timeTo(t, now time.Time) string {
	switch minutes := int(math.Ceil(t.Sub(now).Minutes())); {
	case minutes >= 24*60:
		return fmt.Sprintf("%dd%dh", minutes/(24*60), minutes/60%24)
	case minutes >= 60:
		return fmt.Sprintf("%dh%dm", minutes/60, minutes%60)
	default:
		return fmt.Sprintf("%dm", max(1, minutes))
	}
}

// waitLines returns a heading and a line for each budget and rate that calls wait for, or
// nothing if none do.
func waitLines(s *screen.Screen, waits []coordinator.WaitStatus) []string {
	const most = 20
	if len(waits) == 0 {
		return nil
	}
	var rows [][]string
	for _, w := range waits[:min(len(waits), most)] {
		name := fmt.Sprintf("%s %q", plain.Text(w.Limit), w.Name)
		if w.Name == "" {
			name = "other " + plain.Text(w.Limit) + "s"
		}
		rows = append(rows, []string{"  " + screen.Clip(name, 50), screen.Number(w.Calls) + " waiting"})
	}
	lines := append([]string{s.Paint(screen.Bold, "budgets and rates")}, s.Table("lr", rows)...)
	if more := len(waits) - most; more > 0 {
		lines = append(lines, fmt.Sprintf("  and %s more", screen.Number(more)))
	}
	return lines
}

// paragraphs joins those that have any lines, with a blank line between them.
func paragraphs(all ...[]string) (lines []string) {
	for _, paragraph := range all {
		if len(lines) > 0 && len(paragraph) > 0 {
			lines = append(lines, "")
		}
		lines = append(lines, paragraph...)
	}
	return lines
}
