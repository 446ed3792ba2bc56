package engine

import (
	"cmp"
	"maps"
	"math"
	"math/rand/v2"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/store"
)

// assumedLatency is how long calls are taken to last until one has ended.
const assumedLatency = 5 * time.Second

// turns lets an instance use a share of less than one call, while the store cannot count
// the fleet's calls. With a cap of 100 among 1,000 instances, one call each would be ten
// times the cap. So after each call an instance rests, for a random time in proportion to
// that call's length.
//
// It has an entry for each pool, and one under the zero Key for the total. Engine.mu guards it.
type turns map[store.Key]*turn

// A turn is an instance's use of one limit.
type turn struct {
	next  time.Time // no call starts before this
	pool  *pool     // of the call that was last let through; nil once its rest has begun
	began time.Time // when that was
}

// next returns the soonest that a call in a pool may start.
func (ts turns) next(p *pool) (at time.Time) {
	for _, key := range [...]store.Key{p.key, 0} {
		if t := ts[key]; t != nil {
			at = later(at, t.next)
		}
	}
	return at
}

// dropUnknown forgets the pools that the instance has dropped, so that a long outage costs no memory.
func (ts turns) dropUnknown(pools map[store.Key]*pool) {
	maps.DeleteFunc(ts, func(key store.Key, _ *turn) bool { return key != 0 && pools[key] == nil })
}

// takeTurn reports whether a demand's turn has come in its pool and in the total.
func (r *round) takeTurn(pt *part, demand *store.Demand) bool {
	p, ts := pt.pool, r.session.turns
	latency := cmp.Or(p.meter.Latency, pt.state.Latency, assumedLatency)
	inPool, inTotal, rateGap := r.fractions(pt, demand)

	limits := [...]struct {
		key  store.Key
		duty float64
	}{{p.key, inPool}, {0, inTotal}}
	for _, limit := range limits {
		if ts[limit.key] == nil {
			ts[limit.key] = &turn{next: r.now.Add(firstRest(latency, limit.duty, rateGap))}
		}
		ts[limit.key].rest(limit.duty)
		rateGap = 0 // rates belong to the pool
	}
	if r.now.Before(ts.next(p)) {
		return false
	}
	for _, limit := range limits {
		if t := ts[limit.key]; t.pool == nil || t.pool.inFlight.Total() == 0 {
			t.pool, t.began = p, r.now
		}
	}
	return true
}

// rest begins the rest that follows a call, once that has ended.
func (t *turn) rest(duty float64) {
	if t.pool == nil || t.pool.inFlight.Total() > 0 || !t.pool.endedAt.After(t.began) {
		return
	}
	held := t.pool.endedAt.Sub(t.began)
	t.next = t.pool.endedAt.Add(randomUpTo(2 * held.Seconds() * (1/duty - 1)))
	t.pool = nil
}

// firstRest spreads the fleet's first turns. Where slots are short, it also leaves time for
// the calls that the store had admitted to end.
func firstRest(latency time.Duration, duty, rateGap float64) time.Duration {
	rest := randomUpTo(rateGap)
	if duty < 1 {
		rest = max(rest, latency+randomUpTo(2*latency.Seconds()/duty))
	}
	return rest
}

func randomUpTo(seconds float64) time.Duration {
	return time.Duration(rand.Float64() * min(seconds, math.MaxInt32) * float64(time.Second))
}

// fractions returns the parts of the time in which the instance may hold a slot of a pool
// and of the total. If its share of some bucket is smaller than the demand, rateGap is the
// seconds in which that share refills.
//
// The guesses with which a pool starts are left out, since probing would soon pass them.
func (r *round) fractions(pt *part, demand *store.Demand) (inPool, inTotal, rateGap float64) {
	var plan store.Plan
	pt.rules.Plan(&plan, &pt.state, &pt.at, pt.pool.meter.Recent())
	probing := plan.Lifted && !pt.rules.Bounds(&pt.state, &pt.at).Firm
	peers := cmp.Or(pt.pool.peers, r.session.fleetPeers)

	inPool, inTotal = 1, 1
	if !probing {
		inPool = duty(control.AtOnce(&plan), peers)
	}
	if total := pt.rules.Total; total.Value > 0 && (total.Set || !plan.Lifted) {
		inTotal = duty(total.Value, r.session.fleetPeers)
	}
	if r.session.lost == nil {
		return inPool, inTotal, 0 // the store has the buckets
	}
	for _, q := range plan.Buckets {
		fleetCost := demand.Cost[q.Unit] * float64(peers)
		guessed := probing && control.IsPace(q.ID)
		if peers > 1 && q.Rate > 0 && fleetCost > q.Capacity && !guessed {
			rateGap = max(rateGap, fleetCost/q.Rate)
		}
	}
	return inPool, inTotal, rateGap
}

// duty returns the part of the time in which each of some instances may hold one of a
// limit's slots. Their turns overlap at random, so together they aim three standard
// deviations below the limit, though at no less than half of it.
func duty(limit, peers int) float64 {
	if peers <= limit {
		return 1
	}
	slots := float64(limit)
	return max(slots/2, slots-3*math.Sqrt(slots)) / float64(peers)
}
