package filestore

import (
	"context"
	"errors"
	"maps"
	"os"
	"slices"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/ledger"
)

// The index (see [store.IndexAbove]) is a hash table in a file of blocks. The first
// block holds the time of the last repair. Each other holds entries of a query's Key and
// a pool's, in any order, with zeros for free ones.
const (
	indexMagic = "PLix"
	blockSize  = 1024
	entrySize  = 16

	// A pool has up to 4 entries, so a new table is a quarter full at most. It is
	// replaced long before a block is likely to overflow.
	newPoolsPerBlock = 4
	maxPoolsPerBlock = 6

	// repairsAtOnce bounds how long a repair holds the lock.
	repairsAtOnce = 256
)

var errIndexFull = errors.New("a block of the index is full")

// An index is the open file. Only the holder of the lock writes to it.
type index struct {
	file
	blocks   int64 // of entries
	repaired store.Time
}

func openIndex(dir directory, flag int) (*index, error) {
	f, err := openFile(dir.path(indexName), flag)
	if err != nil {
		return nil, err
	}
	size, _ := f.stat()
	header := make([]byte, preambleSize+8)
	_, err = f.read(header, 0)
	if err != nil || size < 2*blockSize || checkPreamble(header, indexMagic, f.path) != nil {
		f.close()
		return nil, errDamaged
	}
	return &index{f, size/blockSize - 1, store.Time(le.Uint64(header[preambleSize:]))}, nil
}

// createIndex replaces the index with an empty one, which is not yet believed.
func createIndex(dir directory, pools int) (*index, error) {
	path, blocks := dir.path(indexName), int64(pools/newPoolsPerBlock+1)
	draft, err := openDraft(path)
	if err != nil {
		return nil, err
	}
	err = errors.Join(draft.write(appendPreamble(nil, indexMagic), 0), draft.truncate((blocks+1)*blockSize))
	f, err := commitDraft(&draft, path, err)
	return &index{file: f, blocks: blocks}, err
}

// find returns the pool for a query, or zero, and the offset of the entry that holds
// or could hold it. The offset is zero if the block is full.
func (x *index) find(query store.Key) (pool store.Key, offset int64, err error) {
	var block [blockSize]byte
	start := blockSize * (1 + int64(query>>1)%x.blocks) // a Key's lowest bit is always set
	_, err = x.read(block[:], start)
	for at := int64(0); at < blockSize; at += entrySize {
		switch store.Key(le.Uint64(block[at:])) {
		case query:
			return store.Key(le.Uint64(block[at+8:])), start + at, err
		case 0:
			offset = start + at
		}
	}
	return 0, offset, err
}

// set enters the pool for a query, or removes the query if pool is zero.
func (x *index) set(query, pool store.Key) error {
	old, offset, err := x.find(query)
	switch {
	case err != nil || old == pool:
		return err
	case offset == 0:
		return errIndexFull
	case pool == 0:
		query = 0
	}
	return x.write(le.AppendUint64(le.AppendUint64(nil, uint64(query)), uint64(pool)), offset)
}

func (x *index) setRepaired(wall store.Time) error {
	return x.write(le.AppendUint64(nil, uint64(wall)), preambleSize)
}

func (x *index) entries() (map[store.Key]store.Key, error) {
	all, block := make(map[store.Key]store.Key), make([]byte, blockSize)
	for i := range x.blocks {
		if _, err := x.read(block, blockSize*(1+i)); err != nil {
			return nil, err
		}
		for entry := range slices.Chunk(block, entrySize) {
			all[store.Key(le.Uint64(entry))] = store.Key(le.Uint64(entry[8:]))
		}
	}
	delete(all, 0)
	return all, nil
}

// indexPools enters pools in the index, if there is one. The caller holds the lock. A
// failure is no reason to fail a call, so it only keeps the index from being believed.
func (s *Store) indexPools(requests []*store.SyncRequest) {
	x, err := openIndex(s.dir, os.O_RDWR)
	if err != nil {
		return
	}
	defer x.close()
	for _, request := range requests {
		for _, query := range request.Identity.QueryKeys() {
			if x.set(query, request.Key) != nil {
				_ = x.setRepaired(0)
			}
		}
	}
}

// repairIndex makes the index agree with the pools, of which there are about count.
// The index is opened first, so that it misses no pool that is made meanwhile.
func (s *Store) repairIndex(ctx context.Context, count int) error {
	if !s.repairing.TryLock() {
		return nil
	}
	defer s.repairing.Unlock()

	var x *index
	err := s.locked(ctx, false, func() (err error) {
		x, err = openIndex(s.dir, os.O_RDWR)
		if err == nil && x.blocks*maxPoolsPerBlock >= int64(count) {
			return nil
		}
		if err == nil {
			x.close()
		}
		x, err = createIndex(s.dir, count)
		return err
	})
	if err != nil {
		return err
	}
	defer x.close()

	entries, err := x.entries()
	if err != nil {
		return err
	}
	snapshot, err := s.Snapshot(ctx, func(store.Identity) bool { return true })
	if err != nil {
		return err
	}
	repairs := store.IndexRepairs(entries, snapshot.Pools)
	for batch := range slices.Chunk(slices.Collect(maps.Keys(repairs)), repairsAtOnce) {
		err := s.locked(ctx, false, func() (err error) {
			for _, query := range batch {
				err = errors.Join(err, x.set(query, repairs[query]))
			}
			return err
		})
		if errors.Is(err, errIndexFull) {
			x.close()             // Windows removes no open file
			_ = os.Remove(x.path) // it may be full of garbage
		}
		if err != nil {
			return err
		}
	}
	return x.setRepaired(s.wall())
}

// Latest implements [store.Store].
func (s *Store) Latest(ctx context.Context, query store.Identity) (store.Fleet, *store.Pool, error) {
	return s.latest(ctx, query, s.alive)
}

// LatestPool implements [store.Store].
func (s *Store) LatestPool(ctx context.Context, query store.Identity) (*store.Pool, error) {
	_, pool, err := s.latest(ctx, query, func(store.ID) bool { return false })
	return pool, err
}

// latest is Latest with only the instances for which alive is true.
func (s *Store) latest(ctx context.Context, query store.Identity, alive func(store.ID) bool) (store.Fleet, *store.Pool, error) {
	fleet, pool, ok := s.lookUp(ctx, query, alive)
	if ok {
		return fleet, pool, nil
	}
	count := 0
	snapshot, err := s.snapshot(ctx, alive, func(id store.Identity) bool {
		count++
		return id.Matches(query)
	})
	if err == nil && count > store.IndexAbove && len(s.joined()) > 0 {
		_ = s.repairIndex(ctx, count) // the answer stands without it
	}
	return snapshot.Fleet, snapshot.Latest(), err
}

// lookUp answers a query from the index, and reports whether it could.
func (s *Store) lookUp(ctx context.Context, query store.Identity, alive func(store.ID) bool) (_ store.Fleet, _ *store.Pool, ok bool) {
	x, err := openIndex(s.dir, os.O_RDONLY)
	if err != nil {
		return store.Fleet{}, nil, false
	}
	defer x.close()
	wall, v := s.wall(), viewer{dir: s.dir}
	key, _, findErr := x.find(query.QueryKey())
	fleet, fleetErr := v.fleet(ctx)
	if errors.Join(s.dir.check(), findErr, fleetErr) != nil || wall.Sub(x.repaired).Abs() > store.IndexLifetime {
		return store.Fleet{}, nil, false
	}
	ledger.View(&fleet, wall, alive)
	if key == 0 {
		return fleet, nil, true
	}
	pool, err := v.pool(ctx, numbered(key, poolSuffix))
	if err != nil || !pool.Identity.Matches(query) {
		return store.Fleet{}, nil, false
	}
	ledger.AdvancePool(&pool, &fleet, wall)
	return fleet, &pool, true
}
