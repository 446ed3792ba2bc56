package instance

import (
	"time"

	"github.com/paceline-go/paceline/internal/scheduler"
	"github.com/paceline-go/paceline/internal/store"
)

// stalls tracks the pools that wait for something that all pools share: the total,
// or the cap of an operation. When some comes free, a round of retries offers it to
// them in order of priority.
type stalls struct {
	stalled   map[*pool]struct{}
	round     uint64
	retrying  bool
	fleetFull bool // as found in this round
}

func (in *Instance) othersStalledLocked(p *pool) bool {
	_, itself := in.stalled[p]
	return len(in.stalled) > 1 || len(in.stalled) == 1 && !itself
}

// retryStalledLocked begins a round.
func (in *Instance) retryStalledLocked() {
	if len(in.stalled) > 0 {
		in.round++
		in.retrying, in.fleetFull = true, false
	}
}

// nextRetryLocked returns the best call that has yet to be tried in this round, or
// nil when the round is over.
func (in *Instance) nextRetryLocked(now time.Time) *scheduler.Entry[*Permit] {
	if !in.retrying {
		return nil
	}
	best := in.bestStalledLocked(now, func(p *pool) bool {
		return p.tried != in.round && (!in.fleetFull || p.obstacle != store.FleetFull)
	})
	in.retrying = best != nil
	return best
}

// bestStalledLocked returns the best call that no operation's cap stops, among the
// stalled pools that are eligible, or nil.
func (in *Instance) bestStalledLocked(now time.Time, eligible func(*pool) bool) (best *scheduler.Entry[*Permit]) {
	room := in.roomLocked()
	for p := range in.stalled {
		if !eligible(p) {
			continue
		}
		if e := p.queue.Front(now, &room); e != nil && (best == nil || e.Before(best, now)) {
			best = e
		}
	}
	return best
}

// stallLocked keeps the set of stalled pools up to date after a step.
func (in *Instance) stallLocked(p *pool, now time.Time, unfinished bool) {
	stalled := false
	if p.queue.Len() > 0 {
		room := in.roomLocked()
		_, capped := p.queue.Ready(now, store.Critical, &room)
		stalled = capped || p.obstacle == store.FleetFull
	}
	if stalled {
		in.stalled[p] = struct{}{}
	} else {
		delete(in.stalled, p)
	}
	if unfinished {
		in.retryStalledLocked() // p goes on only if no other pool has a better call
	} else {
		p.tried = in.round
		in.fleetFull = in.fleetFull || p.obstacle == store.FleetFull
	}
	if in.othersStalledLocked(p) {
		in.keepPlaceLocked(p, now)
	}
}

// keepPlaceLocked keeps the instance in the fleet's line. It has one place there for
// all its pools, which a step of p may have used, given up or taken for a lesser
// call. So the best other pool that waits for the total asks again.
//
// That comes to an end, since a step that gets nothing asks only for a better call.
func (in *Instance) keepPlaceLocked(p *pool, now time.Time) {
	best := in.bestStalledLocked(now, func(other *pool) bool { return other != p && other.obstacle == store.FleetFull })
	if best == nil {
		return
	}
	if p.obstacle == store.FleetFull && in.result.Granted == 0 {
		room := in.roomLocked()
		if e := p.queue.Front(now, &room); e != nil && e.Before(best, now) {
			return
		}
	}
	in.markLocked(best.Value.pool)
}
