package dialect

import "net/http"

// A cause is why a call was refused: a Verdict's Kind and Reason.
type cause struct {
	kind   Kind
	reason string
}

var (
	tooFast        = cause{Throttled, "rate limit reached"}
	busy           = cause{Overloaded, "provider overloaded"}
	upstreamBusy   = cause{Overloaded, "upstream provider busy"}
	grewTooFast    = cause{Overloaded, "traffic grew too fast"}
	tooMuchAtOnce  = cause{Overloaded, "too much credit held by calls in flight"}
	noCredit       = cause{QuotaSpent, "no credit left"}
	spendLimit     = cause{QuotaSpent, "spend limit reached"}
	dailyQuota     = cause{QuotaSpent, "daily quota spent"}
	monthlyQuota   = cause{QuotaSpent, "monthly quota spent"}
	planAllowance  = cause{QuotaSpent, "the plan's allowance is spent"}
	planExpired    = cause{QuotaSpent, "the plan has expired"}
	accountLocked  = cause{QuotaSpent, "account suspended"}
	noQuota        = cause{QuotaSpent, "the plan has no quota for this model"}
	tooLarge       = cause{TooLarge, "request too large"}
	tooDear        = cause{TooLarge, "request may cost more than the credit left"}
	tooLongForPlan = cause{TooLarge, "the plan does not cover a request this long"}
	endUserBudget  = cause{Final, "one end user's budget is spent"}
	serverError    = cause{Failed, "server error"}
	timedOut       = cause{Failed, "timeout at the server"}
	rejected       = cause{Final, "request rejected"}
)

// renews reports whether the cause is an allowance that comes back by itself.
func (c cause) renews() bool { return c == dailyQuota || c == monthlyQuota || c == planAllowance }

// causeOfCode holds the identifiers that providers put in code, type, status and the
// like, and that mean the same on any host. Any other is ignored.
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

	// Bedrock's streams
	"internalServerException":   serverError,
	"modelStreamErrorException": serverError,
	"modelTimeoutException":     timedOut,
	"validationException":       rejected,

	// Codex
	"usage_limit_reached": planAllowance,
	"usage_not_included":  noQuota,

	// LiteLLM
	"throttling_error": tooFast,
	"budget_exceeded":  spendLimit,
	"no_db_connection": serverError,

	// Moonshot
	"rate_limit_reached_error":     tooFast,
	"engine_overloaded_error":      busy,
	"server_unavailable":           busy,
	"exceeded_current_quota_error": noCredit,
	"unexpected_output":            serverError,

	// Alibaba
	"Throttling":                   tooFast,
	"Throttling.RateQuota":         tooFast,
	"Throttling.AllocationQuota":   tooFast,
	"Throttling.Concurrency":       tooFast,
	"LimitRequests":                tooFast,
	"limit_requests":               tooFast,
	"Throttling.BurstRate":         grewTooFast,
	"limit_burst_rate":             grewTooFast,
	"Throttling.ServiceOverloaded": busy,
	"Throttling.ResourceExhausted": busy,
	"ModelServingError":            busy,
	"ModelUnavailable":             busy,
	"Arrearage":                    noCredit,
	"PrepaidBillOverdue":           noCredit,
	"PostpaidBillOverdue":          noCredit,
	"AllocationQuota.FreeTierOnly": noCredit,
	"BudgetLimitExceeded":          spendLimit,
	"CommodityNotPurchased":        noQuota,
	"InternalError":                serverError,
	"SystemError":                  serverError,
	"ModelServiceFailed":           serverError,
	"InternalError.Timeout":        timedOut,
	"RequestTimeOut":               timedOut,
	"InvalidParameter":             rejected,
	"DataInspectionFailed":         rejected,
	"data_inspection_failed":       rejected,

	// Z.ai. Its 1300 is left out, because that is Mistral's code for a throttle.
	"1302": tooFast, "1303": tooFast, "1313": tooFast,
	"1305": busy, "1312": busy,
	"1113": noCredit,
	"1304": dailyQuota,
	"1308": planAllowance, "1310": planAllowance, "1316": planAllowance, "1317": planAllowance,
	"1318": planAllowance, "1319": planAllowance, "1320": planAllowance, "1321": planAllowance,
	"1309": planExpired, "1314": planExpired,
	"1311": noQuota, "1315": noQuota,
	"1110": accountLocked, "1112": accountLocked, "1121": accountLocked,
	"1120": serverError, "1230": serverError, "1234": serverError,
	"1301": rejected,

	// MiniMax. Its other codes are about the request, and so are final.
	miniMax + "1002": tooFast, miniMax + "1039": tooFast, miniMax + "1041": tooFast, miniMax + "2062": tooFast,
	miniMax + "2045": grewTooFast,
	miniMax + "2064": busy,
	miniMax + "1008": noCredit, miniMax + "2053": noCredit,
	miniMax + "2056": planAllowance,
	miniMax + "2061": noQuota,
	miniMax + "1000": serverError, miniMax + "1013": serverError, miniMax + "1024": serverError, miniMax + "1033": serverError,
	miniMax + "1001": timedOut,
}

// miniMax sets MiniMax's numbers apart from Z.ai's, which overlap with them.
const miniMax = "minimax "

// A phrase is a part of a lower-case message that tells a cause which no code does.
type phrase struct {
	text  string
	cause cause
}

// lastingPhrases holds what a refusal with the status and the code of an
// ordinary throttle may turn out to be.
var lastingPhrases = []phrase{
	{"used all available credits", noCredit},      // xAI
	{"prepayment credits are depleted", noCredit}, // Gemini
	{"insufficient balance", noCredit},
	{"required for long context", tooLongForPlan}, // Anthropic
	{"free allocated quota exceeded", noCredit},   // Alibaba
	{"hour allocated quota exceeded", planAllowance},
	{"week allocated quota exceeded", planAllowance},
	{"month allocated quota exceeded", planAllowance},
	{"reached your usage limit for this", planAllowance}, // Moonshot
	{"budget has been exceeded", spendLimit},             // LiteLLM
	{"crossed budget", spendLimit},
}

// oneRequestPhrases mark a 402 that a smaller request would not get.
var oneRequestPhrases = []string{"fewer max_tokens", "prompt tokens limit exceeded", "this request requires"}

// monthlySpendCode is the one spend limit whose end is known: the month's.
const monthlySpendCode = "enforced_spend_limit_reached"

// specificity ranks the kinds. An error often has a general type beside a
// particular code, such as rate_limit_error beside a spend limit.
var specificity = [...]int{Success: 0, Failed: 1, Final: 2, Throttled: 3, TooLarge: 4, QuotaSpent: 5, Overloaded: 6}

// coded returns the most specific cause that the codes name, or the zero cause.
func (f *fault) coded(c Call) (best cause) {
	own := f.author(c).codes
	for _, code := range f.codes {
		found, ok := own[code]
		if !ok && (!isDigit(code[0]) || c.mayBeLLM()) { // any service may number its errors
			found = causeOfCode[code]
		}
		if specificity[found.kind] > specificity[best.kind] || found == spendLimit && best == noCredit {
			best = found
		}
	}
	return best
}

// author returns the provider whose error this is: by the host, or else, since
// a gateway passes errors on, by the path and then by the message.
func (f *fault) author(c Call) *provider {
	atHost := providerNamed(c.Provider)
	if !atHost.byHost || atHost.codes != nil {
		return atHost
	}
	if c.byPath != nil {
		return c.byPath
	}
	for i := range providers {
		if containsAny(f.prose, providers[i].phrases...) {
			return &providers[i]
		}
	}
	return atHost
}

// mayBeLLM is false for a request that is known to have nothing to do with models.
func (c Call) mayBeLLM() bool {
	return c.API != Other || c.Model != "" || c.Host == "" || providerNamed(c.Provider) != &unknownProvider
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
