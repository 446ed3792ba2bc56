package engine

import (
	"context"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

const (
	// inlineRounds is how many rounds a caller runs before it leaves the rest to the
	// engine's goroutine, since the later ones are other calls' work.
	inlineRounds = 4

	// restateEvery is how often the slots of long calls are stated again. Should the
	// store lose them, they are counted again long before the next heartbeat.
	restateEvery = time.Second
)

// drive runs the rounds that are due, unless someone else is doing so. It never waits
// for the store. Call it, with no lock held, after making a pool dirty.
func (e *Engine) drive() {
	for range inlineRounds {
		if !e.runRound(false) {
			return
		}
	}
	e.mu.Lock()
	e.handOverLocked()
	e.mu.Unlock()
}

// handOverLocked leaves the next rounds to the engine's goroutine.
func (e *Engine) handOverLocked() {
	if e.Closed() {
		return
	}
	if !e.started {
		e.started = true
		e.busy.Go(e.loop)
	}
	e.handedOver = true
	e.kickLoop()
}

func (e *Engine) kickLoop() {
	select {
	case e.kick <- struct{}{}:
	default:
	}
}

// loop is the engine's goroutine. It runs the rounds that may wait, and the chores.
func (e *Engine) loop() {
	beat := time.NewTicker(e.Config.Heartbeat)
	defer beat.Stop()
	poll := time.NewTicker(e.Config.Poll)
	defer poll.Stop()
	for tidied := false; ; {
		var polled <-chan time.Time
		if e.external.Load() != nil {
			polled = poll.C
		}
		select {
		case <-e.ctx.Done():
			return
		case <-beat.C:
			e.heartbeat()
		case <-polled:
			e.pollExternal()
		case <-e.kick:
			if e.runRound(true) {
				e.kickLoop() // by way of the select, so that chores get their turn
			} else if !tidied {
				// Many processes end before their first heartbeat.
				tidied = true
				e.tidy()
			}
		}
	}
}

func (e *Engine) heartbeat() {
	e.mu.Lock()
	e.dropIdleLocked(time.Now().Add(-keepIdle))
	e.session.status().turns.dropUnknown(e.queue.byKey)
	e.session.setModels(e.queue.models())
	e.queue.mark(&e.queue.heartbeat)
	e.mu.Unlock()
	e.drive()
	e.tidy()
}

// tidy prunes the store, and passes on its warning. Calls may be waiting for this
// goroutine, so it must be brief.
func (e *Engine) tidy() {
	if err := e.session.newWarning(); err != nil {
		e.mu.Lock()
		e.warnLocked("paceline: limits are not shared with all programs that use this state", "error", err)
		e.unlock()
	}

	ctx, cancel := context.WithTimeout(e.ctx, min(e.Config.LockTimeout, time.Second))
	defer cancel()
	if err := e.session.current().Prune(ctx); err != nil {
		e.Debug("paceline: pruning failed", err)
	}
}

// wake is called when it may be our turn in a pool or, with the zero Key, in any.
func (e *Engine) wake(key store.Key) {
	e.mu.Lock()
	e.queue.wake(key)
	e.mu.Unlock()
	e.drive()
}

func (e *Engine) retryStalled() {
	e.mu.Lock()
	e.queue.stalls.retry(0)
	e.mu.Unlock()
	e.drive()
}

// watchLocked has a pool restated for as long as it holds a slot or has a postponed call.
// The second keeps its clock going: should the wall clock jump back, the store loses the
// time since the pool's last round, and any pause would last that much longer.
func (e *Engine) watchLocked(p *pool) {
	if p.watched {
		return
	}
	p.watched = true
	e.queue.watched = append(e.queue.watched, p)
	if len(e.queue.watched) == 1 {
		setTimer(&e.restateTimer, restateEvery, e.restate)
	}
}

func (e *Engine) restate() {
	e.mu.Lock()
	q, now := &e.queue, time.Now()
	q.watched = slices.DeleteFunc(q.watched, func(p *pool) bool {
		p.watched = p.inFlight.Total() > 0 || len(p.postponed) > 0
		return !p.watched
	})
	// With more pools than a round carries, each is restated that much more seldom.
	due := restateEvery/2 + restateEvery*time.Duration(len(q.watched)/store.MaxRound)
	for _, p := range q.watched {
		if now.Sub(p.stampedAt) >= due {
			q.mark(p)
		}
	}
	if len(q.watched) > 0 && !e.Closed() {
		e.restateTimer.Reset(restateEvery)
	}
	e.mu.Unlock()
	e.drive()
}

func setTimer(timer **time.Timer, after time.Duration, fn func()) {
	if *timer == nil {
		*timer = time.AfterFunc(after, fn)
	} else {
		(*timer).Reset(after)
	}
}

func stopTimer(timer *time.Timer) {
	if timer != nil {
		timer.Stop()
	}
}
