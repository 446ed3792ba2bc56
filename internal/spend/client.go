package spend

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// maxIdleAccounts is how many balances a client caches beyond those in use.
const maxIdleAccounts = 4096

// A client holds an instance's state for the budgets in one store.
type client struct {
	store      store.Spending
	id         store.ID
	maxWaiting int
	private    bool // its store is the instance's memory
	rounds     batcher

	mu       sync.Mutex
	refusal  error                 // the answer to all new calls, once there is one
	closed   bool                  // no reservation is settled any more
	accounts map[Budget]*account   // of the present periods, by Budget.key
	active   map[*account]struct{} // that may be due for a round
	evictAt  int                   // the size of accounts at which the idle ones are dropped
	seq      uint64                // of the last round that was prepared
	requests []*request            // for the next round
	queue    waitQueue
}

// A request asks for the reservations of count equal calls that have their permits.
type request struct {
	limits           []limit
	minCost, maxCost store.Amount
	count            int

	granted   []*reservation
	err       error // why the store could not grant any
	done      chan struct{}
	abandoned bool // its caller no longer waits for it
}

// A reservation is the part of a [Reservation] that is in one client's budgets.
type reservation struct {
	client  *client
	limits  []limit
	amount  store.Amount
	settled bool
}

func (c *client) init(s store.Spending, config *Config) {
	c.store, c.id, c.maxWaiting = s, config.ID, config.MaxWaiting
	c.accounts = make(map[Budget]*account)
	c.active = make(map[*account]struct{})
	c.evictAt = maxIdleAccounts
	c.rounds.init(config.Timeout, c.runRound)
}

// limitsLocked pairs each budget with the account of its present period.
func (c *client) limitsLocked(budgets []Budget, now time.Time) []limit {
	if len(c.accounts) >= c.evictAt {
		c.evictLocked()
	}
	limits := make([]limit, len(budgets))
	for i, budget := range budgets {
		a := c.accountLocked(budget, now)
		a.cap = budget.Cap
		limits[i] = limit{a, budget}
	}
	return limits
}

func (c *client) accountLocked(budget Budget, now time.Time) *account {
	a := c.accounts[budget.key()]
	if a == nil || a.ended(now) {
		a = &account{name: budget.Name}
		a.record, a.renews = budget.Record(now)
		c.accounts[budget.key()] = a
	}
	return a
}

func (c *client) evictLocked() {
	maps.DeleteFunc(c.accounts, func(_ Budget, a *account) bool {
		_, active := c.active[a]
		return !active && a.inFlight == 0 && a.waiters == 0
	})
	c.evictAt = max(maxIdleAccounts, 2*len(c.accounts))
}

// syncLocked puts some accounts in the next round, and starts that.
func (c *client) syncLocked(limits []limit) {
	for _, l := range limits {
		l.dirty = true
		c.active[l.account] = struct{}{}
	}
	c.rounds.schedule(0)
}

func (c *client) fits(budgets []Budget, q *Quote, ahead store.Amount) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	full := func(l limit) bool { return !l.fits(q.minCost, q.maxCost, ahead) }
	return !slices.ContainsFunc(c.limitsLocked(budgets, time.Now()), full)
}

func (c *client) admit(budgets []Budget, q *Quote) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, l := range c.limitsLocked(budgets, time.Now()) {
		l.woken = l.woken.Minus(q.maxCost)
		l.admitted = l.admitted.Plus(q.maxCost)
	}
}

func (c *client) undoAdmit(budgets []Budget, q *Quote) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, l := range c.limitsLocked(budgets, time.Now()) {
		l.admitted = l.admitted.Minus(q.maxCost)
	}
}

// reserve returns up to count reservations: those that the store has room for now.
func (c *client) reserve(ctx context.Context, budgets []Budget, q *Quote, count int) ([]*reservation, error) {
	req := &request{minCost: q.minCost, maxCost: q.maxCost, count: count, done: make(chan struct{})}
	c.mu.Lock()
	if c.refusal != nil || count == 0 {
		c.mu.Unlock()
		return nil, nil
	}
	req.limits = c.limitsLocked(budgets, time.Now())
	c.requests = append(c.requests, req)
	c.syncLocked(req.limits)
	c.mu.Unlock()

	select {
	case <-req.done:
	case <-ctx.Done():
	case <-c.rounds.ctx.Done():
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	req.abandoned = true
	return req.granted, req.err
}

// settle replaces the reservation by what was spent. Doing so again does nothing.
func (r *reservation) settle(s spending) {
	c, now := r.client, time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	if r.settled || c.closed {
		return
	}
	r.settled = true
	for _, l := range r.limits {
		l.inFlight--
		l.reserved = l.reserved.Minus(r.amount)
		l.unsent.add(s)
		l.progressAt = now
	}
	c.syncLocked(r.limits)
}

// refuse ends all waits with err, present and future.
func (c *client) refuse(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.refusal = err
	for _, w := range c.queue.waiters {
		w.finishLocked(err)
	}
}

// close follows refuse. Any reservation that is left will never be settled, so it is spent.
func (c *client) close(ctx context.Context) {
	c.mu.Lock()
	c.closed = true
	for a := range c.active {
		a.unsent.add(spending{spent: a.reserved, estimated: a.reserved})
		a.reserved = zero
		a.dirty = true
	}
	pending := len(c.active) > 0
	c.mu.Unlock()
	if pending {
		c.rounds.flush(ctx)
	}
	c.rounds.close()
}
