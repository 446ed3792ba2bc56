package hidden

import (
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

const (
	// A measurement from shortestWindow to longestWindow counts as one of a minute. The
	// backoff that finds a window open again may overshoot by up to 16 s.
	shortestWindow = 55 * time.Second
	longestWindow  = 78 * time.Second

	// shutShare is how much of that time the pool must have been paused.
	shutShare = 0.25

	// windowTolerance is the share by which two measurements may differ.
	windowTolerance = 0.16
)

// A Window measures a hidden quota that comes back by the minute. Such a quota takes a
// burst and is then shut, so the rate between two alarms says nothing of it. The calls
// accepted in whole minutes do. The JSON is a stored format.
type Window struct {
	// The measurement under way began at an alarm.
	Since  store.Time    `json:"since,omitzero"`
	Calls  float64       `json:"calls,omitzero"`  // accepted since then
	Paused time.Duration `json:"paused,omitzero"` // likewise

	Rate      float64 `json:"rate,omitzero"`      // as last measured
	Confirmed bool    `json:"confirmed,omitzero"` // two measurements have agreed
	Settling  bool    `json:"settling,omitzero"`  // it was confirmed at Since, and the next measurement waits a minute
}

func (w *Window) valid() bool { return w.Rate > 0 || w.Rate == 0 && !w.Confirmed }

// record takes an alarm, and the calls accepted since the last. Exceeded says that the pace had
// passed Rate, and recentPace is what it was over the last minute.
func (w *Window) record(r *Refusal, calls float64, exceeded bool, recentPace float64) {
	raised := w.Confirmed && exceeded && recentPace > (1+windowTolerance)*w.Rate
	w.Calls += calls
	switch elapsed := r.At.Sub(w.Since); {
	case w.Settling && elapsed < time.Minute:
		// The window still holds the burst from before the pace.
	case w.Settling, w.Since == 0:
		w.begin(r)
	case elapsed >= shortestWindow:
		w.measure(r, exceeded)
	}
	if raised {
		w.Rate = max(w.Rate, recentPace)
	}
}

// begin starts a measurement. In a pool's first minute, what it has had accepted is one already.
func (w *Window) begin(r *Refusal) {
	*w = Window{Since: r.At, Rate: w.Rate, Confirmed: w.Confirmed}
	if !w.Confirmed && r.At.Sub(r.Latest.Epoch) < time.Minute {
		w.Rate = max(0, r.Latest.Accepted(store.Requests)) / time.Minute.Seconds()
	}
}

// measure ends a measurement, and starts the next.
func (w *Window) measure(r *Refusal, exceeded bool) {
	elapsed := r.At.Sub(w.Since)
	wasShut := w.Paused.Seconds() > shutShare*elapsed.Seconds()
	if wasShut && elapsed < longestWindow {
		elapsed = time.Minute
	}
	calls, expected := max(1, w.Calls), w.Rate*elapsed.Seconds()
	agrees := w.Rate > 0 && math.Abs(calls-expected) <= 1+windowTolerance*expected

	next := Window{Since: r.At, Rate: calls / elapsed.Seconds(), Confirmed: w.Confirmed}
	switch {
	case !w.Confirmed:
		next.Confirmed = agrees && wasShut && !r.likeIncident(next.Rate)
		next.Settling = next.Confirmed
	case exceeded:
		next.Rate = max(next.Rate, w.Rate) // the pace was under it for most of the time
	default:
		next.Rate = max(next.Rate, w.Rate/2) // one bad minute may be an incident
	}
	*w = next
}

// abandon ends the measurement under way without a result.
func (w *Window) abandon() { w.Since = 0 }

func (w *Window) addPause(d time.Duration) { w.Paused += d }

// withdraw takes out a call that was counted at the given alarm, and has turned out to be refused.
func (w *Window) withdraw(alarm store.Time) {
	if w.Since != alarm {
		w.Calls--
	} else if !w.Confirmed {
		w.Rate = max(0, w.Rate-1/time.Minute.Seconds())
	}
}
