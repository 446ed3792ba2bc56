package e2e_test

import (
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/resolver"
)

// withHiddenCap returns a provider that refuses any call beyond so many at once, and any with the
// header Doomed.
func withHiddenCap(most int64, status int, latency time.Duration) http.RoundTripper {
	var inFlight atomic.Int64
	return roundTripFunc(func(req *http.Request) (*http.Response, error) {
		time.Sleep(20 * time.Millisecond)
		defer inFlight.Add(-1)
		if inFlight.Add(1) > most || req.Header.Get("Doomed") != "" {
			return respond(status, "busy")
		}
		select {
		case <-time.After(latency):
			return respond(http.StatusOK, answer)
		case <-req.Context().Done():
			return nil, req.Context().Err()
		}
	})
}

func TestCallsWaitBehindAHiddenCap(t *testing.T) {
	for _, status := range []int{429, 503} {
		for _, instances := range []int{1, 3} {
			virtually(t, fmt.Sprint(status, " in ", instances), func(t *testing.T) {
				provider, store := withHiddenCap(1, status, 3*time.Minute), coordinator.NewMemoryStore()
				var fleet []*rig
				for range instances {
					fleet = append(fleet, newRig(t, provider, resolver.Config{Coordinator: coordinator.Config{Store: store}}))
				}
				together(12, func(i int) { assert.Equal(t, 200, fleet[i%instances].chat().status) })
				assert.Less(t, fleet[0].elapsed(), 72*time.Minute, "one after another they take 36")
			})
		}
	}
}

func TestAWaitBehindACapEnds(t *testing.T) {
	virtually(t, "if the call ahead hangs", func(t *testing.T) {
		r := newRig(t, withHiddenCap(1, 503, never), resolver.Config{})
		go r.chat()
		time.Sleep(time.Second)
		assert.Equal(t, 503, r.chat().status)
		assert.InDelta(t, 15.5, r.elapsed().Minutes(), 1)
	})
	virtually(t, "at a count that the user has set", func(t *testing.T) {
		r := newRig(t, withHiddenCap(1, 503, time.Minute), resolver.Config{})
		r.Retry.MaxRetries = 3
		go r.chat()
		time.Sleep(time.Second)
		assert.Equal(t, 503, r.chat().status)
		assert.Len(t, r.attempts(), 5)
	})
	virtually(t, "if only this request is refused", func(t *testing.T) {
		provider, config := withHiddenCap(100, 503, 5*time.Second), resolver.Config{Coordinator: coordinator.Config{Store: coordinator.NewMemoryStore()}}
		busy, r := newRig(t, provider, config), newRig(t, provider, config)
		var wg sync.WaitGroup
		defer wg.Wait()
		wg.Go(func() {
			together(4, func(int) {
				for range 100 {
					busy.chat()
				}
			})
		})
		time.Sleep(12 * time.Second)
		req := chat(t.Context())
		req.Header.Set("Doomed", "yes")
		assert.Equal(t, 503, do(r, req).status)
		assert.Less(t, r.elapsed(), 4*time.Minute)
	})
	virtually(t, "and never begins in an outage", func(t *testing.T) {
		r := newRig(t, withHiddenCap(0, 503, 0), resolver.Config{})
		together(50, func(int) { assert.NotEqual(t, 200, r.chat().status) })
		assert.LessOrEqual(t, len(r.attempts()), 50+10+int(r.elapsed()/(6*time.Second)), "the budget's floor, and its refill")
	})
}
