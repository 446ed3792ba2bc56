package retry_test

import (
	"context"
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/retry"
)

var (
	final     = retry.Decision{Class: retry.Final}
	failed    = retry.Decision{Class: retry.Failed}
	throttled = retry.Decision{Class: retry.Throttled}
)

func told(wait time.Duration) retry.Decision {
	return retry.Decision{Class: retry.Throttled, Wait: wait}
}

// granted counts the retries that seq allows after d, up to 1,000.
func granted(ctx context.Context, seq *retry.Sequence, d retry.Decision) int {
	for n := range 1000 {
		if _, ok := seq.Next(ctx, d); !ok {
			return n
		}
	}
	return 1000
}

func TestRetriesAreCountedApart(t *testing.T) {
	for _, tt := range []struct {
		policy              retry.Policy
		failures, throttles int
	}{
		{retry.Policy{}, 3, 5},
		{retry.Policy{MaxRetries: 7, MaxThrottleRetries: 1}, 7, 1},
		{retry.Policy{MaxRetries: retry.None, MaxThrottleRetries: retry.Unlimited}, 0, 1000},
		{retry.Policy{MaxRetries: retry.Unlimited, MaxThrottleRetries: retry.None}, 1000, 0},
		{retry.Policy{MaxRetries: -9}, 0, 5},
	} {
		seq := tt.policy.Start(nil)
		assert.Zero(t, granted(t.Context(), &seq, final))
		assert.Equal(t, tt.failures, granted(t.Context(), &seq, failed))
		assert.Equal(t, tt.throttles, granted(t.Context(), &seq, throttled))
	}
}

func TestEachClassHasItsOwnBackoff(t *testing.T) {
	seq := retry.Policy{Jitter: retry.None}.Start(nil)
	var delays []time.Duration
	for _, d := range []retry.Decision{throttled, throttled, failed, told(7 * ms), failed, throttled} {
		delay, _ := seq.Next(t.Context(), d)
		delays = append(delays, delay)
	}
	assert.Equal(t, []time.Duration{500 * ms, 1000 * ms, 500 * ms, 7 * ms, 1000 * ms, 4000 * ms}, delays)
}

func TestServerWaitIsSpreadALittle(t *testing.T) {
	for wait, latest := range map[time.Duration]time.Duration{
		1:               1,
		50 * ms:         51 * ms,
		10000 * ms:      10200 * ms,
		2 * time.Minute: 2*time.Minute + 500*ms,
	} {
		for _, class := range []retry.Class{retry.Throttled, retry.Failed} {
			covers(t, wait, latest, func() time.Duration {
				seq := retry.Policy{JitterMode: retry.FullJitter}.Start(nil)
				delay, _ := seq.Next(t.Context(), retry.Decision{Class: class, Wait: wait})
				return delay
			})
		}
	}
}

func TestMaxWait(t *testing.T) {
	for _, tt := range []struct {
		policy   retry.Policy
		decision retry.Decision
		want     int
	}{
		{retry.Policy{}, told(2 * time.Minute), 5},
		{retry.Policy{}, told(2*time.Minute + 1), 0},
		{retry.Policy{}, told(math.MaxInt64), 0},
		{retry.Policy{MaxWait: time.Second}, told(1001 * ms), 0},
		{retry.Policy{MaxWait: retry.Unlimited}, told(1000 * time.Hour), 5},
		{retry.Policy{MaxWait: retry.None}, told(ms), 0},
		{retry.Policy{MaxWait: retry.None}, throttled, 5},
	} {
		seq := tt.policy.Start(nil)
		assert.Equal(t, tt.want, granted(t.Context(), &seq, tt.decision), "%+v", tt)
	}
}

func TestDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		seq := retry.Policy{MaxRetries: retry.Unlimited, MaxThrottleRetries: retry.Unlimited}.Start(nil)
		assert.Zero(t, granted(ctx, &seq, told(10*time.Second)))
		assert.Equal(t, 1000, granted(ctx, &seq, told(10*time.Second-ms)), "the spread gives way")
		assert.Equal(t, 5, granted(ctx, &seq, failed), "the sixth backoff is 16 s")
		cancel()
		assert.Zero(t, granted(ctx, &seq, told(ms)))
	})
}

func BenchmarkStart(b *testing.B) {
	var (
		p      retry.Policy
		budget retry.Budget
	)
	ctx := b.Context()
	for b.Loop() {
		seq := p.Start(&budget)
		seq.Next(ctx, final)
	}
}
