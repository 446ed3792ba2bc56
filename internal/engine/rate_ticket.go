package engine

import (
	"context"
	"errors"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// Terms are what bears on a call as a whole, and not on each of its attempts.
type Terms struct {
	QueueTimeout time.Duration // bounds all waiting before the first attempt; 0 for no bound
	NoWait       bool          // be refused rather than wait for the first attempt

	// WaitsElsewhere says that the call may also wait outside the engine, as for a breaker.
	// It then needs a context that ends when the engine begins to close.
	WaitsElsewhere bool
}

// Any reports whether a call needs a [Ticket].
func (t *Terms) Any() bool { return t.QueueTimeout > 0 || t.NoWait || t.WaitsElsewhere }

// A Ticket holds a call to its [Terms], from its arrival until its last attempt has been
// billed. Most calls have no terms. Their Ticket is nil, on which every method works.
type Ticket struct {
	engine *Engine
	terms  Terms
	pool   store.Identity
	began  time.Time

	// These belong to the call's goroutine.
	deadline      time.Time       // of the caller's context, by which the answer is due
	caller, waits context.Context // nil once the call has been admitted or has ended
	stop          func()
}

// NewTicket returns the Ticket of a call that is made under ctx, and that refusals say is for
// a pool. The caller must call End.
func (e *Engine) NewTicket(ctx context.Context, terms Terms, pool store.Identity) *Ticket {
	t := &Ticket{engine: e, terms: terms, pool: pool, began: time.Now(), caller: ctx}
	t.deadline, _ = ctx.Deadline()

	var cancel context.CancelFunc
	if terms.QueueTimeout > 0 {
		t.waits, cancel = context.WithTimeout(ctx, terms.QueueTimeout)
	} else {
		t.waits, cancel = context.WithCancel(ctx)
	}
	unwatch := context.AfterFunc(e.closing, cancel)
	t.stop = func() {
		unwatch()
		cancel()
	}
	return t
}

// Context returns the context for the call's next wait, given the caller's. Until the call is
// first admitted, that ends with its queue timeout.
func (t *Ticket) Context(ctx context.Context) context.Context {
	if t == nil || t.waits == nil {
		return ctx
	}
	return t.waits
}

// answerDeadline returns the caller's own deadline, given the context of a wait.
func (t *Ticket) answerDeadline(waits context.Context) time.Time {
	if t != nil {
		return t.deadline
	}
	deadline, _ := waits.Deadline()
	return deadline
}

// tries reports whether the request is to be refused rather than wait.
func (r *Request) tries() bool { return r.Try }

// admit notes that a call has been handed its permits. It returns since when the call has
// waited, given when it asked for them.
func (e *Engine) admit(t *Ticket, first *Permit, asked time.Time) (since time.Time) {
	e.unbilled.Add(int64(1 + len(first.others)))
	if t == nil || t.waits == nil {
		return asked
	}
	t.endWaits()
	return t.began
}

func (t *Ticket) endWaits() {
	t.stop()
	t.caller, t.waits, t.stop = nil, nil, nil // a permit must not keep the caller's context alive
}

// billed notes that one of the permits which a call was handed has been charged.
func (e *Engine) billed(_ *Ticket, _ int) { e.unbilled.Add(-1) }

// End says that the call will ask for no more permits, and takes its error. If that came from
// the Ticket's context and not the caller's, it returns the refusal that it stands for.
func (t *Ticket) End(err error) error {
	if t == nil || t.waits == nil {
		return err
	}
	ended, callerGone := t.waits.Err(), t.caller.Err() != nil
	t.endWaits()
	switch {
	case ended == nil || callerGone || !errors.Is(err, ended):
		return err
	case errors.Is(ended, context.Canceled):
		return ErrClosed
	case err == ended: //nolint:errorlint // one that is wrapped is a refusal already
		return t.engine.fail(&RefusalError{Why: ended, Pool: t.pool, Reason: t.lastReason()})
	default:
		return err
	}
}

// lastReason is what a call was waiting for when its queue timeout ended no wait in a queue.
func (t *Ticket) lastReason() WaitReason {
	if t.terms.WaitsElsewhere {
		return WaitReason{Cause: Breaker}
	}
	return WaitReason{Cause: Unknown}
}
