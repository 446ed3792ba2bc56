package engine

import (
	"container/list"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/store"
)

// A lane is an [Operation], or one of the two below. Those go first, since their calls
// run on a slot that is already held.
type lane uint8

const (
	borrowsTotal lane = Operations + iota // has its lender's place in the total
	borrowsSlot                           // and its slot in the pool too
	lanes
)

const (
	priorities = store.Critical + 1

	// agingStep is how long a priority goes unserved before its first call rises a level.
	agingStep = time.Minute
)

// A waiter is a call in the queue.
type waiter struct {
	Request
	own      *pool // that the call names
	alone    bool  // it ignores own's link, because the shared pool's quota was spent
	pool     *pool // in which it waits
	rules    *control.Rules
	deadline time.Time // for its answer
	admitBy  time.Time // that, or the end of its queue timeout

	cached cacheGuess

	lane       lane
	line       *line         // nil while it is postponed, and once it is done
	flow       *flow         // in that
	prev, next *waiter       // in that
	bounded    *list.Element // in queue.backlogs, once it is known to have to wait

	group   *group  // nil unless the call may go elsewhere too
	target  *Target // its option in that
	settled bool    // it is known to have to wait

	scope  *scope
	lender *Permit
	asking *list.Element // in lender.askers

	done   bool
	ready  chan struct{} // closed when it is done; nil if its caller has not blocked
	permit *Permit
	err    error
}

// An arrival is when a call first came. A retry keeps it, and so keeps its place.
type arrival struct {
	at  time.Time
	seq uint64
}

// A line holds a pool's waiters of one lane and priority. Its tenants take turns, each
// with its oldest call (queue_tenant.go). So finding the next call hardly costs more however
// many wait.
type line struct {
	pool     *pool
	lane     lane
	priority store.Priority

	fairQueue

	stall *stall // that it is in, if any
	index int    // in that
}

// level returns a waiter's priority after aging. Only the first call of a line rises,
// and only while none of its priority is admitted: a backlog that is moving would
// otherwise come to outrank every newcomer.
func (q *queue) level(w *waiter, now time.Time) store.Priority {
	if w != w.line.front || now.Sub(w.arrival.at) < agingStep {
		return w.Priority
	}
	since := later(w.arrival.at, w.pool.served[w.Priority])
	if w.line.stall != nil {
		since = later(since, q.stalls.served[w.Priority])
	}
	risen := max(0, now.Sub(since)/agingStep)
	return w.Priority + store.Priority(min(risen, time.Duration(store.Critical-w.Priority)))
}

// before reports whether a goes before b.
func (q *queue) before(a, b *waiter, now time.Time) bool {
	if a.lane != b.lane && max(a.lane, b.lane) >= borrowsTotal {
		return a.lane > b.lane
	}
	if x, y := q.level(a, now), q.level(b, now); x != y {
		return x > y
	}
	return q.turn(a) < q.turn(b)
}

// front returns a pool's best waiter in a lane with room, or nil.
func (q *queue) front(p *pool, room *room, now time.Time) (best *waiter) {
	for _, l := range p.lines {
		if l.len > 0 && room[l.lane] > 0 && !l.shut() && (best == nil || q.before(l.front, best, now)) {
			best = l.front
		}
	}
	return best
}

// A cursor walks a pool's waiters in order, without changing their lines. It holds those
// that may be next.
type cursor []step

// A step is a waiter, and the virtual finish time that it would have at the front of its flow.
type step struct {
	*waiter
	finish float64
}

func (p *pool) cursor(c cursor) cursor {
	for _, l := range p.lines {
		if l.len > 0 && !l.shut() {
			c = append(c, step{l.front, l.front.flow.finish})
		}
	}
	return c
}

// next returns the best remaining waiter in a lane with room, or nil, and the cursor past it.
func (q *queue) next(c cursor, room *room, now time.Time) (*waiter, cursor) {
	best := -1
	for i, s := range c {
		if room[s.lane] > 0 && (best < 0 || q.stepsBefore(s, c[best], now)) {
			best = i
		}
	}
	if best < 0 {
		return nil, c
	}
	s := c[best]
	c = slices.Delete(c, best, best+1)
	if s.next != nil {
		c = append(c, step{s.next, s.finish + s.flow.span(s.next)})
	}
	if s.prev == nil { // the flows below its own in the heap may be next too
		for _, f := range s.line.flows.children(s.flow.index) {
			c = append(c, step{f.front, f.finish})
		}
	}
	return s.waiter, c
}

func (q *queue) stepsBefore(a, b step, now time.Time) bool {
	if a.line == b.line && a.finish != b.finish {
		return a.finish < b.finish
	}
	return q.before(a.waiter, b.waiter, now)
}

// ready counts the calls that could go now at a level or above.
func (p *pool) ready(level store.Priority, room *room) (n int) {
	left := *room
	for _, l := range p.lines {
		if l.priority >= level && !l.shut() {
			some := max(0, min(l.len, left[l.lane]))
			left[l.lane] -= some
			n += some
		}
	}
	return n
}
