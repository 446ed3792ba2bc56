package instance

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// dispatcher is the state of an Instance that decides which pool's step is next.
type dispatcher struct {
	driving  bool // someone has the right to run steps
	stepping bool // and is inside the store
	rested   sync.Cond
	current  *pool
	pulse    pool    // stands for a heartbeat
	marks    []*pool // the pools that need a step, oldest first

	stalls
	exchange
}

// markLocked asks for a step. The caller then calls driveLocked.
func (in *Instance) markLocked(p *pool) {
	if !p.marked {
		p.marked = true
		in.marks = append(in.marks, p)
	}
}

// unmarkLocked takes a pool off the list. If it is marked again it goes to the
// back, so a busy pool cannot keep the others, or the heartbeat, from their turn.
func (in *Instance) unmarkLocked(p *pool) {
	if p.marked {
		i := slices.Index(in.marks, p)
		in.marks, p.marked = slices.Delete(in.marks, i, i+1), false
	}
}

// nextLocked returns the pool whose step is due, or nil.
func (in *Instance) nextLocked(now time.Time) *pool {
	retry := in.nextRetryLocked(now)
	switch {
	case len(in.marks) == 0 && retry == nil:
		return nil
	case len(in.marks) == 0:
		return retry.Value.pool
	case retry != nil:
		room := in.roomLocked()
		if e := in.marks[0].queue.Front(now, &room); e != nil && retry.Before(e, now) {
			return retry.Value.pool
		}
	}
	return in.marks[0]
}

// driveLocked runs the steps that are due, unless someone else is doing so. It
// hands over to the instance's goroutine rather than wait or work for long. It
// may release the lock for a time.
func (in *Instance) driveLocked() { in.driveFromLocked(time.Now(), nil) }

// driveFromLocked is driveLocked for a caller that has just read the clock. If that
// is about to wait for patient, with no context to heed, it may as well wait for the
// store, which spares two switches of goroutine.
func (in *Instance) driveFromLocked(now time.Time, patient *Permit) {
	const fewSteps = 4
	if in.driving || in.closed {
		return
	}
	in.driving = true
	for steps := 0; len(in.marks) > 0 || in.retrying; steps++ {
		if steps > 0 {
			now = time.Now()
		}
		p := in.nextLocked(now)
		if p == nil || in.closed {
			break
		}
		mayWait := steps == 0 && patient != nil && patient.pool == p && patient.state == waiting && in.started && in.joined
		if steps == fewSteps || !in.stepLocked(p, now, false) && (!mayWait || !in.stepLocked(p, now, true)) {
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
		in.rouseLocked(p)
	} else if key == 0 {
		for p := range in.allPools {
			in.rouseLocked(p)
		}
	}
	in.driveLocked()
}

func (in *Instance) rouseLocked(p *pool) {
	if p.queue.Len() == 0 {
		return
	}
	if in.markLocked(p); p.obstacle == store.FleetFull {
		in.retryStalledLocked() // a slot of the total is for our best call, in any pool
	}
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
	pending := slices.Clone(in.marks)
	if in.current != nil {
		pending = append(pending, in.current)
	}
	return in.flushAndUnlock(ctx, pending...)
}
