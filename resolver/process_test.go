package resolver_test

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/resolver"
)

// peer does as it is told with the default Resolver, and answers each line.
func peer(c *testproc.Child) error {
	r, err := resolver.Default()
	if err != nil {
		return err
	}
	for ctx := context.Background(); ; {
		switch command, argument, _ := strings.Cut(c.ReadLine(), " "); command {
		case "429":
			c.Sendf("%v", r.Adaptive().Record429(ctx, sonnetPool))
		case "success":
			c.Sendf("%v", r.Adaptive().RecordSuccess(ctx, sonnetPool, time.Second))
		case "limit":
			result, err := resolver.ResolveUnifiedLimits(inputOf(sonnet))
			if err != nil {
				return err
			}
			permits, err := r.AcquireBatch(ctx, sonnet, 100)
			if err != nil {
				return err
			}
			for _, p := range permits {
				p.Release()
			}
			_, err = r.Coordinator().Status(ctx) // by which time the store has heard
			c.Sendf("reports %d, holds %d, %v", result.EffectiveConcurrency, len(permits), err)
		case "settle":
			_, err := r.Coordinator().Status(ctx) // by which time the store has heard
			c.Sendf("settled %v", err)
		case "acquire":
			req := local
			if err := req.Priority.UnmarshalText([]byte(argument)); err != nil {
				return err
			}
			go func() {
				_, err := r.Acquire(ctx, req)
				c.Sendf("admitted %v", err)
			}()
		}
	}
}

func TestLearningCrossesProcesses(t *testing.T) {
	t.Setenv("PI_COORDINATOR_PATH", t.TempDir())
	t.Setenv("PI_PROVIDER_LIMIT_ANTHROPIC_RPM", "unlimited")
	t.Setenv("PI_LIMIT_PROBE", "false")
	limitIs := func(p *testproc.Process, want int) {
		t.Helper()
		p.Send("limit")
		p.Expect(fmt.Sprintf("reports %d, holds %[1]d, <nil>", want))
	}
	a, b := testproc.Start(t, "peer"), testproc.Start(t, "peer")
	limitIs(b, 4)
	a.Send("429")
	a.Expect("<nil>")
	limitIs(b, 2)

	a.Kill()
	b.Kill()
	assert.Equal(t, resolver.FactorAdaptive, resolve(t, sonnet).LimitingFactor)
	var later []*testproc.Process
	for range 3 {
		p := testproc.Start(t, "peer")
		p.Send("success")
		p.Expect("<nil>")
		limitIs(p, 2) // no process brings the recovery forward
		later = append(later, p)
	}
	assert.Equal(t, 2, resolve(t, sonnet).EffectiveConcurrency)
	r := open(t, resolver.Config{})
	status, err := r.Coordinator().Status(t.Context())
	require.NoError(t, err)
	assert.Len(t, status.Instances, 3, "reports add no instance")

	n, err := r.Adaptive().Reset(t.Context(), "anthropic", "")
	require.NoError(t, err)
	assert.Equal(t, 1, n)
	for _, p := range later {
		limitIs(p, 4)
	}
}

func TestPriorityCrossesProcesses(t *testing.T) {
	t.Setenv("PI_COORDINATOR_PATH", t.TempDir())
	t.Setenv("PI_LIMIT_MAX_TOTAL_LLM", "2")
	r := open(t, resolver.Config{})
	held, err := r.AcquireBatch(t.Context(), local, 2)
	require.NoError(t, err)
	require.Len(t, held, 2)
	waiting := func(n int) {
		t.Helper()
		require.Eventually(t, func() bool {
			result, err := r.Resolve(t.Context(), inputOf(local))
			return err == nil && result.Breakdown.Scheduler.Waiting == n
		}, 30*time.Second, 5*time.Millisecond)
	}

	batch, interactive := testproc.Start(t, "peer"), testproc.Start(t, "peer")
	for range 5 {
		batch.Send("acquire background")
	}
	waiting(5)
	interactive.Send("acquire high")
	waiting(6)

	// A call counts as waiting from its first round, but has no place in line yet if that round
	// only brought it the pool's state.
	interactive.Send("settle")
	interactive.Expect("settled <nil>")

	held[0].Release()
	select {
	case line := <-interactive.Lines():
		assert.Equal(t, "admitted <nil>", line)
	case line := <-batch.Lines():
		t.Fatalf("background went first: %s", line)
	}
	held[1].Release()
	batch.Expect("admitted <nil>")
}
