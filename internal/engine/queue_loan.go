package engine

import (
	"container/list"
	"context"
)

// A loan is a permit's part in the lending of slots. A call made under a permit
// borrows its slot, one call at a time. The others queue as usual, and whichever
// comes first serves them: a slot of their own, or their turn at the lender's.
type loan struct {
	lender  *Permit    // whose slot this permit runs on
	lent    bool       // another permit runs on this one's
	offered *waiter    // has the next turn
	askers  *list.List // of the waiters after that
}

// A scope lists the permits in a context, innermost first.
type scope struct {
	permit *Permit
	outer  *scope
}

type scopeKey struct{}

// WithPermit returns a context whose calls may borrow a permit's slot.
func WithPermit(ctx context.Context, permit *Permit) context.Context {
	if permit == nil {
		return ctx
	}
	return context.WithValue(ctx, scopeKey{}, &scope{permit, scopeOf(ctx)})
}

// HasPermit reports whether a context has a permit in it.
func HasPermit(ctx context.Context) bool { return scopeOf(ctx) != nil }

func scopeOf(ctx context.Context) *scope {
	s, _ := ctx.Value(scopeKey{}).(*scope)
	return s
}

// ancestors returns the permits in flight, of this queue, under which w was made.
func (q *queue) ancestors(w *waiter) (permits []*Permit) {
	for s := w.scope; s != nil; s = s.outer {
		if &s.permit.engine.queue == q && !s.permit.released {
			permits = append(permits, s.permit)
		}
	}
	return permits
}

// hasSlotIn reports whether a permit has a slot in a pool: its own, or a borrowed one.
func (permit *Permit) hasSlotIn(p *pool) bool {
	for permit.pool != p && permit.lender != nil {
		permit = permit.lender
	}
	return permit.pool == p
}

// borrows reports whether w has been offered its lender's slot.
func (w *waiter) borrows() bool { return w.lender != nil && w.lender.offered == w }

// askForLoan finds a lender for w, if it was made under a permit. One with a slot in
// w's pool comes first, or w could wait for a slot that is waiting for w.
func (q *queue) askForLoan(w *waiter) {
	ancestors := q.ancestors(w)
	if len(ancestors) == 0 {
		return
	}
	w.lender = ancestors[0]
	for _, permit := range ancestors {
		if permit.hasSlotIn(w.pool) {
			w.lender = permit
			break
		}
	}
	if w.lender.askers == nil {
		w.lender.askers = list.New()
	}
	w.asking = w.lender.askers.PushBack(w)
	q.nested[w] = struct{}{}
	q.offer(w.lender)
}

// offer gives the next turn at an unused slot to the first call that asked for it.
func (q *queue) offer(lender *Permit) {
	if lender.lent || lender.offered != nil || lender.askers.Len() == 0 {
		return
	}
	w, _ := lender.askers.Remove(lender.askers.Front()).(*waiter)
	w.asking, lender.offered = nil, w
	if lender.hasSlotIn(w.pool) {
		q.enterLane(w, borrowsSlot)
	} else {
		q.enterLane(w, borrowsTotal)
	}
	q.mark(w.pool)
}

// withdrawLoan takes a waiter out of the turns at its lender's slot.
func (q *queue) withdrawLoan(w *waiter) {
	lender := w.lender
	if lender == nil {
		return
	}
	if w.asking != nil {
		lender.askers.Remove(w.asking)
	}
	if w.borrows() {
		lender.offered = nil
		q.offer(lender)
	}
	w.lender, w.asking = nil, nil
	delete(q.nested, w)
}

// redirect has the calls that waited for a released permit's slot look for another lender.
func (q *queue) redirect(released *Permit) {
	if w := released.offered; w != nil {
		released.offered = nil
		w.asking = released.askers.PushFront(w)
		q.enterLane(w, lane(w.Operation))
		q.mark(w.pool)
	}
	for released.askers != nil && released.askers.Len() > 0 {
		w := waiterAt(released.askers.Front())
		q.withdrawLoan(w)
		q.askForLoan(w)
	}
}

// vacate frees the slots of a released permit, unless they are on loan.
func (q *queue) vacate(permit *Permit) {
	q.redirect(permit)
	if permit.lent {
		return
	}
	q.occupy(permit, -1)
	q.mark(permit.pool)
	q.stalls.retry(1)

	lender := permit.lender
	if lender == nil {
		return
	}
	permit.lender, lender.lent = nil, false
	if lender.released {
		q.vacate(lender)
	} else {
		q.offer(lender)
	}
}
