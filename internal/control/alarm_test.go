package control

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestWhatSetsOffAnAlarm(t *testing.T) {
	quiet := answers(300)
	for name, c := range map[string]struct {
		background, calls string
		alarm             bool
	}{
		"one refusal":                      {quiet, "x", false},
		"two in a row":                     {quiet, "xx", true},
		"two, one apart":                   {quiet, "x.x", true},
		"two, two apart":                   {quiet, "x..x", false},
		"two server errors":                {quiet, "ff", true},
		"one of each kind":                 {quiet, "xf", false},
		"three, where a tenth are refused": {strings.Repeat("x"+answers(9), 30), "xxx", false},
		"four, where a tenth are refused":  {strings.Repeat("x"+answers(9), 30), "xxxx", true},
		"two 429s, where a tenth fail":     {strings.Repeat("f"+answers(9), 30), "xx", true},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPool()
			p.play(100*ms, quiet+c.background)
			assert.Zero(t, p.Alarm.From, "the background is no alarm")
			p.play(100*ms, c.calls)
			assert.Equal(t, c.alarm, p.Alarm.From != 0)
		})
	}
}

func TestOneRequestSaysNothingOfThePool(t *testing.T) {
	p := newPool()
	p.play(100*ms, answers(50))
	var previous int64
	for range 20 {
		f := p.send()
		f.Previous, previous = previous, f.Stamp.Attempt()
		p.reply(f, throttledFor(20*second))
	}
	assert.Zero(t, p.Alarm.From)
	assert.Zero(t, p.paused())
}

func TestAcceptedCallsWriteNothing(t *testing.T) {
	p := newPool()
	p.play(10*ms, answers(1000))
	assert.True(t, p.Empty())
}

func TestWhereOneRefusalIsEnough(t *testing.T) {
	test := func(since string) func(*pool) {
		return func(p *pool) {
			p.hitLimit(50, 5*second)
			p.play(0, since)
			p.wait(p.Inferred.Hold)
		}
	}
	pause := func(wait time.Duration) func(*pool) {
		return func(p *pool) {
			p.reply(p.send(), throttledFor(wait))
			p.play(wait, ".")
		}
	}
	for name, c := range map[string]struct {
		before func(*pool)
		alarm  bool
	}{
		"straight after an alarm":             {func(*pool) {}, true},
		"when a call has got through":         {func(p *pool) { p.play(0, ".") }, false},
		"in a test":                           {test(answers(20)), true},
		"in a test, with one refused lately":  {test("...x" + answers(70)), false},
		"in a test, with one refused earlier": {test("...x" + answers(130)), true},
		"after a short pause":                 {pause(5 * second), false},
		"after a long pause":                  {pause(8 * second), true},
	} {
		t.Run(name, func(t *testing.T) {
			p := atLimit()
			c.before(p)
			from := p.Alarm.From
			p.play(0, "x")
			assert.Equal(t, c.alarm, p.Alarm.From != from)
		})
	}
}

func TestOneServerErrorAfterAnAlarmIsNoPause(t *testing.T) {
	p := atLimit()
	p.play(0, "f")
	assert.Zero(t, p.paused())
}

func TestRetriesThatFailAmongAnswersSetOffNoAlarm(t *testing.T) {
	for _, retries := range []bool{true, false} {
		p := newPool()
		var earlier [3]int64
		for i := range earlier {
			p.play(0, answers(40)+"f")
			earlier[i] = p.Alarm.Newest
		}
		p.play(0, answers(10))
		for _, attempt := range earlier {
			f := p.send()
			if retries {
				f.Previous = attempt
			}
			p.reply(f, failed)
		}
		assert.Equal(t, retries, p.Alarm.From == 0, "three failures in a row; retries: %v", retries)
	}
}

func TestCallsThatArePassedOverSetOffNoAlarmUnlessLarge(t *testing.T) {
	for size, alarm := range map[float64]bool{140: false, 200: true} {
		p := newPool()
		p.size = 100
		p.play(0, answers(300))
		p.size = size
		for range 3 {
			f := p.send()
			f.Previous, f.PassedOver = 1, true
			p.reply(f, throttled)
		}
		assert.Equal(t, alarm, p.Alarm.From != 0, "prompts of %v tokens", size)
	}
}

// Another process may admit a call between a refusal and the write of the alarm that it sets off.
func TestCallAdmittedBeforeAnAlarmWasStoredIsOldNews(t *testing.T) {
	p := newPool()
	p.play(0, answers(50)+"xx")
	require.NotZero(t, p.Alarm.From)
	p.wait(ms)
	unaware := p.send()
	unaware.From = 0
	p.reply(unaware, throttled)
	assert.Zero(t, p.paused())

	p.play(0, "x")
	assert.Positive(t, p.paused(), "this one was sent under the new limits")
}
