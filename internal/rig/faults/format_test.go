//go:build unix

package faults

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/adaptive"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/store/filestore"
	"github.com/paceline-go/paceline/resolver"
)

// The fixture was written by the first release. It must never be written again.
func TestKnowledgeOfFormatVersion1(t *testing.T) {
	dir, ctx := filepath.Join(t.TempDir(), "state"), t.Context()
	require.NoError(t, os.Mkdir(dir, 0o700))
	require.NoError(t, os.CopyFS(dir, os.DirFS(filepath.Join("..", "..", "..", "testdata", "state-v1"))))
	written := time.Date(2026, time.January, 2, 3, 4, 5, 0, time.UTC)
	now := written.Add(10 * time.Second)
	files := filestore.New(filestore.Config{Dir: dir, Now: func() time.Time { return now }})
	defer files.Close()
	r, err := resolver.New(resolver.Config{Coordinator: coordinator.Config{Store: wrap(files)}})
	require.NoError(t, err)
	defer r.Close()

	limits, err := r.Resolve(ctx, resolver.UnifiedLimitInput{Provider: "openai", Model: "gpt-4o-mini"})
	require.NoError(t, err)
	assert.Equal(t, 3, limits.Breakdown.Adaptive.LearnedConcurrency)
	assert.Equal(t, 2, limits.Breakdown.Adaptive.Historical429s)
	assert.Equal(t, resolver.FactorAdaptive, limits.LimitingFactor)
	assert.Equal(t, 600, limits.EffectiveRPM)

	state, err := r.Adaptive().State(ctx, adaptive.Pool{Provider: "openai", Model: "gpt-4o-mini"})
	require.NoError(t, err)
	assert.Equal(t, 3, state.LearnedLimit)
	assert.Equal(t, 2, state.Total429)
	assert.Equal(t, written.Add(-5*time.Second), state.Last429.UTC())

	status, err := r.Coordinator().Status(ctx)
	require.NoError(t, err)
	require.Len(t, status.Pools, 2)
	pool := status.Pools[1]
	assert.Equal(t, written.Add(10*time.Minute), pool.PausedUntil.UTC())
	assert.Equal(t, []coordinator.QuotaStatus{{Unit: "requests", Source: "stated", Limit: 600, Window: time.Minute, Remaining: 600, Capacity: 600}}, pool.Quotas)

	_, err = r.Acquire(ctx, resolver.Request{Provider: "openai", Model: "gpt-4o-mini"})
	assert.ErrorIs(t, err, resolver.ErrPaused)
}
