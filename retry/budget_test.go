package retry_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/retry"
)

// outage makes calls that always fail, and counts their retries.
func outage(ctx context.Context, p retry.Policy, budget *retry.Budget, calls int) (retries int) {
	for range calls {
		seq := p.Start(budget)
		retries += granted(ctx, &seq, failed)
	}
	return retries
}

func TestBudgetSize(t *testing.T) {
	for _, tt := range []struct {
		policy      retry.Policy
		calls, want int
	}{
		{retry.Policy{}, 2, 6},
		{retry.Policy{}, 50, 10},
		{retry.Policy{}, 109, 10},
		{retry.Policy{}, 110, 11},
		{retry.Policy{}, 10000, 1000},
		{retry.Policy{BudgetRatio: 0.29}, 100, 29},
		{retry.Policy{BudgetRatio: retry.None, BudgetFloor: 4}, 1000, 4},
		{retry.Policy{BudgetFloor: retry.None}, 9, 0},
		{retry.Policy{BudgetRatio: retry.Unlimited}, 100, 300},
		{retry.Policy{BudgetFloor: retry.Unlimited}, 100, 300},
	} {
		synctest.Test(t, func(t *testing.T) {
			assert.Equal(t, tt.want, outage(t.Context(), tt.policy, new(retry.Budget), tt.calls), "%+v", tt)
		})
	}
}

func TestBudgetOverTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			p      retry.Policy
			budget retry.Budget
		)
		for range 100_000 {
			p.Start(&budget)
		}
		time.Sleep(70 * time.Second)
		assert.Equal(t, 10, outage(t.Context(), p, &budget, 20), "old calls save nothing up")
		time.Sleep(time.Minute)
		assert.Zero(t, outage(t.Context(), p, &budget, 20))
		time.Sleep(10 * time.Second)
		assert.Equal(t, 10, outage(t.Context(), p, &budget, 20), "the floor comes back")

		time.Sleep(time.Hour)
		retries := 0
		for range 600 {
			retries += outage(t.Context(), p, &budget, 50)
			time.Sleep(time.Second)
		}
		assert.LessOrEqual(t, retries, 3000)
		assert.GreaterOrEqual(t, retries, 2950)
	})
}

func TestBudgetPaysOnlyForRetriesAfterFailures(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var budget retry.Budget
		seq := retry.Policy{MaxRetries: retry.Unlimited, MaxThrottleRetries: retry.Unlimited}.Start(&budget)
		short, cancel := context.WithTimeout(t.Context(), ms)
		defer cancel()
		assert.Zero(t, granted(short, &seq, failed))
		assert.Equal(t, 1000, granted(t.Context(), &seq, throttled))
		assert.Equal(t, 10, granted(t.Context(), &seq, failed))
		assert.Equal(t, 1000, granted(t.Context(), &seq, throttled))
	})
}

func TestBudgetUnderConcurrency(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			budget  retry.Budget
			retries atomic.Int64
			wg      sync.WaitGroup
		)
		for range 1000 {
			wg.Go(func() {
				seq := retry.Policy{}.Start(&budget)
				time.Sleep(time.Second)
				retries.Add(int64(granted(t.Context(), &seq, failed)))
			})
		}
		wg.Wait()
		assert.EqualValues(t, 100, retries.Load())
	})
}
