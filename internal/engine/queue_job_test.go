package engine

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/store"
)

// A job's first call waits for 20 s. Its second comes after a stranger's call.
func TestWhichCallsKeepTheirJobsPlace(t *testing.T) {
	for name, c := range map[string]struct {
		timeout    time.Duration
		firstEnded bool
		ahead      bool
	}{
		"it would not get through the queue": {timeout: 30 * time.Second, ahead: true},
		"it has time to wait":                {timeout: time.Minute},
		"the first call is over":             {timeout: 30 * time.Second, firstEnded: true},
	} {
		t.Run(name, func(t *testing.T) {
			onRigs(t, 10, map[string]int{"a": 2}, func(t *testing.T, r *rig) {
				in := r.instance()
				held := []*Permit{r.hold(t.Context(), in, "a"), r.hold(t.Context(), in, "a")}
				job, cancel := context.WithTimeout(t.Context(), c.timeout)
				defer cancel()
				first := r.ask(job, in, "a", store.Normal)
				time.Sleep(20 * time.Second)
				r.release(held[0])
				require.True(t, first.admitted())
				if c.firstEnded {
					r.release(first.permit)
					r.hold(t.Context(), in, "a")
				}

				stranger := r.ask(t.Context(), in, "a", store.Normal)
				second := r.ask(job, in, "a", store.Normal)
				r.release(held[1])
				assert.Equal(t, c.ahead, second.admitted())
				assert.Equal(t, !c.ahead, stranger.admitted())
			})
		})
	}
}
