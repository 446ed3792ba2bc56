// Package ledger holds the rules by which a store's counters change. They are
// functions of records and the wall time, and do no I/O: the memory and file
// stores call them under their locks, and the Redis store has a twin in Lua.
package ledger

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

const (
	// Grace is how long a slot is kept for an instance that is late for its turn.
	Grace = 250 * time.Millisecond

	// SweepEvery is how often dead instances are looked for while calls wait.
	SweepEvery = 100 * time.Millisecond

	// RampedUp is the count of calls from which a pool is worth keeping for that count
	// alone: the next job starts as fast as the count allows.
	RampedUp = 16
)

// A Wake names an instance whose turn in a pool has come. The zero Key stands
// for all of its pools.
type Wake struct {
	ID   store.ID
	Pool store.Key
}

// A Round is one call of [store.Store.Sync] in progress. A store calls [Begin], and
// then [Round.Apply] for each request in order.
type Round struct {
	fleet   *store.Fleet
	first   *store.SyncRequest
	wall    store.Time
	applied uint64    // the Seq of the instance's last request before this round
	joined  bool      // the fleet had no row for the instance
	before  store.Row // the instance's row in the fleet before the current request
}

// Begin brings the fleet to the present and records what the round's first request
// says of the instance. The zero Fleet is an empty record. After an error, which is
// [store.ErrOldRound], the fleet is unchanged.
func Begin(f *store.Fleet, requests []store.SyncRequest, wall store.Time) (Round, error) {
	first, lastSeq := &requests[0], requests[len(requests)-1].Seq
	if i, ok := search(f.Rows, first.ID); ok && lastSeq < f.Rows[i].Seq {
		return Round{}, store.ErrOldRound
	}
	// A long silence of the whole fleet is more likely a jump of the clock than
	// the death of all, so it is not allowed to use up anyone's timeout.
	advance(&f.Clock, wall, (first.Timeout-first.Heartbeat)/2)
	keep(&f.Rows, func(r *store.Row) bool { return r.Expires >= f.Now })

	me, joined := row(&f.Rows, first.ID)
	round := Round{fleet: f, first: first, wall: wall, applied: me.Seq, joined: joined, before: *me}
	me.Seq, me.Expires = lastSeq, f.Now.Add(first.Timeout)
	me.InFlight, me.Guessed = first.Fleet.InFlight, first.Fleet.Guessed
	me.Queued, me.Demand = first.Fleet.Queued, first.Fleet.Demand
	return round, nil
}

// Apply runs one request on the fleet and, unless it is a heartbeat, on its pool.
// The zero Pool is an empty record. It asks alive about other instances only now
// and then, and drops those that are not. It appends to wakes those that must be woken.
func (r *Round) Apply(p *store.Pool, request *store.SyncRequest, result *store.SyncResult, alive func(store.ID) bool, wakes []Wake) []Wake {
	*result = store.SyncResult{Joined: r.joined}
	t := turn{fleet: r.fleet, pool: p, request: request, result: result, poll: r.first.Poll, alive: alive}
	if r.joined {
		t.sweep() // processes that end before their first heartbeat would never sweep otherwise
	}
	t.inFleet, _ = row(&r.fleet.Rows, request.ID)
	if request != r.first {
		r.before = *t.inFleet
	}
	setTotal(t.inFleet, &request.Fleet)

	wakeFleet := true
	if request.Key == 0 {
		t.sweep()
	} else {
		current := t.open(r.wall)
		if current {
			wakes, wakeFleet = r.admit(&t, wakes)
		}
		t.close()
	}
	gate := t.fleetGate()
	result.FleetPeers, result.FleetSize = gate.peers(request.ID), len(r.fleet.Rows)
	if wakeFleet {
		wakes = t.wakeFleet(wakes)
	}
	return wakes
}

// admit runs a request that is up to date, and reports whether the fleet's line may have moved.
func (r *Round) admit(t *turn, wakes []Wake) (_ []Wake, wakeFleet bool) {
	request := t.request
	describe(t.pool, request.Plan.Buckets)
	if request.Seq > r.applied {
		correct(t.pool, request)
	}
	t.admit()
	dropFull(t.pool, request.Plan.Buckets)

	// Instances whose limits differ can each think that it is the other's turn. So that
	// they do not wake each other for ever, one that was stopped wakes others only if
	// its row has changed.
	if t.result.Obstacle == store.Clear || request.NewVersion != 0 || changed(&t.before, t.inPool, t.pool.Now) {
		return t.wakePool(wakes), true
	}
	return wakes, changed(&r.before, t.inFleet, r.fleet.Now)
}

// changed reports whether a request changed a row in a way that bears on whose turn it
// is, or came because a wait ran out, in which others may have died or frozen.
func changed(was, is *store.Row, now store.Time) bool {
	return was.InFlight != is.InFlight || was.Guessed != is.Guessed || was.Demand != is.Demand || was.Limit != is.Limit ||
		was.Place.Waiting != is.Place.Waiting || order(&was.Place, &is.Place) != 0 ||
		(was.Place.Due < 0) != (is.Place.Due < 0) || // see waitForSetting
		was.Place.Parked && now >= was.Place.Due
}

// setTotal records in an instance's row of the fleet which total it keeps to.
func setTotal(me *store.Row, usage *store.FleetUsage) {
	me.Limit, me.Guess = cmp.Or(usage.Setting, usage.Cap), usage.Guess
}

// totalApplies reports whether an instance's total binds its calls in a pool.
func totalApplies(inFleet *store.Row, plan *store.Plan) bool {
	return inFleet.Limit > 0 && (!inFleet.Guess || !plan.Lifted)
}

// Remove takes an instance out of the fleet. Its rows in pools count for nothing from now
// on, so unless it was idle, Remove appends to wakes everyone who waits.
func Remove(f *store.Fleet, id store.ID, wakes []Wake) []Wake {
	at, ok := search(f.Rows, id)
	if !ok {
		return wakes
	}
	gone := f.Rows[at]
	f.Rows = slices.Delete(f.Rows, at, at+1)
	if gone.InFlight.Total()+gone.Queued+gone.Demand == 0 {
		return wakes
	}
	for i := range f.Rows {
		if r := &f.Rows[i]; r.Queued > 0 {
			wakes = append(wakes, Wake{ID: r.ID})
		}
	}
	return wakes
}

// AdvancePool brings a pool to the present, and drops the rows of instances that
// are not in the fleet.
func AdvancePool(p *store.Pool, f *store.Fleet, wall store.Time) {
	elapsed := advance(&p.Clock, wall, math.MaxInt64)
	for i := range p.Buckets {
		refill(&p.Buckets[i], p.Now, elapsed)
	}
	keep(&p.Rows, func(r *store.Row) bool {
		_, ok := search(f.Rows, r.ID)
		return ok
	})
}

// View makes a copy of a fleet fit to be shown: as of wall, with only the living.
// A look from outside sees no jump of the clock, so it drops nobody for silence.
func View(f *store.Fleet, wall store.Time, alive func(store.ID) bool) {
	keep(&f.Rows, func(r *store.Row) bool { return alive(r.ID) })
	advance(&f.Clock, wall, math.MaxInt64)
}

// Idle reports whether a pool that was brought to the present can be deleted. It is kept
// for a day if it has learned limits or has ramped up, and otherwise for ten minutes.
func Idle(p *store.Pool) bool {
	keepFor := 10 * time.Minute
	if p.Version != 0 || p.Taken[store.Requests] >= RampedUp {
		keepFor = 25 * time.Hour
	}
	return len(p.Rows) == 0 && p.Wall.Sub(p.Used).Abs() > keepFor
}

func advance(c *store.Clock, wall store.Time, longest time.Duration) time.Duration {
	if c.Now == 0 {
		*c = store.Clock{Wall: wall, Now: wall}
	}
	elapsed := min(max(0, wall.Sub(c.Wall)), longest)
	*c = store.Clock{Wall: wall, Now: c.Now.Add(elapsed)}
	return elapsed
}

// row returns an instance's row, adding it if need be.
func row(rows *[]store.Row, id store.ID) (r *store.Row, added bool) {
	i, found := search(*rows, id)
	if !found {
		*rows = slices.Insert(*rows, i, store.Row{ID: id})
	}
	return &(*rows)[i], !found
}

// search is slices.BinarySearchFunc without the copy of each Row that it compares.
func search(rows []store.Row, id store.ID) (int, bool) {
	low, high := 0, len(rows)
	for low < high {
		switch middle := (low + high) / 2; cmp.Compare(rows[middle].ID, id) {
		case 0:
			return middle, true
		case -1:
			low = middle + 1
		default:
			high = middle
		}
	}
	return low, false
}

// keep drops the rows for which ok is false, and reports whether there were any.
func keep(rows *[]store.Row, ok func(*store.Row) bool) bool {
	all, n := *rows, 0
	for i := range all {
		if ok(&all[i]) {
			if n != i {
				all[n] = all[i]
			}
			n++
		}
	}
	*rows = all[:n]
	return n < len(all)
}
