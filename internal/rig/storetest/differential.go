package storetest

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/memstore"
)

// Differential plays seeded random steps on a Harness and on a memory store, and
// fails at the first difference in a result or a snapshot.
func Differential(t *testing.T, newHarness func(t *testing.T) Harness, seed uint64, steps int) {
	t.Helper()
	g := &game{world: &world{T: t, Harness: newHarness(t)}, Rand: rand.New(rand.NewPCG(seed, 0)), now: Start}
	g.model.Now = func() time.Time { return g.now }
	g.handles = []store.Store{g.open(), g.open()}
	for range 4 {
		g.players = append(g.players, g.newPlayer())
	}
	for i := range 3 {
		g.pools = append(g.pools, &pool{store.Identity{Provider: "acme", Model: hostile[g.IntN(len(hostile))], Name: strconv.Itoa(i)}, g.plan()})
	}
	for i := range steps {
		g.where = fmt.Sprintf("seed %d, step %d", seed, i)
		g.play()
		if i%8 == 0 || i == steps-1 {
			g.compareState()
		}
	}
}

// A game is a run of Differential.
type game struct {
	*world
	*rand.Rand
	where string

	model   memstore.Store
	now     time.Time
	handles []store.Store
	players []*player
	pools   []*pool
	stamps  []store.Stamp // the latest, of any pool
}

type player struct {
	*instance
	last   []store.SyncRequest
	claims []store.Claim

	poolCap   int
	rateScale float64 // if not zero, it makes settings of the first two buckets
}

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

func (g *game) oneIn(n int) bool { return g.IntN(n) == 0 }

func (g *game) newPlayer() *player {
	in := g.joinOn(pick(g.Rand, g.handles...))
	in.total, in.guess = pick(g.Rand, 0, 2, 3, 6, 6), g.oneIn(3)
	in.all = !in.guess && g.oneIn(4)
	require.NoError(g, g.model.Join(g.Context(), store.Member{ID: in.id, Started: Start}, func(store.Key) {}))
	return &player{instance: in, poolCap: pick(g.Rand, 0, 0, 1, 3, 5), rateScale: pick(g.Rand, 0, 0, 0.5, 1, 1, 2)}
}

func (g *game) plan() store.Plan {
	plan := store.Plan{Limit: pick(g.Rand, 1, 2, 4, 7, 4096), LowPriorityLimit: pick(g.Rand, 0, 0, 1, 3), Lifted: g.oneIn(3)}
	plan.LowPriorityTotal = pick(g.Rand, 0, 0, 0, 2, 5)
	for unit := range store.Unit(store.Units) {
		if !g.oneIn(3) {
			continue
		}
		q := store.Quota{ID: uint8(unit), Unit: unit, Capacity: 200 + 2000*g.Float64(), Waived: g.oneIn(8)}
		q.Reserve = pick(g.Rand, 0, 0, 1, q.Capacity/4)
		if unit == store.Requests {
			q.Capacity /= 200
		}
		if q.Rate = q.Capacity * (0.05 + g.Float64()); g.oneIn(3) {
			q.Rate, q.Period = 0, pick(g.Rand, 1500*time.Millisecond, time.Minute)
		}
		plan.Buckets = append(plan.Buckets, q)
	}
	return plan
}

func (g *game) play() {
	i := g.IntN(len(g.players))
	switch in, p, roll := g.players[i], pick(g.Rand, g.pools...), g.IntN(100); {
	case roll < 55:
		g.playRound(in)
	case roll < 61:
		in.demand = pick(g.Rand, 0, 0, 0, 2, 9)
		g.both(in, *in.step(nil))
	case roll < 64 && in.last != nil:
		g.both(in, in.last...)
	case roll < 78:
		d := time.Duration(g.Int64N(int64(pick(g.Rand, 50*time.Millisecond, 400*time.Millisecond, 3*time.Second))))
		if g.oneIn(8) {
			d = pick(g.Rand, -time.Hour, -time.Second, 20*time.Second, 20*time.Second, time.Hour)
		}
		d = d.Truncate(time.Microsecond)
		g.now = g.now.Add(d)
		g.Advance(d)
	case roll < 81:
		p.Plan = g.plan()
	case roll < 82:
		in.leave()
		require.NoError(g, g.model.Leave(g.Context(), in.id))
		g.players[i] = g.newPlayer()
	case roll < 87:
		g.playPublish(in)
	case roll < 94:
		g.playClaim(in)
	case len(in.claims) > 0:
		g.finishOldest(in, !g.oneIn(3))
	}
}

// playRound runs a round over one pool, or now and then over several.
func (g *game) playRound(in *player) {
	order := g.Perm(len(g.pools))[:pick(g.Rand, 1, 1, 2, len(g.pools))]
	for _, i := range order {
		g.changeCalls(in, g.pools[i])
	}
	var requests []store.SyncRequest
	for _, i := range order {
		requests = append(requests, *g.request(in, g.pools[i]))
	}
	for n, result := range g.both(in, requests...) {
		p := g.pools[order[n]]
		in.enter(p, result)
		if result.Granted > 0 {
			g.stamps = append(g.stamps[max(0, len(g.stamps)-5):], result.Stamp)
		}
		if g.oneIn(40) {
			p.Paused = result.Stamp.At.Add(pick(g.Rand, time.Second, 8*time.Second))
		}
	}
}

// changeCalls ends, cancels and adds some of a player's calls.
func (g *game) changeCalls(in *player, p *pool) {
	s := in.seat(p)
	s.calls = s.calls[g.IntN(len(s.calls)+1):]
	if g.oneIn(6) {
		s.queue = nil
	}
	if len(s.queue) < 6 {
		want := store.Demand{Priority: pick(g.Rand, store.Normal, store.Priority(g.IntN(5))), HasTotal: g.oneIn(12)}
		want.HasSlot = want.HasTotal && g.oneIn(2)
		want.Warm, want.Overtakes = g.oneIn(3), g.oneIn(3)
		want.Cost = store.Cost{1, 500 * g.Float64(), float64(g.IntN(300)), pick(g.Rand, 0, 0.1, 3000)}
		in.enqueue(p, g.IntN(4), want)
	}
}

func (g *game) request(in *player, p *pool) *store.SyncRequest {
	step := in.step(p)
	step.Plan.Cap, step.Plan.Buckets = in.poolCap, slices.Clone(p.Buckets)
	for i := range step.Plan.Buckets {
		if q := &step.Plan.Buckets[i]; in.rateScale > 0 && q.Period == 0 && q.Unit <= store.Tokens {
			q.Set, q.Rate = true, q.Rate*in.rateScale
		}
	}
	if in.all {
		step.Fleet.Setting = pick(g.Rand, 0, 0, 4)
	}
	if g.oneIn(15) {
		step.NewVersion, step.State = 1+g.Uint64N(1<<53-1), allBytes(g.IntN(300))
	}
	if g.oneIn(5) {
		step.Refused = g.IntN(3)
		step.Settlements = []store.Settlement{{Bucket: uint8(g.IntN(5)), Amount: 100 * g.NormFloat64()}}
	}
	for len(g.stamps) > 0 && g.oneIn(3) {
		o := store.Observation{Bucket: uint8(g.IntN(5)), Stamp: pick(g.Rand, g.stamps...), Debt: pick(g.Rand, 0, 3, 900*g.Float64())}
		o.Reset = pick(g.Rand, 0, o.Stamp.At.Add(time.Millisecond), o.Stamp.At.Add(5*time.Second))
		step.Observations = append(step.Observations, o)
	}
	return step
}

// both runs a round on both stores.
func (g *game) both(in *player, requests ...store.SyncRequest) []store.SyncResult {
	results := make([]store.SyncResult, len(requests))
	require.NoError(g, g.model.Sync(g.Context(), requests, results))
	for i, got := range in.round(requests...) {
		want := results[i]
		want.State, got.State = orNil(want.State), orNil(got.State)
		snapCost(&got.Stamp.Taken, want.Stamp.Taken)
		if g.Polls && (want.Obstacle == store.PoolFull || want.Obstacle == store.FleetFull) {
			want.Wait = min(want.Wait, got.Wait)
		}
		snap(&got.Wait, want.Wait, 2*time.Microsecond)
		snap(&got.Soonest, want.Soonest, 2*time.Microsecond)
		require.Equal(g, want, got, "%s: %+v", g.where, requests[i])
	}
	in.last = requests

	// A store may or may not have noticed that these claims lapsed meanwhile.
	for results[0].Joined && len(in.claims) > 0 {
		g.finishOldest(in, false)
	}
	return results
}

func (g *game) playPublish(in *player) {
	tasks := make([]store.Task, g.IntN(4))
	for i := range tasks {
		tasks[i] = store.Task{ID: pick(g.Rand, hostile...), Priority: g.Int32N(3) - 1, Payload: allBytes(g.IntN(40))}
	}
	in.publish(tasks...)
	require.NoError(g, g.model.Publish(g.Context(), in.id, tasks))
}

func (g *game) playClaim(in *player) {
	g.both(in, *in.step(nil)) // only an instance with a row can hold a claim
	steal, victims := !g.oneIn(4), g.victims()
	got := in.claim(steal)
	token := 1<<53 - in.seq

	// Where the contract leaves the victim open, the model follows the store.
	claimant, open := in.id, len(victims) > 1 && got.Owner != in.id && slices.Contains(victims, got.Owner)
	if open = open && steal && g.backlog(&g.model)[in.id].Pending == 0; open {
		claimant, token, steal = got.Owner, 1, false
	}
	want, ok, err := g.model.Claim(g.Context(), claimant, token, stealIf(steal))
	require.NoError(g, err)
	want.Payload, got.Payload = orNil(want.Payload), orNil(got.Payload)
	require.Equal(g, want.Task, got.Task, g.where)
	require.Equal(g, want.Owner, got.Owner, g.where)
	if open {
		require.True(g, in.finish(got, true), g.where)
		_, err = g.model.Finish(g.Context(), want, true)
		require.NoError(g, err)
	} else if ok {
		in.claims = append(in.claims, got)
	}
}

// victims returns the owners that a thief may rob next.
func (g *game) victims() []store.ID {
	var gone, busiest []store.ID
	present, most := ids(g.look(&g.model).Fleet.Rows), store.StealAbove+1
	for owner, n := range g.backlog(&g.model) {
		switch {
		case n.Pending > 0 && !slices.Contains(present, owner):
			gone = append(gone, owner)
		case n.Pending > most:
			busiest, most = []store.ID{owner}, n.Pending
		case n.Pending == most:
			busiest = append(busiest, owner)
		}
	}
	if len(gone) > 0 {
		return gone
	}
	return busiest
}

func (g *game) finishOldest(in *player, done bool) {
	want, err := g.model.Finish(g.Context(), in.claims[0], done)
	require.NoError(g, err)
	require.Equal(g, want, in.finish(in.claims[0], done), g.where)
	in.claims = in.claims[1:]
}

func (g *game) compareState() {
	s := pick(g.Rand, g.handles...)
	require.Equal(g, g.backlog(&g.model), g.backlog(s), g.where)

	want, got := g.look(&g.model), g.look(s)
	require.Equal(g, want.Fleet, got.Fleet, g.where)
	for _, id := range ids(want.Fleet.Rows) {
		require.Equal(g, want.Members[id], got.Members[id], g.where)
	}
	require.Equal(g, identities(want), identities(got), g.where)
	for i := range want.Pools {
		want, got := &want.Pools[i], &got.Pools[i]
		snapCost(&got.Taken, want.Taken)
		for j := range min(len(want.Buckets), len(got.Buckets)) {
			snap(&got.Buckets[j].Debt, want.Buckets[j].Debt, 1e-6)
		}
		for j := range min(len(want.Rows), len(got.Rows)) {
			snap(&got.Rows[j].Place.Due, want.Rows[j].Place.Due, 2)
			snapCost(&got.Rows[j].Place.Cost, want.Rows[j].Place.Cost)
		}
		require.Equal(g, want, got, g.where)
	}
}

// snap makes got equal to want if only rounding is between them.
func snap[T ~int64 | ~float64](got *T, want, tolerance T) {
	if max(*got-want, want-*got) <= tolerance {
		*got = want
	}
}

func snapCost(got *store.Cost, want store.Cost) {
	for unit := range want {
		snap(&got[unit], want[unit], 1e-9*math.Max(1, want[unit]))
	}
}
