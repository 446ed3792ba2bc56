package resolver

import (
	"cmp"
	"context"
	"math"
	"strings"
	"time"

	"github.com/paceline-go/paceline/adaptive"
	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/labels"
	"github.com/paceline-go/paceline/internal/store"
)

// ResolveUnifiedLimits reports what limits a kind of call in this process. It reads
// the environment as it is now and sees what any process has learned, but creates
// no file, instance or goroutine.
//
// A test keeps clear of what real programs have learned with a directory of its own:
//
//	t.Setenv("PI_COORDINATOR_PATH", t.TempDir())
//	t.Setenv("PI_LIMIT_MAX_TOTAL_LLM", "2")
//	result, err := resolver.ResolveUnifiedLimits(input)
//
// The [Default] Resolver reads the environment only once, so a test that also makes
// calls should give its Transport a Resolver of its own.
func ResolveUnifiedLimits(input UnifiedLimitInput) (UnifiedLimitResult, error) {
	return readOnly(func(r *Resolver) (UnifiedLimitResult, error) { return r.Resolve(context.Background(), input) })
}

// readOnly calls fn with a Resolver for the present environment, which speaks for
// the default instance if that uses the same store.
func readOnly[T any](fn func(*Resolver) (T, error)) (result T, err error) {
	process.mu.Lock()
	config := Config{RuntimeSnapshot: process.snapshot}
	process.mu.Unlock()
	r, err := New(config)
	if err != nil {
		return result, err
	}
	defer r.Close() // it has joined nothing, so it has nothing to lose
	if d := openDefault(); d != nil && d.engine().Config.Store.String() == r.engine().Config.Store.String() {
		return fn(resolverOf(d.engine(), r.settings))
	}
	return fn(r)
}

// Resolve is [ResolveUnifiedLimits] for this Resolver's settings and instance.
func (r *Resolver) Resolve(ctx context.Context, input UnifiedLimitInput) (UnifiedLimitResult, error) {
	if strings.TrimSpace(input.Provider) == "" {
		return UnifiedLimitResult{}, errNoProvider
	}
	fleet, pool, err := r.engine().Namer.Latest(ctx, store.Identity{Provider: input.Provider, Model: input.Model, Account: input.Account})
	if err != nil {
		return UnifiedLimitResult{}, err
	}
	return r.resolve(fleet, pool, input)
}

func (r *Resolver) resolve(fleet *store.Fleet, pool *store.Pool, input UnifiedLimitInput) (UnifiedLimitResult, error) {
	var ask engine.Request
	given := labels.Labels{Priority: int(input.Priority), Operation: int(input.OperationType)}
	if err := given.Fill(&ask); err != nil {
		return UnifiedLimitResult{}, err
	}
	preset, rules, err := r.settings.rules(store.Identity{Provider: pool.Identity.Provider, Model: cmp.Or(input.Model, pool.Identity.Model)}, input.Tier)
	if err != nil {
		return UnifiedLimitResult{}, err
	}

	c := calculation{settings: r.settings, preset: preset, entry: control.EntryOf(pool, rules), level: ask.Priority, operation: ask.Operation}
	e := &c.entry
	c.bounds, c.limits, c.preview = e.Bounds(), e.Limits(), r.engine().Preview(e)
	c.run(fleet, pool)

	rpm, tpm := rules.Rates(&e.State, &e.Stamp)
	share := func(rate float64) int {
		return int(math.Ceil(min(rate/float64(c.pool.Peers), math.MaxInt32) - 1e-6))
	}
	result := &c.result
	result.EffectiveRPM, result.EffectiveTPM = share(rpm), share(tpm)
	result.Breakdown.Scheduler.Priority = input.Priority
	result.Metadata = Metadata{Provider: pool.Identity.Provider, Model: input.Model, Tier: preset.Tier, Account: pool.Identity.Account, ResolvedAt: time.Now()}

	prediction := adaptive.Prediction(rules.Adaptive.Predict(e))
	result.Breakdown.Adaptive = AdaptiveBreakdown{
		Multiplier:              float64(c.limits.Learned) / float64(c.bounds.Preset),
		LearnedConcurrency:      c.limits.Learned,
		Historical429s:          e.State.Total,
		Predicted429Probability: prediction.Probability,
	}
	if r.settings.predicts && rules.Learn {
		result.Breakdown.Prediction = &prediction
	}
	return *result, nil
}
