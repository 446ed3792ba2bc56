package circuit_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/circuit"
)

var errDown = errors.New("down")

func newBreaker(t *testing.T, config circuit.Config) *circuit.Breaker {
	t.Helper()
	b, err := circuit.New(config)
	require.NoError(t, err)
	return b
}

func allowed(t *testing.T, b *circuit.Breaker) circuit.Ticket {
	t.Helper()
	ticket, err := b.Allow()
	require.NoError(t, err)
	return ticket
}

func refused(t *testing.T, b *circuit.Breaker, state circuit.State, left time.Duration) {
	t.Helper()
	_, err := b.Allow()
	require.ErrorIs(t, err, circuit.ErrOpen)
	var open *circuit.OpenError
	require.ErrorAs(t, err, &open)
	require.Equal(t, state, open.State)
	require.Equal(t, left, time.Until(open.Until))
}

func fail(t *testing.T, b *circuit.Breaker, n int) {
	t.Helper()
	for range n {
		allowed(t, b).Failure()
	}
}

// halfOpen returns a default Breaker whose next call is a probe.
func halfOpen(t *testing.T) *circuit.Breaker {
	t.Helper()
	b := new(circuit.Breaker)
	fail(t, b, 5)
	time.Sleep(30 * time.Second)
	return b
}

func TestDefaultCycle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := new(circuit.Breaker)
		fail(t, b, 4)
		require.Equal(t, circuit.Closed, b.State())
		fail(t, b, 1)
		refused(t, b, circuit.Open, 30*time.Second)

		time.Sleep(30*time.Second - 1)
		require.Equal(t, circuit.Open, b.State())
		time.Sleep(time.Nanosecond)
		require.Equal(t, circuit.HalfOpen, b.State())
		allowed(t, b).Failure()
		refused(t, b, circuit.Open, 30*time.Second)

		time.Sleep(30 * time.Second)
		probe := allowed(t, b)
		refused(t, b, circuit.HalfOpen, 30*time.Second)
		probe.Success()
		fail(t, b, 4)
		require.Equal(t, circuit.Closed, b.State(), "the count starts afresh")
	})
}

func TestOnlySuccessEndsARun(t *testing.T) {
	b := new(circuit.Breaker)
	fail(t, b, 4)
	allowed(t, b).Success()
	fail(t, b, 4)
	for range 100 {
		allowed(t, b).Neutral()
	}
	require.Equal(t, circuit.Closed, b.State())
	fail(t, b, 1)
	require.Equal(t, circuit.Open, b.State())
}

func TestSettings(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBreaker(t, circuit.Config{Threshold: 2, OpenFor: time.Second, ProbeTimeout: time.Minute})
		fail(t, b, 2)
		refused(t, b, circuit.Open, time.Second)
		time.Sleep(time.Second)
		allowed(t, b)
		refused(t, b, circuit.HalfOpen, time.Minute)

		b = newBreaker(t, circuit.Config{Threshold: circuit.Unlimited})
		fail(t, b, 1000)
		require.Equal(t, circuit.Closed, b.State())

		b = newBreaker(t, circuit.Config{OpenFor: circuit.None, ProbeTimeout: circuit.Unlimited})
		fail(t, b, 5)
		allowed(t, b)
		time.Sleep(1000 * time.Hour)
		_, err := b.Allow()
		require.ErrorIs(t, err, circuit.ErrOpen)
	})
}

func TestBadSettings(t *testing.T) {
	for want, config := range map[string]circuit.Config{
		"Threshold is -1":      {Threshold: circuit.None},
		"Threshold is -3":      {Threshold: -3},
		"OpenFor is -1s":       {OpenFor: -time.Second},
		"OpenFor is -2ns":      {OpenFor: circuit.Unlimited},
		"ProbeTimeout is -1ns": {ProbeTimeout: circuit.None},
	} {
		_, err := circuit.New(config)
		assert.ErrorContains(t, err, want)
	}
}

func TestNeutralProbeStepsAside(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := halfOpen(t)
		first := allowed(t, b)
		first.Neutral()
		second := allowed(t, b)
		first.Neutral()
		refused(t, b, circuit.HalfOpen, 30*time.Second)

		second.Failure()
		second.Neutral()
		refused(t, b, circuit.Open, 30*time.Second)
	})
}

func TestSilentProbeExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := halfOpen(t)
		first := allowed(t, b)
		time.Sleep(30*time.Second - 1)
		refused(t, b, circuit.HalfOpen, 1)
		time.Sleep(time.Nanosecond)
		slow := allowed(t, b)

		first.Failure()
		first.Neutral()
		refused(t, b, circuit.HalfOpen, 30*time.Second)

		time.Sleep(time.Minute)
		allowed(t, b)
		slow.Success()
		require.Equal(t, circuit.Closed, b.State(), "a slow answer is still an answer")
	})
}

func TestReportsFromAnEarlierStateAreIgnored(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := new(circuit.Breaker)
		stale := []circuit.Ticket{{}, allowed(t, b)}
		report := func() {
			for _, ticket := range stale {
				ticket.Failure()
				ticket.Success()
				ticket.Neutral()
			}
		}
		fail(t, b, 5)
		time.Sleep(10 * time.Second)
		report()
		refused(t, b, circuit.Open, 20*time.Second)

		time.Sleep(20 * time.Second)
		stale = append(stale, allowed(t, b))
		stale[2].Failure()
		time.Sleep(30 * time.Second)
		probe := allowed(t, b)
		report()
		refused(t, b, circuit.HalfOpen, 30*time.Second)

		probe.Success()
		fail(t, b, 4)
		report()
		require.Equal(t, circuit.Closed, b.State())
		fail(t, b, 1)
		require.Equal(t, circuit.Open, b.State())
	})
}

func TestOnChangeMayUseTheBreaker(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var (
			b    *circuit.Breaker
			seen []string
		)
		b = newBreaker(t, circuit.Config{OnChange: func(from, to circuit.State) {
			assert.Equal(t, to, b.State())
			seen = append(seen, fmt.Sprint(from, " > ", to))
		}})
		fail(t, b, 5)
		time.Sleep(30 * time.Second)
		allowed(t, b).Neutral()
		allowed(t, b).Success()
		assert.Equal(t, []string{"closed > open", "open > half-open", "half-open > closed"}, seen)
	})
}

func TestWaitersFollowOneProbe(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := new(circuit.Breaker)
		fail(t, b, 5)
		start := time.Now()

		// Each call takes a second. The first probe fails, the second steps
		// aside, the third never reports and the fourth succeeds.
		var (
			wg    sync.WaitGroup
			calls atomic.Int64
			went  [100]time.Duration
		)
		for range went {
			wg.Go(func() {
				ticket, err := b.Wait(t.Context())
				assert.NoError(t, err)
				n := calls.Add(1)
				went[n-1] = time.Since(start) / time.Second
				time.Sleep(time.Second)
				switch n {
				case 1:
					ticket.Failure()
				case 2:
					ticket.Neutral()
				case 3:
				default:
					ticket.Success()
				}
			})
		}
		wg.Wait()
		assert.Equal(t, []time.Duration{30, 61, 62, 92, 93}, went[:5])
		assert.EqualValues(t, 93, went[99])
	})
}

func TestWaitEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := new(circuit.Breaker)
		fail(t, b, 5)
		start := time.Now()

		ctx, cancel := context.WithTimeout(t.Context(), 29*time.Second)
		defer cancel()
		_, err := b.Wait(ctx)
		assert.ErrorIs(t, err, circuit.ErrOpen)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Zero(t, time.Since(start))

		ctx, cancel = context.WithCancel(t.Context())
		time.AfterFunc(time.Second, cancel)
		_, err = b.Wait(ctx)
		assert.Equal(t, context.Canceled, err)
		assert.Equal(t, time.Second, time.Since(start))

		// A probe may report at any moment, so a near deadline is worth waiting for.
		time.Sleep(29 * time.Second)
		time.AfterFunc(time.Second, allowed(t, b).Success)
		ctx, cancel = context.WithTimeout(t.Context(), 2*time.Second)
		defer cancel()
		_, err = b.Wait(ctx)
		assert.NoError(t, err)
	})
}

func TestDo(t *testing.T) {
	for name, tt := range map[string]struct {
		fn   func(cancel func()) error
		want circuit.State
	}{
		"success":         {func(func()) error { return nil }, circuit.Closed},
		"error":           {func(func()) error { return errDown }, circuit.Open},
		"timeout":         {func(func()) error { return context.DeadlineExceeded }, circuit.Open},
		"canceled":        {func(func()) error { return fmt.Errorf("get: %w", context.Canceled) }, circuit.HalfOpen},
		"canceled, cause": {func(cancel func()) error { cancel(); return errDown }, circuit.HalfOpen},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				b := halfOpen(t)
				ctx, cancel := context.WithCancel(t.Context())
				defer cancel()
				err := b.Do(ctx, func(context.Context) error { return tt.fn(cancel) })
				assert.Equal(t, tt.fn(cancel), err)
				assert.Equal(t, tt.want, b.State())
				_, err = b.Allow()
				assert.Equal(t, tt.want == circuit.Open, err != nil)
			})
		})
	}
}

func TestDoWithAPanickingFunction(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		boom := func(context.Context) error { panic("boom") }
		b := halfOpen(t)
		assert.PanicsWithValue(t, "boom", func() { _ = b.Do(t.Context(), boom) })

		done, cancel := context.WithCancel(t.Context())
		cancel()
		assert.Equal(t, context.Canceled, b.Do(done, boom))

		allowed(t, b)
		assert.ErrorIs(t, b.Do(t.Context(), boom), circuit.ErrOpen)
	})
}

func TestConcurrentFailuresOpenOnce(t *testing.T) {
	var changes atomic.Int64
	b := newBreaker(t, circuit.Config{OpenFor: time.Hour, OnChange: func(_, _ circuit.State) { changes.Add(1) }})
	var wg sync.WaitGroup
	for range 200 {
		wg.Go(func() { _ = b.Do(t.Context(), func(context.Context) error { return errDown }) })
	}
	wg.Wait()
	assert.EqualValues(t, 1, changes.Load())
}

func TestText(t *testing.T) {
	until := time.Date(2030, 1, 2, 3, 4, 5, 0, time.UTC)
	assert.EqualError(t, &circuit.OpenError{State: circuit.Open, Until: until},
		"circuit: breaker is open until 2030-01-02T03:04:05Z")
	assert.EqualError(t, &circuit.OpenError{State: circuit.HalfOpen, Until: until},
		"circuit: breaker is half-open until its probe reports, or 2030-01-02T03:04:05Z")
	assert.Equal(t, "State(9)", circuit.State(9).String())
}

func succeed(context.Context) error { return nil }

func TestSuccessAllocatesNothing(t *testing.T) {
	var b circuit.Breaker
	assert.Zero(t, testing.AllocsPerRun(100, func() { _ = b.Do(t.Context(), succeed) }))
}

func BenchmarkAllow(b *testing.B) {
	var breaker circuit.Breaker
	for b.Loop() {
		ticket, _ := breaker.Allow()
		ticket.Success()
	}
}

func BenchmarkDo(b *testing.B) {
	var breaker circuit.Breaker
	ctx := b.Context()
	for b.Loop() {
		_ = breaker.Do(ctx, succeed)
	}
}
