package adaptive_test

import (
	"fmt"
	"math"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/adaptive"
)

func TestRecord429(t *testing.T) {
	for _, c := range []struct {
		name   string
		config adaptive.Config
		preset int
		want   []int
	}{
		{"halves, and twice from the third", adaptive.Config{}, 16, []int{8, 4, 1}},
		{"is 1 from the fifth", adaptive.Config{}, 1000, []int{500, 250, 62, 15, 1, 1}},
		{"rounds down", adaptive.Config{}, 7, []int{3, 1}},
		{"never goes below 1", adaptive.Config{}, 1, []int{1, 1, 1}},
		{"by the reduction factor", adaptive.Config{ReductionFactor: 0.7}, 100, []int{70, 49, 17, 5, 1}},
	} {
		t.Run(c.name, func(t *testing.T) {
			eachKind(t, c.config, c.preset, func(s subject) {
				assert.Equal(s, c.preset, s.limit())
				for _, want := range c.want {
					s.refuse(1)
					assert.Equal(s, want, s.limit())
				}
			})
		})
	}
}

func TestLimitStartsAtThePresetWhicheverCallComesFirst(t *testing.T) {
	eachKind(t, adaptive.Config{}, 16, func(s subject) {
		s.refuse(1)
		assert.Equal(s, 8, s.limit())

		s.pool.Model = "another"
		s.succeed()
		assert.Equal(s, 16, s.limit())
	})
}

func TestLimitFollowsAChangeOfPreset(t *testing.T) {
	eachKind(t, adaptive.Config{}, 16, func(s subject) {
		s.succeed()
		s.pool.Preset = 32
		assert.Equal(s, 32, s.limit())

		s.refuse(1)
		s.pool.Preset = 4
		assert.Equal(s, 4, s.limit(), "a learned 16 is held to the new preset")

		s.pool.Preset = 64
		assert.Equal(s, 16, s.limit(), "a higher preset does not undo a cut")
		time.Sleep(time.Hour)
		assert.Equal(s, 64, s.limit())
	})
}

func TestRecordSuccessEndsTheStreak(t *testing.T) {
	eachKind(t, adaptive.Config{}, 64, func(s subject) {
		s.refuse(2)
		assert.Equal(s, 2, s.state().Streak)
		require.NoError(s, s.RecordSuccess(s.Context(), s.pool, 3*time.Second))
		s.succeed()

		state := s.state()
		assert.Equal(s, 0, state.Streak)
		assert.Equal(s, 16, state.LearnedLimit, "only time gives anything back")
		assert.Equal(s, 3*time.Second, state.ResponseTime)

		s.refuse(1)
		assert.Equal(s, 8, s.limit(), "the third 429, but not the third in a row")
		assert.Equal(s, 3, s.state().Total429)
		assert.WithinDuration(s, time.Now(), s.state().Last429, 0)
	})
}

func TestRecovery(t *testing.T) {
	for _, c := range []struct {
		name     string
		config   adaptive.Config
		interval time.Duration
		preset   int
		want     []int
	}{
		{"by 5% every 120 s", adaptive.Config{}, 120 * time.Second, 80, []int{40, 42, 45, 48, 51, 54, 57, 60, 63, 67, 71, 75, 79, 80, 80}},
		{"rounds up", adaptive.Config{}, 120 * time.Second, 4, []int{2, 3, 4, 4}},
		{"as set", adaptive.Config{RecoveryFactor: 1.5, RecoveryInterval: 10 * time.Second}, 10 * time.Second, 20, []int{10, 15, 20, 20}},
	} {
		t.Run(c.name, func(t *testing.T) {
			eachKind(t, c.config, c.preset, func(s subject) {
				s.refuse(1)
				for _, want := range c.want {
					assert.Equal(s, want, s.limit())
					time.Sleep(c.interval - time.Millisecond)
					s.succeed()
					assert.Equal(s, want, s.limit())
					time.Sleep(time.Millisecond)
				}
			})
		})
	}
}

func TestA429RestartsRecoveryFromWhereItHadGot(t *testing.T) {
	eachKind(t, adaptive.Config{}, 80, func(s subject) {
		s.refuse(1)
		time.Sleep(3 * time.Minute) // to 42
		s.refuse(1)
		time.Sleep(119 * time.Second)
		assert.Equal(s, 21, s.limit())
		time.Sleep(time.Second)
		assert.Equal(s, 23, s.limit())
	})
}

func TestALimitLeftAloneForADayIsForgotten(t *testing.T) {
	eachKind(t, adaptive.Config{RecoveryInterval: 24 * time.Hour}, 16, func(s subject) {
		s.refuse(3)
		time.Sleep(24*time.Hour - time.Second)
		assert.Equal(s, 1, s.limit())
		time.Sleep(time.Second)
		assert.Equal(s, 16, s.limit())
		assert.Equal(s, 0, s.state().Total429)
	})
}

func TestGlobalMultiplier(t *testing.T) {
	for multiplier, want := range map[float64][2]int{0.1: {1, 1}, 0.7: {7, 3}, 1.5: {15, 7}, 2: {20, 10}} {
		eachKind(t, adaptive.Config{GlobalMultiplier: multiplier}, 10, func(s subject) {
			assert.Equal(s, want[0], s.limit())
			s.refuse(1)
			assert.Equal(s, want[1], s.limit())
			assert.Equal(s, 5, s.state().LearnedLimit)
		})
	}
}

func TestPenaltyWeights(t *testing.T) {
	for fault, want := range map[adaptive.Fault]struct {
		penalty float64
		limit   int
	}{adaptive.RateLimit: {2, 6}, adaptive.Capacity: {1.5, 8}, adaptive.Timeout: {1, 10}, adaptive.SchemaViolation: {0.5, 13}} {
		eachKind(t, adaptive.Config{}, 20, func(s subject) {
			require.NoError(s, s.RaisePenalty(s.Context(), s.pool, fault))
			assert.Equal(s, want.penalty, s.state().Penalty)
			assert.Equal(s, want.limit, s.limit())
		})
	}
}

func TestPenaltyStopsAt3AndHalvesAway(t *testing.T) {
	eachKind(t, adaptive.Config{}, 20, func(s subject) {
		for range 2 {
			require.NoError(s, s.RaisePenalty(s.Context(), s.pool, adaptive.RateLimit))
		}
		small := s
		small.pool.Preset = 2
		assert.Equal(s, 1, small.limit())

		limits := []int{5, 8, 11, 14, 16, 20}
		for i, penalty := range []float64{3, 1.5, 0.75, 0.375, 0.1875, 0} {
			assert.Equal(s, penalty, s.state().Penalty)
			assert.Equal(s, limits[i], s.limit())
			require.NoError(s, s.LowerPenalty(s.Context(), s.pool))
		}
	})
}

func TestReset(t *testing.T) {
	eachKind(t, adaptive.Config{}, 16, func(s subject) {
		pools := []adaptive.Pool{
			{Provider: "openai", Model: "gpt-4o", Account: "a", Preset: 16},
			{Provider: "openai", Model: "gpt-4o", Account: "b", Preset: 16},
			{Provider: "openai", Model: "o3", Preset: 16},
			{Provider: "groq", Model: "llama", Preset: 16},
		}
		for _, s.pool = range pools {
			s.refuse(1)
		}
		for _, step := range []struct {
			provider, model string
			reset           int
			want            []int
		}{
			{"mistral", "", 0, []int{8, 8, 8, 8}},
			{"OpenAI", "GPT-4o", 2, []int{16, 16, 8, 8}},
			{"openai", "", 1, []int{16, 16, 16, 8}},
			{"", "", 1, []int{16, 16, 16, 16}},
		} {
			n, err := s.Reset(s.Context(), step.provider, step.model)
			require.NoError(s, err)
			assert.Equal(s, step.reset, n)
			for i, pool := range pools {
				s.pool = pool
				assert.Equal(s, step.want[i], s.limit(), "%v after a reset of %q %q", pool, step.provider, step.model)
			}
		}
		assert.Zero(s, s.state().Prediction.Probability)
	})
}

func TestResolversShareOneLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fleet := newFleet(t, adaptive.Config{}, 80, 4)
		fleet[0].refuse(1)
		for _, want := range []int{40, 42, 45} {
			for _, s := range fleet {
				s.succeed()
				assert.Equal(t, want, s.limit(), "four recover no faster than one")
			}
			time.Sleep(2 * time.Minute)
		}
		_, err := fleet[1].Reset(t.Context(), "", "")
		require.NoError(t, err)
		assert.Equal(t, 80, fleet[2].limit())
	})
}

func TestZeroControllerRemembersThePreset(t *testing.T) {
	s := subject{T: t, Controller: new(adaptive.Controller), pool: adaptive.Pool{Provider: "openai", Model: "gpt-4o"}}
	assert.Equal(t, 8, s.limit())
	s.pool.Preset = 20
	s.refuse(1)
	s.pool = adaptive.Pool{Provider: "OpenAI", Model: "GPT-4o"}
	assert.Equal(t, 10, s.limit())
	assert.Equal(t, 20, s.state().Preset)
}

func TestLeastRecentlyUsedPoolIsForgotten(t *testing.T) {
	s := subject{T: t, Controller: new(adaptive.Controller)}
	for i := range 4097 {
		if s.pool.Model = fmt.Sprint(i); i == 4096 {
			require.NoError(t, s.RecordSuccess(t.Context(), adaptive.Pool{Model: "0"}, 0))
		}
		s.refuse(1)
	}
	for model, want := range map[string]int{"0": 1, "1": 0, "2": 1, "4096": 1} {
		s.pool.Model = model
		assert.Equal(t, want, s.state().Total429, model)
	}
}

func TestNoConcurrent429IsLost(t *testing.T) {
	eachKind(t, adaptive.Config{}, 16, func(s subject) {
		var wg sync.WaitGroup
		for range 100 {
			wg.Go(func() { assert.NoError(s, s.Record429(s.Context(), s.pool)) })
		}
		wg.Wait()
		assert.Equal(s, 100, s.state().Total429)
	})
}

func TestBadArguments(t *testing.T) {
	var c adaptive.Controller
	ctx := t.Context()
	assert.ErrorContains(t, c.Record429(ctx, adaptive.Pool{Preset: -1}), "Preset is -1")
	_, err := c.EffectiveLimit(ctx, adaptive.Pool{Preset: -1})
	assert.ErrorContains(t, err, "Preset is -1")
	assert.ErrorContains(t, c.RaisePenalty(ctx, adaptive.Pool{}, 4), "the fault is 4")
	assert.ErrorContains(t, c.RaisePenalty(ctx, adaptive.Pool{}, -1), "the fault is -1")
	assert.ErrorContains(t, c.RecordSuccess(ctx, adaptive.Pool{}, -time.Second), "the response time is -1s")
}

func TestSettingsOutOfRange(t *testing.T) {
	for want, configs := range map[string][]adaptive.Config{
		"GlobalMultiplier":    {{GlobalMultiplier: 0.09}, {GlobalMultiplier: 2.01}, {GlobalMultiplier: -1}, {GlobalMultiplier: math.NaN()}},
		"ReductionFactor":     {{ReductionFactor: 0.09}, {ReductionFactor: 0.91}},
		"RecoveryFactor":      {{RecoveryFactor: 1}, {RecoveryFactor: 2.01}, {RecoveryFactor: math.Inf(1)}},
		"RecoveryInterval":    {{RecoveryInterval: 120}, {RecoveryInterval: 25 * time.Hour}},
		"PredictionThreshold": {{PredictionThreshold: -0.5}, {PredictionThreshold: 1.01}},
	} {
		for _, config := range configs {
			_, err := adaptive.New(config)
			assert.ErrorContains(t, err, want+" is ", "%+v", config)
		}
	}
}
