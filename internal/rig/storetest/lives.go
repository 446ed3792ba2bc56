package storetest

import (
	"slices"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/ledger"
)

var lifeChecks = slices.Concat(
	atBothGates("the slots of the dead come back within a second", 2, func(w *world, g gate) {
		a, b := w.joinCapped(g.total), w.joinCapped(g.total)
		a.ask(g.pool, 3)
		result := w.expect(b.ask(g.pool, 2), 0, g.full)
		w.Kill(a.Store, a.id)
		for waited := time.Duration(0); b.holds(g.pool) < 2 && waited < time.Second; waited += ledger.SweepEvery {
			w.Advance(ledger.SweepEvery)
			result = b.sync(g.pool)
		}
		assert.Equal(w, 2, b.holds(g.pool))
		assert.Equal(w, 2, result.Stamp.InFlight)
	}),
	atBothGates("only the first in line looks for the dead", 1, func(w *world, g gate) {
		if w.Polls {
			w.Skip("all in line look often")
		}
		a, b, c := w.joinThree(g)
		a.ask(g.pool, 1)
		assert.Equal(w, ledger.SweepEvery, b.ask(g.pool, 1).Wait)
		assert.Equal(w, poll, c.ask(g.pool, 1).Wait)
	}),
	atBothGates("a silent instance loses its slots, and frees nobody else's when it is back", 1, func(w *world, g gate) {
		frozen, b, c := w.joinThree(g)
		frozen.ask(g.pool, 1)
		w.pass(timeout, b, c)
		w.expect(b.ask(g.pool, 1), 0, g.full)
		w.Advance(time.Millisecond)
		w.expect(b.sync(g.pool), 1, store.Clear)
		assert.True(w, frozen.release(g.pool, 1).Joined)
		w.expect(c.ask(g.pool, 1), 0, g.full)
	}),
	atBothGates("heartbeats keep a slot for ten minutes", 1, func(w *world, g gate) {
		a, b := w.joinCapped(g.total), w.joinCapped(g.total)
		a.ask(g.pool, 1)
		w.pass(10*time.Minute, a, b)
		w.expect(b.ask(g.pool, 1), 0, g.full)
	}),
	atBothGates("a jump of the clock frees no slot", 1, func(w *world, g gate) {
		a, b := w.joinCapped(g.total), w.joinCapped(g.total)
		a.ask(g.pool, 1)
		b.ask(g.pool, 1)
		for _, jump := range []time.Duration{time.Hour, -time.Hour, -time.Hour, time.Hour} {
			w.Advance(jump)
			result := w.expect(b.sync(g.pool), 0, g.full)
			assert.False(w, result.Joined)
			assert.LessOrEqual(w, result.Wait, poll)
			assert.False(w, a.beat().Joined)
		}
	}),
	[]check{
		{"only the first step joins", func(w *world) {
			a := w.joinOn(w.open())
			assert.Equal(w, store.SyncResult{Joined: true, FleetPeers: 1, FleetSize: 1}, a.beat())
			assert.Equal(w, store.SyncResult{FleetPeers: 1, FleetSize: 1}, a.beat())
		}},
		{"newcomers clear away the dead, though none lives to send a heartbeat", func(w *world) {
			p, s := newPool("m", 99), w.open()
			for range 20 {
				in := w.joinOn(s)
				assert.Equal(w, 1, in.ask(p, 1).FleetSize)
				w.Kill(s, in.id)
				w.Advance(ledger.SweepEvery)
			}
		}},
		{"instances that are late for their turn still count as peers", func(w *world) {
			p, a, b, c := newPool("m", 1), w.join(), w.join(), w.join()
			a.ask(p, 1)
			b.ask(p, 1)
			c.ask(p, 1)
			w.Advance(2 * poll)
			result := a.sync(p)
			assert.Equal(w, []int{3, 3}, []int{result.Peers, result.FleetPeers})
		}},
		{"an instance that was given up counts again once it restates its pool", func(w *world) {
			p, a, b := newPool("m", 2), w.join(), w.join()
			a.ask(p, 2)
			w.pass(timeout+time.Second, b)
			assert.Zero(w, b.sync(p).Stamp.InFlight)
			assert.True(w, a.beat().Joined)
			a.sync(p)
			w.expect(b.ask(p, 1), 0, store.PoolFull)
		}},
		{"leaving frees every pool, but gives back no tokens", func(w *world) {
			p, q, a, b := newPool("p", 1, tokenBucket), newPool("q", 1), w.joinCapped(2), w.joinCapped(2)
			a.spend(p, 400)
			a.ask(q, 5)
			a.leave()
			snapshot := w.look(b)
			assert.Equal(w, []store.ID{b.id}, ids(snapshot.Fleet.Rows))
			assert.NotContains(w, snapshot.Members, a.id)
			b.owes(p, 400)
			w.expect(b.ask(p, 1), 1, store.Clear)
			w.expect(b.ask(q, 1), 1, store.Clear)
		}},
		{"one that never spoke can leave", func(w *world) {
			a := w.joinOn(w.open())
			a.leave()
			assert.Empty(w, w.look(a).Members)
		}},
		{"time goes on from where it was after a step back", func(w *world) {
			p, a, frozen := newPool("m", 99, requestBucket), w.join(), w.join()
			before := w.expect(a.ask(p, 9), 4, store.BucketDry).Stamp.At
			w.Advance(-time.Hour)
			result := w.expect(a.sync(p), 0, store.BucketDry)
			assert.Equal(w, before, result.Stamp.At)
			w.about(500*time.Millisecond, result.Wait)
			w.Advance(time.Second)
			assert.Equal(w, before.Add(time.Second), w.expect(a.sync(p), 2, store.BucketDry).Stamp.At)
			w.pass(timeout, a)
			assert.True(w, frozen.beat().Joined)
		}},
		{"an hour's sleep ends a pause and fills a bucket once", func(w *world) {
			p, a := newPool("m", 99, requestBucket), w.join()
			p.Paused = a.ask(p, 9).Stamp.At.Add(time.Minute)
			w.Advance(time.Hour)
			w.expect(a.sync(p), 4, store.BucketDry)
		}},
	},
)
