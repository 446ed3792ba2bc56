package stated

import (
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

const (
	// A quota lasts for headerLife after a header last stated it. One from an error's body
	// lasts for bodyLife only, since nothing would tell us if it were raised.
	headerLife = 24 * time.Hour
	bodyLife   = 10 * time.Minute

	// seenRefresh is how often [Quota.Seen] is renewed. Each change is a write to the store.
	seenRefresh = time.Hour

	// raiseGuard is how long after a limit has risen it takes a 429 to lower it.
	raiseGuard = 10 * time.Minute

	// A bucket may hold up to mostWindowsHeld times what it gains in a window.
	mostWindowsHeld = 2
)

// A Quota is a limit over time that the provider has described. The JSON is a stored format.
type Quota struct {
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

// rate returns the stated rate, per second.
func (q *Quota) rate() float64 { return q.Limit / q.Window.Seconds() }

// FleetRate returns the rate that other clients leave to the fleet, per second.
func (q *Quota) FleetRate() float64 { return q.rate() - q.ExternalRate }

// long reports whether the quota is by the hour or day.
func (q *Quota) long() bool { return q.Window > longWindow }

func (q *Quota) valid() bool {
	if q.Seen == 0 {
		return true
	}
	sized := q.Limit > 0 && q.Capacity > 0 && q.Window > 0
	return sized && q.ExternalRate >= 0 && q.ExternalRate < q.rate()
}

// Current reports whether the quota was stated, and lately enough to hold.
func (q *Quota) Current(now store.Time) bool {
	if q.FromErrorBody {
		return now.Sub(q.Seen) < bodyLife
	}
	return q.Seen != 0 && now.Sub(q.Seen) < headerLife
}

func (q *Quota) inHeaders(now store.Time) bool { return !q.FromErrorBody && q.Current(now) }

// confirm reports whether a reply's limit describes this quota, and otherwise notes the dispute.
// One that contradicts earlier replies may be a stray from another upstream, so it takes two in a row.
func (q *Quota) confirm(limit *dialect.Limit, fromBody bool, r *Reply) bool {
	known := q.inHeaders(r.At)
	if fromBody {
		return !known && limit.Window <= longWindow
	}
	if known && q.isSibling(limit, r) {
		return false
	}

	unchanged := known && limit.Limit == q.Limit
	repeated := limit.Limit == q.Disputed && !q.loweringNeeds429(limit, r)
	firstNews := !known && r.first()
	if unchanged || repeated || firstNews {
		q.Disputed = 0
		return true
	}
	if r.Stamp.At >= q.Since { // or it is a slow reply from before a change
		q.Disputed = limit.Limit
	}
	return false
}

// isSibling reports whether a limit is a second one for this quota's slot in the same reply,
// as one by the second is beside one by the minute.
func (q *Quota) isSibling(limit *dialect.Limit, r *Reply) bool {
	isThisQuota := func(other dialect.Limit) bool { return other.Unit == limit.Unit && other.Window == q.Window }
	return limit.Window != q.Window && slices.ContainsFunc(r.Limits, isThisQuota)
}

// loweringNeeds429 reports whether a reply that is no 429 would undo a recent raise.
func (q *Quota) loweringNeeds429(limit *dialect.Limit, r *Reply) bool {
	justRaised := q.Raised && q.inHeaders(r.At) && r.At.Sub(q.Since) < raiseGuard
	return justRaised && limit.Limit < q.Limit && !r.Throttled
}

// noteOmission takes a success that says nothing of the quota. Two in a row end it.
func (q *Quota) noteOmission(now store.Time) {
	switch {
	case !q.inHeaders(now):
		q.Disputed = 0
	case q.Disputed == notStated:
		*q = Quota{}
	default:
		q.Disputed = notStated
	}
}

// read takes in a confirmed limit: its size, and then its level.
func (q *Quota) read(limit *dialect.Limit, fromBody bool, r *Reply, out *store.Corrections) {
	if describesAnswersEnd(limit, r) {
		late, end := asOfAnswersEnd(*limit, *r)
		limit, r = &late, &end
	}
	wasSliding := q.Shape == Sliding
	changed := q.setSize(limit, fromBody, r)
	if limit.Remaining < 0 {
		return
	}
	slot := slotOf(limit)
	q.compare(limit, unitOf(slot), r)
	if q.Shape == Sliding && !wasSliding && !q.long() {
		q.startEvenPace(slot, limit, r, out)
	}
	q.correctMirror(slot, limit, changed, r, out)
}

// describesAnswersEnd reports whether a limit's figures are as of the answer's end, and not of
// the request's arrival. The reset is an instant, and the remainder says how long before it they were taken.
func describesAnswersEnd(limit *dialect.Limit, r *Reply) bool {
	if !limit.AtEnd || r.Latest.Epoch != r.Stamp.Epoch || limit.Remaining < 0 || limit.Reset < 0 {
		return false
	}
	refill := seconds((limit.Limit - limit.Remaining) / limit.Limit * limit.Window.Seconds())
	took := r.At.Sub(r.Stamp.At)
	return limit.Reset-refill > took/2
}

// asOfAnswersEnd restates a limit and its reply for a request that arrived at the answer's end.
func asOfAnswersEnd(limit dialect.Limit, r Reply) (dialect.Limit, Reply) {
	limit.Reset = max(0, limit.Reset-r.At.Sub(r.Stamp.At))
	r.Stamp = r.Latest
	r.Stamp.At = r.At
	r.Stamp.InFlight = max(0, r.InFlight-1)
	return limit, r
}

// setSize records a quota's limit and window, and reports whether they have changed.
func (q *Quota) setSize(limit *dialect.Limit, fromBody bool, r *Reply) (changed bool) {
	sameLimit := q.Current(r.At) && q.Limit == limit.Limit
	window := limit.Window
	switch {
	case sameLimit && q.keepsWindow(limit):
		window = q.Window
	case sameLimit && limit.Assumed:
		q.Shape, q.ShapeKnown = Bucket, false // they were judged at the wrong rate
	}
	changed = !sameLimit || q.Window != window || q.FromErrorBody != fromBody
	if changed {
		*q = Quota{
			Seen: r.At, Since: r.Stamp.At, Limit: limit.Limit, Window: window, Capacity: limit.Limit,
			FromErrorBody: fromBody, Shape: q.Shape, ShapeKnown: q.ShapeKnown,
			Raised: q.inHeaders(r.At) && limit.Limit > q.Limit,
		}
	}
	if fromBody || r.At.Sub(q.Seen) > seenRefresh {
		q.Seen = r.At
	}
	q.Resolution = limit.Grain
	q.checkShape(limit, changed)
	return changed
}

// keepsWindow reports whether the window that earlier replies showed stands against this
// reply's. One reading can fit another window by chance: a small bucket, when its reset
// is a second away, reads like a quota by the second.
func (q *Quota) keepsWindow(limit *dialect.Limit) bool {
	if limit.Assumed {
		return limit.Reset-limit.ResetGrain <= mostWindowsHeld*q.Window
	}
	smallBucket := q.Shape == Bucket && q.Capacity < q.Limit
	return smallBucket && limit.Reset >= 0 && q.fitsCapacity(limit)
}
