package filestore

import (
	"context"
	"math"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gofrs/flock"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/rig/storetest"
	"github.com/paceline-go/paceline/internal/store"
)

func newHarness(t *testing.T) storetest.Harness {
	t.Helper()
	dir, c := stateDir(t), new(clock)
	now := func() time.Time { return storetest.Start.Add(c.now().Sub(epoch)) }
	return storetest.Harness{
		Open:    func() store.Store { return New(Config{Dir: dir, Now: now}) },
		Advance: c.advance,
		Polls:   runtime.GOOS == "windows",
		Kill:    func(s store.Store, id store.ID) { s.(*Store).dismiss(id) },
		WithoutIndex: func(do func()) {
			index := filepath.Join(dir, indexName)
			require.NoError(t, os.Rename(index, index+".hidden"))
			do()
			require.NoError(t, os.Rename(index+".hidden", index))
		},
	}
}

func TestConformance(t *testing.T) { storetest.Run(t, newHarness) }

func TestAgreesWithMemoryStore(t *testing.T) {
	for seed := range uint64(2) {
		storetest.Differential(t, newHarness, seed, 1000)
	}
}

func TestLookingCreatesNothing(t *testing.T) {
	dir := stateDir(t)
	s := open(t, Config{Dir: dir})
	assert.Equal(t, dir, s.String())
	assert.Empty(t, snapshot(t, s).Members)
	assert.Empty(t, backlog(t, s))
	require.NoError(t, s.Leave(t.Context(), 1))
	assert.NoDirExists(t, dir)

	require.NoError(t, os.Mkdir(dir, dirMode))
	assert.Empty(t, snapshot(t, s).Pools)
	assert.Empty(t, backlog(t, s))
	assert.Empty(t, names(t, dir))
}

func TestNoHome(t *testing.T) {
	s := open(t, Config{})
	assert.ErrorContains(t, s.Join(t.Context(), store.Member{ID: 1}, nil), "no home directory")
	assert.ErrorContains(t, newClient(s, 1).try(t, 0, 1), "PI_COORDINATOR_PATH")
	assert.ErrorContains(t, s.Publish(t.Context(), 1, numberedTasks(0, 1, 1)), "PI_COORDINATOR_PATH")
	assert.Empty(t, snapshot(t, s).Pools)
	assert.Empty(t, backlog(t, s))
	assert.NoError(t, s.Leave(t.Context(), 1))
}

func TestFileInPlaceOfDirectory(t *testing.T) {
	path := stateDir(t)
	require.NoError(t, os.WriteFile(path, []byte("mine"), fileMode))
	s := open(t, Config{Dir: path})
	assert.ErrorContains(t, s.Join(t.Context(), store.Member{ID: 1}, nil), "PI_COORDINATOR_PATH")
	_, err := s.Snapshot(t.Context(), everyPool)
	assert.ErrorContains(t, err, "not a directory")
	assert.Equal(t, "mine", string(readFile(t, path)))
}

func TestRelativeDirectoryStaysPut(t *testing.T) {
	first := t.TempDir()
	t.Chdir(first)
	s := open(t, Config{Dir: "state"})
	t.Chdir(t.TempDir())
	join(t, s, 1)
	assert.DirExists(t, filepath.Join(first, "state"))
}

func TestInvalidStepCostsNoState(t *testing.T) {
	for name, spoil := range map[string]func(*store.SyncRequest){
		"negative count": func(s *store.SyncRequest) { s.Fleet.Demand = -1 },
		"NaN cost":       func(s *store.SyncRequest) { s.Demands = []store.Demand{{Cost: store.Cost{math.NaN()}}} },
		"infinite rate":  func(s *store.SyncRequest) { s.Plan.Buckets = []store.Quota{{Capacity: 1, Rate: math.Inf(1)}} },
		"huge knowledge": func(s *store.SyncRequest) { s.NewVersion, s.State = 9, make([]byte, maxBody) },
	} {
		t.Run(name, func(t *testing.T) {
			c := join(t, open(t, Config{Dir: stateDir(t)}), 1)
			c.learn(t, []byte("kept"))
			step := *c.prepare(0, 1)
			spoil(&step)
			require.Error(t, c.send(t.Context(), &step))

			result := c.sync(t, 0, 1)
			assert.Equal(t, 1, result.Granted)
			assert.False(t, result.Repaired)
			assert.Equal(t, "kept", string(snapshot(t, c.Store).Pools[0].State))
		})
	}
}

// holdLock takes the directory's lock as another process would.
func holdLock(t *testing.T, dir string) *flock.Flock {
	t.Helper()
	held := flock.New(filepath.Join(dir, lockName))
	require.NoError(t, held.Lock())
	t.Cleanup(func() { held.Close() })
	return held
}

func TestEveryWaitForTheLockIsBounded(t *testing.T) {
	for name, hold := range map[string]func(*testing.T, *Store) (release func()){
		"process": func(t *testing.T, s *Store) func() {
			t.Helper()
			held := holdLock(t, s.String())
			return func() { held.Close() }
		},
		"goroutine": func(t *testing.T, s *Store) func() {
			t.Helper()
			_, err := s.lock.acquire(t.Context(), false, false)
			require.NoError(t, err)
			return s.lock.release
		},
	} {
		t.Run(name, func(t *testing.T) {
			const timeout = 200 * time.Millisecond
			c := join(t, open(t, Config{Dir: stateDir(t), LockTimeout: timeout}), 1)
			c.sync(t, 0, 0)
			release := hold(t, c.Store)

			c.step.NoWait = true
			assert.ErrorIs(t, c.try(t, 0, 1), store.ErrWouldBlock)
			c.step.NoWait = false

			ctx, cancel := context.WithCancel(t.Context())
			cancel()
			assert.ErrorIs(t, c.send(ctx, c.prepare(0, 1)), context.Canceled)

			start := time.Now()
			assert.ErrorIs(t, c.try(t, 0, 1), os.ErrDeadlineExceeded)
			assert.GreaterOrEqual(t, time.Since(start), timeout)
			assert.Equal(t, stuckTimeout, c.lock.currentTimeout())
			assert.Len(t, snapshot(t, c.Store).Fleet.Rows, 1, "a look takes no lock")

			release()
			assert.Equal(t, 1, c.sync(t, 0, 1).Granted)
			assert.Equal(t, timeout, c.lock.currentTimeout())
		})
	}
}

func TestLeaveThatFailsStillEndsLife(t *testing.T) {
	dir := stateDir(t)
	c := join(t, open(t, Config{Dir: dir, LockTimeout: time.Millisecond}), 1)
	c.sync(t, 0, 1)
	holdLock(t, dir)
	require.Error(t, c.Leave(t.Context(), 1))
	assert.Empty(t, snapshot(t, open(t, Config{Dir: dir})).Fleet.Rows)
}

func TestProbesDoNotMislead(t *testing.T) {
	dir := stateDir(t)
	s := open(t, Config{Dir: dir})
	join(t, s, 1)

	// Another prober is in the midst of its look at a dead instance's file.
	probe := flock.New(s.dir.path(numbered(store.ID(2), instanceSuffix)))
	require.NoError(t, probe.RLock())
	other := open(t, Config{Dir: dir})
	assert.True(t, other.alive(1))
	assert.False(t, other.alive(2))
	assert.False(t, other.alive(3))

	time.AfterFunc(20*time.Millisecond, func() { probe.Close() })
	join(t, s, 2)
	assert.True(t, other.alive(2))
}

func TestConcurrentStepsAreAtomicAndLooksWhole(t *testing.T) {
	const workers, calls = 6, 150
	dir := stateDir(t)
	stores := []*Store{open(t, Config{Dir: dir}), open(t, Config{Dir: dir})}
	var (
		wg   sync.WaitGroup
		done atomic.Int32
	)
	for i := range workers {
		c := join(t, stores[i%len(stores)], store.ID(i+1))
		c.step.Plan.Limit = workers
		c.sync(t, 0, 0)
		wg.Go(func() {
			defer done.Add(1)
			for range calls {
				assert.NoError(t, c.try(t, 0, 1))
				assert.False(t, c.result.Repaired)
			}
		})
	}
	for done.Load() < workers {
		seen := snapshot(t, stores[0])
		assert.Len(t, seen.Fleet.Rows, workers)
		assert.Len(t, seen.Pools, 1)
	}
	wg.Wait()
	assert.Equal(t, float64(workers*calls), snapshot(t, stores[0]).Pools[0].Taken[store.Requests])
}

func TestStepsDoNotAllocate(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("here each lock opens a file")
	}
	c := join(t, open(t, Config{Dir: stateDir(t)}), 1)
	c.step.Plan.Buckets = []store.Quota{{Capacity: 1e9, Rate: 1e9}}
	c.learn(t, []byte("{}"))
	ctx := t.Context()
	var err error
	assert.Zero(t, testing.AllocsPerRun(1000, func() { err = c.send(ctx, c.prepare(0, 1)) }))
	require.NoError(t, err)
	assert.Equal(t, 1, c.result.Granted)
}

func TestOpenPoolsAreBounded(t *testing.T) {
	const pools = 3 * maxOpenPools
	c := join(t, open(t, Config{Dir: stateDir(t)}), 1)
	for i := range 2 * pools {
		c.step.Identity.Model = strconv.Itoa(i % pools)
		c.step.Key = c.step.Identity.Key()
		require.Equal(t, float64(1+i/pools), c.sync(t, 0, 1).Stamp.Taken[store.Requests])
	}
	assert.Len(t, c.records.poolFiles, maxOpenPools)
}

func TestPruneRemovesOnlyWhatIsOver(t *testing.T) {
	dir, wall := stateDir(t), new(clock)
	config := Config{Dir: dir, Now: wall.now}
	pruner, user := join(t, open(t, config), 1), join(t, open(t, config), 2)
	user.sync(t, 0, 1)
	user.sync(t, 0, 0)
	require.NoError(t, user.Prune(t.Context()))

	stay := append(names(t, dir), "notes.pool", "000000000000000A.pool", "000000000000000b.txt", "000000000000000c.pool")
	gone := []string{"0000000000000003.instance", "0000000000000003.sock", "0000000000000005.pool", "0000000000000005.pool.new"}
	for _, name := range append(gone, stay[len(stay)-4:]...) {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte("x"), fileMode))
	}
	require.NoError(t, os.WriteFile(filepath.Join(dir, "000000000000000c.pool"), []byte("PLpo\x02\x00\x00\x00"), fileMode))

	wall.advance(pruneEvery - time.Second)
	require.NoError(t, pruner.Prune(t.Context()))
	assert.Len(t, names(t, dir), len(stay)+len(gone), "another Store has just pruned")

	wall.advance(time.Second)
	require.NoError(t, pruner.Prune(t.Context()))
	assert.ElementsMatch(t, stay, names(t, dir))

	// The user still has the pool's file open, and must not go on writing to it.
	wall.advance(10 * time.Minute)
	require.NoError(t, pruner.Prune(t.Context()))
	if runtime.GOOS != "windows" { // which removes no open file
		assert.NotContains(t, names(t, dir), poolName)
	}
	result := user.sync(t, 0, 1)
	assert.Equal(t, 1, result.Granted)
	assert.False(t, result.Repaired)
	assert.Equal(t, store.PoolFull, pruner.sync(t, 0, 1).Obstacle)
}
