// Package env reads the library's environment variables, and describes the user's
// settings: those in effect, for "paceline doctor", and those that do nothing, for a
// warning. Nothing is cached: each call sees the environment as it is, so t.Setenv works.
package env

import (
	"fmt"
	"strings"
	"unicode"
)

// The variables, by their present names.
const (
	MaxTotalLLM           = "PI_LIMIT_MAX_TOTAL_LLM"
	MaxTotalRequests      = "PI_LIMIT_MAX_TOTAL_REQUESTS"
	SubagentParallel      = "PI_LIMIT_SUBAGENT_PARALLEL"
	TeamParallel          = "PI_LIMIT_TEAM_PARALLEL"
	TeammateParallel      = "PI_LIMIT_TEAMMATE_PARALLEL"
	OrchestrationParallel = "PI_LIMIT_ORCHESTRATION_PARALLEL"
	AdaptiveEnabled       = "PI_LIMIT_ADAPTIVE_ENABLED"
	PredictiveEnabled     = "PI_LIMIT_PREDICTIVE_ENABLED"
	Probe                 = "PI_LIMIT_PROBE"
	CacheWarmUp           = "PI_LIMIT_CACHE_WARM_UP"
	Reserve               = "PI_LIMIT_RESERVE"

	ProviderTier        = "PI_PROVIDER_TIER"
	ProviderLimitsFile  = "PI_PROVIDER_LIMITS_FILE"
	ProviderLimitPrefix = "PI_PROVIDER_LIMIT_"

	CoordinatorPath        = "PI_COORDINATOR_PATH"
	CoordinatorURL         = "PI_COORDINATOR_URL"
	CoordinatorPoll        = "PI_COORDINATOR_POLL_MS"
	CoordinatorLockTimeout = "PI_COORDINATOR_LOCK_TIMEOUT_MS"
	HeartbeatInterval      = "PI_HEARTBEAT_INTERVAL_MS"
	HeartbeatTimeout       = "PI_HEARTBEAT_TIMEOUT_MS"
	WorkStealing           = "PI_ENABLE_WORK_STEALING"
	DebugCoordinator       = "PI_DEBUG_COORDINATOR"

	ProxySecret = "PI_PROXY_SECRET"
)

// Error is a variable that cannot be used.
type Error struct {
	Name  string
	Value string // as it was set, less anything that may be a password
	Err   error  // says what is accepted
}

func (e *Error) Error() string {
	name := e.Name
	if strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) }) {
		name = fmt.Sprintf("%q", name)
	}
	return fmt.Sprintf("%s is %q; %v", name, e.Value, e.Err)
}

func (e *Error) Unwrap() error { return e.Err }
