package env

import (
	"maps"
	"slices"
	"strings"

	"github.com/paceline-go/paceline/internal/plain"
)

// prefix starts every variable. Other programs use it too, so a name that is unknown
// here is not for that reason a mistake.
const prefix = "PI_"

// families start the variables that can only be meant for this library.
var families = []string{"PI_LIMIT_", "PI_PROVIDER_LIMIT", "PI_COORDINATOR_", "PI_HEARTBEAT_", "PI_BUDGET"}

// olderNames holds those that still work, the strongest first.
var olderNames = map[string][]string{
	MaxTotalLLM:           {"PI_AGENT_MAX_TOTAL_LLM", "PI_TOTAL_MAX_LLM"},
	MaxTotalRequests:      {"PI_AGENT_MAX_TOTAL_REQUESTS"},
	SubagentParallel:      {"PI_AGENT_MAX_PARALLEL_SUBAGENTS"},
	TeamParallel:          {"PI_AGENT_MAX_PARALLEL_TEAMS"},
	TeammateParallel:      {"PI_AGENT_MAX_PARALLEL_TEAMMATES"},
	OrchestrationParallel: {"PI_AGENT_MAX_CONCURRENT_ORCHESTRATIONS"},
	HeartbeatInterval:     {"PI_COORDINATOR_HEARTBEAT_MS"},
}

// known holds every variable whose name is fixed, the present names first.
var known = append([]string{
	MaxTotalLLM, MaxTotalRequests, SubagentParallel, TeamParallel, TeammateParallel, OrchestrationParallel,
	AdaptiveEnabled, PredictiveEnabled, Probe, Reserve, CacheWarmUp, ProviderTier, ProviderLimitsFile,
	CoordinatorPath, CoordinatorURL, CoordinatorPoll, CoordinatorLockTimeout, HeartbeatInterval, HeartbeatTimeout,
	WorkStealing, DebugCoordinator, BudgetName, BudgetDollars, BudgetTokens, BudgetPer, ProxySecret,
}, slices.Sorted(slices.Values(slices.Concat(slices.Collect(maps.Values(olderNames))...)))...)

// Regular returns a name in the form that the library reads: in capitals, with nothing
// around it, and with PI_ for the PACELINE_ that people guess.
func Regular(name string) string {
	name = strings.ToUpper(strings.TrimFunc(name, isBlank))
	if rest, ok := strings.CutPrefix(name, "PACELINE_"); ok {
		return prefix + rest
	}
	return name
}

// NamesProvider reports whether a variable seems to set one provider's tier or limit.
// Package providerlimits judges those, and [Source.Strays] the rest.
func NamesProvider(name string) bool {
	name = Regular(name)
	if strings.HasPrefix(name, ProviderLimitPrefix) {
		return true
	}
	if _, ok := likelyName(name); ok {
		return false
	}
	_, ok := plain.Nearest(name[strings.LastIndexByte(name, '_')+1:], []string{"TIER", "RPM", "TPM", "CONCURRENCY", "BURST"})
	return ok
}

// Strays returns the variables that seem meant for the library, but that it never reads.
func (s Source) Strays() []Stray {
	var strays []Stray
	for _, name := range s.Names() {
		if slices.Contains(known, name) || NamesProvider(name) {
			continue
		}
		meant, _ := likelyName(Regular(name))
		if stray, ok := NoSuchVariable(name, meant); ok {
			strays = append(strays, stray)
		}
	}
	return strays
}

// NoSuchVariable describes a variable that is never read, given what was probably meant
// or "". It reports false for one that may be another program's.
func NoSuchVariable(name, meant string) (Stray, bool) {
	if meant != "" {
		return Stray{Name: name, Problem: "no such variable; did you mean " + meant + "?"}, true
	}
	ours := slices.ContainsFunc(families, func(family string) bool { return strings.HasPrefix(Regular(name), family) })
	return Stray{Name: name, Problem: "no such variable"}, ours
}

// likelyName returns the known name that is a slip away from a regular one, or that has
// one word more. A name of one word, such as PI_PROXY, says too little for the second.
func likelyName(name string) (string, bool) {
	if slices.Contains(known, name) {
		return name, true
	}
	if meant, ok := plain.Nearest(name, known); ok {
		return meant, true
	}
	for _, meant := range known {
		words := strings.Split(meant, "_")
		for i := 1; i < len(words) && len(words) > 3; i++ {
			if name == strings.Join(slices.Concat(words[:i], words[i+1:]), "_") {
				return meant, true
			}
		}
	}
	return "", false
}
