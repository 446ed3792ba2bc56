package control

import (
	"cmp"
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

const (
	// NoLimit stands for the lack of a limit on calls at once, in arithmetic.
	NoLimit = math.MaxInt32 / 2

	// MaxConcurrency is the most calls at once in a pool that no guess holds back.
	MaxConcurrency = 4096

	// refusalTime is about the longest that a refusal takes to come. A new pool keeps to
	// its guess for that long, since silence does not mean acceptance yet.
	refusalTime = 300 * time.Millisecond
)

// Rules are all that is known of a pool before its provider has answered.
type Rules struct {
	Concurrency, RPM, TPM Limit
	Burst                 int   // the calls that may go at once under RPM
	Total                 Limit // calls at once over all pools

	Adaptive Adaptive
	Learn    bool // if not, only these limits and the server's waits hold
	Probe    bool // guesses yield to success, and not only to headers
}

// A Limit is a figure that is known in advance.
type Limit struct {
	Value int  // 0 for no limit
	Set   bool // by the user, which makes it a hard cap; otherwise it is a guess
}

// Adaptive is the arithmetic of package adaptive, under a user's settings.
type Adaptive interface {
	// Limits works out the limits on calls at once.
	Limits(s *AdaptiveState, b Bounds, now store.Time) AdaptiveLimits
	// Count429 adds a 429 to the history, from which the next is predicted.
	Count429(s *AdaptiveState, now store.Time)
	// Penalize raises the penalty for an overload, or else for a timeout.
	Penalize(s *AdaptiveState, b Bounds, overload bool, now store.Time)
	// Succeed ends a streak, lowers the penalty, and raises a limit that is in use.
	Succeed(s *AdaptiveState, b Bounds, now store.Time)
	// Predict works out the risk of a 429, for reports.
	Predict(e *Entry) Prediction
}

// A Prediction converts to an adaptive.Prediction, which describes it.
type Prediction struct {
	Provider, Model        string
	Probability            float64
	ShouldThrottle         bool
	RecommendedConcurrency int
	Confidence             float64
	RiskFrom, RiskUntil    time.Time
}

// Bounds are the figures within which [Adaptive] works out a pool's limits.
type Bounds struct {
	Guess    int  // where a cold pool starts
	Preset   int  // the present ceiling, to which a limit recovers
	Firm     bool // no multiplier may raise a limit past Preset
	Cap      int  // the hidden limit on calls at once; 0 for none
	InFlight int
}

// AdaptiveLimits are limits on calls at once. Each is at least 1.
type AdaptiveLimits struct {
	Learned     int // from 429s and recovery alone
	Effective   int // with the global multiplier and any penalty
	LowPriority int // for low and background calls while a 429 is likely; else 0
}

// Lifted reports whether the pool may go beyond its guessed limits.
func (r *Rules) Lifted(s *State, now store.Time) bool {
	return r.Learn && (r.Probe || s.HasHeaders(now))
}

// guess returns the calls at once with which a pool starts.
func (r *Rules) guess() int {
	if r.Concurrency.Set {
		return cmp.Or(r.Concurrency.Value, NoLimit)
	}
	return cmp.Or(r.Concurrency.Value, r.Total.Value, MaxConcurrency)
}

// Bounds returns the Bounds of a pool whose counters are at.
func (r *Rules) Bounds(s *State, at *store.Stamp) Bounds {
	lifted := r.Lifted(s, at.At)
	b := Bounds{Guess: r.guess(), Preset: r.guess(), Firm: lifted || r.Concurrency.Set, InFlight: at.InFlight}
	if !r.Learn {
		return b
	}
	switch {
	case r.Concurrency.Set || !lifted: // the setting or the guess stays
	case s.HasHeaders(at.At):
		b.Preset = max(b.Guess, MaxConcurrency)
	case at.At.Sub(at.Epoch) < refusalTime:
		b.Firm = false
	default:
		// Keep the ceiling over twice the calls accepted so far, since background calls may
		// use only half of it. The ramp, and not this, spaces calls out.
		for float64(b.Preset) <= 2*at.Accepted(store.Requests) && b.Preset < MaxConcurrency {
			b.Preset = min(2*b.Preset, MaxConcurrency)
		}
		b.Firm = b.Preset > b.Guess
	}
	if s.Concurrency > 0 && s.Concurrency < b.Preset {
		b.Preset, b.Firm = s.Concurrency, true
	}
	b.Cap = s.Inferred.Cap(at.At)
	return b
}

// Limits returns the limits on calls at once under b.
func (r *Rules) Limits(s *State, b Bounds, now store.Time) AdaptiveLimits {
	if !r.Learn {
		return AdaptiveLimits{Learned: b.Preset, Effective: b.Preset}
	}
	return r.Adaptive.Limits(&s.AdaptiveState, b, now)
}
