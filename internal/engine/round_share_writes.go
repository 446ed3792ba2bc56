package engine

import (
	"time"

	"github.com/paceline-go/paceline/internal/store/ledger"
)

// readingGapPerInstance, times the size of a large fleet, is the least time between a write
// of a pool's state and the next that only takes a new reading of its quotas.
const readingGapPerInstance = 5 * time.Millisecond

// skipsWrite reports whether a change of a pool's state is left for a later reply to make.
//
// Each write makes every other instance's next round stale. Near a quota, readings change
// the state several times a second. A large fleet that is slow to get its rounds through would
// then find nearly all of them stale, and admit next to nothing.
func (r *round) skipsWrite(pt *part) bool {
	size, stored := r.session.fleetSize, &pt.pool.state
	if size <= ledger.LargeFleet || pt.at.At.Sub(stored.Updated) >= time.Duration(size)*readingGapPerInstance {
		return false
	}
	rest := pt.state
	for i := range rest.Quotas {
		q, was := &rest.Quotas[i], &stored.Quotas[i]
		q.Earlier, q.ExternalRate = was.Earlier, was.ExternalRate
	}
	return rest == *stored
}
