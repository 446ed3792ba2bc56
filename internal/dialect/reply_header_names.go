package dialect

import (
	"strings"
	"time"
)

// A family is the set of headers that describe one quota.
type family struct {
	window  time.Duration // 0 if the names do not tell
	style   style
	unit    Unit
	project bool // it describes a project's share of the account
	fast    bool // it describes the fast lane
}

// A style is a way of naming headers, and of meaning them.
type style uint8

const (
	openAIStyle    style = iota // x-ratelimit-limit-tokens, and -tokens-minute
	anthropicStyle              // anthropic-ratelimit-tokens-limit
	plainStyle                  // x-ratelimit-limit, as web APIs have it
	ietfStyle
)

// The headers of a family.
const (
	limitField = iota
	remainingField
	resetField
	periodField
	fields
)

// headerPrefixes holds how the names of limit headers begin, in canonical case, and
// what each means unless the rest of the name says more.
var headerPrefixes = [...]struct {
	prefix string
	family family
}{
	{"X-Ratelimit-", family{style: plainStyle}},
	{"X-Rate-Limit-", family{style: plainStyle}},
	{"Anthropic-Ratelimit-", family{style: anthropicStyle, window: time.Minute}},
	{"Anthropic-Fast-", family{style: anthropicStyle, window: time.Minute, fast: true}},
	{"X-Ratelimitbysize-", family{style: plainStyle, unit: Tokens}}, // Mistral
	{"Ratelimitbysize-", family{style: plainStyle, unit: Tokens}},
	{"X-Trial-Endpoint-Call-", family{style: plainStyle, window: time.Minute}}, // Cohere
}

// rank orders families by unit and then by window. No two have the same.
func (f family) rank() int64 {
	rank := int64(f.unit)<<48 | int64(f.window/time.Second)<<8 | int64(f.style)<<2
	if f.project {
		rank |= 2
	}
	if f.fast {
		rank |= 1
	}
	return rank
}

// A headerRole is what a header's name says of its value.
type headerRole struct {
	family family
	rank   int64 // of family
	field  int
}

// usualRoles spares most responses the parsing of their names.
var usualRoles = func() map[string]*headerRole {
	roles := make(map[string]*headerRole)
	for _, unit := range []string{"Requests", "Tokens", "Input-Tokens", "Output-Tokens"} {
		for _, field := range []string{"Limit", "Remaining", "Reset"} {
			for _, name := range []string{"X-Ratelimit-" + field + "-" + unit, "Anthropic-Ratelimit-" + unit + "-" + field} {
				role, _ := parseHeaderName(name)
				roles[name] = &role
			}
		}
	}
	return roles
}()

// mayStateLimit rules most names out at a glance. It passes each of headerPrefixes.
func mayStateLimit(name string) bool {
	return strings.HasPrefix(name, "X-Rate") || strings.HasPrefix(name, "Anthropic-") ||
		strings.HasPrefix(name, "Ratelimit") || strings.HasPrefix(name, "X-Trial-")
}

// parseHeaderName reads a canonical name such as X-Ratelimit-Limit-Tokens-5-Minute.
func parseHeaderName(name string) (headerRole, bool) {
	for i := range headerPrefixes {
		if words, ok := strings.CutPrefix(name, headerPrefixes[i].prefix); ok {
			f, field, ok := parseWords(headerPrefixes[i].family, words)
			return headerRole{f, f.rank(), field}, ok
		}
	}
	return headerRole{}, false
}

// parseWords takes a field, a unit and a window in any order, of which only the field
// is required. Any other word means a quota of something else, such as pages.
func parseWords(f family, words string) (_ family, field int, ok bool) {
	field, tokens := -1, Tokens
	var hasUnit, hasWindow bool
	for words != "" {
		word, rest, _ := strings.Cut(words, "-")
		switch word {
		case "Limit", "Remaining", "Reset", "Renewalperiod":
			if field >= 0 {
				return f, 0, false
			}
			field = fieldOf(word)
		case "Requests", "Request", "Req":
			f.unit, hasUnit = Requests, true
		case "Tokens", "Token":
			f.unit, hasUnit = Tokens, true
		case "Input":
			tokens = InputTokens
		case "Output":
			tokens = OutputTokens
		case "Project":
			f.project = true
		case "Per":
		default:
			f.window, rest = cutWindow(words)
			if f.window == 0 || hasWindow {
				return f, 0, false
			}
			hasWindow = true
		}
		words = rest
	}
	if f.unit == Tokens {
		f.unit = tokens
	}
	if hasUnit && f.style == plainStyle {
		f.style = openAIStyle
	}
	return f, field, field >= 0 && (tokens == Tokens || f.unit == tokens)
}

func fieldOf(word string) int {
	switch word {
	case "Limit":
		return limitField
	case "Remaining":
		return remainingField
	case "Reset":
		return resetField
	}
	return periodField
}

// cutWindow reads Minute, 5-Minute or 1h from the start of a name's words, or gives 0.
func cutWindow(words string) (window time.Duration, rest string) {
	count, digits := 1.0, countDigits(words)
	if digits > 0 {
		count = parseCount(words[:digits])
		words = strings.TrimPrefix(words[digits:], "-")
	}
	word, rest, _ := strings.Cut(words, "-")
	var lower [len("seconds")]byte // spares strings.ToLower's allocation
	if word == "" || len(word) > len(lower) {
		return 0, ""
	}
	n := copy(lower[:], word)
	lower[0] |= 'a' - 'A'
	unit, extra := cutUnit(string(lower[:n]))
	window = scale(unit, count)
	if extra != "" || unit < time.Second || window < time.Second || window >= maxWait {
		return 0, ""
	}
	return window, rest
}
