package engine

import (
	"context"

	"github.com/paceline-go/paceline/internal/store"
)

// Tally returns how many attempts the permit's pool had had accepted and refused, in all
// instances, when it was granted.
func (permit *Permit) Tally() (accepted, refused int) {
	return int(permit.stamp.Accepted(store.Requests)), permit.stamp.Refused
}

// OverCap reports whether a cap on calls at once would explain the refusal of the permit's
// attempt. It would if the attempt made more at once than have been seen to be served, and
// the provider is serving a call that was sent before it, or has answered one since.
func (permit *Permit) OverCap(ctx context.Context) bool {
	e, p := permit.engine, permit.pool
	e.mu.Lock()
	fresh := e.queue.flush(p) // the calls in flight may be other instances'
	e.mu.Unlock()
	if e.await(ctx, fresh) != nil {
		return false
	}

	e.mu.Lock()
	defer e.mu.Unlock()
	alarm := &p.state.Alarm
	ended := func(s *store.Stamp) int { return int(s.Accepted(store.Requests)) - s.InFlight }
	serving := alarm.StillServing(permit.stamp.Attempt()-1, &p.stamp) || ended(&p.stamp) > ended(&permit.stamp)
	atOnce := 1 + alarm.InFlightAt(&permit.stamp, &p.stamp) // which leaves out the refused attempt
	return serving && atOnce > max(1, p.meter.Peak(&p.state))
}
