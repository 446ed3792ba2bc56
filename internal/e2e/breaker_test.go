package e2e_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/resolver"
	"github.com/paceline-go/paceline/retry"
)

// tripped returns a rig whose breaker has just opened, and whose provider is well again.
// The breaker's figures are set, so it opens for 30 s after any 5 failures.
func tripped(t *testing.T) (*rig, *fakellm.Provider) {
	t.Helper()
	r, provider := scripted(t, repeat(5, fakellm.Reply{Status: 500})...)
	r.Retry.MaxRetries = retry.None
	r.Breaker.Threshold = 5
	for range 5 {
		require.Equal(t, 500, r.chat().status)
	}
	r.start = time.Now()
	return r, provider
}

func TestBreakerOpensProbesAndCloses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, provider := tripped(t)
		time.Sleep(30*time.Second - time.Millisecond)
		open, ok := errors.AsType[*circuit.OpenError](r.chat().err)
		require.True(t, ok)
		assert.WithinDuration(t, r.start.Add(30*time.Second), open.Until, 0)
		assert.Len(t, r.attempts(), 5)
		assert.Equal(t, 200, do(r, post(t.Context(), chatURL, `{"model":"another"}`)).status)

		time.Sleep(time.Millisecond)
		provider.Script(fakellm.Reply{Status: 500}, fakellm.Reply{Body: answer, Delay: time.Second})
		assert.Equal(t, 500, r.chat().status)
		assert.ErrorIs(t, r.chat().err, circuit.ErrOpen)

		time.Sleep(30 * time.Second)
		go r.chat()
		synctest.Wait()
		assert.ErrorIs(t, r.chat().err, circuit.ErrOpen, "one probe at a time")
		time.Sleep(2 * time.Second)
		assert.Equal(t, 200, r.chat().status)

		var states []circuit.State
		for _, e := range eventsOf[resolver.BreakerChanged](r) {
			states = append(states, e.To)
		}
		assert.Equal(t, []circuit.State{circuit.Open, circuit.HalfOpen, circuit.Open, circuit.HalfOpen, circuit.Closed}, states)
	})
}

func TestWhatDoesNotOpenTheBreaker(t *testing.T) {
	for name, reply := range map[string]fakellm.Reply{
		"429":                   {Status: 429},
		"429 for an overload":   {Status: 429, Body: overload},
		"throttle inside a 200": {Body: throttle},
		"400":                   {Status: 400},
		"the caller's deadline": {Delay: never},
	} {
		virtually(t, name, func(t *testing.T) {
			r, _ := scripted(t, repeat(12, reply)...)
			r.Retry.MaxThrottleRetries = retry.None
			for range 12 {
				ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
				do(r, chat(ctx))
				cancel()
			}
			assert.Len(t, r.attempts(), 12)
			assert.Equal(t, 200, r.chat().status)
			assert.Empty(t, eventsOf[resolver.BreakerChanged](r))
		})
	}
	virtually(t, "attempts, as against calls", func(t *testing.T) {
		r, _ := scripted(t, repeat(8, fakellm.Reply{Status: 500})...)
		for _, want := range []int{500, 500, 200} {
			assert.Equal(t, want, r.chat().status)
		}
	})
}

func TestTransportsShareABreaker(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, provider := tripped(t)
		assert.ErrorIs(t, do(&paceline.Transport{Base: provider, Resolver: r.Resolver, Breaker: r.Breaker}, chat(t.Context())).err, circuit.ErrOpen)
	})
}

func TestFallback(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, _ := tripped(t)
		echo := &paceline.Transport{Base: r.Base, Resolver: r.Resolver, Breaker: r.Breaker, WaitForBreaker: true}
		echo.Fallback = roundTripFunc(func(req *http.Request) (*http.Response, error) {
			return &http.Response{StatusCode: http.StatusAccepted, Body: req.Body}, nil
		})
		for _, body := range []io.Reader{strings.NewReader(prompt), &tracked{Reader: strings.NewReader(prompt)}} {
			assert.Equal(t, result{status: 202, body: prompt}, do(echo, request(t.Context(), http.MethodPost, chatURL, body)))
		}
		time.Sleep(30 * time.Second)
		assert.Equal(t, 200, do(echo, chat(t.Context())).status)
	})
}

func TestWaitForBreaker(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, _ := tripped(t)
		patient := &paceline.Transport{Base: r.Base, Resolver: r.Resolver, Breaker: r.Breaker, WaitForBreaker: true}
		together(10, func(int) { assert.Equal(t, 200, do(patient, chat(t.Context())).status) })
		assert.Equal(t, 30*time.Second, r.attempts()[5])
		assert.Equal(t, 30*time.Second, r.elapsed())
	})
}
