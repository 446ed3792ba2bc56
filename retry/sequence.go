package retry

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/setting"
)

// A Class says whether an attempt is worth repeating, and why.
type Class uint8

// The classes.
const (
	Final     Class = iota // it succeeded, or would only fail the same way again
	Failed                 // the server or the network failed, perhaps just this once
	Throttled              // the server wants the client to slow down
)

// String returns "final", "failed" or "throttled".
func (c Class) String() string {
	switch c {
	case Final:
		return "final"
	case Failed:
		return "failed"
	case Throttled:
		return "throttled"
	}
	return fmt.Sprintf("Class(%d)", uint8(c))
}

// A Decision is what the outcome of one attempt means for the next.
type Decision struct {
	Class Class

	// Wait is how long the server asked the client to stay away, counted from
	// its answer; 0 if it did not say.
	Wait time.Duration
}

// A Sequence counts the retries of one call, for callers that run their own
// loop. Get one from [Policy.Start]. It is not safe for concurrent use.
type Sequence struct {
	policy    Policy
	budget    *Budget
	failures  int // retries granted after failures
	throttles int // and after throttles
}

// Start begins a call and counts it toward budget, which may be nil. A Budget
// forgets calls after a minute, so start a call when its first attempt is made,
// not when it joins a long queue.
//
// Start does not validate p: a negative number that Validate refuses acts as None.
func (p Policy) Start(budget *Budget) Sequence {
	if budget != nil {
		budget.countCall()
	}
	return Sequence{policy: p, budget: budget}
}

// Next says whether to try again after an attempt that ended in d, and how long
// to sleep first. It does not sleep.
//
// The delay is the server's wait plus at most 2%, or else the policy's backoff.
// The answer is no if d is Final, if the retries for d's class or the budget
// for failures are used up, if the server's wait is beyond [Policy.MaxWait], or
// if ctx would be done by the end of the delay. A no uses nothing up.
func (s *Sequence) Next(ctx context.Context, d Decision) (delay time.Duration, ok bool) {
	var (
		used  *int
		limit int
	)
	switch d.Class {
	case Failed:
		used, limit = &s.failures, setting.Resolve(s.policy.MaxRetries, defaultMaxRetries, math.MaxInt)
	case Throttled:
		used, limit = &s.throttles, setting.Resolve(s.policy.MaxThrottleRetries, defaultMaxThrottleRetries, math.MaxInt)
	default:
		return 0, false
	}
	if *used >= limit || d.Wait > setting.Resolve(s.policy.MaxWait, defaultMaxWait, forever) || ctx.Err() != nil {
		return 0, false
	}

	left := forever
	if deadline, set := ctx.Deadline(); set {
		left = time.Until(deadline)
	}
	if d.Wait > 0 {
		// The spread is small because the caller's own latency comes on top,
		// and it is never the reason that a deadline is missed.
		delay = jittered(d.Wait, min(d.Wait/50, s.policy.jitter(), max(left, d.Wait)-d.Wait))
	} else {
		delay = s.policy.Delay(*used)
	}
	if delay >= left {
		return 0, false
	}

	if d.Class == Failed && s.budget != nil && !s.budget.spend(s.policy) {
		return 0, false
	}
	*used++
	return delay, true
}
