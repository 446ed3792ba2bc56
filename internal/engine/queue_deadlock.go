package engine

import (
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/store"
)

// Work that fills pool A and calls B can wait for ever on work that fills B and calls A.
// A loan cannot help, since neither has a slot in the pool that it needs. So one of the
// nested calls is refused, and its caller's release lets the others go on.
const (
	// deadlockAfter is how long a cycle in this process must last. A caller may be
	// about to release its permit without waiting for the nested call.
	deadlockAfter = 5 * time.Second

	// stuckAfter is for a cycle that may pass through other processes, and so cannot be
	// seen. No slot of the pool has changed hands for longer than SDKs let a call take.
	stuckAfter = 10 * time.Minute
)

// breakDeadlockLocked refuses a nested call that can never be admitted, if there is one.
func (e *Engine) breakDeadlockLocked(now time.Time) {
	if w := e.queue.deadlocked(now); w != nil {
		e.refuseLocked(w, judge.ErrDeadlock, w.pool.reason)
	}
}

// deadlocked returns the newest waiter of a cycle, or nil.
func (q *queue) deadlocked(now time.Time) *waiter {
	var stuck []*waiter
	for w := range q.nested {
		p := w.pool
		still := now.Sub(later(w.arrival.at, p.movedAt))
		if p.obstacle != store.PoolFull || w.lender.hasSlotIn(p) || still < deadlockAfter {
			continue
		}
		if still >= stuckAfter && p.stamp.InFlight > p.stated && w.lender.pool.peers > 1 {
			return w
		}
		stuck = append(stuck, w)
	}

	// Drop the waiters whose pool has a slot that is not waiting for a stuck call. Those
	// that remain are waiting only for one another.
	for before := 0; before != len(stuck); {
		before = len(stuck)
		waiting := q.waitingSlots(stuck)
		stuck = slices.DeleteFunc(stuck, func(w *waiter) bool { return waiting[w.pool] < max(1, w.pool.stamp.InFlight) })
	}
	var newest *waiter
	for _, w := range stuck {
		if newest == nil || w.arrival.seq > newest.arrival.seq {
			newest = w
		}
	}
	return newest
}

// waitingSlots counts, for each pool, the slots whose holders wait for one of waiters.
func (q *queue) waitingSlots(waiters []*waiter) map[*pool]int {
	slots, seen := make(map[*pool]int), make(map[*Permit]bool)
	for _, w := range waiters {
		for _, permit := range q.ancestors(w) {
			if !seen[permit] && !permit.demand.HasSlot {
				seen[permit] = true
				slots[permit.pool]++
			}
		}
	}
	return slots
}
