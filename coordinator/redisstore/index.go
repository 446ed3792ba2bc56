package redisstore

import (
	"context"
	"encoding/binary"
	"slices"

	"github.com/redis/go-redis/v9"

	"github.com/paceline-go/paceline/internal/store"
)

// Latest implements [store.Store].
func (s *redisStore) Latest(ctx context.Context, query store.Identity) (store.Fleet, *store.Pool, error) {
	return s.latest(ctx, query, true)
}

// LatestPool implements [store.Store].
func (s *redisStore) LatestPool(ctx context.Context, query store.Identity) (*store.Pool, error) {
	_, pool, err := s.latest(ctx, query, false)
	return pool, err
}

func (s *redisStore) latest(ctx context.Context, query store.Identity, withFleet bool) (store.Fleet, *store.Pool, error) {
	count := 0
	snapshot, err := s.read(ctx, withFleet, func(id store.Identity) bool {
		count++
		return id.Matches(query)
	}, raw(query.QueryKey()), store.IndexLifetime.Milliseconds())

	s.mu.Lock()
	joined := len(s.listeners) > 0
	s.mu.Unlock()
	if err == nil && count > store.IndexAbove && joined {
		_ = s.repairIndex(ctx) // the answer stands without it
	}
	return snapshot.Fleet, snapshot.Latest(), err
}

// repairIndex makes the index agree with the pools. The index is opened first, so that
// it misses no pool that is made meanwhile.
func (s *redisStore) repairIndex(ctx context.Context) error {
	if !s.repairing.TryLock() {
		return nil
	}
	defer s.repairing.Unlock()

	fields, err := s.runIndex(ctx, "open").StringSlice()
	if err != nil {
		return err
	}
	entries := make(map[store.Key]store.Key)
	for field := range slices.Chunk(fields, 2) {
		entry := []byte(field[0] + field[len(field)-1])
		if len(entry) == 2*idSize && field[0] != "repaired" {
			entries[store.Key(binary.BigEndian.Uint64(entry))] = store.Key(binary.BigEndian.Uint64(entry[idSize:]))
		}
	}
	snapshot, err := s.Snapshot(ctx, func(store.Identity) bool { return true })
	if err != nil {
		return err
	}
	var repairs []any
	for query, pool := range store.IndexRepairs(entries, snapshot.Pools) {
		repairs = append(repairs, raw(query), raw(pool))
	}
	for batch := range slices.Chunk(repairs, 2*repairsAtOnce) {
		if err := s.runIndex(ctx, "set", batch...).Err(); err != nil {
			return err
		}
	}
	return s.runIndex(ctx, "close").Err()
}

func (s *redisStore) runIndex(ctx context.Context, action string, pairs ...any) *redis.Cmd {
	args := append([]any{action, store.IndexLifetime.Milliseconds()}, pairs...)
	return s.run(ctx, indexScript, []string{s.keys.index}, args...)
}
