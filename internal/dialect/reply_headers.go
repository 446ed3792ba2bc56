package dialect

import (
	"slices"
	"strings"
	"time"
)

// A gauge is a Limit as it was read, with any of its figures missing (negative).
type gauge struct {
	Limit
	style style
	named bool      // the names of its headers hold the window
	bare  bool      // the reset is a whole number with no unit
	at    time.Time // the reset, if it was given as an instant
}

const (
	typicalGauges = 6  // room for what a response usually states
	maxFamilies   = 32 // a response with more teaches nothing
)

// readGauges appends what the headers say of each quota, in a fixed order. It
// walks the header once, because the names cannot be listed.
func readGauges(dst []gauge, c *Call, clk clock) []gauge {
	type found struct {
		family family
		rank   int64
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
		if !mayStateLimit(name) {
			continue
		}
		ietf = ietf || strings.HasPrefix(name, "Ratelimit")
		role := usualRoles[name]
		if role == nil {
			parsed, ok := parseHeaderName(name)
			if !ok {
				continue
			}
			role = &parsed
		}
		i := 0
		for i < len(all) && all[i].rank < role.rank {
			i++
		}
		if i == len(all) || all[i].rank != role.rank {
			if len(all) == maxFamilies {
				return dst
			}
			all = append(all, found{})
			copy(all[i+1:], all[i:])
			all[i] = found{family: role.family, rank: role.rank}
		}
		all[i].values[role.field] = strings.TrimSpace(values[0])
	}

	start := len(dst)
	for i := range all {
		f := all[i].family
		if f.style == anthropicStyle && f.unit != Requests && f.fast != (c.Lane == laneFast) {
			continue // another lane's quota
		}
		if g, ok := f.read(&all[i].values, clk); ok {
			dst = append(dst, g)
		}
	}
	if len(dst) > start {
		chooseWindows(dst[start:], providerNamed(c.Provider))
	}
	if ietf {
		dst = append(dst, readIETF(clk)...)
	}
	for i := len(dst) - 1; i >= start; i-- {
		if g := &dst[i]; g.contradictsItself() {
			dst = slices.Delete(dst, i, i+1)
		} else if g.Limit.Limit >= 0 {
			g.Remaining = min(g.Remaining, g.Limit.Limit)
		}
	}
	return dst
}

// contradictsItself reports whether more remains than rounding or a burst explains.
func (g *gauge) contradictsItself() bool {
	most := g.Limit.Limit + g.Grain/2
	if g.Window == time.Second {
		most = burstSeconds * g.Limit.Limit
	}
	return g.Limit.Limit >= 0 && g.Remaining > most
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

// read reports false for figures that are stale.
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

	if f.style == anthropicStyle && f.unit == OutputTokens {
		g.AtEnd = !hasMediaType(first(clk.header, "Content-Type"), "text/event-stream")
	}

	const stale = 5 * time.Second // well beyond rounding
	if reset, at, ok := clk.parse(values[resetField]); ok && reset.length <= month+day {
		if reset.length < -stale {
			return g, false
		}
		g.Reset, g.ResetGrain, g.at = max(reset.length, 0), reset.grain, at
		g.bare = at.IsZero() && countDigits(values[resetField]) == len(values[resetField])
	}
	return g, true
}
