package control

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/control/hidden"
	"github.com/paceline-go/paceline/internal/store"
)

// TestWorkedExample follows the example in the manual.
func TestWorkedExample(t *testing.T) {
	p := atLimit()
	assert.Zero(t, p.Inferred.Pace(p.now()), "a rate takes two alarms")
	assert.Equal(t, 4*second, p.Inferred.Hold)

	p.hitLimit(50, 5*second)
	assert.InDelta(t, 9.8, p.bucket(paceBucket).Rate, 0.01)
	assert.Equal(t, 8*second, p.Inferred.Hold, "one measurement is kept only briefly")

	p.hitLimit(50, 5*second)
	assert.Equal(t, 30*second, p.Inferred.Hold)

	assert.Less(t, p.Inferred.Pace(p.now().Add(12*second)), 10.0)
	assert.Greater(t, p.Inferred.Pace(p.now().Add(13*second)), 10.0)
	assert.InDelta(t, 19.6, p.Inferred.Pace(p.now().Add(30*second)), 0.01)
	assert.Zero(t, p.Inferred.Pace(p.now().Add(time.Minute)))
	assert.Zero(t, p.Inferred.Cap(p.now().Add(time.Minute)))
}

func TestHoldOfARepeatedMeasurement(t *testing.T) {
	for name, c := range map[string]struct {
		first, then int // calls in each span
		span, hold  time.Duration
	}{
		"7% apart":                {200, 214, 20 * second, 30 * second},
		"12% apart":               {200, 224, 20 * second, 8 * second},
		"slow, so for 100 calls":  {40, 40, 20 * second, 50 * second},
		"too slow for that":       {20, 20, 40 * second, 70 * second},
		"on four calls":           {2, 2, 10 * second, 8 * second},
		"on six calls":            {3, 3, 10 * second, 40 * second},
		"alarms too far apart":    {200, 200, 80 * second, 4 * second},
		"alarms a minute apart":   {600, 600, time.Minute, 30 * second},
		"seen to hold for a time": {25, 25, 2500 * ms, 10 * second},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPool()
			p.hitLimit(300, time.Hour) // so no rate is usual
			p.hitLimit(c.first, c.span)
			p.hitLimit(c.then, c.span)
			assert.Equal(t, c.hold, p.Inferred.Hold)
		})
	}
}

func TestLateRefusalCorrectsTheRate(t *testing.T) {
	p := atLimit()
	p.play(0, answers(19))
	slow := p.send()
	p.hitLimit(0, 2*second)
	require.InDelta(t, 10, p.Inferred.Rate, 1e-9)
	p.reply(slow, throttled)
	assert.InDelta(t, 9.5, p.Inferred.Rate, 1e-9)
}

func TestPaceAtTheStatedRateLastsUntilThatIsRaised(t *testing.T) {
	p := newPool()
	p.reply(p.send(), success, bucketHeaders(600, 599))
	for range 6 {
		p.wait(time.Minute)
		for range 600 {
			p.reply(p.send(), success, bucketHeaders(600, 599))
		}
		p.hitLimit(0, 0)
	}
	assert.Equal(t, 4*time.Minute, p.Inferred.Hold)

	for range 2 {
		p.reply(p.send(), success, bucketHeaders(6000, 5999))
	}
	assert.Zero(t, p.Inferred.Pace(p.now()))
}

func TestSameCapTwiceDropsThePace(t *testing.T) {
	for name, c := range map[string]struct {
		first, then int
		capOnly     bool
	}{
		"the same":        {5, 5, true},
		"one more of 20":  {20, 21, false},
		"one more of 40":  {40, 41, true},
		"a different one": {5, 9, false},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPool()
			for _, served := range []int{c.first, c.then} {
				p.peak, p.inFlight = served, served+1
				p.hitLimit(100, 5*second)
			}
			assert.Equal(t, c.then, p.plan().Limit)
			assert.Equal(t, c.capOnly, p.Inferred.Pace(p.now()) == 0)
		})
	}
}

// The provider does not count a call that is on its way, so the same cap refuses at different levels.
func TestCapAllowsForCallsInTransit(t *testing.T) {
	for name, c := range map[string]struct {
		latency time.Duration
		first   int // and then 20
		capOnly bool
	}{
		"long calls":                {10 * second, 19, false},
		"a tenth of the way":        {290 * ms, 18, true},
		"more than that":            {290 * ms, 17, false},
		"a fifth, of instant calls": {ms, 16, true},
		"more than a fifth":         {ms, 15, false},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPool()
			p.traffic.Latency = c.latency
			for _, served := range []int{c.first, 20} {
				p.peak, p.inFlight = served, served+1
				p.hitLimit(100, 5*second)
			}
			assert.Equal(t, c.capOnly, p.Inferred.CapOnly)
		})
	}
}

// An empty bucket refuses at ever fewer calls in flight, each time within those in transit.
func TestCapThatSlidesDownGivesWayToAPace(t *testing.T) {
	p := newPool()
	p.traffic.Latency = 150 * ms
	p.peak, p.inFlight = 20, 21
	p.hitLimit(100, 5*second)
	p.hitLimit(100, 5*second)
	require.True(t, p.Inferred.CapOnly)

	p.peak, p.inFlight = 0, 20
	p.hitLimit(1, 30*ms)
	assert.Positive(t, p.Inferred.Pace(p.now()))
}

// One call a second, of 2 s each, looks like a cap of 1 if the test sends two together.
func TestCapIsTestedWithCallsApart(t *testing.T) {
	p := newPool()
	p.peak, p.inFlight = 1, 2
	p.hitLimit(20, 40*second)
	p.hitLimit(20, 40*second)
	assert.Zero(t, p.Inferred.Pace(p.now()))

	p.wait(p.Inferred.Hold - 5*second)
	assert.Zero(t, p.Inferred.Pace(p.now()))
	p.wait(2 * second)
	assert.Equal(t, 1, p.plan().Limit)
	assert.Positive(t, p.Inferred.Pace(p.now()), "the call before the test is kept apart from it too")

	p.wait(3 * second)
	assert.Equal(t, 2, p.plan().Limit)
	assert.InDelta(t, 0.75, p.bucket(paceBucket).Rate, 0.01)
}

func TestQuickSecondAlarmDoesNotCapAtOne(t *testing.T) {
	p := atLimit()
	p.peak, p.inFlight = 0, 2
	p.hitLimit(1, second)
	assert.Zero(t, p.Inferred.Cap(p.now()))
	assert.Positive(t, p.Inferred.Pace(p.now()))
}

// With long calls, an empty bucket refuses at about the same count in flight each time.
func TestRateIsNotTakenForACap(t *testing.T) {
	p := newPool()
	p.peak, p.inFlight = 286, 287
	p.hitLimit(600, 30*second)
	p.peak, p.inFlight = 0, 283
	p.hitLimit(3, 400*ms)
	assert.InDelta(t, 0.98*7.5, p.Inferred.Pace(p.now()), 0.01)
}

func TestLimitThatDoesNotHelpIsGivenUpAndTriedAgain(t *testing.T) {
	p := atLimit()
	alarmsUntil := func(limited bool) (alarms int) {
		for (p.Inferred.Hold != 0) != limited && alarms < 100 {
			p.hitLimit(3, 100*ms)
			alarms++
		}
		return alarms
	}
	assert.Equal(t, 7, alarmsUntil(false))
	assert.Equal(t, 24, alarmsUntil(true))
}

func TestLimitThatWasGivenUpComesBackWhenNearlyAllIsRefused(t *testing.T) {
	p := atLimit()
	for p.Inferred.Hold != 0 {
		p.hitLimit(3, 100*ms)
	}
	p.play(0, ".")
	for range 4 {
		repeat := p.send() // of one call, so it sets off no alarm
		repeat.Previous = p.Alarm.Newest
		p.reply(repeat, throttled)
	}
	p.hitLimit(0, 100*ms)
	assert.Positive(t, p.Inferred.Hold)
	assert.Zero(t, p.Alarm.Strikes)
}

func TestPauseCountsTowardTheRateOfABucketOnly(t *testing.T) {
	for name, c := range map[string]struct {
		calls int
		rate  float64
	}{
		"a bucket has refilled":  {3, 3.0 / 21},
		"a window has reopened":  {4, 4 / 3.5},
		"and lets many more out": {70, 20},
	} {
		t.Run(name, func(t *testing.T) {
			p := atLimit()
			p.Alarm.Last.Paused = 20 * second
			p.hitLimit(c.calls, 21*second)
			assert.InDelta(t, c.rate, p.Inferred.Rate, 1e-9)
		})
	}
}

func TestColdPoolGathersSpeed(t *testing.T) {
	p := newPool()
	p.play(0, answers(8))
	p.wait(299 * ms)
	assert.Equal(t, 8, p.plan().Limit, "a refusal may still come")
	p.wait(ms)
	assert.Equal(t, 32, p.plan().Limit)
	assert.InDelta(t, 22.4, p.bucket(paceBucket).Rate, 1e-9)

	p.play(0, answers(5000))
	assert.Equal(t, 4096, p.plan().Limit)
	assert.Empty(t, p.plan().Buckets, "the ramp has ended")

	p.rules.Probe = false
	assert.Equal(t, 8, AtOnce(p.plan()))
}

func TestRetryKeepsItsTurnUnlessPassedOver(t *testing.T) {
	p := atLimit()
	p.hitLimit(50, 5*second)
	p.play(0, answers(5))
	first := p.send()
	p.reply(first, throttled)
	assert.Equal(t, []store.Settlement{{Bucket: paceBucket, Amount: -1}}, p.out.Settlements)

	p.play(0, answers(5))
	retry := p.send()
	retry.Previous = first.Stamp.Attempt()
	p.reply(retry, throttled)
	assert.Empty(t, p.out.Settlements)

	p.play(0, answers(5))
	later := p.send()
	later.Previous, later.PassedOver = retry.Stamp.Attempt(), true
	p.reply(later, throttled)
	assert.Equal(t, []store.Settlement{{Bucket: paceBucket, Amount: -1}}, p.out.Settlements)
}

func TestLongHoldNeedsFewRefusals(t *testing.T) {
	for byChance, hold := range map[int]time.Duration{2: 50 * second, 3: 30 * second} {
		p := atLimit()
		p.hitLimit(40, 20*second)
		p.play(0, strings.Repeat("x"+answers(10), byChance))
		p.Inferred.Hold = 30 * second
		p.hitLimit(40-10*byChance, 20*second)
		assert.Equal(t, hold, p.Inferred.Hold, "with %d refusals before the alarm's own", byChance)
	}
}

// withPrompts returns a pool at its limit, whose prompts have 100 tokens on average.
func withPrompts() *pool {
	p := newPool()
	p.size = 100
	p.hitLimit(300, time.Minute)
	return p
}

// hitLimitWith has 50 usual prompts answered in 5 s, and then refuses two of a size.
func (p *pool) hitLimitWith(size float64) {
	p.size = 100
	p.play(0, answers(50))
	p.size = size
	p.wait(5 * second)
	p.play(0, "xx")
}

func TestPaceCountsTokensWhileLargePromptsAreRefused(t *testing.T) {
	p := withPrompts()
	alarmsUntil := func(size float64, counted bool) (alarms int) {
		for (p.Inferred.Size > 0) != counted && alarms < 30 {
			p.hitLimitWith(size)
			alarms++
		}
		return alarms
	}
	assert.Equal(t, 30, alarmsUntil(140, true), "so small a difference may be chance")

	p = withPrompts()
	assert.Equal(t, 4, alarmsUntil(200, true))
	pace := p.bucket(tokenPaceBucket)
	assert.Equal(t, store.InputTokens, pace.Unit)
	assert.InDelta(t, 980, pace.Rate, 1, "the refused prompts do not count")
	assert.InDelta(t, 449, pace.Capacity, 1)
	assert.Zero(t, p.bucket(paceBucket))
	rpm, tpm := p.rules.Rates(&p.State, &p.stamp)
	assert.Zero(t, rpm)
	assert.InDelta(t, 60*980, tpm, 60)

	assert.Equal(t, 9, alarmsUntil(100, false))
	assert.InDelta(t, 9.8, p.bucket(paceBucket).Rate, 0.01)
}

func TestPaceOnTokensMeasuresTokens(t *testing.T) {
	p := withPrompts()
	for p.Inferred.Size == 0 {
		p.hitLimitWith(300)
	}
	p.size = 500
	p.hitLimit(10, 5*second)
	assert.InDelta(t, 980, p.bucket(tokenPaceBucket).Rate, 1)
	assert.Greater(t, p.Inferred.Hold, 8*second, "a fifth of the calls agree with the rate")

	p.play(0, answers(5))
	p.reply(p.send(), failed)
	assert.Equal(t, []store.Settlement{{Bucket: tokenPaceBucket, Amount: -500}}, p.out.Settlements)
}

func TestOneCallAfterAPauseInAnIncidentIsNotKeptTo(t *testing.T) {
	p := atLimit()
	p.reply(p.send(), throttledFor(12*second))
	p.hitLimit(1, 12*second)
	assert.Equal(t, 4*second, p.Inferred.Hold)
}

func TestOneCallAfterAPauseIsKeptToIfThatIsUsual(t *testing.T) {
	for burst, hold := range map[int]time.Duration{5: 48 * second, 60: 4 * second} {
		p := newPool()
		p.hitLimit(burst, 0)
		p.reply(p.send(), throttledFor(12*second))
		require.Equal(t, 12*second, p.paused())
		p.hitLimit(1, 12*second)
		assert.InDelta(t, 1.0/12, p.Inferred.Rate, 1e-9)
		assert.Equal(t, hold, p.Inferred.Hold, "after a burst of %d", burst)
	}
}

func TestRateFarUnderTheUsualGetsNoLongHold(t *testing.T) {
	for before, want := range map[int]time.Duration{130: 70 * second, 150: 8 * second} {
		p := newPool()
		p.hitLimit(before, 20*second)
		p.hitLimit(20, 20*second)
		p.hitLimit(20, 20*second)
		assert.Equal(t, want, p.Inferred.Hold, "at 1 call a second, after %d in 20 s", before)
	}
}

func TestLateRefusalPutsNoCapOnTheStatedRate(t *testing.T) {
	p := newPool()
	p.reply(p.send(), success, bucketHeaders(600, 599))
	late := p.send()
	for p.Alarm.From == 0 {
		p.reply(p.send(), throttled, bucketHeaders(600, 500))
	}
	require.True(t, p.Inferred.AsStated)
	p.reply(late, throttled, bucketHeaders(600, 500))
	assert.Zero(t, p.Inferred.Cap(p.now()))
}

func TestRateIsDroppedIfThePoolStaysShutForLonger(t *testing.T) {
	for shut, kept := range map[time.Duration]bool{1900 * ms: true, 2100 * ms: false} {
		p := newPool()
		p.hitLimit(20, 20*second)
		p.hitLimit(20, 20*second)
		p.hitLimit(0, shut)
		require.Positive(t, p.paused())
		assert.Equal(t, kept, p.Inferred.Pace(p.now()) > 0, "at 1 call a second, shut for %v", shut)
	}
}

func TestStatedRateIsGivenUpIfFarMoreIsAccepted(t *testing.T) {
	for calls, asStated := range map[int]bool{14: true, 20: false} {
		p := newPool()
		limit := bucketHeaders(60, 59)
		hitLimit := func(calls int) {
			for range calls {
				p.reply(p.send(), success, limit)
			}
			for before := p.Alarm.From; p.Alarm.From == before; {
				p.reply(p.send(), throttled, limit)
			}
		}
		hitLimit(20)
		p.wait(5 * second)
		hitLimit(calls)
		assert.Equal(t, asStated, p.Inferred.AsStated, "after %d calls in 5 s", calls)
	}
}

func TestPaceThatKeepsFallingIsDropped(t *testing.T) {
	for name, c := range map[string]struct {
		calls   []int // in each 5 s, after two with 100
		dropped bool
	}{
		"by 7%, three times":   {[]int{93, 86, 80}, false},
		"by 7%, four times":    {[]int{93, 86, 80, 74}, true},
		"by 4%, four times":    {[]int{96, 92, 88, 85}, false},
		"and then holds":       {[]int{93, 86, 80, 80}, false},
		"with a rest, between": {[]int{93, 86, 86, 80, 74, 68}, false},
	} {
		t.Run(name, func(t *testing.T) {
			p := atLimit()
			for _, calls := range append([]int{100, 100}, c.calls...) {
				p.hitLimit(calls, 5*second)
			}
			assert.Equal(t, c.dropped, p.Inferred.Pace(p.now()) == 0)
		})
	}
}

func TestFallingRateOfTokensIsKeptTo(t *testing.T) {
	p := withPrompts()
	for p.Inferred.Size == 0 {
		p.hitLimitWith(300)
	}
	for longer := second; longer <= 5*second; longer += second {
		p.wait(longer)
		p.hitLimitWith(300)
		assert.Positive(t, p.Inferred.Pace(p.now()))
	}
}

func TestAlarmPausesOnlyForAWaitThatTheRateExplains(t *testing.T) {
	for wait, paused := range map[time.Duration]time.Duration{1900 * ms: 1900 * ms, 2100 * ms: 0} {
		p := newPool()
		p.hitLimit(20, 20*second)
		p.play(second, answers(20))
		for before := p.Alarm.From; p.Alarm.From == before; {
			p.reply(p.send(), throttledFor(wait))
		}
		assert.Equal(t, paused, p.paused(), "at 1 call a second")
	}
}

func TestStatedRateThatHasFailedComesBackWithACap(t *testing.T) {
	p := newPool()
	p.inFlight, p.peak = 30, 20
	p.reply(p.send(), success, bucketHeaders(600, 599))
	p.hitLimit(0, 0)
	require.True(t, p.Inferred.AsStated)
	require.Zero(t, p.Inferred.Level)

	p.send()
	p.hitLimit(0, 200*ms)
	require.False(t, p.Inferred.AsStated)

	p.wait(5 * second)
	for range 40 {
		p.send()
	}
	p.hitLimit(0, 0)
	assert.True(t, p.Inferred.AsStated)
	assert.Equal(t, 29, p.Inferred.Cap(p.now()))
}

func TestLateRefusalsLowerTheCapOnlyToWhatWasServed(t *testing.T) {
	p := newPool()
	p.play(0, answers(300))
	p.peak, p.inFlight = 30, 41
	var late []*Feedback
	for range 20 {
		late = append(late, p.send())
	}
	p.hitLimit(0, second)
	require.Equal(t, 40, p.Inferred.Level)
	for _, f := range late {
		f.InFlight = 2
		p.reply(f, failed)
	}
	assert.Equal(t, 30, p.Inferred.Level)
}

func TestUsualRateIsThatOfTheLastFewMinutes(t *testing.T) {
	p := newPool()
	usualAfter := func(calls int, gap time.Duration) float64 {
		for range calls {
			p.wait(gap)
			p.send()
		}
		return p.observer.UsualRate(&p.stamp)
	}
	assert.InDelta(t, 0.5, usualAfter(30, 0), 1e-9, "a burst counts as a minute's calls")
	assert.InDelta(t, 329.0/300, usualAfter(300, second), 1e-9)
	assert.InDelta(t, 1, usualAfter(100, second), 1e-9, "the burst is forgotten")
	assert.Zero(t, usualAfter(1, 7*time.Minute), "and all is, after a rest")

	p.wait(10 * time.Hour)
	p.observer = hidden.Observer{}
	assert.InDelta(t, 10, usualAfter(1000, 100*ms), 1e-9, "in a new instance of an old pool")
}
