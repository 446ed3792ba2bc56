package engine

import (
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// A queue holds an instance's pools, the calls that wait in them, and the count of those
// in flight. It does no I/O and no locking, and sets no timer.
type queue struct {
	policy    *Policy
	pools     map[store.Identity]*pool
	byKey     map[store.Key]*pool
	sweepAt   int  // the number of pools at which the idle ones are dropped
	heartbeat pool // stands for no pool, in a round that is only about the instance

	dirty   []*pool // oldest first
	watched []*pool // that have held slots lately
	stalls  stalls

	arrivals uint64
	backlogs [priorities]backlog
	nested   map[*waiter]struct{} // the waiters that were made under a permit

	prefixes prefixMemory
	warmUps  map[uint64]*warmUp // by the key of each prefix

	watchers map[*pool]map[*group]struct{} // for the record of each target, the groups that wait
	reviews  []*group                      // that are to choose again, the best first
	wins     uint64                        // groups admitted

	usage    store.FleetUsage // without the external calls
	active   Caps             // likewise
	external External
}

func (q *queue) init(policy *Policy) {
	q.policy = policy
	q.pools = make(map[store.Identity]*pool)
	q.byKey = make(map[store.Key]*pool)
	q.nested = make(map[*waiter]struct{})
	q.watchers = make(map[*pool]map[*group]struct{})
	q.warmUps = make(map[uint64]*warmUp)
	q.sweepAt = maxIdlePools
}

// use returns the calls that count against the caps of operations.
func (q *queue) use(x External) Caps {
	use := q.active
	use.Labelled += x.Requests
	use.Each[Subagent] += x.Subagents
	use.Each[Team] += x.Teams
	return use
}

func (q *queue) room() room {
	use := q.use(q.external)
	return q.policy.Caps.room(&use)
}

// fleetUsage returns the instance's part in the fleet's total.
func (q *queue) fleetUsage(x External) store.FleetUsage {
	usage := q.usage
	usage.InFlight[store.Normal] += x.LLM
	usage.Guessed[store.Normal] += x.LLM
	return usage
}

// mark asks for a pool to be in a round.
func (q *queue) mark(p *pool) {
	if !p.dirty {
		p.dirty = true
		q.dirty = append(q.dirty, p)
	}
}

// markAll has all that the instance holds or wants stated again.
func (q *queue) markAll() {
	q.mark(&q.heartbeat)
	for _, p := range q.pools {
		if !p.idle() || p.owed {
			q.mark(p)
		}
	}
}

// flush asks for a new round for a pool, and returns a channel that is closed after it.
func (q *queue) flush(p *pool) chan struct{} {
	q.mark(p)
	return p.whenHeard()
}

// due reports whether there is work for a round.
func (q *queue) due() bool { return len(q.dirty) > 0 || q.stalls.depth > 0 }

// wake has a pool ask again or, with the zero Key, all that wait.
func (q *queue) wake(key store.Key) {
	q.stalls.retry(0) // a slot of the total is for our best call, in whichever pool
	if p := q.byKey[key]; p != nil && p.wakes() {
		q.mark(p)
	}
	if key != 0 {
		return
	}
	q.mark(&q.heartbeat)
	for _, p := range q.pools {
		if p.wakes() {
			q.mark(p)
		}
	}
}

// number gives a call its place in the order of arrival, unless it has one.
func (q *queue) number(w *waiter, now time.Time) {
	if w.arrival.seq == 0 {
		q.arrivals++
		w.arrival = arrival{now, q.arrivals}
	}
}

// add puts a waiter in its pool's queue.
func (q *queue) add(w *waiter, now time.Time) {
	p := w.pool
	q.number(w, now)
	if p.waiting == 0 {
		p.waitingSince = now
	}
	p.waiting++
	q.countQueued(w, 1)
	q.guessCache(w, now)
	q.enterLane(w, lane(w.Operation))
	q.askForLoan(w)
}

// enterLane moves a waiter to its line in a lane.
func (q *queue) enterLane(w *waiter, lane lane) {
	q.leaveLine(w)
	p := w.pool
	i := slices.IndexFunc(p.lines, func(l *line) bool { return l.lane == lane && l.priority == w.Priority })
	if i < 0 {
		i = len(p.lines)
		p.lines = append(p.lines, &line{pool: p, lane: lane, priority: w.Priority})
	}
	w.lane = lane
	p.lines[i].insert(w)
	q.stalls.fix(p.lines[i])
}

func (q *queue) leaveLine(w *waiter) {
	if l := w.line; l != nil {
		l.remove(w)
		q.stalls.fix(l)
	}
}

// finish ends a waiter's wait, with the permit or the error that it has been given.
func (q *queue) finish(w *waiter) {
	p := w.pool
	if w.line == nil {
		p.postponed = slices.DeleteFunc(p.postponed, func(other *waiter) bool { return other == w })
	} else {
		q.leaveLine(w)
		p.waiting--
		q.countQueued(w, -1)
	}
	if w.bounded != nil {
		q.backlogs[w.Priority].remove(w)
	}
	if p.shutFor == w {
		p.openLow() // a smaller call may fit above the reserve
		q.mark(p)
	}
	q.withdrawLoan(w)
	w.done = true
	if w.ready != nil {
		close(w.ready)
	}
	if w.group != nil {
		w.group.signal()
	}
}

// dismiss ends a waiter's wait without a permit.
func (q *queue) dismiss(w *waiter, err error) {
	p, queued := w.pool, w.line != nil
	first := queued && w == w.line.front
	w.err = err
	q.finish(w)
	if first || queued && p.waiting <= p.reported/2 {
		q.mark(p) // its place in the store's line must not hold up others
	}
}

// bound counts a waiter against MaxQueue. If that is one too many, it returns the one to
// refuse: in the lowest priority, the newest of the tenant that has the most.
func (q *queue) bound(w *waiter) (excess *waiter) {
	q.backlogs[w.Priority].add(w)
	count := 0
	for i := range q.backlogs {
		b := &q.backlogs[i]
		count += b.len
		if b.len > 0 && excess == nil {
			excess = b.heaviest[0].newest()
		}
	}
	if count <= q.policy.MaxQueue {
		return nil
	}
	return excess
}

// postpone keeps a retry out of the lines until its own wait is over. It is then let in
// by the pool's next round, so that no newer call gets ahead of it when a pause ends.
func (p *pool) postpone(w *waiter) {
	i, _ := slices.BinarySearchFunc(p.postponed, w, func(a, b *waiter) int { return a.notBefore.Compare(b.notBefore) })
	p.postponed = slices.Insert(p.postponed, i, w)
}

// resume lets in the retries whose wait is over, and opens low lines whose window has reset.
func (q *queue) resume(p *pool, now time.Time) {
	if !p.lowShutUntil.After(now) {
		p.openLow()
	}
	for len(p.postponed) > 0 && !p.postponed[0].notBefore.After(now) {
		w := p.postponed[0]
		p.postponed[0] = nil
		p.postponed = p.postponed[1:]
		q.add(w, now)
		p.arrivals = append(p.arrivals, w)
	}
}

// occupy counts a permit's own slots as held, or with -1 as free.
func (q *queue) occupy(permit *Permit, n int) {
	class := permit.demand.Priority.Class()
	if !permit.demand.HasSlot {
		permit.pool.inFlight[class] += n
	}
	if !permit.demand.HasTotal {
		q.usage.InFlight[class] += n
		q.active.add(permit.operation, n)
		permit.pool.active[permit.operation] += n
		if permit.guessed {
			q.usage.Guessed[class] += n
		}
	}
}
