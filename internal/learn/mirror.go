package learn

import (
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// A Stated is a quota that the provider has described. The store keeps a bucket
// that mirrors it, which each response corrects.
type Stated struct {
	Seen     store.Time    `json:"seen,omitzero"`
	Since    store.Time    `json:"since,omitzero"` // the admission of the call that first saw this limit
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
	Epoch   store.Time `json:"epoch,omitzero"`
	At      store.Time `json:"at,omitzero"`
	Whole   store.Time `json:"whole,omitzero"` // when it was to be whole again
	Level   float64    `json:"level,omitzero"`
	Taken   float64    `json:"taken,omitzero"`   // by the fleet until then
	Refused int        `json:"refused,omitzero"` // likewise
}

const (
	longWindow = 10 * time.Minute

	// hearsayLasts is short because nothing would tell us of a raised limit.
	hearsayLasts = 10 * time.Minute

	// transit allows for requests that take different times to arrive.
	transit = 150 * time.Millisecond

	shortestSpan = 500 * time.Millisecond // between two readings that are compared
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
		if known && limit.Limit != s.Limit && l.Stamp.At < s.Since {
			continue // a slow response from before the limit changed
		}
		s.describe(limit, hearsay, l)
		if limit.Remaining < 0 {
			continue
		}
		unit := unitOf(slot)
		shape := s.Shape
		s.compare(limit, unit, l)
		if s.Shape == Sliding && shape != Sliding {
			// What went in a rush before the shape was known is owed to the even pace.
			rush := min(s.Limit-limit.Remaining, l.Stamp.Taken[unit])
			out.Observations = append(out.Observations, store.Observation{Bucket: evenBucket + uint8(slot), Stamp: l.Stamp, Debt: max(0, rush)})
		}
		out.Observations = append(out.Observations, s.observation(slot, limit, l))

		need := l.Cost[unit]
		if unit != store.Requests {
			need = max(1, 1.5*need) + limit.Grain // the cost is only an estimate
		}
		if !hearsay && limit.Remaining < need {
			dry = true
			if s.Shape == Sliding && l.refused() && l.Generation == k.Generation && k.Pace.Vain == 0 {
				// Its level does not show a neighbour's rate, so we feel our way.
				s.Neighbour += (0.9*s.rate() - s.Neighbour) / 10
			}
		}
	}
	if !told && k.told(l.At) && k.Total == 0 {
		k.Limit, k.Since = 0, 0 // it was only probing's way toward what is now stated
		k.startRamp(l, l.At)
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

// describe records a quota's size, and checks a reading against its shape.
func (s *Stated) describe(limit *dialect.Limit, hearsay bool, l *Lesson) {
	now, window := l.At, limit.Window
	if limit.Assumed && s.Current(now) && s.Limit == limit.Limit {
		window = s.Window // an earlier response may have shown it
	}
	first := s.Limit != limit.Limit || s.Window != window || s.Hearsay != hearsay || !s.Current(now)
	if first {
		*s = Stated{Seen: now, Since: l.Stamp.At, Limit: limit.Limit, Window: window, Capacity: limit.Limit, Hearsay: hearsay, Shape: s.Shape, Sure: s.Sure}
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
	if s.Shape != Bucket {
		return
	}
	switch least, most := s.implied(limit); {
	case least <= s.Capacity && s.Capacity <= most:
	case first && most < s.Limit:
		s.Capacity = min(s.Limit, max(1, (least+most)/2))
	default:
		// Whatever it is, it is safe to expect nothing back before the reset.
		s.Shape, s.Sure, s.Capacity = Fixed, false, s.Limit
	}
}

// implied bounds the capacity of a bucket that would give this reading.
func (s *Stated) implied(limit *dialect.Limit) (least, most float64) {
	capacity := limit.Remaining + limit.Reset.Seconds()*s.rate()
	slack := limit.Grain/2 + (2*limit.ResetGrain+transit).Seconds()*s.rate() + s.Limit/200
	return capacity - slack, capacity + 1 + slack // a remainder is rounded down
}

// level returns what was left, and how far that may be off. Where the reset is
// finer than the remainder, as with a few requests a minute, it gives the fraction.
func (s *Stated) level(limit *dialect.Limit) (level, grain float64) {
	grain, fine := max(1, limit.Grain), limit.ResetGrain.Seconds()*s.rate()
	if s.Shape != Bucket || s.Capacity != s.Limit || limit.Reset < 0 || fine >= grain/2 {
		return limit.Remaining, grain
	}
	level = s.Capacity - limit.Reset.Seconds()*s.rate() - fine
	return max(limit.Remaining-limit.Grain/2, min(level, limit.Remaining+max(1, limit.Grain/2))), fine
}

// compare sets a reading against the anchor. Two readings of a quota that was
// never whole between them show its shape, and what others take of it.
func (s *Stated) compare(limit *dialect.Limit, unit store.Unit, l *Lesson) {
	if limit.Reset < 0 {
		return
	}
	var (
		level, grain = s.level(limit)
		tolerance    = limit.ResetGrain + transit
		span         = max(shortestSpan, s.Window/1000, seconds(3*grain/s.rate()))
		then         = s.Anchor
		now          = Reading{l.Stamp.Epoch, l.Stamp.At, l.Stamp.At.Add(limit.Reset), level, l.Stamp.Taken[unit], l.Stamp.Refused}
		elapsed      = now.At.Sub(then.At)
	)
	switch {
	case s.Shape == Bucket: // only its level is compared, however coarse its reset
	case s.Sure:
		span = max(span, 3*tolerance)
	default:
		span = max(shortestSpan, 3*tolerance/2)
	}
	if unit == store.Requests {
		if now.Taken -= float64(l.Stamp.Refused); l.refused() {
			now.Taken--
		}
	} else if l.refused() {
		now.Taken -= l.Cost[unit]
	}
	if then.Epoch == now.Epoch && elapsed < span {
		return
	}
	if limit.Reset < min(2*span, s.Window/4) {
		// It is too nearly whole to matter, and not worth a write to the store.
		s.Anchor, s.Neighbour = Reading{}, 0
		return
	}
	s.Anchor = now
	if then.Epoch != now.Epoch || now.At.Add(tolerance) >= then.Whole {
		return
	}
	switch noise := grain + min(l.Cost[unit], transit.Seconds()*s.rate()); {
	case s.Shape == Bucket:
		if unit == store.Requests {
			noise += float64(now.Refused - then.Refused) // which the anchor may have counted as accepted
		}
		s.findNeighbour(&then, &now, noise)
	case now.Refused > then.Refused+1: // what the fleet took is in doubt
	case s.Neighbour > 0:
		// Take back, over half a window, as much as has room to spare.
		spare := max(0, now.Level-noise-s.Limit/50) / s.Window.Seconds()
		s.Neighbour = max(0, s.Neighbour-2*spare*elapsed.Seconds()/s.Window.Seconds())
	case !l.refused() && now.Taken-then.Taken > 2*tolerance.Seconds()*s.rate():
		s.findShape(&then, &now, limit, tolerance)
	}
}

// findShape tells the shapes apart by how calls moved the time of the reset.
func (s *Stated) findShape(then, now *Reading, limit *dialect.Limit, tolerance time.Duration) {
	least, most := s.implied(limit)
	before := then.Level + then.Whole.Sub(then.At).Seconds()*s.rate()
	switch s.Sure = true; {
	case now.Whole.Sub(then.Whole).Abs() <= tolerance:
		s.Shape = Fixed
	case limit.Reset > s.Window-tolerance:
		s.Shape = Sliding
	case least-1 <= before && before <= most && least <= s.Limit:
		if s.Shape = Bucket; most < s.Limit {
			s.Capacity = max(1, (least+most)/2)
		}
	}
}

// findNeighbour takes a shortfall beyond the noise for the work of another client.
func (s *Stated) findNeighbour(then, now *Reading, noise float64) {
	elapsed := now.At.Sub(then.At).Seconds()
	missing := then.Level + s.rate()*elapsed - (now.Taken - then.Taken) - now.Level
	if missing < noise || s.Window > longWindow {
		missing = 0
	}
	// Quick to give way and slower to take back, since a mistake costs refusals.
	rate := min(missing/elapsed, 0.9*s.rate())
	if s.Neighbour = max(rate, (rate+s.Neighbour)/2); s.Neighbour < s.rate()/100 {
		s.Neighbour = 0
	}
}

func (s *Stated) observation(slot int, limit *dialect.Limit, l *Lesson) store.Observation {
	level, _ := s.level(limit)
	o := store.Observation{Bucket: mirrorBucket + uint8(slot), Stamp: l.Stamp, Debt: max(0, s.Capacity-level)}
	if s.Shape != Sliding { // whose even pace has counted them already
		o.Debt += l.Unbilled[unitOf(slot)]
	}
	if l.refused() && l.Latest.Epoch == l.Stamp.Epoch && l.Latest.Taken[store.Requests] > l.Stamp.Taken[store.Requests] && l.Latest.At.Sub(l.Stamp.At) < transit {
		// Calls admitted together arrive in any order, and one that came early must
		// not undo what a refusal has shown.
		o.Stamp.Taken = l.Latest.Taken
	}
	if limit.Reset >= 0 {
		o.Reset = l.Stamp.At.Add(limit.Reset + limit.ResetGrain + min(transit, s.Window/20))
		if wait := l.Verdict.Wait; l.refused() && wait >= limit.Reset-limit.ResetGrain {
			o.Reset = min(o.Reset, l.At.Add(wait)) // so that the first call after the pause counts in the new window
		}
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
	if q.Rate = s.rate(); s.Shape == Sliding {
		return q // the even pace has the margin
	}
	q.Rate -= s.Neighbour
	reserve = max(reserve, transit.Seconds()*s.rate())
	if s.Neighbour > 0 {
		reserve += 1 + transit.Seconds()*s.Neighbour/2
	}
	q.Capacity -= min(reserve, s.Capacity/4)
	return q
}

// even describes the bucket that spreads calls over a window.
//
// A burst would leave a sliding window dry for all its length, with the mirror none
// the wiser. A fixed one may be spent early, but not all at once: responses can
// correct the mirror only if calls arrive in about the order of their admission.
func (s *Stated) even(slot int, largest float64) store.Quota {
	unit, size := unitOf(slot), max(1, largest)
	q := store.Quota{ID: evenBucket + uint8(slot), Unit: unit}
	if s.Shape == Fixed {
		q.Rate = max(8*s.rate(), 20*size)
		q.Capacity = size + q.Rate*lateness.Seconds()/10
		return q
	}
	if q.Rate = (s.rate() - s.Neighbour) * 0.99; unit != store.Requests {
		q.Rate *= max(0.5, 1-largest/s.Limit/2)
	}
	q.Capacity = size + q.Rate*lateness.Seconds()
	return q
}
