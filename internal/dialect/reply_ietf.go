package dialect

import (
	"cmp"
	"net/http"
	"strings"
	"time"
)

// maxItems bounds the members read from one list.
const maxItems = 16

// An item is a member of a list such as `"burst";q=100;w=60, "day";q=1000`.
type item struct {
	name   string // in lower case
	params map[string]string
}

// remaining returns the quota that a member of RateLimit has available. Draft 12 renamed r to a.
// It also states a request's cost as c, which is not read: what a call takes shows in the remainder.
func (it item) remaining() string { return cmp.Or(it.params["a"], it.params["r"]) }

// reset returns the seconds for which that remainder holds. Draft 12 renamed t to w.
func (it item) reset() string { return cmp.Or(it.params["w"], it.params["t"]) }

// readIETF reads the RateLimit fields in each form that the drafts have had.
func readIETF(clk clock) []gauge {
	h := clk.header
	policies, states := readItems(h, "Ratelimit-Policy"), readItems(h, "Ratelimit")

	// The older forms give one unnamed state, and name policies by their quota.
	unnamed := [fields]string{first(h, "Ratelimit-Limit"), first(h, "Ratelimit-Remaining"), first(h, "Ratelimit-Reset")}
	named := make(map[string]item)
	for _, state := range states {
		named[state.name] = state
		for field, key := range [...]string{"limit", "remaining", "reset"} {
			if value, ok := state.params[key]; ok {
				unnamed[field] = value
			}
		}
	}

	var gauges []gauge
	add := func(unit Unit, values [fields]string) {
		g, ok := family{style: ietfStyle, unit: unit}.read(&values, clk)
		switch {
		case !ok:
			return
		case unit == Concurrency:
			g.Window = 0
		case g.Window == 0:
			g.Window, g.Assumed = g.shortestWindow(), true
		}
		gauges = append(gauges, g)
	}
	for _, p := range policies {
		state := named[p.name]
		delete(named, p.name)
		values := [fields]string{p.params["q"], state.remaining(), state.reset(), p.params["w"]}
		if values[limitField] == "" {
			values[limitField] = p.name
			if quota := parseCount(p.name); quota > 0 && quota == parseCount(unnamed[limitField]) {
				values[remainingField], values[resetField] = unnamed[remainingField], unnamed[resetField]
				unnamed = [fields]string{}
			}
		}
		if w, ok := p.params["w"]; ok && scale(time.Second, parseCount(w)) < time.Second {
			continue
		}
		switch p.params["qu"] {
		case "", "requests", "request":
			add(Requests, values)
		case "tokens":
			add(Tokens, values)
		case "concurrent-requests":
			add(Concurrency, values)
		}
	}
	for _, s := range states {
		if state, ok := named[s.name]; ok && state.remaining() != "" { // no limit to learn, but perhaps a wait
			add(Requests, [fields]string{remainingField: state.remaining(), resetField: state.reset()})
		}
	}
	if unnamed != [fields]string{} {
		add(Requests, unnamed)
	}
	return gauges
}

// readItems is more lenient than the Structured Fields grammar, which servers
// break: of several names for an item, the last one counts.
func readItems(h http.Header, name string) []item {
	var items []item
	for _, line := range h[name] {
		for line != "" && len(items) < maxItems {
			var member, part string
			member, line = cutUnquoted(line, ',')
			it := item{params: make(map[string]string)}
			for member != "" && len(it.params) < maxItems {
				part, member = cutUnquoted(member, ';')
				if key, value := cutUnquoted(part, '='); value != "" {
					it.params[key] = strings.Trim(value, `"`)
				} else {
					it.name = strings.ToLower(strings.Trim(key, `"`))
				}
			}
			items = append(items, it)
		}
	}
	return items
}

// cutUnquoted cuts s at the first sep outside quotes, and trims both sides.
func cutUnquoted(s string, sep byte) (before, after string) {
	quoted := false
	for i := 0; i < len(s); i++ {
		switch {
		case s[i] == '"':
			quoted = !quoted
		case quoted && s[i] == '\\':
			i++
		case !quoted && s[i] == sep:
			return strings.TrimSpace(s[:i]), strings.TrimSpace(s[i+1:])
		}
	}
	return strings.TrimSpace(s), ""
}
