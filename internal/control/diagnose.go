package control

import "github.com/paceline-go/paceline/internal/control/hidden"

// A cause is what a refusal is put down to.
type cause uint8

const (
	chance          cause = iota // it concerns only its own call
	quotaEmpty                   // the headers show it
	idlePool                     // unknown, but no other call shows that the provider has room
	nothingAccepted              // the provider has no room at all
	overLimit                    // of a rate or of calls at once, which no header shows
	unrelatedToLoad              // keeping to the inferred limit has not helped
)

// showsLimit reports whether a 429 with this cause counts toward the prediction of the next.
func (c cause) showsLimit() bool { return c != chance && c != unrelatedToLoad }

// facts are all that the cause of a refusal is decided by.
type facts struct {
	quotaEmpty bool // its headers show an empty quota
	// slidingStaysEmpty is set if that is a sliding window which refused the attempt before
	// too, and names no wait. Only backing off can find when it has room again.
	slidingStaysEmpty bool

	run int64 // over how many of the latest attempts it sets off an alarm; 0 if it sets off none

	idle       bool // no other call is in flight, and none was accepted lately
	freshCall  bool // it is the first attempt of a request that is not suspect
	allRefused bool // nothing has got through since the limits were last adjusted

	throttlingHasNotHelped bool
}

// factsOf gathers the facts about a recorded refusal. It changes nothing.
func (s *State) factsOf(f *Feedback, r *hidden.Refusal) facts {
	facts := facts{
		quotaEmpty: r.QuotaEmpty,
		idle:       f.Idle, freshCall: r.Previous == 0 && !r.Suspect,
		allRefused:             s.Alarm.AllRefused(),
		throttlingHasNotHelped: s.ThrottlingHasNotHelped(r),
	}
	switch {
	case r.Stale, r.OwnFault: // it says nothing new of the pool
	case r.QuotaEmpty:
		againWithoutWait := s.Alarm.FollowsRefusal(&r.Stamp) && r.Verdict.Wait == 0
		facts.slidingStaysEmpty = againWithoutWait && s.OnlySlidingEmpty(f.Limits, &f.Quote)
	default:
		facts.run = s.AlarmRun(r)
	}
	return facts
}

// diagnose decides what a refusal is due to.
func diagnose(f facts) cause {
	switch alarm := f.run > 0; {
	case f.slidingStaysEmpty:
		return nothingAccepted
	case f.quotaEmpty:
		return quotaEmpty
	case !alarm && f.idle && f.freshCall:
		return idlePool
	case !alarm:
		return chance
	case f.allRefused, f.idle:
		return nothingAccepted
	case f.throttlingHasNotHelped:
		return unrelatedToLoad
	default:
		return overLimit
	}
}
