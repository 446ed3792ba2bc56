package engine

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/store"
)

// rest is how long a pool must have had no call to count as idle.
const rest = 5 * time.Second

// A Request asks for admission.
type Request struct {
	Pool   store.Identity // the call's own, which may be part of another. See [Namer.Name].
	Shared string         // the account that the user has declared it to share; may be empty
	Older  store.Identity // its name in the first release, if that differs
	Model  string         // whose settings apply, if not the pool's

	Tier      string
	Priority  store.Priority
	Operation Operation
	Rule      dialect.Rule
	Estimate  dialect.Estimate
	Prefixes  *dialect.Prefixes // nil unless it marks some for the provider's cache
	Stream    bool              // its answer is to come in parts
	Billing

	// Total, if not zero, asks for bare slots: they meet no limit but this one, on all
	// the fleet's calls in flight.
	Total int

	Count   int           // the most permits wanted; 0 means 1
	Try     bool          // be refused rather than wait
	MaxWait time.Duration // the longest pause to sit out
	Shed    bool          // a standing queue may refuse it early, if its deadline leaves no time for an answer

	CallID string  // for events
	Ticket *Ticket // shared by the call's attempts; may be nil

	// For a later attempt at the same call. See [Permit.Retry].
	arrival    arrival
	previous   int64
	notBefore  time.Time
	priceWhole bool // see [Permit.wantedWhole]
}

// Acquire waits until at least one permit is free, and returns the first of them;
// [Permit.Others] has the rest.
func (e *Engine) Acquire(ctx context.Context, req *Request) (*Permit, error) {
	var (
		began = time.Now()
		w     *waiter
		err   error
	)
	leads := e.awaitWarmUps(ctx, req, began)
	if budgets := e.budgetsOf(req); len(budgets) == 0 {
		w, err = e.queueFor(ctx, req, time.Now())
	} else {
		own := *req // so that req need not be on the heap
		w, err = e.newBudgetedCall(ctx, &own, budgets).acquire(ctx, &own)
	}
	e.handOverWarmUp(leads, w, err)
	if err != nil {
		return nil, err
	}
	e.emitAdmitted(w, began)
	return w.permit, nil
}

// queueFor returns a request's waiter, once that has been admitted.
func (e *Engine) queueFor(ctx context.Context, req *Request, now time.Time) (*waiter, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	e.pollExternal()
	w := newWaiter(ctx, req)
	e.serve(ctx, w, now)
	for w.err != nil && w.mayMove() {
		next := newWaiter(ctx, &w.Request)
		next.alone = !errors.Is(w.err, errMoved)
		w = next
		e.serve(ctx, w, time.Now())
	}
	return w, w.err
}

func (e *Engine) emitAdmitted(w *waiter, asked time.Time) {
	asked = e.admit(w.Ticket, w.permit, asked)
	if e.Policy.OnEvent == nil {
		return
	}
	waited := max(0, time.Since(later(asked, w.notBefore)))
	w.permit.waited += waited
	for _, other := range w.permit.others {
		other.waited += waited
	}
	e.Emit(Event{Kind: Admitted, Pool: w.pool.id, Priority: w.Priority, Call: w.EventCall(), Delay: waited})
}

func newWaiter(ctx context.Context, req *Request) *waiter {
	w := &waiter{Request: *req, scope: scopeOf(ctx)}
	w.Count = min(max(1, w.Count), control.MaxConcurrency)
	w.Try = req.tries()
	w.admitBy, _ = ctx.Deadline()
	w.deadline = req.Ticket.answerDeadline(ctx)
	return w
}

// mayMove reports whether a call that was dismissed has another pool to try. What is
// spent in a pool that it shares may be another key's or model's allowance.
func (w *waiter) mayMove() bool {
	return errors.Is(w.err, errMoved) || w.pool != w.own && errors.Is(w.err, judge.ErrQuotaSpent)
}

// serve returns when w has its permit or its error.
func (e *Engine) serve(ctx context.Context, w *waiter, now time.Time) {
	e.enter(ctx, w, now)
	e.wait(ctx, w)
}

// enter puts w in its pool's queue, and runs the round that may admit it.
func (e *Engine) enter(ctx context.Context, w *waiter, now time.Time) {
	e.mu.Lock()
	w.own = e.poolLocked(w.Pool, now)
	for ctx.Err() == nil {
		done := e.Namer.lookUpLocked(w, now)
		if done == nil {
			break
		}
		e.queue.number(w, now) // so that it keeps its place
		e.mu.Unlock()
		select {
		case <-done:
		case <-ctx.Done():
		}
		now = time.Now()
		e.mu.Lock()
		w.own = e.poolLocked(w.Pool, now)
	}
	if w.Shared != "" {
		w.own = e.poolLocked(w.Pool, now) // making the declared pool may have swept it away
	}
	if err := e.enqueueLocked(w, now); err != nil {
		w.err, w.done = err, true
	}
	e.unlock()
	e.drive()
}

func (e *Engine) enqueueLocked(w *waiter, now time.Time) (err error) {
	if e.Closing() {
		return ErrClosed
	}
	if w.group != nil && (w.group.done || e.worsenedLocked(w.target, now)) {
		return ErrReview
	}
	p, q := e.Namer.destinationLocked(w, now), &e.queue
	w.pool = p
	w.rules, err = e.rulesLocked(p, setting{w.Tier, cmp.Or(w.Model, w.Pool.Model)}, w.Total)
	if err != nil {
		return err
	}
	if p.idle() && now.Sub(p.endedAt) > rest {
		p.busySince = now
	}
	w.joinJob(now)
	if w.notBefore.After(now) {
		p.postpone(w)
		e.watchLocked(p)
		return nil
	}
	q.add(w, now)

	// A call that cannot go anyway needs no round of its own, unless the queue has doubled
	// since the store last heard its length. The store divides shares by that.
	room := q.room()
	behind := room[w.lane] <= 0 || p.obstacle != store.Clear && q.front(p, &room, now) != w && !w.shutOut()
	switch {
	case !behind || w.Try || p.waiting >= 2*p.reported:
		p.arrivals = append(p.arrivals, w)
		q.mark(p)
	case p.pending():
		p.arrivals = append(p.arrivals, w) // the round that is under way will say why it waits
	default:
		q.stalls.file(p, &room)
		e.holdLocked(w, now)
	}
	return nil
}

// wait returns when w has been admitted or dismissed.
func (e *Engine) wait(ctx context.Context, w *waiter) {
	e.mu.Lock()
	if w.done {
		e.mu.Unlock()
		return
	}
	w.ready = make(chan struct{})
	e.mu.Unlock()

	if !w.notBefore.IsZero() {
		timer := time.AfterFunc(time.Until(w.notBefore), func() { e.wakePool(w.pool) })
		defer timer.Stop()
	}
	select {
	case <-w.ready:
	case <-ctx.Done():
		e.abandon(w, ctx.Err())
	}
}

// wakePool brings on a pool's round, when a wait is over.
func (e *Engine) wakePool(p *pool) {
	e.mu.Lock()
	e.queue.mark(p)
	e.mu.Unlock()
	e.drive()
}

// abandon takes out a waiter whose context has ended, unless it has just been admitted.
func (e *Engine) abandon(w *waiter, err error) {
	e.mu.Lock()
	switch {
	case w.done:
	case errors.Is(err, context.DeadlineExceeded):
		e.refuseLocked(w, err, e.reasonLocked(w))
	default:
		e.queue.dismiss(w, err)
	}
	e.unlock()
	e.drive()
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
