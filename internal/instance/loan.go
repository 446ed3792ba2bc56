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

type permitKey struct{}

// WithPermit returns a context whose calls may borrow w's slot.
func WithPermit(ctx context.Context, w *Permit) context.Context {
	return context.WithValue(ctx, permitKey{}, w)
}

func permitIn(ctx context.Context) *Permit {
	w, _ := ctx.Value(permitKey{}).(*Permit)
	return w
}

func (in *Instance) askLoanLocked(w, lender *Permit) {
	if lender.state != inFlight {
		return
	}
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
	in.changeLaneLocked(w, scheduler.Express)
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
