package ledger

import "github.com/paceline-go/paceline/internal/store"

// AdvanceRate refills a rate's buckets up to wall, and reports whether they are full, so that
// its record can be deleted. A step of the clock backwards refills nothing.
func AdvanceRate(r *store.RateRecord, wall store.Time) (full bool) {
	elapsed := max(0, wall.Sub(r.At))
	r.At, r.Debt = wall, atLeastZero(r.Debt.Minus(store.Refill{Requests: elapsed, Tokens: elapsed}))
	return r.Debt == store.Refill{}
}

// Draw applies a request to a rate, and returns the waits of the demands that it tried.
//
// It stops at the first demand that is charged and has to wait. So an instance has at most
// one turn booked ahead: instances alternate, and one that dies wastes only that turn.
func Draw(r *store.RateRecord, request *store.RateRequest, wall store.Time) (waits []store.Refill) {
	AdvanceRate(r, wall)
	r.Debt = atLeastZero(r.Debt.Plus(request.Settle))
	for _, demand := range request.Demands {
		debt := r.Debt.Plus(demand.Cost)
		wait := atLeastZero(debt.Minus(demand.Capacity))
		waits = append(waits, wait)
		if !wait.Within(demand.Patience) {
			continue
		}
		r.Debt = debt
		if wait.Longest() > 0 {
			break
		}
	}
	return waits
}

func atLeastZero(a store.Refill) store.Refill {
	return store.Refill{Requests: max(0, a.Requests), Tokens: max(0, a.Tokens)}
}
