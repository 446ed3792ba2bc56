package engine

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/store"
)

// askWithin begins a call to the pool "a" that has a deadline.
func (r *rig) askWithin(in *Engine, timeout time.Duration, shed bool) *asker {
	ctx, cancel := context.WithTimeout(r.t.Context(), timeout)
	r.t.Cleanup(cancel)
	defer r.settle()
	return r.begin(ctx, in, Request{Pool: store.Identity{Provider: "a"}, Priority: store.Normal, MaxWait: time.Minute, Shed: shed})
}

func TestFullQueueDropsTheNewestCallAndNotARetry(t *testing.T) {
	onRigs(t, 10, map[string]int{"a": 1}, func(t *testing.T, r *rig) {
		in := r.instance()
		in.Policy.MaxQueue = 2
		failed := r.hold(t.Context(), in, "a")
		req := Request{Pool: store.Identity{Provider: "a"}, Priority: store.Normal}
		failed.Retry(&req, time.Now().Add(time.Second))
		retry := r.begin(t.Context(), in, req)
		r.release(failed)

		r.hold(t.Context(), in, "a")
		r.ask(t.Context(), in, "a", store.Normal)
		newest := r.ask(t.Context(), in, "a", store.Normal)
		time.Sleep(2 * time.Second)
		r.settle()
		assert.False(t, retry.ended.Load())
		require.True(t, newest.ended.Load())
		assert.ErrorIs(t, newest.err, judge.ErrQueueFull)
	})
}

// Calls take 10 s. A full pool is reviewed once a second, as its slots are restated.
func TestWhichCallsAreShed(t *testing.T) {
	const s = time.Second
	for name, c := range map[string]struct {
		first, second time.Duration // their timeouts; 0 for no such call
		mayShed, shed bool
	}{
		"too little time, and another has plenty": {12 * s, time.Hour, true, true},
		"another has clearly more":                {13 * s, 15 * s, true, true},
		"another has hardly more":                 {13 * s, 13*s + s/2, true, false},
		"no other could use the room":             {12 * s, 0, true, false},
		"time enough":                             {17 * s, time.Hour, true, false},
		"the deadline is only for admission":      {12 * s, time.Hour, false, false},
	} {
		t.Run(name, func(t *testing.T) {
			onRigs(t, 10, map[string]int{"a": 1}, func(t *testing.T, r *rig) {
				in := r.instance()
				measured := r.hold(t.Context(), in, "a")
				time.Sleep(10 * s)
				measured.Report(&control.Report{Judged: true, Finished: true, Release: true})
				held := r.hold(t.Context(), in, "a")

				next := r.askWithin(in, c.first, c.mayShed)
				first := next
				if c.second > 0 {
					next = r.askWithin(in, c.second, c.mayShed)
				}
				time.Sleep(4900 * time.Millisecond)
				require.False(t, first.ended.Load(), "so far it is only a burst")
				time.Sleep(1200 * time.Millisecond)
				require.Equal(t, c.shed, first.ended.Load())

				r.release(held)
				if !c.shed {
					assert.True(t, first.admitted())
					return
				}
				assert.True(t, next.admitted())
				var refusal *RefusalError
				require.ErrorAs(t, first.err, &refusal)
				assert.ErrorIs(t, refusal, context.DeadlineExceeded)
				assert.ErrorContains(t, refusal, "cannot be admitted before its deadline: waiting for the limit of 1 call at once")
			})
		})
	}
}

// Each refusal of a burst moves a pause a little, which is not worth a pass over the queue.
func TestAPauseThatGrowsPastADeadline(t *testing.T) {
	for growth, refused := range map[time.Duration]bool{90 * time.Millisecond: false, 110 * time.Millisecond: true} {
		onRigs(t, 10, map[string]int{"a": 1}, func(t *testing.T, r *rig) {
			in := r.instance()
			pause := func(length time.Duration) {
				require.NoError(t, in.Edit(t.Context(), store.Identity{Provider: "a"}, func(_ control.Rules, s *control.State, at *store.Stamp) {
					s.Pause = control.Pause{Set: at.At, Until: at.At.Add(length), Probe: at.At.Add(time.Hour)}
				}))
				r.settle()
			}
			pause(20 * time.Second)
			call := r.askWithin(in, 20*time.Second+10*time.Millisecond, false)
			require.False(t, call.ended.Load())

			pause(20*time.Second + growth)
			assert.Equal(t, refused, call.ended.Load(), "after %v more", growth)
			time.Sleep(21 * time.Second)
			require.True(t, call.ended.Load())
			assert.ErrorIs(t, call.err, context.DeadlineExceeded)
		})
	}
}
