package redisstore

import (
	"context"
	"os"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/internal/store"
)

func TestAKilledProcessLosesItsSlotAndClaimWithinASecond(t *testing.T) {
	server := testproc.Redis(t)
	holder := testproc.Start(t, "holder")
	holder.Send(server.URL)
	holder.Expect("granted 1, claimed true")

	s := storeAt(t, server.URL)
	in := join(t, s, 2)
	require.Equal(t, store.PoolFull, in.ask().Obstacle)
	holder.Kill()
	eventually(t, "Redis notices", func() bool { return !subscribed(t, s, 1) })

	// Redis's clock moves by what the waiter is told to wait, however slow this machine is.
	began := time.Now()
	var waited time.Duration
	s.now = func() time.Time { return began.Add(waited) }
	for result := in.ask(); result.Granted == 0; result = in.ask() {
		waited += result.Wait
		require.Less(t, waited, time.Second)
	}
	claim, _, err := s.Claim(t.Context(), in.id, 1, new(store.Steal))
	require.NoError(t, err)
	assert.Equal(t, "task", claim.ID)
}

// pair returns an instance that holds the slot and one that wants it, under a clock of the test's.
func pair(t *testing.T, s *redisStore) (holder, waiter *instance, c *clock) {
	t.Helper()
	c = new(clock)
	s.now = c.now
	holder, waiter = join(t, s, 1), join(t, s, 2)
	require.Equal(t, 1, holder.ask().Granted)
	return holder, waiter, c
}

// waitedFor returns how long the waiter has to ask until it gets the slot, up to limit.
func waitedFor(waiter *instance, c *clock, limit time.Duration) (waited time.Duration) {
	for result := waiter.ask(); result.Granted == 0 && waited < limit; result = waiter.ask() {
		c.advance(result.Wait)
		waited += result.Wait
	}
	return waited
}

func TestAShortGapInASubscriptionIsNotDeath(t *testing.T) {
	s := storeAt(t, testproc.Redis(t).URL)
	holder, waiter, clock := pair(t, s)
	for range 3 {
		hangUp(t, s, holder.id)
		waitedFor(waiter, clock, 400*time.Millisecond)
		require.NoError(t, holder.join(t.Context()))
		waitedFor(waiter, clock, time.Second)
		require.Zero(t, waiter.held)
	}
	hangUp(t, s, holder.id)
	assert.InDelta(t, 550*time.Millisecond, waitedFor(waiter, clock, time.Second), float64(50*time.Millisecond))
}

func TestAfterAReconnectTheOthersGetTimeToFollow(t *testing.T) {
	server := testproc.Redis(t)
	s := storeAt(t, server.URL)
	holder, waiter, clock := pair(t, s)
	hangUp(t, s, holder.id)
	server.Do("CLIENT KILL TYPE pubsub")
	waiter.awaitWake(0)
	assert.Equal(t, 5*time.Second, waitedFor(waiter, clock, time.Minute))
}

func TestAnInstanceWithNoSubscriptionJudgesNobody(t *testing.T) {
	s := storeAt(t, testproc.Redis(t).URL)
	holder, waiter, clock := pair(t, s)
	hangUp(t, s, holder.id)
	hangUp(t, s, waiter.id)
	waitedFor(waiter, clock, 10*time.Second)
	assert.Zero(t, waiter.held)
}

func TestAUserWithoutChannelsLivesByItsHeartbeat(t *testing.T) {
	server := testproc.Redis(t)
	server.Do("ACL SETUSER mute on >secret ~{paceline}:* resetchannels +@all")
	mute, s, clock := storeAt(t, "redis://mute:secret@"+server.Addr), storeAt(t, server.URL), new(clock)
	mute.now, s.now = clock.now, clock.now
	holder, waiter := join(t, mute, 1), join(t, s, 2)
	require.Equal(t, 1, holder.ask().Granted)
	waitedFor(waiter, clock, 2*time.Second)
	require.Zero(t, waiter.held)

	holder.release() // which cannot publish
	require.Equal(t, 1, waiter.ask().Granted)
	waiter.release()
	require.Equal(t, 1, holder.ask().Granted)
	assert.Equal(t, time.Minute+100*time.Millisecond, waitedFor(waiter, clock, time.Hour))
}

func TestAUserWhoMayNotAskTakesAllForAlive(t *testing.T) {
	server := testproc.Redis(t)
	server.Do("ACL SETUSER blind on >secret ~* &* +@all -pubsub")
	blind, s, clock := storeAt(t, "redis://blind:secret@"+server.Addr), storeAt(t, server.URL), new(clock)
	blind.now, s.now = clock.now, clock.now
	holder, waiter := join(t, s, 1), join(t, blind, 2)
	holder.ask()
	waitedFor(waiter, clock, 2*time.Second)
	assert.Len(t, snapshot(t, blind).Fleet.Rows, 2)
	handOver(t, holder, waiter)
}

func TestShardedAndPlainChannelsMix(t *testing.T) {
	server := testproc.Redis(t)
	// Like the client of redis.NewFailoverClusterClient, this one has no real Cluster behind it.
	client := redis.NewClusterClient(&redis.ClusterOptions{ClusterSlots: func(context.Context) ([]redis.ClusterSlot, error) {
		return []redis.ClusterSlot{{End: 16383, Nodes: []redis.ClusterNode{{Addr: server.Addr}}}}, nil
	}})
	defer client.Close()
	sharded, plain := storeOn(t, client, ""), storeAt(t, server.URL)
	a, b := join(t, sharded, 1), join(t, plain, 2)
	handOver(t, a, b)
	handOver(t, b, a)
	assert.Len(t, snapshot(t, sharded).Fleet.Rows, 2)
	assert.Len(t, snapshot(t, plain).Fleet.Rows, 2)
}

func TestARestartHeals(t *testing.T) {
	server := testproc.Redis(t)
	s := storeOn(t, connect(t, server), "")
	a, b := join(t, s, 1), join(t, s, 2)
	a.ask()

	server.Restart()
	a.awaitWake(0)
	b.awaitWake(0)
	restated := a.sync(a.step(nil))
	assert.True(t, restated.Joined)
	assert.False(t, restated.Repaired)
	require.NoError(t, a.join(t.Context()))
	handOver(t, a, b)
	assert.Len(t, snapshot(t, s).Members, 2)
	assert.Equal(t, int64(1), s.client.PubSubNumSub(t.Context(), s.keys.channel(1)).Val()[s.keys.channel(1)])
}

func TestAnOutageIsQuiet(t *testing.T) {
	server := testproc.Redis(t)
	s := storeOn(t, connect(t, server), "")
	early, late := join(t, s, 1), newInstance(storeOn(t, connect(t, server), ""), 2)
	late.tb = t
	clientLog.drain()

	server.Kill()
	eventually(t, "the loss is noticed", func() bool { return !s.reachable.Load() })
	for range 20 {
		_, err := early.try(t.Context(), early.step(oneCall))
		require.ErrorContains(t, err, "refused")
		require.ErrorContains(t, late.join(t.Context()), "refused")
	}
	server.Restart()
	require.NoError(t, late.join(t.Context()))
	handOver(t, early, late)
	assert.Empty(t, clientLog.drain())
}

func TestAStallHoldsUpNoCall(t *testing.T) {
	server := testproc.Redis(t)
	client := redis.NewClient(&redis.Options{Addr: server.Addr, ReadTimeout: time.Hour})
	defer client.Close()
	s := storeOn(t, client, "")
	s.quiet, s.patience = 50*time.Millisecond, 50*time.Millisecond
	a, b := join(t, s, 1), join(t, s, 2)
	join(t, s, 3)
	a.beat()
	clientLog.drain()

	server.Stop()
	lost := a.step(oneCall)
	for _, call := range []func(context.Context) error{
		func(ctx context.Context) error { _, err := a.try(ctx, lost); return err },
		a.join,
		newInstance(s, 4).join,
		s.Prune,
		func(ctx context.Context) error { _, err := s.Snapshot(ctx, everything); return err },
		func(ctx context.Context) error { return s.Publish(ctx, 1, nil) },
		func(ctx context.Context) error { _, _, err := s.Claim(ctx, 1, 1, new(store.Steal)); return err },
		func(ctx context.Context) error { _, err := s.Finish(ctx, store.Claim{}, true); return err },
		func(ctx context.Context) error { _, err := s.Backlog(ctx); return err },
		func(ctx context.Context) error { return s.Leave(ctx, 3) },
	} {
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(40*time.Millisecond, cancel)
		require.ErrorIs(t, call(ctx), context.Canceled)
	}
	server.Continue()

	a.awaitWake(0)
	b.awaitWake(0)
	again := a.sync(lost)
	assert.Equal(t, 1, again.Granted)
	assert.Equal(t, 1, again.Stamp.InFlight, "the step that timed out took no second slot")
	eventually(t, "the instance that left is unsubscribed", func() bool { return !subscribed(t, s, 3) })
	assert.Empty(t, clientLog.drain())
}

func TestAStoreFromAURLGivesUpOnAStall(t *testing.T) {
	server := testproc.Redis(t)
	s := storeAt(t, server.URL+"?read_timeout=500ms")
	in := join(t, s, 1)
	clientLog.drain()
	server.Stop()
	require.ErrorIs(t, s.Prune(t.Context()), os.ErrDeadlineExceeded)
	for range 5 {
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
		require.ErrorIs(t, s.Prune(ctx), context.DeadlineExceeded)
		cancel()
	}
	server.Continue()
	assert.Equal(t, 1, in.ask().Granted)
	assert.Empty(t, clientLog.drain())
}

func TestAStalledStepEndsWithItsContext(t *testing.T) {
	for name, c := range map[string]struct {
		options          redis.Options
		deadline, cancel time.Duration
		want             error
	}{
		"deadline":                  {redis.Options{ContextTimeoutEnabled: true, ReadTimeout: 5 * time.Second}, 50 * time.Millisecond, time.Hour, context.DeadlineExceeded},
		"deadline that is not kept": {redis.Options{ReadTimeout: 5 * time.Second}, 50 * time.Millisecond, time.Hour, context.DeadlineExceeded},
		"short timeout":             {redis.Options{ContextTimeoutEnabled: true, ReadTimeout: time.Second}, time.Minute, 50 * time.Millisecond, context.Canceled},
		"long timeout":              {redis.Options{ContextTimeoutEnabled: true, ReadTimeout: time.Hour}, time.Minute, 50 * time.Millisecond, context.Canceled},
		"no timeout":                {redis.Options{ContextTimeoutEnabled: true, ReadTimeout: -1}, time.Minute, 50 * time.Millisecond, context.Canceled},
	} {
		t.Run(name, func(t *testing.T) {
			server := testproc.Redis(t)
			c.options.Addr = server.Addr
			client := redis.NewClient(&c.options)
			defer client.Close()
			in := join(t, storeOn(t, client, ""), 1)
			in.beat()
			server.Stop()
			defer server.Continue()

			ctx, cancel := context.WithTimeout(t.Context(), c.deadline)
			defer cancel()
			defer time.AfterFunc(c.cancel, cancel).Stop()
			start := time.Now()
			_, err := in.try(ctx, in.step(oneCall))
			assert.ErrorIs(t, err, c.want)
			assert.Less(t, time.Since(start), 4*time.Second)
		})
	}
}

func TestNoGoroutineOutlivesAnInstance(t *testing.T) {
	server := testproc.Redis(t)
	s := storeAt(t, server.URL)
	before := goleak.IgnoreCurrent()
	snapshot(t, s)
	for id := range store.ID(3) {
		join(t, s, id+1).ask()
		require.NoError(t, s.Leave(t.Context(), id+1))
	}
	goleak.VerifyNone(t, before)

	join(t, s, 4)
	server.Kill()
	require.Error(t, s.Leave(t.Context(), 4))
	require.Error(t, newInstance(s, 5).join(t.Context()))
	goleak.VerifyNone(t, before)
}
