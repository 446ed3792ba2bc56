package storetest

import (
	"errors"
	"strconv"
	"sync"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/store"
)

func write(version uint64, knowledge string) func(*store.SyncRequest) {
	return func(s *store.SyncRequest) { s.NewVersion, s.State = version, []byte(knowledge) }
}

// allBytes returns n bytes that run through every value.
func allBytes(n int) []byte {
	data := make([]byte, n)
	for i := range data {
		data[i] = byte(i)
	}
	return data
}

var stepChecks = []check{
	{"a stamp describes the pool after the grant", func(w *world) {
		p, a := newPool("m", 9), w.join()
		a.spend(p, 30)
		w.Advance(time.Second)
		a.sync(p, func(s *store.SyncRequest) { s.Refused = 1 })
		assert.Equal(w, store.Stamp{
			Epoch: store.At(Start), At: store.At(Start.Add(time.Second)),
			Taken: store.Cost{2, 42}, Refused: 1, InFlight: 2,
		}, a.spend(p, 12).Stamp)
	}},
	{"a result is overwritten whole", func(w *world) {
		a := w.join()
		result := store.SyncResult{Joined: true, Repaired: true, Stale: true, Version: 1, Granted: 1, Obstacle: store.Paused, Wait: 1, Peers: 9}
		require.NoError(w, SyncOne(w.Context(), a, a.step(nil), &result))
		assert.Equal(w, store.SyncResult{FleetPeers: 1, FleetSize: 1}, result)
	}},
	{"NoWait does everything or nothing", func(w *world) {
		p, a := newPool("m", 9), w.join()
		a.enqueue(p, 1, store.Demand{})
		step := a.step(p)
		step.NoWait = true
		var result store.SyncResult
		if err := SyncOne(w.Context(), a, step, &result); errors.Is(err, store.ErrWouldBlock) {
			assert.Empty(w, w.look(a).Pools)
		} else {
			require.NoError(w, err)
			w.expect(result, 1, store.Clear)
		}
	}},
	{"a repeated step takes no second slot and corrects nothing twice", func(w *world) {
		p, a := newPool("m", 9, tokenBucket), w.join()
		a.enqueue(p, 2, store.Demand{Priority: store.Normal})
		step := a.step(p)
		step.Refused = 1
		settle(tokenBucket, 100)(step)
		write(5, "once")(step)
		for range 2 {
			result := w.expect(a.send(step), 2, store.Clear)
			assert.Equal(w, 2, result.Stamp.InFlight)
			assert.Equal(w, 1, result.Stamp.Refused)
			assert.EqualValues(w, 5, result.Version)
			a.owes(p, 100)
		}
	}},
	{"a grant whose answer was lost is freed by the next step", func(w *world) {
		p, a, b := newPool("m", 1), w.join(), w.join()
		a.enqueue(p, 1, store.Demand{})
		w.expect(a.send(a.step(p)), 1, store.Clear)
		w.expect(b.ask(p, 1), 0, store.PoolFull)
		a.cancel(p)
		w.expect(b.sync(p), 1, store.Clear)
	}},
	{"an old round is refused", func(w *world) {
		p, a := newPool("m", 2), w.join()
		frees, creates := a.step(p), a.step(newPool("other", 1))
		write(5, "old")(frees)
		a.ask(p, 2)
		before := w.look(a)
		assert.ErrorIs(w, SyncOne(w.Context(), a, frees, new(store.SyncResult)), store.ErrOldRound)
		assert.ErrorIs(w, SyncOne(w.Context(), a, creates, new(store.SyncResult)), store.ErrOldRound)
		assert.Equal(w, before, w.look(a))
	}},
	{"knowledge changes by compare and swap", func(w *world) {
		const version uint64 = 1<<53 - 1
		p, a, b := newPool("m", 9, tokenBucket), w.join(), w.join()
		assert.Equal(w, version, w.expect(a.sync(p, write(version, "first")), 0, store.Clear).Version)

		b.enqueue(p, 1, store.Demand{})
		result := b.sync(p, write(2, "second"), settle(tokenBucket, 100))
		assert.True(w, result.Stale)
		assert.Equal(w, version, result.Version)
		assert.Equal(w, "first", string(result.State))
		assert.Zero(w, result.Granted)
		b.owes(p, 0)

		w.expect(b.sync(p, write(version-1, "second")), 1, store.Clear)
		assert.Equal(w, "second", string(a.sync(p).State))
		assert.Equal(w, "first", string(result.State), "an earlier result changed")
	}},
	{"a stale step still frees its slots", func(w *world) {
		p, a, b := newPool("m", 1), w.join(), w.join()
		a.ask(p, 1)
		b.sync(p, write(5, "news"))
		assert.True(w, a.release(p, 1).Stale)
		w.expect(b.ask(p, 1), 1, store.Clear)
	}},
	{"one who remembers what the store has lost is told so", func(w *world) {
		p, a := newPool("m", 1), w.join()
		a.seat(p).version = 5
		result := a.sync(p)
		assert.True(w, result.Stale)
		assert.Zero(w, result.Version)
		assert.Empty(w, result.State)
	}},
	{"knowledge is any bytes, copied, and outlives its writer", func(w *world) {
		p := newPool("m", 1)
		var version uint64
		for _, size := range []int{300, 20_000, 0, 7} {
			a, data := w.join(), allBytes(size)
			a.seat(p).version = version
			version++
			a.sync(p, func(s *store.SyncRequest) { s.NewVersion, s.State = version, data })
			clear(data)
			a.leave()
			result := w.join().sync(p)
			assert.Equal(w, version, result.Version)
			assert.Equal(w, string(allBytes(size)), string(result.State))
		}
	}},
	{"concurrent writers lose no update", func(w *world) {
		const writers, writes = 4, 15
		p := newPool("m", 1)
		var wg sync.WaitGroup
		for i := range uint64(writers) {
			in := w.join()
			wg.Go(func() {
				for count, written := 0, 0; written < writes; {
					step := in.step(p)
					write(i<<32+step.Seq, strconv.Itoa(count+1))(step)
					var result store.SyncResult
					if !assert.NoError(w, SyncOne(w.Context(), in, step, &result)) {
						return
					}
					if in.enter(p, result).Stale {
						count, _ = strconv.Atoi(string(result.State))
					} else {
						count, written = count+1, written+1
					}
				}
			})
		}
		wg.Wait()
		assert.Equal(w, strconv.Itoa(writers*writes), string(w.join().record(p).State))
	}},
}
