package env

// Int is a number together with where it came from. That matters because a
// number that the user set is a hard cap, while a default is only a guess.
type Int struct {
	Value int
	From  string // the variable that set it, or "" for the default
}

// Limits holds the PI_LIMIT_* variables. Each cap is at least 1, or
// setting.Unlimited.
type Limits struct {
	MaxTotalLLM           Int
	MaxTotalRequests      Int
	SubagentParallel      Int
	TeamParallel          Int
	TeammateParallel      Int
	OrchestrationParallel Int

	Adaptive    bool
	Predictive  bool
	Probe       bool
	CacheWarmUp bool
	Reserve     Share
}

// ReadLimits is [Source.Limits] for the process's environment.
func ReadLimits() (Limits, error) { return Source{}.Limits() }

// Limits reads the PI_LIMIT_* variables and their older names, with defaults for
// those that are unset. Its error holds an [*Error] for each bad one.
func (s Source) Limits() (Limits, error) {
	r := report{source: s}
	limits := r.limits()
	if err := r.err(); err != nil {
		return Limits{}, err
	}
	return limits, nil
}

func (r *report) limits() Limits {
	limit := func(fallback int, name string) Int {
		value, from := read(r, ParseCap, fallback, name)
		return Int{Value: value, From: from}
	}
	limits := Limits{
		MaxTotalLLM:           limit(8, MaxTotalLLM),
		MaxTotalRequests:      limit(6, MaxTotalRequests),
		SubagentParallel:      limit(4, SubagentParallel),
		TeamParallel:          limit(3, TeamParallel),
		TeammateParallel:      limit(6, TeammateParallel),
		OrchestrationParallel: limit(4, OrchestrationParallel),

		Adaptive:    r.flag(true, AdaptiveEnabled),
		Predictive:  r.flag(true, PredictiveEnabled),
		Probe:       r.flag(true, Probe),
		CacheWarmUp: r.flag(true, CacheWarmUp),
	}
	limits.Reserve, _ = read(r, ParseShare, 0, Reserve)
	return limits
}
