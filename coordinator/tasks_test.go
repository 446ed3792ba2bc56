package coordinator_test

import (
	"bytes"
	"context"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/coordinator"
)

func TestOwnTasksComeFirstByPriorityAndAge(t *testing.T) {
	eachStore(t, func(t *testing.T, config coordinator.Config) {
		me, peer := join(t, config), join(t, config)
		require.NoError(t, peer.Publish(t.Context(), coordinator.Task{ID: "urgent", Priority: 9}))
		publish(t, peer, "x", "y", "z")

		largest := coordinator.Task{ID: "high", Priority: 1, Payload: bytes.Repeat([]byte{0, 0xff}, 32<<10)}
		require.NoError(t, me.Publish(t.Context(), coordinator.Task{ID: "low", Priority: -1}, largest))
		publish(t, me, "old", "new", "old")

		first := take(t, me)
		assert.Equal(t, largest, first.Task)
		assert.Equal(t, me.ID(), first.Owner)
		assert.False(t, first.Stolen)
		for _, want := range []string{"old", "new", "low", "urgent"} {
			assert.Equal(t, want, take(t, me).ID)
		}
	})
}

func TestStealsFromTheBusiestPeerWithMoreThan2(t *testing.T) {
	eachStore(t, func(t *testing.T, config coordinator.Config) {
		thief, calm, busy := join(t, config), join(t, config), join(t, config)
		assert.Zero(t, thief.StealStats())
		publish(t, calm, "c1", "c2")
		assertNoTask(t, thief)

		publish(t, calm, "c3")
		publish(t, busy, "b1", "b2", "b3")
		require.NoError(t, busy.Publish(t.Context(), coordinator.Task{ID: "urgent", Priority: 1}))
		claim := take(t, thief)
		assert.Equal(t, "urgent", claim.ID)
		assert.Equal(t, busy.ID(), claim.Owner)
		assert.True(t, claim.Stolen)
		assert.ElementsMatch(t, []string{"b1", "c1"}, []string{take(t, thief).ID, take(t, thief).ID})
		assertNoTask(t, thief)

		s := status(t, thief)
		assert.Equal(t, []int{4, 3}, []int{s.PendingTasks, s.ClaimedTasks})

		publish(t, thief, "own")
		take(t, thief)
		stats := thief.StealStats()
		assert.Equal(t, coordinator.StealStats{Attempts: 5, Successes: 3, SuccessRate: 0.6, MeanLatency: stats.MeanLatency}, stats)
		if runtime.GOOS != "windows" { // whose clock may not tick during five attempts
			assert.Positive(t, stats.MeanLatency)
		}
	})
}

func TestStealsWhatItHasSeenUntakenFor10Seconds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		config := inMemory()
		thief, owner := join(t, config), join(t, config)
		publish(t, owner, "taken in time", "left")
		time.Sleep(time.Minute)
		assertNoTask(t, thief)

		time.Sleep(10*time.Second - time.Millisecond)
		require.NoError(t, take(t, owner).Done(t.Context()))
		publish(t, owner, "new")
		assertNoTask(t, thief)

		time.Sleep(time.Millisecond)
		claim := take(t, thief)
		assert.Equal(t, "left", claim.ID)
		assert.True(t, claim.Stolen)
		assertNoTask(t, thief)

		time.Sleep(10 * time.Second)
		assert.Equal(t, "new", take(t, thief).ID)
	})
}

func TestTasksOfAnInstanceThatIsGoneAreAllTaken(t *testing.T) {
	eachStore(t, func(t *testing.T, config coordinator.Config) {
		thief, owner := join(t, config), join(t, config)
		publish(t, owner, "claimed", "pending")
		claim := take(t, owner)
		assertNoTask(t, thief)

		require.NoError(t, owner.Close())
		assert.ErrorIs(t, claim.Done(t.Context()), coordinator.ErrClosed)
		assert.Equal(t, "claimed", take(t, thief).ID)
		assert.Equal(t, "pending", take(t, thief).ID)
	})
}

func TestDoneAndReturn(t *testing.T) {
	eachStore(t, func(t *testing.T, config coordinator.Config) {
		c := join(t, config)
		publish(t, c, "a", "b")
		returned := take(t, c)
		require.NoError(t, returned.Return(t.Context()))

		again := take(t, c)
		assert.Equal(t, "a", again.ID, "it keeps its place")
		require.NoError(t, returned.Done(t.Context()))
		assert.Equal(t, 1, status(t, c).ClaimedTasks, "a claim that has ended ends no other")

		require.NoError(t, again.Done(t.Context()))
		require.NoError(t, again.Return(t.Context()))
		assert.Equal(t, "b", take(t, c).ID)
		assertNoTask(t, c)
	})
}

func TestCanceledWorkCanStillEndItsClaim(t *testing.T) {
	eachStore(t, func(t *testing.T, config coordinator.Config) {
		c := join(t, config)
		publish(t, c, "a", "b")
		a, b := take(t, c), take(t, c)
		ctx, cancel := context.WithCancel(t.Context())
		cancel()
		require.NoError(t, a.Done(ctx))
		require.NoError(t, b.Return(ctx))

		assert.ErrorIs(t, c.Publish(ctx, coordinator.Task{ID: "c"}), context.Canceled)
		_, err := c.Take(ctx)
		assert.ErrorIs(t, err, context.Canceled)
		s := status(t, c)
		assert.Equal(t, []int{1, 0}, []int{s.PendingTasks, s.ClaimedTasks})
	})
}

func TestStealingCanBeTurnedOff(t *testing.T) {
	config := inMemory()
	publish(t, join(t, config), "a", "b", "c")

	inCode := join(t, coordinator.Config{Store: config.Store, DisableWorkStealing: true})
	t.Setenv("PI_ENABLE_WORK_STEALING", " Off\r")
	for _, c := range []*coordinator.Coordinator{inCode, join(t, config)} {
		assertNoTask(t, c)
		assert.Zero(t, c.StealStats())
		publish(t, c, "own")
		assert.Equal(t, "own", take(t, c).ID)
	}
}

func TestPublishRefusesAllIfOneIsBad(t *testing.T) {
	c := join(t, inMemory())
	for want, task := range map[string]coordinator.Task{
		"task 1 has an ID of 0 bytes":                            {},
		"task 1 has an ID of 257 bytes":                          {ID: strings.Repeat("x", 257)},
		`"big" has a payload of 65537 bytes; want at most 65536`: {ID: "big", Payload: make([]byte, 65537)},
	} {
		assert.ErrorContains(t, c.Publish(t.Context(), coordinator.Task{ID: "good"}, task), want)
	}

	many := make([]coordinator.Task, 100_001)
	for i := range many {
		many[i].ID = strconv.Itoa(i)
	}
	assert.ErrorIs(t, c.Publish(t.Context(), many...), coordinator.ErrTooManyTasks)
	assertNoTask(t, c)
}
