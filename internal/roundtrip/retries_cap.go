package roundtrip

import (
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
)

// A provider that is serving a call of ours is not down. If it takes only so many calls at once,
// it refuses the others for as long as those last, which may be far longer than any retries.

const (
	// capCheck is how long after a refusal the calls ahead must still be in flight. In an outage
	// they are refused as well by then.
	capCheck = time.Second

	// longestCall is how long a call waits behind others when none of them is answered.
	longestCall = 15 * time.Minute

	// A call is singled out if it is refused again, although others have got through, and none of
	// them or only one in rarelyRefused was refused. After mostSingledOut times the fault is its own.
	rarelyRefused  = 8
	mostSingledOut = 10
)

// capWait follows a call that goes on past its retries because a cap explains its refusals.
type capWait struct {
	movedAt    time.Time // when the pool was last seen to have a call accepted
	retries    int
	singledOut int

	accepted, refused int // the pool's tally at the last attempt
}

// waitForCap says whether to try again after a refusal that has no retry left, and how soon.
// If a cap may explain the refusal, it takes capCheck to find out.
func (c *call) waitForCap(r *retries, last *outcome, permit *engine.Permit) (delay time.Duration, again bool) {
	w, ctx := &r.capWait, c.req.Context()
	if r.hasPeer || !c.leavesRetriesToUs(last) || !w.worthGoingOn(permit) {
		return 0, false
	}
	delay = max(last.Wait, c.config.Retry.Delay(w.retries), capCheck)
	w.retries++
	if deadline, ok := ctx.Deadline(); last.Wait > c.ask.MaxWait || ok && delay >= time.Until(deadline) || !permit.OverCap(ctx) {
		return 0, false
	}

	timer := time.NewTimer(capCheck)
	defer timer.Stop()
	select {
	case <-timer.C:
		return delay - capCheck, permit.OverCap(ctx)
	case <-ctx.Done():
		return 0, false
	}
}

// leavesRetriesToUs reports whether an outcome is a refusal for want of room, whose retries the
// user has set no bound on.
func (c *call) leavesRetriesToUs(o *outcome) bool {
	policy := c.config.Retry
	if o.fault == limitsFault {
		return policy.MaxThrottleRetries == 0 && policy.MaxWait == 0
	}
	return o.Kind == dialect.Overloaded && policy.MaxRetries == 0 && policy.BudgetRatio == 0 && policy.BudgetFloor == 0
}

// worthGoingOn takes in another refusal. It reports false if the calls ahead seem to hang, or if
// the request itself seems to be the cause.
func (w *capWait) worthGoingOn(permit *engine.Permit) bool {
	accepted, refused := permit.Tally()
	successes, refusals := accepted-w.accepted, refused-w.refused
	w.accepted, w.refused = accepted, refused
	if w.movedAt.IsZero() {
		w.movedAt = time.Now()
	} else if successes > 0 {
		w.movedAt = time.Now()
		if refusals <= 1 || successes >= rarelyRefused*refusals {
			w.singledOut++
		}
	}
	return time.Since(w.movedAt) < longestCall && w.singledOut < mostSingledOut
}
