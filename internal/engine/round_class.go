package engine

import (
	"time"

	"github.com/paceline-go/paceline/internal/control/stated"
	"github.com/paceline-go/paceline/internal/store"
)

// A class says what a call must leave in a pool's buckets. The plan of a round is made for
// the class of its first call, so calls of another class wait for the next round.
type class struct {
	small bool // it costs far less than the pool's largest calls, and needs less held back
	low   bool // its own priority is low or background, so it leaves room for others
}

func classOf(w *waiter, cost *store.Cost) class {
	return class{small: w.pool.meter.Recent().IsSmall(cost), low: w.Priority < store.Normal}
}

// classify sets the round's class, and returns what its plan must know of the pool's calls.
func (q *queue) classify(pt *part, now time.Time) stated.Traffic {
	traffic, w := *pt.pool.meter.Recent(), pt.first
	if w == nil {
		pt.class = class{}
		return traffic
	}
	q.guessCache(w, now)
	cost := w.quote(&pt.state).Cost
	for unit := range cost {
		traffic.Largest[unit] = max(traffic.Largest[unit], cost[unit])
	}
	pt.class = classOf(w, &cost)
	traffic.Small = pt.class.small
	if pt.class.low {
		traffic.Headroom = pt.state.Urgent.Headroom(pt.at.At)
	}
	return traffic
}

// The user may reserve a share of each stated window for the calls above low priority. In a
// bucket that refills, that is only more to leave. But a window may stay in its reserve for
// hours, and low calls would age meanwhile until they held up all others. So the pool shuts
// their lines until it resets.

// addReserve has a low call leave the user's reserve in each stated quota.
func (pt *part) addReserve(plan *store.Plan, share float64) {
	if !pt.class.low || share == 0 {
		return
	}
	for i := range plan.Buckets {
		b := &plan.Buckets[i]
		b.Reserve = max(b.Reserve, pt.state.ReserveIn(b.ID, share))
	}
}

// shut reports whether a line's calls wait for a window that is in its reserve.
func (l *line) shut() bool {
	return l.priority < store.Normal && !l.pool.lowShutUntil.IsZero()
}

func (w *waiter) shutOut() bool { return w.line != nil && w.line.shut() }

func (p *pool) openLow() { p.lowShutUntil, p.shutFor = time.Time{}, nil }

// keepReserveLocked shuts a pool's low lines if a round has found a window in its reserve, and
// refuses the calls that cannot wait until that ends.
func (e *Engine) keepReserveLocked(pt *part, res *store.SyncResult, now time.Time) {
	p, share := pt.pool, e.Policy.Reserve
	if share == 0 {
		return
	}
	var held []*waiter
	switch until := pt.state.ReservedUntil(share, &pt.at); {
	case until != 0 && p.wall(until).Sub(p.lowShutUntil).Abs() > reviewShift:
		p.lowShutUntil, p.shutFor = p.wall(until), nil
		held = p.waiters()
	case until == 0 && pt.metReserve(res):
		w := pt.candidates[res.Granted].waiter
		p.lowShutUntil, p.shutFor = now.Add(res.Soonest), w
		held = append(held, w)
	}
	for _, w := range held {
		if why := w.hopeless(now); why != nil && w.shutOut() {
			e.refuseLocked(w, why, e.reasonLocked(w))
		}
	}
}

// metReserve reports whether a low call that still waits was stopped by a quota that refills
// slowly or not at all.
func (pt *part) metReserve(res *store.SyncResult) bool {
	if !pt.class.low || res.Obstacle != store.BucketDry || res.Soonest == 0 || pt.candidates[res.Granted].waiter.done {
		return false
	}
	quota, exact := pt.state.QuotaOf(res.Bucket)
	return exact && (quota.Shape == stated.Fixed || quota.Window > time.Minute)
}
