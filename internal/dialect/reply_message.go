package dialect

import (
	"cmp"
	"net/http"
	"regexp"
	"strings"
	"time"
)

var (
	statusInProse = regexp.MustCompile(`\b(?:status[ _]?code|status|http(?:/[\d.]+)?|error(?: code)?)[:= ]+([45]\d\d)\b|\b([45]\d\d) ([a-z][a-z ]*)`)
	codeInProse   = regexp.MustCompile(`\b[A-Za-z]+(?:(?:_[A-Za-z]+)+|Exception)\b`)
	quotaInProse  = regexp.MustCompile(`quotaid["':= ]+([\w-]+)`)
	limitInProse  = regexp.MustCompile(`\brate[ _-]?limit(?:s|ed|ing|error|exceeded)?\b|\bthrottl(?:ed|ing)`)

	busyPhrases = []string{
		"overloaded", "high demand", "high traffic", "temporarily unable to process",
		"capacity exceeded", "over capacity", "at capacity", "resource unavailable", "rate-limited upstream",
	}
	throttlePhrases = []string{
		"too many requests", "too many tokens", "quota exceeded for", "exceeded your current quota",
		"resource exhausted", "resource has been exhausted", "resourceexhausted",
		"request too large for", "used all available credits",
	}
)

// ReadMessage judges the text of any error, such as an SDK's. It reports false
// if the text does not read like a provider's refusal.
func ReadMessage(text string, now time.Time) (Verdict, bool) {
	text = text[:min(len(text), maxFaultBytes)]
	f := readFault([]byte(text), true)
	status := cmp.Or(statusIn(f.prose), f.status)
	if status != 0 && causeOfStatus(status) == rejected {
		// Only the provider's own message counts, not what the SDK put before it.
		if i := strings.IndexByte(text, '{'); i >= 0 {
			f = readFault([]byte(text[i:]), false)
		}
		return f.verdict(Call{}, status, nil, now), true
	}

	// Printing an error flattens its fields into words.
	for _, word := range codeInProse.FindAllString(text[:min(len(text), maxProseBytes)], maxFaultParts) {
		if kind := causeOfCode[word].kind; kind != Success && kind != Failed && kind != Final {
			f.addCode(word)
		}
	}
	if len(f.violations) == 0 {
		for _, m := range quotaInProse.FindAllStringSubmatch(f.prose, maxFaultParts) {
			f.violations = append(f.violations, violation{m[1], -1})
		}
	}
	v := f.verdict(Call{}, status, nil, now)
	return v, v.Kind != Success
}

// statusIn finds a number only where it is plainly an HTTP status.
func statusIn(prose string) int {
	for _, m := range statusInProse.FindAllStringSubmatch(prose, maxFaultParts) {
		status := int(parseCount(m[1] + m[2]))
		name := strings.ToLower(http.StatusText(status))
		if m[1] != "" && (name != "" || status == statusOverloaded) || name != "" && strings.HasPrefix(m[3], name) {
			return status
		}
	}
	return 0
}

// causeInProse is the last resort, for an error with no status and no known code.
func (f *fault) causeInProse() cause {
	switch {
	case limitInProse.MatchString(f.prose), containsAny(f.prose, throttlePhrases...):
		return tooFast
	case containsAny(f.prose, busyPhrases...):
		return busy
	case containsAny(f.prose, "internal server error", "the server had an error"):
		return serverError
	}
	return f.spentAtStart()
}
