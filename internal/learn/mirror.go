package learn

import (
	"math"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// A Stated is a quota that the provider has described. The store keeps a bucket
// that mirrors it, which each response corrects.
type Stated struct {
	Seen     store.Time    `json:"seen,omitzero"`
	Limit    float64       `json:"limit,omitzero"`
	Window   time.Duration `json:"window,omitzero"`
	Capacity float64       `json:"capacity,omitzero"` // some buckets hold less than a window's worth
	Grain    float64       `json:"grain,omitzero"`
	Shape    Shape         `json:"shape,omitzero"`
	Sure     bool          `json:"sure,omitzero"`    // two readings have confirmed the shape
	Hearsay  bool          `json:"hearsay,omitzero"` // only the body of an error has stated it

	Neighbour float64 `json:"neighbour,omitzero"` // what others take of it, each second
	Anchor    Reading `json:"anchor,omitzero"`    // an earlier reading, to compare the next with
}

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
	Epoch store.Time `json:"epoch,omitzero"`
	At    store.Time `json:"at,omitzero"`
	Whole store.Time `json:"whole,omitzero"` // when it was to be whole again
	Level float64    `json:"level,omitzero"`
	Taken float64    `json:"taken,omitzero"` // by the fleet until then
}

const (
	longWindow = 10 * time.Minute

	// hearsayLasts is short because nothing would tell us of a raised limit.
	hearsayLasts = 10 * time.Minute

	// transit allows for requests that take different times to arrive.
	transit = 150 * time.Millisecond
)

// rate returns the stated rate, per second.
func (s *Stated) rate() float64 { return s.Limit / s.Window.Seconds() }

// Current reports whether the quota was stated, and lately enough to hold.
func (s *Stated) Current(now store.Time) bool {
	if s.Hearsay {
		return now.Sub(s.Seen) < hearsayLasts
	}
	return s.Seen != 0 && now.Sub(s.Seen) < forgetAfter
}

// told reports whether the provider's headers state the pool's limits.
func (k *Knowledge) told(now store.Time) bool {
	for i := range k.Stated {
		if s := &k.Stated[i]; !s.Hearsay && s.Current(now) {
			return true
		}
	}
	return k.Concurrency > 0
}

// HasNeighbour reports whether a client outside the fleet uses a stated quota.
func (k *Knowledge) HasNeighbour() bool {
	return slices.ContainsFunc(k.Stated[:], func(s Stated) bool { return s.Neighbour > 0 })
}

// statedRate returns the requests a second of the short window, or 0.
func (k *Knowledge) statedRate(now store.Time) float64 {
	if s := &k.Stated[store.Requests]; s.Current(now) {
		return s.rate()
	}
	return 0
}

func unitOf(slot int) store.Unit { return store.Unit(slot % store.Units) }

// mirror takes in the limits of a response, and adds what it says of their
// levels to out. It reports whether one of them had no room for the call.
func (r *Rules) mirror(k *Knowledge, l *Lesson, out *Corrections) (dry bool) {
	told := k.told(l.At)
	for i := range l.Limits {
		limit := &l.Limits[i]
		hearsay := i >= len(l.Limits)-l.FromBody
		if limit.Unit == dialect.Concurrency {
			k.Concurrency = max(1, floor(limit.Limit))
			continue
		}
		slot := int(limit.Unit)
		if limit.Window > longWindow {
			slot += store.Units
		}
		s := &k.Stated[slot]
		known := s.Current(l.At) && !s.Hearsay
		if hearsay && (known || limit.Window > longWindow) || known && shadowed(s, limit, l.Limits) {
			continue
		}
		s.describe(limit, hearsay, l.At)
		if limit.Remaining < 0 {
			continue
		}
		unit := unitOf(slot)
		s.compare(limit, unit, l)
		out.Observations = append(out.Observations, s.observation(slot, limit, l))

		need := l.Cost[unit]
		if unit != store.Requests {
			need = max(1, 1.5*need) + limit.Grain // the cost is only an estimate
		}
		dry = dry || !hearsay && limit.Remaining < need
	}
	if !told && k.told(l.At) && k.Total == 0 {
		k.Limit, k.Since = 0, 0 // it was only probing's way toward what is now stated
	}
	return dry
}

// shadowed reports whether a limit would take the slot of another in the same
// response, as one for a second would that of one for a minute.
func shadowed(s *Stated, limit *dialect.Limit, all []dialect.Limit) bool {
	if limit.Window == s.Window {
		return false
	}
	for i := range all {
		if all[i].Unit == limit.Unit && all[i].Window == s.Window {
			return true
		}
	}
	return false
}

// describe records a quota's size, and a first idea of its shape.
func (s *Stated) describe(limit *dialect.Limit, hearsay bool, now store.Time) {
	window := limit.Window
	if limit.Assumed && s.Current(now) && s.Limit == limit.Limit {
		window = s.Window // an earlier response may have shown it
	}
	if s.Limit != limit.Limit || s.Window != window || s.Hearsay != hearsay || !s.Current(now) {
		*s = Stated{Seen: now, Limit: limit.Limit, Window: window, Capacity: limit.Limit, Hearsay: hearsay, Shape: s.Shape, Sure: s.Sure}
	}
	if hearsay || now.Sub(s.Seen) > time.Hour {
		s.Seen = now
	}
	s.Grain = limit.Grain

	if limit.Reset < 0 || limit.Remaining < 0 {
		if !s.Sure && window <= longWindow {
			s.Shape = Sliding // an even pace suits every shape
		}
		return
	}
	implied, slack := s.implied(limit)
	if !s.Sure && implied > s.Limit+slack {
		s.Shape = Fixed // a bucket would be full sooner
	}
	switch {
	case s.Shape != Bucket || implied > s.Limit-slack:
		s.Capacity = s.Limit
	case math.Abs(implied-s.Capacity) > slack:
		s.Capacity = min(s.Limit, max(implied, s.rate(), 1))
	}
}

// implied returns the capacity of a bucket that would give this reading, and how
// far rounding may put that off.
func (s *Stated) implied(limit *dialect.Limit) (capacity, slack float64) {
	return limit.Remaining + limit.Reset.Seconds()*s.rate(),
		max(1, limit.Grain) + (2*limit.ResetGrain+transit).Seconds()*s.rate()
}

// level returns what was left. Where the reset is finer than the remainder, as
// with a few requests a minute, it gives the fraction.
func (s *Stated) level(limit *dialect.Limit) float64 {
	if s.Shape != Bucket || limit.Reset < 0 || limit.ResetGrain.Seconds()*s.rate() >= max(1, limit.Grain)/2 {
		return limit.Remaining
	}
	fine := s.Capacity - (limit.Reset+limit.ResetGrain).Seconds()*s.rate()
	return max(limit.Remaining-limit.Grain/2, min(fine, limit.Remaining+max(1, limit.Grain/2)))
}

// compare sets a reading against the anchor. Two readings of a quota that was
// never whole between them show its shape, and what others take of it.
func (s *Stated) compare(limit *dialect.Limit, unit store.Unit, l *Lesson) {
	if limit.Reset < 0 {
		return
	}
	var (
		tolerance = limit.ResetGrain + transit
		span      = max(500*time.Millisecond, 3*tolerance, s.Window/1000)
		then      = s.Anchor
		now       = Reading{l.Stamp.Epoch, l.Stamp.At, l.Stamp.At.Add(limit.Reset), s.level(limit), l.Stamp.Taken[unit]}
		elapsed   = now.At.Sub(then.At)
	)
	if unit == store.Requests {
		now.Taken -= float64(l.Stamp.Refused)
	}
	if then.Epoch == now.Epoch && elapsed < span {
		return
	}
	if limit.Reset < 2*span {
		// It is too nearly whole to matter, and not worth a write to the store.
		s.Anchor, s.Neighbour = Reading{}, 0
		return
	}
	s.Anchor = now
	if then.Epoch != now.Epoch || now.At.Add(tolerance) >= then.Whole {
		return
	}

	taken := now.Taken - then.Taken
	if l.Verdict.Kind == dialect.Success && taken/s.rate() > 2*tolerance.Seconds() {
		implied, slack := s.implied(limit)
		restarted := limit.Reset > s.Window-tolerance
		switch {
		case now.Whole.Sub(then.Whole).Abs() <= tolerance:
			s.Shape = Fixed
		case restarted && (s.Shape == Sliding || implied > s.Limit+slack):
			s.Shape = Sliding
		default:
			s.Shape = Bucket
		}
		s.Sure = true
	}

	if s.Shape != Bucket || s.Window > longWindow {
		s.Neighbour = 0
		return
	}
	missing := then.Level + s.rate()*elapsed.Seconds() - taken - now.Level
	if noise := max(1, limit.Grain) + l.Cost[unit]; missing < noise {
		missing = 0
	}
	// Quick to give way and slower to take back, since a mistake costs refusals.
	rate := min(missing/elapsed.Seconds(), 0.9*s.rate())
	if s.Neighbour = max(rate, (rate+s.Neighbour)/2); s.Neighbour < s.rate()/100 {
		s.Neighbour = 0
	}
}

func (s *Stated) observation(slot int, limit *dialect.Limit, l *Lesson) store.Observation {
	o := store.Observation{
		Bucket: mirrorBucket + uint8(slot),
		Stamp:  l.Stamp,
		Debt:   max(0, s.Capacity-s.level(limit)) + l.Unbilled[unitOf(slot)],
	}
	if limit.Reset >= 0 {
		o.Reset = l.Stamp.At.Add(limit.Reset + limit.ResetGrain + min(transit, s.Window/20))
	}
	return o
}

// quota describes the mirror. It holds a little less than the real thing, since
// requests arrive out of order and estimates are off.
func (s *Stated) quota(slot int, largest float64) store.Quota {
	q := store.Quota{ID: mirrorBucket + uint8(slot), Unit: unitOf(slot), Capacity: s.Capacity}
	reserve := s.Grain / 2
	if q.Unit != store.Requests {
		reserve += largest / 2
	}
	if s.Shape == Fixed {
		q.Period = s.Window
		q.Capacity -= min(reserve, s.Capacity/50) // here a reserve is lost with each window
		return q
	}
	q.Rate = s.rate() - s.Neighbour
	reserve = max(reserve, transit.Seconds()*s.rate())
	if s.Neighbour > 0 {
		reserve += 1 + transit.Seconds()*s.Neighbour
	}
	q.Capacity -= min(reserve, s.Capacity/4)
	return q
}

// even describes the bucket that spreads calls evenly over a sliding window. A
// burst would leave it dry for a whole window, with the mirror none the wiser.
func (s *Stated) even(slot int, largest float64) store.Quota {
	unit := unitOf(slot)
	rate := s.rate() * 0.99
	if unit != store.Requests {
		rate *= max(0.5, 1-largest/s.Limit/2)
	}
	return store.Quota{ID: evenBucket + uint8(slot), Unit: unit, Rate: rate, Capacity: max(1, largest) + rate*lateness.Seconds()}
}
