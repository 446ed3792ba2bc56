package control

import (
	"github.com/paceline-go/paceline/internal/control/stated"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// Apply takes feedback into s, and adds to out what the store's counters must be told.
func (r *Rules) Apply(s *State, f *Feedback, out *store.Corrections) {
	if f.is(dialect.Success) {
		s.Pause.lift(f.Stamp.At)
	}
	if f.Refused() {
		out.Refused++
	}
	s.Allowances.Read(f.Allowances, f.Stamp.At) // a reserve is a setting, so it holds without learning
	switch {
	case !r.Learn:
		onlyCall := f.Idle || f.Previous == 0 && f.InFlight == 1
		if f.Refused() && onlyCall {
			s.Pause.obey(&f.Verdict, f.At)
		}
	case f.Refused():
		refusal := s.record(f, out)
		r.refused(s, f, &refusal, out)
	default:
		r.accepted(s, f, out)
	}
}

// accepted takes any feedback that is no refusal.
func (r *Rules) accepted(s *State, f *Feedback, out *store.Corrections) {
	s.readHeaders(f, out)
	switch {
	case f.Late && f.Judged && f.Verdict.Kind == dialect.Throttled:
		r.Adaptive.Count429(&s.AdaptiveState, f.At) // the call did run, so it shows no limit
	case f.is(dialect.Success):
		b := r.Bounds(s, &f.Latest)
		b.InFlight = s.inFlightWith(f)
		r.Adaptive.Succeed(&s.AdaptiveState, b, f.At)
	}
	if f.Release {
		r.refundRamp(s, f, out)
	}
}

// inFlightWith returns the calls that were in flight with an attempt, without those that were
// refused. Calls admitted together arrive in any order, so the count at admission may be too low.
func (s *State) inFlightWith(f *Feedback) int {
	return max(s.Alarm.InFlightAt(&f.Stamp, &f.Latest), f.InFlight)
}

// readHeaders takes in the limits that a reply states, and reports whether it is a 429 that shows
// a quota with no room for the call.
func (s *State) readHeaders(f *Feedback, out *store.Corrections) (empty bool) {
	if !f.HasHeaders {
		return false
	}
	reply := stated.Reply{
		Limits: f.Limits, FromBody: f.FromBody,
		Complete: !f.Judged || f.is(dialect.Success), // a stream's headers come before its verdict
		Refused:  f.Refused(), Throttled: f.got429(), Wait: f.Verdict.Wait,
		FollowsRefusal: f.Refused() && s.Alarm.FollowsRefusal(&f.Stamp),
		At:             f.At, Stamp: f.Stamp, Latest: f.Latest, Quote: f.Quote,
		InFlight: f.InFlight, Latency: f.Latency, BusySince: f.BusySince,
	}
	found := s.ReadQuotas(&reply, out)
	if found.Raised {
		s.ForgetLimits() // they were measured under the old quota
	}
	if found.Deduction != (stated.Deduction{}) {
		s.Deduction = found.Deduction
	}
	return found.Empty
}
