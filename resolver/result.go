package resolver

import (
	"time"

	"github.com/paceline-go/paceline/adaptive"
)

// UnifiedLimitInput describes the kind of call to report on.
type UnifiedLimitInput struct {
	Provider      string        `json:"provider"` // required
	Model         string        `json:"model"`
	Tier          string        `json:"tier,omitempty"` // empty to detect it
	OperationType OperationType `json:"operationType"`
	Priority      Priority      `json:"priority"`

	// Account is from [AccountOf]. Without it, the report is on the most recently
	// used pool of that provider and model.
	Account string `json:"account,omitempty"`
}

// UnifiedLimitResult says what limits a kind of call, and why.
type UnifiedLimitResult struct {
	// EffectiveConcurrency is how many such calls this instance could hold at
	// once, counting those that it holds. It is at least 1, even while the others
	// hold every slot, since a turn will come.
	EffectiveConcurrency int `json:"effectiveConcurrency"`

	// EffectiveRPM and EffectiveTPM are this instance's share of the pool's
	// requests and tokens a minute, or 0 where no limit is known.
	EffectiveRPM int `json:"effectiveRpm"`
	EffectiveTPM int `json:"effectiveTpm"`

	Breakdown Breakdown `json:"breakdown"`

	// LimitingFactor is the last layer that lowered EffectiveConcurrency, and
	// LimitingReason a sentence with the numbers and any setting that lifts it.
	LimitingFactor LimitingFactor `json:"limitingFactor"`
	LimitingReason string         `json:"limitingReason"`

	// WaitingFor is set if calls are held by something other than slots at present: the pool's
	// rate of requests or of tokens, or a pause. LimitingReason then names that, and
	// LimitingFactor is the layer that it comes from.
	WaitingFor Limit `json:"waitingFor,omitempty"`

	Metadata Metadata `json:"metadata"`
}

// A LimitingFactor names the layer that binds.
type LimitingFactor string

// The factors. FactorEnvOverride stands in for the preset or the runtime layer
// where the binding number came from an environment variable.
const (
	FactorPreset        LimitingFactor = "preset"
	FactorAdaptive      LimitingFactor = "adaptive"
	FactorCrossInstance LimitingFactor = "cross_instance"
	FactorRuntime       LimitingFactor = "runtime"
	FactorPriority      LimitingFactor = "priority"
	FactorEnvOverride   LimitingFactor = "env_override"
)

// A Breakdown has the figures of each layer.
type Breakdown struct {
	Preset        PresetBreakdown        `json:"preset"`
	Adaptive      AdaptiveBreakdown      `json:"adaptive"`
	CrossInstance CrossInstanceBreakdown `json:"crossInstance"`
	Runtime       RuntimeBreakdown       `json:"runtime"`
	Scheduler     SchedulerBreakdown     `json:"scheduler"`

	Prediction *adaptive.Prediction `json:"prediction"` // nil when prediction is off
}

// PresetBreakdown is the first layer: the built-in table, with any overrides. A
// figure of 0 means no limit.
type PresetBreakdown struct {
	Concurrency int    `json:"concurrency"`
	RPM         int    `json:"rpm"`
	TPM         int    `json:"tpm"`
	Source      string `json:"source"`
	Tier        string `json:"tier"`

	// Lifted is set once the figures that are only guesses no longer hold, because
	// the provider has stated its limits or probing is on.
	Lifted bool `json:"lifted"`
}

// AdaptiveBreakdown is the second layer: what responses have taught.
type AdaptiveBreakdown struct {
	Multiplier              float64 `json:"multiplier"` // learned ÷ preset
	LearnedConcurrency      int     `json:"learnedConcurrency"`
	Historical429s          int     `json:"historical429s"`
	Predicted429Probability float64 `json:"predicted429Probability"`
}

// CrossInstanceBreakdown is the third layer: the division among processes.
type CrossInstanceBreakdown struct {
	ActiveInstances int `json:"activeInstances"` // that compete for these slots, this one included
	MyShare         int `json:"myShare"`
}

// RuntimeBreakdown is the fourth layer. It describes the runtime cap with the
// least room for such a call: the total, or one on its operation type. Where none
// applies, it describes the pool's ceiling.
type RuntimeBreakdown struct {
	MaxActive     int `json:"maxActive"`
	CurrentActive int `json:"currentActive"`
	Available     int `json:"available"`
}

// SchedulerBreakdown is the fifth layer.
type SchedulerBreakdown struct {
	Priority Priority `json:"priority"`
	MayUse   int      `json:"mayUse"`  // the slots that calls of this priority may hold
	Waiting  int      `json:"waiting"` // calls that wait for the pool, in all instances
}

// Metadata says what a result is about.
type Metadata struct {
	Provider   string    `json:"provider"`
	Model      string    `json:"model"`
	Tier       string    `json:"tier"`
	Account    string    `json:"account,omitempty"`
	ResolvedAt time.Time `json:"resolvedAt"`
}
