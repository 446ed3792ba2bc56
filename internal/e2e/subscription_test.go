package e2e_test

import (
	"context"
	"io"
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/resolver"
)

func TestSubscriptionHoldsNoSlot(t *testing.T) {
	for method, held := range map[string]int{http.MethodGet: 0, http.MethodPost: 1} {
		virtually(t, method, func(t *testing.T) {
			r := newRig(t, streaming([]step{{text: pingEvent}, {after: time.Hour, text: contentEvent}}), resolver.Config{})
			resp, err := r.RoundTrip(request(t.Context(), method, host+"/events", nil))
			require.NoError(t, err)
			defer resp.Body.Close()
			assert.Equal(t, held, r.held())

			body, err := io.ReadAll(resp.Body)
			require.NoError(t, err)
			assert.Equal(t, pingEvent+contentEvent, string(body))
			assert.Zero(t, r.held())
		})
	}
}

// Calls are shed from a queue when they have less time left than calls take.
func TestSubscriptionIsNoSampleOfLatency(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		events, plain := streaming([]step{{text: pingEvent}}), naming()
		r := newRig(t, roundTripFunc(func(req *http.Request) (*http.Response, error) {
			if req.Method != http.MethodGet {
				return plain.RoundTrip(req)
			}
			time.Sleep(time.Hour)
			return events.RoundTrip(req)
		}), oneAtATime("llm.test", ""))
		require.NoError(t, do(r, request(t.Context(), http.MethodGet, host+"/events", nil)).err)

		together(20, func(i int) {
			time.Sleep(time.Duration(i) * time.Millisecond)
			ctx, cancel := context.WithTimeout(t.Context(), time.Duration(1+i)*time.Minute)
			defer cancel()
			assert.NoError(t, do(r, post(ctx, host+"/input", "{}")).err)
		})
	})
}
