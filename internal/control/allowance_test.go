package control

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/control/stated"
	"github.com/paceline-go/paceline/internal/dialect"
)

func fiveHours(used float64, reset time.Duration) dialect.Allowance {
	return dialect.Allowance{Name: "5h", Length: 5 * time.Hour, Used: used, Reset: reset}
}

func aWeek(used float64, reset time.Duration) dialect.Allowance {
	return dialect.Allowance{Name: "7d", Length: 7 * 24 * time.Hour, Used: used, Reset: reset}
}

// state has a call answered with the windows of a subscription.
func (p *pool) state(windows ...dialect.Allowance) {
	f := p.send()
	f.Allowances = windows
	p.reply(f, success)
}

// heldFor returns how long a reserve holds low calls.
func (p *pool) heldFor(share float64) time.Duration {
	if a := p.Allowances.Reserved(share, p.now()); a != nil {
		return a.Reset.Sub(p.now())
	}
	return 0
}

func TestReserveHoldsUntilEveryWindowHasRoom(t *testing.T) {
	const hour, day = time.Hour, 24 * time.Hour
	for name, c := range map[string]struct {
		share, short, long float64
		held               time.Duration
	}{
		"both have room":   {0.2, 0.7999, 0.1, 0},
		"the short is met": {0.2, 0.8, 0.1, hour},
		"both are":         {0.2, 0.9, 0.8, 3 * day},
		"an inexact sum":   {0.3, 0.7, 0, hour},
		"no reserve":       {0, 1, 1, 0},
	} {
		t.Run(name, func(t *testing.T) {
			for _, learn := range []bool{true, false} {
				p := newPool()
				p.rules.Learn = learn
				p.state(fiveHours(c.short, hour), aWeek(c.long, 3*day))
				assert.Equal(t, c.held, p.heldFor(c.share))
				assert.Zero(t, p.paused(), "other calls go on")
			}
		})
	}
}

func TestReadingLastsUntilItsReset(t *testing.T) {
	p := newPool()
	p.state(aWeek(0.9, 72*time.Hour))
	p.Updated = p.now()
	p.State = Decode(p.Encode())

	p.play(71*time.Hour, ".")
	assert.Equal(t, time.Hour, p.heldFor(0.2), "neither a day's rest nor a reply without it ends it")
	p.wait(time.Hour)
	assert.Zero(t, p.heldFor(0.2))
	p.Expire(p.now())
	assert.True(t, p.Empty())
}

func TestSlowReplyDoesNotUndoAReading(t *testing.T) {
	p := newPool()
	slow := p.send()
	p.wait(second)
	p.state(fiveHours(0.8, time.Hour))
	slow.Allowances = []dialect.Allowance{fiveHours(0.79, time.Hour+second)}
	p.reply(slow, success)
	assert.Equal(t, time.Hour, p.heldFor(0.2))

	p.wait(second)
	p.state(fiveHours(0.2, time.Hour))
	assert.Zero(t, p.heldFor(0.2), "a later call may find the plan larger")
}

func TestSameReadingWritesNothing(t *testing.T) {
	p := newPool()
	p.state(fiveHours(0.4201, time.Hour))
	before := p.State
	p.wait(20 * second)
	p.state(fiveHours(0.4209, time.Hour))
	assert.Equal(t, before, p.State)
}

func TestNewWindowReplacesTheLeastUsed(t *testing.T) {
	p := newPool()
	for i, used := range []float64{0.5, 0.9, 0.1, 0.6, 0.7, 0.8, 0.3} {
		p.state(dialect.Allowance{Name: string(rune('a' + i)), Length: time.Hour, Used: used, Reset: time.Hour})
	}
	var names string
	for _, a := range p.Allowances {
		names += a.Name
	}
	assert.Equal(t, "abgdef", names)
}

func TestReserveAppliesToMirrorsOnly(t *testing.T) {
	p := slidingPool()
	require.NotZero(t, p.bucket(stated.EvenBucket))
	assert.InDelta(t, 120, p.ReserveIn(stated.MirrorBucket, 0.2), 1e-9)
	assert.Zero(t, p.ReserveIn(stated.EvenBucket, 0.2))
	assert.Zero(t, p.ReserveIn(RPMBucket, 0.2))
}
