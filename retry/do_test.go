package retry_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/retry"
)

var errOdd = errors.New("something odd")

// attempts returns when each attempt began, for a function that always ends in err.
func attempts(t *testing.T, p retry.Policy, err error) (times []time.Duration) {
	t.Helper()
	start := time.Now()
	got := p.Do(t.Context(), func(context.Context) error {
		times = append(times, time.Since(start))
		return err
	})
	assert.Equal(t, err, got)
	return times
}

func TestDoByStatus(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for want, statuses := range map[int][]int{
			1: {200, 204, 304, 400, 401, 403, 404, 422, 501, 505},
			4: {408, 500, 502, 503, 504, 529},
			6: {429},
		} {
			for _, status := range statuses {
				assert.Len(t, attempts(t, retry.Policy{}, check(status, "")), want, "status %d", status)
			}
		}
	})
}

func TestDoByError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, badURL := url.Parse("http://a b/429/rate limit exceeded") //nolint:staticcheck // the error is what is wanted
		for _, tt := range []struct {
			err  error
			want []time.Duration
		}{
			{errOdd, []time.Duration{0, 500 * ms, 1500 * ms, 3500 * ms}},
			{context.DeadlineExceeded, []time.Duration{0, 500 * ms, 1500 * ms, 3500 * ms}},
			{retry.Throttle(errOdd, 0), []time.Duration{0, 500 * ms, 1500 * ms, 3500 * ms, 7500 * ms, 15500 * ms}},
			{retry.Throttle(errOdd, 3*ms), []time.Duration{0, 3 * ms, 6 * ms, 9 * ms, 12 * ms, 15 * ms}},
			{retry.Throttle(errOdd, time.Hour), []time.Duration{0}},
			{fmt.Errorf("saving: %w", retry.Permanent(errOdd)), []time.Duration{0}},
			{context.Canceled, []time.Duration{0}},
			{badURL, []time.Duration{0}},
		} {
			assert.Equal(t, tt.want, attempts(t, retry.Policy{Jitter: retry.None}, tt.err), "%v", tt.err)
		}
	})
}

func TestDoObeysRetryAfter(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, wait := range []time.Duration{time.Second, 7 * time.Second, 2 * time.Minute} {
			for _, status := range []int{429, 503} {
				for range 50 {
					time.Sleep(time.Until(time.Now().Truncate(time.Second).Add(time.Second)))
					for _, err := range []error{
						check(status, "", "Retry-After", fmt.Sprint(wait.Seconds())),
						check(status, "", "Retry-After", time.Now().Add(wait).UTC().Format(http.TimeFormat)),
					} {
						times := attempts(t, retry.Policy{}, err)
						require.Greater(t, len(times), 1)
						require.GreaterOrEqual(t, times[1], wait)
						require.LessOrEqual(t, times[1], wait*105/100)
					}
				}
			}
		}
	})
}

func TestJitterSpreadsACrowd(t *testing.T) {
	// peak is the most first retries that 1,000 clients make in any 50 ms slot.
	peak := func(p retry.Policy) int {
		slots := map[time.Duration]int{}
		synctest.Test(t, func(t *testing.T) {
			var (
				wg sync.WaitGroup
				mu sync.Mutex
			)
			for range 1000 {
				wg.Go(func() {
					back := attempts(t, p, errOdd)[1]
					mu.Lock()
					defer mu.Unlock()
					slots[back/(50*ms)]++
				})
			}
			wg.Wait()
		})
		return slices.Max(slices.Collect(maps.Values(slots)))
	}
	assert.Equal(t, 1000, peak(retry.Policy{Jitter: retry.None}))
	assert.Less(t, peak(retry.Policy{}), 170)
	assert.Less(t, peak(retry.Policy{JitterMode: retry.FullJitter}), 170)
	assert.Less(t, peak(retry.Policy{JitterMode: retry.EqualJitter}), 290)
}

func TestDoAndItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		calls, start := 0, time.Now()
		fn := func(context.Context) error {
			calls++
			return retry.Throttle(errOdd, time.Minute)
		}

		ctx, cancel := context.WithTimeout(t.Context(), 59*time.Second)
		defer cancel()
		assert.EqualError(t, retry.Policy{}.Do(ctx, fn), "something odd")
		assert.Zero(t, time.Since(start), "a wait past the deadline is not slept")

		ctx, cancel = context.WithCancel(t.Context())
		time.AfterFunc(time.Second, cancel)
		err := retry.Policy{}.Do(ctx, fn)
		assert.ErrorIs(t, err, context.Canceled)
		assert.ErrorIs(t, err, errOdd)
		assert.Equal(t, time.Second, time.Since(start))

		assert.Equal(t, context.Canceled, retry.Policy{}.Do(ctx, fn))
		assert.ErrorContains(t, retry.Policy{MaxRetries: -5}.Do(t.Context(), fn), "MaxRetries is -5")
		assert.Equal(t, 2, calls)
	})
}

func TestDoWithBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var budget retry.Budget
		calls := 0
		for range 20 {
			err := retry.Policy{}.DoWithBudget(t.Context(), &budget, func(context.Context) error {
				calls++
				return errOdd
			})
			assert.Equal(t, errOdd, err)
		}
		assert.Equal(t, 30, calls)
	})
}

func TestSuccessAllocatesNothing(t *testing.T) {
	var budget retry.Budget
	ok := &http.Response{StatusCode: http.StatusOK}
	assert.Zero(t, testing.AllocsPerRun(100, func() {
		_ = retry.Policy{}.DoWithBudget(t.Context(), &budget, func(context.Context) error { return retry.CheckResponse(ok) })
	}))
}

func BenchmarkDoWithBudget(b *testing.B) {
	var (
		p      retry.Policy
		budget retry.Budget
	)
	ctx := b.Context()
	for b.Loop() {
		_ = p.DoWithBudget(ctx, &budget, func(context.Context) error { return nil })
	}
}
