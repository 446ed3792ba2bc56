package learn

import (
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// Learned returns the limit on calls at once, with the recovery that time has
// brought. It is between 1 and the ceiling.
func (r *Rules) Learned(k *Knowledge, now store.Time) int {
	limit, _ := r.recovered(k, now)
	return limit
}

// recovered also returns when the last step of recovery fell due.
func (r *Rules) recovered(k *Knowledge, now store.Time) (limit int, since store.Time) {
	preset := r.Preset(k, now)
	if k.Limit == 0 || r.NoLearning {
		return preset, now
	}
	limit = min(k.Limit, r.Ceiling(k, now))
	steps := max(0, int64(now.Sub(k.Since)/r.Interval))
	for i := int64(0); i < steps && limit < preset; i++ {
		limit = min(preset, max(limit+1, ceil(float64(limit)*r.Recovery)))
	}
	return limit, k.Since.Add(time.Duration(steps) * r.Interval)
}

// setLimit stores a limit. One that is back at the preset is stored as none, so
// that it follows a change of preset.
func (r *Rules) setLimit(k *Knowledge, limit int, now store.Time) {
	_, k.Since = r.recovered(k, now)
	if k.Limit = max(1, limit); k.Limit == r.Preset(k, now) || k.Limit >= r.Ceiling(k, now) && !r.Probe {
		k.Limit, k.Since = 0, 0
	}
}

// Effective returns the limit that is enforced: the learned one, times the
// global multiplier and divided by any penalty. It never passes a set cap.
func (r *Rules) Effective(k *Knowledge, now store.Time) int {
	limit := r.Learned(k, now)
	if r.NoLearning {
		return limit
	}
	limit = floor(float64(limit) * r.Multiplier)
	if r.Concurrency.Set || r.Lifted(k, now) {
		limit = min(limit, r.Ceiling(k, now))
	}
	if k.Penalty > 0 {
		if k.PenaltyBase > 0 {
			limit = min(limit, k.PenaltyBase)
		}
		limit = floor(float64(limit) / (k.Penalty + 1))
	}
	return max(1, limit)
}

// inUse returns the figure from which a cut or a penalty starts. Halving a
// ceiling that nobody was near would change nothing.
func (r *Rules) inUse(k *Knowledge, inFlight int, now store.Time) int {
	const largestGuess = 8
	return min(r.Learned(k, now), max(inFlight, min(r.guess(), largestGuess)))
}

// Record429 counts a refusal and cuts the limit. The calls in flight matter only
// where the ceiling is above the guess.
func (r *Rules) Record429(k *Knowledge, inFlight int, now store.Time) {
	from := r.Learned(k, now)
	if r.Ceiling(k, now) > r.guess() {
		from = r.inUse(k, inFlight, now)
	}
	r.cut(k, from, now)
}

func (r *Rules) cut(k *Knowledge, from int, now store.Time) {
	k.count429(now)
	limit := floor(float64(from) * r.Reduction)
	switch {
	case k.Streak >= 5:
		limit = 1
	case k.Streak >= 3:
		limit /= 2
	}
	k.Limit, k.Since = max(1, limit), now
}

func (k *Knowledge) count429(now store.Time) {
	k.Generation++
	k.Streak++
	k.Total++
	copy(k.History[1:], k.History[:])
	k.History[0] = now
}

// RecordSuccess ends the streak. A response time of 0 is not known.
func (k *Knowledge) RecordSuccess(responseTime time.Duration) {
	k.Streak = 0
	if responseTime > 0 {
		k.Latency = time.Duration(blend(float64(k.Latency), float64(responseTime), 0.2))
	}
}

// The weights of penalties.
const (
	RateLimitPenalty = 2
	CapacityPenalty  = 1.5
	TimeoutPenalty   = 1
	SchemaPenalty    = 0.5
)

// RaisePenalty adds to the penalty, up to 3.
func (r *Rules) RaisePenalty(k *Knowledge, weight float64, inFlight int, now store.Time) {
	if k.Penalty == 0 && r.Ceiling(k, now) > r.guess() {
		k.PenaltyBase = r.inUse(k, inFlight, now)
	}
	k.Penalty = min(3, k.Penalty+weight)
}

// LowerPenalty halves the penalty, and drops what is left below 0.1.
func (k *Knowledge) LowerPenalty() {
	if k.Penalty /= 2; k.Penalty < 0.1 {
		k.Penalty, k.PenaltyBase = 0, 0
	}
}

// blend moves a running mean toward a sample. A mean of zero has had none.
func blend(mean, sample, weight float64) float64 {
	if mean == 0 {
		return sample
	}
	return mean + weight*(sample-mean)
}
