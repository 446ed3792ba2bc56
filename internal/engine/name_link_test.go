package engine

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/store"
)

// A lingeringStore takes a second over a lookup, even if that is canceled.
type lingeringStore struct {
	store.Store
	lookups atomic.Int64 // in progress
}

func (s *lingeringStore) LatestPool(ctx context.Context, query store.Identity) (*store.Pool, error) {
	s.lookups.Add(1)
	defer s.lookups.Add(-1)
	time.Sleep(time.Second)
	return s.Store.LatestPool(ctx, query)
}

func TestCloseWaitsForALookup(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, total: 1, limits: map[string]int{"a": 1}}
		in, slow := r.instance(), &lingeringStore{Store: &r.store}
		in.Config.Store = slow
		req := Request{Pool: store.Identity{Provider: "a"}, Older: store.Identity{Provider: "a", Model: "older"}}
		call := r.begin(t.Context(), in, req)
		require.EqualValues(t, 1, slow.lookups.Load())

		require.NoError(t, in.Close())
		assert.Zero(t, slow.lookups.Load())
		synctest.Wait()
		assert.ErrorIs(t, call.err, ErrClosed)
	})
}
