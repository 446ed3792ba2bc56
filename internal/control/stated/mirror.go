package stated

import (
	"cmp"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

const (
	// transit is how much the times that requests take to arrive may differ.
	transit = 150 * time.Millisecond

	// A mirror holds back at most these shares of a quota. In a fixed window
	// that is lost each time the window ends.
	mostHeldOfBucket = 0.25
	mostHeldOfFixed  = 0.02

	// MostHeadroom is the largest share of a bucket that low calls leave for an urgent one.
	MostHeadroom = 0.25
)

// mirror describes the bucket that stands for the quota.
func (q *Quota) mirror(slot int, traffic *Traffic) store.Quota {
	b := store.Quota{ID: MirrorBucket + uint8(slot), Unit: unitOf(slot)}
	b.Capacity = q.Capacity - q.holdBack(b.Unit, traffic.Largest[b.Unit], traffic.Latency)
	switch q.Shape {
	case Fixed:
		b.Period = q.Window
	case Sliding:
		b.Rate = q.rate()
	default:
		// What depends on this instance's calls is a Reserve, which other instances can see.
		b.Rate, b.Capacity = q.FleetRate(), q.Capacity-q.holdBack(b.Unit, 0, 0)
		b.Reserve = q.reserve(b.Unit, traffic)
	}
	return b
}

// reserve returns what a call must leave in a refilling mirror, beyond the hold-back that all have.
func (q *Quota) reserve(unit store.Unit, traffic *Traffic) float64 {
	common := q.holdBack(unit, 0, 0)
	size := traffic.Largest[unit]
	if traffic.Small {
		size *= smallShare
	}
	own := q.holdBack(unit, size, traffic.Latency) - common

	next := traffic.Headroom[unit]
	if next == 0 {
		return own
	}
	needed := next + q.holdBack(unit, next, traffic.Latency) - common
	return max(own, min(needed, MostHeadroom*q.Capacity))
}

// holdBack returns how much less than the quota its mirror holds, for calls of a size and
// length. That allows for requests that arrive out of order, and for estimates that are off.
func (q *Quota) holdBack(unit store.Unit, size float64, latency time.Duration) float64 {
	held := q.Resolution / 2
	if unit != store.Requests {
		held += size / 2
	}
	switch q.Shape {
	case Fixed:
		return min(held, q.Capacity*mostHeldOfFixed)
	case Sliding:
		return 0 // the even pace has the margin
	default:
		held = max(held, transit.Seconds()*q.rate())
		if q.ExternalRate > 0 {
			// Other clients may speed up, and a reading is as old as its call was long.
			held += size + max(transit, latency).Seconds()*q.ExternalRate/2
		}
		return min(held, q.Capacity*mostHeldOfBucket)
	}
}

// correctMirror tells the store what was left of the quota when the request arrived.
func (q *Quota) correctMirror(slot int, limit *dialect.Limit, changed bool, r *Reply, out *store.Corrections) {
	o := store.Observation{Bucket: MirrorBucket + uint8(slot), Stamp: r.Stamp, Debt: q.debt(unitOf(slot), limit, r)}
	if changed {
		out.SetDebt(o.Bucket, o.Debt) // the old debt was to another quota
	}
	laterCallsMayBeAhead := r.Latest.Epoch == r.Stamp.Epoch && r.Latest.At.Sub(r.Stamp.At) < transit
	if r.Throttled && laterCallsMayBeAhead {
		// Date the refusal after them, so that their replies cannot undo what it has shown.
		o.Stamp.Taken = r.Latest.Taken
	}
	if limit.Reset >= 0 {
		o.Reset = q.windowEnd(limit, r)
	}
	out.Observe(o)
}

// debt returns how much of the quota the fleet must count as used, by one reading.
func (q *Quota) debt(unit store.Unit, limit *dialect.Limit, r *Reply) float64 {
	level, _ := q.level(limit)
	debt := max(0, q.Capacity-level)
	if q.Shape != Sliding { // whose even pace has counted them already
		debt += r.Quote.unbilled(unit, r.Stamp.InFlight, r.Latency)
	}
	if q.Shape == Bucket {
		// Leave other clients their share of the room. If each took all of it, all would be refused.
		room := max(0, level-q.holdBack(unit, r.Quote.Cost[unit], r.Latency))
		debt += min(room, room*q.ExternalRate/q.rate()+q.overtaken(unit, r))
	}
	return debt
}

// windowEnd returns when the quota's window has surely ended.
func (q *Quota) windowEnd(limit *dialect.Limit, r *Reply) store.Time {
	latest := limit.Reset + limit.ResetGrain // it may have been rounded down
	if limit.Reset <= q.Window {
		latest = min(latest, q.Window)
	}
	end := r.Stamp.At.Add(latest + min(transit, q.Window/20))
	if r.Throttled && r.Wait >= limit.Reset-limit.ResetGrain {
		return min(end, r.At.Add(r.Wait)) // so that the first call after the pause counts in the new window
	}
	return end
}

// Calls that are admitted together arrive in any order, so a reply's remainder may be off
// by those that changed places. The hold-back covers that at the quota's own rate.
// The functions below measure what a burst adds, as when a fleet empties a full quota at once.

// overtaken returns the cost of the calls that were admitted before this one, but may have
// arrived after it. They make the quota look fuller than it is.
func (q *Quota) overtaken(unit store.Unit, r *Reply) float64 {
	meanCost := r.Stamp.Taken[unit] / max(1, r.Stamp.Taken[store.Requests])
	inFlight := float64(max(0, r.Stamp.InFlight-1)) * meanCost
	length := cmp.Or(r.Latency, r.Stamp.At.Sub(r.BusySince)) // if no call has ended, they take at least that
	before := q.excessInTransit(inFlight, max(length, r.At.Sub(r.Stamp.At)))
	return max(before, min(inFlight, q.disorder(unit, r)))
}

// disorder returns how far a reading may be off, if the burst went on after its call.
func (q *Quota) disorder(unit store.Unit, r *Reply) float64 {
	return q.excessInTransit(r.Latest.Taken[unit]-r.Stamp.Taken[unit], r.Latest.At.Sub(r.Stamp.At))
}

// excessInTransit returns how much more is in transit than at the quota's rate, if so much was
// taken in a period.
func (q *Quota) excessInTransit(taken float64, period time.Duration) float64 {
	rate := taken / max(period, transit).Seconds()
	return max(0, rate-q.rate()) * transit.Seconds()
}
