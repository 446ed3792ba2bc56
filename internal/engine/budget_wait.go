package engine

import (
	"context"
	"errors"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
)

// errNoRoom takes a waiter out of its pool's queue, to wait for its budgets again.
var errNoRoom = errors.New("the call's budget has no room at present")

// A budgetedCall is a call that needs a reservation in its budgets as well as a permit.
// Package spend describes the steps.
type budgetedCall struct {
	engine   *Engine
	budgets  []spend.Budget
	caller   spend.Caller
	waitsFor string // the budget in whose wait reports count the call, if any
}

// budgetsOf returns all the budgets that a request is under.
func (e *Engine) budgetsOf(req *Request) []spend.Budget {
	if req.Call.Provider == "" {
		return nil
	}
	return spend.Nest(e.Policy.Budgets, req.Budgets...)
}

func (e *Engine) newBudgetedCall(ctx context.Context, req *Request, budgets []spend.Budget) *budgetedCall {
	b := &budgetedCall{engine: e, budgets: budgets, caller: spend.Caller{Priority: req.Priority, Tenant: req.Tenant, Try: req.tries()}}
	b.caller.OnWait = func(r *spend.RefusalError) {
		b.setWaiting(r.Budget)
		e.Emit(Event{Kind: Queued, Pool: req.Pool, Priority: req.Priority, Call: req.EventCall(), Reason: budgetReason(r)})
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, permit := range e.queue.ancestors(&waiter{scope: scopeOf(ctx)}) {
		if permit.budget != nil && !permit.budget.reservation.Empty() {
			b.caller.Outer = append(b.caller.Outer, permit.budget.reservation)
		}
	}
	return b
}

func budgetReason(r *spend.RefusalError) WaitReason {
	return WaitReason{Cause: Budget, Budget: r.Budget, Text: r.Text, Until: r.Until}
}

// acquire returns a request's waiter, once that has both its permit and its reservation.
func (b *budgetedCall) acquire(ctx context.Context, req *Request) (*waiter, error) {
	for {
		if err := b.waitForRoom(ctx, req); err != nil {
			return nil, err
		}
		w, err := b.engine.queueFor(ctx, req, time.Now())
		if err == nil {
			err = b.reserve(ctx, w.permit)
		}
		if !errors.Is(err, errNoRoom) {
			return w, err
		}
		req.arrival = w.arrival // so that it keeps its place
	}
}

// acquireAny is acquire for a choice. An option that costs more than the room that is left
// gives way to the others.
func (b *budgetedCall) acquireAny(ctx context.Context, c *Choice) (*waiter, error) {
	options := c.Options
	for len(options) > 0 {
		requests := make([]*Request, len(options))
		for i, t := range options {
			t.Err = nil
			requests[i] = t.Request
		}
		if err := b.waitForRoom(ctx, requests...); err != nil {
			return nil, err
		}
		w, err := b.engine.queueForAny(ctx, c)
		if err == nil {
			err = b.reserve(ctx, w.permit)
		}
		switch {
		case errors.Is(err, errNoRoom):
			options = c.Options
		case errors.Is(err, ErrAllRefused):
			options = c.lackingRoom()
		default:
			return w, err
		}
	}
	return nil, ErrAllRefused
}

// lackingRoom returns the options that were refused only for want of room in a budget.
func (c *Choice) lackingRoom() (options []*Target) {
	for _, t := range c.Options {
		if errors.Is(t.Err, errNoRoom) {
			options = append(options, t)
		}
	}
	return options
}

// waitForRoom returns when the budgets seem to have room for the cheapest of some requests.
func (b *budgetedCall) waitForRoom(ctx context.Context, requests ...*Request) error {
	var cheapest *Request
	var lowest spend.Quote
	for _, req := range requests {
		req.budgeted = b
		quote, err := b.engine.Spend.Quote(&req.Call, b.budgets, &b.caller)
		if err != nil {
			return b.engine.budgetRefusal(req.Pool, err)
		}
		if cheapest == nil || quote.Cheaper(&lowest) {
			cheapest, lowest = req, quote
		}
	}
	defer b.setWaiting("")
	return b.engine.budgetRefusal(cheapest.Pool, b.engine.Spend.Wait(ctx, b.budgets, &lowest, &b.caller))
}

// setWaiting has reports count the call as waiting for a budget or, with "", for none.
func (b *budgetedCall) setWaiting(budget string) {
	if b.waitsFor != "" {
		b.engine.countWait(Budget, b.waitsFor, -1)
	}
	if budget != "" {
		b.engine.countWait(Budget, budget, 1)
	}
	b.waitsFor = budget
}

// RefuseUnmetered returns the error for a request under a budget whose cost cannot be counted.
// The kind is from [dialect.Unmetered].
func (e *Engine) RefuseUnmetered(req *Request, about *dialect.Call, kind string) error {
	budgets := spend.Nest(e.Policy.Budgets, req.Budgets...)
	pool := store.Identity{Provider: about.Provider, Host: about.Host, Model: about.Model, Account: about.Account}
	return e.budgetRefusal(pool, spend.Unmetered(kind, budgets[len(budgets)-1].Name))
}

// budgetRefusal gives a budget's refusal its public form. Any other error is returned as it is.
func (e *Engine) budgetRefusal(pool store.Identity, err error) error {
	if r, ok := errors.AsType[*spend.RefusalError](err); ok {
		return e.fail(&RefusalError{Why: r.Why, Reason: budgetReason(r), Pool: pool})
	}
	return err
}

// reserve gives reservations to as many of a batch of permits as there is room for, and
// releases the others. It returns errNoRoom if none is left.
func (b *budgetedCall) reserve(ctx context.Context, first *Permit) error {
	e, permits := b.engine, append([]*Permit{first}, first.others...)
	reservations, err := e.Spend.Reserve(ctx, &first.call, b.budgets, &first.budget.quote, len(permits), &b.caller)
	n := len(reservations)

	e.mu.Lock()
	for i, permit := range permits[:n] {
		permit.budget.reservation = reservations[i]
	}
	for _, permit := range permits[n:] {
		permit.pool.addRefund(&permit.demand.Cost, store.Requests)
		permit.releaseLocked(time.Now())
	}
	first.others = permits[1:max(1, n)]
	e.mu.Unlock()
	e.drive()
	switch {
	case err != nil:
		return e.budgetRefusal(first.pool.id, err)
	case n == 0:
		return errNoRoom
	}
	return nil
}

// budgetQuote returns the worst case of a waiter that is under a budget.
func (w *waiter) budgetQuote() spend.Quote {
	b := w.budgeted
	return b.engine.Spend.Requote(&w.Call, &b.caller)
}

// fitsBudgets reports whether w's budgets seem to have room for it after the calls ahead of
// it, and if so adds its worst case to ahead. This check comes before the permit, since
// one that has to be given back wastes some of the pool's quota.
func (w *waiter) fitsBudgets(ahead *store.Amount) bool {
	b := w.budgeted
	if b == nil {
		return true
	}
	quote := w.budgetQuote()
	if !b.engine.Spend.Fits(b.budgets, &quote, *ahead) {
		return false
	}
	*ahead = ahead.Plus(quote.Max())
	return true
}

// frontWithinBudget is [queue.front], after dismissing the calls at the front whose budgets
// no longer have room.
func (q *queue) frontWithinBudget(p *pool, room *room, now time.Time) *waiter {
	for {
		w := q.front(p, room, now)
		if w == nil || w.fitsBudgets(new(store.Amount)) {
			return w
		}
		q.dismiss(w, errNoRoom)
	}
}
