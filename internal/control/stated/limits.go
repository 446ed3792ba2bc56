package stated

import (
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

const (
	// longWindow parts quotas by the second or minute from those by the hour or day.
	longWindow = 10 * time.Minute

	// mostConcurrency bounds a stated number of calls at once, so that sums cannot overflow.
	mostConcurrency = math.MaxInt32 / 2

	// notStated stands for a limit that a reply left out.
	notStated = -1

	// A call may cost estimateError times its quote.
	estimateError = 1.5
)

// Limits are what a provider has stated for one pool. The JSON is a stored format.
type Limits struct {
	// Quotas has a slot for each unit with a short window, and then for each with a long one.
	Quotas [2 * store.Units]Quota `json:"stated,omitzero"`

	Concurrency int `json:"concurrency,omitzero"` // calls at once; 0 if not stated
	// DisputedConcurrency is to Concurrency what [Quota.Disputed] is to a limit.
	DisputedConcurrency int `json:"disputedConcurrency,omitzero"`
}

// slotOf returns the index of a limit in [Limits.Quotas].
func slotOf(limit *dialect.Limit) int {
	if limit.Window > longWindow {
		return int(limit.Unit) + store.Units
	}
	return int(limit.Unit)
}

func unitOf(slot int) store.Unit { return store.Unit(slot % store.Units) }

// A Reply is what one response states, and what is known of its call.
type Reply struct {
	Limits   []dialect.Limit
	FromBody int // how many at the end of Limits are from an error's body, and not from headers

	Complete       bool          // it is a success, so a limit that it leaves out does not exist
	Refused        bool          // it is a 429 or a server error
	Throttled      bool          // it is a 429
	Wait           time.Duration // that it asks for
	FollowsRefusal bool          // it is a refusal, and so was the reply to the attempt before it

	At     store.Time  // when it came
	Stamp  store.Stamp // of the call's admission
	Latest store.Stamp // of the pool, as last heard
	Quote  Quote

	InFlight  int           // in the pool when it came, its own call included
	Latency   time.Duration // the mean; 0 if no call has ended
	BusySince store.Time    // when this instance last took up the pool after a rest
}

// first reports whether no other call of the pool has been answered.
func (r *Reply) first() bool {
	return r.Latest.Taken[store.Requests] <= float64(r.Latest.InFlight+r.Latest.Refused+1)
}

// Findings are what a reply has shown that matters outside this package.
type Findings struct {
	Empty     bool      // it is a 429, and its headers show a quota with no room for the call
	Raised    bool      // the quota of requests is higher than it was
	Deduction Deduction // zero if the reply does not tell
}

// Valid reports whether stored Limits make sense.
func (l *Limits) Valid() bool {
	for i := range l.Quotas {
		if !l.Quotas[i].valid() {
			return false
		}
	}
	return l.Concurrency >= 0
}

// HasHeaders reports whether the provider's headers state the pool's limits.
func (l *Limits) HasHeaders(now store.Time) bool {
	for i := range l.Quotas {
		if l.Quotas[i].inHeaders(now) {
			return true
		}
	}
	return l.Concurrency > 0
}

// RequestRate returns the requests a second that the short window allows, or 0 if none is stated.
func (l *Limits) RequestRate(now store.Time) float64 {
	if q := &l.Quotas[store.Requests]; q.Current(now) {
		return q.rate()
	}
	return 0
}

// ReadQuotas takes in the limits that a reply states, and adds their levels to out.
func (l *Limits) ReadQuotas(r *Reply, out *store.Corrections) (found Findings) {
	var mentioned [len(l.Quotas)]bool
	concurrency := notStated
	for i := range r.Limits {
		limit := &r.Limits[i]
		if limit.Unit == dialect.Concurrency {
			concurrency = int(max(1, min(limit.Limit, mostConcurrency)))
			continue
		}
		mentioned[slotOf(limit)] = true
		fromBody := i >= len(r.Limits)-r.FromBody
		l.readQuota(limit, fromBody, r, &found, out)
	}

	for slot := range l.Quotas {
		if r.Complete && !mentioned[slot] {
			l.Quotas[slot].noteOmission(r.At)
		}
	}
	if r.Complete || concurrency != notStated {
		l.readConcurrency(concurrency, r)
	}
	return found
}

func (l *Limits) readQuota(limit *dialect.Limit, fromBody bool, r *Reply, found *Findings, out *store.Corrections) {
	slot := slotOf(limit)
	q := &l.Quotas[slot]
	if !q.confirm(limit, fromBody, r) {
		return
	}
	if slot == int(store.Requests) && q.Seen != 0 && limit.Limit > q.Limit {
		found.Raised = true
	}
	q.read(limit, fromBody, r, out)
	if deduction, ok := deductionShownBy(limit, r); ok {
		found.Deduction = deduction
	}
	if r.Throttled && !fromBody && hadNoRoom(limit, &r.Quote) {
		found.Empty = true
		q.yieldToOthers(r)
	}
}

// readConcurrency takes in the calls at once that a reply states, or notStated. As with a
// quota, it takes two replies in a row to change what is known.
func (l *Limits) readConcurrency(stated int, r *Reply) {
	unchanged := max(0, stated) == l.Concurrency
	repeated := stated == l.DisputedConcurrency
	firstNews := l.Concurrency == 0 && r.first()
	if unchanged || repeated || firstNews {
		l.Concurrency, l.DisputedConcurrency = max(0, stated), 0
	} else {
		l.DisputedConcurrency = stated
	}
}

// OnlySlidingEmpty reports whether a 429's limits show a sliding window to be empty, and no
// other quota. Such a window's reset is when its newest call expires, and one call fits much sooner.
func (l *Limits) OnlySlidingEmpty(limits []dialect.Limit, call *Quote) (found bool) {
	for i := range limits {
		limit := &limits[i]
		if limit.Unit == dialect.Concurrency || !hadNoRoom(limit, call) {
			continue
		}
		q := &l.Quotas[slotOf(limit)]
		if q.Shape != Sliding || !q.ShapeKnown || q.long() {
			return false
		}
		found = true
	}
	return found
}

// hadNoRoom reports whether a quota's remainder may have been too small for the call.
func hadNoRoom(limit *dialect.Limit, call *Quote) bool {
	need := 1.0
	if limit.Unit != dialect.Requests && limit.Unit != dialect.Concurrency {
		need = max(1, estimateError*call.Cost[limit.Unit]) + limit.Grain
	}
	return limit.Remaining >= 0 && limit.Remaining < need
}
