package stated

import (
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

const (
	// timerSlack is how late a timer may fire without a call's turn being lost.
	timerSlack = 50 * time.Millisecond

	// slidingMargin is the share of a sliding window that an even pace leaves unused.
	slidingMargin = 0.01

	// A fixed window may be spent at fixedSpeedup times its rate.
	fixedSpeedup = 8
)

// evenPace describes the bucket that spreads calls over a fixed or sliding window.
func (q *Quota) evenPace(slot int, at *store.Stamp, traffic *Traffic) store.Quota {
	b := store.Quota{ID: EvenBucket + uint8(slot), Unit: unitOf(slot)}
	size := max(1, traffic.Largest[b.Unit])
	if q.Shape == Fixed {
		// It may be spent early, but not all at once: replies can correct the mirror
		// only if calls arrive in about the order of their admission.
		b.Rate = max(fixedSpeedup*q.rate(), size/timerSlack.Seconds())
		b.Capacity = size + b.Rate*timerSlack.Seconds()/10
		return b
	}

	b.Rate = q.FleetRate() * (1 - slidingMargin)
	if b.Unit != store.Requests {
		b.Rate *= 1 - min(1, size/q.Limit)/2
	}
	b.Capacity = size + max(b.Rate*timerSlack.Seconds(), min(size, q.Limit*slidingMargin/2))
	// Calls may get ahead of the pace only while the window is known to have room. A burst
	// leaves a sliding window empty until it expires, while the mirror goes on refilling.
	if room := q.room(b.Unit, at) - size; room > 0 && q.ExternalRate == 0 {
		b.Capacity = max(b.Capacity, q.lead(at.Accepted(b.Unit), at.At)+room)
	}
	return b
}

// startEvenPace charges a new even pace for the burst that went before the window was known to slide.
func (q *Quota) startEvenPace(slot int, limit *dialect.Limit, r *Reply, out *store.Corrections) {
	unit := unitOf(slot)
	burst := min(q.Limit-limit.Remaining, r.Stamp.Taken[unit])
	due := max(r.Quote.Cost[unit], q.rate()*r.Stamp.At.Sub(q.Since).Seconds())
	out.Observe(store.Observation{Bucket: EvenBucket + uint8(slot), Stamp: r.Stamp, Debt: max(0, burst-due)})
}

// RefundEvenPaces gives back what a refused call took from each even pace. No reply
// corrects those, as replies do the mirrors.
func (l *Limits) RefundEvenPaces(cost *store.Cost, throttled bool, out *store.Corrections) {
	for slot := range store.Units {
		unit := unitOf(slot)
		refundedByEngine := unit != store.Requests && throttled
		if l.Quotas[slot].Shape != Bucket && !refundedByEngine {
			out.Settle(EvenBucket+uint8(slot), -cost[unit])
		}
	}
}

// lead returns how far ahead of an even pace the fleet is at least, when it has taken so much.
func (q *Quota) lead(taken float64, now store.Time) float64 {
	then := &q.Earlier
	due := q.FleetRate() * now.Sub(then.At).Seconds()
	return max(0, then.Lead+taken-then.Taken-due)
}

// room returns the last reading of a quota, less what the fleet has taken since. After
// that reading's reset, it counts down from the whole limit.
func (q *Quota) room(unit store.Unit, at *store.Stamp) float64 {
	then := &q.Earlier
	if then.Epoch != at.Epoch {
		return 0
	}
	level := then.Level
	if at.At >= then.Full {
		level = q.Limit
	}
	return level - q.Resolution - (at.Accepted(unit) - then.Taken)
}
