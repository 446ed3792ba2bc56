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

// reservedUntil returns when a round has found that low calls may go again, if a window is in
// its reserve. Otherwise it returns the zero time.
func (pt *part) reservedUntil(share float64, res *store.SyncResult, now time.Time) time.Time {
	if until := pt.state.ReservedUntil(share, &pt.at); until != 0 {
		return pt.pool.wall(until)
	}
	if !pt.class.low || share == 0 || res.Obstacle != store.BucketDry {
		return time.Time{}
	}
	quota, exact := pt.state.QuotaOf(res.Bucket)
	if exact && (quota.Shape == stated.Fixed || quota.Window > time.Minute) && res.Soonest > 0 {
		return now.Add(res.Soonest)
	}
	return time.Time{}
}

// shut reports whether a line's calls wait for a window that is in its reserve.
func (l *line) shut() bool {
	return l.priority < store.Normal && !l.pool.lowShutUntil.IsZero()
}

func (w *waiter) shutOut() bool { return w.line != nil && w.line.shut() }

// shutLowLocked shuts a pool's low lines until a time, and refuses the calls that cannot wait so long.
func (e *Engine) shutLowLocked(p *pool, until, now time.Time) {
	if until.Sub(p.lowShutUntil).Abs() < reviewShift {
		return
	}
	p.lowShutUntil = until
	for _, w := range p.waiters() {
		if why := w.hopeless(now); why != nil && w.shutOut() {
			e.refuseLocked(w, why, e.reasonLocked(w))
		}
	}
}
