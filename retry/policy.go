package retry

import (
	"fmt"
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/jitter"
	"github.com/paceline-go/paceline/internal/setting"
)

// In a Policy zero asks for the default. These ask for the extremes, in the
// fields that say so.
const (
	None      = setting.None
	Unlimited = setting.Unlimited
)

const (
	defaultMaxRetries         = 3
	defaultMaxThrottleRetries = 5
	defaultBaseDelay          = 500 * time.Millisecond
	defaultMaxDelay           = 20 * time.Second
	defaultJitter             = 500 * time.Millisecond
	defaultMaxWait            = setting.DefaultMaxWait
	defaultBudgetRatio        = setting.DefaultBudgetRatio
	defaultBudgetFloor        = setting.DefaultBudgetFloor
)

// A JitterMode is a way to keep clients that failed together from coming back
// together.
type JitterMode uint8

// The modes.
const (
	AddedJitter JitterMode = iota // the whole backoff, plus up to Policy.Jitter
	EqualJitter                   // half to all of the backoff
	FullJitter                    // none to all of the backoff
)

// A Policy says how often and how soon to try again. Zero fields take their
// defaults. It holds no state, so one Policy can serve any number of calls.
type Policy struct {
	// MaxRetries is how many retries may follow failures. The default is 3;
	// None and Unlimited are accepted.
	MaxRetries int

	// MaxThrottleRetries is how many retries may follow throttles, counted
	// apart from failures. The default is 5; None and Unlimited are accepted.
	MaxThrottleRetries int

	// BaseDelay is the first backoff, which doubles with each retry. The
	// default is 0.5 s; None is accepted.
	BaseDelay time.Duration

	// MaxDelay caps the backoff before jitter. The default is 20 s; None and
	// Unlimited are accepted.
	MaxDelay time.Duration

	// Jitter is the most that AddedJitter adds to a backoff. In every mode it
	// also caps what is added to a server's wait. The default is 0.5 s; None
	// is accepted.
	Jitter time.Duration

	// JitterMode is how a backoff is randomized. The default is AddedJitter.
	JitterMode JitterMode

	// MaxWait is the longest wait that a server may ask for. A call that is
	// told to wait longer ends at once. The default is 2 minutes; None and
	// Unlimited are accepted.
	MaxWait time.Duration

	// BudgetRatio is how many retries after failures a [Budget] allows for
	// each call. The default is 0.1; None leaves only the floor, and Unlimited
	// turns the budget off.
	BudgetRatio float64

	// BudgetFloor is how many retries a minute a [Budget] allows however few
	// the calls. The default is 10; None and Unlimited are accepted.
	BudgetFloor int
}

// Validate reports the first setting that is out of range.
func (p Policy) Validate() error {
	const (
		either   = "None or Unlimited"
		onlyNone = "or None"
	)
	switch ratio := p.BudgetRatio; {
	case p.MaxRetries < Unlimited:
		return badSetting("MaxRetries", p.MaxRetries, either)
	case p.MaxThrottleRetries < Unlimited:
		return badSetting("MaxThrottleRetries", p.MaxThrottleRetries, either)
	case p.BaseDelay < None:
		return badSetting("BaseDelay", p.BaseDelay, onlyNone)
	case p.MaxDelay < Unlimited:
		return badSetting("MaxDelay", p.MaxDelay, either)
	case p.Jitter < None:
		return badSetting("Jitter", p.Jitter, onlyNone)
	case p.JitterMode > FullJitter:
		return fmt.Errorf("retry: JitterMode is %d; want AddedJitter, EqualJitter or FullJitter", p.JitterMode)
	case p.MaxWait < Unlimited:
		return badSetting("MaxWait", p.MaxWait, either)
	case math.IsNaN(ratio), math.IsInf(ratio, 0), ratio < 0 && ratio != None && ratio != Unlimited:
		return badSetting("BudgetRatio", ratio, either)
	case p.BudgetFloor < Unlimited:
		return badSetting("BudgetFloor", p.BudgetFloor, either)
	}
	return nil
}

func badSetting[T int | float64 | time.Duration](name string, value T, extremes string) error {
	return fmt.Errorf("retry: %s is %v; want a positive value, 0 for the default, %s", name, value, extremes)
}

// Delay returns a backoff: min(MaxDelay, BaseDelay × 2^attempt), with jitter.
// Attempts count from 0, so Delay(0) comes before the first retry.
func (p Policy) Delay(attempt int) time.Duration {
	attempt = max(attempt, 0)
	base := setting.Resolve(p.BaseDelay, defaultBaseDelay, forever)
	delay := setting.Resolve(p.MaxDelay, defaultMaxDelay, forever)
	if base <= delay>>attempt { // shifting this way cannot overflow
		delay = base << attempt
	}

	switch p.JitterMode {
	case EqualJitter:
		return delay - jitter.UpTo(delay/2)
	case FullJitter:
		return jitter.UpTo(delay)
	default:
		return jittered(delay, p.jitter())
	}
}

func (p Policy) jitter() time.Duration { return setting.Resolve(p.Jitter, defaultJitter, forever) }

const forever time.Duration = math.MaxInt64

// jittered returns d plus a random part of most, without overflow.
func jittered(d, most time.Duration) time.Duration {
	return d + jitter.UpTo(min(most, forever-d))
}
