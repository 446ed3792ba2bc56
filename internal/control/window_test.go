package control

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// burst has so many calls answered, and is then told to wait for part of a span.
func (p *pool) burst(calls int, shut, span time.Duration) {
	p.play(0, answers(calls))
	for p.paused() == 0 {
		p.reply(p.send(), throttledFor(shut))
	}
	p.wait(span)
}

func TestWindowTakesTwoLikeMinutes(t *testing.T) {
	for name, c := range map[string]struct {
		last       int // the calls of the last burst, after two of 120
		shut, span time.Duration
		confirmed  bool
	}{
		"alike":                  {120, 55 * second, time.Minute, true},
		"a little late":          {120, 55 * second, 68 * second, true},
		"12% apart":              {135, 55 * second, time.Minute, true},
		"25% apart":              {150, 55 * second, time.Minute, false},
		"shut for a third":       {120, 20 * second, time.Minute, true},
		"shut for a sixth":       {120, 10 * second, time.Minute, false},
		"no minute has gone yet": {120, 35 * second, 40 * second, false},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPool()
			p.wait(time.Minute)
			for _, calls := range []int{120, 120, c.last} {
				p.burst(calls, c.shut, c.span)
			}
			require.Equal(t, c.confirmed, p.Window.Confirmed)
			if c.confirmed {
				assert.InDelta(t, float64(c.last)/60, p.Inferred.Rate, 0.04)
				assert.Equal(t, 4*time.Minute, p.Inferred.Hold)
			}
		})
	}
}

func TestLongCycleIsNotTakenForAMinute(t *testing.T) {
	p := newPool()
	for range 4 {
		p.burst(120, 55*second, 80*second)
	}
	assert.InDelta(t, 1.5, p.Inferred.Rate, 1e-9)
}

// inWindow returns a pool that keeps to a window, and has begun to measure that anew.
func inWindow(t *testing.T, perMinute int) *pool {
	t.Helper()
	p := newPool()
	p.burst(perMinute, 55*second, time.Minute)
	p.hitLimit(perMinute, 0)
	require.True(t, p.Window.Confirmed, "a pool's first burst is a measurement")
	p.hitLimit(perMinute, 61*second)
	require.False(t, p.Window.Settling)
	return p
}

func TestSlowWindowIsTestedEverMoreSeldom(t *testing.T) {
	for perMinute, holds := range map[int][]float64{30: {5, 5}, 6: {16, 20}} {
		p := inWindow(t, perMinute)
		p.Inferred.Since, p.Inferred.Hold = p.now(), 4*time.Minute
		for _, minutes := range holds {
			span := p.Inferred.Hold / 2
			p.hitLimit(int(float64(perMinute)*span.Minutes()), span)
			assert.InEpsilon(t, minutes, p.Inferred.Hold.Minutes(), 0.05, "at %d a minute", perMinute)
		}
	}
}

func TestWindowFollowsItsQuota(t *testing.T) {
	for name, c := range map[string]struct {
		calls     int
		span      time.Duration
		perMinute float64
	}{
		"lowered":                {80, time.Minute, 80},
		"nearly all refused":     {10, time.Minute, 60},
		"tested, and as it was":  {230, 2 * time.Minute, 120},
		"tested, and far beyond": {600, 270 * second, 0.98 * 240},
	} {
		t.Run(name, func(t *testing.T) {
			p := inWindow(t, 120)
			p.Inferred.Since = p.now()
			p.hitLimit(c.calls, c.span)
			assert.InDelta(t, c.perMinute, 60*p.Inferred.Rate, 0.01)
			assert.Equal(t, p.now(), p.Inferred.Since)
			assert.Equal(t, 4*time.Minute, p.Inferred.Hold)
		})
	}
}

func TestWindowOutlastsServerErrors(t *testing.T) {
	p := inWindow(t, 120)
	p.play(second, "...ff")
	p.hitLimit(10, time.Minute)
	assert.InDelta(t, 2, p.Inferred.Rate, 1e-9)

	p.play(second, "...ff")
	p.Inferred.Since = p.now()
	p.hitLimit(600, 270*second)
	assert.InDelta(t, 0.98*4, p.Inferred.Rate, 1e-9, "and they do not keep it from rising")
}

func TestLateRefusalTakesOneCallFromAWindow(t *testing.T) {
	p := newPool()
	p.burst(120, 55*second, time.Minute)
	p.play(0, answers(119))
	slow := p.send()
	p.hitLimit(0, 0)
	require.True(t, p.Window.Confirmed)
	p.reply(slow, throttled)
	assert.InDelta(t, 119, 60*p.Inferred.Rate, 1e-9)
}

func TestIncidentIsNotTakenForAWindow(t *testing.T) {
	for before, confirmed := range map[int]bool{0: true, 600: false} {
		p := newPool()
		p.play(0, answers(before))
		p.wait(time.Minute)
		for range 3 {
			p.burst(6, 55*second, time.Minute)
		}
		assert.Equal(t, confirmed, p.Window.Confirmed, "after a minute of %d calls", before)
	}
}
