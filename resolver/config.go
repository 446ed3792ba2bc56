package resolver

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math"

	"github.com/paceline-go/paceline/adaptive"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/opaque"
	"github.com/paceline-go/paceline/internal/setting"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/providerlimits"
)

// In a Config zero asks for the default. These ask for the extremes, in the
// fields that say so.
const (
	None      = setting.None
	Unlimited = setting.Unlimited
)

// Config holds a Resolver's settings. Zero fields come from the variables named
// below, and then from the defaults. Each cap may be Unlimited.
//
// A limit that is set is a hard cap, even if it is the default or the preset's figure. The
// documentation of paceline.Transport lists the fields for which that makes a difference.
type Config struct {
	// MaxTotalLLM (PI_LIMIT_MAX_TOTAL_LLM) caps the calls in flight over all pools,
	// of the instances that set this number or a lower one. The default of 8 is only
	// a guess, and is no cap unless DisableProbe is set.
	MaxTotalLLM int

	// MaxTotalRequests (PI_LIMIT_MAX_TOTAL_REQUESTS) caps this instance's calls
	// in flight that have an operation type other than direct. The default is 6.
	MaxTotalRequests int

	// These cap this instance's calls in flight of one operation type.
	SubagentParallel      int // PI_LIMIT_SUBAGENT_PARALLEL, or 4
	TeamParallel          int // PI_LIMIT_TEAM_PARALLEL, or 3
	TeammateParallel      int // PI_LIMIT_TEAMMATE_PARALLEL, or 6
	OrchestrationParallel int // PI_LIMIT_ORCHESTRATION_PARALLEL, or 4

	// MaxQueue bounds the calls that wait in this instance. Past it, a call of the
	// lowest priority is refused: the newest of the tenant that has the most. The default
	// is 100,000; with None no call waits. As many again may wait for room in budgets,
	// and for rates.
	MaxQueue int

	// Reserve (PI_LIMIT_RESERVE) is the share of each window that a provider states, such as
	// a subscription's five hours, that low and background calls leave to the others. With
	// 0.2 they stop at 80%, and wait or are refused as for a pause. It must be below 1. By
	// default there is none; None keeps that whatever the variable says.
	Reserve float64

	// The presets and the default total are guesses. They are where a pool starts, and
	// they give way while calls succeed. With DisableProbe (PI_LIMIT_PROBE=false) they
	// hold, except in a pool whose provider states its limits in headers. Probe keeps
	// the default whatever that variable says. Setting both is an error.
	DisableProbe bool
	Probe        bool

	// DisableAdaptive (PI_LIMIT_ADAPTIVE_ENABLED=false) learns nothing from 429s
	// and headers. The presets, the caps and the server's waits still hold.
	DisableAdaptive bool

	// When several calls of a process mark the same new prefix for the provider's prompt cache,
	// one is sent first and the others wait until its response begins. They then read the cache,
	// and do not each pay to write it. They wait 5 s at most, or up to 15 s for a prefix of over
	// 75,000 tokens. DisableCacheWarmUp (PI_LIMIT_CACHE_WARM_UP=false) sends them together.
	DisableCacheWarmUp bool

	// The settings of the layers. PI_LIMIT_PREDICTIVE_ENABLED=false also sets
	// Adaptive.DisablePrediction.
	ProviderLimits providerlimits.Config
	Adaptive       adaptive.Config
	Coordinator    coordinator.Config

	// RuntimeSnapshot reports work that the program does without the library, so
	// that it counts against the caps. It is called for every admission and twice
	// a second, so it must be quick.
	RuntimeSnapshot func() RuntimeSnapshot

	// CountTokens is an exact tokenizer for the text of a request, in place of
	// [EstimateTokens]. A negative result leaves the estimate in place.
	CountTokens func(model, text string) int

	// OnEvent is told of each [Event]. It may be called from several goroutines at
	// once, so events of different calls come in no fixed order. Admission can be
	// waiting for it, so it must be quick and must not call the Resolver. If it
	// panics, that is logged and admission goes on. To match an event to its call,
	// give that a context from paceline.WithCallID.
	OnEvent func(Event)

	// Logger gets a warning when something needs attention, and each Event at the
	// debug level. The default is that of Coordinator.
	Logger *slog.Logger

	// IgnoreEnvironment reads no PI_* variable, here or in the layers, so zero fields
	// get the defaults.
	IgnoreEnvironment bool
}

// A RuntimeSnapshot counts the work that a program has in progress outside the
// library.
type RuntimeSnapshot struct {
	LLMCalls  int // against MaxTotalLLM, in the whole fleet
	Requests  int // against MaxTotalRequests
	Subagents int // against SubagentParallel
	Teams     int // against TeamParallel
}

func external(provider func() RuntimeSnapshot) func() engine.External {
	if provider == nil {
		return nil
	}
	return func() engine.External {
		s := provider()
		return engine.External{LLM: s.LLMCalls, Requests: s.Requests, Subagents: s.Subagents, Teams: s.Teams}
	}
}

// UnifiedEnvConfig holds the PI_LIMIT_* variables, with defaults for those that
// are not set. A cap may be [Unlimited].
type UnifiedEnvConfig struct {
	MaxTotalLLM           int  `json:"maxTotalLlm"`
	MaxTotalRequests      int  `json:"maxTotalRequests"`
	SubagentParallel      int  `json:"subagentParallel"`
	TeamParallel          int  `json:"teamParallel"`
	TeammateParallel      int  `json:"teammateParallel"`
	OrchestrationParallel int  `json:"orchestrationParallel"`
	AdaptiveEnabled       bool `json:"adaptiveEnabled"`
	PredictiveEnabled     bool `json:"predictiveEnabled"`
}

// GetUnifiedEnvConfig reads the environment as it is now.
func GetUnifiedEnvConfig() (UnifiedEnvConfig, error) {
	v, err := env.ReadLimits()
	if err != nil {
		return UnifiedEnvConfig{}, err
	}
	return UnifiedEnvConfig{
		v.MaxTotalLLM.Value, v.MaxTotalRequests.Value, v.SubagentParallel.Value, v.TeamParallel.Value,
		v.TeammateParallel.Value, v.OrchestrationParallel.Value, v.Adaptive, v.Predictive,
	}, nil
}

// noCap stands for Unlimited in arithmetic.
const noCap = control.NoLimit

// A runtimeCap is one of the caps, and where its number came from.
type runtimeCap struct {
	value    int
	set      bool
	fromEnv  bool
	liftedBy string // the setting to change
}

// settings are a Config and the environment, checked and merged.
type settings struct {
	total, labelled runtimeCap
	operations      [engine.Operations]runtimeCap
	maxQueue        int
	reserve         float64
	noWarmUp        bool
	common          control.Rules // what all pools have in common
	predicts        bool
	multiplier      float64
	table           *providerlimits.Table
	declared        *env.Declared  // by that
	budgets         []spend.Budget // of the whole process
}

func (c *Config) settings() (*settings, error) {
	vars, err := env.Source{Empty: c.IgnoreEnvironment}.Limits()
	if err != nil {
		return nil, err
	}
	var errs []error
	merge := func(field string, value int, variable string, fromEnv env.Int) runtimeCap {
		limit := runtimeCap{value: value, set: true, liftedBy: "Config." + field}
		if value == 0 {
			limit = runtimeCap{fromEnv.Value, fromEnv.From != "", fromEnv.From != "", cmp.Or(fromEnv.From, variable)}
		}
		if limit.value == Unlimited || limit.value > noCap {
			limit.value = noCap
		} else if limit.value < 0 {
			errs = append(errs, fmt.Errorf("resolver: %s is %d; want a positive number, 0 for the default, or Unlimited", field, value))
		}
		return limit
	}
	s := &settings{
		total:    merge("MaxTotalLLM", c.MaxTotalLLM, env.MaxTotalLLM, vars.MaxTotalLLM),
		labelled: merge("MaxTotalRequests", c.MaxTotalRequests, env.MaxTotalRequests, vars.MaxTotalRequests),
		operations: [...]runtimeCap{
			engine.Direct:        {value: noCap},
			engine.Subagent:      merge("SubagentParallel", c.SubagentParallel, env.SubagentParallel, vars.SubagentParallel),
			engine.Team:          merge("TeamParallel", c.TeamParallel, env.TeamParallel, vars.TeamParallel),
			engine.Teammate:      merge("TeammateParallel", c.TeammateParallel, env.TeammateParallel, vars.TeammateParallel),
			engine.Orchestration: merge("OrchestrationParallel", c.OrchestrationParallel, env.OrchestrationParallel, vars.OrchestrationParallel),
		},
	}
	if c.MaxQueue < Unlimited {
		errs = append(errs, fmt.Errorf("resolver: MaxQueue is %d; want a positive number, 0 for the default, None or Unlimited", c.MaxQueue))
	}
	s.maxQueue = setting.Resolve(c.MaxQueue, 100_000, math.MaxInt)
	if valid := c.Reserve == None || c.Reserve >= 0 && c.Reserve < 1; !valid {
		errs = append(errs, fmt.Errorf("resolver: Reserve is %v; want a share below 1 such as 0.2, 0 for the default, or None", c.Reserve))
	}
	s.reserve = max(0, cmp.Or(c.Reserve, float64(vars.Reserve)))
	s.noWarmUp = c.DisableCacheWarmUp || !vars.CacheWarmUp

	s.table, err = providerlimits.New(c.ProviderLimits)
	if err == nil {
		s.declared = opaque.Of[*env.Declared](s.table)
	}
	if err == nil && !c.IgnoreEnvironment {
		s.budgets, err = processBudgets(s.declared.NamedBudgets)
	}
	errs = append(errs, err)
	if c.Probe && c.DisableProbe {
		errs = append(errs, errors.New("resolver: Probe and DisableProbe are both set; want at most one"))
	}
	controller := c.Adaptive
	controller.DisablePrediction = controller.DisablePrediction || !vars.Predictive
	alone, err := adaptive.New(controller)
	if err := errors.Join(append(errs, err)...); err != nil {
		return nil, err
	}
	s.common = opaque.Of[control.Keeper](alone).Rules()
	s.common.Learn = !c.DisableAdaptive && vars.Adaptive
	s.common.Probe = c.Probe || vars.Probe && !c.DisableProbe
	s.common.Total = control.Limit{Value: s.total.value % noCap, Set: s.total.set} // noCap becomes 0, which is none
	s.predicts, s.multiplier = !controller.DisablePrediction, controller.GlobalMultiplier
	return s, nil
}

// rules returns the presets and the control rules of a pool.
func (s *settings) rules(pool store.Identity, tier string) (providerlimits.Limits, control.Rules, error) {
	l, err := s.table.Resolve(pool.Provider, pool.Model, tier)
	rules := s.common
	rules.Concurrency = control.Limit{Value: min(l.Concurrency, noCap), Set: l.ConcurrencyOrigin.IsSet()}
	rules.RPM = control.Limit{Value: l.RPM, Set: l.RPMOrigin.IsSet()}
	rules.TPM = control.Limit{Value: l.TPM, Set: l.TPMOrigin.IsSet()}
	rules.Burst = l.Burst
	return l, rules, err
}

// policy returns what an engine needs of the settings.
func (s *settings) policy() engine.Policy {
	policy := engine.Policy{
		Rules: func(pool store.Identity, tier string) (control.Rules, error) {
			_, rules, err := s.rules(pool, tier)
			return rules, err
		},
		Total:    s.common.Total,
		Caps:     engine.Caps{Labelled: s.labelled.value},
		MaxQueue: s.maxQueue,
		Reserve:  s.reserve,
		NoWarmUp: s.noWarmUp,
		Fail:     limitError,
	}
	for op, limit := range s.operations {
		policy.Caps.Each[op] = limit.value
	}
	return policy
}
