package spend

import (
	"time"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/accounting"
)

const (
	// renewEvery is how often a lease is renewed. It is well within store.LeaseTimeout.
	renewEvery = time.Second

	// pollEvery is how often waiting calls look for room that other instances have freed.
	// While a balance stands still they look less often, up to renewEvery: after a pollBackoff-th
	// of the time that it has.
	pollEvery   = 100 * time.Millisecond
	pollBackoff = 20

	// starvedAfter is how long an instance's calls wait in vain before it asks the other
	// instances to leave room. Those would otherwise always be first to reuse what they free.
	starvedAfter = time.Second

	// lapseGrace is how long after it first sees an expired lease an instance refuses no call
	// on account of it. When a machine wakes from sleep, its processes return one by one.
	lapseGrace = 5 * time.Second
)

var zero store.Amount

// An account is an instance's state for one budget in one period. Its client's lock guards it.
type account struct {
	record store.RecordName
	name   string
	renews time.Time    // zero if it never does
	cap    store.Amount // as a caller last gave it, for reports

	balance    store.Balance // the store's latest answer, or the error in its place
	balanceSeq uint64        // the round that gave it; 0 if none has
	changedAt  time.Time     // when the balance last changed, or a call began to wait
	lapsedAt   time.Time     // when its expired leases were last seen to grow

	// A call's worst case moves through these sums, in this order.
	woken    store.Amount // its wait for room is over, and it has no permit yet
	admitted store.Amount // it has a permit, and is asking for its reservation
	reserved store.Amount // it is in flight
	wokenAt  time.Time    // when woken last grew
	inFlight int

	unsent     spending // settled, and in no round yet
	unacked    spending // sent in a round that has not been answered
	unackedSeq uint64   // that round; 0 if there is none
	dirty      bool     // it must be in the next round
	sentAt     time.Time

	waiters    int
	first      *waiter   // the best call that it stopped at the last dispatch
	progressAt time.Time // when one of our reservations last began or ended, or calls began to wait
	starved    bool      // the store has been told that first needs room
}

type spending struct {
	spent     store.Amount
	estimated store.Amount // the part of spent that no provider reported
	jobs      store.JobsUpdate
}

func (s *spending) add(more spending) {
	s.spent, s.estimated = s.spent.Plus(more.spent), s.estimated.Plus(more.estimated)
	s.jobs.Started, s.jobs.Ended = s.jobs.Started.Plus(more.jobs.Started), s.jobs.Ended.Plus(more.jobs.Ended)
	s.jobs.Polled = s.jobs.Polled || more.jobs.Polled
}

// ended reports whether the account's period is over.
func (a *account) ended(now time.Time) bool { return !a.renews.IsZero() && !now.Before(a.renews) }

// known reports whether the account's last round gave a balance.
func (a *account) known() bool { return a.balanceSeq > 0 && a.balance.Err == nil }

// blocked reports whether a call is waiting for room in the account.
func (a *account) blocked() bool { return a.first != nil && !a.first.finished }

// due returns when the account must next be in a round, or false if it need not be.
func (a *account) due() (time.Time, bool) {
	switch {
	case a.dirty:
		return time.Time{}, true
	case a.first != nil && a.first.nested():
		return a.sentAt.Add(pollEvery), true // it may be in a deadlock, in which the balance stands still
	case a.first != nil:
		still := a.sentAt.Sub(a.changedAt)
		return a.sentAt.Add(min(max(pollEvery, still/pollBackoff), renewEvery)), true
	default:
		return a.sentAt.Add(renewEvery), a.reserved != zero || a.unackedSeq != 0 || a.starved
	}
}

// nextUpdate returns what round seq reports of the account. Spending that was not
// acknowledged is sent again unchanged, so that the store can recognize it. Until that
// succeeds, newer spending is reported as reserved.
func (a *account) nextUpdate(seq uint64, now time.Time) store.BudgetUpdate {
	if a.unackedSeq == 0 {
		a.unackedSeq, a.unacked = seq, a.unsent
		a.unsent = spending{}
	}
	u := store.BudgetUpdate{
		Record: a.record, Name: a.name, Cap: a.cap, Seq: a.unackedSeq,
		Spent: a.unacked.spent, Estimated: a.unacked.estimated, Jobs: a.unacked.jobs,
		Reserved: a.reserved.Plus(a.unsent.spent).Plus(a.unsent.jobs.Started),
	}
	if a.blocked() && now.Sub(a.progressAt) >= starvedAfter {
		u.Waiting = a.first.maxCost
	}
	a.starved = u.Waiting != zero
	a.dirty, a.sentAt = false, now
	return u
}

// acknowledge takes the answer to round seq. It reports whether that round only repeated
// an earlier update, so that newer spending may still be unsent.
func (a *account) acknowledge(seq uint64, balance store.Balance, now time.Time) (repeated bool) {
	wasKnown := a.known()
	if balance.Lapsed.Minus(a.balance.Lapsed) != zero {
		a.lapsedAt = now
	}
	if balance.Spent != a.balance.Spent || balance.Reserved != a.balance.Reserved {
		a.changedAt = now
	}
	a.balance, a.balanceSeq = balance, seq
	repeated = a.unackedSeq != seq
	if a.known() {
		a.unackedSeq = 0
		a.dirty = a.dirty || repeated
		return repeated
	}
	onlyRead := !wasKnown && !repeated && a.admitted == zero && a.reserved == zero && a.unacked == spending{}
	if onlyRead {
		a.unackedSeq = 0 // it changed nothing in the store, so it need not be repeated
	}
	return false
}

// A limit is an account with the cap that one call gave for it.
type limit struct {
	*account
	budget Budget
}

// spentFor reports whether what is spent leaves no room for a cost, so that waiting is of no use.
func (l *limit) spentFor(minCost store.Amount, now time.Time) bool {
	spent := l.balance.Spent
	if now.Sub(l.lapsedAt) < lapseGrace {
		spent = spent.Minus(l.balance.Lapsed)
	}
	return !accounting.Within(l.budget.Cap, spent, minCost)
}

// fits reports whether the cached balance has room for a call, once others have reserved ahead.
func (l *limit) fits(minCost, maxCost, ahead store.Amount) bool {
	balance := l.balance
	balance.Reserved = balance.Reserved.Plus(l.admitted).Plus(ahead)
	return l.known() && accounting.Fits(&balance, l.budget.Cap, minCost, maxCost)
}

// hasRoom is fits for a call that has no permit yet. It leaves room for the calls that were
// woken and, unless it is nested, for those that have waited longer, here or elsewhere.
func (l *limit) hasRoom(minCost, maxCost store.Amount, nested bool, now time.Time) bool {
	if now.Sub(l.wokenAt) >= pollEvery {
		l.woken = zero // they are waiting in a pool, and must not hold up calls to other pools
	}
	ahead := l.woken
	if !nested && !l.starved {
		ahead = ahead.Plus(l.balance.Waiting)
	}
	if !nested && l.blocked() {
		ahead = ahead.Plus(l.first.maxCost) // which stops all calls but those with a higher cap, or no cost
	}
	return l.fits(minCost, maxCost, ahead)
}
