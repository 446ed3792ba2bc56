package hidden

import "time"

// A span is what has happened between the last alarm and this one.
type span struct {
	calls           float64 // accepted
	elapsed, paused time.Duration
	refusals        int64
	scattered       int // those of them that came by chance
}

// sinceLastAlarm describes the span that ends with an alarm over run attempts.
func (e *Estimator) sinceLastAlarm(r *Refusal, run int64) span {
	a, last := &e.Alarm, &e.Alarm.Last
	calls, tokens := last.sentSince(&r.Latest)
	if size := e.Inferred.Size; size > 0 {
		calls = tokens / size
	}
	return span{
		calls: calls, elapsed: r.At.Sub(last.At), paused: last.Paused,
		refusals: last.Refusals, scattered: a.Unexplained[r.kind()].Between(run, a.Newest-last.Attempt),
	}
}

// A sample is what one alarm gives to measure a limit by.
type sample struct {
	span
	statedRate float64 // in requests a second; 0 if none is stated

	recent   bool // the last alarm bears on this one
	exceeded bool // the attempt went beyond the limit, as that loosened
	repeated bool // it is a 429 that came soon after the last alarm, and is a strike
}

// Measure sets the limit from an alarm over run attempts. The stated rate is that of the pool's
// headers, in requests a second, or 0. It reports whether the whole pool should obey the reply's wait.
func (e *Estimator) Measure(r *Refusal, run int64, statedRate float64) (obey bool) {
	s := sample{statedRate: statedRate, recent: e.recentAlarm(r), exceeded: e.Inferred.exceededBy(r)}
	e.Inferred.chooseUnit(e.Alarm.Skew, e.Alarm.UsualSize)
	s.span = e.sinceLastAlarm(r, run)
	soon := e.Alarm.accepted() < helpfulRun
	e.mark(r)
	s.repeated = r.rateLimited() && soon && e.Alarm.Strikes > 0

	if !s.recent {
		e.Window = Window{}
	}
	if !r.rateLimited() {
		e.Window.abandon() // what failed says nothing of the quota
	} else if e.measureWindow(r, &s) {
		return r.Previous == 0
	}
	if s.recent && !r.rateLimited() && e.Inferred.hasMeasuredPace(r.At) {
		return false // server errors say nothing against a pace that 429s have shown
	}

	e.Inferred.measure(r, s)
	// A wait that the rate does not account for may be a stray. It pauses the pool only if the
	// next call is refused too.
	trusted := r.is429() && r.Previous == 0 && s.recent && s.scattered == 0
	return trusted && e.rateExplainsWait(r)
}

// rateExplainsWait reports whether a reply names a wait, and one that the rate accounts for.
func (e *Estimator) rateExplainsWait(r *Refusal) bool {
	least := r.Verdict.Wait - r.Verdict.WaitGrain
	return least > 0 && !e.overdue(r, least)
}

// measureWindow passes a 429's alarm to the Window, and reports whether that gives the limit.
func (e *Estimator) measureWindow(r *Refusal, s *sample) bool {
	w, l := &e.Window, &e.Inferred
	wasConfirmed := w.Confirmed
	recentPace := l.Pace(r.At.Add(-time.Minute / 2)) // about the mean of the last minute
	w.record(r, s.calls, s.exceeded, recentPace)

	switch testEnded := s.exceeded && w.Since == r.At; {
	case !w.Confirmed:
		return false
	case !wasConfirmed, testEnded:
		l.keepToWindow(w.Rate, l.Hold, r.At)
	case w.Rate < (1-windowTolerance)*l.Rate:
		l.keepToWindow(w.Rate, 0, r.At)
	default:
		l.setRate(w.Rate) // the alarm may be chance, so it does not put off the next test
	}
	e.Alarm.clearStrikes()
	return true
}
