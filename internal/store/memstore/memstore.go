// Package memstore keeps shared state in the memory of one process.
package memstore

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/ledger"
	"github.com/paceline-go/paceline/internal/store/taskbook"
)

// A Store is a [store.Store] in memory. The zero value is empty and ready.
type Store struct {
	// Now, if set, stands in for time.Now.
	Now func() time.Time

	Origins

	mu      sync.Mutex
	fleet   store.Fleet
	pools   map[store.Key]*pool
	latest  map[store.Key]*pool // by the QueryKey of each query that has a match
	members map[store.ID]member
	pruned  store.Time
	tasks   taskbook.Book[string]
	rates   rates

	spending
}

type pool struct {
	store.Pool
	queries [4]store.Key
}

type member struct {
	store.Member
	wake func(store.Key)
}

func (s *Store) wall() store.Time {
	if s.Now != nil {
		return store.At(s.Now())
	}
	return store.At(time.Now())
}

func (s *Store) aliveLocked(id store.ID) bool {
	_, ok := s.members[id]
	return ok
}

// Join implements [store.Store].
func (s *Store) Join(_ context.Context, m store.Member, wake func(store.Key)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.members == nil {
		s.members = make(map[store.ID]member)
	}
	m.Models = slices.Clone(m.Models)
	s.members[m.ID] = member{m, wake}
	return nil
}

// Sync implements [store.Store]. It never blocks for long, so it ignores NoWait.
func (s *Store) Sync(_ context.Context, requests []store.SyncRequest, results []store.SyncResult) error {
	if err := store.CheckRound(requests, results); err != nil {
		return err
	}
	s.mu.Lock()
	round, err := ledger.Begin(&s.fleet, requests, s.wall())
	if err != nil {
		s.mu.Unlock()
		return err
	}
	var wakes []ledger.Wake
	for i := range requests {
		request, result := &requests[i], &results[i]
		if request.Key == 0 {
			wakes = round.Apply(nil, request, result, s.aliveLocked, wakes)
			continue
		}
		p := s.poolLocked(request)
		used := p.Used
		wakes = round.Apply(&p.Pool, request, result, s.aliveLocked, wakes)
		if p.Used != used {
			s.indexLocked(p)
		}
	}
	s.unlockAndWake(wakes)
	return nil
}

// poolLocked returns the record of a request's pool, adding it if need be.
func (s *Store) poolLocked(request *store.SyncRequest) *pool {
	if s.pools == nil {
		s.pools, s.latest = make(map[store.Key]*pool), make(map[store.Key]*pool)
	}
	p := s.pools[request.Key]
	if p == nil {
		p = &pool{queries: request.Identity.QueryKeys()}
		s.pools[request.Key] = p
	}
	return p
}

// Resume gives a pool that the Store does not have yet the counters of a stamp from another
// store. It gets an epoch of its own, since its stamps no longer compare with that store's.
func (s *Store) Resume(id store.Identity, from *store.Stamp) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.poolLocked(&store.SyncRequest{Key: id.Key(), Identity: id})
	if p.Epoch == 0 {
		p.Identity, p.Epoch, p.Used = id, from.Epoch-1, s.wall()
		p.Taken, p.Refused = from.Taken, from.Refused
		s.indexLocked(p)
	}
}

// indexLocked makes a pool the answer to its queries, unless another was used later.
func (s *Store) indexLocked(p *pool) {
	for _, query := range p.queries {
		other := s.latest[query]
		if other == nil || other.Used < p.Used {
			s.latest[query] = p
		}
	}
}

// Leave implements [store.Store].
func (s *Store) Leave(_ context.Context, id store.ID) error {
	s.mu.Lock()
	delete(s.members, id)
	s.unlockAndWake(ledger.Remove(&s.fleet, id, nil))
	return nil
}

func (s *Store) unlockAndWake(wakes []ledger.Wake) {
	calls := make([]func(store.Key), len(wakes))
	for i, w := range wakes {
		calls[i] = s.members[w.ID].wake
	}
	s.mu.Unlock()
	for i, wake := range calls {
		if wake != nil {
			wake(wakes[i].Pool)
		}
	}
}

// Snapshot implements [store.Store].
func (s *Store) Snapshot(_ context.Context, keep func(store.Identity) bool) (store.Snapshot, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	wall := s.wall()
	snapshot := store.Snapshot{Fleet: s.viewLocked(wall), Members: make(map[store.ID]store.Member)}
	for id, m := range s.members {
		m.Models = slices.Clone(m.Models)
		snapshot.Members[id] = m.Member
	}
	for _, p := range s.pools {
		if keep(p.Identity) {
			snapshot.Pools = append(snapshot.Pools, *p.view(&snapshot.Fleet, wall))
		}
	}
	return snapshot, nil
}

// Latest implements [store.Store].
func (s *Store) Latest(_ context.Context, query store.Identity) (store.Fleet, *store.Pool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	wall := s.wall()
	fleet, p := s.viewLocked(wall), s.latest[query.QueryKey()]
	if p == nil {
		return fleet, nil, nil
	}
	return fleet, p.view(&fleet, wall), nil
}

// LatestPool implements [store.Store].
func (s *Store) LatestPool(_ context.Context, query store.Identity) (*store.Pool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.latest[query.QueryKey()]
	if p == nil {
		return nil, nil
	}
	return p.view(new(store.Fleet), s.wall()), nil
}

// viewLocked returns a copy of the fleet as of wall.
func (s *Store) viewLocked(wall store.Time) store.Fleet {
	fleet := s.fleet
	fleet.Rows = slices.Clone(fleet.Rows)
	ledger.View(&fleet, wall, s.aliveLocked)
	return fleet
}

// view returns a copy of the pool as of wall.
func (p *pool) view(fleet *store.Fleet, wall store.Time) *store.Pool {
	view := p.Pool
	view.Rows, view.Buckets = slices.Clone(p.Rows), slices.Clone(p.Buckets)
	ledger.AdvancePool(&view, fleet, wall)
	return &view
}

// Prune implements [store.Store].
func (s *Store) Prune(context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	wall := s.wall()
	if wall.Sub(s.pruned).Abs() < time.Minute {
		return nil
	}
	s.pruned = wall
	s.rates.prune(wall)
	clear(s.latest)
	for key, p := range s.pools {
		ledger.AdvancePool(&p.Pool, &s.fleet, wall)
		if ledger.Idle(&p.Pool) {
			delete(s.pools, key)
		} else {
			s.indexLocked(p)
		}
	}
	return nil
}

// Close implements [store.Store]. The state stays, for whoever else shares it.
func (s *Store) Close() error { return nil }

func (s *Store) String() string { return "memory:" }
