// Package filestore keeps shared state in a directory, for the processes of one
// machine. The formats are in docs/formats.md.
//
// A round takes one file lock, and rewrites the small records of the fleet and of
// its pools in place. Only budgets are synced to disk. The rest survives the death of a
// process, and after a power cut checksums tell which records are whole.
package filestore

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/ledger"
)

const (
	defaultLockTimeout = 10 * time.Second

	// checkEvery is how long an open file is trusted to be the one at its path.
	checkEvery = 100 * time.Millisecond

	// unwakeablePoll is how often an instance that cannot be woken asks for a slot.
	unwakeablePoll = 10 * time.Millisecond
)

// Config describes a [Store].
type Config struct {
	// Dir is made when it is first needed. Empty means that the user has no home
	// directory: there is then nothing to read, and every write fails.
	Dir string

	// LockTimeout bounds each wait for a lock. The default is 10 s.
	LockTimeout time.Duration

	// Now, if set, stands in for time.Now in the records. Waits are in real time.
	Now func() time.Time
}

// A Store is a [store.Store] in a directory.
type Store struct {
	dir directory
	now func() time.Time

	sweeps func(store.ID) bool // s.survives, bound once so that a round allocates nothing

	lock    *lock // guards the next two, and the making and pruning of files
	records records
	checked uint64 // lock.checks when the files of the instances were last checked

	mu        sync.Mutex // taken after lock
	instances map[store.ID]*instance

	repaired atomic.Bool  // state was lost, and no result has said so yet
	pruned   atomic.Int64 // the store.Time of the last pruning that is known here

	repairing sync.Mutex // held while the index is repaired

	queue    queue
	spending spendingDir
}

var _ store.Store = (*Store)(nil)

// New returns a Store. It makes and opens no file.
func New(config Config) *Store {
	s := &Store{dir: newDirectory(config.Dir), now: config.Now, instances: make(map[store.ID]*instance)}
	if s.now == nil {
		s.now = time.Now
	}
	s.sweeps = s.survives
	timeout := cmp.Or(max(0, config.LockTimeout), defaultLockTimeout)
	s.lock = newLock(s.dir, lockName, timeout, checkEvery)
	s.records.init(s.dir, &s.repaired)
	s.queue.init(s.dir, timeout, &s.repaired)
	s.spending.init(s.dir, timeout)
	return s
}

func (s *Store) wall() store.Time { return store.At(s.now()) }

// locked runs do under the lock, with the fleet loaded. If the directory is
// deleted meanwhile, it starts again in a new one.
func (s *Store) locked(ctx context.Context, noWait bool, do func() error) error {
	return retryIfMissing(func(again bool) error {
		replaced, err := s.lock.acquire(ctx, noWait, again)
		if err != nil {
			return err
		}
		defer s.lock.release()

		// The other files are checked when the lock's was, so that a Store moves
		// to a new directory all at once.
		checks := s.lock.checks
		if replaced {
			s.repaired.Store(true)
			s.records.close()
		}
		if err := s.records.loadFleet(checks); err != nil {
			return err
		}
		if s.checked != checks {
			if err := s.restoreInstances(ctx); err != nil {
				return err
			}
			s.checked = checks
		}
		return do()
	})
}

// retryIfMissing repeats an attempt, a few times, while it fails because a file was deleted.
func retryIfMissing(attempt func(again bool) error) error {
	for n := 0; ; n++ {
		err := attempt(n > 0)
		if n == 3 || !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
}

// Sync implements [store.Store].
func (s *Store) Sync(ctx context.Context, requests []store.SyncRequest, results []store.SyncResult) error {
	if err := store.CheckRound(requests, results); err != nil {
		return err
	}
	var (
		buffer [8]ledger.Wake
		wakes  []ledger.Wake
		joined bool
	)
	err := s.locked(ctx, requests[0].NoWait, func() error {
		r := &s.records
		round, err := ledger.Begin(&r.fleet.Fleet, requests, s.wall())
		if err != nil {
			return err
		}
		wakes = buffer[:0]
		var toIndex []*store.SyncRequest
		for i := range requests {
			request, result := &requests[i], &results[i]
			if request.Key == 0 {
				wakes = round.Apply(nil, request, result, s.sweeps, wakes)
				continue
			}
			file, err := r.loadPool(request.Key, &request.Identity)
			if err != nil {
				return err
			}
			used := r.pool.Used
			wakes = round.Apply(&r.pool, request, result, s.sweeps, wakes)
			if store.IndexDue(used, r.pool.Used) {
				toIndex = append(toIndex, request)
			}
			result.State = bytes.Clone(result.State) // it lies in the read buffer
			if err := r.stagePool(file); err != nil {
				return err
			}
		}
		joined = joined || results[0].Joined
		err = r.save()
		if err == nil && len(toIndex) > 0 {
			s.indexPools(toIndex)
		}
		return err
	})
	s.wake(wakes) // also after a failure, which may have come between two writes

	s.mu.Lock()
	defer s.mu.Unlock()
	me := s.instances[requests[0].ID]
	if me != nil {
		joined = joined || me.joinUnreported
		me.joinUnreported = joined && err != nil
	}
	if err != nil {
		clear(results)
		return err
	}
	repaired, polls := s.repaired.Swap(false), me != nil && me.listener == nil
	for i := range results {
		result := &results[i]
		result.Joined, result.Repaired = joined, repaired
		if polls && (result.Obstacle == store.PoolFull || result.Obstacle == store.FleetFull) {
			result.Wait = unwakeableWait(result.Wait, requests[0].Poll)
		}
	}
	return nil
}

// unwakeableWait shortens the wait for a slot of an instance that cannot be woken. One that
// may sleep for several polls, being far back in line, waits that many times longer.
func unwakeableWait(wait, poll time.Duration) time.Duration {
	polls := max(1, int64(wait/max(poll, unwakeablePoll)))
	return min(wait, time.Duration(polls)*unwakeablePoll)
}

// Leave implements [store.Store].
func (s *Store) Leave(ctx context.Context, id store.ID) error {
	s.dismiss(id)
	if _, err := os.Stat(string(s.dir)); errors.Is(err, fs.ErrNotExist) {
		return nil // leaving is no reason to make it again
	}
	var wakes []ledger.Wake
	err := s.locked(ctx, false, func() error {
		wakes = ledger.Remove(&s.records.fleet.Fleet, id, nil)
		return s.records.save()
	})
	s.wake(wakes)
	return err
}

// Close implements [store.Store]. Instances that have not left are dead from
// then on. A Store that is used again opens its files again.
func (s *Store) Close() error {
	for _, id := range s.joined() {
		s.dismiss(id)
	}
	s.queue.close()
	s.spending.close()
	s.lock.close(s.records.close)
	return nil
}

// String returns the directory.
func (s *Store) String() string { return string(s.dir) }
