package redisstore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/paceline-go/paceline/internal/store"
)

// A redisStore is a [store.Store] whose rules run on Redis, as the scripts in lua/.
type redisStore struct {
	client     redis.UniversalClient
	cluster    clusterClient // the same client, if it is one
	ownsClient bool
	punctual   bool
	keys       keys
	name       string

	// Tests change these.
	now      func() time.Time // nil for Redis's clock
	grace    time.Duration    // reconnectGrace
	quiet    time.Duration    // pingAfter
	patience time.Duration    // answerTimeout
	large    int              // ledger.LargeFleet

	reachable     atomic.Bool   // Redis has answered, and not failed since
	subscriptions atomic.Int32  // those that are open, and have answered their last ping
	probing       chan struct{} // holds a token while a probe is out

	repairing sync.Mutex // held while the index is repaired

	mu        sync.Mutex
	listeners map[store.ID]*listener
}

type clusterClient interface{ ReloadState(context.Context) }

// These keep one script over many pools to a few milliseconds.
const (
	poolsAtOnce   = 100
	readsAtOnce   = 500
	repairsAtOnce = 1000
)

// Sync implements [store.Store].
func (s *redisStore) Sync(ctx context.Context, requests []store.SyncRequest, results []store.SyncResult) error {
	if err := store.CheckRound(requests, results); err != nil {
		return err
	}
	if requests[0].NoWait {
		return store.ErrWouldBlock
	}
	keys := append(make([]string, 0, len(s.keys.round)+len(requests)), s.keys.round...)
	args := append(make([]any, 0, 1+3*len(requests)), packInstance(&requests[0]))
	for i := range requests {
		request := &requests[i]
		if request.Key != 0 {
			keys = append(keys, s.keys.pool+hex(request.Key))
		}
		args = append(args, packRequest(request), packIdentity(request.Identity), string(request.State))
	}
	// No caller waits on a round's goroutine, so a cancellation, which comes only
	// from closing the instance, can afford to wait for the client's timeout.
	by := await
	if _, limited := ctx.Deadline(); limited && s.punctual {
		by = directly
	}
	reply, err := s.runBy(ctx, by, syncScript, keys, args...).Text()
	if err != nil {
		return err
	}
	return unpackResults([]byte(reply), requests[0].Poll, results)
}

// Prune implements [store.Store].
func (s *redisStore) Prune(ctx context.Context) error {
	shared := []string{s.keys.fleet, s.keys.pools, s.keys.crowd, s.keys.order}
	pools, err := s.run(ctx, pruneFleetScript, shared).StringSlice()
	if err != nil || len(pools) == 0 {
		return err
	}
	count := 0
	for batch := range slices.Chunk(s.keys.ofPools(pools), poolsAtOnce) {
		kept, err := s.run(ctx, prunePoolsScript, slices.Concat(shared, batch)).Int()
		if err != nil {
			return err
		}
		count += kept
	}
	if count > store.IndexAbove {
		return s.repairIndex(ctx)
	}
	return s.runIndex(ctx, "drop").Err()
}

// Close implements [store.Store].
func (s *redisStore) Close() error {
	s.mu.Lock()
	for id, l := range s.listeners {
		l.stop()
		delete(s.listeners, id)
	}
	s.mu.Unlock()
	if !s.ownsClient {
		return nil
	}
	if err := s.client.Close(); err != nil && !errors.Is(err, redis.ErrClosed) {
		return fmt.Errorf("redisstore: %w", err)
	}
	return nil
}

func (s *redisStore) String() string { return s.name }
