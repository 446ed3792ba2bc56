package control

import (
	"time"

	"github.com/paceline-go/paceline/internal/control/hidden"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// penaltyLife is how long a penalty outlasts the refusal or the pause that came with it.
const penaltyLife = 4 * time.Second

// record counts a refusal and reads its headers, which is done whatever its cause.
func (s *State) record(f *Feedback, out *store.Corrections) hidden.Refusal {
	refusal := hidden.Refusal{
		Verdict: f.Verdict, At: f.At, Stamp: f.Stamp, Latest: f.Latest,
		PromptTokens: f.promptTokens(), Previous: f.Previous, InFlight: s.inFlightWith(f),
		Suspect: f.suspect(), AfterPauses: s.Pause.Began != 0,
		Peak: f.Peak, UsualRate: f.UsualRate, Latency: f.Latency, BusySince: f.BusySince,
	}
	s.Alarm.ResetIfAhead(&f.Latest)
	refusal.Stale = f.From != s.Alarm.From || f.Stamp.At < s.Pause.Set
	refusal.OwnFault = refusal.Suspect || s.Alarm.FailsAlone(&refusal)
	s.Alarm.Record(&refusal)

	refusal.QuotaEmpty = s.readRefusal(f, out)
	if !refusal.QuotaEmpty {
		s.RefundEvenPaces(&f.Quote.Cost, f.got429(), out)
	}
	s.Weigh(&refusal)
	return refusal
}

// refused gathers the facts about a recorded refusal, decides what it is due to, and acts on that.
func (r *Rules) refused(s *State, f *Feedback, refusal *hidden.Refusal, out *store.Corrections) {
	facts := s.factsOf(f, refusal)
	why := diagnose(facts)

	if why.showsLimit() && f.got429() && !refusal.Stale {
		r.Adaptive.Count429(&s.AdaptiveState, f.At)
	}
	resumes := max(s.Pause.Until, f.At)
	restart := func(explained int64) {
		s.Restart(refusal, explained, max(0, s.Pause.Until.Sub(resumes)))
		r.drainPace(s, f, out)
	}
	switch why {
	case chance:
		if !refusal.Stale {
			s.refundPace(f, out)
		}
	case quotaEmpty:
		s.Pause.obey(&f.Verdict, f.At)
	case idlePool:
		s.Pause.obey(&f.Verdict, f.At)
		r.penalize(s, f)
		if s.Pause.Until > f.At {
			restart(1)
		}
	case nothingAccepted:
		s.backOff(refusal)
		r.penalize(s, f)
		restart(facts.run)
	case overLimit:
		s.measure(refusal, facts.run)
		restart(facts.run)
	case unrelatedToLoad:
		s.Suspend(refusal)
		s.Pause.endSeries()
	}
}

// backOff pauses a pool that accepts nothing.
func (s *State) backOff(refusal *hidden.Refusal) {
	fresh := s.NoteOutage(refusal)
	if fresh || !s.Alarm.AllRefused() {
		s.Pause.endSeries()
	}
	if s.Alarm.StillServing(s.Alarm.From, &refusal.Latest) {
		s.Pause.keepOpen(refusal.At)
	}
	s.Pause.backOff(&refusal.Verdict, refusal.At)
}

// measure sets the hidden limit from an alarm over run attempts, and pauses if that calls for it.
func (s *State) measure(refusal *hidden.Refusal, run int64) {
	obey := s.Measure(refusal, run, s.RequestRate(refusal.At))
	s.Pause.endSeries()
	if obey {
		s.Pause.obey(&refusal.Verdict, refusal.At)
	}
}

// penalize lowers the limit of a provider that is overloaded or times out, until
// shortly after any pause.
func (r *Rules) penalize(s *State, f *Feedback) {
	overload := f.Verdict.Kind == dialect.Overloaded
	if !overload && !f.TimedOut {
		return
	}
	if setByUser := s.Penalty != 0 && s.PenaltyUntil == 0; !setByUser {
		s.PenaltyUntil = max(f.At, s.Pause.Until).Add(penaltyLife)
	}
	r.Adaptive.Penalize(&s.AdaptiveState, r.Bounds(s, &f.Latest), overload, f.At)
}
