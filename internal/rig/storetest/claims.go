package storetest

import (
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/store"
)

func callOf(n float64, priority store.Priority) store.Demand {
	return store.Demand{Priority: priority, Cost: store.Cost{1, n}}
}

func reserving(amount float64) func(*store.SyncRequest) {
	return func(s *store.SyncRequest) {
		q := tokenBucket
		q.Reserve = amount
		s.Plan.Buckets = []store.Quota{q}
	}
}

// contest has small calls ask without end beside a large one that waits for an empty
// bucket. It returns how long that waited, and the tokens that the small ones took.
func (w *world) contest(large, small store.Demand, reserve float64) (waited time.Duration, passed float64) {
	const step = 100 * time.Millisecond
	p, a, b := newPool("m", 9999, tokenBucket), w.join(), w.join()
	b.spend(p, tokenBucket.Capacity)
	a.enqueue(p, 1, large)
	for ; a.sync(p, reserving(reserve)).Granted == 0; waited += step {
		require.Less(w, waited, time.Minute)
		b.enqueue(p, 4-len(b.seat(p).queue), small)
		passed += float64(b.sync(p).Granted) * small.Cost[store.Tokens]
		w.Advance(step)
	}
	return waited, passed
}

// The bucket holds 1,000 tokens, and refills 100 a second.
var claimChecks = []check{
	{"others keep a waiter's reserve as well as its cost", func(w *world) {
		waited, passed := w.contest(callOf(400, store.Normal), callOf(100, store.Normal), 200)
		assert.InDelta(w, 6, waited.Seconds(), 0.11)
		assert.Zero(w, passed)
	}},
	{"a reserve that all have is kept once", func(w *world) {
		p, a, b := newPool("m", 99, tokenBucket), w.join(), w.join()
		a.spend(p, 1000)
		for i, in := range []*instance{a, b} {
			in.enqueue(p, 1, callOf(10, store.Normal))
			result := w.expect(in.sync(p, reserving(20)), 0, store.BucketDry)
			w.about(time.Duration(3+i)*100*time.Millisecond, result.Wait)
			assert.Equal(w, in == b, result.Behind)
		}
	}},
	{"small calls pass a large one with about half of the refill", func(w *world) {
		waited, passed := w.contest(callOf(400, store.Normal), callOf(10, store.Normal), 0)
		assert.InDelta(w, 9.5, waited.Seconds(), 0.5) // twice 400 and a burst of 100, less the last quarter second
		assert.InDelta(w, 550, passed, 50)
	}},
	{"a call that needs the whole bucket is passed, and still goes", func(w *world) {
		waited, passed := w.contest(callOf(5000, store.Normal), callOf(10, store.Normal), 0)
		assert.InDelta(w, 24.5, waited.Seconds(), 0.5)
		assert.Positive(w, passed)
	}},
	{"calls that are passed keep neither slots nor requests", func(w *world) {
		p, small := newPool("m", 2, requestBucket, tokenBucket), w.join()
		small.spend(p, 1000)
		small.release(p, 1)
		for _, obstacle := range []store.Obstacle{store.BucketDry, store.BucketDry, store.PoolFull, store.PoolFull} {
			w.expect(w.join().spend(p, 500), 0, obstacle)
		}
		w.Advance(100 * time.Millisecond)
		w.expect(small.spend(p, 10), 1, store.Clear)
	}},
	{"a warm call passes one that is a few times its size", func(w *world) {
		warm := callOf(100, store.Normal)
		warm.Warm = true
		_, passed := w.contest(callOf(400, store.Normal), warm, 0)
		assert.Positive(w, passed)
	}},
	{"no call passes a higher priority", func(w *world) {
		warm := callOf(10, store.Normal)
		warm.Warm = true
		waited, passed := w.contest(callOf(400, store.High), warm, 0)
		assert.InDelta(w, 4, waited.Seconds(), 0.11)
		assert.Zero(w, passed)
	}},
	{"an instance keeps its place when a call overtakes its own waiter", func(w *world) {
		p, a, b := newPool("m", 99, tokenBucket), w.join(), w.join()
		a.spend(p, 900)
		w.expect(a.spend(p, 400), 0, store.BucketDry)
		w.expect(b.spend(p, 400), 0, store.BucketDry)
		small := callOf(10, store.Normal)
		small.Overtakes = true
		a.seat(p).queue = append([]store.Demand{small}, a.seat(p).queue...)
		w.expect(a.sync(p), 1, store.BucketDry)
		w.Advance(3100 * time.Millisecond)
		w.expect(b.sync(p), 0, store.BucketDry)
		w.expect(a.sync(p), 1, store.Clear)
	}},
	{"low priorities wait while all calls together fill their total", func(w *world) {
		p, low, urgent := newPool("m", 99), w.join(), w.join()
		p.LowPriorityTotal = 3
		w.expect(urgent.ask(p, 1), 1, store.Clear)
		w.expect(low.askAt(p, 5, store.Low), 2, store.PoolFull)
		w.expect(urgent.ask(p, 1), 1, store.Clear)
		urgent.release(p, 1)
		w.expect(low.sync(p), 0, store.PoolFull)
		urgent.release(p, 1)
		low.awaitWake(p)
		w.expect(low.sync(p), 1, store.PoolFull)
	}},
}
