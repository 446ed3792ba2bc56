package engine

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
)

// A Ticket holds a call to its [Terms], from its arrival until its last attempt has been
// billed. Most calls have no terms. Their Ticket is nil, and Context and End work on that.
type Ticket struct {
	engine *Engine
	terms  Terms
	pool   store.Identity
	began  time.Time

	// These belong to the call's goroutine. The contexts are nil once the call has been
	// admitted or has ended.
	deadline      time.Time // of the caller's context, by which the answer is due
	caller, waits context.Context
	stop          func()
	ended         bool

	// Engine.mu guards the rest.
	rate     *Rate     // for which the call waits
	estimate int       // the tokens that it pays each rate in advance
	payments []payment // for each rate that it has passed
	holders  int       // the call until End, and each of its permits until that is billed
	tokens   int       // that those permits have used
}

// A payment is what a call has been charged by one rate.
type payment struct {
	line  *rateLine
	rate  *Rate
	calls int // more than 1 for a batch
}

// NewTicket returns the Ticket of a call that is made under ctx, for a request whose pool has
// been named. The caller must call End, and should first call WaitForRates.
func (e *Engine) NewTicket(ctx context.Context, terms Terms, req *Request) *Ticket {
	t := &Ticket{engine: e, terms: terms, pool: req.Pool, began: time.Now(), caller: ctx, holders: 1}
	t.deadline, _ = ctx.Deadline()

	var cancel context.CancelFunc
	if terms.QueueTimeout > 0 {
		t.waits, cancel = context.WithTimeout(ctx, terms.QueueTimeout)
	} else {
		t.waits, cancel = context.WithCancel(ctx)
	}
	t.stop = cancel
	if terms.WaitsElsewhere {
		unwatch := context.AfterFunc(e.closing, cancel)
		t.stop = func() {
			unwatch()
			cancel()
		}
	}
	return t
}

// WaitForRates returns when the call has had its turn in each of its rates. For a batch it
// lowers req.Count to the turns that were free.
//
// The innermost rate comes first. It is usually the narrower, such as one customer's within an
// organization's, so a customer's backlog takes no turns from the others.
func (t *Ticket) WaitForRates(req *Request) (err error) {
	if len(t.terms.Rates) == 0 {
		return nil
	}
	t.estimate = t.engine.expectedTokens(&req.Call)
	for i := range slices.Backward(t.terms.Rates) {
		req.Count, err = t.engine.rates.wait(t, &t.terms.Rates[i], req)
		if err != nil {
			return err
		}
	}
	return nil
}

// expectedTokens returns what a call pays a rate in advance: its input, and a usual answer.
// The most that it may use would often be a customer's whole minute.
func (e *Engine) expectedTokens(call *spend.Call) int {
	if call.Provider == "" {
		return 0
	}
	return e.Spend.UsualTokens(call)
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
func (r *Request) tries() bool {
	t := r.Ticket
	return r.Try || t != nil && t.terms.NoWait && t.waits != nil
}

// admit notes that a call has been handed its permits. It returns since when the call has
// waited, given when it asked for them.
func (e *Engine) admit(t *Ticket, first *Permit, asked time.Time) (since time.Time) {
	permits := 1 + len(first.others)
	e.unbilled.Add(int64(permits))
	if t == nil {
		return asked
	}
	e.mu.Lock()
	t.holders += permits
	t.keepLocked(permits)
	e.mu.Unlock()
	if t.waits == nil {
		return asked
	}
	t.endWaits()
	return t.began
}

func (t *Ticket) endWaits() {
	t.stop()
	t.caller, t.waits, t.stop = nil, nil, nil // a permit must not keep the caller's context alive
}

// billed notes that one of the permits which a call was handed has been charged for its tokens.
func (e *Engine) billed(t *Ticket, tokens int) {
	if t != nil {
		e.mu.Lock()
		t.tokens += tokens
		t.releaseLocked()
		e.mu.Unlock()
	}
	e.unbilled.Add(-1)
}

// End says that the call will ask for no more permits. A call that had none gives its turns
// back. End takes the call's error, and returns the one for its caller. Calling it again
// does nothing.
func (t *Ticket) End(err error) error {
	if t == nil || t.ended {
		return err
	}
	t.ended = true
	admitted := t.waits == nil
	if !admitted {
		err = t.explain(err)
		t.endWaits()
	}
	t.engine.mu.Lock()
	defer t.engine.mu.Unlock()
	if !admitted {
		t.keepLocked(0)
	}
	t.releaseLocked()
	return err
}

// explain replaces an error that the Ticket's own context has caused by the refusal that it
// stands for. The queues have done so already for a call that was in one.
func (t *Ticket) explain(err error) error {
	admitBy, _ := t.waits.Deadline()
	timedOut := !admitBy.Equal(t.deadline) && errors.Is(err, context.DeadlineExceeded)
	refusal := &RefusalError{Why: err, Pool: t.pool}
	switch open, isOpen := errors.AsType[*circuit.OpenError](err); {
	case errors.Is(err, context.Canceled) && t.caller.Err() == nil && t.engine.Closing():
		return ErrClosed
	case timedOut && isOpen:
		refusal.Reason = WaitReason{Cause: Breaker, Until: open.Until}
	case !timedOut || err != context.DeadlineExceeded: //nolint:errorlint // one that wraps it is a refusal
		return err
	case t.terms.WaitsElsewhere:
		refusal.Reason = WaitReason{Cause: Breaker}
	}
	return t.engine.fail(refusal)
}

// keepLocked gives back the turns that the call has paid for beyond a number.
func (t *Ticket) keepLocked(calls int) {
	for i := range t.payments {
		p := &t.payments[i]
		if unused := p.calls - calls; unused > 0 {
			p.calls = calls
			advance := t.advance(p.rate, unused)
			p.line.advanced -= advance.Tokens
			t.engine.rates.settleLocked(p.line, store.Refill{}.Minus(advance))
		}
	}
}

// releaseLocked drops a holder. After the last, the tokens that were used replace the estimate.
func (t *Ticket) releaseLocked() {
	t.holders--
	if t.holders > 0 {
		return
	}
	for _, p := range t.payments {
		advance := store.Refill{Tokens: t.advance(p.rate, p.calls).Tokens}
		p.line.advanced -= advance.Tokens
		p.line.payers--
		t.engine.rates.settleLocked(p.line, p.rate.refill(0, t.tokens).Minus(advance))
	}
	t.payments = nil
}

// advance returns what a rate charges the ticket for so many calls, before they are made.
func (t *Ticket) advance(rate *Rate, calls int) store.Refill {
	each := rate.refill(1, t.estimate)
	times := func(d time.Duration) time.Duration {
		return time.Duration(calls) * min(d, store.MaxRefill/time.Duration(max(1, calls)))
	}
	return store.Refill{Requests: times(each.Requests), Tokens: times(each.Tokens)}
}
