package engine

import (
	"context"
	"errors"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/store"
)

// A call under a named rate, such as a customer's, waits for that before it queues for anything
// else. It waits in a second [queue], whose pools stand for rates. So priorities, aging, the
// tenants' turns and MaxQueue work as they do for any pool.
//
// The buckets are in the store (see [store.Rates]), which is asked in rounds of its own
// (rate_round.go). Once a rate has no room, the store books the instance its next turn, and
// nothing more is asked until that is due. Nobody has to be woken, and nobody polls.

// rates holds an instance's side of the named rates that are in use. Engine.mu guards it.
type rates struct {
	engine *Engine
	queue  queue
	lines  map[store.Key]*rateLine
	rateRounds
}

// A rateLine is a rate for which calls wait, or which calls have yet to settle with.
type rateLine struct {
	pool // only its calls, its key and its timer are used

	booking  *booking
	settle   store.Refill  // that the store has yet to hear of
	payers   int           // tickets that have a payment here
	advanced time.Duration // the tokens that they have paid in advance, and may get back
}

// A booking is a turn that the store has charged to a rate, and that is due later.
type booking struct {
	store.RateDemand
	waiter    *waiter // for which it was made
	due       time.Time
	soonest   time.Time // were all that is advanced to come back
	forTokens bool
}

// anyRoom is the room in the queue of rates, where no operation has a cap.
var anyRoom = room{Direct: control.NoLimit}

func (r *rates) init(e *Engine) {
	r.engine, r.lines = e, make(map[store.Key]*rateLine)
	r.queue.init(&e.Policy)
	r.warning.Interval = warnEvery
}

// wait returns how many of a request's calls have their turn in a rate.
func (r *rates) wait(t *Ticket, rate *Rate, req *Request) (calls int, _ error) {
	ctx := t.waits
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	w := newWaiter(ctx, &Request{
		Pool: req.Pool, Priority: req.Priority, Count: req.Count, Try: req.Try, CallID: req.CallID, Ticket: t,
		// A tenant is one within this rate, so a full queue turns away the longest line's calls.
		Billing: Billing{Call: req.Call, Tenant: rate.Name + "\x00" + req.Tenant},
	})
	w.scope, w.ready = nil, make(chan struct{}) // no permit lends a turn

	r.engine.mu.Lock()
	t.rate = rate
	r.enterLocked(w, time.Now())
	r.engine.unlock()
	select {
	case <-w.ready:
	case <-ctx.Done():
		r.abandon(w, ctx.Err())
	}
	return w.Count, w.err
}

func (r *rates) enterLocked(w *waiter, now time.Time) {
	if r.engine.Closing() {
		w.err, w.done = ErrClosed, true
		close(w.ready)
		return
	}
	key := w.Ticket.rate.key
	l := r.lines[key]
	if l == nil {
		l = &rateLine{pool: pool{key: key}}
		r.lines[key] = l
	}
	w.own, w.pool = &l.pool, &l.pool
	r.queue.add(w, now)
	if l.booking != nil {
		r.holdLocked(l, w, now)
	} else {
		l.arrivals = append(l.arrivals, w)
	}
	r.tendLocked(l)
}

// holdLocked deals with a new call of a line that is waiting for its booking.
func (r *rates) holdLocked(l *rateLine, w *waiter, now time.Time) {
	q, rate := &r.queue, w.Ticket.rate
	ahead := 0
	if t := q.backlogs[w.Priority].tenants[w.Tenant]; t != nil {
		ahead = t.waiters.Len() // others may be too, but these surely are
	}
	behind := rate.refill(ahead, 0).Requests
	reason := rate.reason(l.booking.forTokens, later(now, l.booking.due).Add(behind))
	if w.Try || !w.admitBy.IsZero() && w.admitBy.Before(l.booking.soonest.Add(behind)) {
		r.refuseLocked(w, w.impatience(), reason)
		return
	}
	if excess := q.bound(w); excess != nil {
		r.refuseLocked(excess, judge.ErrQueueFull, WaitReason{Cause: Queue, Limit: float64(r.engine.Policy.MaxQueue)})
		r.tendLocked(r.lines[excess.pool.key])
	}
	if !w.done {
		w.settled = true
		r.engine.countWaitLocked(NamedRate, rate.Name, 1)
		r.engine.emitLocked(Event{Kind: Queued, Pool: w.Pool, Priority: w.Priority, Call: w.EventCall(), Reason: reason})
	}
}

// impatience returns why a call is refused whose wait would be too long for it.
func (w *waiter) impatience() error {
	if w.Try {
		return judge.ErrBusy
	}
	return context.DeadlineExceeded
}

func (r *rates) refuseLocked(w *waiter, why error, reason WaitReason) {
	r.leaveLocked(w, r.engine.fail(&RefusalError{Why: why, Reason: reason, Pool: w.Pool}))
}

// leaveLocked ends a call's wait for a rate, with its turn if err is nil.
func (r *rates) leaveLocked(w *waiter, err error) {
	if w.settled {
		r.engine.countWaitLocked(NamedRate, w.Ticket.rate.Name, -1)
	}
	w.err = err
	r.queue.finish(w)
}

// grantLocked gives a waiter its turn for a number of calls, which the store has charged.
func (r *rates) grantLocked(l *rateLine, w *waiter, calls int, now time.Time) {
	t := w.Ticket
	t.payments = append(t.payments, payment{l, t.rate, calls})
	l.payers++
	l.advanced += t.advance(t.rate, calls).Tokens

	w.Count, l.served[w.Priority] = calls, now
	r.queue.takeTurn(w)
	r.leaveLocked(w, nil)
}

// abandon takes out a waiter whose context has ended, unless it has just had its turn.
func (r *rates) abandon(w *waiter, err error) {
	r.engine.mu.Lock()
	defer r.engine.unlock()
	if w.done {
		return
	}
	l := r.lines[w.pool.key]
	switch {
	case !errors.Is(err, context.DeadlineExceeded):
		r.leaveLocked(w, err)
	case l.booking != nil:
		r.refuseLocked(w, err, w.Ticket.rate.reason(l.booking.forTokens, l.booking.due))
	default:
		r.refuseLocked(w, err, WaitReason{}) // the store has not answered
	}
	r.tendLocked(l)
}

// redeem gives a booking that is due to the call that is first by now, which may be a more
// urgent one than it was made for. One that needs more tokens does not get it.
func (r *rates) redeem(l *rateLine) {
	r.engine.mu.Lock()
	defer r.engine.unlock()
	b, now := l.booking, time.Now()
	if b == nil || now.Before(b.due) {
		return
	}
	l.booking = nil
	unused := b.Cost
	for _, w := range [...]*waiter{r.queue.front(&l.pool, &anyRoom, now), b.waiter} {
		if w == nil || w.done {
			continue
		}
		if cost := w.Ticket.advance(w.Ticket.rate, 1); cost.Within(b.Cost) {
			r.grantLocked(l, w, 1, now)
			unused = unused.Minus(cost)
			break
		}
	}
	r.settleLocked(l, store.Refill{}.Minus(unused))
}

// settleLocked charges a rate more or, for a negative amount, gives some back.
func (r *rates) settleLocked(l *rateLine, amount store.Refill) {
	l.settle = l.settle.Plus(amount)
	r.tendLocked(l)
}

// tendLocked follows any change of a line. It gives back a booking that nobody waits for,
// asks for a round if the store has something to hear, and forgets a line that is not in use.
func (r *rates) tendLocked(l *rateLine) {
	if l.booking != nil && l.waiting == 0 {
		l.settle, l.booking = l.settle.Minus(l.booking.Cost), nil
		stopTimer(l.timer)
	}
	switch {
	case l.inRound: // its commit comes back here
	case l.settle != store.Refill{} || l.waiting > 0 && l.booking == nil:
		r.queue.mark(&l.pool)
		r.startRoundsLocked()
	case l.waiting == 0 && l.payers == 0 && !l.dirty:
		delete(r.lines, l.key)
		if len(r.lines) == 0 {
			r.lines = make(map[store.Key]*rateLine) // a map does not shrink
		}
	}
}

// refuseAllLocked ends every wait for a rate.
func (r *rates) refuseAllLocked(err error) {
	for _, l := range r.lines {
		for _, w := range l.waiters() {
			r.leaveLocked(w, err)
		}
		r.tendLocked(l)
	}
}
