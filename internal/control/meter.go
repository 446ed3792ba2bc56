package control

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// A Meter is what one instance has seen of the size and length of a pool's calls. It
// changes with every call, so it is not shared.
type Meter struct {
	Latency   time.Duration // the mean; 0 until a call has ended
	deviation time.Duration // from that
	cutOff    time.Time     // when a deadline last cut a call off

	peak      int   // the most calls at once that were served
	peakAfter int64 // of the attempts after this one

	older, newer store.Stamp // of two admissions, about usualSpan apart

	largest            store.Cost // fades
	estimated, charged float64    // running means, so that large calls weigh more
	output             float64
}

// A Quote is what a call is expected to cost.
type Quote struct {
	Cost      store.Cost
	Reserved  dialect.Charge // the part that the provider charges up front
	maxTokens float64        // of the request, whether or not that includes it
}

func costOf(c dialect.Charge) store.Cost {
	return store.Cost{1, float64(c.Total), float64(c.Input), float64(c.Output)}
}

// ratio returns the tokens that are charged for each one estimated.
func (m *Meter) ratio(s *State) float64 {
	const least, most = 0.02, 8 // beyond these, a usage figure is more likely wrong
	if m.estimated == 0 {
		return cmp.Or(s.TokenRatio, 1)
	}
	return max(least, min(m.charged/m.estimated, most))
}

// Quote prices a call: the greater of what the provider reserves, and what a call
// with a usual answer ends up costing.
func (m *Meter) Quote(s *State, rule dialect.Rule, e dialect.Estimate) Quote {
	if e == (dialect.Estimate{}) {
		return Quote{Cost: store.Cost{store.Requests: 1}}
	}
	input, output := roundUp(float64(e.Text+e.Media)*m.ratio(s)), roundUp(m.output)
	if e.MaxOutput > 0 {
		output = min(output, e.MaxOutput)
	}
	if s.FreeMaxTokens || s.PaidMaxTokens {
		rule = rule.Deducting(!s.FreeMaxTokens)
	}
	q := Quote{Reserved: rule.Reserve(input, e.MaxOutput), maxTokens: float64(e.MaxOutput)}
	q.Cost = costOf(q.Reserved)
	for unit, final := range costOf(rule.Settle(q.Reserved, dialect.Usage{Input: input, Output: output})) {
		q.Cost[unit] = max(q.Cost[unit], final)
	}
	return q
}

func roundUp(x float64) int { return int(math.Ceil(min(x, math.MaxInt32) - 1e-9)) }

// unbilled returns what the calls in flight will be charged as their answers come, if
// they are like this one. Long calls count only in part, since the quota refills meanwhile.
func (q *Quote) unbilled(unit store.Unit, inFlight int, latency time.Duration) float64 {
	const horizon = 20 * time.Second
	share := horizon.Seconds() / max(horizon, latency).Seconds()
	return share * float64(inFlight) * (q.Cost[unit] - costOf(q.Reserved)[unit])
}

// checkMaxTokens finds out from a quota of tokens whether max_tokens is deducted.
func (s *State) checkMaxTokens(limit *dialect.Limit, f *Feedback) {
	q := &f.Quote
	if limit.Unit != dialect.Tokens || q.maxTokens <= limit.Grain {
		return
	}
	used, whole := limit.Limit-limit.Remaining, float64(q.Reserved.Input)+q.maxTokens
	empty := func(l dialect.Limit) bool { return hadNoRoom(&l, q) }
	switch {
	case f.throttled():
		if limit.Remaining < whole && !slices.ContainsFunc(f.Limits, empty) {
			s.deductMaxTokens(true) // the rest of the call would have fitted
		}
	case f.Refused():
	case used < q.maxTokens/2:
		s.deductMaxTokens(false) // all calls together have taken less
	case q.maxTokens > q.Cost[store.Tokens] && math.Abs(used-whole) <= float64(q.Reserved.Input)/2+limit.Grain:
		// It found the quota full and took just that, which calls as we price them do not explain.
		if f.Stamp.Taken[store.Tokens] < used/2 {
			s.deductMaxTokens(true)
		}
	}
}

func (s *State) deductMaxTokens(deducted bool) {
	s.FreeMaxTokens, s.PaidMaxTokens = !deducted, deducted
}

// Admitted notes a call that is about to be sent.
func (m *Meter) Admitted(cost *store.Cost, stamp *store.Stamp) {
	switch age := stamp.At.Sub(m.newer.At); {
	case stamp.Epoch != m.newer.Epoch: // a new instance goes by the pool's whole life
		m.older, m.newer = store.Stamp{At: stamp.Epoch}, *stamp
	case age > 2*usualSpan:
		m.older, m.newer = *stamp, *stamp
	case age > usualSpan:
		m.older, m.newer = m.newer, *stamp
	}

	const fade = 0.98
	for unit := range cost {
		m.largest[unit] = max(cost[unit], m.largest[unit]*fade)
	}
}

// UsualRate returns the calls a second that the pool has had accepted in the last few minutes.
func (m *Meter) UsualRate(latest *store.Stamp) float64 {
	since := func(then *store.Stamp) float64 {
		calls := accepted(latest, store.Requests) - accepted(then, store.Requests)
		return calls / max(time.Minute, latest.At.Sub(then.At)).Seconds()
	}
	return max(0, since(&m.older), since(&m.newer)) // the pool may have been idle between the two
}

// Served notes that the attempt with the given stamp was accepted.
func (m *Meter) Served(s *State, stamp, latest *store.Stamp) {
	a, attempt := &s.Alarm, int64(stamp.Taken[store.Requests])
	if attempt <= a.Last.Attempt {
		return
	}
	m.peak = max(m.Peak(s), a.level(stamp, latest))
	m.peakAfter = a.Last.Attempt
}

// Peak returns the most calls at once that were seen to be served since the last alarm.
func (m *Meter) Peak(s *State) int {
	if m.peakAfter != s.Alarm.Last.Attempt {
		return 0
	}
	return m.peak
}

// Finished notes how long a successful call took.
func (m *Meter) Finished(took time.Duration) {
	m.Latency = blend(m.Latency, took)
	m.deviation = blend(m.deviation, (took - m.Latency).Abs())
}

// CutOff notes a call that its deadline has cut off. It about doubles TimeNeeded if the call
// had that much, since no answer may ever come to show how long they now take.
func (m *Meter) CutOff(admitted, now time.Time) {
	if admitted.Before(m.cutOff) {
		return // calls that were in flight together say the same
	}
	m.cutOff = now
	needed := 2*min(now.Sub(admitted), m.TimeNeeded()) + time.Second
	m.deviation = max(m.deviation, (needed-m.Latency)/deviations)
}

// TimeNeeded returns how long nearly every call takes at most, or 0 if that is not known.
func (m *Meter) TimeNeeded() time.Duration { return m.Latency + deviations*m.deviation }

// Used notes a call's real usage, and returns its final charge in tokens.
func (m *Meter) Used(rule dialect.Rule, e dialect.Estimate, q *Quote, u dialect.Usage) float64 {
	final := rule.Settle(q.Reserved, u)
	if estimate := e.Text + e.Media; estimate > 0 && u.Input > 0 {
		m.estimated = blend(m.estimated, float64(estimate))
		m.charged = blend(m.charged, float64(max(1, final.Input)))
	}
	m.output = blend(m.output, float64(max(0, u.Output)))
	return float64(final.Total)
}

// Share puts the ratio of tokens in s, for new instances to start from. It does so
// only if s has none or has not changed lately, so that instances whose calls differ
// do not keep overwriting each other.
func (m *Meter) Share(s *State, now store.Time) {
	ratio := m.ratio(s)
	far := math.Abs(ratio/cmp.Or(s.TokenRatio, 1)-1) > ratioTolerance
	if far && (s.TokenRatio == 0 || now.Sub(s.Updated) > Lately) {
		s.TokenRatio = ratio
	}
}

// blend moves a running mean toward a sample. A mean of zero has had none.
func blend[T float64 | time.Duration](mean, sample T) T {
	if mean == 0 {
		return sample
	}
	return mean + T(meanWeight*float64(sample-mean))
}
