package spend

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// A Caller describes a call that may have to wait for room. The call passes the same one to
// each [Tracker.Wait], and so keeps its place in the queue.
type Caller struct {
	Priority store.Priority
	Tenant   string
	Outer    []*Reservation      // of the permits that the call is nested in
	Try      bool                // be refused rather than wait
	OnWait   func(*RefusalError) // is told what the call waits for, once in each wait

	turn, arrival uint64
	reserveFailed bool // the store could not answer its last request for a reservation
	reserveMin    bool // leave out the guesses, since room for them would never come
}

func (c *Caller) nested() bool { return len(c.Outer) > 0 }

// A waitQueue holds the calls that wait for room, best first. Within a priority, tenants go
// round robin: a call's turn is one after that of its tenant's previous call.
type waitQueue struct {
	waiters  []*waiter         // with some that have finished, until the next dispatch
	turn     uint64            // of the last call that was woken
	lastTurn map[string]uint64 // of each tenant that has calls waiting
	arrivals uint64
}

// A waiter is a call in a waitQueue. Its client's lock guards it.
type waiter struct {
	Caller
	limits           []limit
	minCost, maxCost store.Amount
	joinedSeq        uint64 // the last round before it came
	joinedAt         time.Time

	blockedBy *limit
	blocked   chan struct{} // closed when it is first known to have to wait

	finished bool
	done     chan struct{} // closed when it has finished
	err      error
}

// wait returns when a call's budgets seem to have room for it.
func (c *client) wait(ctx context.Context, budgets []Budget, q *Quote, caller *Caller) error {
	w, err := c.enqueue(budgets, q, caller)
	if w == nil {
		return err
	}
	select {
	case <-w.blocked:
		c.mu.Lock()
		reason := w.refusalLocked(nil)
		c.mu.Unlock()
		caller.OnWait(reason)
	case <-w.done:
	case <-ctx.Done():
	}
	select {
	case <-w.done:
	case <-ctx.Done():
		c.abandon(w, ctx.Err())
	}
	caller.reserveMin = w.reserveMin
	return w.err
}

// abandon ends a wait because its context has ended with err.
func (c *client) abandon(w *waiter, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if errors.Is(err, context.DeadlineExceeded) {
		err = w.refusalLocked(err)
	}
	w.finishLocked(err)
}

// enqueue puts a call in the queue. It returns no waiter if the call need not or cannot wait.
func (c *client) enqueue(budgets []Budget, q *Quote, caller *Caller) (*waiter, error) {
	now := time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.refusal != nil {
		return nil, c.refusal
	}
	limits := c.limitsLocked(budgets, now)
	full := func(l limit) bool { return !l.hasRoom(q.minCost, q.maxCost, caller.nested(), now) }
	if !slices.ContainsFunc(limits, full) {
		return nil, nil
	}

	c.queue.assignTurn(caller)
	w := &waiter{
		Caller: *caller, limits: limits, minCost: q.minCost, maxCost: q.maxCost, joinedSeq: c.seq, joinedAt: now,
		blocked: make(chan struct{}), done: make(chan struct{}),
	}
	c.queue.insert(w)
	for _, l := range limits {
		if l.waiters == 0 {
			l.progressAt = now
		}
		l.waiters++
		l.changedAt = now
	}
	if w.Try || w.behindOthers(now) == nil {
		c.syncLocked(limits)
	} else {
		c.rounds.schedule(pollEvery) // which is soon enough
	}
	return w, nil
}

// assignTurn gives a call its place, unless it has one from an earlier wait.
func (q *waitQueue) assignTurn(caller *Caller) {
	if caller.arrival != 0 {
		return
	}
	if q.lastTurn == nil {
		q.lastTurn = make(map[string]uint64)
	}
	q.arrivals++
	caller.arrival = q.arrivals
	caller.turn = max(q.turn, q.lastTurn[caller.Tenant]) + 1
	q.lastTurn[caller.Tenant] = caller.turn
}

func (q *waitQueue) insert(w *waiter) {
	i, _ := slices.BinarySearchFunc(q.waiters, w, compareWaiters)
	q.waiters = slices.Insert(q.waiters, i, w)
}

// compareWaiters puts nested calls first, since others may be waiting for the room that
// their outer permits hold.
func compareWaiters(a, b *waiter) int {
	switch {
	case a.nested() == b.nested():
		return cmp.Or(cmp.Compare(b.Priority, a.Priority), cmp.Compare(a.turn, b.turn), cmp.Compare(a.arrival, b.arrival))
	case a.nested():
		return -1
	default:
		return 1
	}
}

// removeFinished also forgets the tenants whose last call has left.
func (q *waitQueue) removeFinished() {
	q.waiters = slices.DeleteFunc(q.waiters, func(w *waiter) bool {
		if w.finished && q.lastTurn[w.Tenant] == w.turn {
			delete(q.lastTurn, w.Tenant)
		}
		return w.finished
	})
	if len(q.waiters) == 0 {
		q.waiters, q.lastTurn = nil, nil // neither shrinks by itself
	}
}

// behindOthers returns a budget in which the call must wait behind another call, or nil.
func (w *waiter) behindOthers(now time.Time) *limit {
	if w.nested() {
		return nil
	}
	for i := range w.limits {
		l := &w.limits[i]
		if l.blocked() && !l.hasRoom(w.minCost, w.maxCost, false, now) {
			return l
		}
	}
	return nil
}

func (w *waiter) finishLocked(err error) {
	if w.finished {
		return
	}
	for _, l := range w.limits {
		l.waiters--
	}
	w.finished, w.err = true, err
	close(w.done)
}
