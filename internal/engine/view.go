package engine

import (
	"context"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/store"
)

// Snapshot returns the state under which the instance admits calls, with all that
// it has reported so far. It registers nothing. Its pools are the records, of any
// [store.Kind], that keep accepts.
func (e *Engine) Snapshot(ctx context.Context, keep func(store.Identity) bool) (store.Snapshot, error) {
	if err := e.Flush(ctx); err != nil {
		return store.Snapshot{}, err
	}
	ctx, cancel := e.session.timeout(ctx)
	defer cancel()
	return e.session.current().Snapshot(ctx, keep)
}

// A Preview is what a round would ask of the store for a pool, and what only the
// instance itself knows.
type Preview struct {
	Request store.SyncRequest // with the plan and the total, and without demands
	Use     Caps
	Active  [Operations]int // in this pool
	Lost    bool            // the plan is narrowed, because the store is out of reach
}

// Preview works out a pool's limits by the calculation that admission uses.
func (e *Engine) Preview(entry *control.Entry) Preview {
	external, status := e.readExternal(), e.session.status()
	e.mu.Lock()
	defer e.mu.Unlock()
	p := e.queue.pools[entry.Pool]
	if p == nil {
		p = new(pool)
	}
	view := Preview{Use: e.queue.use(external), Active: p.active, Lost: status.lost != nil}
	view.Request = store.SyncRequest{ID: e.Config.Member.ID, Fleet: e.queue.fleetUsage(external), InFlight: p.inFlight}
	plan(&view.Request, &entry.Rules, &entry.State, &entry.Stamp, p.meter.Recent(), status, p.peers)
	return view
}

// Edit applies an edit to a pool's state, and waits until the store has the outcome.
func (e *Engine) Edit(ctx context.Context, id store.Identity, edit control.Edit) error {
	if e.Closed() {
		return ErrClosed
	}
	e.mu.Lock()
	p, err := e.editableLocked(id)
	if err != nil {
		e.mu.Unlock()
		return err
	}
	// The first round brings the pool's counters up to date, which the edit may need.
	refreshed := e.queue.flush(p)
	e.mu.Unlock()
	if err := e.await(ctx, refreshed); err != nil {
		return err
	}

	e.mu.Lock()
	p.feedback = append(p.feedback, feedback{edit: edit})
	saved := e.queue.flush(p)
	e.mu.Unlock()
	return e.await(ctx, saved)
}

// editableLocked returns a pool that has the rules for a round, even if no call has come.
func (e *Engine) editableLocked(id store.Identity) (p *pool, err error) {
	p = e.poolLocked(id, time.Now())
	if p.rules == nil {
		_, err = e.rulesLocked(p, setting{model: id.Model}, 0)
	}
	return p, err
}

// WithStore runs use on the fleet's store, under the store's timeout. It fails at once if
// the store is known to be out of reach.
func (e *Engine) WithStore(ctx context.Context, use func(context.Context, store.Store) error) error {
	if e.Closed() {
		return ErrClosed
	}
	if lost := e.session.status().lost; lost != nil {
		return lost
	}
	ctx, cancel := e.session.timeout(ctx)
	defer cancel()
	return use(ctx, e.Config.Store)
}
