package storetest

import (
	"slices"
	"sync"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/ledger"
)

// A gate is a limit on calls at once, set either on a pool or on the fleet.
type gate struct {
	*pool
	total int
	full  store.Obstacle
}

// atBothGates makes two checks of one, since the same rules hold at each gate.
func atBothGates(name string, slots int, run func(w *world, g gate)) []check {
	return []check{
		{name + " in a pool", func(w *world) { run(w, gate{newPool("m", slots), 0, store.PoolFull}) }},
		{name + " in the total", func(w *world) { run(w, gate{newPool("m", 999), slots, store.FleetFull}) }},
	}
}

func (w *world) joinThree(g gate) (a, b, c *instance) {
	return w.joinCapped(g.total), w.joinCapped(g.total), w.joinCapped(g.total)
}

// churn has each instance in turn replace its oldest call with a new one.
func churn(p *pool, rounds int, instances ...*instance) {
	for range rounds {
		for _, in := range instances {
			n := min(1, in.holds(p))
			in.enqueue(p, n, store.Demand{Priority: store.Normal})
			in.release(p, n)
			for _, other := range instances {
				other.sync(p)
			}
		}
	}
}

var turnChecks = slices.Concat(
	atBothGates("more instances than slots take turns", 1, func(w *world, g gate) {
		a, b, c := w.joinThree(g)
		line := []*instance{a, b, c}
		for _, in := range line {
			in.ask(g.pool, 9)
		}
		// The first was back in line before the others came.
		w.expect(a.release(g.pool, 1), 1, g.full)
		for i := range 6 {
			holder, next, last := line[i%3], line[(i+1)%3], line[(i+2)%3]
			w.expect(holder.release(g.pool, 1), 0, g.full)
			w.expect(last.sync(g.pool), 0, g.full)
			w.expect(next.sync(g.pool), 1, g.full)
		}
	}),
	atBothGates("higher priority goes first", 1, func(w *world, g gate) {
		holder := w.joinCapped(g.total)
		holder.ask(g.pool, 1)
		var line []*instance
		for level := store.Background; level <= store.Critical; level++ {
			line = append(line, w.joinCapped(g.total))
			w.expect(line[level].askAt(g.pool, 1, level), 0, g.full)
		}
		for len(line) > 0 {
			holder.release(g.pool, 1)
			holder, line = line[len(line)-1], line[:len(line)-1]
			for _, in := range line {
				w.expect(in.sync(g.pool), 0, g.full)
			}
			w.expect(holder.sync(g.pool), 1, store.Clear)
		}
	}),
	atBothGates("a call that ages keeps its ticket", 1, func(w *world, g gate) {
		holder, old, young := w.joinThree(g)
		holder.ask(g.pool, 1)
		old.askAt(g.pool, 1, store.Low)
		young.ask(g.pool, 1)
		old.seat(g.pool).queue[0].Priority = store.Normal
		old.sync(g.pool)
		holder.release(g.pool, 1)
		w.expect(young.sync(g.pool), 0, g.full)
		w.expect(old.sync(g.pool), 1, store.Clear)
	}),
	atBothGates("all that a higher priority wants is kept for it", 4, func(w *world, g gate) {
		holder, normal, high := w.joinThree(g)
		holder.ask(g.pool, 4)
		normal.ask(g.pool, 4)
		high.askAt(g.pool, 3, store.High)
		holder.release(g.pool, 4)
		w.expect(normal.sync(g.pool), 1, g.full)
		w.expect(high.sync(g.pool), 3, store.Clear)
	}),
	atBothGates("shares are max-min fair", 10, func(w *world, g gate) {
		a, b, c := w.joinThree(g)
		w.expect(a.ask(g.pool, 30), 10, g.full)
		b.ask(g.pool, 30)
		c.ask(g.pool, 2)
		churn(g.pool, 7, a, b, c)
		assert.Equal(w, []int{4, 4, 2}, []int{a.holds(g.pool), b.holds(g.pool), c.holds(g.pool)})
	}),
	atBothGates("an uneven division leaves no slot empty", 4, func(w *world, g gate) {
		a, b, c := w.joinThree(g)
		for _, in := range []*instance{a, b, c} {
			in.ask(g.pool, 9)
		}
		churn(g.pool, 4, a, b, c)
		held := []int{a.holds(g.pool), b.holds(g.pool), c.holds(g.pool)}
		assert.Equal(w, 4, held[0]+held[1]+held[2])
		assert.LessOrEqual(w, slices.Max(held), 2)
	}),
	atBothGates("an overdue waiter is passed over but keeps its ticket", 1, func(w *world, g gate) {
		holder, frozen, next := w.joinThree(g)
		holder.ask(g.pool, 1)
		frozen.ask(g.pool, 1)
		next.ask(g.pool, 2)
		holder.release(g.pool, 1)
		w.Advance(ledger.Grace)
		w.expect(next.sync(g.pool), 0, g.full)
		w.Advance(ledger.SweepEvery + time.Millisecond)
		w.expect(next.sync(g.pool), 1, g.full)
		w.expect(frozen.sync(g.pool), 0, g.full)
		w.expect(next.release(g.pool, 1), 0, g.full)
		w.expect(frozen.sync(g.pool), 1, store.Clear)
	}),
	[]check{
		{"reported demand keeps a share of the total, but not from high priority", func(w *world) {
			p, a, b := newPool("m", 99), w.joinCapped(8), w.joinCapped(8)
			b.demand = 3
			b.beat()
			assert.Equal(w, 2, w.expect(a.ask(p, 9), 5, store.FleetFull).FleetPeers)
			w.expect(a.askAt(p, 1, store.High), 1, store.FleetFull)
			b.demand = 0
			b.beat()
			w.expect(a.sync(p), 2, store.FleetFull)
		}},
		{"a slot of the total goes to the best call of any pool", func(w *world) {
			p, q, holder, low, high := newPool("p", 1), newPool("q", 1), w.joinCapped(1), w.joinCapped(1), w.joinCapped(1)
			holder.ask(p, 1)
			w.expect(low.askAt(q, 1, store.Low), 0, store.FleetFull)
			w.expect(high.askAt(p, 1, store.High), 0, store.PoolFull)
			holder.release(p, 1)
			w.expect(low.sync(q), 0, store.FleetFull)
			w.expect(high.sync(p), 1, store.Clear)
		}},
	},
)

var wakeChecks = slices.Concat(
	atBothGates("a release wakes the next", 1, func(w *world, g gate) {
		a, b, c := w.joinThree(g)
		a.ask(g.pool, 1)
		b.ask(g.pool, 1)
		c.ask(g.pool, 1)
		a.release(g.pool, 1)
		b.awaitWake(g.pool)
		w.expect(b.sync(g.pool), 1, store.Clear)
		b.release(g.pool, 1)
		c.awaitWake(g.pool)
	}),
	atBothGates("two free slots wake two", 2, func(w *world, g gate) {
		a, b, c := w.joinThree(g)
		a.ask(g.pool, 2)
		b.ask(g.pool, 1)
		c.ask(g.pool, 1)
		a.release(g.pool, 2)
		b.awaitWake(g.pool)
		c.awaitWake(g.pool)
	}),
	atBothGates("a cancelled waiter hands its turn on", 1, func(w *world, g gate) {
		a, b, c := w.joinThree(g)
		a.ask(g.pool, 1)
		b.ask(g.pool, 1)
		c.ask(g.pool, 1)
		a.release(g.pool, 1)
		b.cancel(g.pool)
		c.awaitWake(g.pool)
		w.expect(c.sync(g.pool), 1, store.Clear)
	}),
	atBothGates("leaving wakes those who wait", 1, func(w *world, g gate) {
		a, b := w.joinCapped(g.total), w.joinCapped(g.total)
		a.ask(g.pool, 1)
		b.ask(g.pool, 1)
		a.leave()
		b.awaitWake(g.pool)
		w.expect(b.sync(g.pool), 1, store.Clear)
	}),
	[]check{
		{"a release wakes another pool, also of the same instance", func(w *world) {
			p, q, a, b := newPool("p", 9), newPool("q", 9), w.joinCapped(1), w.joinCapped(1)
			a.ask(p, 1)
			b.ask(q, 1)
			a.release(p, 1)
			b.awaitWake(q)
			w.expect(b.sync(q), 1, store.Clear)
			w.expect(b.ask(p, 1), 0, store.FleetFull)
			b.release(q, 1)
			b.awaitWake(p)
		}},
		{"leaving wakes those who wait for a share that was only reported", func(w *world) {
			p, a, b := newPool("m", 9), w.joinCapped(2), w.joinCapped(2)
			a.demand = 1
			a.beat()
			w.expect(b.ask(p, 2), 1, store.FleetFull)
			a.leave()
			b.awaitWake(p)
			w.expect(b.sync(p), 1, store.Clear)
		}},
		{"a release that was stale at first wakes the next", func(w *world) {
			p, a, b := newPool("m", 1), w.join(), w.join()
			a.ask(p, 1)
			b.ask(p, 1)
			w.expect(a.ask(p, 1), 0, store.PoolFull)
			b.sync(p, write(7, "news"))
			assert.True(w, a.release(p, 1).Stale)
			w.expect(a.sync(p), 0, store.PoolFull)
			b.awaitWake(p)
		}},
		{"new knowledge wakes one that waits for a time", func(w *world) {
			p, a, b := newPool("m", 1), w.join(), w.join()
			p.Paused = a.sync(p).Stamp.At.Add(time.Hour)
			w.expect(a.ask(p, 1), 0, store.Paused)
			p.Paused = 0
			b.sync(p, write(7, "the pause is over"))
			a.awaitWake(p)
		}},
		{"the one who is woken may call the store", func(w *world) {
			if w.Polls {
				w.Skip("nobody is woken")
			}
			p, s := newPool("m", 1), w.open()
			a, b := w.joinOn(s), w.joinOn(s)
			var once sync.Once
			assert.NoError(w, b.Join(w.Context(), store.Member{ID: b.id}, func(key store.Key) {
				once.Do(func() {
					_, err := s.Snapshot(w.Context(), everything)
					assert.NoError(w, err)
					b.wake(key)
				})
			}))
			a.ask(p, 1)
			b.ask(p, 1)
			a.release(p, 1)
			b.awaitWake(p)
		}},
	},
)
