package e2e_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/resolver"
)

// A stateWindow puts the use of a subscription's five hours in a reply's headers.
type stateWindow func(h http.Header, percent int, reset time.Time)

func claudeStates(h http.Header, percent int, reset time.Time) {
	h.Set("anthropic-ratelimit-unified-5h-utilization", fmt.Sprint(float64(percent)/100))
	h.Set("anthropic-ratelimit-unified-5h-reset", fmt.Sprint(reset.Unix()))
}

func codexStates(h http.Header, percent int, reset time.Time) {
	h.Set("x-codex-primary-used-percent", fmt.Sprint(percent))
	h.Set("x-codex-primary-window-minutes", "300")
	h.Set("x-codex-primary-reset-at", fmt.Sprint(reset.Unix()))
}

// subscribed returns a provider at which each call uses 1% of a window that ends after left.
func subscribed(state stateWindow, left time.Duration) http.RoundTripper {
	var (
		mu       sync.Mutex
		used     int
		reset    = time.Now().Add(left)
		provider = fakellm.New(fakellm.Config{DisableHeaders: true, Latency: 100 * time.Millisecond})
	)
	return roundTripFunc(func(req *http.Request) (*http.Response, error) {
		resp, err := provider.RoundTrip(req)
		if err != nil {
			return nil, err
		}
		mu.Lock()
		defer mu.Unlock()
		if !time.Now().Before(reset) {
			used, reset = 0, reset.Add(5*time.Hour)
		}
		used++
		state(resp.Header, used, reset)
		return resp, nil
	})
}

// askAt makes one call at a priority.
func (r *rig) askAt(ctx context.Context, priority resolver.Priority) error {
	req, err := http.NewRequestWithContext(paceline.WithPriority(ctx, priority), http.MethodPost, chatURL, strings.NewReader(prompt))
	if err != nil {
		return err
	}
	resp, err := r.RoundTrip(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("status %d", resp.StatusCode)
	}
	_, err = io.Copy(io.Discard, resp.Body)
	return err
}

// lowCalls makes up to so many low calls in turn, and returns how many went before the first error.
func (r *rig) lowCalls(ctx context.Context, most int) (int, error) {
	for n := range most {
		if err := r.askAt(ctx, resolver.PriorityLow); err != nil {
			return n, err
		}
	}
	return most, nil
}

func TestLowCallsStopAtTheReserveOfASubscription(t *testing.T) {
	for name, state := range map[string]stateWindow{"Claude": claudeStates, "Codex": codexStates} {
		virtually(t, name, func(t *testing.T) {
			provider := subscribed(state, time.Hour)
			config := resolver.Config{Reserve: 0.2, Coordinator: coordinator.Config{Store: coordinator.NewMemoryStore()}}
			r := newRig(t, provider, config)
			n, err := r.lowCalls(t.Context(), 100)
			assert.Equal(t, 80, n)
			assert.ErrorIs(t, err, resolver.ErrPaused)

			peer := newRig(t, provider, config)
			assert.ErrorIs(t, peer.askAt(t.Context(), resolver.PriorityBackground), resolver.ErrPaused)
			assert.Empty(t, peer.attempts(), "another instance knows of it")

			assert.NoError(t, r.askAt(t.Context(), resolver.PriorityNormal))
			assert.Less(t, r.elapsed(), 10*time.Second, "no call has waited")

			time.Sleep(time.Hour)
			n, _ = r.lowCalls(t.Context(), 100)
			assert.Equal(t, 80, n, "in the next window")
		})
	}
}

func TestLowCallWaitsForANearResetAndHoldsUpNobody(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		r := newRig(t, subscribed(claudeStates, 100*time.Second), resolver.Config{Reserve: 0.2})
		_, err := r.lowCalls(t.Context(), 80)
		require.NoError(t, err)

		held := make(chan error)
		go func() { held <- r.askAt(t.Context(), resolver.PriorityLow) }()
		time.Sleep(70 * time.Second) // in which it has aged to normal
		before := r.elapsed()
		assert.NoError(t, r.askAt(t.Context(), resolver.PriorityNormal))
		assert.Equal(t, 100*time.Millisecond, r.elapsed()-before)

		assert.NoError(t, <-held)
		assert.InDelta(t, 100.5, r.attempts()[81].Seconds(), 0.5)
	})
}

func TestWindowsHoldNoCallWithoutAReserveOrWithOddHeaders(t *testing.T) {
	noReset := func(h http.Header, percent int, _ time.Time) { claudeStates(h, percent, time.Unix(0, 0)) }
	for name, c := range map[string]struct {
		state   stateWindow
		reserve float64
	}{"no reserve": {claudeStates, 0}, "no reset": {noReset, 0.2}} {
		virtually(t, name, func(t *testing.T) {
			r := newRig(t, subscribed(c.state, time.Hour), resolver.Config{Reserve: c.reserve})
			_, err := r.lowCalls(t.Context(), 110)
			assert.NoError(t, err)
			assert.Less(t, r.elapsed(), 12*time.Second)
		})
	}
}

// Low calls go on for as long as they can. Then the reserve must still be there for the others.
func TestLowCallsLeaveTheReserveOfAStatedQuota(t *testing.T) {
	for name, quota := range map[string]fakellm.Quota{
		"a bucket":         {Limit: 100},
		"a fixed minute":   {Limit: 100, Shape: fakellm.FixedWindow},
		"a sliding minute": {Limit: 100, Shape: fakellm.SlidingWindow},
		"a day":            {Limit: 100, Shape: fakellm.FixedWindow, Window: 24 * time.Hour},
	} {
		virtually(t, name, func(t *testing.T) {
			provider := fakellm.New(fakellm.Config{Quotas: []fakellm.Quota{quota}, Latency: 100 * time.Millisecond})
			r := newRig(t, provider, resolver.Config{Reserve: 0.2})
			ctx, cancel := context.WithCancel(t.Context())
			var low sync.WaitGroup
			low.Go(func() { _, _ = r.lowCalls(ctx, 1000) })
			time.Sleep(170 * time.Second)
			cancel()
			low.Wait()
			least := 75 * 3
			if quota.Window > 0 {
				least = 75
			}
			assert.GreaterOrEqual(t, provider.Stats().Accepted, least, "low calls")

			before := r.elapsed()
			for range 15 { // of 20, since each quota's copy holds a little back from all calls
				require.NoError(t, r.askAt(t.Context(), resolver.PriorityNormal))
			}
			assert.Less(t, r.elapsed()-before, 3*time.Second)
			assert.Zero(t, provider.Stats().Refused)
		})
	}
}
