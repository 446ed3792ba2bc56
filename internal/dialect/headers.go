package dialect

import (
	"net/http"
	"strings"
	"time"
)

// A family is the set of headers that describe one quota.
type family struct {
	style  style
	unit   Unit
	window time.Duration // 0 if the names do not tell
	fast   bool          // it describes the fast lane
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

type headerRole struct{ family, field uint8 }

var families, headerRoles = listFamilies()

func listFamilies() ([]family, map[string]headerRole) {
	var list []family
	roles := make(map[string]headerRole)
	add := func(f family, pattern string) {
		for field, word := range [fields]string{"limit", "remaining", "reset", "renewalperiod"} {
			name := strings.Replace(pattern, "*", word, 1)
			role := headerRole{uint8(len(list)), uint8(field)}
			roles[http.CanonicalHeaderKey(name)] = role
			roles[http.CanonicalHeaderKey(strings.Replace(name, "x-ratelimit", "x-rate-limit", 1))] = role
		}
		list = append(list, f)
	}

	add(family{unit: Requests}, "x-ratelimit-*-requests")
	add(family{unit: Tokens}, "x-ratelimit-*-tokens")
	add(family{unit: Tokens}, "x-ratelimit-*-project-tokens")
	add(family{unit: InputTokens}, "x-ratelimit-*-input-tokens")
	add(family{unit: OutputTokens}, "x-ratelimit-*-output-tokens")
	for _, name := range []string{"second", "10-second", "minute", "hour", "day", "month"} {
		window, _ := cutUnit(name)
		if name == "10-second" {
			window = 10 * time.Second
		}
		add(family{unit: Requests, window: window}, "x-ratelimit-*-requests-"+name) // Cerebras
		add(family{unit: Requests, window: window}, "x-ratelimit-*-req-"+name)      // Mistral
		add(family{unit: Tokens, window: window}, "x-ratelimit-*-tokens-"+name)
		add(family{style: plainStyle, unit: Requests, window: window}, "x-ratelimit-*-"+name) // gateways
	}
	for unit, name := range [...]string{Requests: "requests", Tokens: "tokens", InputTokens: "input-tokens", OutputTokens: "output-tokens"} {
		f := family{style: anthropicStyle, unit: Unit(unit), window: time.Minute}
		add(f, "anthropic-ratelimit-"+name+"-*")
		if f.fast = f.unit == InputTokens || f.unit == OutputTokens; f.fast {
			add(f, "anthropic-fast-"+name+"-*")
		}
	}
	add(family{style: plainStyle, unit: Requests}, "x-ratelimit-*")
	return list, roles
}

// A gauge is a Limit as it was read, with any of its figures missing (negative).
type gauge struct {
	Limit
	style style
	named bool      // the names of its headers hold the window
	at    time.Time // the reset, if it was given as an instant
}

// typicalGauges is room for what a response usually states.
const typicalGauges = 6

// readGauges appends what the headers say of each quota, in a fixed order. It
// walks the header once, for there are more names to know than a response has.
func readGauges(dst []gauge, c Call, clk clock) []gauge {
	type found struct {
		family uint8
		values [fields]string
	}
	var room [typicalGauges]found
	all := room[:0]
	ietf := false
	for name, values := range clk.header {
		if len(name) < len("Age") || len(values) == 0 {
			continue
		}
		if fromCache(name, values[0]) {
			return dst
		}
		if name[0] == 'R' {
			ietf = ietf || strings.HasPrefix(name, "Ratelimit")
		}
		if !strings.HasPrefix(name, "X-Rate") && !strings.HasPrefix(name, "Anthropic-") {
			continue
		}
		role, ok := headerRoles[name]
		if !ok {
			continue
		}
		i := 0
		for i < len(all) && all[i].family < role.family {
			i++
		}
		if i == len(all) || all[i].family != role.family {
			all = append(all, found{})
			copy(all[i+1:], all[i:])
			all[i] = found{family: role.family}
		}
		all[i].values[role.field] = strings.TrimSpace(values[0])
	}

	p := providerNamed(c.Provider)
	for i := range all {
		f := families[all[i].family]
		if f.style == anthropicStyle && f.unit != Requests && f.fast != (c.Lane == laneFast) {
			continue // another lane's quota
		}
		if g, ok := f.read(&all[i].values, clk); ok {
			g.chooseWindow(p)
			dst = append(dst, g)
		}
	}
	if ietf {
		dst = append(dst, readIETF(clk)...)
	}
	return dst
}

// fromCache reports whether a header shows that the response is a stored one.
func fromCache(name, value string) bool {
	switch name {
	case "Age":
		return parseCount(value) > 0
	case "X-Cache", "Cf-Cache-Status", "Cf-Aig-Cache-Status", "Helicone-Cache", "X-Portkey-Cache-Status":
		return len(value) >= 3 && strings.EqualFold(value[:3], "hit")
	}
	return false
}

// read reports false for figures that are stale or contradict each other.
func (f family) read(values *[fields]string, clk clock) (gauge, bool) {
	g := gauge{style: f.style, named: f.style == openAIStyle && f.window != 0, Limit: Limit{
		Unit:      f.unit,
		Limit:     parseCount(values[limitField]),
		Remaining: parseCount(values[remainingField]),
		Window:    f.window,
		Reset:     -1,
	}}
	if period := parseCount(values[periodField]); period >= 1 {
		g.Window = scale(time.Second, period)
	}
	if f.style == anthropicStyle && f.unit != Requests && g.Remaining >= 0 && int64(g.Remaining)%1000 == 0 {
		g.Grain = 1000
	}
	if g.Limit.Limit >= 0 {
		if g.Remaining > g.Limit.Limit+g.Grain/2 {
			return g, false
		}
		g.Remaining = min(g.Remaining, g.Limit.Limit)
	}

	const stale = 5 * time.Second // well beyond rounding
	if reset, at, ok := clk.parse(values[resetField]); ok && reset.length <= month+day {
		if reset.length < -stale {
			return g, false
		}
		g.Reset, g.ResetGrain, g.at = max(reset.length, 0), reset.grain, at
	}
	return g, true
}
