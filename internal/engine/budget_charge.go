package engine

import (
	"sync/atomic"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
)

// Billing is the part of a [Request] that says what it costs, and whom to charge.
type Billing struct {
	Call    spend.Call // its Provider is empty if the request is no call to a model
	Tenant  string
	Budgets []spend.Budget

	budgeted *budgetedCall // nil unless it is under a budget
	waited   time.Duration // in the queue, over the call's attempts so far
}

// permitBilling is what a permit needs to charge its call. It copies from the request and
// does not point to it, or a response's body that was dropped could never be collected.
type permitBilling struct {
	call     spend.Call
	tenant   string
	priority store.Priority
	waited   time.Duration
	budget   *permitBudget // nil unless it is under a budget
	endedAt  time.Time

	// pending is the charge of an attempt that used nothing. See [Permit.LastAttempt].
	pending atomic.Pointer[spend.Charge]
}

type permitBudget struct {
	budgets     []spend.Budget
	quote       spend.Quote
	reservation *spend.Reservation // set before the caller has the permit
}

// A Usage is the detail of a Finished event.
type Usage struct {
	spend.Charge
	Model, Tenant string
	Budget        string // the innermost
	Operation     Operation
}

// startBilling fills in the billing of a permit that has been granted to w.
func (permit *Permit) startBilling(w *waiter) {
	permit.call, permit.tenant, permit.priority, permit.waited = w.Call, w.Tenant, w.Priority, w.waited
	b := w.budgeted
	if b == nil {
		return
	}
	permit.budget = &permitBudget{budgets: b.budgets}
	if first := w.permit; first != nil {
		permit.budget.quote = first.budget.quote // a batch is reserved with one quote
	} else {
		permit.budget.quote = w.budgetQuote()
	}
	b.engine.Spend.Admit(b.budgets, &permit.budget.quote)
}

// Budgeted reports whether the permit is under a budget.
func (permit *Permit) Budgeted() bool { return permit.budget != nil }

// charge settles a released permit's reservation, records its usage, and emits its event.
func (permit *Permit) charge(outcome *spend.Outcome) {
	if permit.call.Provider == "" {
		return
	}
	var budgets []spend.Budget
	var reservation *spend.Reservation
	if b := permit.budget; b != nil {
		budgets, reservation = b.budgets, b.reservation
	}
	e, timed := permit.engine, *outcome
	timed.Elapsed = permit.endedAt.Sub(permit.admitted)
	charge := e.Spend.Charge(&permit.call, budgets, reservation, &timed, permit.endedAt)
	permit.tokens = charge.Input + charge.Output
	if charge.Deferred {
		permit.tokens = e.expectedTokens(&permit.call) // its rates never hear the real figure
	}
	switch {
	case e.Policy.OnEvent == nil, charge.Deferred:
	case outcome.NotRun && charge.Input+charge.Output == 0:
		permit.pending.Store(new(charge))
	default:
		permit.emitFinished(charge)
	}
}

// Polled takes what a request has shown of an earlier response. If that settles a background
// job, the job has its Finished event now, in this instance.
func (e *Engine) Polled(id dialect.ObjectID, outcome spend.Outcome) {
	e.Spend.Polled(id, outcome, func(s spend.Settlement) {
		usage := &Usage{Charge: s.Charge, Model: s.Model, Budget: s.Budget}
		e.Emit(Event{Kind: Finished, Pool: store.Identity{Provider: s.Provider, Model: s.Model}, Priority: store.Normal, Usage: usage})
	})
}

// LastAttempt says that the permit's call will not be retried. An attempt that used nothing
// has its Finished event only now, so that a call has one however often it was turned away.
func (permit *Permit) LastAttempt() {
	if charge := permit.pending.Swap(nil); charge != nil {
		permit.emitFinished(*charge)
	}
}

func (permit *Permit) emitFinished(charge spend.Charge) {
	usage := &Usage{Charge: charge, Model: permit.call.Model, Tenant: permit.tenant, Operation: permit.operation}
	if b := permit.budget; b != nil {
		usage.Budget = b.budgets[len(b.budgets)-1].Name
	}
	permit.engine.Emit(Event{Kind: Finished, Pool: permit.pool.id, Priority: permit.priority, Call: EventCall{ID: permit.callID}, Delay: permit.waited, Usage: usage})
}
