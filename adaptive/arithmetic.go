package adaptive

import (
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/store"
)

const (
	// From the third 429 in a row a cut is halved again, and from the fifth it leaves 1.
	halvingStreak = 3
	floorStreak   = 5

	maxPenalty = 3
	minPenalty = 0.1

	// responseWeight is the weight of a new response time in their running mean.
	responseWeight = 0.2
)

var penaltyWeights = [...]float64{RateLimit: 2, Capacity: 1.5, Timeout: 1, SchemaViolation: 0.5}

// arithmetic is a Config with its defaults filled in. Its methods are the controller:
// both a [Controller] and admission work through them. They are functions of a state
// and the time, so any number of processes recover no faster than one.
type arithmetic Config

// Limits implements [control.Adaptive].
func (a arithmetic) Limits(s *control.AdaptiveState, b control.Bounds, now store.Time) control.AdaptiveLimits {
	learned := a.learned(s, b, now)
	effective := floor(float64(learned) * a.GlobalMultiplier)
	if b.Firm {
		effective = min(effective, b.Preset)
	}
	if s.Penalty > 0 {
		if s.PenaltyBase > 0 {
			effective = min(effective, s.PenaltyBase)
		}
		effective = floor(float64(effective) / (s.Penalty + 1))
	}

	limits := control.AdaptiveLimits{Learned: learned, Effective: max(1, effective)}
	if p := probability(s, now); a.throttles(p) {
		limits.LowPriority = recommended(learned, p)
	}
	return limits
}

// learned returns the lower of the limit that Record429 has left and the cap that
// admission has measured.
func (a arithmetic) learned(s *control.AdaptiveState, b control.Bounds, now store.Time) int {
	limit, _ := a.recovered(s, b.Preset, now)
	if b.Cap > 0 {
		return min(limit, b.Cap)
	}
	return limit
}

// recovered returns the stored limit after one step of recovery for each interval that
// has passed, and the time of the last such step.
func (a arithmetic) recovered(s *control.AdaptiveState, preset int, now store.Time) (limit int, since store.Time) {
	if s.Limit == 0 {
		return preset, now
	}
	limit = min(s.Limit, preset)
	elapsed := max(0, now.Sub(s.Since)).Truncate(a.RecoveryInterval)
	for left := elapsed; left > 0 && limit < preset; left -= a.RecoveryInterval {
		limit = min(preset, max(limit+1, ceil(float64(limit)*a.RecoveryFactor)))
	}
	return limit, s.Since.Add(elapsed)
}

// inUse returns the figure from which a cut or a penalty starts. Where the preset has
// been lifted, halving a ceiling that nobody was near would change nothing.
func (a arithmetic) inUse(s *control.AdaptiveState, b control.Bounds, now store.Time) int {
	learned := a.learned(s, b, now)
	if b.Preset <= b.Guess {
		return learned
	}
	return min(learned, max(b.InFlight, min(b.Guess, defaultPreset)))
}

// cut counts a 429 and lowers the limit.
func (a arithmetic) cut(s *control.AdaptiveState, b control.Bounds, now store.Time) {
	limit := floor(float64(a.inUse(s, b, now)) * a.ReductionFactor)
	a.Count429(s, now)
	switch {
	case s.Streak >= floorStreak:
		limit = 1
	case s.Streak >= halvingStreak:
		limit /= 2
	}
	s.Limit, s.Since = max(1, limit), now
}

// Count429 implements [control.Adaptive].
func (arithmetic) Count429(s *control.AdaptiveState, now store.Time) {
	s.Streak++
	s.Total++
	copy(s.History[1:], s.History[:])
	s.History[0] = now
}

// Succeed implements [control.Adaptive].
func (a arithmetic) Succeed(s *control.AdaptiveState, b control.Bounds, now store.Time) {
	s.Streak = 0
	lowerPenalty(s)
	if s.Limit == 0 {
		return
	}
	limit, since := a.recovered(s, b.Preset, now)
	switch {
	case limit >= b.Preset: // store no limit, so that it follows a change of preset
		s.Limit, s.Since = 0, 0
	case b.InFlight >= limit:
		s.Limit, s.Since = limit+1, since
	}
}

// Penalize implements [control.Adaptive].
func (a arithmetic) Penalize(s *control.AdaptiveState, b control.Bounds, overload bool, now store.Time) {
	fault := Timeout
	if overload {
		fault = Capacity
	}
	a.raisePenalty(s, b, fault, now)
}

func (a arithmetic) raisePenalty(s *control.AdaptiveState, b control.Bounds, fault Fault, now store.Time) {
	if s.Penalty == 0 && b.Preset > b.Guess {
		s.PenaltyBase = a.inUse(s, b, now)
	}
	s.Penalty = min(maxPenalty, s.Penalty+penaltyWeights[fault])
}

func lowerPenalty(s *control.AdaptiveState) {
	s.Penalty /= 2
	if s.Penalty < minPenalty {
		s.Penalty, s.PenaltyBase, s.PenaltyUntil = 0, 0, 0
	}
}

func noteResponseTime(s *control.AdaptiveState, took time.Duration) {
	switch {
	case took == 0:
	case s.Latency == 0:
		s.Latency = took
	default:
		s.Latency += time.Duration(responseWeight * float64(took-s.Latency))
	}
}

// floor and ceil allow for products such as 0.29 × 100, which falls just short of 29.

func floor(x float64) int { return int(math.Floor(min(x, math.MaxInt32) + 1e-9)) }

func ceil(x float64) int { return int(math.Ceil(min(x, math.MaxInt32) - 1e-9)) }
