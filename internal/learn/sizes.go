package learn

import (
	"cmp"
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// Sizes is what one instance has seen of a pool's calls. It changes with every
// call, so it is not shared; only the ratio is, when it has moved far.
type Sizes struct {
	Largest store.Cost // fades
	Latency time.Duration

	estimated, charged float64 // running means, so that large calls weigh more
	output             float64
	shared             float64 // the ratio that it last shared
}

// A Quote is what a call is expected to cost.
type Quote struct {
	Cost     store.Cost
	Reserved dialect.Charge // the part that the provider charges up front
}

func costOf(c dialect.Charge) store.Cost {
	return store.Cost{1, float64(c.Total), float64(c.Input), float64(c.Output)}
}

func (s *Sizes) ratio(k *Knowledge) float64 {
	if s.estimated == 0 {
		return cmp.Or(k.Ratio, 1)
	}
	return max(0.02, min(s.charged/s.estimated, 8))
}

// Quote prices a call: the greater of what the provider reserves, and what a call
// with a usual answer ends up costing.
func (s *Sizes) Quote(k *Knowledge, rule dialect.Rule, e dialect.Estimate) Quote {
	if e == (dialect.Estimate{}) {
		return Quote{Cost: store.Cost{store.Requests: 1}}
	}
	input, output := ceil(float64(e.Text+e.Media)*s.ratio(k)), ceil(s.output)
	if e.MaxOutput > 0 {
		output = min(output, e.MaxOutput)
	}
	reserved := rule.Reserve(input, e.MaxOutput)
	q := Quote{Cost: costOf(reserved), Reserved: reserved}
	for unit, final := range costOf(rule.Settle(reserved, dialect.Usage{Input: input, Output: output})) {
		q.Cost[unit] = max(q.Cost[unit], final)
	}
	return q
}

// Admitted notes a call that is about to be sent.
func (s *Sizes) Admitted(cost *store.Cost) {
	for unit := range cost {
		s.Largest[unit] = max(cost[unit], s.Largest[unit]*0.98)
	}
}

// Ended notes how long a successful call took.
func (s *Sizes) Ended(took time.Duration) {
	s.Latency = time.Duration(blend(float64(s.Latency), float64(took), 0.1))
}

// Used notes a call's real usage, and returns its final charge in tokens.
func (s *Sizes) Used(rule dialect.Rule, e dialect.Estimate, q *Quote, u dialect.Usage) float64 {
	final := rule.Settle(q.Reserved, u)
	if estimate := e.Text + e.Media; estimate > 0 && u.Input > 0 {
		s.estimated = blend(s.estimated, float64(estimate), 0.1)
		s.charged = blend(s.charged, float64(max(1, final.Input)), 0.1)
	}
	s.output = blend(s.output, float64(max(0, u.Output)), 0.1)
	return float64(final.Total)
}

// Share puts the ratio in k, for new instances to start from, if it has moved far
// since this instance last did.
func (s *Sizes) Share(k *Knowledge) {
	ratio := s.ratio(k)
	if far := func(from float64) bool { return math.Abs(ratio/cmp.Or(from, 1)-1) > 0.2 }; far(k.Ratio) && far(s.shared) {
		k.Ratio = ratio
	}
}

// Shared notes that the store has taken a ratio from Share.
func (s *Sizes) Shared(ratio float64) { s.shared = ratio }

// Unbilled returns what the calls in flight beside a call will be charged as
// their answers come, less the part that has time to refill before then.
func (s *Sizes) Unbilled(q *Quote, inFlight int) (unbilled store.Cost) {
	const horizon = 20 * time.Second
	weight := float64(inFlight) * horizon.Seconds() / max(horizon, s.Latency).Seconds()
	for unit, upFront := range costOf(q.Reserved) {
		unbilled[unit] = weight * (q.Cost[unit] - upFront)
	}
	return unbilled
}
