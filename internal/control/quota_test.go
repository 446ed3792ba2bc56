package control

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/control/stated"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

func TestStatedLimitTakesTwoRepliesToChange(t *testing.T) {
	for name, kind := range map[string]struct {
		header func(limit float64) dialect.Limit
		known  func(*pool) float64
	}{
		"a quota": {
			func(limit float64) dialect.Limit { return bucketHeaders(limit, limit-1) },
			func(p *pool) float64 { return p.Quotas[store.Requests].Limit },
		},
		"calls at once": {
			func(limit float64) dialect.Limit { return dialect.Limit{Unit: dialect.Concurrency, Limit: limit} },
			func(p *pool) float64 { return float64(p.Concurrency) },
		},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPool()
			for i, step := range []struct{ said, known float64 }{ // 0 for none
				{60, 60}, {3, 60}, {60, 60}, {0, 60}, {60, 60}, {3, 60}, {3, 3}, {0, 3}, {0, 0}, {3, 0}, {0, 0}, {3, 0}, {3, 3},
			} {
				var limits []dialect.Limit
				if step.said > 0 {
					limits = append(limits, kind.header(step.said))
				}
				p.wait(second)
				p.reply(p.send(), success, limits...)
				require.Equal(t, step.known, kind.known(p), "after reply %d", i)
			}
		})
	}
}

func TestMirrorOfABucket(t *testing.T) {
	p := newPool()
	p.reply(p.send(), success, bucketHeaders(600, 450))
	assert.Equal(t, store.Quota{ID: stated.MirrorBucket, Capacity: 598.5, Rate: 10}, p.bucket(stated.MirrorBucket))
	require.Len(t, p.out.Observations, 1)
	assert.InDelta(t, 150, p.out.Observations[0].Debt, 1e-6)
}

func TestOtherClientsAreLeftTheirRate(t *testing.T) {
	for theirs, left := range map[float64]float64{0: 10, 4: 6, 20: 1} {
		p := newPool()
		for i := range 5 {
			// We make one call in each 5 s, and the bucket refills by 50.
			p.reply(p.send(), success, bucketHeaders(600, 250+float64(i)*(49-5*theirs)))
			p.wait(5 * second)
			if i == 1 {
				assert.GreaterOrEqual(t, p.bucket(stated.MirrorBucket).Rate, 5.0, "one shortfall takes at most half")
			}
		}
		assert.InDelta(t, left, p.bucket(stated.MirrorBucket).Rate, 1e-6, "if they take %v a second", theirs)
	}
}

func TestSlidingWindowAllowsABurstOfWhatIsLeft(t *testing.T) {
	p := newPool()
	for i := range 100 {
		p.wait(20 * ms)
		p.reply(p.send(), success, slidingHeaders(float64(599-i)))
	}
	require.Equal(t, stated.Sliding, p.Quotas[store.Requests].Shape)
	assert.InDelta(t, 9.9, p.bucket(stated.EvenBucket).Rate, 1e-9)
	capacity := p.bucket(stated.EvenBucket).Capacity
	assert.InDelta(t, 499+59.2, capacity, 1e-9, "what is left, and the lead that it has since its shape was known")

	for range 498 {
		p.send()
	}
	assert.InDelta(t, capacity, p.bucket(stated.EvenBucket).Capacity, 1e-9, "calls that are in the debt do not count twice")
	p.send()
	assert.InDelta(t, 2, p.bucket(stated.EvenBucket).Capacity, 1e-9, "it is full, so calls go evenly")
}

// slidingPool returns a pool that has had two calls, of a sliding minute's 600.
func slidingPool() *pool {
	p := newPool()
	p.reply(p.send(), success, slidingHeaders(599))
	p.wait(second)
	p.reply(p.send(), success, slidingHeaders(598))
	return p
}

func TestSlidingWindowIsKnownUnderALightLoad(t *testing.T) {
	p := slidingPool()
	tokens := dialect.Limit{Unit: dialect.Tokens, Limit: 60_000, Window: time.Minute}
	assert.True(t, p.OnlySlidingEmpty([]dialect.Limit{slidingHeaders(0)}, &Quote{}))
	assert.False(t, p.OnlySlidingEmpty([]dialect.Limit{slidingHeaders(500)}, &Quote{}), "it has room")
	assert.False(t, p.OnlySlidingEmpty([]dialect.Limit{slidingHeaders(0), tokens}, &Quote{}), "another quota is empty too")
}

func TestRoomThatOthersLeaveIsTakenBack(t *testing.T) {
	p := slidingPool()
	p.Quotas[store.Requests].ExternalRate = 6
	p.wait(3 * second)
	p.reply(p.send(), success, slidingHeaders(314))
	assert.InDelta(t, 4, p.Quotas[store.Requests].ExternalRate, 1e-9, "5 a second are to spare, over 7.5 s")
}

func TestSlidingWindowThatStaysEmptyPausesThePool(t *testing.T) {
	p := slidingPool()
	for _, want := range []time.Duration{0, 500 * ms, second, 2 * second} {
		p.wait(max(ms, p.paused()))
		p.reply(p.send(), throttled, slidingHeaders(0))
		assert.Equal(t, want, p.paused())
	}
	assert.InDelta(t, 0.9, p.Quotas[store.Requests].ExternalRate, 1e-9, "it gave way once")
}

func TestSlidingWindowThatNamesAWaitIsPausedNoLonger(t *testing.T) {
	p := slidingPool()
	for range 6 {
		p.reply(p.send(), throttledFor(second), slidingHeaders(0))
		require.Equal(t, second, p.paused())
		p.wait(second)
	}
}

func TestWindowEndsWithinItsLength(t *testing.T) {
	for reset, want := range map[time.Duration]time.Duration{30 * second: 31 * second, 60 * second: 60 * second, 62 * second: 63 * second} {
		p := newPool()
		limit := slidingHeaders(599)
		limit.Reset, limit.ResetGrain = reset, second
		p.reply(p.send(), success, limit)
		assert.Equal(t, want+150*ms, p.out.Observations[0].Reset.Sub(p.now()), "with a reset of %v", reset)
	}
}

func TestFixedWindowIsSpentEarlyButInOrder(t *testing.T) {
	p := newPool()
	for i := range 100 {
		headers := slidingHeaders(float64(599 - i))
		headers.Reset -= time.Duration(i) * 20 * ms
		p.reply(p.send(), success, headers)
		p.wait(20 * ms)
	}
	assert.Equal(t, store.Quota{ID: stated.MirrorBucket, Capacity: 600, Period: time.Minute}, p.bucket(stated.MirrorBucket))
	assert.Equal(t, store.Quota{ID: stated.EvenBucket, Capacity: 1.4, Rate: 80}, p.bucket(stated.EvenBucket))
}

func TestRefusalOfACallThatNearlyFitsIsPutDownToTheQuota(t *testing.T) {
	for remaining, empty := range map[float64]bool{1400: true, 1600: false} {
		p := newPool()
		f := p.send()
		f.Quote.Cost[store.Tokens] = 1000
		p.reply(f, throttledFor(second), dialect.Limit{Unit: dialect.Tokens, Limit: 60_000, Remaining: remaining, Window: time.Minute, Reset: -1})
		assert.Equal(t, empty, p.paused() > 0, "with %v left", remaining)
	}
}

func TestRushIsNotTakenForAnotherClient(t *testing.T) {
	p := newPool()
	p.reply(p.send(), success, bucketHeaders(600, 300))
	p.wait(second)
	p.stamp.InFlight = 40
	first := p.send()
	for range 39 {
		p.send()
	}
	p.wait(100 * ms)
	p.reply(first, success, bucketHeaders(600, 280)) // most of the others got there before it
	assert.InDelta(t, 10, p.bucket(stated.MirrorBucket).Rate, 1e-9)
}

func TestLastCallOfARushDoesNotRefillTheMirror(t *testing.T) {
	debt := func(inFlight int, sentOver time.Duration) float64 {
		p := newPool()
		p.reply(p.send(), success, bucketHeaders(600, 599))
		p.wait(sentOver)
		p.stamp.InFlight = inFlight
		last := p.send()
		p.wait(100 * ms)
		p.reply(last, success, bucketHeaders(600, 20))
		return p.out.Observations[0].Debt
	}
	assert.InDelta(t, 580, debt(1, 0), 1, "alone, it is believed")
	assert.InDelta(t, 599, debt(80, 0), 1, "the others may have taken the room that it saw, but no more")
	assert.InDelta(t, 580, debt(80, time.Minute), 1, "long streams, of which none has ended, are no rush")
}

// smallBucket describes 240 requests a minute, of which 12 may go at once.
func smallBucket(remaining float64) dialect.Limit {
	return dialect.Limit{Limit: 240, Remaining: remaining, Window: time.Minute, Assumed: true, Reset: seconds((12 - remaining) / 4)}
}

func TestSmallBucketIsNotTakenForOneByTheSecond(t *testing.T) {
	bySecond := smallBucket(8) // 232 seem used, and come back in a second
	bySecond.Window, bySecond.Assumed = second, false
	for name, replies := range map[string][]dialect.Limit{
		"a reading that fits both changes nothing": {smallBucket(11), bySecond, smallBucket(7)},
		"a longer reset undoes a wrong start":      {bySecond, smallBucket(7), smallBucket(1)},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPool()
			for _, limit := range replies {
				p.reply(p.send(), success, limit)
			}
			mirror := p.bucket(stated.MirrorBucket)
			assert.InDelta(t, 4, mirror.Rate, 1e-9)
			assert.InDelta(t, 12, mirror.Capacity, 1)
		})
	}
}

func TestEmptyBucketIsSharedUntilItIsFoundFull(t *testing.T) {
	p := newPool()
	p.reply(p.send(), success, smallBucket(11))
	for range 3 {
		p.wait(100 * ms)
		p.reply(p.send(), throttled, smallBucket(0))
	}
	assert.InDelta(t, 3, p.bucket(stated.MirrorBucket).Rate, 0.05)

	p.wait(100 * ms)
	p.reply(p.send(), success, smallBucket(11.5))
	assert.InDelta(t, 4, p.bucket(stated.MirrorBucket).Rate, 1e-9)
}

func TestRemainderThatIsStuckAtZeroShowsNoOtherClient(t *testing.T) {
	p := newPool()
	for range 5 {
		p.reply(p.send(), success, bucketHeaders(600, 0))
		p.wait(5 * second)
	}
	assert.InDelta(t, 10, p.bucket(stated.MirrorBucket).Rate, 1e-9)
}

func TestLowerLimitComesBackWithARefusalOrInTime(t *testing.T) {
	p := newPool()
	state := func(limit float64, verdict dialect.Verdict) float64 {
		for range 2 {
			p.wait(second)
			p.reply(p.send(), verdict, bucketHeaders(limit, 0))
		}
		return p.Quotas[store.Requests].Limit
	}
	assert.InDelta(t, 20, state(20, success), 0)
	assert.InDelta(t, 600, state(600, success), 0)
	assert.InDelta(t, 600, state(20, success), 0)
	assert.InDelta(t, 20, state(20, throttled), 0)

	assert.InDelta(t, 600, state(600, success), 0)
	p.wait(9 * time.Minute)
	assert.InDelta(t, 600, state(20, success), 0)
	p.wait(time.Minute)
	assert.InDelta(t, 20, state(20, success), 0)
}
