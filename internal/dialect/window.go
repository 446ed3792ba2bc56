package dialect

import "time"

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
	return g.Limit.Limit - g.Remaining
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
