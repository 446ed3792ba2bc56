package filestore

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

const (
	// A holder that is running is done in microseconds, far less than the
	// shortest sleep, so a waiter first yields.
	yieldFor = 50 * time.Microsecond

	shortestNap = 100 * time.Microsecond
	longestNap  = 20 * time.Millisecond

	// queueAfter is how long a waiter polls before it waits in the kernel.
	queueAfter = time.Millisecond

	// stuckTimeout replaces the timeout once that has run out, until the lock is
	// had again. So a stopped holder is waited out once, not on every call.
	stuckTimeout = 50 * time.Millisecond
)

// A lock excludes other processes and other goroutines. A waiter polls at first, because
// nothing can interrupt a thread that waits in flock. But hundreds of polling processes
// would keep the holder from the CPU, so after a moment it leaves the wait to a goroutine.
type lock struct {
	dir     directory
	path    string
	timeout time.Duration
	trust   time.Duration // how long the file is taken to be in place
	stuck   atomic.Bool

	gate     chan struct{} // holds a value while a goroutine has the rest
	file     file
	checked  time.Time
	checks   uint64 // how often that was done
	replaced bool
	queued   <-chan file // from a goroutine that waits for the file's lock; nil if there is none
}

func newLock(dir directory, name string, timeout, trust time.Duration) *lock {
	return &lock{dir: dir, path: dir.path(name), timeout: timeout, trust: trust, gate: make(chan struct{}, 1)}
}

// acquire takes the lock, and reports whether its file had to be replaced since
// the last time. With recheck, it checks that file whether or not that is due.
func (l *lock) acquire(ctx context.Context, noWait, recheck bool) (replaced bool, err error) {
	start := time.Now()
	if err := l.enter(ctx, start, noWait); err != nil {
		return false, err
	}
	if recheck {
		l.checked = time.Time{}
	}
	if err := l.take(ctx, start, noWait); err != nil {
		<-l.gate
		return false, err
	}
	l.stuck.Store(false)
	replaced, l.replaced = l.replaced, false
	return replaced, nil
}

// enter waits for the other goroutines.
func (l *lock) enter(ctx context.Context, start time.Time, noWait bool) error {
	for waited := time.Duration(0); waited < yieldFor; waited = time.Since(start) {
		select {
		case l.gate <- struct{}{}:
			return nil
		default:
			runtime.Gosched()
		}
	}
	if noWait {
		return store.ErrWouldBlock
	}
	timer := time.NewTimer(l.currentTimeout())
	defer timer.Stop()
	select {
	case l.gate <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-timer.C:
		return l.timedOut()
	}
}

// take waits for the other processes.
func (l *lock) take(ctx context.Context, start time.Time, noWait bool) error {
	for now := start; ; now = time.Now() {
		if err := l.open(now); err != nil {
			return err
		}
		if ok, err := l.file.tryLock(); ok || err != nil {
			return err
		}
		switch waited := now.Sub(start); {
		case waited < yieldFor:
			runtime.Gosched()
		case noWait:
			return store.ErrWouldBlock
		case waited >= l.currentTimeout():
			return l.timedOut()
		case canQueue && waited >= queueAfter:
			if ok, err := l.queue(ctx, min(l.currentTimeout()-waited, checkEvery)); ok || err != nil {
				return err
			}
		default:
			// Naps grow slowly, or newcomers would starve those who have waited.
			nap := min(shortestNap+waited/32, longestNap)
			if err := sleep(ctx, nap/2+rand.N(nap/2)); err != nil {
				return err
			}
		}
	}
}

// queue waits for up to a time in the kernel's queue, and reports whether it got the lock.
//
// One goroutine waits there at most. If it gets the lock while nobody is in queue, it
// gives it up and ends. So it outlasts the Store only while another process keeps the lock.
func (l *lock) queue(ctx context.Context, longest time.Duration) (bool, error) {
	if l.queued == nil {
		f, err := openFile(l.path, os.O_RDWR)
		if err != nil {
			return false, sleep(ctx, longestNap) // polling needs no second descriptor
		}
		l.queued = lockInBackground(f)
	}
	timer := time.NewTimer(longest)
	defer timer.Stop()
	select {
	case f := <-l.queued:
		l.queued = nil
		if _, inPlace := l.file.stat(); !inPlace || !f.open {
			f.close()
			return false, sleep(ctx, shortestNap)
		}
		l.file.close()
		l.file = f
		return true, nil
	case <-timer.C:
		return false, nil
	case <-ctx.Done():
		return false, ctx.Err()
	}
}

// lockInBackground locks f and hands it over, or closes it if nobody is receiving just
// then. It closes the channel in either case.
func lockInBackground(f file) <-chan file {
	locked := make(chan file)
	go func() {
		defer close(locked)
		if f.waitForLock() == nil {
			select {
			case locked <- f:
				return
			default:
			}
		}
		f.close()
	}()
	return locked
}

// open sees to it that the file is open and, if a check is due, in place.
func (l *lock) open(now time.Time) error {
	if l.file.open && now.Sub(l.checked) < l.trust {
		return nil
	}
	if err := l.dir.make(); err != nil {
		return err
	}
	if l.file.open {
		if _, inPlace := l.file.stat(); !inPlace {
			l.file.close()
			l.replaced, l.queued = true, nil
		}
	}
	if !l.file.open {
		var err error
		l.file, err = openFile(l.path, os.O_RDWR|os.O_CREATE)
		if err != nil {
			return unwritable(err)
		}
	}
	l.checked = now
	l.checks++
	return nil
}

func (l *lock) currentTimeout() time.Duration {
	if l.stuck.Load() {
		return min(l.timeout, stuckTimeout)
	}
	return l.timeout
}

func (l *lock) timedOut() error {
	l.stuck.Store(true)
	return fmt.Errorf("%q has been locked for over %v, perhaps by a stopped process: %w", l.path, l.timeout, os.ErrDeadlineExceeded)
}

func (l *lock) release() {
	if l.file.unlock() != nil {
		l.file.close() // which unlocks it too
	}
	<-l.gate
}

// close closes the file, and calls also while no goroutine holds the lock.
func (l *lock) close(also func()) {
	l.gate <- struct{}{}
	defer func() { <-l.gate }()
	l.file.close()
	also()
}

func sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
