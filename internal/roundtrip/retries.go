package roundtrip

import (
	"context"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/guard"
	"github.com/paceline-go/paceline/retry"
)

const (
	// aliveWithin is how lately a pool must have had a call accepted for a throttled
	// request to go on past its count.
	aliveWithin = 2 * time.Minute

	// A call is passed over if it is throttled again, although others have got through since
	// its last attempt. After mostPassedOver times, the fault may be its own.
	mostPassedOver = 2

	// tellFleetWithin is how long a refusal is held back for the store to hear of it.
	tellFleetWithin = 200 * time.Millisecond
)

// retries counts the retries of one call.
type retries struct {
	guard     *guard.Call // the call's, which all legs of a route share
	sequence  retry.Sequence
	ownBudget bool // the user has set no budget, so the guard's applies
	attempts  int
	hasPeer   bool // the call has another target to go to
	capWait   capWait

	throttled   time.Duration // waited after throttles, in all
	throttledAt time.Time     // when the last attempt that was throttled was sent
	extra       int           // retries past the count of throttles
}

// attempts sends the request until it is answered, or may not be sent again.
func (c *call) attempts(g *guard.Call) (last outcome) {
	r := retries{guard: g}
	for {
		c.stopwatch.Start()
		permit, err := c.engine.Acquire(c.waitContext(), &c.ask)
		c.stopwatch.Stop()
		if err != nil {
			return last.or(err)
		}
		last = c.guardedAttempt(&r, permit, &last)
		delay, again := c.next(&r, &last, permit)
		if !again {
			c.conclude(&last, permit)
			return last
		}

		// The wait is served in the queue, where the call keeps its place.
		permit.Retry(&c.ask, time.Now().Add(delay))
		c.emitRetrying(r.attempts+1, delay, &last)
	}
}

// count notes that an attempt has been admitted.
func (r *retries) count(policy *retry.Policy) {
	r.attempts++
	if r.attempts > 1 {
		return
	}
	r.ownBudget = policy.BudgetRatio == 0 && policy.BudgetFloor == 0
	var budget *retry.Budget
	if !r.ownBudget {
		budget = r.guard.Budget()
	}
	r.sequence = policy.Start(budget)
}

func (c *call) emitRetrying(attempt int, delay time.Duration, last *outcome) {
	throttled := last.decision().Class == retry.Throttled
	c.engine.Emit(engine.Event{Kind: engine.Retrying, Pool: c.ask.Pool, Call: c.ask.EventCall(), Attempt: attempt, Delay: delay, Status: last.Status, Throttled: throttled})
}

// guardedAttempt counts an attempt, makes it, and tells the guard of it.
func (c *call) guardedAttempt(r *retries, permit *engine.Permit, previous *outcome) outcome {
	r.count(c.config.Retry)
	if probe := r.guard.Send(); probe != nil {
		defer probe.Stop()
	}
	o := c.billedAttempt(permit, previous, r.guard.Suspect)
	if o.fault == serversFault {
		r.guard.Failed(time.Since(permit.Admitted()))
	}
	return o
}

// next says whether to try again after an outcome, and how soon.
func (c *call) next(r *retries, last *outcome, permit *engine.Permit) (delay time.Duration, again bool) {
	decision := last.decision()
	if decision.Class == retry.Final || !c.maySendAgain(last) {
		return 0, false
	}
	if c.sdkWillRetry(decision.Class) {
		last.leftToSDK = decision.Wait <= c.ask.MaxWait // or some would sleep for all of it
		return 0, false
	}
	if delay, again = c.nextByPolicy(r, decision, permit); again {
		return delay, true
	}
	return c.waitForCap(r, last, permit)
}

// nextByPolicy goes by the counts and the budget of retries.
func (c *call) nextByPolicy(r *retries, decision retry.Decision, permit *engine.Permit) (delay time.Duration, again bool) {
	delay, again = r.sequence.Next(c.req.Context(), decision)
	if decision.Class == retry.Failed {
		return delay, again && (!r.ownBudget || r.guard.MayRetry())
	}

	if !r.throttledAt.IsZero() && permit.LastAccepted().After(r.throttledAt) {
		c.passedOver++
	}
	r.throttledAt = permit.Admitted()
	if !again {
		delay, again = c.extraRetry(r, decision.Wait, permit)
	} else if decision.Wait > 0 {
		delay = decision.Wait // admission spreads calls out, so it needs no jitter
	}
	r.throttled += delay
	return delay, again
}

// extraRetry lets a throttled call go on past its count. Other calls are getting
// through, so the waits were only too short.
func (c *call) extraRetry(r *retries, wait time.Duration, permit *engine.Permit) (delay time.Duration, again bool) {
	ctx, policy := c.req.Context(), c.config.Retry
	delay = max(wait, policy.Delay(r.extra), time.Millisecond)
	r.extra++
	deadline, hasDeadline := ctx.Deadline()
	inTime := delay <= c.ask.MaxWait-r.throttled && ctx.Err() == nil && (!hasDeadline || delay < time.Until(deadline))
	return delay, inTime && policy.MaxThrottleRetries == 0 && time.Since(permit.LastAccepted()) < aliveWithin
}

// sdkWillRetry reports whether a class of failure is left to the caller's SDK. The request is
// then that SDK's own retry, and ours would multiply its attempts. Throttles are the exception
// if the SDK can be told to stop, since it has too few retries left to wait for its turn.
func (c *call) sdkWillRetry(class retry.Class) bool {
	h := c.req.Header
	return dialect.IsSDKRetry(h) && (class != retry.Throttled || !dialect.HeedsShouldRetry(h))
}

// maySendAgain reports whether the request can be sent again, here or elsewhere.
func (c *call) maySendAgain(last *outcome) bool {
	return c.payload.Replayable() && (!c.atMostOnce || last.didNotRun())
}

// conclude gives the fleet a moment to hear of a refusal, since a short-lived
// program may exit as soon as it has the response.
func (c *call) conclude(last *outcome, permit *engine.Permit) {
	if last.Kind == dialect.QuotaSpent || last.Wait > 0 {
		ctx, cancel := context.WithTimeout(c.req.Context(), tellFleetWithin)
		defer cancel()
		_ = permit.Flush(ctx) // the next refusal would tell it again
	}
}
