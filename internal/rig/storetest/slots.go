package storetest

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/store"
)

var slotChecks = []check{
	{"a grant is the lesser of what is asked and what is free", func(w *world) {
		p, a, b := newPool("m", 5), w.join(), w.join()
		w.expect(a.ask(p, 3), 3, store.Clear)
		result := w.expect(b.ask(p, 3), 2, store.PoolFull)
		assert.Equal(w, 5, result.Stamp.InFlight)
		assert.Equal(w, 2, result.Peers)
		assert.Equal(w, 2, result.FleetPeers)
		assert.Positive(w, result.Wait)
		assert.LessOrEqual(w, result.Wait, poll)
		a.release(p, 1)
		w.expect(b.sync(p), 1, store.Clear)
	}},
	{"a lone instance gets everything, and an idle one nothing", func(w *world) {
		p, a, idle := newPool("m", 6), w.join(), w.join()
		idle.ask(p, 1)
		idle.release(p, 1)
		result := w.expect(a.ask(p, 9), 6, store.PoolFull)
		assert.Equal(w, 1, result.Peers)
		assert.Equal(w, 1, result.FleetPeers)
	}},
	{"pools do not hold each other up", func(w *world) {
		p, q, a := newPool("p", 1), newPool("q", 2), w.join()
		w.expect(a.ask(p, 2), 1, store.PoolFull)
		w.expect(a.ask(q, 2), 2, store.Clear)
	}},
	{"one handle serves many instances", func(w *world) {
		p, s := newPool("m", 1), w.open()
		a, b := w.joinOn(s), w.joinOn(s)
		w.expect(a.ask(p, 1), 1, store.Clear)
		w.expect(b.ask(p, 1), 0, store.PoolFull)
		a.leave()
		b.awaitWake(p)
		w.expect(b.sync(p), 1, store.Clear)
	}},
	{"the total counts all pools and instances", func(w *world) {
		p, q, a, b := newPool("p", 9), newPool("q", 9), w.joinCapped(4), w.joinCapped(4)
		w.expect(a.ask(p, 3), 3, store.Clear)
		w.expect(b.ask(q, 2), 1, store.FleetFull)
		a.release(p, 1)
		w.expect(b.sync(q), 1, store.Clear)
	}},
	{"a lowered limit interrupts nothing and admits nothing", func(w *world) {
		p, a := newPool("m", 4), w.join()
		a.ask(p, 5)
		p.Limit = 2
		assert.Equal(w, 2, w.expect(a.release(p, 2), 0, store.PoolFull).Stamp.InFlight)
		w.expect(a.release(p, 1), 1, store.Clear)
	}},
	{"a guessed total leaves out lifted pools", func(w *world) {
		lifted, guessed, a, b := newPool("lifted", 9), newPool("guessed", 9), w.joinCapped(2), w.joinCapped(2)
		lifted.Lifted, a.guess, b.guess = true, true, true
		w.expect(a.ask(lifted, 5), 5, store.Clear)
		w.expect(b.ask(guessed, 3), 2, store.FleetFull)
		w.expect(a.ask(lifted, 4), 4, store.Clear)
	}},
	{"a set total counts lifted pools", func(w *world) {
		p, a := newPool("m", 9), w.joinCapped(2)
		p.Lifted = true
		w.expect(a.ask(p, 3), 2, store.FleetFull)
	}},
	{"lesser calls leave room in a pool", func(w *world) {
		p, a := newPool("m", 7), w.join()
		w.expect(a.askAt(p, 9, store.Background), 4, store.PoolFull)
		w.expect(a.askAt(p, 9, store.Low), 2, store.PoolFull)
		w.expect(a.askAt(p, 9, store.Normal), 1, store.PoolFull)
	}},
	{"lesser calls leave room in the total", func(w *world) {
		p, a := newPool("m", 99), w.joinCapped(8)
		w.expect(a.askAt(p, 9, store.Background), 4, store.FleetFull)
		w.expect(a.askAt(p, 9, store.Low), 2, store.FleetFull)
		w.expect(a.askAt(p, 9, store.High), 2, store.FleetFull)
	}},
	{"a limit of one has room for background work", func(w *world) {
		w.expect(w.joinCapped(1).askAt(newPool("m", 1), 1, store.Background), 1, store.Clear)
	}},
	{"a plan can hold lesser calls lower still", func(w *world) {
		p, a, b := newPool("m", 8), w.join(), w.join()
		p.LowPriorityLimit = 2
		w.expect(a.askAt(p, 1, store.Background), 1, store.Clear)
		w.expect(a.askAt(p, 9, store.Low), 1, store.PoolFull)
		w.expect(b.ask(p, 6), 6, store.Clear)
	}},
	{"a borrowed slot is not counted twice", func(w *world) {
		p, a, b := newPool("m", 1), w.joinCapped(1), w.joinCapped(1)
		a.ask(p, 1)
		w.expect(b.askAt(p, 1, store.Critical), 0, store.PoolFull)
		result := w.expect(a.askFor(p, 1, store.Demand{HasTotal: true, HasSlot: true}), 1, store.Clear)
		assert.Equal(w, 1, result.Stamp.InFlight)
		assert.Equal(w, 2.0, result.Stamp.Taken[store.Requests])
	}},
	{"a borrowed total passes the line but not the pool's limit", func(w *world) {
		p, q, a, b := newPool("p", 1), newPool("q", 1), w.joinCapped(1), w.joinCapped(1)
		a.ask(p, 1)
		w.expect(b.askAt(q, 1, store.Critical), 0, store.FleetFull)
		w.expect(a.askFor(q, 2, store.Demand{Priority: store.Normal, HasTotal: true}), 1, store.PoolFull)
		held := 0
		for _, row := range w.look(a).Fleet.Rows {
			held += row.InFlight.Total()
		}
		assert.Equal(w, 1, held)
	}},
	{"concurrent instances never pass the pool's limit", func(w *world) { w.crowd(3, 0) }},
	{"concurrent instances never pass the total", func(w *world) { w.crowd(99, 3) }},
}

// crowd lets instances race for three slots. The clock stands still, so they get
// on only by wake-ups.
func (w *world) crowd(limit, total int) {
	const instances, calls, slots = 6, 25, 3
	var (
		p              = newPool("m", limit)
		inFlight, done atomic.Int64
		wg             sync.WaitGroup
		crowd          []*instance
	)
	woken := map[*instance]chan struct{}{}
	for range instances {
		in, wake := w.joinCapped(total), make(chan struct{}, 1)
		require.NoError(w, in.Join(w.Context(), store.Member{ID: in.id}, func(store.Key) {
			select {
			case wake <- struct{}{}:
			default:
			}
		}))
		in.enqueue(p, calls, store.Demand{Priority: store.Normal})
		crowd, woken[in] = append(crowd, in), wake
	}
	for _, in := range crowd {
		wg.Go(func() {
			for s := in.seat(p); len(s.queue)+len(s.calls) > 0; {
				s.calls = nil
				var result store.SyncResult
				if !assert.NoError(w, SyncOne(w.Context(), in, in.step(p), &result)) {
					return
				}
				if granted := int64(in.enter(p, result).Granted); granted > 0 {
					assert.LessOrEqual(w, inFlight.Add(granted), int64(slots))
					time.Sleep(200 * time.Microsecond)
					inFlight.Add(-granted)
					done.Add(granted)
				} else if len(s.queue) > 0 {
					var polled <-chan time.Time
					if w.Polls {
						polled = time.After(result.Wait)
					}
					select {
					case <-woken[in]:
					case <-polled:
					case <-time.After(patience):
						assert.Fail(w, "no wake-up")
						return
					}
				}
			}
		})
	}
	wg.Wait()
	assert.EqualValues(w, instances*calls, done.Load())
	assert.Equal(w, float64(instances*calls), crowd[0].record(p).Taken[store.Requests])
}
