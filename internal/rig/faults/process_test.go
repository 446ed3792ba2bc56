//go:build unix

package faults

import (
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/gofrs/flock"
	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestKillsUnderLoad(t *testing.T) {
	const limit, atOnce = 6, 4
	t.Parallel()
	onEachStore(t, setup{Total: limit}, func(t *testing.T, f *fleet) {
		t.Helper()
		kills := 200
		if f.URL != "" || testing.Short() {
			kills = 20 // on Redis each death takes half a second to be sure of
		}
		f.answerAfter(2 * time.Millisecond)
		random := rand.New(rand.NewPCG(1, 2))
		var workers []*worker
		for i := range kills + atOnce {
			if i >= atOnce {
				victim, accepted := workers[i-atOnce], f.llm.Stats().Accepted
				victim.await("published", 1)
				if i <= kills && i%atOnce == 0 {
					f.await(func() bool { return f.llm.Stats().Accepted > accepted }, func() string { return "calls to go on" })
				}
				time.Sleep(time.Duration(random.Int64N(int64(10 * time.Millisecond))))
				victim.kill()
			}
			if i < kills {
				workers = append(workers, f.start(strconv.Itoa(i)))
				workers[i].Send("churn 3")
			}
		}

		heir := f.start("heir")
		heir.asked++
		heir.Send("drain")
		heir.await("done", 1)
		did := make(map[string]int)
		for _, w := range append(workers, heir) {
			w.untroubled()
			for _, id := range w.said("did") {
				did[id]++
			}
		}
		repeats := 0
		for _, w := range workers {
			for _, id := range w.said("published") {
				assert.Positive(t, did[id], "task %s was lost", id)
				repeats += did[id] - 1
			}
		}
		t.Logf("%d kills, %d tasks, %d done again", kills, len(did), repeats)
		assert.LessOrEqual(t, repeats, 3*kills, "only a task in hand at a kill is done again")
		f.mu.Lock()
		assert.LessOrEqual(t, f.peak, limit)
		f.mu.Unlock()

		f.awaitStatus(1, 0)
		f.await(func() bool { return f.llm.Stats().InFlight == 0 }, func() string { return "the calls of the dead to end" })
		f.keepsToCap(limit, heir)
	})
}

// These are programs that make one call and exit without Close, as from a shell.
func TestShortLivedProcessesLeaveLittleBehind(t *testing.T) {
	t.Parallel()
	onEachStore(t, setup{}, func(t *testing.T, f *fleet) {
		t.Helper()
		f.answerAfter(time.Millisecond)
		run := func() {
			w := f.start("once")
			w.call(1)
			w.await("done", 1)
			w.kill()
		}
		for range 20 {
			run()
		}
		for range 2 { // Redis takes two sweeps to be sure of a death
			time.Sleep(aWhile)
			run()
		}
		assert.LessOrEqual(t, traces(t, f), 2*2, "two for each of the last two")
	})
}

// traces counts the files, or the fields on Redis, that belong to single instances.
func traces(t *testing.T, f *fleet) int {
	t.Helper()
	if f.URL == "" {
		files, err := filepath.Glob(filepath.Join(f.Path, "*.[is]*"))
		require.NoError(t, err)
		return len(files)
	}
	client := redis.NewClient(&redis.Options{Addr: strings.TrimPrefix(f.URL, "redis://")})
	defer client.Close()
	fields, err := client.HKeys(t.Context(), "{paceline}:fleet").Result()
	require.NoError(t, err)
	return len(slices.DeleteFunc(fields, func(field string) bool { return !strings.Contains(field, ":") }))
}

// withLock runs do while no worker is in the middle of a step on a directory.
func withLock(f *fleet, do func()) {
	f.t.Helper()
	if f.URL == "" {
		lock := flock.New(filepath.Join(f.Path, "lock"))
		require.NoError(f.t, lock.Lock())
		defer lock.Close()
	}
	do()
}

func TestStopWhileHoldingSlots(t *testing.T) {
	t.Parallel()
	onEachStore(t, setup{Total: 3, Heartbeat: 200 * time.Millisecond, Timeout: 3 * time.Second}, func(t *testing.T, f *fleet) {
		t.Helper()
		a, b := f.start("a"), f.start("b")
		b.take(1)
		a.take(2)
		stopped := time.Now()
		withLock(f, a.Stop)
		b.call(4)

		// Its calls end at the provider, but it cannot say so.
		a.finish(2)
		b.holds(3)
		assert.Greater(t, time.Since(stopped), f.Timeout/2, "a frozen process keeps its slots until its timeout")

		a.Continue()
		a.await("done", 2)
		a.call(1)
		a.await("queued", 1)
		time.Sleep(aWhile)
		assert.Equal(t, 0, a.inFlight(), "its releases freed nobody else's slots")
		assert.Equal(t, 3, b.inFlight())
		assert.Equal(t, 3, f.llm.Stats().PeakInFlight)
		f.keepsToCap(3, a, b)
		b.untroubled()
	})
}

func TestStopWhileNextInTurn(t *testing.T) {
	t.Parallel()
	onEachStore(t, setup{Total: 1}, func(t *testing.T, f *fleet) {
		t.Helper()
		holder, next, last := f.start("holder"), f.start("next"), f.start("last")
		holder.take(1)
		next.call(1)
		next.await("queued", 1)
		last.call(1)
		last.await("queued", 1)
		withLock(f, next.Stop)

		// The bound of a second is checked in virtual time, in TestATurnIsKeptOnlyBriefly.
		holder.finish(1)
		last.holds(1)

		next.Continue()
		time.Sleep(aWhile)
		assert.Equal(t, 0, next.inFlight(), "the turn that it slept through is gone")
		last.finish(1)
		next.holds(1)
		assert.Equal(t, 1, f.llm.Stats().PeakInFlight)
		last.untroubled()
	})
}

func TestStopWhileHoldingTheLock(t *testing.T) {
	t.Parallel()
	f := newFleet(t, setup{Total: 4, LockTimeout: 2 * time.Second})
	b := f.start("b")
	f.Clock = filepath.Join(t.TempDir(), "clock")
	a := f.start("a")
	a.take(1)
	b.take(1)
	a.order("linger")
	a.call(1)
	a.await("locked", 1)
	a.Stop()

	b.call(3)
	b.await("lost", 1)
	b.holds(2)
	time.Sleep(aWhile)
	assert.Equal(t, 2, b.inFlight(), "its share of 4")

	// One after another, these would outlast the test's patience if each had to wait.
	start := time.Now()
	for done := range 30 {
		b.call(1)
		b.finish(1)
		b.await("done", done+1)
		b.holds(2)
	}
	assert.Less(t, time.Since(start), patience)
	assert.LessOrEqual(t, f.llm.Stats().PeakInFlight, 4)

	a.Continue()
	a.Send("resume")
	b.await("back", 1)
	f.keepsToCap(4, a, b)
	b.warnedOnce("stopped process")
	assert.Len(t, b.said("lost"), 1)
}
