package storetest

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/store"
)

const (
	heartbeat = 15 * time.Second
	timeout   = 60 * time.Second
	poll      = 5 * time.Second

	// patience is how long, in real time, a wake-up may take to arrive.
	patience = 20 * time.Second
)

// A world is a harness with the instances that use it.
type world struct {
	*testing.T
	Harness
	joined uint64
}

// A pool is a quota as one or more instances see it.
type pool struct {
	store.Identity
	store.Plan
}

func newPool(model string, limit int, buckets ...store.Quota) *pool {
	return &pool{store.Identity{Provider: "acme", Model: model}, store.Plan{Limit: limit, Buckets: buckets}}
}

// An instance keeps the books that a coordinator would.
type instance struct {
	w *world
	store.Store
	id  store.ID
	seq uint64

	total  int // its cap on the fleet
	guess  bool
	all    bool // its cap counts everybody
	demand int
	seats  map[store.Key]*seat

	mu    sync.Mutex
	woken map[store.Key]bool
}

// A seat is what an instance holds and wants in one pool.
type seat struct {
	calls   []call // in flight, oldest first
	queue   []store.Demand
	version uint64
}

type call struct {
	store.Demand
	lifted bool
}

// spread turns a counter into IDs that use all 64 bits and are not in order.
func spread(n uint64) store.ID { return store.ID(n * 0x9e3779b97f4a7c15) }

func everything(store.Identity) bool { return true }

func (w *world) open() store.Store {
	s := w.Open()
	w.Cleanup(func() { assert.NoError(w, s.Close()) })
	return s
}

// join returns a new instance, on a handle of its own, that has sent a heartbeat.
func (w *world) join() *instance {
	in := w.joinOn(w.open())
	in.beat()
	return in
}

// joinCapped is join for an instance that has a total cap.
func (w *world) joinCapped(total int) *instance {
	in := w.join()
	in.total = total
	return in
}

func (w *world) joinOn(s store.Store) *instance {
	w.joined++
	in := &instance{w: w, Store: s, id: spread(w.joined), seats: map[store.Key]*seat{}, woken: map[store.Key]bool{}}
	require.NoError(w, s.Join(w.Context(), store.Member{ID: in.id, Started: Start}, in.wake))
	// It may have left or been killed already, and then the answer is of no interest.
	w.Cleanup(func() { _ = s.Leave(context.WithoutCancel(w.Context()), in.id) })
	return in
}

// pass lets time go by while the given instances keep up their heartbeats.
func (w *world) pass(d time.Duration, awake ...*instance) {
	for ; d > 0; d -= heartbeat {
		w.Advance(min(d, heartbeat))
		for _, in := range awake {
			in.beat()
		}
	}
}

// kill ends an instance, and lets pass the second in which that must be noticed.
func (w *world) kill(in *instance, awake ...*instance) {
	w.Kill(in.Store, in.id)
	for range 5 {
		w.pass(200*time.Millisecond, awake...)
	}
}

func (in *instance) wake(key store.Key) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.woken[key] = true
}

// awaitWake waits for a wake-up that covers a pool, and uses it up.
func (in *instance) awaitWake(p *pool) {
	in.w.Helper()
	if in.w.Polls {
		return
	}
	require.Eventually(in.w, func() bool {
		in.mu.Lock()
		defer in.mu.Unlock()
		woken := in.woken[p.Key()] || in.woken[0]
		delete(in.woken, p.Key())
		delete(in.woken, 0)
		return woken
	}, patience, time.Millisecond, "no wake-up")
}

func (in *instance) seat(p *pool) *seat {
	if in.seats[p.Key()] == nil {
		in.seats[p.Key()] = new(seat)
	}
	return in.seats[p.Key()]
}

// step states the instance's books, for a pool or, with nil, as a heartbeat.
func (in *instance) step(p *pool) *store.SyncRequest {
	in.seq++
	step := &store.SyncRequest{
		ID: in.id, Seq: in.seq, Heartbeat: heartbeat, Timeout: timeout, Poll: poll,
		Fleet: store.FleetUsage{Cap: in.total, Guess: in.guess, CountsAll: in.all, Demand: in.demand},
	}
	for _, s := range in.seats {
		step.Fleet.Queued += len(s.queue)
		for _, c := range s.calls {
			if !c.HasTotal {
				step.Fleet.InFlight[c.Priority.Class()]++
			}
			if !c.HasTotal && !c.lifted {
				step.Fleet.Guessed[c.Priority.Class()]++
			}
		}
	}
	if p == nil {
		return step
	}
	s := in.seat(p)
	step.Key, step.Identity, step.Plan, step.Version = p.Key(), p.Identity, p.Plan, s.version
	step.Queued, step.Demands = len(s.queue), slices.Clone(s.queue)
	for _, c := range s.calls {
		if !c.HasSlot {
			step.InFlight[c.Priority.Class()]++
		}
	}
	for _, want := range s.queue {
		if want.Priority == s.queue[0].Priority {
			step.Waiting++
		}
	}
	return step
}

// SyncOne runs a round of one request.
func SyncOne(ctx context.Context, s store.Store, request *store.SyncRequest, result *store.SyncResult) error {
	results := []store.SyncResult{*result}
	err := s.Sync(ctx, []store.SyncRequest{*request}, results)
	*result = results[0]
	return err
}

// round runs several requests without entering their results in the books.
func (in *instance) round(requests ...store.SyncRequest) []store.SyncResult {
	in.w.Helper()
	results := make([]store.SyncResult, len(requests))
	require.NoError(in.w, in.Sync(in.w.Context(), requests, results))
	return results
}

// send runs a step without entering its result in the books.
func (in *instance) send(step *store.SyncRequest) (result store.SyncResult) {
	in.w.Helper()
	require.NoError(in.w, SyncOne(in.w.Context(), in, step, &result))
	return result
}

// enter takes a result into the books.
func (in *instance) enter(p *pool, result store.SyncResult) store.SyncResult {
	s := in.seat(p)
	for _, want := range s.queue[:result.Granted] {
		s.calls = append(s.calls, call{want, p.Lifted})
	}
	s.queue, s.version = s.queue[result.Granted:], result.Version
	return result
}

func (in *instance) beat() store.SyncResult {
	in.w.Helper()
	return in.send(in.step(nil))
}

// sync asks again for whatever waits.
func (in *instance) sync(p *pool, edits ...func(*store.SyncRequest)) store.SyncResult {
	in.w.Helper()
	step := in.step(p)
	for _, edit := range edits {
		edit(step)
	}
	return in.enter(p, in.send(step))
}

// enqueue adds waiting calls without telling the store.
func (in *instance) enqueue(p *pool, n int, want store.Demand) {
	s := in.seat(p)
	want.Cost[store.Requests] = 1
	s.queue = append(s.queue, slices.Repeat([]store.Demand{want}, n)...)
	slices.SortStableFunc(s.queue, func(a, b store.Demand) int { return cmp.Compare(b.Priority, a.Priority) })
}

func (in *instance) askFor(p *pool, n int, want store.Demand) store.SyncResult {
	in.w.Helper()
	in.enqueue(p, n, want)
	return in.sync(p)
}

func (in *instance) askAt(p *pool, n int, level store.Priority) store.SyncResult {
	in.w.Helper()
	return in.askFor(p, n, store.Demand{Priority: level})
}

func (in *instance) ask(p *pool, n int) store.SyncResult {
	in.w.Helper()
	return in.askAt(p, n, store.Normal)
}

// spend asks for one call that costs tokens.
func (in *instance) spend(p *pool, tokens float64) store.SyncResult {
	in.w.Helper()
	return in.askFor(p, 1, store.Demand{Priority: store.Normal, Cost: store.Cost{store.Tokens: tokens}})
}

// release ends the n oldest calls, and asks again for whatever waits.
func (in *instance) release(p *pool, n int) store.SyncResult {
	in.w.Helper()
	s := in.seat(p)
	s.calls = s.calls[n:]
	return in.sync(p)
}

// cancel gives up all waiting calls.
func (in *instance) cancel(p *pool) {
	in.w.Helper()
	in.seat(p).queue = nil
	in.sync(p)
}

func (in *instance) holds(p *pool) int { return len(in.seat(p).calls) }

func (in *instance) leave() {
	in.w.Helper()
	require.NoError(in.w, in.Leave(in.w.Context(), in.id))
}

// expect checks how many calls a step admitted, and what stopped the next.
func (w *world) expect(result store.SyncResult, granted int, obstacle store.Obstacle) store.SyncResult {
	w.Helper()
	require.False(w, result.Stale, "stale")
	require.Equal(w, granted, result.Granted, "granted in %+v", result)
	require.Equal(w, obstacle, result.Obstacle, "obstacle in %+v", result)
	return result
}

// look returns a snapshot in a form that can be compared.
func (w *world) look(s store.Store) store.Snapshot {
	w.Helper()
	snapshot, err := s.Snapshot(w.Context(), everything)
	require.NoError(w, err)
	snapshot.Fleet.Rows = orNil(snapshot.Fleet.Rows)
	snapshot.Pools = orNil(snapshot.Pools)
	slices.SortFunc(snapshot.Pools, func(a, b store.Pool) int { return cmp.Compare(a.Identity.Key(), b.Identity.Key()) })
	for i := range snapshot.Pools {
		p := &snapshot.Pools[i]
		p.Rows, p.Buckets, p.State = orNil(p.Rows), orNil(p.Buckets), orNil(p.State)
		slices.SortFunc(p.Buckets, func(a, b store.Bucket) int { return cmp.Compare(a.ID, b.ID) })
	}
	members := make(map[store.ID]store.Member)
	for id, m := range snapshot.Members {
		m.Started, m.Models = m.Started.UTC(), orNil(m.Models)
		members[id] = m
	}
	snapshot.Members = members
	return snapshot
}

// record returns what the store has on a pool.
func (in *instance) record(p *pool) store.Pool {
	in.w.Helper()
	pools := in.w.look(in).Pools
	i := slices.IndexFunc(pools, func(record store.Pool) bool { return record.Identity == p.Identity })
	require.GreaterOrEqual(in.w, i, 0, "the pool has no record")
	return pools[i]
}

func ids(rows []store.Row) (ids []store.ID) {
	for i := range rows {
		ids = append(ids, rows[i].ID)
	}
	return ids
}

func orNil[T any](s []T) []T {
	if len(s) == 0 {
		return nil
	}
	return s
}
