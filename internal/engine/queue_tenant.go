package engine

import (
	"container/heap"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// Tenants share a line by self-clocked fair queueing. Each tenant's waiters are a flow, and
// the first call of a flow has a virtual finish time: its start plus its cost. The earliest
// finish goes first, and becomes the line's virtual time. A new flow starts at that time, so
// a tenant earns no credit while it is idle, and need not be remembered.
//
// Say that tenant A's calls cost 1,000 tokens and B's 400. A's finish at 1,000 and 2,000, and
// B's at 400, 800, 1,200 and 1,600. So the order is B B A B B A.

const (
	// callCost is the cost of any call unless a limit on tokens binds. It is near a usual
	// call's tokens, so that virtual times stay comparable when that changes.
	callCost = 1000

	// tokensBindFor is how long tokens are taken to bind after they have stopped a call.
	// Slots also run out for a moment whenever many small calls follow a large one.
	tokensBindFor = time.Minute
)

// A fairQueue orders the waiters of a line.
type fairQueue struct {
	front       *waiter
	len         int
	virtualTime float64
	flows       indexedHeap[*flow] // those that have waiters, the next to be served first
	named       map[string]*flow
	unnamed     flow // kept here, so that calls without a tenant allocate nothing
}

// A flow is a list of one tenant's waiters in a line, oldest first.
type flow struct {
	front, back   *waiter
	start, finish float64 // of front, in virtual time
	turn          uint64  // when front came to be first, on the scale of arrival.seq
	index         int     // in fairQueue.flows
}

func (f *flow) Less(other *flow) bool {
	return f.finish < other.finish || f.finish == other.finish && f.turn < other.turn
}

func (f *flow) HeapIndex() *int { return &f.index }

// updateCostUnit chooses the unit in which tenants share a pool, by what has stopped its calls.
func (p *pool) updateCostUnit(obstacle store.Obstacle, now time.Time) {
	if obstacle == store.BucketDry && p.reason.Cause == TokenRate {
		p.costUnit, p.tokensBoundAt = p.reason.unit, now
	} else if obstacle != store.Clear && now.Sub(p.tokensBoundAt) > tokensBindFor {
		p.costUnit = store.Requests
	}
}

// cost returns how much virtual time a waiter's call takes.
func (w *waiter) cost() float64 {
	p := w.pool
	if p.costUnit == store.Requests {
		return callCost
	}
	return max(1, p.meter.Quote(&p.state, w.Rule, w.Estimate).Cost[p.costUnit])
}

func (l *line) flowOf(tenant string) *flow {
	if tenant == "" {
		return &l.unnamed
	}
	if l.named == nil {
		l.named = make(map[string]*flow)
	}
	if l.named[tenant] == nil {
		l.named[tenant] = new(flow)
	}
	return l.named[tenant]
}

func (l *line) insert(w *waiter) {
	f := l.flowOf(w.Tenant)
	if f.front == nil {
		f.start = l.virtualTime
		l.flows.add(f)
	}
	w.line, w.flow = l, f
	w.prev, w.next = f.gap(w.arrival.seq)
	*f.after(w.prev), *f.before(w.next) = w, w
	l.len++
	if w.prev == nil {
		f.turn = w.arrival.seq
		l.reorder(f)
	}
}

func (l *line) remove(w *waiter) {
	f := w.flow
	*f.after(w.prev), *f.before(w.next) = w.next, w.prev
	w.line, w.flow, w.prev, w.next = nil, nil, nil, nil
	l.len--
	switch {
	case l.len == 0:
		l.fairQueue = fairQueue{flows: l.flows.emptied()}
	case f.front == nil:
		heap.Remove(&l.flows, f.index)
		delete(l.named, w.Tenant)
		l.front = l.flows[0].front
	default:
		f.turn = max(f.turn, f.front.arrival.seq)
		l.reorder(f)
	}
}

// reorder puts a flow whose first call has changed in its place.
func (l *line) reorder(f *flow) {
	f.finish = f.start + f.front.cost()
	if len(l.flows) > 1 {
		heap.Fix(&l.flows, f.index)
	}
	l.front = l.flows[0].front
}

// back returns a waiter that will be served late. With one tenant, it is the last.
func (l *line) back() *waiter { return l.flows[len(l.flows)-1].back }

// takeTurn advances the virtual time for a waiter that is admitted, before that leaves its line.
func (q *queue) takeTurn(w *waiter) {
	f, l := w.flow, w.line
	f.start = f.finish
	l.virtualTime = max(l.virtualTime, f.finish)
	if q.contested(w.Priority) {
		q.arrivals++
		f.turn = q.arrivals // behind the tenants of other lines too
	}
}

// contested reports whether more than one tenant is waiting at a priority.
func (q *queue) contested(priority store.Priority) bool { return len(q.backlogs[priority].tenants) > 1 }

// turn orders waiters of one priority in different lines, whose virtual times do not
// compare. It is their order of arrival, except that a tenant that has just been served goes
// behind the others.
func (q *queue) turn(w *waiter) uint64 {
	switch {
	case w.prev == nil:
		return w.flow.turn
	case q.contested(w.Priority):
		return q.arrivals + w.arrival.seq // behind the first call of every flow
	default:
		return w.arrival.seq
	}
}

// gap returns the neighbours of an arrival. It looks from both ends, since a new
// call belongs at the back and a retry near the front.
func (f *flow) gap(seq uint64) (prev, next *waiter) {
	if f.back == nil || f.back.arrival.seq <= seq {
		return f.back, nil
	}
	for early, late := f.front, f.back; ; early, late = early.next, late.prev {
		if early.arrival.seq > seq {
			return early.prev, early
		}
		if late.arrival.seq <= seq {
			return late, late.next
		}
	}
}

func (f *flow) after(w *waiter) **waiter {
	if w == nil {
		return &f.front
	}
	return &w.next
}

func (f *flow) before(w *waiter) **waiter {
	if w == nil {
		return &f.back
	}
	return &w.prev
}
