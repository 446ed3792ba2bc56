package control

import (
	"math"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// A HeaderQuota is a quota that the provider has described. The store keeps a bucket
// that mirrors it, which each reply corrects.
type HeaderQuota struct {
	Seen       store.Time    `json:"seen,omitzero"`
	Since      store.Time    `json:"since,omitzero"` // the admission of the call that first saw this limit
	Limit      float64       `json:"limit,omitzero"`
	Window     time.Duration `json:"window,omitzero"`
	Capacity   float64       `json:"capacity,omitzero"` // some buckets hold less than a window's worth
	Resolution float64       `json:"grain,omitzero"`    // to which the remainder is rounded

	FromErrorBody bool `json:"hearsay,omitzero"` // no header has stated it

	// Disputed is what the last reply stated instead of Limit, if it differed: another
	// limit, or notStated. It is believed if the next reply agrees.
	Disputed float64 `json:"disputed,omitzero"`

	// Raised is set if Limit replaced a lower limit. A gateway may alternate between the
	// headers of two keys, so for a while only a 429 can restore the lower one.
	Raised bool `json:"raised,omitzero"`

	Shape        Shape   `json:"shape,omitzero"`
	ShapeKnown   bool    `json:"sure,omitzero"`
	ExternalRate float64 `json:"neighbour,omitzero"` // what other clients take of it, each second
	Earlier      Reading `json:"anchor,omitzero"`    // to compare the next reading with
}

const notStated = -1

// rate returns the stated rate, per second.
func (q *HeaderQuota) rate() float64 { return q.Limit / q.Window.Seconds() }

func (q *HeaderQuota) valid() bool {
	return q.Seen == 0 || q.Limit > 0 && q.Capacity > 0 && q.Window > 0 && q.ExternalRate >= 0 && q.ExternalRate < q.rate()
}

// Current reports whether the quota was stated, and lately enough to hold.
func (q *HeaderQuota) Current(now store.Time) bool {
	if q.FromErrorBody { // nothing would tell us if it were raised
		return now.Sub(q.Seen) < longWindow
	}
	return q.Seen != 0 && now.Sub(q.Seen) < forgetAfter
}

func (q *HeaderQuota) inHeaders(now store.Time) bool { return !q.FromErrorBody && q.Current(now) }

// hasHeaders reports whether the provider's headers state the pool's limits.
func (s *State) hasHeaders(now store.Time) bool {
	for i := range s.Quotas {
		if s.Quotas[i].inHeaders(now) {
			return true
		}
	}
	return s.Concurrency > 0
}

// statedRate returns the requests a second of the short window, or 0.
func (s *State) statedRate(now store.Time) float64 {
	if q := &s.Quotas[store.Requests]; q.Current(now) {
		return q.rate()
	}
	return 0
}

// slides reports whether it is sliding windows, and no other quota, that a 429's limits show
// to be empty. Their reset is when the newest call expires, and one call fits much sooner.
func (s *State) slides(limits []dialect.Limit, call *Quote) (found bool) {
	for i := range limits {
		limit := &limits[i]
		if limit.Unit == dialect.Concurrency || !hadNoRoom(limit, call) {
			continue
		}
		q := &s.Quotas[slotOf(limit)]
		if q.Shape != Sliding || !q.ShapeKnown || q.Window > longWindow {
			return false
		}
		found = true
	}
	return found
}

// slotOf returns the index of a limit in [State.Quotas].
func slotOf(limit *dialect.Limit) int {
	if limit.Window > longWindow {
		return int(limit.Unit) + store.Units
	}
	return int(limit.Unit)
}

func unitOf(slot int) store.Unit { return store.Unit(slot % store.Units) }

// readQuotas takes in the limits that a reply states, and adds what it says of their
// levels to out. It reports whether one of them had no room for the call.
func (s *State) readQuotas(f *Feedback, out *Corrections) (empty bool) {
	if !f.HasHeaders {
		return false
	}
	var stated [len(s.Quotas)]bool
	atOnce := notStated
	for i := range f.Limits {
		limit := &f.Limits[i]
		if limit.Unit == dialect.Concurrency {
			atOnce = int(max(1, min(limit.Limit, NoLimit)))
			continue
		}
		slot, fromBody := slotOf(limit), i >= len(f.Limits)-f.FromBody
		q := &s.Quotas[slot]
		stated[slot] = true
		if !q.believe(limit, fromBody, f) {
			continue
		}
		if slot == int(store.Requests) && q.Seen != 0 && limit.Limit > q.Limit {
			s.Inferred, s.Window = Inferred{}, Window{} // they were measured under the old quota
		}
		q.read(limit, fromBody, f, out)
		if limit.Remaining < 0 {
			continue
		}
		s.checkMaxTokens(limit, f)
		if !fromBody && f.throttled() && hadNoRoom(limit, &f.Quote) {
			empty = true
			q.giveWay(f, &s.Alarm)
		}
	}

	// Only a success says anything by what it omits. A stream's headers come before its verdict.
	complete := !f.Judged || f.is(dialect.Success)
	for slot := range s.Quotas {
		if complete && !stated[slot] {
			s.Quotas[slot].omitted(f)
		}
	}
	if complete || atOnce != notStated {
		s.readConcurrency(atOnce, f)
	}
	return empty
}

// readConcurrency takes in the calls at once that a reply states, or notStated. As with a
// quota, it takes two replies in a row to change what is known.
func (s *State) readConcurrency(stated int, f *Feedback) {
	if max(0, stated) == s.Concurrency || stated == s.DisputedConcurrency || s.Concurrency == 0 && f.first() {
		s.Concurrency, s.DisputedConcurrency = max(0, stated), 0
	} else {
		s.DisputedConcurrency = stated
	}
}

// hadNoRoom reports whether a quota's remainder may have been too small for the call.
func hadNoRoom(limit *dialect.Limit, call *Quote) bool {
	const estimateError = 1.5
	need := 1.0
	if limit.Unit != dialect.Requests && limit.Unit != dialect.Concurrency {
		need = max(1, estimateError*call.Cost[limit.Unit]) + limit.Grain
	}
	return limit.Remaining >= 0 && limit.Remaining < need
}

// believe reports whether a reply's limit describes this quota. One that contradicts
// earlier replies may be a stray from another upstream, so it takes two in a row.
func (q *HeaderQuota) believe(limit *dialect.Limit, fromBody bool, f *Feedback) bool {
	known := q.inHeaders(f.At)
	justRaised := known && q.Raised && f.At.Sub(q.Since) < longWindow
	needsRefusal := justRaised && limit.Limit < q.Limit && !f.throttled()
	sameWindow := func(other dialect.Limit) bool { return other.Unit == limit.Unit && other.Window == q.Window }
	switch {
	case fromBody:
		return !known && limit.Window <= longWindow
	case known && limit.Window != q.Window && slices.ContainsFunc(f.Limits, sameWindow):
		return false // as one by the second, beside the one by the minute that has this slot
	case known && limit.Limit == q.Limit, limit.Limit == q.Disputed && !needsRefusal, !known && f.first():
		q.Disputed = 0
		return true
	case f.Stamp.At >= q.Since: // or it is a slow reply from before a change
		q.Disputed = limit.Limit
	}
	return false
}

// omitted takes a success that says nothing of the quota. Two in a row end it.
func (q *HeaderQuota) omitted(f *Feedback) {
	switch {
	case !q.inHeaders(f.At):
		q.Disputed = 0
	case q.Disputed == notStated:
		*q = HeaderQuota{}
	default:
		q.Disputed = notStated
	}
}

// describe records a quota's size, and reports whether that has changed.
func (q *HeaderQuota) describe(limit *dialect.Limit, fromBody bool, f *Feedback) (changed bool) {
	same := q.Current(f.At) && q.Limit == limit.Limit
	window := limit.Window
	switch {
	case same && q.keepsWindow(limit):
		window = q.Window
	case same && limit.Assumed:
		q.Shape, q.ShapeKnown = Bucket, false // they were judged at the wrong rate
	}
	changed = !same || q.Window != window || q.FromErrorBody != fromBody
	if changed {
		*q = HeaderQuota{
			Seen: f.At, Since: f.Stamp.At, Limit: limit.Limit, Window: window, Capacity: limit.Limit,
			FromErrorBody: fromBody, Shape: q.Shape, ShapeKnown: q.ShapeKnown,
			Raised: q.inHeaders(f.At) && limit.Limit > q.Limit,
		}
	}
	if fromBody || f.At.Sub(q.Seen) > time.Hour { // each change is a write to the store
		q.Seen = f.At
	}
	q.Resolution = limit.Grain
	q.checkShape(limit, changed)
	return changed
}

// keepsWindow reports whether the window that earlier replies showed stands against this
// reply's. One reading can fit another window by chance: a small bucket, when its reset
// is a second away, reads like a quota by the second.
func (q *HeaderQuota) keepsWindow(limit *dialect.Limit) bool {
	if limit.Assumed {
		return limit.Reset-limit.ResetGrain <= 2*q.Window // a bucket may hold more than a window's worth
	}
	least, most := q.impliedCapacity(limit)
	smallBucket := q.Shape == Bucket && q.Capacity < q.Limit
	return smallBucket && limit.Reset >= 0 && least <= q.Capacity && q.Capacity <= most
}

// read takes in a limit that is believed.
func (q *HeaderQuota) read(limit *dialect.Limit, fromBody bool, f *Feedback, out *Corrections) {
	if took := f.At.Sub(f.Stamp.At); limit.AtEnd && f.Latest.Epoch == f.Stamp.Epoch && fitsLater(limit, took) {
		// It is what a request that arrived at the answer's end would have found.
		late, end := *limit, *f
		late.Reset, late.AtEnd = max(0, limit.Reset-took), false
		end.Stamp = f.Latest
		end.Stamp.At, end.Stamp.InFlight = f.At, max(0, f.InFlight-1)
		q.read(&late, fromBody, &end, out)
		return
	}

	slot, wasSliding := slotOf(limit), q.Shape == Sliding
	changed := q.describe(limit, fromBody, f)
	if limit.Remaining < 0 {
		return
	}
	q.compare(limit, unitOf(slot), f)
	if q.Shape == Sliding && !wasSliding {
		// What went in a rush before the shape was known is owed to the even pace.
		rush := min(q.Limit-limit.Remaining, f.Stamp.Taken[unitOf(slot)])
		due := max(f.Quote.Cost[unitOf(slot)], q.rate()*f.Stamp.At.Sub(q.Since).Seconds())
		out.Observations = append(out.Observations, store.Observation{Bucket: evenBucket + uint8(slot), Stamp: f.Stamp, Debt: max(0, rush-due)})
	}
	q.observe(slot, limit, changed, f, out)
}

// observe tells the mirror what was left of the quota when the request arrived.
func (q *HeaderQuota) observe(slot int, limit *dialect.Limit, changed bool, f *Feedback, out *Corrections) {
	unit, mirror := unitOf(slot), mirrorBucket+uint8(slot)
	level, _ := q.level(limit)
	o := store.Observation{Bucket: mirror, Stamp: f.Stamp, Debt: max(0, q.Capacity-level)}
	if q.Shape != Sliding { // whose even pace has counted them already
		o.Debt += f.Quote.unbilled(unit, f.Stamp.InFlight, f.Latency)
	}
	if q.Shape == Bucket {
		// Other clients see the same room. If each took all of it, all would be refused.
		room := max(0, level-q.reserve(unit, f.Quote.Cost[unit], f.Latency))
		o.Debt += min(room, room*q.ExternalRate/q.rate()+q.overtaken(unit, f))
	}
	if changed {
		out.setDebt(mirror, o.Debt) // the old debt was to another quota
	}
	if f.throttled() && f.Latest.Epoch == f.Stamp.Epoch && f.Latest.At.Sub(f.Stamp.At) < transit {
		// Calls admitted together arrive in any order, and one that came early must
		// not undo what a refusal has shown.
		o.Stamp.Taken = f.Latest.Taken
	}
	if limit.Reset >= 0 {
		latest := limit.Reset + limit.ResetGrain // it may have been rounded down
		if limit.Reset <= q.Window {
			latest = min(latest, q.Window)
		}
		o.Reset = f.Stamp.At.Add(latest + min(transit, q.Window/20))
		if wait := f.Verdict.Wait; f.throttled() && wait >= limit.Reset-limit.ResetGrain {
			o.Reset = min(o.Reset, f.At.Add(wait)) // so that the first call after the pause counts in the new window
		}
	}
	out.Observations = append(out.Observations, o)
}

// giveWay leaves more of a quota to other clients, after it was found empty. The level of
// an empty quota does not show how much they take.
func (q *HeaderQuota) giveWay(f *Feedback, a *Alarm) {
	stillDry := q.Shape == Sliding && a.followsRefusal(f) // which may be due to a burst of our own
	if q.Shape != Fixed && q.Window <= longWindow && f.Stamp.At > q.Since && !stillDry {
		q.ExternalRate += (mostExternal*q.rate() - q.ExternalRate) * meanWeight
		q.Since = f.At // calls in flight will only say the same
	}
}

// mirror describes the bucket that stands for the quota.
func (q *HeaderQuota) mirror(slot int, m *Meter) store.Quota {
	b := store.Quota{ID: mirrorBucket + uint8(slot), Unit: unitOf(slot)}
	b.Capacity = q.Capacity - q.reserve(b.Unit, m.largest[b.Unit], m.Latency)
	switch q.Shape {
	case Fixed:
		b.Period = q.Window
	case Sliding:
		b.Rate = q.rate()
	default:
		b.Rate = q.rate() - q.ExternalRate
	}
	return b
}

// reserve returns how much less than the quota its mirror holds, for calls of a size and
// length. Requests arrive out of order, and estimates are off.
func (q *HeaderQuota) reserve(unit store.Unit, size float64, latency time.Duration) float64 {
	reserve := q.Resolution / 2
	if unit != store.Requests {
		reserve += size / 2
	}
	switch q.Shape {
	case Fixed:
		return min(reserve, q.Capacity*paceMargin) // here a reserve is lost with each window
	case Sliding:
		return 0 // the even pace has the margin
	default:
		reserve = max(reserve, transit.Seconds()*q.rate())
		if q.ExternalRate > 0 {
			// They may speed up, and a reading is as old as its call was long.
			reserve += size + max(transit, latency).Seconds()*q.ExternalRate/2
		}
		return min(reserve, q.Capacity/4)
	}
}

// even describes the bucket that spreads calls over a window.
//
// A burst leaves a sliding window dry a while later, with the mirror none the wiser. So
// calls may get ahead of an even pace only while the window is known to have room.
// A fixed window may be spent early, but not all at once: replies can correct the mirror
// only if calls arrive in about the order of their admission.
func (q *HeaderQuota) even(slot int, at *store.Stamp, m *Meter) store.Quota {
	b := store.Quota{ID: evenBucket + uint8(slot), Unit: unitOf(slot)}
	size := max(1, m.largest[b.Unit])
	if q.Shape == Fixed {
		b.Rate = max(8*q.rate(), size/timerSlack.Seconds())
		b.Capacity = size + b.Rate*timerSlack.Seconds()/10
		return b
	}
	b.Rate = (q.rate() - q.ExternalRate) * (1 - slidingMargin)
	if b.Unit != store.Requests {
		b.Rate *= 1 - math.Min(1, size/q.Limit)/2
	}
	b.Capacity = size + max(b.Rate*timerSlack.Seconds(), min(size, q.Limit*slidingMargin/2))
	if room := q.room(b.Unit, at) - size; room > 0 && q.ExternalRate == 0 {
		b.Capacity = max(b.Capacity, q.lead(accepted(at, b.Unit), at.At)+room)
	}
	return b
}

// lead returns how far ahead of an even pace the fleet is at least, when it has taken so much.
func (q *HeaderQuota) lead(taken float64, now store.Time) float64 {
	then := &q.Earlier
	due := (q.rate() - q.ExternalRate) * now.Sub(then.At).Seconds()
	return max(0, then.Lead+taken-then.Taken-due)
}

// room returns the last reading of a quota, less what the fleet has taken since. After
// that reading's reset, it counts down from the whole limit.
func (q *HeaderQuota) room(unit store.Unit, at *store.Stamp) float64 {
	then := &q.Earlier
	if then.Epoch != at.Epoch {
		return 0
	}
	level := then.Level
	if at.At >= then.Full {
		level = q.Limit
	}
	return level - q.Resolution - (accepted(at, unit) - then.Taken)
}
