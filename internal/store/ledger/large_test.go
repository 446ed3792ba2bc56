package ledger

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/store"
)

// A queue is a fleet in which every instance wants the one slot of a pool, and the first has it.
type queue struct {
	t      *testing.T
	fleet  store.Fleet
	pool   store.Pool
	wall   store.Time
	seq    uint64
	probes map[store.ID]int
}

func idOf(n int) store.ID { return store.ID(n+1) * 0x9e3779b97f4a7c15 }

func newQueue(t *testing.T, instances int) *queue {
	t.Helper()
	q := &queue{t: t, wall: 1e15, probes: make(map[store.ID]int)}
	for n := range instances {
		q.ask(n)
	}
	return q
}

func (q *queue) ask(n int) (result store.SyncResult) {
	q.seq++
	requests := []store.SyncRequest{{
		ID: idOf(n), Seq: q.seq, Heartbeat: 15 * time.Second, Timeout: time.Minute, Poll: 500 * time.Millisecond,
		Key: 1, Queued: 1, Waiting: 1, Plan: store.Plan{Limit: 1}, Demands: []store.Demand{{Priority: store.Normal}},
	}}
	round, err := Begin(&q.fleet, requests, q.wall)
	require.NoError(q.t, err)
	round.Apply(&q.pool, &requests[0], &result, func(id store.ID) bool {
		q.probes[id]++
		return true
	}, nil)
	return result
}

func TestWaitersFarBackSleepLongerOnlyInALargeFleet(t *testing.T) {
	assert.Equal(t, 500*time.Millisecond, newQueue(t, 64).ask(63).Wait)

	q := newQueue(t, 300)
	var waits []time.Duration
	for n := 1; n < 300; n++ {
		waits = append(waits, q.ask(n).Wait)
	}
	assert.Equal(t, 500*time.Millisecond, slices.Max(waits[:Front]))
	last := waits[250:]
	assert.InDelta(t, 0.5, slices.Min(last).Seconds(), 0.2)
	assert.InDelta(t, 4.9, slices.Max(last).Seconds(), 0.1)
}

func TestALargeFleetProbesHoldersAtEachSweepAndOthersInRotation(t *testing.T) {
	q := newQueue(t, 100)
	clear(q.probes)
	for range 30 {
		q.wall = q.wall.Add(SweepEvery)
		q.ask(1)
	}
	assert.Equal(t, 30, q.probes[idOf(0)])
	for n := 2; n < 100; n++ {
		assert.Equal(t, 1, q.probes[idOf(n)])
	}
}
