// Package meter measures the size and length of the calls that one instance makes in a pool,
// and quotes the cost of the next.
package meter

import (
	"cmp"
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/control/hidden"
	"github.com/paceline-go/paceline/internal/control/stated"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

const (
	// meanWeight is the weight of a new sample in the running means of size and latency.
	meanWeight = 0.1

	// largestFade is what each call leaves of the memory of the largest.
	largestFade = 0.98

	// deviations is how far above the mean latency, in mean deviations, nearly all calls end.
	deviations = 4

	// An instance's ratio of tokens replaces the stored one if they differ by the share
	// ratioTolerance, and the state has not changed for ratioRest.
	ratioTolerance = 0.15
	ratioRest      = 30 * time.Second
)

// A Meter is what one instance has seen of the size and length of a pool's calls. It
// changes with every call, so it is not shared.
type Meter struct {
	Latency   time.Duration // the mean; 0 until a call has ended
	deviation time.Duration // from that
	cutOff    time.Time     // when a deadline last cut a call off

	observer hidden.Observer
	traffic  stated.Traffic

	estimated, charged float64 // running means, so that large calls weigh more
	output             float64
}

// ratio returns the tokens that are charged for each one estimated.
func (m *Meter) ratio(s *control.State) float64 {
	const least, most = 0.02, 8 // beyond these, a usage figure is more likely wrong
	if m.estimated == 0 {
		return cmp.Or(s.TokenRatio, 1)
	}
	return max(least, min(m.charged/m.estimated, most))
}

// Quote prices a call: the greater of what the provider reserves, and what a call
// with a usual answer ends up costing.
func (m *Meter) Quote(s *control.State, rule dialect.Rule, e dialect.Estimate) control.Quote {
	if e == (dialect.Estimate{}) {
		return control.Quote{Cost: store.Cost{store.Requests: 1}}
	}
	input, output := roundUp(float64(e.Text+e.Media)*m.ratio(s)), roundUp(m.output)
	if e.MaxOutput > 0 {
		output = min(output, e.MaxOutput)
	}
	if s.FreeMaxTokens || s.PaidMaxTokens {
		rule = rule.Deducting(!s.FreeMaxTokens)
	}
	q := control.Quote{Reserved: rule.Reserve(input, e.MaxOutput), MaxTokens: float64(e.MaxOutput)}
	q.Cost = stated.CostOf(q.Reserved)
	for unit, final := range stated.CostOf(rule.Settle(q.Reserved, dialect.Usage{Input: input, Output: output})) {
		q.Cost[unit] = max(q.Cost[unit], final)
	}
	return q
}

func roundUp(x float64) int { return int(math.Ceil(min(x, math.MaxInt32) - 1e-9)) }

// Admitted notes a call that is about to be sent.
func (m *Meter) Admitted(cost *store.Cost, stamp *store.Stamp) {
	m.observer.Admitted(stamp)
	largest := &m.traffic.Largest
	for unit := range cost {
		largest[unit] = max(cost[unit], largest[unit]*largestFade)
	}
}

// Recent returns the size and length of recent calls.
func (m *Meter) Recent() *stated.Traffic { return &m.traffic }

// UsualRate returns the calls a second that the pool has had accepted in the last few minutes.
func (m *Meter) UsualRate(latest *store.Stamp) float64 { return m.observer.UsualRate(latest) }

// Served notes that the attempt with the given stamp was accepted.
func (m *Meter) Served(s *control.State, stamp, latest *store.Stamp) {
	m.observer.Served(&s.Alarm, stamp, latest)
}

// Peak returns the most calls at once that were seen to be served since the last alarm.
func (m *Meter) Peak(s *control.State) int { return m.observer.Peak(&s.Alarm) }

// Finished notes how long a successful call took.
func (m *Meter) Finished(took time.Duration) {
	m.Latency = blend(m.Latency, took)
	m.traffic.Latency = m.Latency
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
func (m *Meter) Used(rule dialect.Rule, e dialect.Estimate, q *control.Quote, u dialect.Usage) float64 {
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
func (m *Meter) Share(s *control.State, now store.Time) {
	ratio := m.ratio(s)
	far := math.Abs(ratio/cmp.Or(s.TokenRatio, 1)-1) > ratioTolerance
	if far && (s.TokenRatio == 0 || now.Sub(s.Updated) > ratioRest) {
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
