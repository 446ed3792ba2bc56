package meter

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// charged returns a Meter that has seen one call, which was estimated at 1,000 tokens.
func charged(tokens int) *Meter {
	var m Meter
	m.Used(dialect.Rule{}, dialect.Estimate{Text: 1000}, &control.Quote{}, dialect.Usage{Input: tokens})
	return &m
}

func TestUsageCorrectsEstimatesWithinBounds(t *testing.T) {
	for usage, quote := range map[int]float64{1: 20, 1300: 1300, 1_000_000: 8000} {
		q := charged(usage).Quote(&control.State{}, dialect.Rule{}, dialect.Estimate{Text: 1000})
		assert.InDelta(t, quote, q.Cost[store.InputTokens], 1e-9)
	}
}

func TestRatioIsSharedOnlyIfItDiffersAndTheStateIsAtRest(t *testing.T) {
	now := store.At(time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC))
	for _, c := range []struct {
		usage int
		age   time.Duration
		ratio float64
	}{
		{2200, time.Hour, 2},
		{2400, 31 * time.Second, 2.4},
		{2400, 29 * time.Second, 2},
	} {
		s := control.State{TokenRatio: 2, Updated: now.Add(-c.age)}
		charged(c.usage).Share(&s, now)
		assert.InDelta(t, c.ratio, s.TokenRatio, 1e-9, "%+v", c)
	}
}

func TestTimeNeededAllowsForSpread(t *testing.T) {
	var m Meter
	assert.Zero(t, m.TimeNeeded())
	m.Finished(10 * time.Second)
	assert.Equal(t, 10*time.Second, m.TimeNeeded())
	m.Finished(20 * time.Second)
	assert.Equal(t, 11*time.Second, m.Latency)
	assert.Equal(t, 47*time.Second, m.TimeNeeded())
}

func TestLargeCallIsSlowlyForgotten(t *testing.T) {
	var m Meter
	m.Admitted(&store.Cost{store.Tokens: 1000}, &store.Stamp{})
	for range 34 {
		m.Admitted(&store.Cost{store.Tokens: 10}, &store.Stamp{})
	}
	assert.InDelta(t, 500, m.traffic.Largest[store.Tokens], 10)
}

func TestCallsThatAreCutOffRaiseTheTimeNeeded(t *testing.T) {
	var m Meter
	now := time.Unix(0, 0)
	for _, step := range []struct{ took, needed time.Duration }{
		{100 * time.Millisecond, time.Second}, {time.Second, 3 * time.Second}, {500 * time.Millisecond, 3 * time.Second}, {time.Hour, 7 * time.Second},
	} {
		now = now.Add(step.took)
		m.CutOff(now.Add(-step.took), now)
		m.CutOff(now.Add(-step.took), now) // which was in flight with it
		assert.Equal(t, step.needed, m.TimeNeeded(), "after one of %v", step.took)
	}
}
