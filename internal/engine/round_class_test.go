package engine

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/store"
)

// A reserving is an instance that keeps a fifth of each window for higher priorities.
type reserving struct {
	*rig
	in *Engine
}

func withReserve(t *testing.T, test func(*testing.T, reserving)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := reserving{rig: &rig{t: t, total: 99, limits: map[string]int{"a": 99}}}
		r.in = r.instance()
		r.in.Policy.Reserve = 0.2
		test(t, r)
	})
}

// hear has a call succeed with the given headers.
func (r reserving) hear(headers control.Report) {
	headers.Judged, headers.HasHeaders, headers.Release = true, true, true
	r.hold(r.t.Context(), r.in, "a").Report(&headers)
	time.Sleep(time.Minute)
}

// leftToday states what is left of a million tokens a day.
func leftToday(tokens float64) control.Report {
	const day = 24 * time.Hour
	reset := time.Duration((1 - tokens/1e6) * float64(day))
	return control.Report{Limits: []dialect.Limit{{Unit: dialect.Tokens, Limit: 1e6, Remaining: tokens, Window: day, Reset: reset}}}
}

func (r reserving) call(req Request, tokens int) *asker {
	req.Pool, req.MaxWait, req.Estimate.Text = store.Identity{Provider: "a"}, time.Minute, tokens
	defer time.Sleep(time.Second)
	return r.begin(r.t.Context(), r.in, req)
}

func TestLowLinesOpenAtANewReading(t *testing.T) {
	withReserve(t, func(t *testing.T, r reserving) {
		used := func(share float64) control.Report {
			return control.Report{Allowances: []dialect.Allowance{{Name: "7d", Length: 168 * time.Hour, Used: share, Reset: 100 * time.Hour}}}
		}
		r.hear(used(0.85))
		assert.ErrorIs(t, r.call(Request{Priority: store.Low}, 1).err, judge.ErrPaused)
		r.hear(used(0.05))
		assert.True(t, r.call(Request{Priority: store.Low}, 1).admitted())
	})
}

func TestALargeLowCallShutsOutNoSmallOne(t *testing.T) {
	withReserve(t, func(t *testing.T, r reserving) {
		r.hear(leftToday(300_000))
		assert.ErrorIs(t, r.call(Request{Priority: store.Low}, 150_000).err, judge.ErrPaused)
		assert.True(t, r.call(Request{Priority: store.Low}, 100).admitted())
	})
}

func TestALowCallsRefusalIsNotAHigherOnes(t *testing.T) {
	withReserve(t, func(t *testing.T, r reserving) {
		team := Request{Priority: store.High, Operation: Team}
		first := r.call(team, 100)
		r.call(team, 100)
		r.hear(leftToday(150_000))
		require.ErrorIs(t, r.call(Request{Priority: store.Low}, 100).err, judge.ErrPaused)

		third := r.call(team, 200)
		require.False(t, third.ended.Load())
		r.release(first.permit)
		assert.True(t, third.admitted())
	})
}

func TestWarmCallsAreRefusedWhenTheDaysTokensAreSpent(t *testing.T) {
	withReserve(t, func(t *testing.T, r reserving) {
		warm := Request{Priority: store.Normal, Prefixes: dialect.ReadPrefixes([]byte(`{"cache_control":{},"messages":"a"}`))}
		r.call(warm, 50_000).permit.Report(&control.Report{Judged: true, Release: true})
		r.hear(leftToday(100))
		probes := 0
		for range 4 {
			if a := r.call(warm, 50_000); a.admitted() {
				probes++
			} else {
				assert.ErrorIs(t, a.err, judge.ErrQuotaSpent)
			}
		}
		assert.Equal(t, 1, probes)
	})
}
