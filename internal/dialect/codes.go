package dialect

import "net/http"

// A cause is why a call was refused: a Verdict's Kind and Reason.
type cause struct {
	kind   Kind
	reason string
}

var (
	tooFast       = cause{Throttled, "rate limit reached"}
	busy          = cause{Overloaded, "provider overloaded"}
	upstreamBusy  = cause{Overloaded, "upstream provider busy"}
	grewTooFast   = cause{Overloaded, "traffic grew too fast"}
	tooMuchAtOnce = cause{Overloaded, "too much credit held by calls in flight"}
	noCredit      = cause{QuotaSpent, "no credit left"}
	spendLimit    = cause{QuotaSpent, "spend limit reached"}
	dailyQuota    = cause{QuotaSpent, "daily quota spent"}
	monthlyQuota  = cause{QuotaSpent, "monthly quota spent"}
	noQuota       = cause{QuotaSpent, "the plan has no quota for this model"}
	tooLarge      = cause{TooLarge, "request too large"}
	tooDear       = cause{TooLarge, "request may cost more than the credit left"}
	serverError   = cause{Failed, "server error"}
	timedOut      = cause{Failed, "timeout at the server"}
	rejected      = cause{Final, "request rejected"}
)

// causeOfCode holds the identifiers that providers put in code, type, status
// and the like. Any other is ignored.
var causeOfCode = map[string]cause{
	"rate_limit_exceeded":     tooFast,
	"rate_limit_error":        tooFast,
	"rate_limited":            tooFast,
	"too_many_requests":       tooFast,
	"too_many_requests_error": tooFast,
	"token_quota_exceeded":    tooFast, // Cerebras, for any window
	"request_quota_exceeded":  tooFast,
	"dynamic_request_limited": tooFast,
	"dynamic_token_limited":   tooFast,
	"RateLimitReached":        tooFast,
	"RESOURCE_EXHAUSTED":      tooFast,
	"ThrottlingException":     tooFast,
	"throttlingException":     tooFast,

	"overloaded_error":               busy,
	"server_is_overloaded":           busy,
	"engine_overloaded":              busy,
	"provider_overloaded":            busy,
	"resource_unavailable":           busy,
	"service_unavailable":            busy,
	"service_tier_capacity_exceeded": busy,
	"capacity_exceeded":              busy,
	"queue_exceeded":                 busy,
	"no_capacity":                    busy,
	"NoCapacity":                     busy,
	"UNAVAILABLE":                    busy,
	"ModelNotReadyException":         busy,
	"ServiceUnavailableException":    busy,
	"serviceUnavailableException":    busy,
	"slow_down":                      grewTooFast,
	"ramp_limit_exceeded":            grewTooFast,
	"in_flight_budget_exhausted":     tooMuchAtOnce,

	"insufficient_quota":                noCredit,
	"credit_balance_exhausted":          noCredit,
	"billing_error":                     noCredit,
	"billing_not_active":                noCredit,
	"billing_hard_limit_reached":        spendLimit,
	"organization_spend_limit_exceeded": spendLimit,
	"organization_usage_limit_exceeded": spendLimit,
	"project_spend_limit_exceeded":      spendLimit,
	"contract_spend_limit_reached":      spendLimit,
	monthlySpendCode:                    spendLimit,

	"request_too_large": tooLarge,

	"server_error":            serverError,
	"api_error":               serverError,
	"internal_error":          serverError,
	"internal_server_error":   serverError,
	"provider_unavailable":    serverError,
	"INTERNAL":                serverError,
	"InternalServerException": serverError,
	"timeout":                 timedOut,
	"timeout_error":           timedOut,
	"DEADLINE_EXCEEDED":       timedOut,

	"invalid_request_error":   rejected,
	"invalid_prompt":          rejected,
	"context_length_exceeded": rejected,
	"content_filter":          rejected,
	"authentication_error":    rejected,
	"permission_error":        rejected,
	"not_found_error":         rejected,
	"INVALID_ARGUMENT":        rejected,
}

// monthlySpendCode is the one spend limit whose end is known: the month's.
const monthlySpendCode = "enforced_spend_limit_reached"

// specificity ranks the kinds. An error often has a general type beside a
// particular code, such as rate_limit_error beside a spend limit.
var specificity = [...]int{Success: 0, Failed: 1, Final: 2, Throttled: 3, TooLarge: 4, QuotaSpent: 5, Overloaded: 6}

// coded returns the most specific cause that the codes name, or the zero cause.
func (f *fault) coded() (best cause) {
	for _, code := range f.codes {
		if c := causeOfCode[code]; specificity[c.kind] > specificity[best.kind] || c == spendLimit && best == noCredit {
			best = c
		}
	}
	return best
}

// Statuses that net/http has no name for.
const (
	statusNoCapacity = 498 // Groq
	statusOverloaded = 529 // Anthropic
)

func causeOfStatus(status int) cause {
	switch status {
	case http.StatusTooManyRequests:
		return tooFast
	case http.StatusPaymentRequired:
		return noCredit
	case http.StatusRequestEntityTooLarge:
		return tooLarge
	case http.StatusRequestTimeout, http.StatusGatewayTimeout:
		return timedOut
	case http.StatusServiceUnavailable, statusOverloaded, statusNoCapacity:
		return busy
	case http.StatusNotImplemented, http.StatusHTTPVersionNotSupported:
		return rejected
	}
	if 500 <= status && status <= 599 {
		return serverError
	}
	return rejected
}
