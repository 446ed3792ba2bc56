package engine

import (
	"cmp"
	"container/heap"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// Tenants share a line by self-clocked fair queueing. A tenant's waiters are a flow, or several
// (queue_flow.go). The first call of a flow has a virtual finish time: its start plus its cost. The earliest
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
	named       map[string]*tenantFlows
	unnamed     tenantFlows // kept here, so that calls without a tenant allocate nothing

	// See queue_pass.go.
	stopped   *waiter // the first that a limit on tokens has stopped, until it leaves
	brief     bool    // its tokens refill too soon to be worth passing
	allowance allowance
	starved   bool // its last call was admitted only by aging
}

// updateCostUnit chooses the unit in which calls share a pool, by what has stopped them.
func (p *pool) updateCostUnit(obstacle store.Obstacle, now time.Time) {
	if obstacle == store.BucketDry && p.reason.Cause == TokenRate {
		p.costUnit, p.tokensBoundAt = p.reason.unit, now
	} else if obstacle != store.Clear && now.Sub(p.tokensBoundAt) > tokensBindFor {
		p.costUnit = store.Requests
	}
}

// refile files a pool's waiters anew if tokens have begun to bind or ceased to, since the
// sizes of their flows are then out of date.
func (q *queue) refile(p *pool) {
	byTokens := p.costUnit != store.Requests
	if p.filedByTokens == byTokens {
		return
	}
	p.filedByTokens = byTokens
	for _, l := range p.lines {
		l.refile()
		q.stalls.fix(l)
	}
}

// refile puts a line's waiters in their flows anew, the oldest first.
func (l *line) refile() {
	waiters := l.appendWaiters(nil)
	slices.SortFunc(waiters, func(a, b *waiter) int { return cmp.Compare(a.arrival.seq, b.arrival.seq) })
	l.fairQueue = fairQueue{}
	for _, w := range waiters {
		l.insert(w)
	}
}

func (l *line) appendWaiters(all []*waiter) []*waiter {
	for _, f := range l.flows {
		for w := f.front; w != nil; w = w.next {
			all = append(all, w)
		}
	}
	return all
}

// cost returns how much virtual time a waiter's call takes.
func (w *waiter) cost() float64 {
	p := w.pool
	if p.costUnit == store.Requests {
		return callCost
	}
	return max(1, w.quote(&p.state).Cost[p.costUnit])
}

func (l *line) flowsOf(tenant string) *tenantFlows {
	if tenant == "" {
		return &l.unnamed
	}
	if l.named == nil {
		l.named = make(map[string]*tenantFlows)
	}
	if l.named[tenant] == nil {
		l.named[tenant] = new(tenantFlows)
	}
	return l.named[tenant]
}

func (l *line) insert(w *waiter) {
	f := l.flowsOf(w.Tenant).flowFor(kind{w.warm(), w.cost()})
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
	if f.front == f.back {
		l.reorderAll(f.tenant) // their shares have shrunk
	}
}

func (l *line) remove(w *waiter) {
	f := w.flow
	*f.after(w.prev), *f.before(w.next) = w.next, w.prev
	w.line, w.flow, w.prev, w.next = nil, nil, nil, nil
	l.len--
	if l.stopped == w {
		l.stopped = nil
	}
	switch {
	case l.len == 0:
		l.fairQueue = fairQueue{flows: l.flows.emptied()}
	case f.front == nil:
		heap.Remove(&l.flows, f.index)
		if f.tenant.drop(f); f.tenant.weight == 0 {
			delete(l.named, w.Tenant)
		}
		l.reorderAll(f.tenant)
		l.front = l.flows[0].front
	default:
		f.turn = max(f.turn, f.front.arrival.seq)
		l.reorder(f)
	}
}

// reorder puts a flow whose first call has changed in its place.
func (l *line) reorder(f *flow) {
	f.due = f.start + f.span(f.front)
	f.finish = f.due
	l.letPass(f)
	if len(l.flows) > 1 {
		heap.Fix(&l.flows, f.index)
	}
	l.front = l.flows[0].front
}

// reorderAll is reorder for each of a tenant's flows.
func (l *line) reorderAll(t *tenantFlows) {
	if t.first.front != nil {
		l.reorder(&t.first)
	}
	for _, f := range t.others {
		l.reorder(f)
	}
}

// back returns a waiter that will be served late. With one tenant, it is the last.
func (l *line) back() *waiter { return l.flows[len(l.flows)-1].back }

// takeTurn advances the virtual time for a waiter that is admitted, before that leaves its line.
func (q *queue) takeTurn(w *waiter) {
	f, l := w.flow, w.line
	f.start = f.due
	if f.passing {
		*l.allowance.of(f) -= w.cost()
	}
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
