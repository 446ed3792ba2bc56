package retry_test

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/retry"
)

const ms = time.Millisecond

// covers checks that draws stay between low and high, and come near both.
func covers(t *testing.T, low, high time.Duration, draw func() time.Duration) {
	t.Helper()
	least, most := time.Duration(math.MaxInt64), time.Duration(math.MinInt64)
	for range 1000 {
		d := draw()
		least, most = min(least, d), max(most, d)
	}
	near := (high - low) / 20
	assert.GreaterOrEqual(t, least, low)
	assert.LessOrEqual(t, least, low+near)
	assert.GreaterOrEqual(t, most, high-near)
	assert.LessOrEqual(t, most, high)
}

func TestDelayFormula(t *testing.T) {
	for attempt, want := range []time.Duration{500 * ms, 1000 * ms, 2000 * ms, 4000 * ms, 8000 * ms, 16000 * ms, 20000 * ms, 20000 * ms} {
		delay := func(p retry.Policy) func() time.Duration {
			return func() time.Duration { return p.Delay(attempt) }
		}
		covers(t, want, want, delay(retry.Policy{Jitter: retry.None}))
		covers(t, want, want+500*ms, delay(retry.Policy{}))
		covers(t, want, want+70*ms, delay(retry.Policy{Jitter: 70 * ms}))
		covers(t, want/2, want, delay(retry.Policy{JitterMode: retry.EqualJitter}))
		covers(t, 0, want, delay(retry.Policy{JitterMode: retry.FullJitter}))
	}
}

func TestDelaySettings(t *testing.T) {
	for _, tt := range []struct {
		base, most time.Duration
		attempt    int
		want       time.Duration
	}{
		{10 * ms, 0, 3, 80 * ms},
		{10 * ms, 75 * ms, 3, 75 * ms},
		{time.Minute, 0, 0, 20 * time.Second},
		{0, retry.Unlimited, 10, 512 * time.Second},
		{retry.None, 0, 100, 0},
		{0, retry.None, 3, 0},
		{0, 0, -7, 500 * ms},
	} {
		p := retry.Policy{BaseDelay: tt.base, MaxDelay: tt.most, Jitter: retry.None}
		assert.NoError(t, p.Validate())
		assert.Equal(t, tt.want, p.Delay(tt.attempt), "%+v", tt)
	}
}

func TestDelayDoesNotOverflow(t *testing.T) {
	for _, attempt := range []int{35, 62, 63, 64, 65, 1000, math.MaxInt} {
		covers(t, 20000*ms, 20500*ms, func() time.Duration { return retry.Policy{}.Delay(attempt) })
		assert.EqualValues(t, int64(math.MaxInt64), retry.Policy{MaxDelay: retry.Unlimited}.Delay(attempt))
		assert.Greater(t, retry.Policy{MaxDelay: retry.Unlimited, JitterMode: retry.EqualJitter}.Delay(attempt), time.Duration(math.MaxInt64/2))
		assert.GreaterOrEqual(t, retry.Policy{Jitter: math.MaxInt64}.Delay(attempt), 20*time.Second)
	}
}

func TestValidate(t *testing.T) {
	for want, p := range map[string]retry.Policy{
		"MaxRetries is -3":         {MaxRetries: -3},
		"MaxThrottleRetries is -3": {MaxThrottleRetries: -3},
		"BaseDelay is -2ns":        {BaseDelay: retry.Unlimited},
		"MaxDelay is -1s":          {MaxDelay: -time.Second},
		"Jitter is -2ns":           {Jitter: retry.Unlimited},
		"JitterMode is 3":          {JitterMode: 3},
		"MaxWait is -1s":           {MaxWait: -time.Second},
		"BudgetRatio is -0.5":      {BudgetRatio: -0.5},
		"BudgetRatio is NaN":       {BudgetRatio: math.NaN()},
		"BudgetRatio is +Inf":      {BudgetRatio: math.Inf(1)},
		"BudgetFloor is -3":        {BudgetFloor: -3},
	} {
		assert.ErrorContains(t, p.Validate(), want)
	}
	for _, n := range []int{0, 1, retry.None, retry.Unlimited} {
		assert.NoError(t, retry.Policy{
			MaxRetries: n, MaxThrottleRetries: n, MaxDelay: time.Duration(n), MaxWait: time.Duration(n),
			BudgetRatio: float64(n), BudgetFloor: n,
		}.Validate())
	}
}
