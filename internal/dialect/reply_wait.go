package dialect

import (
	"cmp"
	"regexp"
	"strings"
	"time"
)

// briefWait is the longest wait for which a spent allowance counts as a throttle.
// Some come back steadily: 1,000 requests a day is one every 86 seconds.
const briefWait = 5 * time.Minute

// wait returns how long the server asked for, from its most exact source.
func (f *fault) wait(c Call, why cause, gauges []gauge, clk clock) (wait span, inferred bool) {
	if why.kind == Success || why.kind == Final || why.kind == TooLarge || why == noQuota {
		return span{}, false
	}
	told := cmp.Or(
		retryAfter(clk),
		// RetryInfo drops the fraction that the message beside it has.
		longer(f.delay, waitIn(f.prose)),
		retryAfter(clock{f.header, clk.now, clk.now}),
	)
	until := func(t time.Time) span { return span{length: t.Sub(clk.now)} }
	switch {
	case why == dailyQuota && f.violatesDaily():
		if told.length < briefWait { // the delay of a minute's quota, given by mistake
			return until(nextPacificMidnight(clk.now)), false
		}
	case told.length > 0:
	case f.hasCode(monthlySpendCode):
		year, month, _ := clk.now.UTC().Date()
		return until(time.Date(year, month+1, 1, 0, 0, 0, 0, time.UTC)), false
	case why == planAllowance:
		return f.untilRenewed(clk), false
	case why == tooFast || why == dailyQuota || why == monthlyQuota:
		told = f.untilFits(c, why, gauges)
		if told.length == 0 && strings.Contains(f.prose, "free-models-per-day") {
			return until(clk.now.Truncate(day).Add(day)), false
		}
		return told, told.length > 0
	}
	return told, false
}

var timeInProse = regexp.MustCompile(`(\d{4}-\d\d-\d\d)[ t](\d\d:\d\d:\d\d)(?:\.\d+)?(z| ?utc\b|[+-]\d\d:\d\d)?`)

// untilRenewed returns the time until the instant at which a plan's allowance is
// said to come back, or the zero span.
func (f *fault) untilRenewed(clk clock) span {
	var inProse string
	if m := timeInProse.FindStringSubmatch(f.prose); m != nil {
		zone := cmp.Or(m[3], "+08:00") // Z.ai gives China's time without saying so
		if zone == "z" || strings.HasSuffix(zone, "utc") {
			zone = "Z"
		}
		inProse = m[1] + "T" + m[2] + zone
	}
	wait, _, _ := clk.parse(cmp.Or(f.resetsAt, first(clk.header, unifiedReset), inProse))
	return longer(span{}, wait)
}

// retryAfter gives the zero span unless the headers ask for a positive wait.
func retryAfter(clk clock) span {
	for _, name := range [...]string{"Retry-After-Ms", "X-Ms-Retry-After-Ms"} {
		if wait, rest, _ := cutSpan(first(clk.header, name), time.Millisecond); wait.length > 0 && rest == "" {
			return wait
		}
	}
	if wait, _, _ := clk.parse(first(clk.header, "Retry-After")); wait.length > 0 {
		return wait
	}
	return span{}
}

var waitWords = regexp.MustCompile(`(?:try again|retry|resets?|wait)[ _-]?(in|after|delay|for)?([_-]ms)?["':= ]+(?:about |~)?`)

// waitIn finds a phrase such as "try again in 1m2.5s" in lower-case text.
func waitIn(prose string) (wait span) {
	for _, m := range waitWords.FindAllStringSubmatchIndex(prose, maxFaultParts) {
		var bare time.Duration // "retry 3 of 5" is no wait, but "retry-after: 3" is
		switch {
		case m[4] >= 0:
			bare = time.Millisecond
		case m[2] >= 0 && prose[m[2]:m[3]] == "after":
			bare = time.Second
		}
		if found, rest, _ := cutSpan(prose[m[1]:], bare); !strings.HasPrefix(rest, "-") && found.length < maxWait { // not a date
			wait = longer(wait, found)
		}
	}
	return wait
}

// untilFits works out from the quotas' resets when this call will fit in all.
func (f *fault) untilFits(c Call, why cause, gauges []gauge) span {
	charge := RuleFor(c.Provider, c.API).Reserve(c.Estimate.Text+c.Estimate.Media, c.Estimate.MaxOutput)
	needs := [...]float64{Tokens: float64(charge.Total), InputTokens: float64(charge.Input), OutputTokens: float64(charge.Output), Concurrency: 1}
	q := quotaIn(f.prose)
	if q.Window != 0 && q.requested > 0 {
		needs[q.Unit] = q.requested
	}

	// A reset with no remainder may be that of a quota with room to spare, so it
	// counts only if no quota is seen to be short.
	var short, blamed, other span
	for i := range gauges {
		g := &gauges[i]
		need := max(needs[g.Unit], 1)
		switch {
		case g.Reset <= 0, why != tooFast && g.Window < day && !g.Assumed:
		case g.Remaining >= need+g.Grain/2:
		case g.Remaining >= 0:
			short = longer(short, g.untilHolds(need, providerNamed(c.Provider)))
		case g.Unit == Requests && f.hasCode("requests"), g.Unit == Tokens && f.hasCode("tokens"):
			blamed = longer(blamed, span{g.Reset, g.ResetGrain})
		default:
			other = longer(other, span{g.Reset, g.ResetGrain})
		}
	}
	var figured span
	if q.Window != 0 && q.Remaining >= 0 && q.requested > q.Remaining {
		figured.length = scale(q.Window, (q.requested-q.Remaining)/q.Limit.Limit)
	}
	return cmp.Or(short, blamed, figured, other)
}

// untilHolds returns when the quota will have room for need. That is before its
// reset only if it refills steadily.
func (g *gauge) untilHolds(need float64, p *provider) span {
	steady := g.style == anthropicStyle ||
		g.style == openAIStyle && (p.refill == steadily || p.refill == unknownRefill && g.refillsOver(g.Window))
	reset := g.Reset
	if g.style == anthropicStyle {
		reset += g.ResetGrain // its instants are rounded down
	}
	if !steady || g.used() == 0 {
		return span{reset, g.ResetGrain}
	}
	least := max(g.Remaining-g.Grain/2, 0)
	share := min((need-least)/(g.Limit.Limit-least), 1)
	return span{scale(reset, share), scale(g.ResetGrain, share)}
}

// nextPacificMidnight is when Google's daily quotas reset. It applies the rule
// for summer time itself, because a container may have no zone database.
func nextPacificMidnight(now time.Time) time.Time {
	sundayFrom := func(year int, month time.Month, date int) time.Time {
		t := time.Date(year, month, date, 0, 0, 0, 0, time.UTC)
		return t.AddDate(0, 0, (7-int(t.Weekday()))%7)
	}
	for date := now.UTC().Truncate(day); ; date = date.Add(day) {
		behind := 8 * time.Hour
		// Clocks change at 2:00, so each Sunday's midnight is still on the old time.
		if date.After(sundayFrom(date.Year(), time.March, 8)) && !date.After(sundayFrom(date.Year(), time.November, 1)) {
			behind = 7 * time.Hour
		}
		if midnight := date.Add(behind); midnight.After(now) {
			return midnight
		}
	}
}
