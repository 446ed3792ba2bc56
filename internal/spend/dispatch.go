package spend

import (
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/judge"
)

// dispatchLocked goes through the queue after a round has brought fresh balances. It wakes
// the calls that have room, and refuses those that never will.
func (c *client) dispatchLocked(now time.Time) {
	for a := range c.active {
		a.first = nil
	}
	heldByOuter, waiting := c.queue.heldByOuter(), 0
	for _, w := range c.queue.waiters {
		if w.finished {
			continue
		}
		behind := w.behindOthers(now)
		if behind == nil && slices.ContainsFunc(w.limits, w.stale) {
			c.syncLocked(w.limits)
			continue
		}
		blockedBy, why := w.check(behind, now)
		if blockedBy == nil {
			c.wakeLocked(w, now)
			continue
		}

		firstTime := w.blockedBy == nil
		w.blockedBy = blockedBy
		switch {
		case why != nil:
			w.refuseLocked(why)
		case w.Try:
			w.refuseLocked(judge.ErrBusy)
		case waiting == c.maxWaiting:
			w.refuseLocked(judge.ErrQueueFull)
		case w.deadlocked(heldByOuter, now):
			c.breakDeadlockLocked(w, now)
			heldByOuter = nil // one at a time, since each may free the rest
		default:
			waiting++
			c.keepLocked(w, firstTime)
		}
	}
	c.queue.removeFinished()
}

// stale reports whether a balance is from before the call came. Such a one is no ground for
// a refusal: the budget may have been reset, or the store be back.
func (w *waiter) stale(l limit) bool { return l.balanceSeq <= w.joinedSeq }

// check returns the budget that stops a call, or nil if it may go on. If waiting is of no
// use, it also says why. behind is the result of [waiter.behindOthers].
func (w *waiter) check(behind *limit, now time.Time) (blockedBy *limit, why error) {
	blockedBy = behind
	for i := range w.limits {
		switch l := &w.limits[i]; {
		case l.ended(now):
			return nil, nil // it will ask again, in the new period
		case w.stale(*l):
		case !l.known():
			return l, judge.ErrNoStore
		case l.spentFor(w.minCost, now):
			return l, judge.ErrBudgetSpent
		case blockedBy == nil && !l.hasRoom(w.minCost, w.maxCost, w.nested(), now):
			blockedBy = l
		}
	}
	return blockedBy, nil
}

// keepLocked leaves a call in the queue, and has the budget that blocks it polled.
func (c *client) keepLocked(w *waiter, firstTime bool) {
	if firstTime {
		close(w.blocked)
	}
	if a := w.blockedBy.account; a.first == nil {
		a.first = w
		c.active[a] = struct{}{}
	}
}

func (c *client) wakeLocked(w *waiter, now time.Time) {
	c.queue.turn = max(c.queue.turn, w.turn)
	for _, l := range w.limits {
		l.woken, l.wokenAt = l.woken.Plus(w.maxCost), now
	}
	w.finishLocked(nil)
}

func (w *waiter) refuseLocked(why error) { w.finishLocked(w.refusalLocked(why)) }
