package redisstore

import (
	"cmp"
	"math/rand/v2"
	"regexp"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/rig/storetest"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/ledger"
)

// This runs the contract with every instance in the crowd. A crowd takes turns instead of
// having max-min shares, and notices an idle or silent member up to 3 s later.
func TestACrowdKeepsTheContract(t *testing.T) {
	if testing.Short() {
		t.Skip("it repeats TestConformance")
	}
	differs := regexp.MustCompile(`max-min|uneven_division|reported|gives_them_their_turn|a_silent_instance|newcomers_clear|/(latest|spending|origins|rates)/`)
	newHarness := harnesses(t)
	storetest.Run(t, func(t *testing.T) storetest.Harness {
		t.Helper()
		if differs.MatchString(t.Name()) {
			t.SkipNow()
		}
		h := newHarness(t)
		open := h.Open
		h.Open = func() store.Store {
			s := open()
			s.(*redisStore).large = 0
			return s
		}
		return h
	})
}

// A caller is an instance that has at most one call waiting, in a pool of its choice.
type caller struct {
	*instance
	pool  store.Identity
	wants []store.Demand
	due   time.Time // when it has been told to ask again
	last  store.SyncResult
}

// A throng is many instances on one Redis, under a clock of the test's.
type throng struct {
	*testing.T
	*redisStore
	clock   clock
	callers []*caller
}

func newThrong(t *testing.T, instances int, setUp func(int, *caller)) *throng {
	t.Helper()
	th := &throng{T: t, redisStore: storeAt(t, testproc.Redis(t).URL+"?read_timeout=1m")}
	th.now = th.clock.now
	for i := range instances {
		c := &caller{instance: join(t, th.redisStore, store.ID(i+1)*0x9e3779b97f4a7c15|1), pool: identity}
		setUp(i, c)
		th.callers = append(th.callers, c)
		th.sync(c)
	}
	for _, c := range th.callers {
		th.sync(c) // the first ones join the crowd now
	}
	return th
}

// sync states a caller's books, and asks for its call if one waits.
func (th *throng) sync(c *caller) bool {
	th.Helper()
	step := c.step(c.wants)
	step.Key, step.Identity = c.pool.Key(), c.pool
	c.last = c.sync(step)
	c.wants, c.due = c.wants[c.last.Granted:], th.clock.now().Add(c.last.Wait)
	return c.last.Granted > 0
}

func (th *throng) ask(c *caller, priority store.Priority) bool {
	th.Helper()
	c.wants = []store.Demand{{Priority: priority, Cost: store.Cost{1}}}
	return th.sync(c)
}

func (th *throng) release(c *caller) {
	th.Helper()
	c.held--
	th.sync(c)
}

// pass lets time go by, in which the callers that wait ask again when they were told to or are woken.
func (th *throng) pass(d time.Duration) {
	th.Helper()
	const tick = 50 * time.Millisecond
	for ; d > 0; d -= tick {
		th.clock.advance(tick)
		// Wake-ups arrive in real time, but the records show at once who has been sent one.
		fleet, pool := th.records()
		woken := make(map[store.ID]bool)
		for _, r := range slices.Concat(fleet, pool) {
			if r.Place.Waiting > 0 && !r.Place.Parked && r.Place.Due <= store.At(th.clock.now()) {
				woken[r.ID] = true
			}
		}
		for _, c := range th.callers {
			for len(c.woken) > 0 {
				<-c.woken
			}
			if len(c.wants) > 0 && (woken[c.id] || !c.due.After(th.clock.now())) {
				th.sync(c)
			}
		}
	}
}

func (th *throng) held() (n int) {
	for _, c := range th.callers {
		n += c.held
	}
	return n
}

// records returns the rows in the records themselves, which is what a round reads.
func (th *throng) records() (fleet, pool []store.Row) {
	state := func(key string) []byte { return []byte(th.client.HGet(th.Context(), key, "state").Val()) }
	p, _ := decodePool(state(poolKey(th.redisStore)))
	return decodeFleet(state(th.keys.fleet)).Rows, p.Rows
}

func (th *throng) storedRows() (inFleet, inPool int) {
	fleet, pool := th.records()
	return len(fleet), len(pool)
}

func (th *throng) hasCrowd() bool {
	return th.client.Exists(th.Context(), th.keys.crowd, th.keys.order).Val() > 0
}

// The ways in which one slot can be all that a throng has.
var oneSlot = map[string]func(int, *caller){
	"in a pool":    func(int, *caller) {},
	"in the total": func(_ int, c *caller) { c.plan.Limit, c.total = 4096, 1 },
	"in a total over many pools": func(i int, c *caller) {
		c.plan.Limit, c.total, c.pool.Account = 4096, 1, strconv.Itoa(i)
	},
}

func TestACrowdIsWokenByPriorityAndThenArrival(t *testing.T) {
	for name, setUp := range oneSlot {
		t.Run(name, func(t *testing.T) {
			th, r := newThrong(t, 100, setUp), rand.New(rand.NewPCG(1, 1))
			holder, line := th.callers[0], slices.Clone(th.callers[1:])
			require.True(t, th.ask(holder, store.Normal))
			for _, c := range line {
				require.False(t, th.ask(c, store.Priority(r.IntN(5))))
				assert.Equal(t, map[bool]store.Obstacle{false: store.PoolFull, true: store.FleetFull}[c.total > 0], c.last.Obstacle)
			}
			assert.Equal(t, 100, line[98].last.FleetPeers)
			slices.SortStableFunc(line, func(a, b *caller) int { return cmp.Compare(b.wants[0].Priority, a.wants[0].Priority) })

			for i, next := range line {
				th.release(holder)
				if i+1 < len(line) {
					require.False(t, th.sync(line[i+1+r.IntN(len(line)-i-1)]), "one further back takes the slot")
				}
				next.awaitWake(next.pool.Key())
				require.True(t, th.sync(next))
				holder = next
			}
		})
	}
}

func TestTheRecordsOfACrowdStaySmall(t *testing.T) {
	th := newThrong(t, 150, func(_ int, c *caller) { c.plan.Limit = 20 })
	for _, c := range th.callers {
		th.ask(c, store.Normal)
	}
	fleet, pool := th.storedRows()
	assert.Equal(t, []int{1, 1 + ledger.Front}, []int{fleet, pool})
	assert.Equal(t, 150, th.callers[149].last.Peers)
	assert.Greater(t, th.callers[149].last.Wait, 500*time.Millisecond)

	got := snapshot(t, th)
	require.Len(t, got.Fleet.Rows, 150)
	require.Len(t, got.Pools[0].Rows, 150)
	for _, c := range th.callers {
		i := slices.IndexFunc(got.Pools[0].Rows, func(r store.Row) bool { return r.ID == c.id })
		r := got.Pools[0].Rows[i]
		assert.Equal(t, []int{c.held, len(c.wants), len(c.wants)}, []int{r.InFlight.Total(), r.Queued, r.Place.Waiting})
	}
	for _, key := range []string{th.keys.crowd, th.keys.order} {
		assert.Equal(t, 2*time.Hour+time.Minute, th.client.TTL(t.Context(), key).Val().Round(time.Minute))
	}
}

func TestACrowdFormsPast64AndEndsWhenTheFleetShrinks(t *testing.T) {
	th := newThrong(t, 64, func(_ int, c *caller) { c.plan.Limit = 2 })
	assert.False(t, th.hasCrowd())
	last := &caller{instance: join(t, th.redisStore, 65), pool: identity}
	last.plan.Limit = 2
	require.True(t, th.ask(last, store.Normal))
	assert.True(t, th.hasCrowd())

	// One that is never idle leaves the crowd too, with its slot.
	for _, c := range th.callers[1:] {
		require.NoError(t, th.Leave(t.Context(), c.id))
	}
	th.sync(last)
	assert.False(t, th.hasCrowd())
	require.True(t, th.ask(th.callers[0], store.Normal))
	assert.False(t, th.ask(th.callers[0], store.Normal))
	fleet, pool := th.storedRows()
	assert.Equal(t, []int{2, 2}, []int{fleet, pool})
}

func TestTheSlotsOfKilledMembersComeBackWithinASecond(t *testing.T) {
	for name, setUp := range oneSlot {
		t.Run(name, func(t *testing.T) {
			th := newThrong(t, 100, setUp)
			for _, c := range th.callers {
				th.ask(c, store.Normal)
			}
			th.pass(time.Second)
			hangUp(t, th.redisStore, th.callers[0].id)
			for _, c := range th.callers[40:70] { // and some that are asleep
				hangUp(t, th.redisStore, c.id)
			}
			th.callers = slices.Concat(th.callers[1:40], th.callers[70:])
			th.pass(time.Second)
			require.Equal(t, 1, th.held())

			for i, holder := range th.callers[:len(th.callers)-1] {
				th.release(holder)
				next := th.callers[i+1]
				next.awaitWake(next.pool.Key())
				require.True(t, th.sync(next), "the dead hold up nobody")
			}
		})
	}
}

func TestSilentAndDeadMembersAreForgotten(t *testing.T) {
	th := newThrong(t, 70, func(int, *caller) {})
	frozen, awake := th.callers[0], th.callers[1]
	require.True(t, th.ask(frozen, store.Normal))
	for _, c := range th.callers[2:] {
		hangUp(t, th.redisStore, c.id)
	}
	th.ask(awake, store.Normal)
	th.callers = []*caller{awake}
	th.pass(7 * time.Second)
	assert.Len(t, th.client.HKeys(t.Context(), th.keys.fleet).Val(), 1+2*2, "the state, and two fields for each of the living")
	assert.Zero(t, awake.held)

	th.pass(57 * time.Second)
	assert.Equal(t, 1, awake.held)
	assert.False(t, th.hasCrowd())
	assert.True(t, frozen.beat().Joined)
}

func TestALowSettingAtTheFrontHoldsUpNoOther(t *testing.T) {
	th := newThrong(t, 80, func(i int, c *caller) {
		c.plan.Limit = 4096
		c.plan.Cap = map[bool]int{true: 2, false: 10}[i < 60]
	})
	for _, c := range th.callers {
		th.ask(c, store.Normal)
	}
	assert.Equal(t, 10, th.held())
	th.release(th.callers[60])
	th.callers[68].awaitWake(identity.Key())
	assert.True(t, th.sync(th.callers[68]))
}

func TestOneFarBackGoesIfThereIsRoomForAllAhead(t *testing.T) {
	th := newThrong(t, 70, func(int, *caller) {})
	for _, c := range th.callers {
		th.ask(c, store.Normal)
	}
	last := th.callers[69]
	last.plan.Limit = 69
	assert.False(t, th.sync(last))
	last.plan.Limit = 70
	assert.True(t, th.sync(last))
}

func TestACrowdUsesABucketFully(t *testing.T) {
	th := newThrong(t, 100, func(_ int, c *caller) {
		c.plan = store.Plan{Limit: 4096, Buckets: []store.Quota{{Unit: store.Requests, Capacity: 5, Rate: 20}}}
	})
	for _, c := range th.callers {
		th.ask(c, store.Normal)
	}
	last := th.callers[99].last
	assert.Equal(t, store.BucketDry, last.Obstacle)
	assert.Equal(t, 50*time.Millisecond, last.Soonest)
	th.pass(4 * time.Second)
	assert.Equal(t, 5+4*20, th.held())
}

func TestAMemberWithTasksKeepsARowInTheFleet(t *testing.T) {
	th := newThrong(t, 70, func(int, *caller) {})
	owner, thief := th.callers[0], th.callers[1]
	rows := func() int {
		th.sync(owner)
		th.sync(thief)
		fleet, _ := th.storedRows()
		return fleet - 1
	}
	require.NoError(t, th.Publish(t.Context(), owner.id, []store.Task{{ID: "a"}, {ID: "b"}, {ID: "c"}}))
	assert.Equal(t, 1, rows())
	claim, _, err := th.Claim(t.Context(), thief.id, 1, new(store.Steal))
	require.NoError(t, err)
	assert.Equal(t, 2, rows())
	_, err = th.Finish(t.Context(), claim, true)
	require.NoError(t, err)
	assert.Equal(t, 1, rows())
}

// What damage does depends on who comes next and on what was damaged before, so all are random.
func TestADamagedCrowdIsMadeAgain(t *testing.T) {
	const size, limit = 10, 3
	th := newThrong(t, 0, nil)
	th.large = 4
	for i := range size {
		c := &caller{instance: join(t, th.redisStore, store.ID(i+1)*0x9e3779b97f4a7c15|1), pool: identity}
		c.plan.Limit = limit
		th.callers = append(th.callers, c)
	}
	ctx, r := t.Context(), rand.New(rand.NewPCG(1, 3))
	ofPool, ofFleet := raw(identity.Key()), raw(store.Key(0))
	anyone := func() string { return raw(th.callers[r.IntN(size)].id) }
	damages := []struct {
		name string
		do   func()
	}{
		{"the rows are deleted", func() { th.client.Del(ctx, th.keys.crowd) }},
		{"the order is deleted", func() { th.client.Del(ctx, th.keys.order) }},
		{"the fleet is deleted", func() { th.client.Del(ctx, th.keys.fleet) }},
		{"the pool is deleted", func() { th.client.Del(ctx, poolKey(th.redisStore)) }},
		{"the rows are text", func() { th.client.Set(ctx, th.keys.crowd, "text", 0) }},
		{"the order is text", func() { th.client.Set(ctx, th.keys.order, "text", 0) }},
		{"the pool's sums are garbage", func() { th.client.HSet(ctx, th.keys.crowd, "s"+ofPool, "garbage") }},
		{"the fleet's sums are garbage", func() { th.client.HSet(ctx, th.keys.crowd, "s"+ofFleet, "garbage") }},
		{"the pool's sums are deleted", func() { th.client.HDel(ctx, th.keys.crowd, "s"+ofPool) }},
		{"the fleet's sums are deleted", func() { th.client.HDel(ctx, th.keys.crowd, "s"+ofFleet) }},
		{"a row in the pool is garbage", func() { th.client.HSet(ctx, th.keys.crowd, "r"+ofPool+anyone(), "garbage") }},
		{"a row in the fleet is garbage", func() { th.client.HSet(ctx, th.keys.crowd, "r"+ofFleet+anyone(), "garbage") }},
		{"a row in the pool is deleted", func() { th.client.HDel(ctx, th.keys.crowd, "r"+ofPool+anyone()) }},
		{"a row in the fleet is deleted", func() { th.client.HDel(ctx, th.keys.crowd, "r"+ofFleet+anyone()) }},
	}
	restate := func() {
		r.Shuffle(size, func(i, j int) { th.callers[i], th.callers[j] = th.callers[j], th.callers[i] })
		for _, c := range th.callers {
			c.sync(c.step(nil))
		}
	}

	for range 60 {
		restate() // with no slots held, so that all join the crowd
		restate()
		holders := slices.Clone(th.callers[:limit])
		for _, c := range holders {
			require.True(t, th.ask(c, store.Normal))
		}

		damage := damages[r.IntN(len(damages))]
		damage.do()
		restate()
		for _, c := range th.callers[:2] { // each sweeps all members but itself
			th.clock.advance(3 * time.Second)
			c.beat()
		}
		restate() // as they do while they keep to their shares
		restate()
		other := th.callers[slices.IndexFunc(th.callers, func(c *caller) bool { return c.held == 0 })]
		require.False(t, th.ask(other, store.Normal), damage.name)
		require.Equal(t, limit, other.last.Stamp.InFlight, damage.name)
		require.Len(t, snapshot(t, th).Fleet.Rows, size, damage.name)
		require.True(t, th.hasCrowd(), damage.name)

		other.wants = nil
		for _, c := range holders {
			th.release(c)
		}
		th.sync(other)
		require.Zero(t, other.last.Stamp.InFlight, damage.name)
	}
}

// With mixed settings, and a fleet that passes in and out of being large, no cap is passed and
// the store's counts are those of the instances.
func TestACrowdKeepsCountAtRandom(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	setUp := func(_ int, c *caller) {
		c.plan, c.total = store.Plan{Limit: 9, Cap: []int{0, 0, 3}[r.IntN(3)]}, []int{0, 12, 12}[r.IntN(3)]
		c.pool.Account = strconv.Itoa(r.IntN(2))
	}
	th := newThrong(t, 0, setUp)
	th.large = 24
	for step := range 1500 {
		th.clock.advance(time.Duration(r.IntN(5)) * time.Millisecond)
		growing, i := step/300%2 == 0, r.IntN(len(th.callers)+1)
		switch {
		case i == len(th.callers) || growing && r.IntN(5) == 0:
			c := &caller{instance: join(t, th.redisStore, store.ID(r.Uint64()|1))}
			setUp(0, c)
			th.callers = append(th.callers, c)
			th.ask(c, store.Normal)
		case !growing && r.IntN(4) == 0:
			require.NoError(t, th.Leave(t.Context(), th.callers[i].id))
			th.callers = slices.Delete(th.callers, i, i+1)
		case th.callers[i].held > 0:
			th.release(th.callers[i])
		case len(th.callers[i].wants) > 0:
			th.sync(th.callers[i])
		default:
			th.ask(th.callers[i], store.Normal+store.Priority(r.IntN(3)))
		}
		if i < len(th.callers) {
			th.checkCounts(th.callers[i])
		}
	}
}

func (th *throng) checkCounts(c *caller) {
	th.Helper()
	th.sync(c)
	inPool, underCap, underTotal, peers := 0, 0, 0, 1
	for _, other := range th.callers {
		if other.total > 0 {
			underTotal += other.held
		}
		if other.pool != c.pool {
			continue
		}
		inPool += other.held
		if other.plan.Cap > 0 {
			underCap += other.held
		}
		if other != c && other.held+len(other.wants) > 0 {
			peers++
		}
	}
	require.Equal(th, []int{inPool, peers}, []int{c.last.Stamp.InFlight, c.last.Peers})
	require.True(th, inPool <= 9 && underCap <= 3 && underTotal <= 12, "%d, %d and %d", inPool, underCap, underTotal)
}

// BenchmarkHandOver has every instance wait for one of 8 slots. Each step is the three rounds of
// a call: one instance ends it, the next takes the slot, and the first asks again.
func BenchmarkHandOver(b *testing.B) {
	for _, size := range []int{16, 64, 1000} {
		b.Run(strconv.Itoa(size), func(b *testing.B) {
			const limit = 8
			server := testproc.Redis(b)
			s, fleet := storeAt(b, server.URL+"?read_timeout=1m"), make([]*instance, size)
			s.now = new(clock).now // so that nobody is overdue
			for i := range fleet {
				fleet[i] = join(b, s, store.ID(i+1)*0x9e3779b97f4a7c15|1)
				fleet[i].plan.Limit = limit
				fleet[i].beat()
			}
			for _, in := range fleet {
				in.ask()
			}
			before := server.CPU()
			for i := 0; b.Loop(); i++ {
				fleet[i%size].release()
				require.Equal(b, 1, fleet[(i+limit)%size].ask().Granted)
				fleet[i%size].ask()
			}
			b.ReportMetric(float64((server.CPU()-before).Microseconds())/float64(b.N), "redis-cpu-µs/op")
		})
	}
}
