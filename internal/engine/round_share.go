package engine

import (
	"cmp"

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
// say what the others hold. With no share known, a cap that was set allows one call.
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

// withinShare reports whether one more demand fits in the instance's last known share.
func (r *round) withinShare(pt *part, req *store.SyncRequest, demand *store.Demand) bool {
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
