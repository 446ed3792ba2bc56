package adaptive

import (
	"cmp"
	"fmt"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/setting"
)

// None as a PredictionThreshold throttles at any risk at all.
const None = setting.None

// Config holds a Controller's settings. Zero fields take their defaults.
type Config struct {
	// GlobalMultiplier scales every learned limit, though never past one that
	// the user set. It is from 0.1 to 2, and the default is 1.
	GlobalMultiplier float64

	// ReductionFactor is what [Controller.Record429] leaves of a limit. It does not
	// apply to the 429s that a Transport meets. It is from 0.1 to 0.9, and the
	// default is 0.5.
	ReductionFactor float64

	// RecoveryFactor is how a limit that Record429 has cut grows in each
	// RecoveryInterval. It is above 1 and at most 2, and the default is 1.05.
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
	s := c.withDefaults()
	within := func(x, low, high float64) bool { return x >= low && x <= high } // false for NaN
	switch {
	case !within(s.GlobalMultiplier, 0.1, 2):
		return fmt.Errorf("adaptive: GlobalMultiplier is %v; want 0.1 to 2", c.GlobalMultiplier)
	case !within(s.ReductionFactor, 0.1, 0.9):
		return fmt.Errorf("adaptive: ReductionFactor is %v; want 0.1 to 0.9", c.ReductionFactor)
	case !within(s.RecoveryFactor, 1, 2) || s.RecoveryFactor == 1:
		return fmt.Errorf("adaptive: RecoveryFactor is %v; want more than 1, up to 2", c.RecoveryFactor)
	case s.RecoveryInterval < time.Second || s.RecoveryInterval > 24*time.Hour:
		return fmt.Errorf("adaptive: RecoveryInterval is %v; want 1s to 24h", c.RecoveryInterval)
	case !within(s.PredictionThreshold, 0, 1):
		return fmt.Errorf("adaptive: PredictionThreshold is %v; want up to 1, or None", c.PredictionThreshold)
	}
	return nil
}

func (c Config) withDefaults() arithmetic {
	c.GlobalMultiplier = cmp.Or(c.GlobalMultiplier, 1)
	c.ReductionFactor = cmp.Or(c.ReductionFactor, 0.5)
	c.RecoveryFactor = cmp.Or(c.RecoveryFactor, 1.05)
	c.RecoveryInterval = cmp.Or(c.RecoveryInterval, 2*time.Minute)
	c.PredictionThreshold = cmp.Or(c.PredictionThreshold, 0.15)
	if c.PredictionThreshold == None {
		c.PredictionThreshold = 0
	}
	return arithmetic(c)
}

// rules returns the rules of a Controller that works alone.
func (c Config) rules() control.Rules {
	return control.Rules{Adaptive: c.withDefaults(), Learn: true}
}

// arithmeticOf returns the settings in rules. Only this package implements [control.Adaptive].
func arithmeticOf(rules control.Rules) arithmetic {
	a, _ := rules.Adaptive.(arithmetic)
	return a
}
