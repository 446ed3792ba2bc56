package control

import (
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// A Shape is the way in which a quota comes back.
type Shape uint8

// The shapes.
const (
	Bucket  Shape = iota // steadily
	Fixed                // all at once, when its window ends
	Sliding              // each charge one window later, or in no known way
)

// A Reading is a quota as one request found it.
type Reading struct {
	Epoch   store.Time `json:"epoch,omitzero"`
	At      store.Time `json:"at,omitzero"`
	Full    store.Time `json:"whole,omitzero"` // when it was to be full again
	Level   float64    `json:"level,omitzero"`
	Taken   float64    `json:"taken,omitzero"`   // by the fleet until then
	Refused int        `json:"refused,omitzero"` // likewise
	Lead    float64    `json:"lead,omitzero"`    // how far that was ahead of an even pace, in a sliding window
}

// accepted returns what the fleet has taken, without what was refused. Tokens are refunded.
func accepted(at *store.Stamp, unit store.Unit) float64 {
	if unit == store.Requests {
		return at.Taken[unit] - float64(at.Refused)
	}
	return at.Taken[unit]
}

// checkShape tests one reading against the belief that the quota is a bucket.
func (q *HeaderQuota) checkShape(limit *dialect.Limit, first bool) {
	if limit.Reset < 0 || limit.Remaining < 0 {
		if !q.ShapeKnown && q.Window <= longWindow {
			q.Shape = Sliding // an even pace suits every shape
		}
		return
	}
	least, most := q.impliedCapacity(limit)
	switch {
	case q.Shape != Bucket, least <= q.Capacity && q.Capacity <= most:
	case first && most < q.Limit:
		q.Capacity = max(1, (least+most)/2)
	default:
		// Whatever it is, it is safe to expect nothing back before the reset.
		q.Shape, q.ShapeKnown, q.Capacity = Fixed, false, q.Limit
	}
}

// fitsLater reports whether a reading suits a bucket better if it was taken a while after
// the request's arrival. The reset is an instant, and the remainder says how long before it.
func fitsLater(limit *dialect.Limit, while time.Duration) bool {
	refill := seconds((limit.Limit - limit.Remaining) / limit.Limit * limit.Window.Seconds())
	return limit.Remaining >= 0 && limit.Reset >= 0 && limit.Reset-refill > while/2
}

// impliedCapacity bounds the capacity of a bucket that would give this reading.
func (q *HeaderQuota) impliedCapacity(limit *dialect.Limit) (least, most float64) {
	capacity := limit.Remaining + limit.Reset.Seconds()*q.rate()
	slack := limit.Grain/2 + (2*limit.ResetGrain+3*transit).Seconds()*q.rate()
	return capacity - slack, capacity + 1 + slack // a remainder is rounded down
}

// level returns what was left, and how far that may be off. Where the reset is
// finer than the remainder, as with a few requests a minute, it gives the fraction.
func (q *HeaderQuota) level(limit *dialect.Limit) (level, resolution float64) {
	coarse, fine := max(1, limit.Grain), limit.ResetGrain.Seconds()*q.rate()
	if q.Shape != Bucket || q.Capacity != q.Limit || limit.Reset < 0 || fine >= coarse/2 {
		return limit.Remaining, coarse
	}
	level = q.Capacity - limit.Reset.Seconds()*q.rate() - fine
	return max(limit.Remaining-limit.Grain/2, min(level, limit.Remaining+max(1, limit.Grain/2))), fine
}

// compare sets a reading against an earlier one. Two readings of a quota that was
// never full between them show its shape, and what other clients take of it.
func (q *HeaderQuota) compare(limit *dialect.Limit, unit store.Unit, f *Feedback) {
	reset := limit.Reset
	if reset < 0 && q.Shape != Sliding && q.ExternalRate == 0 {
		return
	} else if reset < 0 {
		reset = q.Window // the level alone shows what room there is
	}
	level, resolution := q.level(limit)
	then := q.Earlier
	now := Reading{
		Epoch: f.Stamp.Epoch, At: f.Stamp.At, Full: f.Stamp.At.Add(reset),
		Level: level, Taken: accepted(&f.Stamp, unit), Refused: f.Stamp.Refused,
	}
	if unit == store.OutputTokens { // which we count at admission, and the provider as it answers
		now.Taken -= float64(f.Stamp.InFlight) * (f.Quote.Cost[unit] - float64(f.Quote.Reserved.Output))
	}
	if f.throttled() {
		now.Taken -= f.Quote.Cost[unit]
	} else if level+f.Quote.Cost[unit] >= q.Capacity {
		q.ExternalRate = 0 // the call found it full
	}

	tolerance := limit.ResetGrain + transit
	span := q.span(resolution, tolerance)
	elapsed := now.At.Sub(then.At)
	if then.Epoch == now.Epoch && elapsed < span {
		return
	}
	if reset < min(2*span, q.Window/4) && level > q.Capacity/2 {
		// It is too nearly full to matter, and not worth a write to the store.
		q.Earlier, q.ExternalRate = Reading{}, 0
		return
	}
	if q.Shape == Sliding && then.Epoch == now.Epoch {
		now.Lead = q.lead(now.Taken, now.At)
	}
	q.Earlier = now
	var disorder float64 // in a rush, either reading may be off by the calls that changed places
	if q.Shape == Bucket {
		disorder = q.disorder(unit, f)
		q.Earlier.Level -= disorder
	}
	if then.Epoch != now.Epoch || now.At.Add(tolerance) >= then.Full {
		return
	}

	noise := resolution + disorder + min(f.Quote.Cost[unit], transit.Seconds()*q.rate())
	switch {
	case q.Shape == Bucket:
		if unit == store.Requests {
			noise += float64(now.Refused - then.Refused) // which then may have counted as accepted
		}
		q.findExternalRate(&then, &now, noise)
	case q.ExternalRate > 0 && now.Refused > then.Refused+1: // what the fleet took is in doubt
	case q.ExternalRate > 0:
		spareRate := max(0, now.Level-noise-q.Limit*paceMargin) / q.Window.Seconds()
		q.ExternalRate = max(0, q.ExternalRate-spareRate*elapsed.Seconds()/(reclaimShare*q.Window.Seconds()))
	case limit.Reset >= 0 && !f.throttled():
		q.findShape(&then, &now, limit, tolerance)
	}
}

// span returns how far apart two readings must be for their rounding not to matter.
func (q *HeaderQuota) span(resolution float64, tolerance time.Duration) time.Duration {
	byLevel := max(shortestPause, q.Window/1000, seconds(3*resolution/q.rate()))
	switch {
	case q.Shape == Bucket: // only its level is compared
		return byLevel
	case q.ShapeKnown:
		return max(byLevel, 3*tolerance)
	default:
		return max(shortestPause, 3*tolerance/2)
	}
}

// findShape tells the shapes apart by how calls moved the time of the reset.
func (q *HeaderQuota) findShape(then, now *Reading, limit *dialect.Limit, tolerance time.Duration) {
	least, most := q.impliedCapacity(limit)
	if least <= q.Limit && now.Taken-then.Taken <= 2*tolerance.Seconds()*q.rate() {
		return // it may be a bucket, whose reset so few calls would hardly have moved
	}
	before := then.Level + then.Full.Sub(then.At).Seconds()*q.rate()
	q.ShapeKnown = true
	switch {
	case now.Full.Sub(then.Full).Abs() <= tolerance:
		q.Shape = Fixed
	case limit.Reset > q.Window-tolerance:
		q.Shape = Sliding
	case least-1 <= before && before <= most && least <= q.Limit:
		q.Shape = Bucket
		if most < q.Limit {
			q.Capacity = max(1, (least+most)/2)
		}
	}
}

// findExternalRate takes a shortfall beyond the noise for the work of other clients.
func (q *HeaderQuota) findExternalRate(then, now *Reading, noise float64) {
	elapsed := now.At.Sub(then.At).Seconds()
	missing := then.Level + q.rate()*elapsed - (now.Taken - then.Taken) - now.Level
	// A remainder that stays at 0 while calls succeed is wrong, and shows no other client.
	stuckAtZero := max(then.Level, now.Level) == 0 && now.Refused == then.Refused
	if missing < noise || q.Window > longWindow || stuckAtZero {
		missing = 0
	}
	// Quick to give way and slower to take back, since a mistake costs refusals. But one
	// reading may be wrong, so it takes at most half of the rate that the fleet has left.
	rate := min(missing/elapsed, (q.ExternalRate+q.rate())/2, mostExternal*q.rate())
	q.ExternalRate = max(rate, (rate+q.ExternalRate)/2)
	if q.ExternalRate < q.rate()*slidingMargin {
		q.ExternalRate = 0
	}
}
