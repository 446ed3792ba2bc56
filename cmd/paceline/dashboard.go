package main

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/plain"
)

// dashboard returns the lines of watch for a number of columns. Its body may be scrolled.
func dashboard(s *screen.Screen, r reading, columns int) (head, body []string) {
	title := s.Paint(screen.Bold, "paceline")
	switch {
	case r.Time.IsZero():
		return []string{title, ""}, []string{"Reading the shared state…"}
	case r.err != nil:
		return []string{title + "  " + r.Time.Format(time.TimeOnly), ""}, screen.Wrap(plain.Text(r.err.Error()), columns)
	}
	title += "  " + r.Time.Format(time.TimeOnly) + "  " + s.Paint(screen.Dim, plain.Text(r.Store))
	if len(r.Instances)+len(r.Pools)+len(r.Targets) == 0 {
		return []string{title, ""}, screen.Wrap(strings.Join(nothingIn(r.Store, "Nothing is running"), " "), columns)
	}

	d := layout{Screen: s, columns: columns}
	var gauges []gauge
	for _, line := range slices.Concat(waitLines(s, r.Waits), targetLines(s, r.Targets, r.Time)) {
		gauges = append(gauges, gauge{name: line})
	}
	gauges = append(gauges, d.pools(r)...)
	if len(gauges) > 0 {
		gauges = append(gauges, gauge{})
	}
	return []string{title, total(r.Status), ""}, d.draw(append(gauges, d.instances(r.Instances)...))
}

type layout struct {
	*screen.Screen
	columns int
}

// A gauge is a line with a name, a picture and figures. One without figures is a heading.
type gauge struct {
	name    string
	picture func(columns int) string // may be nil
	figures string
}

// draw aligns gauges. As the columns run out the pictures shrink, and then the names.
func (d layout) draw(gauges []gauge) (lines []string) {
	const shortestBar, longestBar = 6, 50
	names, figures := 0, 19 // which leaves room, so that the bars keep still as the figures change
	if d.narrow() {
		figures = 11
	}
	for _, g := range gauges {
		if g.figures != "" {
			names, figures = max(names, screen.Width(g.name)), max(figures, screen.Width(g.figures))
		}
	}
	if !d.narrow() {
		names = max(names, 24)
	}
	names = min(names, max(12, d.columns-figures-shortestBar-2), 40)
	bar := min(longestBar, d.columns-names-figures-2)

	for _, g := range gauges {
		line := screen.Pad(screen.Clip(g.name, names), names) + " "
		switch {
		case g.figures == "":
			line = g.name
		case bar < shortestBar:
		case g.picture == nil:
			line += screen.Pad("", bar+1)
		default:
			line += g.picture(bar) + " "
		}
		lines = append(lines, screen.Clip(line+g.figures, d.columns))
	}
	return lines
}

// narrow reports whether words must be shortened to leave room for the pictures.
func (d layout) narrow() bool { return d.columns < 60 }

var abbreviations = strings.NewReplacer(
	"calls at once", "at once", "input tokens", "tok in", "output tokens", "tok out",
	" a second", "/s", " a minute", "/min", " an hour", "/h", " a day", "/day", " waiting", " wait", ", resets in ", ", ",
)

// words returns our own text, shortened if need be.
func (d layout) words(text string) string {
	if d.narrow() {
		return abbreviations.Replace(text)
	}
	return text
}

func (d layout) bar(share float64) func(int) string {
	return func(columns int) string {
		return d.Bar(columns, screen.Part{Share: share, Glyph: "█", Style: heat(share)})
	}
}

func heat(share float64) screen.Style {
	if share >= 0.9 {
		return screen.Yellow
	}
	return screen.Green
}

func (d layout) fraction(name string, used, limit int) gauge {
	return gauge{d.words(name), d.bar(float64(used) / float64(max(1, limit))), compact(used) + "/" + compact(limit)}
}

// sparklines returns the gauges of a pool's trend, if it has had any call lately.
func (d layout) sparklines(t trend) []gauge {
	all := t.sum()
	if all.sent+all.refused == 0 {
		return nil
	}
	sparkline := func(name string, style screen.Style, count func(step) int) gauge {
		picture := func(columns int) string { return d.Sparkline(columns, style, t.rates(columns, count)) }
		perMinute := math.Ceil(float64(count(all)) / all.span.Minutes()) // so that one refusal shows
		return gauge{name, picture, d.words(compact(round(perMinute)) + " a minute")}
	}
	return []gauge{
		sparkline("  sent", screen.Green, func(s step) int { return s.sent }),
		sparkline("  refused", screen.Red, func(s step) int { return s.refused }),
	}
}

// compact returns a number in at most five columns, up to a trillion. It rounds down.
func compact(n int) string {
	if n < 10_000 {
		return screen.Number(n)
	}
	x, unit := float64(n)/1000, 0
	for ; x >= 1000 && unit < 2; unit++ {
		x /= 1000
	}
	if x >= 100 {
		x = math.Floor(x)
	}
	return strconv.FormatFloat(math.Floor(x*10)/10, 'f', -1, 64) + "kMG"[unit:unit+1]
}

func (d layout) pools(r reading) []gauge {
	// Pools in use come first, so that only idle ones need scrolling to.
	names, order := poolNames(r.Pools), make([]int, len(r.Pools))
	for i := range order {
		order[i] = i
	}
	idle := func(p coordinator.PoolStatus) int {
		if p.InFlight+p.Waiting > 0 || p.Paused != "" || r.Time.Sub(p.LastUsed) < 10*time.Second {
			return 0
		}
		return 1
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(idle(r.Pools[a]), idle(r.Pools[b])) })

	var gauges []gauge
	for _, i := range order {
		p := r.Pools[i]
		calls := d.fraction("  calls at once", p.InFlight, p.Limit)
		calls.figures += d.words(waiting(p.Waiting))
		gauges = append(gauges, gauge{name: d.Paint(screen.Bold, names[i])}, calls)
		for _, q := range p.Quotas {
			used, _, known := quotaUse(q)
			g := d.fraction("  "+quotaName(q), used, round(q.Limit))
			if !known {
				g.picture, g.figures = nil, compact(round(q.Limit))+" at most"
			}
			gauges = append(gauges, g)
		}
		for _, w := range p.Windows {
			figures := fmt.Sprint(percent(w.Used), "%") + d.words(", resets in ") + timeTo(w.Resets, r.Time)
			gauges = append(gauges, gauge{"  " + windowName(w), d.bar(w.Used), figures})
		}
		gauges = append(gauges, d.sparklines(r.trends.of(p))...)
		if pause := pauseOf(p, r.Time); pause != "" {
			gauges = append(gauges, gauge{name: "  " + d.Paint(screen.Red, pause)})
		}
	}
	return gauges
}

// instances shows each instance's part of the calls in flight.
func (d layout) instances(fleet []coordinator.InstanceStatus) []gauge {
	gauges, all := []gauge{{name: d.Paint(screen.Bold, screen.Count(len(fleet), "instance"))}}, 0
	for _, in := range fleet {
		all += in.InFlight
	}
	for _, in := range fleet {
		name := "  " + processName(in, fleet) + " " + plain.Text(in.Label)
		share := float64(in.InFlight) / float64(max(1, all, in.Cap))
		gauges = append(gauges, gauge{name, d.bar(share), screen.Number(in.InFlight) + d.words(waiting(in.Waiting))})
	}
	return gauges
}

func waiting(calls int) string {
	if calls == 0 {
		return ""
	}
	return ", " + screen.Number(calls) + " waiting"
}
