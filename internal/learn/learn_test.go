package learn

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

var epoch = store.At(time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC))

// A story feeds a pool's rules with calls, as the store and an instance would.
type story struct {
	Rules
	k   Knowledge
	at  store.Stamp
	out Corrections
}

func newStory(concurrency int) *story {
	return &story{
		Rules: Rules{Settings: Defaults(), Given: Given{Concurrency: Figure{Value: concurrency}, Total: Figure{Value: 8}}},
		at:    store.Stamp{Epoch: epoch, At: epoch},
	}
}

func (s *story) after(d time.Duration) { s.at.At = s.at.At.Add(d) }

// admit returns the lesson of a call that makes inFlight calls in flight.
func (s *story) admit(inFlight int) *Lesson {
	s.at.Taken[store.Requests]++
	s.at.InFlight = inFlight
	return &Lesson{Stamp: s.at, Generation: s.k.Generation, Cost: store.Cost{1}, Backoff: 500 * time.Millisecond, Judged: true}
}

func (s *story) learn(l *Lesson, limits ...dialect.Limit) {
	l.At, l.Limits, s.out = s.at.At, limits, Corrections{}
	s.Learn(&s.k, l, &s.out)
	s.at.Refused += s.out.Refused
}

func (s *story) succeed(l *Lesson, limits ...dialect.Limit) {
	l.Finished = true
	s.learn(l, limits...)
}

func (s *story) refuse(l *Lesson, wait time.Duration, limits ...dialect.Limit) {
	l.Verdict = dialect.Verdict{Kind: dialect.Throttled, Wait: wait, WaitGrain: time.Second}
	s.learn(l, limits...)
}

func (s *story) limit() int { return s.Effective(&s.k, s.at.At) }

func (s *story) plan() (plan store.Plan) {
	s.Plan(&plan, &s.k, &s.at, &store.Cost{1})
	return plan
}

func (s *story) pause() time.Duration { return s.k.Pause.Until.Sub(s.at.At) }

func requests(limit, remaining float64, reset time.Duration) dialect.Limit {
	return dialect.Limit{Limit: limit, Remaining: remaining, Window: time.Minute, Reset: reset, ResetGrain: time.Millisecond}
}

func TestSimultaneousRefusalsAreOneEvent(t *testing.T) {
	s := newStory(8)
	for _, l := range []*Lesson{s.admit(6), s.admit(7), s.admit(8)} {
		s.refuse(l, 0)
	}
	assert.Equal(t, 4, s.limit())
	assert.Equal(t, 1, s.k.Total)
}

func TestRefusalsOfOneEventShowTheLevel(t *testing.T) {
	s := newStory(8)
	var calls []*Lesson
	for level := range 8 {
		calls = append(calls, s.admit(level+1))
	}
	for _, l := range calls[2:] {
		l.Latest = s.at
		s.refuse(l, 0)
	}
	assert.Equal(t, 2, s.limit())
	assert.Equal(t, 3, s.k.Climb.Failed)
	assert.Equal(t, 2.0, s.k.Accepted)
}

func TestCallsFollowPacedAfterAnEmptyBucket(t *testing.T) {
	s := newStory(8)
	s.succeed(s.admit(1), requests(600, 599, 100*time.Millisecond))
	s.k.Pace.Ramp = 500
	s.refuse(s.admit(1), time.Second, requests(600, 0, time.Minute))
	pace := s.plan().Buckets[0]
	assert.Equal(t, store.Quota{ID: PaceBucket, Rate: 10, Capacity: 1.17}, pace)
	assert.Equal(t, pace.Capacity, s.out.Settlements[1].Amount, "the bucket starts empty")
}

func TestTheLastRetriesOfACallGetRoom(t *testing.T) {
	const wait = 37 * time.Millisecond
	for throttles, want := range []time.Duration{wait, wait, wait, 250 * time.Millisecond, 4 * time.Second, wait} {
		s := newStory(8)
		s.succeed(s.admit(1))
		l := s.admit(1)
		l.Throttles = throttles
		s.refuse(l, wait)
		assert.Equal(t, want, s.pause(), "after %d", throttles)
	}
}

func TestAnEmptyBucketCutsNothing(t *testing.T) {
	s := newStory(4)
	s.refuse(s.admit(4), time.Second, requests(60, 0, time.Minute))
	assert.Equal(t, Ceiling, s.limit())
	assert.Zero(t, s.k.Total)
	assert.Equal(t, time.Second, s.pause())
	require.Len(t, s.out.Observations, 1)
	assert.Equal(t, 60.0, s.out.Observations[0].Debt)
}

func TestGuessesYieldToHeadersAndSettingsDoNot(t *testing.T) {
	for set, want := range map[bool][2]int{false: {4096, 6000}, true: {4, 120}} {
		s := newStory(4)
		s.Concurrency.Set, s.RPM, s.Burst = set, Figure{Value: 120, Set: set}, 4
		s.succeed(s.admit(1), requests(6000, 5999, 10*time.Millisecond))
		plan := s.plan()
		rpm, _ := s.k.Rates(&plan)
		assert.Equal(t, want, [2]int{plan.Limit, int(rpm)})
	}
}

func TestClimbStopsUnderTheLevelThatFailed(t *testing.T) {
	s := newStory(8)
	s.refuse(s.admit(6), 0)
	var trials []int
	for call := range 400 {
		if l := s.admit(s.limit()); l.Stamp.InFlight < 6 {
			s.succeed(l)
		} else {
			trials = append(trials, call)
			s.refuse(l, 0)
			assert.Equal(t, 5, s.limit(), "a failed trial steps back by one")
		}
	}
	assert.Equal(t, []int{24, 73, 170, 363}, trials, "after 4, 8, 16 and 32 rounds of 6")
	assert.Equal(t, 1, s.k.Total)
}

func TestRateIsMeasuredBetweenTwoRefusals(t *testing.T) {
	for calls, want := range map[int]float64{3: 0, 40: 10} {
		s := newStory(8)
		s.succeed(s.admit(8))
		s.refuse(s.admit(8), time.Second)
		s.after(time.Second)
		for range calls {
			s.succeed(s.admit(2))
			s.after(75 * time.Millisecond)
		}
		s.refuse(s.admit(2), time.Second)
		assert.InDelta(t, want, s.k.Pace.Rate, 1e-9, "from %d calls", calls)
	}
}

func TestNoRateIsLearnedFromALightUser(t *testing.T) {
	s := newStory(8)
	s.succeed(s.admit(1))
	s.refuse(s.admit(1), time.Second)
	for range 40 {
		s.after(30 * time.Second)
		s.succeed(s.admit(1))
	}
	s.refuse(s.admit(1), time.Second)
	assert.Zero(t, s.k.Pace.Rate)
}

func TestRandomRefusalsDoNotSlowAPoolToAStop(t *testing.T) {
	s := newStory(8)
	slowest := math.Inf(1)
	for call := range 3000 {
		if rate := s.k.rate(&s.at); rate > 0 {
			slowest = min(slowest, rate)
			s.after(seconds(1 / rate))
		}
		if l := s.admit(1); call%8 == 7 {
			s.refuse(l, time.Second)
			s.after(s.pause())
		} else {
			s.succeed(l)
		}
	}
	assert.Greater(t, slowest, 0.1)
}

func TestPausesOutlastAMinuteWithinFiveRetries(t *testing.T) {
	s := newStory(8)
	s.succeed(s.admit(1))
	s.succeed(s.admit(1))
	var pauses []time.Duration
	for range 5 {
		s.refuse(s.admit(1), 0)
		pauses = append(pauses, s.pause())
		s.after(s.pause())
	}
	assert.Equal(t, []time.Duration{500 * time.Millisecond, 2 * time.Second, 6 * time.Second, 18 * time.Second, 48 * time.Second}, pauses)
}

func TestTheLaterDeadlineWins(t *testing.T) {
	s := newStory(8)
	first, second := s.admit(1), s.admit(2)
	s.refuse(first, 9*time.Second)
	s.refuse(second, 2*time.Second)
	assert.Equal(t, 9*time.Second, s.pause())
}

func TestAKnownResetOutlastsARefusalThatNamesNone(t *testing.T) {
	var p Pause
	p.Spend("a day's quota", time.Hour, epoch)
	p.Spend("some quota", 0, epoch.Add(time.Second))
	assert.True(t, p.Closed(epoch.Add(59*time.Minute), time.Minute))
	assert.False(t, p.Closed(epoch.Add(time.Hour), time.Minute))
}

func TestShapeShowsInTheReset(t *testing.T) {
	for want, reset := range map[Shape]func(used float64, elapsed time.Duration) (remaining float64, reset time.Duration){
		Bucket: func(used float64, elapsed time.Duration) (float64, time.Duration) {
			debt := used - 10*elapsed.Seconds()
			return 600 - debt, seconds(debt / 10)
		},
		Fixed: func(used float64, elapsed time.Duration) (float64, time.Duration) {
			return 600 - used, 40*time.Second - elapsed
		},
		Sliding: func(used float64, _ time.Duration) (float64, time.Duration) { return 600 - used, time.Minute },
	} {
		s := newStory(8)
		for used := 1.0; used < 100; used++ {
			remaining, reset := reset(used, s.at.At.Sub(epoch))
			s.succeed(s.admit(1), requests(600, math.Floor(remaining), reset))
			s.after(25 * time.Millisecond)
		}
		assert.Equal(t, want, s.k.Stated[0].Shape)
		assert.Zero(t, s.k.Stated[0].Neighbour)
	}
}

func TestAShortfallIsANeighbour(t *testing.T) {
	s := newStory(8)
	for range 30 { // of 20 a second the fleet takes 5, and the level stays as it is
		s.succeed(s.admit(1), requests(1200, 200, 50*time.Second))
		s.after(200 * time.Millisecond)
	}
	assert.InDelta(t, 15, s.k.Stated[0].Neighbour, 0.1)
}

func TestASlowResponseDoesNotBringBackAnOldLimit(t *testing.T) {
	s := newStory(8)
	slow := s.admit(1)
	s.after(time.Second)
	s.succeed(s.admit(2), requests(150, 149, 400*time.Millisecond))
	s.succeed(slow, requests(300, 299, 200*time.Millisecond))
	assert.Equal(t, 150.0, s.k.Stated[0].Limit)
	assert.Empty(t, s.out.Observations)
}

func TestQuoteLearnsFromUsage(t *testing.T) {
	var (
		sizes    Sizes
		k        Knowledge
		rule     = dialect.RuleFor("anthropic", dialect.Messages)
		estimate = dialect.Estimate{Text: 300, MaxOutput: 1024}
	)
	quote := sizes.Quote(&k, rule, estimate)
	assert.Equal(t, store.Cost{1, 300, 300, 0}, quote.Cost)
	assert.Equal(t, 450.0, sizes.Used(rule, estimate, &quote, dialect.Usage{Input: 400, Output: 50}))
	assert.Equal(t, store.Cost{1, 450, 400, 50}, sizes.Quote(&k, rule, estimate).Cost)

	sizes.Share(&k)
	assert.Equal(t, store.Cost{1, 400, 400, 0}, new(Sizes).Quote(&k, rule, estimate).Cost, "a new instance starts from the shared ratio")
}

func TestDecodeDistrustsNonsense(t *testing.T) {
	for _, text := range []string{"", "[", `{"limit":-1}`, `{"stated":[{"seen":1,"limit":5}]}`, `{"pace":{"rate":-2}}`} {
		assert.Zero(t, Decode([]byte(text)), text)
	}
}

// For any lessons and any steps of the clock, backwards too, a plan is one that a
// store can keep to, and the knowledge survives being stored.
func TestAnyHistoryGivesASoundPlan(t *testing.T) {
	for seed := range uint64(150) {
		random := rand.New(rand.NewPCG(seed, 0))
		some := func() float64 { return math.Floor(math.Pow(10, 7*random.Float64()*random.Float64())) }
		span := func() time.Duration { return time.Duration(some()-1) * 10 * time.Millisecond }

		s := newStory(random.IntN(20))
		s.Probe, s.Concurrency.Set, s.RPM, s.Burst = random.IntN(2) == 0, random.IntN(3) == 0, Figure{Value: random.IntN(99)}, 1
		for range 150 {
			s.after(span() * time.Duration(random.IntN(4)-1))
			s.k.Expire(s.at.At)
			l := s.admit(1 + random.IntN(30))
			l.Verdict = dialect.Verdict{Kind: dialect.Kind(random.IntN(14) / 2 % (1 + random.IntN(7))), Wait: span(), Inferred: random.IntN(3) == 0}
			l.Finished, l.Latency, l.Obstacle = l.Verdict.Kind == dialect.Success, span(), store.Obstacle(random.IntN(5))
			var limits []dialect.Limit
			for range random.IntN(3) {
				limit := []float64{5, 600, some()}[random.IntN(3)]
				limits = append(limits, dialect.Limit{
					Unit: dialect.Unit(random.IntN(5)), Limit: limit, Remaining: min(limit, some()-2), Reset: span() - time.Millisecond,
					Window: []time.Duration{time.Second, time.Minute, 24 * time.Hour}[random.IntN(3)], Grain: float64(random.IntN(2) * 1000),
				})
			}
			s.learn(l, limits...)
			s.k.Press(&s.at)

			plan := s.plan()
			require.GreaterOrEqual(t, plan.Limit, 1, "seed %d", seed)
			require.LessOrEqual(t, plan.Limit, s.Ceiling(&s.k, s.at.At), "seed %d", seed)
			for _, q := range plan.Buckets {
				require.True(t, q.Capacity > 0 && (q.Rate > 0 || q.Period > 0) && !math.IsInf(q.Rate+q.Capacity, 0), "seed %d: %+v", seed, q)
			}
			for _, o := range s.out.Observations {
				require.GreaterOrEqual(t, o.Debt, 0.0, "seed %d", seed)
			}
		}
		require.Equal(t, s.k, Decode(s.k.Encode()), "seed %d", seed)
	}
}
