package spend

import (
	"context"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// A round is one request to the store, with what is needed to act on the answer.
type round struct {
	store.BudgetRequest
	seq      uint64
	accounts []*account // one for each update
	requests []*request
}

// runRound sends the store what is due, and acts on the answer. After a round that only
// repeated a failed one it sends another, so that a flush leaves nothing unsent.
func (c *client) runRound(ctx context.Context) {
	for again := true; again; {
		c.mu.Lock()
		r := c.prepareLocked(time.Now())
		c.mu.Unlock()

		res := c.send(ctx, r)

		c.mu.Lock()
		again = c.commitLocked(r, &res, time.Now())
		c.mu.Unlock()
	}
}

func (c *client) prepareLocked(now time.Time) *round {
	c.seq++
	r := &round{BudgetRequest: store.BudgetRequest{ID: c.id}, seq: c.seq, requests: c.requests}
	c.requests = nil

	index := make(map[store.RecordName]int) // in r.Updates
	for a := range c.active {
		at, due := a.due()
		if !due {
			delete(c.active, a)
		} else if !at.After(now) {
			index[a.record] = len(r.Updates)
			r.Updates = append(r.Updates, a.nextUpdate(r.seq, now))
			r.accounts = append(r.accounts, a)
		}
	}
	for _, req := range r.requests {
		reserve := store.Reservation{Min: req.minCost, Max: req.maxCost}
		for _, l := range req.limits {
			reserve.Caps = append(reserve.Caps, store.BudgetCap{Update: index[l.record], Cap: l.budget.Cap})
		}
		for range req.count {
			r.Reserve = append(r.Reserve, reserve)
		}
	}
	return r
}

// send returns the store's answer. If there is none, each balance has the error and nothing
// is granted.
func (c *client) send(ctx context.Context, r *round) store.BudgetResult {
	if len(r.Updates) == 0 {
		return store.BudgetResult{}
	}
	res, err := c.store.SyncBudgets(ctx, &r.BudgetRequest)
	if err == nil {
		return res
	}
	res = store.BudgetResult{Balances: make([]store.Balance, len(r.Updates)), Granted: make([]bool, len(r.Reserve))}
	for i := range res.Balances {
		res.Balances[i].Err = err
	}
	return res
}

// commitLocked acts on the answer to a round, and reports whether another must follow at once.
func (c *client) commitLocked(r *round, res *store.BudgetResult, now time.Time) (again bool) {
	dispatch := len(r.accounts) == 0 // a last dispatch clears the queue of calls that gave up
	for i, a := range r.accounts {
		repeated := a.acknowledge(r.seq, res.Balances[i], now)
		again = again || repeated
		dispatch = dispatch || a.waiters > 0 || a.first != nil
	}
	granted := res.Granted
	for _, req := range r.requests {
		c.grantLocked(req, granted[:req.count], now)
		granted = granted[req.count:]
	}
	if dispatch {
		c.dispatchLocked(now)
	}
	c.scheduleLocked(now)
	return again
}

// grantLocked ends a request with the reservations that the store has granted it.
func (c *client) grantLocked(req *request, granted []bool, now time.Time) {
	unwanted := req.abandoned || c.refusal != nil
	for _, ok := range granted {
		if ok && !unwanted {
			req.granted = append(req.granted, &reservation{client: c, limits: req.limits, amount: req.maxCost})
		}
		for _, l := range req.limits {
			l.admitted = l.admitted.Minus(req.maxCost)
			switch {
			case l.balance.Err != nil:
				req.err = l.unreachable()
			case !ok:
			case unwanted:
				l.dirty = true // the next update reports a total without it, which frees it
			default:
				l.inFlight++
				l.reserved = l.reserved.Plus(req.maxCost)
				l.progressAt = now
			}
		}
	}
	close(req.done)
}

// scheduleLocked sets the time of the next round, if any account may need one.
func (c *client) scheduleLocked(now time.Time) {
	if len(c.active) == 0 {
		return
	}
	next := renewEvery
	for a := range c.active {
		if at, due := a.due(); due {
			next = min(next, max(0, at.Sub(now)))
		}
	}
	c.rounds.schedule(next)
}
