// Package urgent works out what a pool's low and background calls must leave to the others,
// which it calls urgent. The order of the queue is not enough for that, since it cannot take
// back what has been admitted:
//
//   - A batch keeps a bucket empty, so each urgent call would wait for its own tokens.
//     [State.Headroom] is what the batch leaves in the bucket. That refills at the same rate
//     whatever its level, so a long batch loses nothing.
//   - A batch fills the queue of a server that never refuses, and there no priority counts.
//     [Server] measures how many calls that serves at once.
//
// Like the rest of package control, it reads no clock and does no I/O.
package urgent

import (
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

const (
	// A kind of call counts as present for lately after it was last seen. Since each change
	// is a write to the store, that time is renewed only after renewAfter.
	lately     = 10 * time.Minute
	renewAfter = time.Minute

	// A call replaces the largest if it costs this many times as much.
	largerBy = 1.05
)

// State is what the fleet knows of a pool's priorities. It stays zero until the pool has a low
// or background call. Its JSON is a stored format, which older releases drop.
type State struct {
	LowAt    store.Time `json:"lowAt,omitzero"`
	UrgentAt store.Time `json:"urgentAt,omitzero"`

	// Largest is the greatest cost of an urgent call, in each unit, in the current period and
	// in the one before. So a large call is forgotten after one or two periods of lately.
	Largest [2]store.Cost `json:"largest,omitzero"`
	Period  store.Time    `json:"period,omitzero"` // when the current one began

	Server Server `json:"server,omitzero"`
}

// Valid reports whether a stored State makes sense.
func (s *State) Valid() bool {
	for unit := range s.Largest[0] {
		if min(s.Largest[0][unit], s.Largest[1][unit]) < 0 {
			return false
		}
	}
	return s.Server.Slots >= 0 && s.Server.Quickest >= 0
}

func isRecent(seen, now store.Time) bool { return seen != 0 && now.Sub(seen) < lately }

// HasLow reports whether the pool has lately had low or background calls.
func (s *State) HasLow(now store.Time) bool { return isRecent(s.LowAt, now) }

// Note takes a call that asks to be admitted, with its own priority, and reports whether s has changed.
func (s *State) Note(priority store.Priority, cost *store.Cost, now store.Time) (changed bool) {
	if priority < store.Normal {
		return renew(&s.LowAt, now)
	}
	if !s.HasLow(now) {
		return false
	}
	if !isRecent(s.UrgentAt, now) {
		s.Largest = [2]store.Cost{}
	}
	changed = renew(&s.UrgentAt, now)
	if !isRecent(s.Period, now) {
		s.Largest, s.Period, changed = [2]store.Cost{1: s.Largest[0]}, now, true
	}
	for unit, amount := range cost {
		if amount > largerBy*s.Largest[0][unit] {
			s.Largest[0][unit], changed = amount, true
		}
	}
	return changed
}

func renew(seen *store.Time, now store.Time) (changed bool) {
	if *seen != 0 && now.Sub(*seen) < renewAfter {
		return false
	}
	*seen = now
	return true
}

// Headroom returns the cost of the largest urgent call of late, or zero if there was none.
func (s *State) Headroom(now store.Time) (largest store.Cost) {
	if isRecent(s.UrgentAt, now) {
		for unit := range largest {
			largest[unit] = max(s.Largest[0][unit], s.Largest[1][unit])
		}
	}
	return largest
}

// ServerSlots returns how many calls of any priority may be in flight for a low or background
// one to go, or 0 for no bound. There is one only while urgent calls keep coming.
func (s *State) ServerSlots(now store.Time) int {
	if !s.Server.Queues || !isRecent(s.UrgentAt, now) {
		return 0
	}
	return s.Server.Slots
}
