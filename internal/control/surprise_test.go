package control

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/control/stated"
	"github.com/paceline-go/paceline/internal/dialect"
)

// answer has calls answered, each with so many of a bucket's 600 requests left.
func (p *pool) answer(calls int, remaining float64) {
	for range calls {
		p.wait(100 * ms)
		p.reply(p.send(), success, bucketHeaders(600, remaining))
	}
}

// pausedBy sends a 429 with an empty quota of the given size, and reports whether the pool obeys its wait.
func (p *pool) pausedBy(limit float64) bool {
	p.wait(p.paused())
	p.reply(p.send(), throttledFor(20*second), bucketHeaders(limit, 0))
	return p.paused() > 0
}

// surprised returns a pool whose quota was full, until a 429 showed it empty.
func surprised(t *testing.T) *pool {
	t.Helper()
	p := newPool()
	p.answer(300, 599)
	require.True(t, p.pausedBy(600), "the first surprise is believed")
	p.wait(p.paused())
	return p
}

func TestSecondSurpriseIsDoubted(t *testing.T) {
	for name, c := range map[string]struct {
		answers   int
		remaining float64
		believed  bool
	}{
		"with no answer between":     {0, 0, true},
		"when the quota was full":    {100, 599, false},
		"when over a third was left": {100, 240, false},
		"when only a fifth was left": {100, 120, true},
		"2 minutes after the first":  {1200, 599, false},
		"4 minutes after the first":  {2400, 599, true},
	} {
		t.Run(name, func(t *testing.T) {
			p := surprised(t)
			p.answer(c.answers, c.remaining)
			assert.Equal(t, c.believed, p.pausedBy(600))
		})
	}
}

func TestAnotherKeysQuotaIsNotTakenForOurs(t *testing.T) {
	p := surprised(t)
	for range 50 {
		p.answer(50, 599)
		require.False(t, p.pausedBy(20))
	}
	assert.InDelta(t, 10, p.bucket(stated.MirrorBucket).Rate, 1e-9)
}

func TestDoubtEndsWhenNothingIsAccepted(t *testing.T) {
	p := surprised(t)
	p.answer(100, 599)
	empty := []dialect.Limit{bucketHeaders(600, 0)}
	refusals := 0
	for f := p.send(); p.ResetMisleads(empty, &f.Quote, &f.Stamp); f = p.send() {
		p.reply(f, throttled, empty...)
		refusals++
	}
	assert.Equal(t, 128, refusals)
}

func TestSpentQuotaIsNeverDoubted(t *testing.T) {
	p := surprised(t)
	p.answer(100, 599)
	p.reply(p.send(), dialect.Verdict{Kind: dialect.QuotaSpent, Reason: "daily", Wait: time.Hour}, bucketHeaders(600, 0))
	assert.Equal(t, time.Hour, p.paused())
}
