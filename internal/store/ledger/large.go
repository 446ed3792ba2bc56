package ledger

import (
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// In a large fleet, two costs would grow with the square of its size: every waiter polls,
// and every sweep probes every instance. These rules bound both. On Redis, crowd.lua has
// the same ones, and also keeps such a fleet's rows out of the records.
const (
	// LargeFleet is the most instances that a fleet has without being large.
	LargeFleet = 64

	// Front is how many places at the head of a line poll as they do in a small fleet.
	Front = 16

	// A waiter behind those sleeps for up to sleepPerPlace for each place before its own,
	// and for at most longestSleep polls. It is still woken when its turn comes.
	sleepPerPlace = 50 * time.Millisecond
	longestSleep  = 10

	// probeIdleEvery is how often a sweep probes an instance that holds no slot.
	probeIdleEvery = 3 * time.Second
)

// dueForProbe reports whether a sweep asks about an instance, given the time of the last
// sweep. Idle instances fall due at times that are spread by their IDs.
func dueForProbe(r *store.Row, last, now store.Time) bool {
	period := store.Time(0).Add(probeIdleEvery)
	offset := store.Time(uint64(r.ID) % uint64(period))
	return r.InFlight.Total() > 0 || (last+offset)/period != (now+offset)/period
}

// longestWait returns how long the instance may sleep with a place among rows.
func (t *turn) longestWait(rows []store.Row, me *store.Place) time.Duration {
	if len(t.fleet.Rows) <= LargeFleet || len(t.passed) > 0 {
		return t.poll
	}
	ahead := 0
	for i := range rows {
		if place := &rows[i].Place; place.Waiting > 0 && order(place, me) < 0 {
			ahead++
		}
	}
	if ahead < Front {
		return t.poll
	}
	// The sleeps are spread by ticket, so that some waiter is always about to sweep.
	longest := min(time.Duration(ahead)*sleepPerPlace, longestSleep*t.poll)
	_, fraction := math.Modf(float64(me.Ticket) * math.Phi)
	return t.poll + time.Duration(fraction*float64(max(0, longest-t.poll)))
}
