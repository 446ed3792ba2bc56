// Package adaptive holds what has been learned about how many calls at once a provider will take.
//
// # With a Transport or a Resolver
//
// You need not call this package. A Resolver learns by itself: it follows the quotas that
// headers state, and where there are none, it measures what the provider accepts and keeps
// just under that. A 429 does not halve anything. The Resolver's [Controller], from its Adaptive
// method, lets you read the result with [Controller.State] and [Controller.Summary], or forget
// it with [Controller.Reset], for every process that shares the state.
//
// Three things from this package take part in admission. Overloads and timeouts raise a penalty,
// which divides the limit for a few seconds. Recent 429s give a [Prediction] of the next, which
// slows low and background calls. And [Config.GlobalMultiplier] scales the limit.
//
// # With your own scheduler
//
// A Controller also works alone, in memory, by a simple rule. Tell it of each reply with
// [Controller.Record429] or [Controller.RecordSuccess], and run at most
// [Controller.EffectiveLimit] calls at once. The limit starts at its preset. Each recorded 429
// halves it, a run of them cuts it harder, and each two minutes without one give back 5%.
//
// Record429 on a Resolver's Controller cuts that Resolver's limit in the same way. Use it
// for 429s that the Resolver cannot see.
package adaptive

import (
	"cmp"
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/opaque"
	"github.com/paceline-go/paceline/internal/store"
)

// A Controller holds a learned limit for each pool. The zero value is ready to
// use with the default settings. It is safe for concurrent use.
//
// In memory, its methods never wait and fail only on a bad argument. There it keeps
// the 4,096 pools that were used last.
type Controller struct {
	keeperBox
	own atomic.Pointer[memory] // for the zero value
}

type keeperBox = opaque.Box[control.Keeper]

// New returns a Controller that works alone, or the error from [Config.Validate].
func New(config Config) (*Controller, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	return opaque.New[Controller, control.Keeper](&memory{config: config}), nil
}

func (c *Controller) keeper() control.Keeper {
	if keeper := opaque.Of[control.Keeper](c); keeper != nil {
		return keeper
	}
	if c.own.Load() == nil {
		c.own.CompareAndSwap(nil, new(memory))
	}
	return c.own.Load()
}

// A Pool names what a limit is learned for.
type Pool struct {
	Provider string `json:"provider"`
	Model    string `json:"model"`

	// Account is optional, and as in a resolver.Request. Without it, a Resolver's
	// Controller takes the most recently used pool of that provider and model.
	Account string `json:"account,omitempty"`

	// Preset is where the limit starts, and the most that it recovers to. By
	// default it is the Resolver's; for a Controller that works alone it is the
	// last one given, or 8.
	Preset int `json:"preset"`
}

func (p Pool) identity() (store.Identity, error) {
	if p.Preset < 0 {
		return store.Identity{}, fmt.Errorf("adaptive: Preset is %d; want a positive number, or 0 for the default", p.Preset)
	}
	return store.Identity{Provider: p.Provider, Model: p.Model, Account: dialect.AsAccount(p.Account)}, nil
}

// apply puts the pool's preset, if it has one, in place of that in rules.
func (p Pool) apply(rules control.Rules) control.Rules {
	rules.Concurrency.Value = cmp.Or(p.Preset, rules.Concurrency.Value)
	return rules
}

type change func(a arithmetic, s *control.AdaptiveState, b control.Bounds, now store.Time)

func (c *Controller) edit(ctx context.Context, pool Pool, change change) error {
	id, err := c.identify(pool)
	if err != nil {
		return err
	}
	return c.keeper().Edit(ctx, id, func(rules control.Rules, s *control.State, at *store.Stamp) {
		rules = pool.apply(rules)
		change(arithmeticOf(rules), &s.AdaptiveState, rules.Bounds(s, at), at.At)
	})
}

func (c *Controller) read(ctx context.Context, pool Pool) (control.Entry, error) {
	id, err := c.identify(pool)
	if err != nil {
		return control.Entry{}, err
	}
	entry, err := c.keeper().Read(ctx, id)
	entry.Rules = pool.apply(entry.Rules)
	return entry, err
}

func (c *Controller) identify(pool Pool) (store.Identity, error) {
	id, err := pool.identity()
	if m, alone := c.keeper().(*memory); alone && err == nil && pool.Preset > 0 {
		m.setPreset(id, pool.Preset)
	}
	return id, err
}

// Record429 cuts a pool's limit by the reduction factor. From the third 429 in a
// row it halves the result as well, and from the fifth the limit is 1.
//
// Each call counts, so report one 429 for calls that were refused together.
func (c *Controller) Record429(ctx context.Context, pool Pool) error {
	return c.edit(ctx, pool, arithmetic.cut)
}

// RecordSuccess ends a run of 429s. The response time goes into the pool's mean,
// unless it is 0.
func (c *Controller) RecordSuccess(ctx context.Context, pool Pool, responseTime time.Duration) error {
	if responseTime < 0 {
		return fmt.Errorf("adaptive: the response time is %v; want a positive one, or 0 if it is not known", responseTime)
	}
	return c.edit(ctx, pool, func(_ arithmetic, s *control.AdaptiveState, _ control.Bounds, _ store.Time) {
		s.Streak = 0
		noteResponseTime(s, responseTime)
	})
}

// A Fault is a reason for a penalty.
type Fault int

// The faults, with their weights.
const (
	RateLimit       Fault = iota // 2
	Capacity                     // 1.5
	Timeout                      // 1
	SchemaViolation              // 0.5
)

// RaisePenalty adds a fault's weight to a pool's penalty, up to 3. The effective
// limit is divided by the penalty plus one.
func (c *Controller) RaisePenalty(ctx context.Context, pool Pool, fault Fault) error {
	if fault < 0 || int(fault) >= len(penaltyWeights) {
		return fmt.Errorf("adaptive: the fault is %d; want RateLimit, Capacity, Timeout or SchemaViolation", fault)
	}
	return c.edit(ctx, pool, func(a arithmetic, s *control.AdaptiveState, b control.Bounds, now store.Time) {
		a.raisePenalty(s, b, fault, now)
		s.PenaltyUntil = 0 // only LowerPenalty and successes end this one
	})
}

// LowerPenalty halves a pool's penalty, and drops what is left below 0.1.
func (c *Controller) LowerPenalty(ctx context.Context, pool Pool) error {
	return c.edit(ctx, pool, func(_ arithmetic, s *control.AdaptiveState, _ control.Bounds, _ store.Time) { lowerPenalty(s) })
}

// EffectiveLimit returns the learned limit, times the global multiplier and less
// any penalty. It is at least 1.
func (c *Controller) EffectiveLimit(ctx context.Context, pool Pool) (int, error) {
	state, err := c.State(ctx, pool)
	return state.EffectiveLimit, err
}

// SchedulerAwareLimit returns the smaller of the effective limit and the one that
// prediction recommends.
func (c *Controller) SchedulerAwareLimit(ctx context.Context, pool Pool) (int, error) {
	state, err := c.State(ctx, pool)
	return min(state.EffectiveLimit, state.Prediction.RecommendedConcurrency), err
}

// Reset forgets all that was learned of a provider's model, under every account:
// limits, 429s and pauses. An empty model stands for all of the provider's, and an
// empty provider for all providers. It returns how many pools it reset.
func (c *Controller) Reset(ctx context.Context, provider, model string) (int, error) {
	return c.keeper().Reset(ctx, provider, model)
}
