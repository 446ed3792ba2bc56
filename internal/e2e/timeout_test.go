package e2e_test

import (
	"context"
	"io"
	"net/http"
	"os"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/resolver"
	"github.com/paceline-go/paceline/retry"
)

func TestAttemptTimeout(t *testing.T) {
	virtually(t, "is retried", func(t *testing.T) {
		r, _ := scripted(t, repeat(4, fakellm.Reply{Delay: never})...)
		r.AttemptTimeout, r.Retry = 5*time.Second, retry.Policy{BaseDelay: retry.None, Jitter: retry.None}
		err := r.chat().err
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.ErrorContains(t, err, "AttemptTimeout of 5s")
		assert.True(t, os.IsTimeout(err))
		assert.Equal(t, []time.Duration{0, 5 * time.Second, 10 * time.Second, 15 * time.Second}, r.attempts())
		assert.Zero(t, r.held())
	})
	virtually(t, "does not cut a stream", func(t *testing.T) {
		r := newRig(t, streaming([]step{{after: time.Hour, text: contentEvent}}), resolver.Config{})
		r.AttemptTimeout = 5 * time.Second
		assert.Equal(t, contentEvent, r.chat().body)
	})
}

func TestStallTimeout(t *testing.T) {
	const stall = 500 * time.Millisecond
	start := func(t *testing.T, scripts ...[]step) *rig {
		t.Helper()
		r := newRig(t, streaming(scripts...), resolver.Config{})
		r.StallTimeout = stall
		return r
	}
	virtually(t, "before content", func(t *testing.T) {
		r := start(t, []step{{text: pingEvent}, {after: never}}, []step{{text: contentEvent}})
		assert.Equal(t, contentEvent, r.chat().body)
	})
	virtually(t, "after content", func(t *testing.T) {
		r := start(t, []step{{text: contentEvent}, {after: never}})
		got := r.chat()
		assert.Equal(t, contentEvent, got.body)
		assert.ErrorContains(t, got.err, "StallTimeout of 500ms")
		assert.Equal(t, stall, r.elapsed())
		assert.Zero(t, r.held())
	})
	virtually(t, "a slow stream and a slow reader", func(t *testing.T) {
		steps := slices.Repeat([]step{{after: stall - 1, text: contentEvent}}, 10)
		body := start(t, steps).open(t.Context())
		defer body.Close()
		for range steps {
			_, err := io.ReadFull(body, make([]byte, len(contentEvent)))
			require.NoError(t, err)
			time.Sleep(time.Minute)
		}
	})
}

func TestTimeoutsNeverCountTheQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, fakellm.New(fakellm.Config{Latency: 4 * time.Second}), resolver.Config{MaxTotalLLM: 1})
		r.AttemptTimeout, r.StallTimeout = 5*time.Second, 5*time.Second
		together(10, func(int) { assert.Equal(t, 200, r.chat().status) })
		assert.Len(t, r.attempts(), 10)
		assert.Equal(t, 40*time.Second, r.elapsed())
	})
}

func TestTimeoutsOverARealConnection(t *testing.T) {
	onBothProtocols(t, func(t *testing.T, http2 bool) {
		t.Helper()
		for _, setting := range []string{"AttemptTimeout", "StallTimeout"} {
			r, url := serve(t, http2, resolver.Config{}, func(w http.ResponseWriter, req *http.Request) {
				if _, _ = io.Copy(io.Discard, req.Body); setting == "StallTimeout" {
					w.(http.Flusher).Flush()
				}
				<-req.Context().Done()
			})
			if r.Retry.MaxRetries, r.StallTimeout = retry.None, 20*time.Millisecond; setting == "AttemptTimeout" {
				r.AttemptTimeout = 200 * time.Millisecond
			}
			assert.ErrorContains(t, do(r, post(t.Context(), url+"/v1/chat/completions", prompt)).err, setting)
			r.comesFree()
		}
	})
}
