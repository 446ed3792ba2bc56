package adaptive

import (
	"cmp"
	"fmt"
	"time"

	"github.com/paceline-go/paceline/internal/learn"
	"github.com/paceline-go/paceline/internal/setting"
)

// None as a PredictionThreshold throttles at any risk at all.
const None = setting.None

// Config holds a Controller's settings. Zero fields take their defaults.
type Config struct {
	// GlobalMultiplier scales every learned limit, though never past one that
	// the user set. It is from 0.1 to 2, and the default is 1.
	GlobalMultiplier float64

	// ReductionFactor is what a 429 leaves of a limit. It is from 0.1 to 0.9, and
	// the default is 0.5.
	ReductionFactor float64

	// RecoveryFactor is how a limit grows in each RecoveryInterval without a
	// 429. It is above 1 and at most 2, and the default is 1.05.
	RecoveryFactor float64

	// RecoveryInterval is from a second to a day. The default is 2 minutes.
	RecoveryInterval time.Duration

	// DisablePrediction stops the risk of a 429 from throttling anything.
	DisablePrediction bool

	// PredictionThreshold is the probability of a 429 above which to throttle. It
	// is at most 1, and the default is 0.15; None is accepted.
	PredictionThreshold float64
}

// Validate reports the first setting that is out of range.
func (c Config) Validate() error {
	s := c.settings()
	within := func(x, low, high float64) bool { return x >= low && x <= high } // false for NaN
	switch {
	case !within(s.Multiplier, 0.1, 2):
		return fmt.Errorf("adaptive: GlobalMultiplier is %v; want 0.1 to 2", c.GlobalMultiplier)
	case !within(s.Reduction, 0.1, 0.9):
		return fmt.Errorf("adaptive: ReductionFactor is %v; want 0.1 to 0.9", c.ReductionFactor)
	case !within(s.Recovery, 1, 2) || s.Recovery == 1:
		return fmt.Errorf("adaptive: RecoveryFactor is %v; want more than 1, up to 2", c.RecoveryFactor)
	case s.Interval < time.Second || s.Interval > 24*time.Hour:
		return fmt.Errorf("adaptive: RecoveryInterval is %v; want 1s to 24h", c.RecoveryInterval)
	case !within(s.Threshold, 0, 1):
		return fmt.Errorf("adaptive: PredictionThreshold is %v; want up to 1, or None", c.PredictionThreshold)
	}
	return nil
}

// settings returns c with its zero fields filled in.
func (c Config) settings() learn.Settings {
	d := learn.Defaults()
	s := learn.Settings{
		Multiplier:   cmp.Or(c.GlobalMultiplier, d.Multiplier),
		Reduction:    cmp.Or(c.ReductionFactor, d.Reduction),
		Recovery:     cmp.Or(c.RecoveryFactor, d.Recovery),
		Interval:     cmp.Or(c.RecoveryInterval, d.Interval),
		Threshold:    cmp.Or(c.PredictionThreshold, d.Threshold),
		NoPrediction: c.DisablePrediction,
	}
	if s.Threshold == None {
		s.Threshold = 0
	}
	return s
}
