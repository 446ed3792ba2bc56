package dialect

import (
	"cmp"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
)

// ReadVerdict judges a response by its status, its headers and the start of its
// body. Any of c, h and body may be zero. It takes a 2xx at its word: errors
// inside one are for a Watcher to find.
func ReadVerdict(c Call, status int, h http.Header, body []byte, now time.Time) Verdict {
	if status < http.StatusBadRequest {
		return Verdict{}
	}
	f := readFault(body, causeOfStatus(status) != rejected)
	f.addCode(first(h, "X-Amzn-Errortype"))
	v := f.verdict(c, status, h, now)
	switch strings.ToLower(first(h, "X-Should-Retry")) {
	case "false":
		v.NoRetry = true
	case "true":
		if status == http.StatusConflict { // a lock that timed out
			v.Kind, v.Reason = timedOut.kind, timedOut.reason
		}
	}
	return v
}

// verdict takes a status of 0 for an error that came without one. It gives
// Success if nothing in such an error is recognized.
func (f *fault) verdict(c Call, status int, h http.Header, now time.Time) Verdict {
	clk := clock{h, now, now}
	gauges := readGauges(nil, &c, clk)
	gauges = readGauges(gauges, &c, clock{f.header, now, now})
	why := f.cause(c, cmp.Or(status, f.status))
	switch {
	case why == tooFast:
		why = f.explainThrottle(c, h, gauges)
	case why == spendLimit && strings.Contains(f.prose, "end user"):
		why = endUserBudget // LiteLLM keeps one for each value of a request's "user"
	}
	wait, inferred := f.wait(c, why, gauges, clk)
	if why.renews() && !inferred && 0 < wait.length && wait.length < briefWait {
		why = tooFast
	}
	return Verdict{Kind: why.kind, Reason: why.reason, Wait: wait.length, WaitGrain: min(wait.grain, wait.length), Inferred: inferred}
}

// cause lets codes refine the status, and prose decide only what neither does.
func (f *fault) cause(c Call, status int) cause {
	coded := f.coded(c)
	general := cmp.Or(providerNamed(c.Provider).codes[strconv.Itoa(status)], causeOfStatus(status))
	if status == 0 {
		general = f.causeWithoutStatus(coded)
	}
	switch {
	case general == rejected:
		if status != 0 && status != http.StatusBadRequest && status != http.StatusForbidden && status != http.StatusUnprocessableEntity {
			return rejected
		}
		if coded.kind == QuotaSpent {
			return coded
		}
		return cmp.Or(f.spentAtStart(), rejected)
	case general.kind == TooLarge:
		return general
	case f.upstream && general.kind != Failed && general.kind != Success:
		return upstreamBusy
	case coded.kind == QuotaSpent, coded.kind == Overloaded, coded.kind == TooLarge:
		return coded
	case status == http.StatusPaymentRequired:
		if !c.mayBeLLM() {
			return rejected // at a payment service, one declined card
		}
		if containsAny(f.prose, oneRequestPhrases...) {
			return tooDear
		}
	case general == serverError && coded == tooFast: // as a gateway may pass it on
		return tooFast
	}
	return general
}

// causeWithoutStatus judges an error inside a success, or an error's text.
func (f *fault) causeWithoutStatus(coded cause) cause {
	if coded.kind == Success {
		return f.causeInProse()
	}
	// OpenAI gives this type, and no code, to overload in a stream too.
	vague := !slices.ContainsFunc(f.codes, func(code string) bool { return code != "invalid_request_error" && code != "error" })
	if words := ownWords.FindString(f.prose); vague && (strings.Contains(words, "too many requests") || containsAny(words, busyPhrases...)) {
		return busy
	}
	return coded
}

// ownWords matches a message up to where it may begin to quote the request.
var ownWords = regexp.MustCompile(`^(?:\w'\w|[\w ,;.-])*`)

// spentAtStart knows the messages with which a spent account is refused as a
// bad request. Only their start counts, for what follows may quote the prompt.
func (f *fault) spentAtStart() cause {
	switch {
	case strings.HasPrefix(f.prose, "you have reached your specified"), strings.HasPrefix(f.prose, "budget has been exceeded"):
		return spendLimit
	case strings.HasPrefix(f.prose, "you've reached your usage limit"):
		return planAllowance
	case strings.HasPrefix(f.prose, "your credit balance is too low"),
		strings.HasPrefix(f.prose, "your team") && strings.Contains(f.prose, "used all available credits"):
		return noCredit
	}
	return cause{}
}

// The headers of Anthropic's subscriptions. A success may say "rejected" too, when
// extra usage has paid for it.
const (
	unifiedStatus = "Anthropic-Ratelimit-Unified-Status"
	unifiedReset  = "Anthropic-Ratelimit-Unified-Reset"
)

var zeroLimit = regexp.MustCompile(`\blimit: 0(?:[^.\d]|\.\D)`)

// explainThrottle tells apart the refusals that share the status and the code
// of an ordinary throttle. The words "quota" and "billing" are no evidence:
// Gemini has them in every one.
func (f *fault) explainThrottle(c Call, h http.Header, gauges []gauge) cause {
	q := quotaIn(f.prose)
	switch {
	case zeroLimit.MatchString(f.prose), q.Limit.Limit == 0,
		slices.ContainsFunc(f.violations, func(v violation) bool { return v.value == 0 }),
		slices.ContainsFunc(gauges, gauge.isClosed):
		return noQuota
	case f.violatesDaily():
		return dailyQuota
	case len(f.violations) > 0:
		return tooFast
	case q.Limit.Limit > 0 && q.requested > q.Limit.Limit,
		q.requested < 0 && strings.Contains(f.prose, "request too large"):
		return tooLarge
	}
	for _, p := range lastingPhrases {
		if strings.Contains(f.prose, p.text) {
			return p.cause
		}
	}
	if first(h, unifiedStatus) == "rejected" {
		return planAllowance
	}
	switch window := cmp.Or(q.Window, windowIn(f.prose)); {
	case window == day:
		return dailyQuota
	case window == month:
		return monthlyQuota
	case window == week:
		return planAllowance
	case window != 0:
		return tooFast
	case containsAny(f.prose, busyPhrases...),
		providerNamed(c.Provider).shared && !strings.Contains(f.prose, "quota exceeded"):
		return busy
	}
	return tooFast
}

// isClosed recognizes Mistral's way of saying that the plan lacks a model.
// Under other names, a limit of 0 is a placeholder.
func (g gauge) isClosed() bool {
	return g.Limit.Limit == 0 && g.named && g.Unit == Requests
}

func (f *fault) violatesDaily() bool {
	return slices.ContainsFunc(f.violations, func(v violation) bool { return containsAny(v.id, "perday", "daily") })
}
