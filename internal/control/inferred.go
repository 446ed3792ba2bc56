package control

import (
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// Inferred is a limit that no header shows, as alarms have measured it: a pace on the
// rate of calls, a cap on calls at once, or both until it is clear which one binds.
type Inferred struct {
	// The limit is kept at first, then exceeded a little to test it, and is soon gone unless
	// another alarm renews it. After Hold it has doubled, and after twice that it is gone.
	Since store.Time    `json:"since,omitzero"`
	Hold  time.Duration `json:"hold,omitzero"`

	Rate  float64 `json:"rate,omitzero"`  // calls a second that were accepted
	Calls float64 `json:"calls,omitzero"` // the number of them on which that rests

	// Size is how many tokens of a prompt count as one call in those two, if the limit is
	// on tokens. It is 0 if calls count alike.
	Size float64 `json:"size,omitzero"`

	AsStated bool `json:"asStated,omitzero"` // Rate is the one that headers state

	Level   int  `json:"level,omitzero"`   // the most calls that were served at once, up to the last alarm
	Peak    int  `json:"peak,omitzero"`    // as much of Level as replies have confirmed
	CapOnly bool `json:"capOnly,omitzero"` // two alarms in a row have shown the same Level, so Rate is no limit
}

// factor returns how far the limit has loosened: 1 at first, and 0 once it is gone.
func (l *Inferred) factor(now store.Time) float64 {
	if l.AsStated && now.Sub(l.Since) < l.Hold {
		return 1 // there is nothing beyond the stated rate to find
	}
	return loosened(now.Sub(l.Since), l.Hold)
}

// loosened returns the factor of a limit that has been held for a time: 2 after hold, and 0 after twice that.
func loosened(elapsed, hold time.Duration) float64 {
	if elapsed >= 2*hold {
		return 0
	}
	age := max(0, elapsed.Seconds()/hold.Seconds())
	return math.Exp2(age * age * age * age)
}

// Cap returns the calls at once that the limit allows, or 0 for any number.
func (l *Inferred) Cap(now store.Time) int {
	hold := l.Hold
	if !l.CapOnly {
		hold = min(hold, longestWindow) // a longer hold was earned by the rate, and says nothing of the cap
	}
	return int(min(float64(l.Level)*loosened(now.Sub(l.Since), hold), NoLimit))
}

// Pace returns the calls a second that the limit allows, or 0 for any number.
func (l *Inferred) Pace(now store.Time) float64 {
	switch {
	case !l.CapOnly:
		return l.Rate * (1 - paceMargin) * l.factor(now)
	case l.Rate > 0 && l.Cap(now.Add(seconds(capTestLead/l.Rate))) > l.Level:
		// The cap is being tested, or is about to be. If the extra call went
		// along with another, a limit on the rate would refuse it, and pass for the cap again.
		return l.Rate * capTestPace * max(1, l.factor(now)/2)
	default:
		return 0
	}
}

// tested reports whether an attempt went beyond the limit, as that loosened.
func (l *Inferred) tested(f *Feedback) bool {
	return l.Pace(f.Stamp.At) > l.Rate || l.Cap(f.At) > 0 && f.level > l.Level
}

// A span is what has happened between the last alarm and this one.
type span struct {
	calls           float64 // accepted
	elapsed, paused time.Duration
	refusals        int64
	scattered       int // those of them that came by chance
}

// sinceLastAlarm describes the span that ends with an alarm over run attempts.
func (s *State) sinceLastAlarm(f *Feedback, run int64) span {
	a, last := &s.Alarm, &s.Alarm.Last
	calls, tokens := last.sentSince(f)
	if size := s.Inferred.Size; size > 0 {
		calls = tokens / size
	}
	return span{
		calls: calls, elapsed: f.At.Sub(last.At), paused: last.Paused,
		refusals: last.Refusals, scattered: a.Unexplained[f.kind()].Between(run, a.Newest-last.Attempt),
	}
}

// infer measures the limit that has set off an alarm.
func (s *State) infer(f *Feedback, run int64) {
	l := &s.Inferred
	recent, tested, isRate := s.recentAlarm(f), l.tested(f), f.is(dialect.Throttled)
	l.chooseUnit(&s.Alarm)
	since := s.sinceLastAlarm(f, run)
	quick := s.Alarm.accepted() < cleanRun
	s.mark(f)

	switch {
	case !recent:
		s.Window = Window{}
	case !isRate:
		s.Window.Since = 0 // what failed says nothing of the quota
	}
	if isRate && s.inferWindow(f, since.calls, tested) {
		return
	}

	// A quota by the minute is often enforced by the second. So the stated rate is the first
	// guess, and it stands for as long as refusals come only beyond it, and not far beyond.
	stated, agrees := s.statedRate(f.At), false
	plausible := since.calls <= stated*(since.elapsed+longestSlice).Seconds()+refillCalls
	asStated := isRate && stated > 0 && (!recent || plausible && l.Pace(f.Stamp.At) > stated)
	switch {
	case !recent: // a rate takes two alarms to measure
		*l, since = Inferred{Rate: stated}, span{refusals: since.refusals}
	case asStated:
		l.Rate, l.Calls, l.Size, agrees = stated, max(since.calls, 1), 0, true
	case isRate:
		agrees = l.measureRate(since)
	case l.Calls > 0 && l.Pace(f.At) > 0:
		return // server errors say nothing against a pace that 429s have shown
	default:
		l.Rate, l.Calls = 0, 0
	}
	l.AsStated = asStated
	l.measureCap(f, tested, isRate && quick && s.Alarm.Strikes > 0)

	l.renew(f.At, l.evidence(f, since, tested, agrees), stated)
	if since.refusals > maxCleanRefusals && !asStated {
		l.Hold = min(l.Hold, longestHold)
	}
	if f.Previous == 0 && recent && since.scattered == 0 && f.throttled() && s.explainsWait(f) {
		s.obey(f)
	}
}

// explainsWait reports whether a reply names a wait, and one that the rate accounts for.
// A longer one may be a stray, so it pauses the pool only if the next call is refused too.
func (s *State) explainsWait(f *Feedback) bool {
	least := f.Verdict.Wait - f.Verdict.WaitGrain
	return least > 0 && !s.overdue(f, least)
}

// overdue reports whether the rate would have made room for the call well within a wait.
// A large prompt may need the room of several.
func (s *State) overdue(f *Feedback, wait time.Duration) bool {
	calls := 1.0
	if usual := s.Alarm.UsualSize; usual > 0 {
		calls = max(1, f.size()/usual)
	}
	return s.Inferred.Rate*wait.Seconds() > overdueCalls*calls
}

// chooseUnit counts tokens if it is mostly large prompts that are refused. A limit on
// requests refuses all sizes alike.
func (l *Inferred) chooseUnit(a *Alarm) {
	switch {
	case a.Skew < noSkew:
		l.Size = 0
	case a.Skew > clearSkew && l.Size == 0:
		l.Size = a.UsualSize
	}
}

// measureRate takes in the calls that were accepted between two alarms. The provider had no
// room at either, so they show its rate, give or take one call. If they are too few for
// that, the last measurement makes up the rest.
func (l *Inferred) measureRate(since span) (agrees bool) {
	calls, elapsed, oneCall := since.calls, since.elapsed, 1.0
	if calls > refillCalls {
		elapsed -= max(0, since.paused-shutSpan)
	}
	if l.Size > 0 {
		oneCall = largePrompt
	}
	took := max(elapsed, time.Millisecond).Seconds()
	expected := l.Rate * took
	agrees = l.Rate > 0 && math.Abs(calls-expected) <= oneCall+paceTolerance*expected
	if agrees {
		lacking := max(0, cleanRun-calls, (shortestSpan-elapsed).Seconds()*l.Rate)
		earlier := min(l.Calls, lacking)
		calls, took = calls+earlier, took+earlier/l.Rate
	}
	l.Calls = max(calls, 1)
	l.Rate = l.Calls / took
	return agrees && l.Calls >= confirmingCalls
}

// measureCap takes in the calls that were in flight at an alarm. An empty bucket refuses at
// about the same count each time, too, but goes on to do so while we keep within the limit.
func (l *Inferred) measureCap(f *Feedback, tested, withinLimit bool) {
	before := l.Level
	if l.AsStated && before == 0 {
		return // try that rate without a cap first: a cap could keep us from reaching it
	}
	l.Level, l.Peak = max(f.level-1, f.Peak), f.Peak
	inTransit := callsInTransit(l.Level, f.Latency)
	same := max(l.Level-before, before-l.Level) <= max(l.Level/levelTolerance, inTransit)
	confirmed := f.Peak > 0 || tested && f.level > cleanRun
	atPeak := confirmed && f.level+inTransit > f.Peak
	l.CapOnly = same && atPeak && !withinLimit
	if withinLimit && f.Peak == 0 && l.Level == 1 {
		l.Level = 0 // one at a time would keep under any rate, and so never be shown wrong
	}
}

// callsInTransit returns how many of the calls in flight may be on their way to or from the
// provider, which does not count those against its cap.
func callsInTransit(inFlight int, latency time.Duration) int {
	if latency == 0 {
		return 0
	}
	share := min(travelTime.Seconds()/latency.Seconds(), mostInTransit)
	return int(share * float64(inFlight))
}

// evidence returns for how long the limit that was just measured has been seen to hold.
func (l *Inferred) evidence(f *Feedback, since span, tested, agrees bool) time.Duration {
	evidence := max(0, since.elapsed-since.paused) / time.Duration(1+since.scattered)
	switch {
	case tested:
		evidence = max(evidence, l.Hold)
	case agrees:
		evidence = max(evidence, l.Hold/2/holdGrowth) // which halves the hold
	}
	incident := l.Calls > 0 && f.likeIncident(l.Rate)
	if incident || !agrees && !l.CapOnly {
		evidence = min(evidence, shortestSpan)
	}
	if !incident && f.is(dialect.Throttled) && since.calls <= refillCalls {
		evidence = max(evidence, since.paused) // no window has reopened, so the pause was part of the limit
	}
	return evidence
}

// drop gives the limit up, but not what is known of its unit.
func (l *Inferred) drop() { *l = Inferred{Size: l.Size} }

// withdraw takes a call that has turned out to be refused out of the last measurement.
func (l *Inferred) withdraw() {
	if l.Calls > 1 && !l.AsStated {
		calls := max(1, l.Calls-1)
		l.Rate, l.Calls = l.Rate*calls/l.Calls, calls
	}
}

// renew starts a hold, for a limit that was seen to hold for the time given. Stated is
// the rate that headers state, or 0.
func (l *Inferred) renew(now store.Time, evidence time.Duration, stated float64) {
	longest := max(longestHold, l.timeFor(holdCalls))
	if l.Calls >= cleanRun && math.Abs(l.Rate-stated) <= paceTolerance*stated {
		longest = longWindow // the headers will say if it is raised
	}
	l.Since = now
	l.Hold = min(max(holdGrowth*evidence, shortestHold), longest)
}

// timeFor returns the hold that so many calls take. A long one is reached only in
// steps, since a slow limit that is wrong costs much.
func (l *Inferred) timeFor(calls float64) time.Duration {
	if l.Rate == 0 {
		return 0
	}
	return min(seconds(calls/l.Rate), max(longestWindow, holdGrowth*l.Hold), slowestHold)
}

// keepTo makes the limit a window's rate, after a hold of the given length. An excess
// shows only when a window ends, so this limit loosens slowly.
func (l *Inferred) keepTo(w *Window, held time.Duration, now store.Time) {
	*l = Inferred{Since: now, Hold: held, Rate: w.Rate, Calls: max(cleanRun, w.Rate*time.Minute.Seconds()), Size: l.Size}
	l.Hold = max(windowHold, l.timeFor(windowHoldCalls))
}
