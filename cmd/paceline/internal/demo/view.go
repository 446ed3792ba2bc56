package demo

import (
	"fmt"
	"time"

	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
)

// A View shows the demo as it goes: with bars on a terminal, and otherwise with a
// line every two seconds.
type View struct {
	Screen *screen.Screen

	next time.Duration // of the next line
}

const linePeriod = 2 * time.Second

// say prints a paragraph.
func (v *View) say(style screen.Style, indent, format string, args ...any) {
	columns, _ := v.Screen.Size()
	for _, line := range screen.Wrap(fmt.Sprintf(format, args...), min(columns, 78)-len(indent)) {
		v.Screen.Print(indent + v.Screen.Paint(style, line))
	}
}

func (v *View) introduce(c Config) {
	v.say(screen.Plain, "", "%d processes share one API key. They have %s to make, %d at a time each. "+
		"The provider, simulated on this machine, allows %s requests a minute in bursts of up to %s. No process is told so.",
		processes, screen.Count(c.Calls, "call"), parallel, screen.Number(c.RPM), screen.Number(c.burst()))
}

func (v *View) begin(c Config, client string) {
	v.next = linePeriod
	v.Screen.Keep()
	v.Screen.Print("")
	if client == plainClient {
		v.say(screen.Bold, "", "1. Plain retry")
		v.say(screen.Dim, "   ", "As in the official SDKs: wait as long as a 429 says; %s in all.", screen.Count(c.Retries+1, "attempt"))
	} else {
		v.say(screen.Bold, "", "2. Paceline")
		v.say(screen.Dim, "   ", "&http.Client{Transport: &paceline.Transport{}}, with nothing configured.")
	}
	v.Screen.Print("")
}

func (v *View) progress(c Config, tallies []Tally, elapsed time.Duration, over bool) {
	s := v.Screen
	if !s.Live {
		if over || elapsed >= v.next {
			v.next += linePeriod
			s.Print(fmt.Sprintf("   %4.1f s  %s", elapsed.Seconds(), v.figures(sum(tallies...))))
		}
		return
	}
	columns, _ := s.Size()
	var lines []string
	for i, t := range tallies {
		name, figures, calls := fmt.Sprintf("   process %d ", i+1), v.figures(t), float64(c.callsOf(i))
		if columns < 60 {
			name = fmt.Sprintf("   %d ", i+1)
		}
		bar := s.Bar(max(0, min(columns, 78)-len(name)-screen.Width(figures)-1),
			screen.Part{Share: float64(t.Done) / calls, Glyph: "█", Style: screen.Green},
			screen.Part{Share: float64(t.Lost) / calls, Glyph: "░", Style: screen.Red})
		lines = append(lines, name+bar+" "+figures)
	}
	s.Redraw(append(lines, s.Paint(screen.Dim, fmt.Sprintf("   %.1f s", elapsed.Seconds()))))
}

func (v *View) figures(t Tally) string {
	return fmt.Sprintf("%3d done  %s  %s", t.Done,
		v.Screen.Paint(alarm(t.Lost, screen.Red, screen.Dim), fmt.Sprintf("%3d lost", t.Lost)),
		v.Screen.Paint(alarm(t.Refused, screen.Yellow, screen.Dim), fmt.Sprintf("%3d × 429", t.Refused)))
}

func alarm(count int, some, none screen.Style) screen.Style {
	if count > 0 {
		return some
	}
	return none
}

func (v *View) conclude(r Report) {
	s := v.Screen
	rows := [][]string{{""}, {"Calls done"}, {"Calls lost"}, {"429s"}, {"Time"}, {"Quota used"}}
	column := func(name string, result Result) {
		for i, cell := range []string{
			"  " + name,
			screen.Number(result.Done),
			s.Paint(alarm(result.Lost, screen.Red, screen.Green), screen.Number(result.Lost)),
			s.Paint(alarm(result.Refused, screen.Yellow, screen.Green), screen.Number(result.Refused)),
			fmt.Sprintf("%.1f s", result.Seconds),
			fmt.Sprintf("%.0f%%", 100*result.QuotaUsed),
		} {
			rows[i] = append(rows[i], cell)
		}
	}
	column("Plain retry", r.Plain)
	column("Paceline", r.Paceline)

	s.Print("", s.Paint(screen.Bold, "Measured"))
	for _, line := range s.Table("lrr", rows) {
		s.Print("   " + line)
	}
	if r.Plain.Lost > r.Paceline.Lost && r.Plain.Seconds < r.Paceline.Seconds {
		s.Print("")
		v.say(screen.Plain, "", "Plain retry ended sooner because it gave up on %.0f%% of the job. At this quota, all %s take at least %.1f s.",
			100*float64(r.Plain.Lost)/float64(r.Calls), screen.Count(r.Calls, "call"), 60*float64(r.Calls-r.burst())/float64(r.RPM))
	}
}
