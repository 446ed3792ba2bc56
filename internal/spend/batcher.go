package spend

import (
	"context"
	"sync"
	"time"
)

// A batcher runs a function in the background, once for all the requests that were made
// before the run began. Runs do not overlap. It has a goroutine only during a run.
type batcher struct {
	do      func(context.Context)
	timeout time.Duration // of each run
	ctx     context.Context
	cancel  context.CancelFunc

	// running is a mutex for runs. It is a channel so that a wait for it lets virtual time pass.
	running chan struct{}

	mu    sync.Mutex
	timer *time.Timer   // nil until the first request
	due   time.Time     // of the next run; zero if none is scheduled
	done  chan struct{} // closed after the next run; nil if nobody waits for that
}

func (b *batcher) init(timeout time.Duration, do func(context.Context)) {
	b.do, b.timeout = do, timeout
	b.running = make(chan struct{}, 1)
	b.ctx, b.cancel = context.WithCancel(context.Background())
}

// schedule has a run begin after at most d or, if one is then under way, after that.
func (b *batcher) schedule(d time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	due := time.Now().Add(d)
	switch {
	case b.ctx.Err() != nil, !b.due.IsZero() && !due.Before(b.due):
		return
	case b.timer == nil:
		b.timer = time.AfterFunc(d, b.run)
	default:
		b.timer.Reset(d)
	}
	b.due = due
}

func (b *batcher) run() {
	b.running <- struct{}{}
	defer func() { <-b.running }()
	b.mu.Lock()
	done := b.done
	b.due, b.done = time.Time{}, nil
	b.mu.Unlock()

	b.timed(b.do)
	if done != nil {
		close(done)
	}
}

// timed calls do with a fresh timeout, unless the batcher is closed.
func (b *batcher) timed(do func(context.Context)) {
	ctx, cancel := context.WithTimeout(b.ctx, b.timeout)
	defer cancel()
	if ctx.Err() == nil {
		do(ctx)
	}
}

// flush starts a run and waits for it, while ctx lasts. It does nothing if no run has ever
// been scheduled.
func (b *batcher) flush(ctx context.Context) {
	b.mu.Lock()
	used := b.timer != nil
	if b.done == nil {
		b.done = make(chan struct{})
	}
	done := b.done
	b.mu.Unlock()
	if !used {
		return
	}
	b.schedule(0)
	select {
	case <-done:
	case <-ctx.Done():
	case <-b.ctx.Done():
	}
}

// flushWithin is flush for at most d.
func (b *batcher) flushWithin(d time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), d)
	defer cancel()
	b.flush(ctx)
}

// close cancels any run and waits for its end. There are no more after it.
func (b *batcher) close() {
	b.mu.Lock()
	b.cancel()
	if b.timer != nil {
		b.timer.Stop()
	}
	b.mu.Unlock()
	b.running <- struct{}{}
	<-b.running
}
