package stated

import (
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// minReadingGap is the least time between two readings that are compared.
const minReadingGap = 500 * time.Millisecond

// A Shape is the way in which a quota comes back. Its values are stored.
type Shape uint8

// The shapes.
const (
	Bucket  Shape = iota // steadily
	Fixed                // all at once, when its window ends
	Sliding              // each charge one window later, or in no known way
)

// A Reading is a quota as one request found it. The JSON is a stored format.
type Reading struct {
	Epoch   store.Time `json:"epoch,omitzero"`
	At      store.Time `json:"at,omitzero"`
	Full    store.Time `json:"whole,omitzero"` // when it was to be full again
	Level   float64    `json:"level,omitzero"`
	Taken   float64    `json:"taken,omitzero"`   // by the fleet until then
	Refused int        `json:"refused,omitzero"` // likewise
	Lead    float64    `json:"lead,omitzero"`    // how far that was ahead of an even pace, in a sliding window
}

// checkShape tests one reading against the assumption that the quota is a bucket.
func (q *Quota) checkShape(limit *dialect.Limit, first bool) {
	if limit.Reset < 0 || limit.Remaining < 0 {
		if !q.ShapeKnown && !q.long() {
			q.Shape = Sliding // an even pace suits every shape
		}
		return
	}
	if q.Shape != Bucket || q.fitsCapacity(limit) {
		return
	}
	if least, most := q.impliedCapacity(limit); first && most < q.Limit {
		q.Capacity = max(1, (least+most)/2)
		return
	}
	// It is no bucket. Whatever it is, it is safe to expect nothing back before the reset.
	q.Shape, q.ShapeKnown, q.Capacity = Fixed, false, q.Limit
}

// impliedCapacity bounds the capacity of a bucket that would give this reading.
func (q *Quota) impliedCapacity(limit *dialect.Limit) (least, most float64) {
	capacity := limit.Remaining + limit.Reset.Seconds()*q.rate()
	slack := limit.Grain/2 + (2*limit.ResetGrain+3*transit).Seconds()*q.rate()
	return capacity - slack, capacity + 1 + slack // a remainder is rounded down
}

// fitsCapacity reports whether a bucket of the known capacity could give this reading.
func (q *Quota) fitsCapacity(limit *dialect.Limit) bool {
	least, most := q.impliedCapacity(limit)
	return least <= q.Capacity && q.Capacity <= most
}

// level returns what was left, and how far that may be off. Where the reset is
// finer than the remainder, as with a few requests a minute, it gives the fraction.
func (q *Quota) level(limit *dialect.Limit) (level, resolution float64) {
	byRemainder := max(1, limit.Grain)
	byReset := limit.ResetGrain.Seconds() * q.rate()
	plainBucket := q.Shape == Bucket && q.Capacity == q.Limit
	if !plainBucket || limit.Reset < 0 || byReset >= byRemainder/2 {
		return limit.Remaining, byRemainder
	}
	level = q.Capacity - limit.Reset.Seconds()*q.rate() - byReset
	least, most := limit.Remaining-limit.Grain/2, limit.Remaining+max(1, limit.Grain/2)
	return max(least, min(level, most)), byReset
}

// newReading returns a reading with the given level and time until the quota is full.
func newReading(unit store.Unit, level float64, reset time.Duration, r *Reply) Reading {
	reading := Reading{
		Epoch: r.Stamp.Epoch, At: r.Stamp.At, Full: r.Stamp.At.Add(reset),
		Level: level, Taken: r.Stamp.Accepted(unit), Refused: r.Stamp.Refused,
	}
	if unit == store.OutputTokens { // which we count at admission, and the provider as it answers
		reading.Taken -= float64(r.Stamp.InFlight) * (r.Quote.Cost[unit] - float64(r.Quote.Reserved.Output))
	}
	if r.Throttled {
		reading.Taken -= r.Quote.Cost[unit]
	}
	return reading
}

// compare sets a reading against an earlier one, and keeps it for the next. Two readings of a
// quota that was never full between them show its shape, and what other clients take of it.
func (q *Quota) compare(limit *dialect.Limit, unit store.Unit, r *Reply) {
	reset := limit.Reset
	if reset < 0 {
		if q.Shape != Sliding && q.ExternalRate == 0 {
			return
		}
		reset = q.Window // the level alone shows what room there is
	}
	level, resolution := q.level(limit)
	then, now := q.Earlier, newReading(unit, level, reset, r)
	if foundFull := !r.Throttled && level+r.Quote.Cost[unit] >= q.Capacity; foundFull {
		q.ExternalRate = 0
	}

	tolerance := limit.ResetGrain + transit
	gap := q.readingGap(resolution, tolerance)
	sameEpoch := then.Epoch == now.Epoch
	if sameEpoch && now.At.Sub(then.At) < gap {
		return
	}
	if nearlyFull := reset < min(2*gap, q.Window/4) && level > q.Capacity/2; nearlyFull {
		q.Earlier, q.ExternalRate = Reading{}, 0 // so that a quota far from its limit causes no writes
		return
	}

	if q.Shape == Sliding && sameEpoch {
		now.Lead = q.lead(now.Taken, now.At)
	}
	var disorder float64
	if q.Shape == Bucket {
		disorder = q.disorder(unit, r)
	}
	q.Earlier = now
	q.Earlier.Level -= disorder

	if neverFull := sameEpoch && now.At.Add(tolerance) < then.Full; neverFull {
		noise := resolution + disorder + min(r.Quote.Cost[unit], transit.Seconds()*q.rate())
		q.learnFrom(&then, &now, noise, limit, r)
	}
}

// learnFrom takes two readings, whose levels may be off by noise.
func (q *Quota) learnFrom(then, now *Reading, noise float64, limit *dialect.Limit, r *Reply) {
	switch {
	case q.Shape == Bucket:
		if limit.Unit == dialect.Requests {
			noise += float64(now.Refused - then.Refused) // which then may have counted as accepted
		}
		q.measureOthers(then, now, noise)
	case q.ExternalRate > 0:
		q.reclaim(then, now, noise)
	case limit.Reset >= 0 && !r.Throttled:
		q.findShape(then, now, limit)
	}
}

// readingGap returns how far apart two readings must be for their rounding not to matter.
func (q *Quota) readingGap(resolution float64, tolerance time.Duration) time.Duration {
	byLevel := max(minReadingGap, q.Window/1000, seconds(3*resolution/q.rate()))
	switch {
	case q.Shape == Bucket: // only its level is compared
		return byLevel
	case q.ShapeKnown:
		return max(byLevel, 3*tolerance)
	default:
		return max(minReadingGap, 3*tolerance/2)
	}
}

// findShape tells the shapes apart by how calls moved the time of the reset.
func (q *Quota) findShape(then, now *Reading, limit *dialect.Limit) {
	tolerance := limit.ResetGrain + transit
	least, most := q.impliedCapacity(limit)
	mayBeBucket := least <= q.Limit
	if mayBeBucket && now.Taken-then.Taken <= 2*tolerance.Seconds()*q.rate() {
		return // so few calls would hardly have moved a bucket's reset
	}
	earlierCapacity := then.Level + then.Full.Sub(then.At).Seconds()*q.rate()
	q.ShapeKnown = true
	switch {
	case now.Full.Sub(then.Full).Abs() <= tolerance:
		q.Shape = Fixed
	case limit.Reset > q.Window-tolerance:
		q.Shape = Sliding
	case mayBeBucket && least-1 <= earlierCapacity && earlierCapacity <= most:
		q.Shape = Bucket
		if most < q.Limit {
			q.Capacity = max(1, (least+most)/2)
		}
	}
}

// seconds converts to a Duration, without overflow.
func seconds(s float64) time.Duration {
	return time.Duration(min(s, math.MaxInt32) * float64(time.Second))
}
