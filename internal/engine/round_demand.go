package engine

import (
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/store"
)

// A request asks for a bounded number of calls, so that its cost does not grow with the
// queue. A pool that was blocked a moment ago seldom has room for many.
const (
	maxDemands     = 32
	blockedDemands = 8
)

// addDemands chooses the calls to ask for, best first.
func (q *queue) addDemands(r *round, pt *part, req *store.SyncRequest, rival *waiter, probing bool) {
	p, most := pt.pool, maxDemands
	switch {
	case probing:
		most = 1
	case p.obstacle != store.Clear:
		most = blockedDemands
	}

	c := p.cursor(make(cursor, 0, 4))
	for len(req.Demands) < most {
		var w *waiter
		room := q.policy.Caps.room(&r.use)
		w, c = q.next(c, &room, r.now)
		first := len(req.Demands) == 0
		if w == nil || w.rules != pt.rules || !first && rival != nil && q.before(rival, w, r.now) {
			return
		}
		if !r.claim(w) {
			if w.group.asker.pool == p { // two of its targets share the pool
				continue
			}
			return
		}
		count := min(w.Count, control.AtOnce(&req.Plan))
		if probing {
			count = 1
		}
		if first {
			req.Waiting = q.waitingWith(w, &room, r.now)
		}
		if !q.addWaiter(r, pt, req, w, count) {
			return
		}
	}
}

// waitingWith counts the calls that could go now at the level of a pool's first waiter.
func (q *queue) waitingWith(w *waiter, room *room, now time.Time) int {
	if w.borrows() {
		return 1
	}
	return max(1, w.pool.ready(q.level(w, now), room)) + w.Count - 1
}

// addWaiter asks for up to count permits for one waiter, and reports whether others may follow.
func (q *queue) addWaiter(r *round, pt *part, req *store.SyncRequest, w *waiter, count int) bool {
	q.guessCache(w, r.now)
	quote := w.quote(&pt.state)
	if len(req.Plan.Buckets) > 0 && classOf(w, &quote.Cost) != pt.class {
		return false
	}
	for i := range count {
		demand := store.Demand{Priority: q.level(w, r.now), Cost: quote.Cost, Warm: w.warm(), Overtakes: w.overtakes()}
		if i == 0 && w.borrows() {
			demand.HasTotal, demand.HasSlot = true, w.lane == borrowsSlot
		} else if q.policy.Caps.room(&r.use)[w.Operation] <= 0 {
			break
		}
		if othersAsk := r.cost != (store.Amount{}); !w.fitsBudgets(&r.cost) {
			pt.crowded = othersAsk && len(req.Demands) == 0
			return false
		}
		if !r.withinShare(pt, req, &demand) {
			pt.overShare = true
			return false
		}
		if pt.turn.take(pt.pool, &demand.Cost) && req.Waiting > len(req.Demands)+1 {
			demand.Overtakes = true // its next call has the same place in line
		}
		if !demand.HasTotal {
			r.asked++
			r.use.add(w.Operation, 1)
		}
		req.Demands = append(req.Demands, demand)
		pt.candidates = append(pt.candidates, candidate{w, quote})
	}
	return true
}

// notePriorities tells the fleet which priorities the round asks for, and reports whether that is news.
func (pt *part) notePriorities() (changed bool) {
	for i := range pt.candidates {
		c := &pt.candidates[i]
		if !pt.pool.bare && pt.state.Urgent.Note(c.waiter.Priority, &c.quote.Cost, pt.at.At) {
			changed = true
		}
	}
	return changed
}
