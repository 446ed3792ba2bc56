package dialect

import (
	"cmp"
	"time"
)

// burstSeconds is how many seconds' worth a quota of one second may have saved up.
const burstSeconds = 2

// chooseWindows gives each gauge of one response a window, and its reset a unit.
func chooseWindows(gauges []gauge, p *provider) {
	perSecond := arePerSecond(gauges)
	for i := range gauges {
		g := &gauges[i]
		if perSecond && g.Window == 0 && g.Reset <= burstSeconds*time.Second {
			g.Window = time.Second
		}
		if g.bare {
			g.chooseResetUnit()
		}
		g.chooseWindow(p)
	}
}

// arePerSecond recognizes Together's figures behind a gateway. A short reset alone
// may be the end of a minute, so it also takes a remainder above the limit, or a
// quota of tokens that has no reset of its own.
func arePerSecond(gauges []gauge) bool {
	var short, confirmed bool
	for i := range gauges {
		switch g := &gauges[i]; {
		case g.Window != 0 || g.Limit.Limit <= 0:
		case g.style == plainStyle && g.Unit == Requests:
			short = 0 < g.Reset && g.Reset <= burstSeconds*time.Second
			confirmed = confirmed || g.Remaining > g.Limit.Limit
		case g.style == openAIStyle && g.Unit == Tokens:
			confirmed = confirmed || g.Reset < 0
		}
	}
	return short && confirmed
}

// chooseResetUnit reads a bare reset as milliseconds if that is how long a steady
// refill would take. While seconds are possible too, the match must be exact.
func (g *gauge) chooseResetUnit() {
	window := cmp.Or(g.Window, time.Minute)
	if g.used() == 0 || g.Reset <= 0 {
		return
	}
	inMillis := *g
	inMillis.Reset, inMillis.ResetGrain = g.Reset/1000, time.Millisecond
	exact := inMillis.refillsExactlyOver(window)
	// With one unit used, any short reset would fit a remainder that was rounded down.
	near := g.used() > 1 && inMillis.refillsOver(window)
	secondsFit := g.Reset <= window+time.Second || g.Window == 0 && g.refillsExactlyOver(day)
	if exact || near && !secondsFit {
		*g = inMillis
	}
}

// chooseWindow fills in a window that the headers did not name.
//
// A reset is weak evidence. A steady refill makes it proportional to what was
// used, but a fixed or sliding window of a minute can give any reset up to a
// minute whatever was used, and so can look like a day's quota by chance.
func (g *gauge) chooseWindow(p *provider) {
	if g.Window != 0 {
		return
	}
	documented := p.tokenWindow
	if g.Unit == Requests {
		documented = p.requestWindow
	}
	beyondMinute := g.Reset > time.Minute+max(g.ResetGrain, time.Second)

	switch {
	case documented != 0 && g.Reset <= 2*documented:
		g.Window = documented
	case g.style == plainStyle:
		g.Window, g.Assumed = g.shortestWindow(), true
		if beyondMinute && g.Reset <= day && g.at.Equal(g.at.Truncate(day)) && !g.at.IsZero() {
			g.Window, g.Assumed = day, false // it ends at midnight UTC
		}
	case p.sliced && g.Unit == Requests && g.looksSliced():
		g.Limit.Limit, g.Window = g.Limit.Limit/6, 10*time.Second
	case g.refillsOver(time.Minute):
		g.Window, g.Assumed = time.Minute, p.refill == atOnce
	case p.refill == unknownRefill && g.isPerSecond():
		g.Window = time.Second
	case g.refillsOver(day) && (beyondMinute || p.refill == steadily || g.isExactlyDaily()):
		g.Window = day
	case g.Reset > time.Hour || g.Reset > 2*time.Minute && p.refill == unknownRefill:
		g.Window, g.Assumed = max(day, g.shortestWindow()), true
	default:
		g.Window, g.Assumed = time.Minute, true
	}
}

// shortestWindow returns the shortest usual window that can have this reset.
func (g *gauge) shortestWindow() time.Duration {
	for _, window := range [...]time.Duration{time.Minute, time.Hour, day} {
		if g.Reset <= window+max(g.ResetGrain, time.Second) {
			return window
		}
	}
	return month
}

// used is 0 unless the limit and the remainder are both stated.
func (g *gauge) used() float64 {
	if g.Limit.Limit <= 0 || g.Remaining < 0 {
		return 0
	}
	return max(g.Limit.Limit-g.Remaining, 0)
}

// timeFor returns how long n units take to come back at a steady rate.
func (g *gauge) timeFor(n float64, window time.Duration) time.Duration {
	return scale(window, n/g.Limit.Limit)
}

// refillsOver reports whether the reset is what a steady refill over this
// window would give. The remainder was rounded down, by up to one unit.
func (g *gauge) refillsOver(window time.Duration) bool {
	used := g.used()
	if used == 0 || g.Reset <= 0 {
		return false
	}
	least := g.timeFor(0.98*(used-1-g.Grain), window) - g.ResetGrain
	most := g.timeFor(1.02*(used+g.Grain), window) + g.ResetGrain
	return least <= g.Reset && g.Reset <= most
}

// refillsExactlyOver is refillsOver for a remainder that needed no rounding.
func (g *gauge) refillsExactlyOver(window time.Duration) bool {
	return (g.Reset - g.timeFor(g.used(), window)).Abs() <= g.ResetGrain
}

// isPerSecond recognizes a bucket that refills in a second, if its reset is fine
// enough to tell. A minute's bucket that holds only a short burst reads the same when it
// is nearly empty, so such a reading shows nothing.
func (g *gauge) isPerSecond() bool {
	burst := g.Limit.Limit * burstSeconds / 60
	mayBeBurst := burst >= burstSeconds && g.Remaining <= burst
	return !mayBeBurst && g.used() > 1 && g.Reset >= 10*g.ResetGrain && g.refillsOver(time.Second)
}

// isExactlyDaily recognizes the first calls on a full daily bucket, by a match
// too fine to be chance. A whole minute is what a sliding window would say.
func (g *gauge) isExactlyDaily() bool {
	return g.ResetGrain < time.Second && g.Reset < 59*time.Second &&
		(g.Reset-g.timeFor(g.used(), day)).Abs() <= time.Millisecond
}

// looksSliced reports whether the limit is a minute's and the remainder that
// of ten seconds. A mistake costs nothing, because the rate is the same.
func (g *gauge) looksSliced() bool {
	slice := g.Limit.Limit / 6
	if slice < 1 || g.Remaining < 0 {
		return false
	}
	if g.Reset < 0 {
		return g.Remaining == slice-1
	}
	return g.Remaining < slice && g.Reset <= 10*time.Second
}
