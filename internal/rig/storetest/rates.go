package storetest

import (
	"math/rand/v2"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/ledger"
)

// oneIn6s is a call under a rate of 10 a minute with a burst of 2, which waits for up to a time.
func oneIn6s(patience time.Duration) store.RateDemand {
	return store.RateDemand{
		Cost: store.Refill{Requests: 6 * time.Second}, Capacity: store.Refill{Requests: 12 * time.Second}, Patience: store.Refill{Requests: patience},
	}
}

// draw returns the longer wait of each demand that was tried.
func (w *world) draw(s store.Store, request store.RateRequest) (longest []time.Duration) {
	w.Helper()
	waits, err := s.SyncRates(w.Context(), []store.RateRequest{request})
	require.NoError(w, err)
	for _, wait := range waits[0] {
		longest = append(longest, wait.Longest())
	}
	return longest
}

var rateChecks = []check{
	{"a burst goes at once, and each handle books one turn after it", func(w *world) {
		patient := oneIn6s(time.Hour)
		request := store.RateRequest{Key: 7, Demands: []store.RateDemand{patient, patient, patient, patient}}
		assert.Equal(w, []time.Duration{0, 0, 6 * time.Second}, w.draw(w.open(), request))
		w.Advance(time.Second)
		require.NoError(w, w.open().Prune(w.Context()))
		assert.Equal(w, []time.Duration{11 * time.Second}, w.draw(w.open(), request))
		request.Key = 9
		assert.Equal(w, []time.Duration{0, 0, 6 * time.Second}, w.draw(w.open(), request), "another rate")
	}},
	{"a demand that will not wait costs nothing", func(w *world) {
		hasty := oneIn6s(5 * time.Second)
		request := store.RateRequest{Key: 7, Demands: []store.RateDemand{hasty, hasty, hasty, hasty}}
		assert.Equal(w, []time.Duration{0, 0, 6 * time.Second, 6 * time.Second}, w.draw(w.open(), request))
	}},
	{"a refund fills a bucket and no more", func(w *world) {
		s, patient := w.open(), oneIn6s(time.Hour)
		request := store.RateRequest{Key: 7, Settle: store.Refill{Requests: -time.Hour}, Demands: []store.RateDemand{patient, patient, patient}}
		for range 2 {
			assert.Equal(w, []time.Duration{0, 0, 6 * time.Second}, w.draw(s, request))
		}
	}},
	{"a step of the clock backwards holds nobody up", func(w *world) {
		s, hasty := w.open(), []store.RateDemand{oneIn6s(0)}
		w.draw(s, store.RateRequest{Key: 7, Settle: store.Refill{Requests: 12 * time.Second}})
		w.Advance(-time.Hour)
		assert.Equal(w, []time.Duration{6 * time.Second}, w.draw(s, store.RateRequest{Key: 7, Demands: hasty}))
		w.Advance(6 * time.Second)
		assert.Equal(w, []time.Duration{0}, w.draw(s, store.RateRequest{Key: 7, Demands: hasty}))
	}},
	{"random requests follow the ledger", func(w *world) {
		s, dice := w.open(), rand.New(rand.NewPCG(1, 2))
		amount := func(most time.Duration) store.Refill {
			return store.Refill{Requests: time.Duration(dice.Int64N(int64(most))), Tokens: time.Duration(dice.Int64N(int64(most)))}
		}
		var records [3]store.RateRecord
		wall := store.At(Start)
		for range 200 {
			elapsed := time.Duration(dice.Int64N(20e6)) * time.Microsecond
			w.Advance(elapsed)
			wall = wall.Add(elapsed)
			requests, want := make([]store.RateRequest, len(records)), make([][]store.Refill, len(records))
			for i := range requests {
				// The Keys differ only in their upper bits, so that they share a block of a table.
				requests[i] = store.RateRequest{Key: store.Key(i<<40 | 1), Settle: amount(10 * time.Second).Minus(amount(10 * time.Second))}
				for range dice.IntN(4) {
					requests[i].Demands = append(requests[i].Demands, store.RateDemand{Cost: amount(15 * time.Second), Capacity: amount(time.Minute), Patience: amount(time.Minute)})
				}
				want[i] = ledger.Draw(&records[i], &requests[i], wall)
			}
			waits, err := s.SyncRates(w.Context(), requests)
			require.NoError(w, err)
			require.Equal(w, want, waits)
		}
	}},
}
