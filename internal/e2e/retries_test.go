package e2e_test

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/resolver"
	"github.com/paceline-go/paceline/retry"
)

// retriesInAnOutage makes calls at once to a provider that is down.
func retriesInAnOutage(t *testing.T, calls int, config resolver.Config, policy retry.Policy) (retries int, took time.Duration) {
	t.Helper()
	r := newRig(t, roundTripFunc(func(*http.Request) (*http.Response, error) {
		time.Sleep(10 * time.Millisecond) // so that all calls have begun before one fails
		return &http.Response{StatusCode: http.StatusInternalServerError, Body: http.NoBody}, nil
	}), config)
	r.Retry, r.Breaker.Threshold = policy, circuit.Unlimited
	together(calls, func(i int) {
		time.Sleep(time.Duration(i) * time.Microsecond) // so that they fail in the order sent
		assert.Equal(t, 500, r.chat().status)
	})
	return len(r.attempts()) - calls, r.elapsed()
}

func TestRetryBudget(t *testing.T) {
	unpaused := resolver.Config{DisableAdaptive: true, MaxTotalLLM: resolver.Unlimited}
	for calls, want := range map[int]int{20: 10, 305: 30, 1005: 100} {
		virtually(t, fmt.Sprint(calls, " calls"), func(t *testing.T) {
			retries, _ := retriesInAnOutage(t, calls, unpaused, retry.Policy{})
			assert.Equal(t, want, retries)
		})
	}
	virtually(t, "the floor refills while the pool is paused", func(t *testing.T) {
		retries, took := retriesInAnOutage(t, 20, resolver.Config{}, retry.Policy{})
		assert.Equal(t, 10+int(took/(6*time.Second)), retries)
	})
	virtually(t, "calls earn a tenth as they are sent", func(t *testing.T) {
		retries, took := retriesInAnOutage(t, 305, resolver.Config{}, retry.Policy{})
		assert.LessOrEqual(t, retries, 30+int(took/(6*time.Second)), "few calls are sent in the pause, so the floor applies")
		assert.GreaterOrEqual(t, retries, 30)
	})
	virtually(t, "figures that the user set", func(t *testing.T) {
		retries, _ := retriesInAnOutage(t, 100, unpaused, retry.Policy{BudgetRatio: 0.25})
		assert.Equal(t, 25, retries)
	})
	virtually(t, "which bind even a service that is up", func(t *testing.T) {
		r, provider := scripted(t)
		r.Retry = retry.Policy{BudgetRatio: retry.None, BudgetFloor: 1}
		for _, want := range []int{200, 500} {
			together(20, func(int) { r.chat() })
			provider.Script(fakellm.Reply{Status: 500})
			assert.Equal(t, want, r.chat().status)
		}
	})
	virtually(t, "throttles are outside it", func(t *testing.T) {
		r, _ := scripted(t, repeat(3, fakellm.Reply{Status: 429})...)
		r.Retry = retry.Policy{BudgetRatio: retry.None, BudgetFloor: retry.None}
		assert.Equal(t, 200, r.chat().status)
	})
}

// The provider keeps asking for a wait of 1 s, so the usual 5 retries are over after 5 s.
func TestAThrottledCallGoesOnPastItsCount(t *testing.T) {
	for name, c := range map[string]struct {
		accepted time.Duration // how long before; 0 for never
		policy   retry.Policy
		deadline time.Duration
		attempts int
	}{
		"for the longest wait in all":          {accepted: time.Second, policy: retry.Policy{MaxWait: 10 * time.Second}, attempts: 11},
		"until its deadline":                   {accepted: time.Second, deadline: 8500 * time.Millisecond, attempts: 9},
		"until 2 minutes after an acceptance":  {accepted: 110 * time.Second, attempts: 11},
		"not when that is longer ago":          {accepted: 115 * time.Second, attempts: 6},
		"not when nothing has been accepted":   {attempts: 6},
		"not past a count that the user chose": {accepted: time.Second, policy: retry.Policy{MaxThrottleRetries: 5}, attempts: 6},
	} {
		virtually(t, name, func(t *testing.T) {
			provider := fakellm.New(fakellm.Config{})
			r := newRig(t, provider, resolver.Config{DisableAdaptive: true})
			r.Retry = c.policy
			r.Retry.BaseDelay, r.Retry.Jitter = retry.None, retry.None
			if c.accepted > 0 {
				require.Equal(t, 200, r.chat().status)
				time.Sleep(c.accepted)
			}
			ctx := t.Context()
			if c.deadline > 0 {
				var cancel context.CancelFunc
				ctx, cancel = context.WithTimeout(ctx, c.deadline)
				defer cancel()
			}

			before := len(r.attempts())
			provider.Script(repeat(100, fakellm.Reply{Status: 429, Header: header("Retry-After", "1")})...)
			assert.Equal(t, 429, do(r, chat(ctx)).status)
			assert.Len(t, r.attempts()[before:], c.attempts)
		})
	}
}

func TestARefusalWaitsBrieflyForTheStoreToHearOfIt(t *testing.T) {
	for trip, want := range map[time.Duration]time.Duration{
		30 * time.Millisecond: 30 * time.Millisecond,
		time.Second:           200 * time.Millisecond,
	} {
		synctest.Test(t, func(t *testing.T) {
			provider, s := fakellm.New(fakellm.Config{}), new(unsteadyStore)
			provider.Script(fakellm.Reply{Status: 429, Body: noCredit})
			r := newRig(t, roundTripFunc(func(req *http.Request) (*http.Response, error) {
				s.trip.Store(int64(trip))
				return provider.RoundTrip(req)
			}), s.config())
			assert.Equal(t, 429, r.chat().status)
			assert.Equal(t, want, r.elapsed())
		})
	}
}

// Three requests are throttled every 10 s. Other calls get through at first, and then stop
// coming, so that all attempts are refused.
func TestRequestsThatAreAlwaysThrottledDoNotPauseThePool(t *testing.T) {
	for name, c := range map[string]struct {
		busySeconds int
		paused      bool
	}{
		"passed over twice":                       {22, false},
		"only once, as at the start of an outage": {12, true},
	} {
		virtually(t, name, func(t *testing.T) {
			serving, refusing := fakellm.New(fakellm.Config{}), fakellm.New(fakellm.Config{})
			refusing.Script(repeat(100, fakellm.Reply{Status: 429, Header: header("Retry-After", "10")})...)
			r := newRig(t, roundTripFunc(func(req *http.Request) (*http.Response, error) {
				if req.Header.Get("Doomed") != "" {
					return refusing.RoundTrip(req)
				}
				return serving.RoundTrip(req)
			}), resolver.Config{})

			var wg sync.WaitGroup
			defer wg.Wait()
			for second := range c.busySeconds {
				if second == 3 || second == 6 || second == 9 {
					req := chat(t.Context())
					req.Header.Set("Doomed", "yes")
					wg.Go(func() { assert.Equal(t, 429, do(r, req).status) })
				}
				time.Sleep(time.Second)
				together(5, func(int) { assert.Equal(t, 200, r.chat().status) })
			}

			time.Sleep(25 * time.Second)
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			assert.Equal(t, c.paused, do(r, chat(ctx)).status != 200)
		})
	}
}
