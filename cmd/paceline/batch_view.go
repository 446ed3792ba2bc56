package main

import (
	"context"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/paceline-go/paceline/cmd/paceline/internal/batch"
	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/resolver"
)

const (
	redrawEvery = 200 * time.Millisecond

	// Without a bar, the gap between lines of progress doubles from the first to the longest.
	firstLineAfter = 5 * time.Second
	longestLineGap = time.Minute

	// rateWindow is the time over which a batch's rate is measured.
	rateWindow = time.Minute
)

// A batchView shows a batch's progress, and prints messages above it.
type batchView struct {
	screenMu sync.Mutex
	screen   *screen.Screen

	mu         sync.Mutex // apart, since admission waits for observe and a terminal may block
	usage      batchUsage
	waitingFor string
	retrying   string // the news of a retry, which is shown until it is due
	retryAt    time.Time
	stopping   bool
}

// batchUsage is what a run's calls have used.
type batchUsage struct {
	tokens           int
	money            int64 // as in package spend, since a sum of floats would drift
	priced, unpriced int   // calls
	byRun            bool  // a "paceline run" around the batch counts them
}

func (u batchUsage) String() string {
	switch {
	case u.byRun:
		return "tokens counted by the run"
	case u.priced == 0:
		return screen.Count(u.tokens, "token")
	case u.unpriced > 0:
		return fmt.Sprintf("%s, %s and %s with no price", screen.Count(u.tokens, "token"), dollars(spend.Dollars(u.money)), screen.Count(u.unpriced, "call"))
	default:
		return screen.Count(u.tokens, "token") + ", " + dollars(spend.Dollars(u.money))
	}
}

func newBatchView(w io.Writer) *batchView { return &batchView{screen: screen.New(w)} }

// Write prints whole lines where the progress was, which the next redraw puts back.
func (v *batchView) Write(lines []byte) (int, error) {
	v.screenMu.Lock()
	defer v.screenMu.Unlock()
	v.screen.Erase()
	return v.screen.Write(lines)
}

func (v *batchView) observe(event resolver.Event) {
	v.mu.Lock()
	defer v.mu.Unlock()
	switch e := event.(type) {
	case resolver.Finished:
		v.usage.tokens += e.InputTokens + e.OutputTokens
		money, _ := spend.Money(e.Dollars) // it fails only for what is no sum of money
		v.usage.money += money
		if e.Priced {
			v.usage.priced++
		} else {
			v.usage.unpriced++
		}
	case resolver.Queued:
		if e.Limit != resolver.LimitPause { // which ends, although the call goes on waiting
			v.waitingFor = e.Reason
		}
	case resolver.Retrying:
		v.retrying, v.retryAt = e.String(), time.Now().Add(e.Delay)
	}
}

func (v *batchView) leaveCountingToRun() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.usage.byRun = true
}

func (v *batchView) used() batchUsage {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.usage
}

// draining says that the run is stopping.
func (v *batchView) draining(inFlight int) {
	v.mu.Lock()
	v.stopping = true
	v.mu.Unlock()
	if inFlight > 0 {
		fmt.Fprintf(v, "Stopping after %s in flight. Ctrl-C again stops at once.\n", screen.Count(inFlight, "call"))
	}
}

// follow shows the progress until ctx ends.
func (v *batchView) follow(ctx context.Context, in *batch.Input, runner *batch.Runner) {
	defer fmt.Fprint(v) // erases the bar
	requests, earlier := in.Counts()
	var speed speedometer
	speed.measure(time.Now(), 0)
	reported := make(map[string]bool) // the causes of failures
	gap := firstLineAfter
	nextLine := time.Now().Add(gap)
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(redrawEvery):
		}
		now, status := time.Now(), runner.Status()
		for _, f := range status.Failures {
			if !reported[f.Cause] {
				reported[f.Cause] = true
				fmt.Fprintf(v, "Line %d failed: %s\n", f.FirstLine, plain.Text(f.Cause))
			}
		}
		if status.Trouble != "" && status.InFlight == 0 {
			speed = speedometer{} // an outage says nothing of the rate after it
		}
		p := batchProgress{
			requests: requests, answered: earlier + status.Answered, failed: status.Failed,
			perMinute: speed.measure(now, status.Answered+status.Failed),
			usage:     v.used(), activity: v.activity(&status, now),
		}
		if !v.drawBar(&p) && now.After(nextLine) {
			fmt.Fprintln(v, p.line())
			gap = min(2*gap, longestLineGap)
			nextLine = now.Add(gap)
		}
	}
}

// drawBar reports false off a terminal, and while another job has it.
func (v *batchView) drawBar(p *batchProgress) bool {
	v.screenMu.Lock()
	defer v.screenMu.Unlock()
	if !v.screen.Live || v.screen.InBackground() {
		v.screen.Keep()
		return false
	}
	v.screen.Redraw(p.bar(v.screen))
	return true
}

// activity says what the run is doing or waiting for.
func (v *batchView) activity(s *batch.Status, now time.Time) string {
	v.mu.Lock()
	defer v.mu.Unlock()
	text := screen.Number(s.InFlight) + " in flight"
	switch {
	case v.stopping:
		return text + "; stopping"
	case s.Waiting == 0:
		return text
	case s.Trouble != "":
		return fmt.Sprintf("%s; no answer for %s: %s", text, roughly(now.Sub(s.TroubleSince)), plain.Text(s.Trouble))
	case now.Before(v.retryAt):
		return text + "; " + v.retrying
	case v.waitingFor != "":
		return text + "; waiting for " + v.waitingFor
	default:
		return text
	}
}

// A speedometer measures how fast a count has grown within the last rateWindow.
type speedometer struct{ samples []sample }

type sample struct {
	at    time.Time
	count int
}

// measure takes a sample, and returns the growth in a minute.
func (s *speedometer) measure(now time.Time, count int) float64 {
	s.samples = append(s.samples, sample{now, count})
	for now.Sub(s.samples[0].at) > rateWindow {
		s.samples = s.samples[1:]
	}
	oldest := s.samples[0]
	if !now.After(oldest.at) {
		return 0
	}
	return float64(count-oldest.count) / now.Sub(oldest.at).Minutes()
}

// batchProgress is what is shown at one moment.
type batchProgress struct {
	requests, answered, failed int
	perMinute                  float64
	usage                      batchUsage
	activity                   string
}

func (p *batchProgress) counts() string {
	return fmt.Sprintf("%s of %s done, %s failed", screen.Number(p.answered), screen.Number(p.requests), screen.Number(p.failed))
}

func (p *batchProgress) figures() string {
	text := fmt.Sprintf("%s a minute, %v", screen.Number(int(p.perMinute+0.5)), p.usage)
	if left := p.requests - p.answered - p.failed; p.perMinute > 0 && left > 0 {
		text += ", " + roughly(time.Duration(float64(left)/p.perMinute*float64(time.Minute))) + " left"
	}
	return text
}

func (p *batchProgress) line() string { return p.counts() + ", " + p.figures() + "; " + p.activity }

func (p *batchProgress) bar(s *screen.Screen) []string {
	columns, _ := s.Size()
	widest := batchProgress{requests: p.requests, answered: p.requests, failed: p.requests} // so that the bar keeps its width
	first := p.counts()
	if room := min(columns-screen.Width(widest.counts())-2, 50); room >= 10 {
		first = s.Bar(room,
			screen.Part{Share: float64(p.answered) / float64(p.requests), Glyph: "█", Style: screen.Green},
			screen.Part{Share: float64(p.failed) / float64(p.requests), Glyph: "▒", Style: screen.Red},
		) + " " + first
	}
	return []string{first, p.figures(), s.Paint(screen.Dim, p.activity)}
}

// roughly returns a time in its two largest units, such as "3m05s" or "2h10m".
func roughly(d time.Duration) string {
	seconds := int(d.Round(time.Second).Seconds())
	switch {
	case seconds < 60:
		return fmt.Sprintf("%ds", seconds)
	case seconds < 3600:
		return fmt.Sprintf("%dm%02ds", seconds/60, seconds%60)
	default:
		return fmt.Sprintf("%dh%02dm", seconds/3600, seconds/60%60)
	}
}
