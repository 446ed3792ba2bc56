package adaptive_test

import (
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/adaptive"
)

// frozen keeps recovery out of the tests of prediction.
var frozen = adaptive.Config{RecoveryInterval: 24 * time.Hour}

func TestProbability(t *testing.T) {
	eachKind(t, frozen, 200, func(s subject) {
		assert.Equal(s, adaptive.Prediction{Provider: "openai", Model: "gpt-4o", RecommendedConcurrency: 200}, s.state().Prediction)

		began := time.Now()
		s.refuse(1)
		assert.Equal(s, adaptive.Prediction{
			Provider: "openai", Model: "gpt-4o",
			Probability: 0.8, ShouldThrottle: true, RecommendedConcurrency: 60, Confidence: 0.1,
		}, s.state().Prediction)

		s.succeed()
		for _, want := range []struct {
			age         time.Duration
			probability float64
			recommended int
		}{
			{10*time.Minute - time.Second, 0.6, 70},
			{10 * time.Minute, 0.2, 90},
			{30*time.Minute - time.Second, 0.2, 90},
			{30 * time.Minute, 0.05, 100},
			{time.Hour - time.Second, 0.05, 100},
			{time.Hour, 0, 100},
		} {
			time.Sleep(want.age - time.Since(began))
			p := s.state().Prediction
			assert.Equal(s, want.probability, p.Probability, want.age)
			assert.Equal(s, want.recommended, p.RecommendedConcurrency, want.age)
		}
	})
}

func TestProbabilityStopsAt1AndCountsTheStreak(t *testing.T) {
	eachKind(t, frozen, 4, func(s subject) {
		s.refuse(3)
		assert.Equal(s, 1.0, s.state().Prediction.Probability)
		assert.Equal(s, 1, s.state().Prediction.RecommendedConcurrency)
		time.Sleep(time.Hour)
		assert.Equal(s, 0.6, s.state().Prediction.Probability)
	})
}

func TestThrottlesOnlyAboveTheThreshold(t *testing.T) {
	for _, c := range []struct {
		name     string
		config   adaptive.Config
		refusals int // which add 0.05 each
		want     bool
	}{
		{"at 0.15", adaptive.Config{}, 3, false},
		{"above 0.15", adaptive.Config{}, 4, true},
		{"at a set one", adaptive.Config{PredictionThreshold: 0.5}, 10, false},
		{"above a set one", adaptive.Config{PredictionThreshold: 0.5}, 11, true},
		{"none", adaptive.Config{PredictionThreshold: adaptive.None}, 1, true},
		{"off", adaptive.Config{DisablePrediction: true}, 20, false},
	} {
		t.Run(c.name, func(t *testing.T) {
			eachKind(t, c.config, 100, func(s subject) {
				s.refuse(c.refusals)
				s.succeed()
				time.Sleep(30 * time.Minute)
				state := s.state()
				assert.Equal(s, c.want, state.Prediction.ShouldThrottle)
				assert.Equal(s, c.want, state.Prediction.RecommendedConcurrency < state.LearnedLimit)
			})
		})
	}
}

func TestConfidence(t *testing.T) {
	eachKind(t, frozen, 4, func(s subject) {
		for _, want := range []float64{0.4, 0.8, 1} {
			s.refuse(4)
			assert.Equal(s, want, s.state().Prediction.Confidence)
		}
	})
}

func TestRiskWindow(t *testing.T) {
	eachKind(t, frozen, 4, func(s subject) {
		s.refuse(1)
		time.Sleep(50 * time.Second)
		s.refuse(1)
		assert.Zero(s, s.state().Prediction.RiskUntil, "two are too few")

		time.Sleep(150 * time.Second)
		s.refuse(1)
		last := time.Now()
		time.Sleep(119 * time.Second)
		p := s.state().Prediction
		assert.Equal(s, 80*time.Second, p.RiskFrom.Sub(last))
		assert.Equal(s, 120*time.Second, p.RiskUntil.Sub(last))

		time.Sleep(time.Second)
		assert.Zero(s, s.state().Prediction.RiskFrom)
		assert.Zero(s, s.state().Prediction.RiskUntil)
	})
}

func TestTheLast50AreKept(t *testing.T) {
	eachKind(t, frozen, 4, func(s subject) {
		s.refuse(1)
		time.Sleep(490 * time.Second)
		s.refuse(49)
		assert.Equal(s, 12*time.Second, time.Until(s.state().Prediction.RiskUntil), "49 gaps with a mean of 10 s")
		s.refuse(1)
		assert.Zero(s, s.state().Prediction.RiskUntil, "the first is gone, and with it the only gap")
		assert.Equal(s, 51, s.state().Total429)
	})
}

func TestSchedulerAwareLimit(t *testing.T) {
	for multiplier, want := range map[float64]int{1: 6, 0.5: 5, 2: 6} {
		eachKind(t, adaptive.Config{GlobalMultiplier: multiplier}, 20, func(s subject) {
			s.refuse(1) // to 10, of which 6 are recommended
			assert.Equal(s, want, s.schedulerLimit())
		})
	}
}

func TestSummary(t *testing.T) {
	eachKind(t, adaptive.Config{}, 4, func(s subject) {
		const settings = "Multiplier 1, reduction 0.5, recovery 1.05 every 2m0s, prediction throttles above 15%\n"
		assert.Equal(s, settings+"Nothing has been learned yet.\n", s.summary())

		s.refuse(1)
		s.pool.Account = "a1b2c3d4e5f60718"
		require.NoError(s, s.RecordSuccess(s.Context(), s.pool, time.Second))
		time.Sleep(90 * time.Second)
		assert.Equal(s, settings+
			"POOL                              LIMIT        LAST 429   TOTAL  PROBABILITY\n"+
			"openai/gpt-4o                     REDUCED 2/4  1m30s ago  1      80%\n"+
			"openai/gpt-4o [a1b2c3d4e5f60718]  OK 4/4       never      0      0%\n", s.summary())
	})
}

func TestSummaryIsSafeToPrint(t *testing.T) {
	eachKind(t, adaptive.Config{DisablePrediction: true}, 4, func(s subject) {
		s.pool.Model, s.pool.Account = "a\x1b[2j\tb", "c\nd"
		s.refuse(1)
		assert.Contains(s, s.summary(), `openai/a\x1b[2j\tb [fad9fc0826cf3f98]`)
		assert.Contains(s, s.summary(), "prediction off")
	})
}

// Both kinds of Controller get the same events, so they must also agree.
func TestLimitsStayWithinBoundsUnderAnyEvents(t *testing.T) {
	for seed := range uint64(20) {
		synctest.Test(t, func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			tenths := 1 + random.IntN(20)
			config := adaptive.Config{
				GlobalMultiplier: float64(tenths) / 10,
				ReductionFactor:  0.1 + 0.8*random.Float64(),
				RecoveryFactor:   2 - random.Float64(),
				RecoveryInterval: time.Duration(1+random.IntN(300)) * time.Second,
			}
			preset := 16
			alone, shared := newAlone(t, config, preset), newFleet(t, config, preset, 1)[0]

			for step := range 100 {
				event, fault := random.IntN(20), adaptive.Fault(random.IntN(4))
				switch event {
				case 0:
					preset = 1 + random.IntN(1<<random.IntN(12))
				case 1, 2, 3, 4:
					time.Sleep(time.Duration(random.IntN(1<<random.IntN(17))) * time.Second)
				}
				alone.pool.Preset, shared.pool.Preset = preset, preset
				for _, s := range []subject{alone, shared} {
					var err error
					switch event {
					case 5:
						_, err = s.Reset(t.Context(), "", "")
					case 6, 7:
						err = s.RaisePenalty(t.Context(), s.pool, fault)
					case 8, 9, 10:
						err = s.LowerPenalty(t.Context(), s.pool)
					case 11, 12, 13, 14:
						s.succeed()
					case 15, 16, 17, 18, 19:
						s.refuse(1)
					}
					require.NoError(t, err)
				}

				state := alone.state()
				within := func(x, low, high int) {
					require.True(t, low <= x && x <= high, "seed %d, step %d: %d is not within %d to %d: %+v", seed, step, x, low, high, state)
				}
				within(state.LearnedLimit, 1, preset)
				within(state.EffectiveLimit, 1, max(1, state.LearnedLimit*tenths/10))
				within(state.Prediction.RecommendedConcurrency, 1, state.LearnedLimit)
				within(alone.schedulerLimit(), 1, state.EffectiveLimit)
				require.InDelta(t, 0.5, state.Prediction.Probability, 0.5)
				require.InDelta(t, 1.5, state.Penalty, 1.5)
				require.Equal(t, state, shared.state(), "seed %d, step %d", seed, step)
			}
		})
	}
}
