package storetest

import (
	"fmt"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/store"
)

// Tenant returns the identity of the n'th of many pools that differ in their account.
func Tenant(n int) store.Identity {
	return store.Identity{Provider: "acme", Host: "api.acme.test", Model: "shared", Account: strconv.Itoa(n)}
}

// touch makes the pools of the tenants from first up to end. They hold nothing, and
// have state, so they are kept for a day.
func touch(tb testing.TB, s store.Store, id store.ID, seq *uint64, first, end int) {
	tb.Helper()
	var requests []store.SyncRequest
	for n := first; n < end; n++ {
		*seq++
		requests = append(requests, store.SyncRequest{
			ID: id, Seq: *seq, Heartbeat: heartbeat, Timeout: timeout, Poll: poll,
			Key: Tenant(n).Key(), Identity: Tenant(n), NewVersion: 1, State: []byte("{}"), Plan: store.Plan{Limit: 1},
		})
	}
	for round := range slices.Chunk(requests, store.MaxRound) {
		require.NoError(tb, s.Sync(tb.Context(), round, make([]store.SyncResult, len(round))))
	}
}

// latest returns the identity of the pool that answers a query, or the zero one.
func (w *world) latest(s store.Store, query store.Identity) store.Identity {
	w.Helper()
	_, p, err := s.Latest(w.Context(), query)
	require.NoError(w, err)
	bare, err := s.LatestPool(w.Context(), query)
	require.NoError(w, err)
	if p == nil {
		require.Nil(w, bare)
		return store.Identity{}
	}
	require.Empty(w, bare.Rows)
	p.Rows = bare.Rows
	require.Equal(w, p, bare)
	return p.Identity
}

// use makes one call in a pool, an index's resolution after the last.
func (in *instance) use(id store.Identity) {
	in.w.pass(store.IndexResolution, in)
	p := &pool{id, store.Plan{Limit: 1}}
	in.w.expect(in.ask(p, 1), 1, store.Clear)
	in.release(p, 1)
}

// smallAndLarge makes two checks of one: in a store without an index, and in one with.
func smallAndLarge(name string, run func(*world, *instance)) []check {
	return []check{
		{name, func(w *world) { run(w, w.join()) }},
		{name + " among many", func(w *world) {
			a := w.join()
			touch(w, a, a.id, &a.seq, 0, 2*store.IndexAbove)
			require.Equal(w, Tenant(7), w.latest(a, Tenant(7)))
			run(w, a)
		}},
	}
}

var (
	east = store.Identity{Provider: "acme", Host: "east", Account: "a", Model: "Large"}
	west = store.Identity{Provider: "acme", Host: "west", Account: "b", Model: "large"}
	both = store.Identity{Provider: "acme", Model: "LARGE"}
)

var latestChecks = slices.Concat(
	smallAndLarge("a query finds the pool that was used last", func(w *world, a *instance) {
		outsider := w.open()
		assert.Zero(w, w.latest(outsider, both))
		for _, id := range []store.Identity{east, west, east} {
			a.use(id)
			assert.Equal(w, id, w.latest(outsider, both))
		}
		for query, want := range map[store.Identity]store.Identity{
			west: west,
			{Provider: "acme", Model: "large", Host: "west"}:               west,
			{Provider: "acme", Model: "large", Account: "b"}:               west,
			{Provider: "acme", Model: "large", Host: "east", Account: "b"}: {},
			{Provider: "acme", Model: "large", Name: "lane"}:               {},
			{Provider: "acme"}: {},
		} {
			assert.Equal(w, want, w.latest(outsider, query), "%+v", query)
		}
	}),
	smallAndLarge("the answer is that of a snapshot", func(w *world, a *instance) {
		p := &pool{east, store.Plan{Limit: 2, Buckets: []store.Quota{tokenBucket}}}
		dead := w.join()
		dead.spend(p, 100)
		a.sync(p, write(5, "state"))
		a.spend(p, 500)
		w.kill(dead)
		fleet, got, err := a.Latest(w.Context(), both)
		require.NoError(w, err)
		assert.Equal(w, w.look(a).Fleet, fleet)
		assert.Equal(w, a.record(p), *got)
	}),
	smallAndLarge("an older pool answers once the latest is pruned", func(w *world, a *instance) {
		a.sync(&pool{east, store.Plan{Limit: 1}}, write(5, "state"))
		a.use(west)
		w.pass(10*time.Minute, a)
		w.prune(a)
		assert.Equal(w, east, w.latest(a, both))
		assert.Zero(w, w.latest(a, west))
	}),
	smallAndLarge("no pool is missed while the store grows", func(w *world, a *instance) {
		const tenants = 15 * store.IndexAbove
		touch(w, a, a.id, &a.seq, 2*store.IndexAbove, tenants)
		for n := 2 * store.IndexAbove; n < tenants; n += 7 {
			assert.Equal(w, Tenant(n), w.latest(a, store.Identity{Provider: "acme", Model: "shared", Account: Tenant(n).Account}))
		}
	}),
	[]check{{"the pools of an older release are found after a pruning, or the index's lifetime", func(w *world) {
		if w.WithoutIndex == nil {
			w.Skip("no other release can share this store")
		}
		a := w.join()
		touch(w, a, a.id, &a.seq, 0, 2*store.IndexAbove)
		w.prune(a)
		w.WithoutIndex(func() { a.use(east) })
		assert.Zero(w, w.latest(a, both), "a query does not read every pool")
		require.NoError(w, a.Prune(w.Context()))
		assert.Equal(w, east, w.latest(a, both))

		w.WithoutIndex(func() { a.use(west) })
		w.Advance(store.IndexLifetime)
		assert.Equal(w, west, w.latest(w.open(), both))
	}}},
)

// BenchmarkPools measures an empty store as it grows. Each cost is also reported as a
// multiple of that among the fewest pools.
func BenchmarkPools(b *testing.B, s store.Store) {
	b.Helper()
	const id = 1
	require.NoError(b, s.Join(b.Context(), store.Member{ID: id}, nil))
	var seq uint64
	latest := func(query store.Identity, found bool) {
		_, p, err := s.Latest(b.Context(), query)
		if err != nil || found != (p != nil) {
			b.Error(p, err)
		}
	}
	operations := []struct {
		name string
		run  func(n int)
	}{
		{"Latest of a new tenant", func(n int) { latest(Tenant(-1-n), false) }},
		{"Latest of any tenant", func(int) { latest(store.Identity{Provider: "acme", Model: "shared"}, true) }},
		{"Sync", func(n int) { touch(b, s, id, &seq, n, n+1) }},
	}
	made, base := 0, make(map[string]float64)
	for _, pools := range []int{400, 4000, 40_000} {
		touch(b, s, id, &seq, made, pools)
		made = pools
		latest(Tenant(0), true) // builds the index
		for _, op := range operations {
			b.Run(fmt.Sprintf("%s/pools=%d", op.name, pools), func(b *testing.B) {
				for n := 0; b.Loop(); n++ {
					op.run(n % pools)
				}
				cost := float64(b.Elapsed()) / float64(b.N)
				if base[op.name] == 0 {
					base[op.name] = cost
				}
				b.ReportMetric(cost/base[op.name], "ratio")
			})
		}
	}
}
