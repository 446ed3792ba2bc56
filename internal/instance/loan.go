package instance

import (
	"container/list"
	"context"

	"github.com/paceline-go/paceline/internal/scheduler"
)

// A loan is a permit's part in the lending of slots. A call made under a permit
// borrows its slot, one call at a time. The others queue as usual, and whichever
// comes first serves them: a slot of their own, or their turn at the lender's.
type loan struct {
	lender   *Permit
	request  *list.Element // in lender.askers
	borrower *Permit
	askers   *list.List
}

// A scope lists the permits in a context, innermost first.
type scope struct {
	permit *Permit
	outer  *scope
}

type scopeKey struct{}

// WithPermit returns a context whose calls may borrow w's slot.
func WithPermit(ctx context.Context, w *Permit) context.Context {
	if w == nil {
		return ctx
	}
	return context.WithValue(ctx, scopeKey{}, &scope{w, scopeOf(ctx)})
}

func scopeOf(ctx context.Context) *scope {
	s, _ := ctx.Value(scopeKey{}).(*scope)
	return s
}

// lenderFor returns the permit that w is to borrow from, or nil. One with a slot in
// w's pool comes first, or w could wait for a slot that is waiting for w. The lock
// of w's instance must be held.
func (s *scope) lenderFor(w *Permit) (lender *Permit) {
	for ; s != nil; s = s.outer {
		switch l := s.permit; {
		case l.in != w.in || l.state != inFlight:
		case l.hasSlotIn(w.pool):
			return l
		case lender == nil:
			lender = l
		}
	}
	return lender
}

// hasSlotIn reports whether a permit in flight has a slot in a pool: its own, or
// one that came with its loan.
func (w *Permit) hasSlotIn(p *pool) bool {
	for w.pool != p && w.borrows() {
		w = w.lender
	}
	return w.pool == p
}

func (in *Instance) askLoanLocked(w, lender *Permit) {
	if lender.askers == nil {
		lender.askers = list.New()
	}
	w.lender, w.request = lender, lender.askers.PushBack(w)
	in.lendLocked(lender)
}

// lendLocked offers an unused slot to the first call that asked for it.
func (in *Instance) lendLocked(lender *Permit) {
	if lender.borrower != nil || lender.askers.Len() == 0 {
		return
	}
	w, _ := lender.askers.Remove(lender.askers.Front()).(*Permit)
	w.request, lender.borrower = nil, w
	// A call that still needs a slot in its pool must not hold up one that has it.
	if lender.hasSlotIn(w.pool) {
		in.changeLaneLocked(w, scheduler.Foremost)
	} else {
		in.changeLaneLocked(w, scheduler.Express)
	}
}

// recallLoanLocked takes back an offer, for a lender that has been released.
func (in *Instance) recallLoanLocked(lender *Permit) {
	w := lender.borrower
	w.lender, lender.borrower = nil, nil
	in.changeLaneLocked(w, scheduler.Lane(w.operation))
}

func (in *Instance) changeLaneLocked(w *Permit, lane scheduler.Lane) {
	w.pool.queue.Remove(&w.entry)
	w.entry.Lane = lane
	w.pool.queue.Push(&w.entry)
	in.markLocked(w.pool)
}

// borrows reports whether w has, or has been offered, its lender's slot.
func (w *Permit) borrows() bool { return w.lender != nil && w.lender.borrower == w }

// endLoanLocked gives back what w has borrowed, or withdraws its request.
func (in *Instance) endLoanLocked(w *Permit) {
	lender, borrows := w.lender, w.borrows()
	if w.request != nil {
		lender.askers.Remove(w.request)
	}
	w.lender, w.request = nil, nil
	if !borrows {
		return
	}
	if lender.borrower = nil; lender.state == released {
		in.vacateLocked(lender)
	} else if !in.closed {
		in.lendLocked(lender)
	}
}
