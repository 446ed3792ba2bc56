package ledger

import (
	"cmp"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// A turn is one request in progress.
type turn struct {
	fleet   *store.Fleet
	pool    *store.Pool
	request *store.SyncRequest
	result  *store.SyncResult
	poll    time.Duration
	alive   func(store.ID) bool

	inPool, inFleet *store.Row // the instance's rows, which move when others are dropped

	before store.Row // the instance's row in the pool before the request
	dry    uint8     // the ID of the setting's bucket that stopped it, or 0

	keepsPlace bool // it asks for calls, and all that were granted have overtaken the one in line

	// Whom the demand in hand passes, and the lane that it needs for that in each unit.
	passed []store.ID
	lanes  [store.Units]lane
}

// open records what the instance holds in the pool and stores any new state. It
// reports whether the rest of the request is up to date.
func (t *turn) open(wall store.Time) bool {
	p, request := t.pool, t.request
	AdvancePool(p, t.fleet, wall)
	if p.Epoch == 0 {
		p.Identity, p.Epoch, p.Used = request.Identity, p.Now, wall
	}
	me, _ := row(&p.Rows, request.ID)
	t.inPool, t.before = me, *me
	me.InFlight, me.Queued, me.Limit = request.InFlight, request.Queued, cmp.Or(request.Plan.Cap, store.NoCap)

	repeated := request.NewVersion != 0 && request.NewVersion == p.Version
	if request.Version != p.Version && !repeated {
		// Its cap is unknown until it asks again. That request then counts as a change, and
		// wakes others for the slots that this one freed.
		me.Limit = 0
		t.result.Stale, t.result.State = true, p.State
		return false
	}
	if request.NewVersion != 0 {
		p.Version, p.State, p.Used = request.NewVersion, slices.Clone(request.State), wall
		for i := range p.Rows {
			// The waits that the others worked out no longer hold, so they need waking.
			p.Rows[i].Place.Parked = p.Rows[i].Place.Waiting > 0
		}
	}
	p.Limit = min(request.Plan.Limit, me.Limit)
	return true
}

// close fills in the result, and drops the instance's row if it has no more use.
func (t *turn) close() {
	p, gate := t.pool, t.poolGate()
	t.result.Version, t.result.Peers = p.Version, gate.peers(t.request.ID)
	t.result.Stamp = store.Stamp{Epoch: p.Epoch, At: p.Now, Taken: p.Taken, Refused: p.Refused}
	for i := range p.Rows {
		t.result.Stamp.InFlight += p.Rows[i].InFlight.Total()
	}
	keep(&p.Rows, func(r *store.Row) bool { return r.InFlight.Total() > 0 || r.Queued > 0 || r.Place.Waiting > 0 })
}

// sweep drops dead instances, if that is due, and reports whether there were any.
func (t *turn) sweep() bool {
	f := t.fleet
	if f.Now < f.Swept.Add(SweepEvery) {
		return false
	}
	last, large := f.Swept, len(f.Rows) > LargeFleet
	f.Swept = f.Now
	return keep(&f.Rows, func(r *store.Row) bool {
		spared := large && !dueForProbe(r, last, f.Now)
		return r.ID == t.request.ID || spared || t.alive(r.ID)
	})
}

func (t *turn) poolGate() gate  { return poolGate(t.pool, &t.request.Plan) }
func (t *turn) fleetGate() gate { return fleetGate(t.fleet, &t.request.Fleet) }

// admit grants demands until one is stopped, and leaves the instance in line for it.
func (t *turn) admit() {
	result := t.result
	t.keepsPlace = len(t.request.Demands) > 0
	for result.Granted < len(t.request.Demands) {
		demand := &t.request.Demands[result.Granted]
		result.Obstacle = t.try(demand)
		if result.Obstacle == store.Clear {
			t.grant(demand)
			continue
		}
		full := result.Obstacle == store.PoolFull || result.Obstacle == store.FleetFull
		freed := full && t.sweep()
		if !freed {
			t.wait(demand)
			return
		}
		AdvancePool(t.pool, t.fleet, t.pool.Wall)
		t.inPool, _ = row(&t.pool.Rows, t.request.ID)
		t.inFleet, _ = row(&t.fleet.Rows, t.request.ID)
	}
	t.leaveLines()
}

// try takes a place in line for a demand, and returns what stands in its way.
func (t *turn) try(demand *store.Demand) store.Obstacle {
	p, request, result := t.pool, t.request, t.result
	inPool, inFleet := t.inPool, t.inFleet
	if inPool.Place.Waiting == 0 {
		t.fleet.Tickets++
		inPool.Place.Ticket = t.fleet.Tickets
	}
	inPool.Place = store.Place{
		Waiting: max(1, request.Waiting-result.Granted), Priority: demand.Priority,
		Ticket: inPool.Place.Ticket, Due: p.Now, Cost: needOf(demand, request.Plan.Buckets),
	}
	t.passed, t.lanes = t.passed[:0], [store.Units]lane{}

	if p.Now < request.Plan.Paused {
		result.Wait = request.Plan.Paused.Sub(p.Now)
		result.Soonest = result.Wait
		return store.Paused
	}

	// Settings come first, so that no slot is kept for a call that they hold back.
	driest := t.checkBuckets(demand, true, nil)
	if driest != nil {
		t.dry = driest.ID
		return store.BucketDry
	}

	var (
		gate  = t.poolGate()
		ahead []claim
		ok    bool
	)
	if demand.HasTotal {
		ok = demand.HasSlot || gate.hasFreeSlot(inPool)
	} else {
		t.passInLine(&gate, demand)
		gate.passed = t.passed
		ahead, ok = gate.turn(inPool, make([]claim, 0, 16))
	}
	if !ok {
		return store.PoolFull
	}

	driest = t.checkBuckets(demand, false, ahead)
	if driest != nil {
		return store.BucketDry
	}
	if demand.HasTotal || !totalApplies(inFleet, &request.Plan) {
		return store.Clear
	}
	return t.tryTotal(inPool, inFleet)
}

// checkBuckets looks at the buckets of settings, or else at the others, given those ahead in
// the pool's line. It returns the one that the demand must wait for longest, if any, and
// puts that wait in the result.
func (t *turn) checkBuckets(demand *store.Demand, settings bool, ahead []claim) (driest *store.Bucket) {
	p, result := t.pool, t.result
	for q, b := range planned(p, t.request.Plan.Buckets) {
		if q.Waived || b.IsSetting() != settings {
			continue
		}
		if settings && !demand.HasTotal {
			ahead = aheadForSetting(p, b, &t.inPool.Place, ahead[:0])
			t.pass(b, q.Reserve, demand, ahead)
		}
		cost := demand.Cost[b.Unit] + q.Reserve
		wait := shortfall(b, p.Now, t.kept(b.Unit, q.Reserve, demand, ahead), cost)
		if wait = max(wait, t.laneWait(b.Unit, demand)); wait > result.Wait {
			driest = b
			result.Bucket, result.Wait, result.Soonest = q.ID, wait, shortfall(b, p.Now, 0, cost)
			result.Behind = len(t.passed) > 0 || len(ahead) > 0 && ahead[len(ahead)-1].Place.Priority == demand.Priority
		}
	}
	return driest
}

// tryTotal is the part of try that concerns the fleet's line. An instance has one
// place there, which goes to the best of its pools.
func (t *turn) tryTotal(inPool, inFleet *store.Row) store.Obstacle {
	other := inFleet.Place
	inFleet.Place = fleetPlace(inPool.Place, t.request.Key, t.fleet.Now)
	gate := t.fleetGate()
	_, ok := gate.turn(inFleet, make([]claim, 0, 16))
	if other.Waiting > 0 && other.Pool != t.request.Key && (ok || order(&other, &inFleet.Place) < 0) {
		inFleet.Place = other
	}
	if !ok {
		return store.FleetFull
	}
	return store.Clear
}

func fleetPlace(inPool store.Place, pool store.Key, now store.Time) store.Place {
	return store.Place{Waiting: inPool.Waiting, Priority: inPool.Priority, Ticket: inPool.Ticket, Due: now, Pool: pool}
}

func (t *turn) grant(demand *store.Demand) {
	p, plan, class := t.pool, &t.request.Plan, demand.Priority.Class()
	inPool, inFleet := t.inPool, t.inFleet
	if !demand.HasSlot {
		inPool.InFlight[class]++
	}
	if !demand.HasTotal {
		inFleet.InFlight[class]++
		if !plan.Lifted {
			inFleet.Guessed[class]++
		}
	}
	inPool.Queued, inFleet.Queued = max(0, inPool.Queued-1), max(0, inFleet.Queued-1)
	for _, b := range planned(p, plan.Buckets) {
		b.Debt += demand.Cost[b.Unit]
	}
	t.chargeLanes(demand)
	p.Taken, p.Used = add(p.Taken, demand.Cost, 1), p.Wall
	t.result.Granted++
	t.keepsPlace = t.keepsPlace && demand.Overtakes
	t.leaveLines() // its next call takes a new ticket, so instances take turns
}

// leaveLines gives up the instance's places, unless it is still to keep the one in the pool.
func (t *turn) leaveLines() {
	t.inPool.Place = store.Place{}
	if t.keepsPlace {
		t.inPool.Place = t.before.Place
	}
	if t.inFleet.Place.Pool == t.request.Key {
		t.inFleet.Place = store.Place{}
	}
}

// wait decides when the instance is to come back for a demand that was stopped.
func (t *turn) wait(demand *store.Demand) {
	result := t.result
	inPool, inFleet := t.inPool, t.inFleet
	inFleetLine := inFleet.Place.Pool == t.request.Key

	switch result.Obstacle {
	case store.PoolFull:
		result.Wait, inPool.Place.Parked = t.pollInterval(t.poolGate(), inPool), true
	case store.FleetFull:
		result.Wait = t.poll
		inPool.Place.Cost = store.Cost{} // it cannot use tokens yet, so it keeps none from others
		if inFleetLine {
			result.Wait = t.pollInterval(t.fleetGate(), inFleet)
			inFleet.Place.Parked, inFleet.Place.Due = true, t.fleet.Now.Add(result.Wait)
		}
	default:
		// Those ahead may give up or get refunds, so a long wait is checked at half time.
		longest := max(t.poll, min(result.Wait/2, t.longestWait(t.pool.Rows, &inPool.Place)))
		result.Wait = min(result.Wait, longest)
	}
	inPool.Place.Due = t.pool.Now.Add(result.Wait)
	if t.dry != 0 {
		waitForSetting(&inPool.Place, t.dry)
	}
	if inFleetLine && result.Obstacle != store.FleetFull {
		inFleet.Place = store.Place{}
	}
	if demand.HasTotal {
		inPool.Place.Priority = store.Critical // it will not wait its turn, so let it be woken first
	}
}

// pollInterval is shorter for the first in line: nobody wakes it when the holders of
// the slots die, so it has to look for itself.
func (t *turn) pollInterval(g gate, me *store.Row) time.Duration {
	if g.isFirst(me) {
		return min(t.poll, SweepEvery)
	}
	return t.longestWait(g.rows, &me.Place)
}

// anyParked reports whether there is anyone to wake, which is seldom.
func anyParked(rows []store.Row) bool {
	for i := range rows {
		if rows[i].Place.Parked {
			return true
		}
	}
	return false
}

// wakePool wakes the parked instances to which a free slot of the pool falls. Each
// gets a place in the fleet's line too, or a call of lower priority for another pool
// could take the slot of the total while it wakes.
func (t *turn) wakePool(wakes []Wake) []Wake {
	if !anyParked(t.pool.Rows) {
		return wakes
	}
	gate, key := t.poolGate(), t.request.Key
	gate.allocate(func(r *store.Row, _ int) bool {
		if !r.Place.Parked || r.ID == t.request.ID {
			return true
		}
		r.Place.Parked, r.Place.Due = false, t.pool.Now
		wakes = append(wakes, Wake{r.ID, key})

		i, ok := search(t.fleet.Rows, r.ID)
		if !ok {
			return true
		}
		peer := &t.fleet.Rows[i]
		if totalApplies(peer, &t.request.Plan) && (peer.Place.Waiting == 0 || order(&r.Place, &peer.Place) < 0) {
			peer.Place = fleetPlace(r.Place, key, t.fleet.Now)
		}
		return true
	})
	return wakes
}

// wakeFleet wakes the parked instances to which a free slot of the total falls.
func (t *turn) wakeFleet(wakes []Wake) []Wake {
	if !anyParked(t.fleet.Rows) {
		return wakes
	}
	self := Wake{t.request.ID, t.request.Key}
	for _, guess := range [...]bool{false, true} {
		gate := fleetGate(t.fleet, &store.FleetUsage{Guess: guess})
		gate.allocate(func(r *store.Row, _ int) bool {
			wake := Wake{r.ID, r.Place.Pool}
			if r.Place.Parked && wake != self {
				r.Place.Parked, r.Place.Due = false, t.fleet.Now
				wakes = append(wakes, wake)
			}
			return true
		})
	}
	return wakes
}
