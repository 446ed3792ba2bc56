package instance

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/paceline-go/paceline/internal/scheduler"
	"github.com/paceline-go/paceline/internal/store"
)

// dispatcher is the state of an Instance that decides which pool's step is next.
type dispatcher struct {
	driving  bool // someone has the right to run steps
	stepping bool // and is inside the store
	rested   sync.Cond
	current  *pool
	pulse    pool    // stands for a heartbeat
	marks    []*pool // the pools that need a step, from marks[head] on
	head     int

	// Stalled pools wait for something that all pools share: the total, or the cap
	// of an operation. When some comes free, a round of retries offers it to them
	// in order of priority.
	stalled   map[*pool]struct{}
	round     uint64
	retrying  bool
	fleetFull bool // as found in this round

	exchange
}

// markLocked asks for a step. The caller then calls driveLocked.
func (in *Instance) markLocked(p *pool) {
	if !p.marked {
		p.marked = true
		in.marks = append(in.marks, p)
	}
}

func (in *Instance) retryStalledLocked() {
	if len(in.stalled) > 0 {
		in.round++
		in.retrying, in.fleetFull = true, false
	}
}

// nextLocked returns the pool whose step is due, or nil.
func (in *Instance) nextLocked(now time.Time) *pool {
	for in.head < len(in.marks) && !in.marks[in.head].marked {
		in.head++
	}
	if in.head >= len(in.marks)/2 {
		in.marks, in.head = slices.Delete(in.marks, 0, in.head), 0
	}
	var next *pool
	if len(in.marks) > 0 {
		next = in.marks[in.head]
	}
	if !in.retrying {
		return next
	}

	var (
		room = in.roomLocked()
		best *scheduler.Entry[*Permit]
	)
	for p := range in.stalled {
		if p.tried == in.round || in.fleetFull && p.obstacle == store.FleetFull {
			continue
		}
		if e := p.queue.Front(now, &room); e != nil && (best == nil || e.Before(best, now)) {
			best = e
		}
	}
	if in.retrying = best != nil; best == nil {
		return next
	}
	if next != nil {
		if e := next.queue.Front(now, &room); e == nil || e.Before(best, now) {
			return next
		}
	}
	return best.Value.pool
}

// driveLocked runs the steps that are due, unless someone else is doing so. It
// hands over to the instance's goroutine rather than wait or work for long. It
// may release the lock for a time.
func (in *Instance) driveLocked() {
	const fewSteps = 4
	if in.driving || in.closed {
		return
	}
	in.driving = true
	for steps := 0; in.head < len(in.marks) || in.retrying; steps++ {
		now := time.Now()
		p := in.nextLocked(now)
		if p == nil || in.closed {
			break
		}
		if steps == fewSteps || !in.stepLocked(p, now, false) {
			in.handOverLocked()
			return
		}
	}
	in.driving = false
}

func (in *Instance) handOverLocked() {
	if !in.started && !in.closed {
		in.started = true
		in.done.Go(in.run)
	}
	in.kick <- struct{}{} // there is room, since only the driver sends
}

// workLocked is driveLocked for the instance's goroutine, which has been handed
// the right to run steps. It takes a break at until, for the goroutine's chores.
func (in *Instance) workLocked(until time.Time) {
	for !in.closed {
		now := time.Now()
		p := in.nextLocked(now)
		if p == nil {
			break
		}
		in.stepLocked(p, now, true)
		if now.After(until) {
			in.handOverLocked()
			return
		}
		if len(in.events) > 0 {
			in.unlock()
			in.mu.Lock()
		}
	}
	in.driving = false
}

// wake is called when the store says that it may be our turn in a pool.
func (in *Instance) wake(key store.Key) {
	in.mu.Lock()
	defer in.unlock()
	if p := in.byKey[key]; p != nil {
		in.markLocked(p)
	} else if key == 0 {
		for p := range in.allPools {
			if p.queue.Len() > 0 {
				in.markLocked(p)
			}
		}
	}
	in.driveLocked()
}

// alarmLocked arranges a pool's next step, in case no wake-up comes first.
func (in *Instance) alarmLocked(p *pool, after time.Duration) {
	if p.timer == nil {
		p.timer = time.AfterFunc(after, func() { in.wake(p.key) })
	} else {
		p.timer.Reset(after)
	}
}

// flushAndUnlock has a step run for each pool, and waits for them.
func (in *Instance) flushAndUnlock(ctx context.Context, pools ...*pool) error {
	if in.closed {
		in.unlock()
		return ErrClosed
	}
	flushed := make([]chan struct{}, len(pools))
	for i, p := range pools {
		flushed[i] = make(chan struct{})
		p.flushes = append(p.flushes, flushed[i])
		in.markLocked(p)
	}
	in.driveLocked()
	in.unlock()
	for _, done := range flushed {
		select {
		case <-done:
		case <-ctx.Done():
			return ctx.Err()
		case <-in.ctx.Done():
			return ErrClosed
		}
	}
	return nil
}

// Flush waits until the store has heard all that the instance has to say so far.
func (in *Instance) Flush(ctx context.Context) error {
	in.mu.Lock()
	pending := slices.DeleteFunc(slices.Clone(in.marks[in.head:]), func(p *pool) bool { return !p.marked })
	if in.current != nil {
		pending = append(pending, in.current)
	}
	return in.flushAndUnlock(ctx, pending...)
}
