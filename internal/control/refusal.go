package control

import (
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// A cause is what a refusal is put down to.
type cause uint8

const (
	chance          cause = iota // it concerns its own call
	quotaEmpty                   // the headers show it
	unopposed                    // a single refusal, in an idle pool with no recent success
	nothingAccepted              // the provider has no room at all
	overLimit                    // of a rate or of calls at once, which no header shows
	unrelatedToLoad              // keeping to the inferred limit has not helped
)

// refused acts on a refusal.
func (r *Rules) refused(s *State, f *Feedback, out *Corrections) {
	a, sent := &s.Alarm, f.sent()
	if max(a.From, a.Newest) > sent {
		*a = Alarm{} // the store has lost its counts
	}
	oldNews := f.From != a.From || f.Stamp.At < s.Pause.Set
	// One request's fault is not the pool's.
	sameCall := f.Previous != 0 && f.Previous == a.Newest
	ownFault := f.suspect() || sameCall || f.failed() && a.failsAlone(f)
	a.record(f)

	empty := s.readRefusal(f, out)
	if !empty {
		s.refund(f, out)
	}
	explained := empty || oldNews || f.suspect() || ownFault && f.level <= f.Peak
	if !explained {
		a.Unexplained[f.kind()].Set(a.Newest - f.attempt())
	}
	if f.is(dialect.Throttled) && !empty && !f.suspect() {
		a.recordSize(f.size())
	}
	if oldNews && !ownFault {
		// The alarm had counted this call among those that were being served.
		if l := &s.Inferred; f.level <= l.Level && l.Level > max(1, l.Peak) {
			l.Level--
		}
		if f.attempt() <= a.Last.Attempt {
			s.Inferred.withdraw()
			s.Window.withdraw(a.Last.At)
		}
	}

	within := s.Inferred.Calls > 0 && s.Inferred.Pace(f.At) > 0 && !s.Inferred.tested(f)
	why, run := s.diagnose(f, empty, oldNews || ownFault)
	if why != chance && why != unrelatedToLoad && !oldNews && f.throttled() {
		r.Adaptive.Count429(&s.AdaptiveState, f.At)
	}
	pausedUntil := max(s.Pause.Until, f.At)
	switch why {
	case chance:
		if !oldNews {
			s.returnTurn(f, out)
		}
		return
	case quotaEmpty:
		s.obey(f)
		return
	case unopposed:
		s.obey(f)
		r.penalize(s, f)
		if s.Pause.Until <= f.At {
			return
		}
	case nothingAccepted:
		s.pause(f)
		r.penalize(s, f)
	case overLimit:
		s.infer(f, run)
	case unrelatedToLoad:
		s.mark(f)
		s.Inferred.drop()
		a.unexplain(f.kind())
		a.From = sent
		return
	}
	if paused := s.Pause.Until.Sub(pausedUntil); paused > 0 {
		a.Last.Paused += paused
		s.Window.Paused += paused
		s.Inferred.Since = s.Inferred.Since.Add(paused) // a pause tests nothing
	}
	if why != overLimit || !within { // an alarm within the pace may well be chance
		a.explain(run)
	}
	a.From = sent
	r.drain(s, f, out)
}

// diagnose says what the refusal that was just recorded is due to and, if it set off
// an alarm, over how many of the latest attempts. One that repeats what is known sets off none.
func (s *State) diagnose(f *Feedback, empty, repeats bool) (why cause, run int64) {
	a := &s.Alarm
	switch {
	case empty && !repeats && a.followsRefusal(f) && f.Verdict.Wait == 0 && s.slides(f.Limits, &f.Quote):
		return nothingAccepted, 0 // only backoff can find when it has room again
	case empty:
		return quotaEmpty, 0
	}
	if !repeats {
		run = a.run(f.kind())
		if run == 0 && s.expected(f) {
			run = a.Newest - f.attempt() + 1
		}
	}

	switch {
	case run == 0 && f.Idle && f.Previous == 0 && !f.suspect():
		return unopposed, 1
	case run == 0:
		return chance, 0
	case a.allRefused() || f.Idle:
		return nothingAccepted, run
	case a.inVain() && s.strikes(f) >= maxStrikes: // and this alarm does not clear them
		return unrelatedToLoad, run
	default:
		return overLimit, run
	}
}

// expected reports whether a refusal came just where a limit would put it, so that one is
// enough for an alarm.
func (s *State) expected(f *Feedback) bool {
	a, tested := &s.Alarm, s.Inferred.tested(f)
	switch {
	case f.is(dialect.QuotaSpent):
		return false
	case tested && s.Inferred.CapOnly && f.level > f.Peak:
		return true
	case f.throttled() && s.Pause.Began != 0 && a.allRefused():
		return true // the first call after a pause; a server error might be its own fault
	case !a.quiet(f.kind()):
		return false
	default:
		wasShut := f.throttled() && s.recentAlarm(f) && a.Last.Paused >= tellingPause
		stillShut := a.allRefused() && (f.throttled() || s.Pause.Began != 0)
		return wasShut || stillShut || tested && a.accepted() >= cleanRun
	}
}

// recentAlarm reports whether the last alarm bears on the present. After a rest it does
// not, since few calls accepted in a long time would pass for a low limit.
func (s *State) recentAlarm(f *Feedback) bool {
	last := &s.Alarm.Last
	busy := f.BusySince <= last.At && f.At.Sub(last.At)-last.Paused < longestWindow
	return busy || s.Inferred.factor(f.At) > 0
}

// mark remembers the refusal as the last alarm.
func (s *State) mark(f *Feedback) {
	a := &s.Alarm
	a.Strikes = s.strikes(f) % strikeCycle
	if calls, tokens := a.Last.sentSince(f); calls > 0 {
		earlier := min(cleanRun, float64(a.Last.Attempt))
		a.UsualSize = (tokens + earlier*a.UsualSize) / (calls + earlier)
	}
	a.Last = Mark{At: f.At, Attempt: f.sent(), Tokens: f.Latest.Taken[store.InputTokens]}
	s.Pause.Began = 0
}

// strikes returns the count against the inferred limit after one more alarm. Keeping to a real
// limit prevents alarms. If they come quickly all the same, or show a lower rate each time, we
// are chasing refusals that load does not cause.
func (s *State) strikes(f *Feedback) int {
	a, l := &s.Alarm, &s.Inferred
	since := s.sinceLastAlarm(f, 0)
	clean := a.accepted() >= cleanRun
	exact := !l.CapOnly && l.Size == 0 // a rate of tokens varies with the prompts that fit
	fell := exact && since.calls < (1-clearFall)*l.Rate*since.elapsed.Seconds()
	givenUp := l.Hold == 0 && a.Strikes >= maxStrikes
	switch {
	case !s.recentAlarm(f), givenUp && !a.inVain():
		return 0
	case fell && (clean || f.likeIncident(l.Rate)):
		return a.Strikes + fallStrikes
	case clean:
		return 0
	case l.tested(f):
		return a.Strikes
	default:
		return a.Strikes + 1
	}
}

// pause stops a pool in which nothing is being accepted.
func (s *State) pause(f *Feedback) {
	p := &s.Pause
	if !s.recentAlarm(f) {
		s.mark(f)
		s.Window = Window{}
	}
	if p.Began == 0 || !s.Alarm.allRefused() {
		p.Began = f.At
	}
	shut := f.throttled() && s.Alarm.accepted() == 0 && s.overdue(f, f.At.Sub(s.Alarm.Last.At))
	if shut && s.Inferred.Calls > 0 && !s.Window.Confirmed {
		s.Inferred.drop() // it is not the rate that refuses calls
	}
	lasted := f.At.Sub(p.Began)
	s.obey(f)
	// A server's wait that has been in vain is no better than none.
	named := f.Verdict.Wait > 0 && lasted < 2*f.Verdict.Wait
	if !named && (f.throttled() || lasted < outagePatience) {
		p.extend(p.backoff(f.At), true, f.At)
	}
}

// penalize lowers the limit of a provider that is overloaded or times out, until
// shortly after any pause.
func (r *Rules) penalize(s *State, f *Feedback) {
	overload := f.Verdict.Kind == dialect.Overloaded
	if !overload && !f.TimedOut {
		return
	}
	if s.Penalty == 0 || s.PenaltyUntil != 0 {
		s.PenaltyUntil = max(f.At, s.Pause.Until).Add(shortestHold)
	}
	r.Adaptive.Penalize(&s.AdaptiveState, r.Bounds(s, &f.Latest), overload, f.At)
}

// returnTurn lets another call go in place of one that was refused by chance, since a
// pace counts the calls that are accepted.
func (s *State) returnTurn(f *Feedback, out *Corrections) {
	switch l := &s.Inferred; {
	case l.Pace(f.At) == 0:
	case l.Size > 0 && f.throttled(): // the engine refunds its tokens
	case l.Size > 0:
		out.settle(tokenPaceBucket, -f.size())
	case f.Previous != 0 && f.throttled() && !f.suspect():
		// It may need more room than most, and would never get it if another took its turn.
	default:
		out.settle(paceBucket, -1)
	}
}

// drain empties the pace's bucket, as the provider's is, but leaves it room for one
// call by the end of any pause.
func (r *Rules) drain(s *State, f *Feedback, out *Corrections) {
	at := f.Latest
	at.At = f.At
	q := r.paceQuota(s, &at)
	call, refund := 1.0, 0.0
	if q.ID == tokenPaceBucket {
		call, refund = s.Inferred.Size, f.size()
	}
	lack := call
	if s.Pause.Until > f.At && !s.Pause.Guessed {
		lack = min(lack, q.Rate*s.Pause.Until.Sub(f.At).Seconds())
	}
	out.setDebt(q.ID, q.Capacity-call+lack+refund)
}
