package control

import (
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// A Window measures a hidden quota that comes back by the minute. Such a quota takes a
// burst and is then shut, so the rate between two alarms says nothing of it. The calls
// accepted in whole minutes do.
type Window struct {
	// The measurement under way began at an alarm.
	Since  store.Time    `json:"since,omitzero"`
	Calls  float64       `json:"calls,omitzero"`  // accepted since then
	Paused time.Duration `json:"paused,omitzero"` // likewise

	Rate      float64 `json:"rate,omitzero"`      // as last measured
	Confirmed bool    `json:"confirmed,omitzero"` // two measurements have agreed
	Settling  bool    `json:"settling,omitzero"`  // it was confirmed at Since, and the next measurement waits a minute
}

// begin starts a measurement. In a pool's first minute, what it has had accepted is one already.
func (w *Window) begin(f *Feedback) {
	*w = Window{Since: f.At, Rate: w.Rate, Confirmed: w.Confirmed}
	if !w.Confirmed && f.At.Sub(f.Latest.Epoch) < time.Minute {
		w.Rate = max(0, accepted(&f.Latest, store.Requests)) / time.Minute.Seconds()
	}
}

// measure ends a measurement, and starts the next. Tested says that the pace had passed Rate.
func (w *Window) measure(f *Feedback, tested bool) {
	elapsed := f.At.Sub(w.Since)
	wasShut := w.Paused.Seconds() > shutShare*elapsed.Seconds()
	if wasShut && elapsed < time.Minute+longestPause+shortestSpan {
		elapsed = time.Minute // the rest was lost in finding it open
	}
	calls, expected := max(1, w.Calls), w.Rate*elapsed.Seconds()
	agrees := w.Rate > 0 && math.Abs(calls-expected) <= 1+windowTolerance*expected

	next := Window{Since: f.At, Rate: calls / elapsed.Seconds(), Confirmed: w.Confirmed}
	switch {
	case !w.Confirmed && agrees && wasShut && !f.likeIncident(next.Rate):
		next.Confirmed, next.Settling = true, true
	case !w.Confirmed:
	case tested:
		next.Rate = max(next.Rate, w.Rate) // the pace was under it for most of the time
	default:
		next.Rate = max(next.Rate, w.Rate/2) // one bad minute may be an incident
	}
	*w = next
}

// withdraw takes out a call that was counted at the given alarm, and has turned out to be refused.
func (w *Window) withdraw(alarm store.Time) {
	if w.Since != alarm {
		w.Calls--
	} else if !w.Confirmed {
		w.Rate = max(0, w.Rate-1/time.Minute.Seconds())
	}
}

// inferWindow takes a 429's alarm into the Window, with the calls since the last, and reports
// whether that gives the limit.
func (s *State) inferWindow(f *Feedback, calls float64, tested bool) bool {
	w, l := &s.Window, &s.Inferred
	wasConfirmed, shut := w.Confirmed, w.Paused
	tried := l.Pace(f.At.Add(-time.Minute / 2)) // about the mean of the last minute
	raised := wasConfirmed && tested && tried > (1+windowTolerance)*w.Rate
	w.Calls += calls
	switch {
	case w.Settling && f.At.Sub(w.Since) < time.Minute:
		// The window still holds the burst from before the pace.
	case w.Settling, w.Since == 0:
		w.begin(f)
	case f.At.Sub(w.Since) >= shortestWindow:
		w.measure(f, tested)
	}
	if raised {
		w.Rate = max(w.Rate, tried)
	}

	switch {
	case !w.Confirmed:
		return false
	case !wasConfirmed, tested && w.Since == f.At:
		l.keepTo(w, l.Hold, f.At)
	case w.Rate < (1-windowTolerance)*l.Rate:
		l.keepTo(w, 0, f.At)
	default:
		l.Rate = w.Rate // the alarm may be chance, so it does not put off the test
	}
	s.Alarm.Strikes = 0
	if !wasConfirmed && shut > shortestWindow && f.Verdict.Wait == 0 {
		// It was shut for all of a minute, and is again. Probing it soon would be in vain.
		s.Pause.Began = f.At
		s.Pause.extend(reopening, true, f.At)
	}
	if f.Previous == 0 {
		s.obey(f)
	}
	return true
}
