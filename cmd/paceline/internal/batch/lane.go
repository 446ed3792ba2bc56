package batch

import (
	"cmp"
	"context"
	"sync"
	"time"
)

// A lane reads ahead until it meets one of these bounds.
const (
	// Requests that wait to be sent. There are enough for the Transport to see demand, and
	// to fill a burst of free slots.
	maxWaiting      = 256
	maxWaitingBytes = 8 << 20

	// Requests that wait or are in flight.
	maxOpen      = 8192
	maxOpenBytes = 512 << 20
)

// A lane sends the requests of one group.
type lane struct {
	runner *Runner
	group  *Group
	out    *Output

	mu           sync.Mutex
	room         sync.Cond // for the reader: a call has been sent or has ended, or the lane has stopped
	open         map[*call]struct{}
	openBytes    int
	waiting      int
	waitingBytes int
	stopped      bool
	stop         *Stop // nil if the whole run was stopped
	health       health
	recovered    chan struct{} // closed at the next answer; nil if no call waits for that
}

func newLane(r *Runner, g *Group, out *Output) *lane {
	l := &lane{runner: r, group: g, out: out, open: make(map[*call]struct{})}
	l.room.L = &l.mu
	l.health.left, l.health.answered = g.Pending(), g.Answered
	return l
}

// run returns when every request has a result, or when the lane has stopped and its calls
// in flight have ended.
func (l *lane) run(ctx context.Context, in *Input) {
	var calls sync.WaitGroup
	defer calls.Wait()
	for line, err := range in.Pending(l.group) {
		if err != nil {
			l.runner.fail(err)
			return
		}
		c := l.begin(ctx, line)
		if c == nil {
			return
		}
		calls.Go(func() {
			defer l.end(c)
			c.run()
		})
	}
}

// begin waits for room, and returns a call for a line, or nil if the lane has stopped.
func (l *lane) begin(ctx context.Context, line Line) *call {
	l.mu.Lock()
	defer l.mu.Unlock()
	for !l.stopped && l.isFullLocked() {
		l.room.Wait()
	}
	if l.stopped {
		return nil
	}
	c := newCall(ctx, l, line)
	l.open[c] = struct{}{}
	l.openBytes += len(line.Body)
	l.setWaitingLocked(c, true)
	return c
}

func (l *lane) isFullLocked() bool {
	return l.waiting >= maxWaiting || l.waitingBytes >= maxWaitingBytes || len(l.open) >= maxOpen || l.openBytes >= maxOpenBytes
}

func (l *lane) end(c *call) {
	c.cancel()
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.open, c)
	l.openBytes -= len(c.line.Body)
	l.setWaitingLocked(c, false)
	l.room.Signal()
}

func (l *lane) setWaitingLocked(c *call, waiting bool) {
	switch {
	case c.waiting == waiting:
	case waiting:
		l.waiting++
		l.waitingBytes += len(c.line.Body)
	default:
		l.waiting--
		l.waitingBytes -= len(c.line.Body)
		l.room.Signal()
	}
	c.waiting = waiting
}

// stopLocked lets the calls in flight end, and gives up the others.
func (l *lane) stopLocked(stop *Stop) {
	if l.stopped {
		return
	}
	l.stopped, l.stop = true, stop
	for c := range l.open {
		if !c.inFlight {
			c.cancel()
		}
	}
	l.room.Signal()
}

// takeOff notes that an attempt is about to be sent. It reports false if the lane has stopped.
// One that goes to the queue of a "paceline run" still counts as waiting, or the lane would
// read on without end.
func (l *lane) takeOff(c *call, toQueue bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.stopped {
		c.cancel()
		return false
	}
	c.inFlight = true
	l.setWaitingLocked(c, toQueue)
	l.health.noteSend(&c.history, time.Now())
	return true
}

// land notes that an attempt has brought no answer, so that the call waits again.
func (l *lane) land(c *call, failed bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	c.inFlight = false
	l.setWaitingLocked(c, true)
	if failed {
		c.history.noteFailure(time.Now())
	}
	if l.stopped {
		c.cancel()
	}
}

// decide says what becomes of a call after an outcome, and stops the lane if need be.
func (l *lane) decide(c *call, o *outcome) step {
	l.mu.Lock()
	defer l.mu.Unlock()
	next, reason := l.health.decide(try{o, &c.history, time.Now()}, l.runner.Wait)
	if next == writeAnswer || next == writeFailure {
		l.health.left--
	}
	if next == writeAnswer && l.recovered != nil {
		close(l.recovered)
		l.recovered = nil
	}
	if reason == 0 {
		return next
	}
	cause := o.cause
	if o.held && reason != BudgetSpent && reason != NoPrice {
		cause = cmp.Or(l.health.lastError, cause) // what the provider said, if this run has heard it
	}
	l.stopLocked(&Stop{Group: l.group, Reason: reason, Cause: cause, Until: o.until})
	return next
}

// takeTurn says what becomes of a call that is due to try again. If it has to wait, it returns
// for how long, and a channel that is closed if the provider answers sooner.
func (l *lane) takeTurn(c *call) (next step, wait time.Duration, recovered <-chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	if l.health.isOwnFault(&c.history, now) {
		l.health.left--
		return writeFailure, 0, nil
	}
	wait = l.health.takeTurn(now)
	if wait > 0 && l.recovered == nil {
		l.recovered = make(chan struct{})
	}
	return tryAgain, wait, l.recovered
}
