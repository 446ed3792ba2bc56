package storetest

import (
	"strconv"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/internal/store"
)

// askEach returns a round that asks for n calls in each pool.
func (in *instance) askEach(n int, pools ...*pool) (requests []store.SyncRequest) {
	for _, p := range pools {
		in.enqueue(p, n, store.Demand{Priority: store.Normal})
	}
	for _, p := range pools {
		requests = append(requests, *in.step(p))
	}
	return requests
}

func granted(results []store.SyncResult) (counts []int) {
	for i := range results {
		counts = append(counts, results[i].Granted)
	}
	return counts
}

func manyPools(n int) (pools []*pool) {
	for i := range n {
		pools = append(pools, newPool(strconv.Itoa(i), 9))
	}
	return pools
}

var roundChecks = []check{
	{"later requests count what earlier ones were granted", func(w *world) {
		a, b := w.joinCapped(6), w.joinCapped(6)
		b.ask(newPool("m", 9), 1)
		results := a.round(a.askEach(2, manyPools(4)...)...)
		assert.Equal(w, []int{2, 2, 1, 0}, granted(results))
		assert.Equal(w, store.FleetFull, results[3].Obstacle)
		w.expect(b.ask(newPool("m", 9), 1), 0, store.FleetFull)
	}},
	{"each request has its own cap", func(w *world) {
		a := w.joinCapped(1)
		requests := a.askEach(9, manyPools(3)...)
		requests[1].Fleet.Cap, requests[2].Fleet.Cap = 4, 0
		assert.Equal(w, []int{1, 3, 9}, granted(a.round(requests...)))
	}},
	{"a repeated round is answered in full and corrects nothing twice", func(w *world) {
		p, q, a := newPool("p", 9, tokenBucket), newPool("q", 9, tokenBucket), w.joinCapped(3)
		requests := a.askEach(2, p, q)
		settle(tokenBucket, 100)(&requests[0])
		settle(tokenBucket, 200)(&requests[1])
		write(5, "once")(&requests[0])
		for range 2 {
			results := a.round(requests...)
			assert.Equal(w, []int{2, 1}, granted(results))
			assert.EqualValues(w, 5, results[0].Version)
			a.owes(p, 100)
			a.owes(q, 200)
		}
	}},
	{"a stale request or a heartbeat holds up no other", func(w *world) {
		pools, a, b := manyPools(3), w.joinOn(w.open()), w.join()
		b.sync(pools[0], write(5, "first"))
		b.sync(pools[1], write(6, "second"))
		results := a.round(append(a.askEach(1, pools...), *a.step(nil))...)
		assert.Equal(w, []int{0, 0, 1, 0}, granted(results))
		assert.Equal(w, "first", string(results[0].State))
		assert.Equal(w, "second", string(results[1].State))
		assert.Equal(w, store.SyncResult{Joined: true, FleetPeers: 1, FleetSize: 2}, results[3])
	}},
	{"full rounds reach every pool", func(w *world) {
		pools, a := manyPools(store.MaxRound+20), w.join()
		for _, from := range []int{20, 0, 10} {
			for i, result := range a.round(a.askEach(1, pools[from:from+store.MaxRound]...)...) {
				w.expect(a.enter(pools[from+i], result), 1, store.Clear)
			}
		}
		taken := map[store.Identity]float64{}
		for _, record := range w.look(a).Pools {
			taken[record.Identity] = record.Taken[store.Requests]
		}
		for _, p := range pools {
			assert.EqualValues(w, a.holds(p), taken[p.Identity], p.Model)
		}
	}},
	{"a malformed round is refused", func(w *world) {
		p, q, a := newPool("p", 9), newPool("q", 9), w.join()
		gap, stranger := a.askEach(1, p, q), a.askEach(1, p, q)
		gap[1].Seq++
		stranger[1].ID++
		for _, requests := range [][]store.SyncRequest{nil, gap, stranger, a.askEach(1, p, p), a.askEach(1, manyPools(store.MaxRound+1)...)} {
			assert.Error(w, a.Sync(w.Context(), requests, make([]store.SyncResult, len(requests))))
		}
		assert.Error(w, a.Sync(w.Context(), a.askEach(1, p), nil))
		assert.Empty(w, w.look(a).Pools)
	}},
}
