package engine

import (
	"cmp"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/store"
)

// sessionChangedLocked acts on what a round has found out about the store.
func (e *Engine) sessionChangedLocked(change sessionChange) {
	q, s := &e.queue, &e.session
	if change.repaired {
		s.damageWarning.Do(func() {
			e.warnLocked("paceline: shared state was damaged or deleted, and is being rebuilt", "store", e.Config.Store.String())
		})
	}
	switch {
	case change.lost != nil:
		outcome := "calls go on under local limits"
		if e.Config.FailClosed {
			outcome = "calls are refused"
		}
		s.lostWarning.Do(func() {
			e.warnLocked("paceline: shared state is out of reach; "+outcome+" until it is back", "store", e.Config.Store.String(), "error", change.lost)
		})
		e.emitLocked(Event{Kind: StoreLost, Err: change.lost})
		for _, p := range q.pools {
			p.owed = p.owed || p.pending() || !p.idle()
			s.resumeInFallback(p.id, &p.stamp)
		}
		q.markAll()
	case change.back:
		e.emitLocked(Event{Kind: StoreBack})
		q.markAll()
	case change.forgotten:
		q.markAll()
	}
}

// narrow cuts limits down to the instance's last known share, for when the store cannot
// say what the others hold. A share of less than one call is rounded up, and then used
// only in [turns]. With no share known, a cap that was set allows one call.
func narrow(plan *store.Plan, fleet *store.FleetUsage, rules *control.Rules, poolPeers, fleetPeers int) {
	share := func(limit int, set bool, peers int) int {
		if peers == 0 && set {
			return 1
		}
		return max(1, limit/max(1, peers))
	}
	peers := cmp.Or(poolPeers, fleetPeers)
	plan.Limit = share(control.AtOnce(plan), rules.Concurrency.Set && rules.Concurrency.Value > 0, peers)
	if fleet.Cap > 0 {
		fleet.Cap = share(fleet.Cap, !fleet.Guess, fleetPeers)
	}
	for i := range plan.Buckets {
		q := &plan.Buckets[i]
		q.Rate /= float64(max(1, peers))
		if q.ID <= control.TPMBucket { // a mirror's level is still corrected by responses
			q.Capacity = max(1, q.Capacity/float64(max(1, peers)))
		}
	}
}

// withinShare reports whether one more demand fits in the instance's last known share. It
// always does while the store can count the whole fleet's calls.
func (r *round) withinShare(pt *part, req *store.SyncRequest, demand *store.Demand) bool {
	if r.session.turns == nil || r.session.alone {
		return true
	}
	// In an outage, the plan itself has been narrowed.
	if r.session.recovering && !r.withinSlots(pt, req, demand) {
		return false
	}
	return demand.HasTotal || r.takeTurn(pt, demand)
}

// shareWait returns when to try again a pool whose call did not fit in its share.
func (r *round) shareWait(pt *part, req *store.SyncRequest, poll time.Duration) time.Duration {
	wait := r.session.turns.next(pt.pool).Sub(r.now)
	if wait <= 0 || req.Fleet.InFlight.Total() > 0 {
		return poll / 4 // one of its own calls must end, perhaps in another pool
	}
	if r.session.recovering {
		return min(wait, r.session.recoveryEnd.Sub(r.now))
	}
	return wait
}

// withinSlots reports whether one more demand fits in the instance's share of the slots,
// rounded up to one.
func (r *round) withinSlots(pt *part, req *store.SyncRequest, demand *store.Demand) bool {
	plan, fleet := store.Plan{Limit: control.AtOnce(&req.Plan)}, req.Fleet
	narrow(&plan, &fleet, pt.rules, pt.pool.peers, r.session.fleetPeers)
	counted := fleet.InFlight
	if fleet.Guess {
		counted = fleet.Guessed
	}
	capped := fleet.Cap > 0 && (!fleet.Guess || !req.Plan.Lifted)
	inPool := demand.HasSlot || req.InFlight.Total()+len(req.Demands) < plan.Limit
	inFleet := demand.HasTotal || !capped || counted.Total()+r.asked < fleet.Cap
	return inPool && inFleet
}
