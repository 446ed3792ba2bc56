package retry

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/paceline-go/paceline/internal/setting"
)

const (
	// A Budget remembers the present period and the whole minute before it.
	budgetPeriod  = 10 * time.Second
	budgetPeriods = 7

	// Calls are dated in batches, which spares most of them the clock and the
	// lock. At worst one batch of old calls passes for new.
	budgetBatch = 32
)

// A Budget keeps retries from multiplying the load on a service that is down.
// Share one among all calls to that service.
//
// It allows a retry after a failure while the retries of the last minute or so
// stay within 10% of the calls started in that time, or within 10 if that is
// more. [Policy.BudgetRatio] and [Policy.BudgetFloor] set those numbers. Quiet
// times save nothing up, and retries after throttles are not counted.
//
// The zero value is ready to use. A Budget has a fixed size, is safe for
// concurrent use and must not be copied.
type Budget struct {
	undated atomic.Int64 // calls that are not in periods yet

	mu      sync.Mutex
	began   time.Time            // the start of periods[0]
	periods [budgetPeriods]tally // newest first
}

type tally struct{ calls, retries int64 }

func (b *Budget) countCall() {
	if b.undated.Add(1) < budgetBatch {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.advanceLocked(time.Now())
}

// spend takes one retry from the budget, if p's numbers leave one.
func (b *Budget) spend(p Policy) bool {
	if p.BudgetRatio == Unlimited {
		return true
	}
	ratio := setting.Resolve(p.BudgetRatio, defaultBudgetRatio, math.MaxFloat64)
	floor := setting.Resolve(p.BudgetFloor, defaultBudgetFloor, math.MaxInt)

	b.mu.Lock()
	defer b.mu.Unlock()
	b.advanceLocked(time.Now())

	var total tally
	for _, period := range b.periods {
		total.calls += period.calls
		total.retries += period.retries
	}
	const rounding = 1e-9 // 0.29 × 100 falls just short of 29
	if float64(total.retries+1) > max(float64(floor), ratio*float64(total.calls)+rounding) {
		return false
	}
	b.periods[0].retries++
	return true
}

// advanceLocked forgets the periods that are too old, and puts the undated
// calls in the present one.
func (b *Budget) advanceLocked(now time.Time) {
	switch passed := int64(now.Sub(b.began) / budgetPeriod); {
	case passed >= budgetPeriods:
		clear(b.periods[:])
		b.began = now
	case passed > 0:
		copy(b.periods[passed:], b.periods[:])
		clear(b.periods[:passed])
		b.began = b.began.Add(time.Duration(passed) * budgetPeriod)
	}
	b.periods[0].calls += b.undated.Swap(0)
}
