package engine

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/store"
)

const (
	// standingQueue is how long a pool's queue must have lasted before calls are shed
	// from it. A shorter one is a burst, which drains by itself.
	standingQueue = 5 * time.Second

	// A call gives way only to one that has clearly more time: it has less than this
	// share of the other's.
	shedShare = 0.9

	// reviewShift is how far the end of a wait must move for all its calls to be reviewed.
	reviewShift = 100 * time.Millisecond
)

// A RefusalError is a call's end without admission.
type RefusalError struct {
	Why    error // from package judge, or context.DeadlineExceeded
	Reason WaitReason
	Pool   store.Identity
}

func (r *RefusalError) Error() string {
	text := fmt.Sprintf("paceline: %v: %v", r.Pool, r.Why)
	switch {
	case errors.Is(r.Why, judge.ErrBudgetSpent), errors.Is(r.Why, judge.ErrNoPrice), errors.Is(r.Why, judge.ErrNoStore) && r.Reason.Cause == Budget:
		return fmt.Sprintf("paceline: %v: %v", r.Pool, &r.Reason)
	case errors.Is(r.Why, judge.ErrNoStore):
	case errors.Is(r.Why, context.DeadlineExceeded):
		text = fmt.Sprintf("paceline: %v: cannot be admitted before its deadline: waiting for %v", r.Pool, &r.Reason)
	default:
		text += ": " + r.Reason.String()
	}
	if until := r.Reason.Until; !until.IsZero() {
		text += ", until " + until.Round(time.Second).Format(time.RFC3339)
	}
	return text
}

func (r *RefusalError) Unwrap() error { return r.Why }

func (e *Engine) refusal(w *waiter, why error, reason WaitReason) error {
	return e.fail(&RefusalError{Why: why, Reason: reason, Pool: w.pool.id})
}

func (e *Engine) fail(refusal *RefusalError) error {
	if e.Policy.Fail == nil {
		return refusal
	}
	return e.Policy.Fail(refusal)
}

func (e *Engine) refuseLocked(w *waiter, why error, reason WaitReason) {
	err := e.refusal(w, why, reason)
	if w.group != nil && w == w.group.place {
		e.queue.end(w.group, err)
	} else {
		e.queue.dismiss(w, err)
	}
}

// refuseAllLocked refuses a pool's waiters because the store is out of reach.
func (e *Engine) refuseAllLocked(p *pool, lost error) {
	for _, w := range p.waiters() {
		e.refuseLocked(w, fmt.Errorf("%w: %w", judge.ErrNoStore, lost), WaitReason{Cause: Unreachable})
	}
}

// reviewLocked goes over the calls of a pool that has to wait, and refuses those for
// which that is of no use.
func (e *Engine) reviewLocked(pt *part, now time.Time) {
	p, covered := pt.pool, pt.arrivals
	if !p.dirty {
		covered = len(p.arrivals) // those that came during the round are behind its calls
	}
	for _, w := range p.arrivals[:covered] {
		if !w.done {
			e.holdLocked(w, now)
		}
	}
	p.arrivals = dropFirst(p.arrivals, covered)
	if p.obstacle == store.Clear {
		return
	}

	// Going through the whole queue is slow, so it is done only when there is news.
	long := p.obstacle == store.Paused || p.reason.longQuota()
	if long && (p.reason.Cause == Spent || p.reason.Until.Sub(p.checked).Abs() > reviewShift) {
		p.checked = p.reason.Until
		for _, w := range p.waiters() {
			if why := w.hopeless(now); why != nil && w.settled {
				e.refuseLocked(w, why, p.reason)
			}
		}
	}
	if p.obstacle != store.Paused && now.Sub(p.waitingSince) >= standingQueue {
		e.shedLocked(p, now)
	}
	if p.obstacle == store.PoolFull && len(e.queue.nested) > 0 {
		e.deadlockCheck.Do(func() { e.breakDeadlockLocked(now) })
	}
}

// holdLocked deals with a new call that has been found unable to go at once.
func (e *Engine) holdLocked(w *waiter, now time.Time) {
	reason := e.reasonLocked(w)
	if why := w.hopeless(now); why != nil {
		if !w.shutOut() {
			reason = w.pool.reason
		}
		e.refuseLocked(w, why, reason)
		return
	}
	if w.Try {
		e.refuseLocked(w, judge.ErrBusy, reason)
		return
	}
	w.settled = true
	if w.group != nil {
		e.watchTargetsLocked(w.group, now) // now, since it could be admitted before its caller next runs
		w.group.signal()                   // it may have other options to enter first
	} else {
		e.countLocked(w, reason)
	}
}

// countLocked counts a call that has to wait against MaxQueue, and tells the user of it.
func (e *Engine) countLocked(w *waiter, reason WaitReason) {
	if excess := e.queue.bound(w); excess != nil {
		e.refuseLocked(excess, judge.ErrQueueFull, WaitReason{Cause: Queue, Limit: float64(e.Policy.MaxQueue)})
	}
	if !w.done {
		e.emitLocked(Event{Kind: Queued, Pool: w.pool.id, Priority: w.Priority, Call: w.EventCall(), Reason: reason})
	}
}

// hopeless returns why waiting is surely of no use to w, or nil.
func (w *waiter) hopeless(now time.Time) error {
	p := w.pool
	reason := &p.reason
	switch shut := w.shutOut(); {
	case shut && p.lowShutUntil.Sub(now) > w.MaxWait:
		return judge.ErrPaused
	case shut && !w.admitBy.IsZero() && w.admitBy.Before(p.lowShutUntil):
		return context.DeadlineExceeded
	case reason.Cause == Spent:
		return judge.ErrQuotaSpent
	case reason.Cause == Pause && p.state.Pause.Closed(p.clock(now), w.MaxWait):
		return judge.ErrPaused
	case !reason.certain:
		return nil
	case reason.unit != store.Requests && w.charged().Text < p.size:
		return nil // a smaller call may fit sooner
	case w.Priority >= store.Normal && p.class.low:
		return nil // and so may one that need leave no room
	case reason.spentFor(w.MaxWait, now):
		return judge.ErrQuotaSpent
	case !w.admitBy.IsZero() && w.admitBy.Before(reason.Until):
		return context.DeadlineExceeded
	default:
		return nil
	}
}

// shedLocked refuses the calls at the front of a standing queue that have too little time
// left, if a call behind them has more. Sending them would spend the quota on answers
// that nobody gets.
func (e *Engine) shedLocked(p *pool, now time.Time) {
	for _, l := range p.lines {
		if l.len < 2 || l.shut() {
			continue
		}
		needed := p.meter.TimeNeeded()
		back := l.back()
		if newest := back.deadline; !newest.IsZero() {
			needed = min(needed, time.Duration(shedShare*float64(newest.Sub(now))))
		}
		for w := l.front; w != back && w.Shed && !w.deadline.IsZero() && w.deadline.Sub(now) < needed; w = l.front {
			e.refuseLocked(w, context.DeadlineExceeded, e.reasonLocked(w))
		}
	}
}
