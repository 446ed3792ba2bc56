package engine

import (
	"context"
	"errors"
	"time"

	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/route"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
)

// A call does not spill to a higher rank while it waits for the total cap, which binds every
// target, or while the store has yet to say why its pool is blocked. It looks again after
// these times.
const (
	recheckTotal   = time.Second
	recheckUnknown = 100 * time.Millisecond
)

var (
	// ErrReview ends a wait because a target has gone out, come back or is due for a probe.
	ErrReview = errors.New("the health of a target has changed")

	// ErrAllRefused ends a wait because every option has been refused. Each has its Err.
	ErrAllRefused = errors.New("every target has refused the call")
)

// A Choice asks for admission to whichever of several targets has room first. A call uses
// one Choice for all its attempts, and so keeps its place in every queue.
type Choice struct {
	Options []*Target // the best first
	Watch   []*Target // whose health bears on the options

	arrival arrival
}

// A group is a Choice that is being served. It has a waiter for each option that it has
// entered, and it enters the next only once those are known to have to wait. So a call
// that finds room at once costs what any other does.
type group struct {
	*Choice
	waiters []*waiter     // by option; nil for one that is over
	queued  int           // how many of them are in lines
	place   *waiter       // counts the group once against MaxQueue
	wake    chan struct{} // tells the caller of any change

	// See route_review.go.
	watched  []*pool // the records of Watch, once it has had to wait
	priority store.Priority
	listed   bool // it is in queue.reviews
	outdated bool // it has lost an option that has gone out

	// Only one of the waiters is in each round, so that no call is admitted twice.
	round uint64
	asker *waiter

	done   bool
	winner *waiter
	err    error
}

// AcquireAny waits until one of the options is admitted, and returns it with its permit.
func (e *Engine) AcquireAny(ctx context.Context, c *Choice) (*Target, *Permit, error) {
	var (
		began   = time.Now()
		budgets []spend.Budget
		w       *waiter
		err     error
	)
	if len(c.Options) > 0 {
		budgets = e.budgetsOf(c.Options[0].Request)
	}
	if len(budgets) == 0 {
		w, err = e.queueForAny(ctx, c)
	} else {
		w, err = e.newBudgetedCall(ctx, c.Options[0].Request, budgets).acquireAny(ctx, c)
	}
	if err != nil {
		return nil, nil, err
	}
	e.emitAdmitted(w, began)
	return w.target, w.permit, nil
}

// queueForAny returns the waiter of the option that is admitted first.
func (e *Engine) queueForAny(ctx context.Context, c *Choice) (*waiter, error) {
	e.pollExternal()
	g := &group{Choice: c, wake: make(chan struct{}, 1), waiters: make([]*waiter, 0, len(c.Options))}
	for {
		e.mu.Lock()
		next, until := e.advanceLocked(ctx, g, time.Now())
		done := g.done
		if done && !errors.Is(g.err, ErrReview) {
			e.queue.review(1) // not in queue.end: during a commit, the next group may already have a permit
		}
		e.unlock()
		if next != nil {
			e.enter(ctx, next, time.Now())
			continue
		}
		e.drive()
		if done {
			return g.winner, g.err
		}
		g.sleep(ctx, until)
	}
}

func (g *group) sleep(ctx context.Context, until time.Time) {
	var due <-chan time.Time
	if !until.IsZero() {
		timer := time.NewTimer(time.Until(until))
		defer timer.Stop()
		due = timer.C
	}
	select {
	case <-g.wake:
	case <-due:
	case <-ctx.Done():
	}
}

func (g *group) signal() {
	select {
	case g.wake <- struct{}{}:
	default:
	}
}

// advanceLocked returns a waiter for the group to enter or else, unless the group is done,
// when to look again. That is zero if a signal will say.
func (e *Engine) advanceLocked(ctx context.Context, g *group, now time.Time) (next *waiter, until time.Time) {
	q := &e.queue
	if !g.done && ctx.Err() != nil {
		q.end(g, e.abandonedLocked(g, ctx.Err()))
	}
	if g.done {
		return nil, until
	}
	if g.arrival.seq == 0 {
		q.arrivals++
		g.arrival = arrival{now, q.arrivals}
	}

	settled := true // every waiter is known to have to wait
	for i, w := range g.waiters {
		switch {
		case w == nil:
		case w.done && w.mayMove():
			next = g.newWaiter(ctx, i)
			next.alone = !errors.Is(w.err, errMoved)
			return next, until
		case w.done && errors.Is(w.err, ErrReview):
			g.waiters[i], g.outdated = nil, true
		case w.done:
			g.waiters[i], w.target.Err = nil, w.err
			e.refusedLocked(w.target, w.err, now)
		case w.line == nil && w.notBefore.After(now):
			until = sooner(until, w.notBefore)
		case w.line == nil:
			q.mark(w.pool) // whose next round lets the retry in
			settled = false
		default:
			settled = settled && w.settled
		}
	}
	if g.done || !settled {
		return nil, until
	}

	for i := len(g.waiters); i < len(g.Options); i++ {
		if at := e.spillTimeLocked(g, g.Options[i], now); at.After(now) {
			until = sooner(until, at)
			break
		}
		g.waiters = append(g.waiters, nil)
		if e.mayEnterLocked(g.Options[i], now) {
			return g.newWaiter(ctx, i), until
		}
	}
	e.holdGroupLocked(g, now)
	return nil, until
}

func (g *group) newWaiter(ctx context.Context, option int) *waiter {
	t := g.Options[option]
	w := newWaiter(ctx, t.Request)
	w.group, w.target, w.arrival = g, t, g.arrival
	g.waiters[option] = w
	return w
}

// spillTimeLocked returns when the group may enter an option that is kept in reserve: at its
// Spill, or now if no earlier option can have room by then.
func (e *Engine) spillTimeLocked(g *group, option *Target, now time.Time) time.Time {
	at, spill := now, option.Spill
	if spill.IsZero() || e.Policy.MaxQueue == 0 {
		return at
	}
	for _, w := range g.waiters {
		if w == nil {
			continue
		}
		switch reason := e.reasonLocked(w); {
		case reason.Cause == OperationCap, reason.Cause == Total && w.pool.obstacle == store.FleetFull:
			option.Spill = later(spill, now.Add(2*recheckTotal)) // the pool has yet to have its chance
			return option.Spill.Add(-recheckTotal)
		case w.line != nil && w.pool.obstacle == store.Clear:
			return later(spill, now.Add(recheckUnknown))
		case !reason.Until.After(spill):
			at = spill
		}
	}
	return at
}

// holdGroupLocked is holdLocked for a group that has no option to enter at present.
func (e *Engine) holdGroupLocked(g *group, now time.Time) {
	w := g.first()
	switch {
	case w == nil && g.outdated:
		e.queue.end(g, ErrReview)
		return
	case w == nil:
		e.queue.end(g, ErrAllRefused)
		return
	}
	e.watchTargetsLocked(g, now)
	if !g.done && g.place == nil && w.line != nil {
		g.place = &waiter{Request: Request{Priority: w.Priority, CallID: w.CallID, Billing: w.Billing, arrival: g.arrival}, pool: w.pool, group: g}
		e.countLocked(g.place, e.reasonLocked(w))
	}
}

// first returns the best of the waiters that are in a line or, failing that, postponed.
func (g *group) first() (first *waiter) {
	for _, w := range g.waiters {
		if w != nil && !w.done && (first == nil || first.line == nil && w.line != nil) {
			first = w
		}
	}
	return first
}

// abandonedLocked returns the error for a group whose context has ended.
func (e *Engine) abandonedLocked(g *group, err error) error {
	if w := g.first(); w != nil && errors.Is(err, context.DeadlineExceeded) {
		return e.refusal(w, err, e.reasonLocked(w))
	}
	return err
}

// refusedLocked takes a target out if its pool is closed to calls.
func (e *Engine) refusedLocked(t *Target, err error, now time.Time) {
	outage := route.QuotaSpent
	if errors.Is(err, judge.ErrPaused) {
		outage = route.LongPause
	} else if !errors.Is(err, judge.ErrQuotaSpent) {
		return
	}
	p := e.recordLocked(t.record, now)
	if h, at := &p.target.health, p.clock(now); h.Outage == "" || at >= h.Probe {
		e.editHealthLocked(p, func(h *route.Health) { h.Hold(outage, at) })
	}
}

// end ends a group's wait, and that of each of its waiters.
func (q *queue) end(g *group, err error) {
	g.done, g.err = true, err
	for _, w := range g.waiters {
		if w != nil && !w.done && w.pool != nil { // without a pool, it has yet to be entered
			q.dismiss(w, err)
		}
	}
	if w := g.place; w != nil {
		q.backlogs[w.Priority].remove(w)
		w.done = true
	}
	q.unwatch(g)
	g.signal()
}

// claim reports whether a round may ask for w: it asks for no other waiter of w's group.
func (r *round) claim(w *waiter) bool {
	g := w.group
	if g == nil {
		return true
	}
	if g.round != r.number {
		g.round, g.asker = r.number, w
	}
	return g.asker == w
}

// countQueued counts a waiter that joins a line, or with -1 leaves it. A group counts once.
func (q *queue) countQueued(w *waiter, n int) {
	if g := w.group; g != nil {
		before := min(g.queued, 1)
		g.queued += n
		n = min(g.queued, 1) - before
	}
	q.usage.Queued += n
}

// sooner returns the earlier of two times. A zero a means never.
func sooner(a, b time.Time) time.Time {
	if a.IsZero() || b.Before(a) {
		return b
	}
	return a
}
