package dialect

import (
	"net/http"
	"regexp"
	"strings"
	"time"
)

// ReadLimits appends the limits that a response's headers state, at most one
// for each unit and window. The request left at sent and the headers came at now.
func ReadLimits(dst []Limit, c *Call, h http.Header, sent, now time.Time) []Limit {
	var room [typicalGauges]gauge
	gauges := readGauges(room[:0], c, clock{h, sent, now})
	start := len(dst)
	for i := range gauges {
		if g := &gauges[i]; !g.isSummary(gauges) {
			dst = appendLimit(dst, start, g.Limit)
		}
	}
	return dst
}

// isSummary recognizes Anthropic's plain tokens figures when they only add up,
// or repeat, those for input and output. Otherwise they are a workspace's quota.
func (g *gauge) isSummary(all []gauge) bool {
	if g.style != anthropicStyle || g.Unit != Tokens {
		return false
	}
	sum := 0.0
	for i := range all {
		if part := &all[i]; part.style == anthropicStyle && (part.Unit == InputTokens || part.Unit == OutputTokens) {
			if part.Limit.Limit == g.Limit.Limit {
				return true
			}
			sum += part.Limit.Limit
		}
	}
	return sum == g.Limit.Limit
}

// appendLimit adds l to dst[start:]. Two quotas of one unit and window both
// bind, so together they have the lower limit and the lower remainder.
func appendLimit(dst []Limit, start int, l Limit) []Limit {
	if l.Limit <= 0 {
		return dst
	}
	for i := start; i < len(dst); i++ {
		tight, loose := dst[i], l
		if tight.Unit != l.Unit || tight.Window != l.Window {
			continue
		}
		if loose.Limit < tight.Limit || loose.Limit == tight.Limit && loose.hasLessLeft(tight) {
			tight, loose = loose, tight
		}
		if loose.hasLessLeft(tight) && loose.Remaining <= tight.Limit {
			tight.Remaining, tight.Grain, tight.Reset, tight.ResetGrain = loose.Remaining, loose.Grain, -1, 0
		}
		tight.Assumed = tight.Assumed && loose.Assumed
		dst[i] = tight
		return dst
	}
	return append(dst, l)
}

func (l Limit) hasLessLeft(other Limit) bool {
	return l.Remaining >= 0 && (other.Remaining < 0 || l.Remaining < other.Remaining)
}

// BodyLimits appends the limits that the body of a refusal states, at most one
// for each unit and window. It is not for the body of a Final error, which may
// quote figures from the prompt.
func BodyLimits(dst []Limit, body []byte) []Limit {
	f := readFault(body, true)
	start := len(dst)
	if limit := parseCount(first(f.header, "X-Ratelimit-Limit")); limit > 0 {
		l := Limit{Limit: limit, Remaining: min(parseCount(first(f.header, "X-Ratelimit-Remaining")), limit), Window: windowIn(f.prose), Reset: -1}
		if l.Window == 0 {
			l.Window, l.Assumed = time.Minute, true
		}
		dst = appendLimit(dst, start, l)
	}
	if f.upstream {
		return dst // any other figures are the gateway's own quota
	}
	for _, v := range f.violations {
		if unit, ok := unitIn(v.id); ok && windowIn(v.id) != 0 {
			l := Limit{Unit: unit, Limit: v.value, Remaining: -1, Window: windowIn(v.id), Reset: -1}
			if unit == Requests {
				l.Remaining = 0
			}
			dst = appendLimit(dst, start, l)
		}
	}
	if q := quotaIn(f.prose); q.Window != 0 {
		dst = appendLimit(dst, start, q.Limit)
	}
	return dst
}

// A quoted is a quota that a message gives in figures.
type quoted struct {
	Limit             // its Window is 0 if the message leaves that or the unit unclear
	requested float64 // negative if not stated
}

const figure = `(\d{1,3}(?:,\d{3})+\b|\d+)`

var (
	limitUsed = regexp.MustCompile(`\blimit:? ` + figure + `(?:, used:? ` + figure + `)?(?:, requested:? ~?` + figure + `)?`)
	limitOf   = regexp.MustCompile(`\blimit(?: [^.]{0,80}?)? of ` + figure + ` ((?:input |output )?(?:tokens|requests) per \w+)`)
)

// quotaIn reads "tokens per min: Limit 6000, Used 5034, Requested 1443" and
// "limit of 50,000 input tokens per minute", in lower case.
func quotaIn(prose string) quoted {
	count := func(s string) float64 { return parseCount(strings.ReplaceAll(s, ",", "")) }
	q := quoted{Limit{Limit: -1, Remaining: -1, Reset: -1}, -1}
	var name string
	if m := limitUsed.FindStringSubmatch(prose); m != nil && m[2]+m[3] != "" {
		q.Limit.Limit, q.requested = count(m[1]), count(m[3])
		if used := count(m[2]); used >= 0 {
			q.Remaining = max(q.Limit.Limit-used, 0)
		}
		name, _, _ = strings.Cut(prose, m[0])
		if i := strings.LastIndex(name, " on "); i >= 0 {
			name = name[i:] // past the name of the model
		}
	} else if m := limitOf.FindStringSubmatch(prose); m != nil {
		q.Limit.Limit, name = count(m[1]), m[2]
	}
	if unit, ok := unitIn(name); ok {
		q.Unit, q.Window = unit, windowIn(name)
	}
	return q
}

// unitIn takes the name of a quota, in lower case.
func unitIn(name string) (Unit, bool) {
	switch tokens := containsAny(name, "token", "tpm", "tpd"); {
	case tokens && containsAny(name, "input", "itpm"):
		return InputTokens, true
	case tokens && containsAny(name, "output", "otpm"):
		return OutputTokens, true
	case tokens:
		return Tokens, true
	}
	return Requests, containsAny(name, "requests", "rpm", "rpd")
}

var windowWords = regexp.MustCompile(`per[ _-]?(second|sec\b|minute|min\b|hour|day|week|month)|(daily|weekly|monthly)|\b[io]?[rt]p([mhd])\b|(?:\d|calls) ?/ ?(min|minute|day|month)\b`)

// windowIn returns the first window that a lower-case text names, or 0. One in
// an offer does not count: "upgrade for 1,000 requests per day".
func windowIn(s string) time.Duration {
	for _, offer := range [...]string{"upgrade", "to unlock", "for higher", "for a higher"} {
		s, _, _ = strings.Cut(s, offer)
	}
	m := windowWords.FindStringSubmatch(s)
	if m == nil {
		return 0
	}
	switch m[2] {
	case "daily":
		return day
	case "weekly":
		return week
	case "monthly":
		return month
	}
	window, _ := cutUnit(m[1] + m[3] + m[4])
	return window
}
