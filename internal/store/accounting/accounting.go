// Package accounting holds the rules of [store.Spending], as functions of records and the
// time. The Redis store has the same rules in Lua.
//
// A budget's record has what is spent, and a lease for each instance that uses it. An
// instance reports its reservations as one total, at least once a second. So a message that
// is lost or repeated cannot leak or double a reservation, and when an instance dies, its
// lease expires and its reservations count as spent.
//
// Background jobs outlast the instances that start them, so their reservations move to one
// lease that all instances share. Older releases take it for that of a dead instance.
package accounting

import (
	"slices"

	"github.com/paceline-go/paceline/internal/store"
)

// An Account is the record of one budget in one period.
type Account struct {
	Name             string // empty until there is something to record
	Cap              store.Amount
	Spent, Estimated store.Amount
	Leases           []Lease

	Err error // why it could not be read

	// Alive reports whether an instance's process still exists. It is nil if the store cannot tell.
	Alive func(store.ID) bool
}

// A Lease holds the latest update that an [Account] has had from one instance.
type Lease struct {
	ID                store.ID
	Seq               uint64
	Renewed           store.Time
	Reserved, Waiting store.Amount
}

var zero store.Amount

// Sync applies a request to accounts, which has one for each of its updates. The caller
// must then save those that have a name.
func Sync(accounts []Account, req *store.BudgetRequest, now store.Time) store.BudgetResult {
	res := store.BudgetResult{Balances: make([]store.Balance, len(accounts)), Granted: make([]bool, len(req.Reserve))}
	own := make([]Lease, len(accounts))
	for i := range accounts {
		a := &accounts[i]
		if a.Err == nil {
			own[i] = a.update(req.ID, &req.Updates[i], now)
		}
		res.Balances[i] = a.Balance(now)
		res.Balances[i].Reserved = res.Balances[i].Reserved.Plus(own[i].Reserved)
	}

	for n, r := range req.Reserve {
		res.Granted[n] = !slices.ContainsFunc(r.Caps, func(c store.BudgetCap) bool {
			superseded := own[c.Update].Seq > req.Updates[c.Update].Seq
			return superseded || !Fits(&res.Balances[c.Update], c.Cap, r.Min, r.Max)
		})
		if !res.Granted[n] {
			continue
		}
		for _, c := range r.Caps {
			own[c.Update].Reserved = own[c.Update].Reserved.Plus(r.Max)
			res.Balances[c.Update].Reserved = res.Balances[c.Update].Reserved.Plus(r.Max)
		}
	}

	for i := range accounts {
		a, u := &accounts[i], &req.Updates[i]
		unused := a.Name == "" && a.Spent == zero && own[i].Reserved == zero && len(a.Leases) == 0
		if a.Err != nil || unused {
			continue
		}
		a.Name = u.Name
		a.Leases = append(a.Leases, own[i])
		if u.Cap != zero {
			a.Cap = u.Cap
		}
		res.Balances[i].Name, res.Balances[i].Cap = a.Name, a.Cap
	}
	return res
}

// update takes an instance's lease out of the account, and returns it with u applied. It
// also deletes the leases that expired long ago.
func (a *Account) update(id store.ID, u *store.BudgetUpdate, now store.Time) Lease {
	own := Lease{ID: id}
	a.Leases = slices.DeleteFunc(a.Leases, func(l Lease) bool {
		switch age := now.Sub(l.Renewed).Abs(); {
		case l.ID == id:
			own = l
		case age >= store.LeaseRetention, age >= store.EmptyLeaseRetention && l.Reserved == zero:
			a.Spent, a.Estimated = a.Spent.Plus(l.Reserved), a.Estimated.Plus(l.Reserved)
		default:
			return false
		}
		return true
	})
	if u.Seq > own.Seq {
		a.Spent, a.Estimated = a.Spent.Plus(u.Spent), a.Estimated.Plus(u.Estimated)
		a.updateJobs(&u.Jobs, now)
	}
	if u.Seq >= own.Seq {
		own.Seq, own.Reserved, own.Waiting = u.Seq, u.Reserved, u.Waiting
	}
	own.Renewed = now
	return own
}

func (a *Account) updateJobs(u *store.JobsUpdate, now store.Time) {
	if *u == (store.JobsUpdate{}) {
		return
	}
	held := u.Started
	if i := slices.IndexFunc(a.Leases, func(l Lease) bool { return l.ID == store.JobsID }); i >= 0 {
		held = held.Plus(a.Leases[i].Reserved)
		a.Leases = slices.Delete(a.Leases, i, i+1)
	}
	// What the lease lacks became spending when it was deleted, unless the budget was reset since.
	estimated := a.Estimated.Minus(u.Ended.Minus(held))
	a.Spent, a.Estimated = a.Spent.Minus(a.Estimated.Minus(estimated)), estimated
	if held = held.Minus(u.Ended); held != zero {
		a.Leases = append(a.Leases, Lease{ID: store.JobsID, Renewed: now, Reserved: held})
	}
}

func (a *Account) expired(l *Lease, now store.Time) bool {
	switch age := now.Sub(l.Renewed).Abs(); {
	case l.ID == store.JobsID:
		return age >= store.JobsTimeout
	case age < store.LeaseTimeout:
		return false
	default:
		return age >= store.FrozenTimeout || l.Reserved == zero || a.Alive == nil || !a.Alive(l.ID)
	}
}

// Balance sums up the account.
func (a *Account) Balance(now store.Time) store.Balance {
	if a.Err != nil {
		return store.Balance{Err: a.Err}
	}
	b := store.Balance{Name: a.Name, Cap: a.Cap, Spent: a.Spent, Estimated: a.Estimated}
	for _, l := range a.Leases {
		if a.expired(&l, now) {
			b.Spent, b.Estimated, b.Lapsed = b.Spent.Plus(l.Reserved), b.Estimated.Plus(l.Reserved), b.Lapsed.Plus(l.Reserved)
		} else {
			b.Reserved, b.Waiting = b.Reserved.Plus(l.Reserved), b.Waiting.Plus(l.Waiting)
		}
	}
	return b
}

// Fits reports whether a call may be sent now. maxCost includes guesses, so a call for which
// only minCost fits may still go when nothing else is reserved. Otherwise a high guess would
// leave the end of a budget unused.
func Fits(b *store.Balance, limit, minCost, maxCost store.Amount) bool {
	if b.Err != nil || !Within(limit, b.Spent, minCost) {
		return false
	}
	return b.Reserved == zero || Within(limit, b.Spent.Plus(b.Reserved), maxCost)
}

// Within reports whether more fits under a limit, beside what is used. A cost of zero always does.
func Within(limit, used, more store.Amount) bool {
	within := func(limit, used, more int64) bool { return limit == 0 || more == 0 || used+more <= limit }
	return within(limit.Money, used.Money, more.Money) && within(limit.Tokens, used.Tokens, more.Tokens)
}

// A Day is the record of a day's usage.
type Day map[store.UsageKey]*store.Counts

// Add adds a row. Once the day is half full it takes no new budgets, and once it is full
// it counts new models as [store.OtherModels].
func (d Day) Add(key store.UsageKey, counts *store.Counts) {
	sum := d[key]
	switch {
	case sum != nil:
		sum.Add(counts)
	case key.Budget != "" && len(d) >= store.MaxUsageRows/2:
	case key != store.OtherModels && len(d) >= store.MaxUsageRows:
		d.Add(store.OtherModels, counts)
	default:
		d[key] = new(*counts)
	}
}

// AddRows adds each of rows.
func (d Day) AddRows(rows []store.UsageRow) {
	for i := range rows {
		d.Add(rows[i].UsageKey, &rows[i].Counts)
	}
}

// Rows returns a copy of the rows, in no order.
func (d Day) Rows() (rows []store.UsageRow) {
	for key, counts := range d {
		rows = append(rows, store.UsageRow{UsageKey: key, Counts: *counts})
	}
	return rows
}
