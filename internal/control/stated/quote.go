package stated

import (
	"math"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// billingHorizon is how far ahead a mirror counts the charges of answers that are on their way.
const billingHorizon = 20 * time.Second

// A Quote is what a call is expected to take of each quota.
type Quote struct {
	Cost      store.Cost
	Reserved  dialect.Charge // the part that the provider charges up front
	MaxTokens float64        // of the request, whether or not Reserved includes it
}

// CostOf returns the cost of one call with the given charge.
func CostOf(c dialect.Charge) store.Cost {
	return store.Cost{1, float64(c.Total), float64(c.Input), float64(c.Output)}
}

// unbilled returns what the calls in flight will be charged as their answers come, if
// they are like this one. Long calls count only in part, since the quota refills meanwhile.
func (q *Quote) unbilled(unit store.Unit, inFlight int, latency time.Duration) float64 {
	share := billingHorizon.Seconds() / max(billingHorizon, latency).Seconds()
	return share * float64(inFlight) * (q.Cost[unit] - CostOf(q.Reserved)[unit])
}

// A Deduction says whether a provider deducts a request's max_tokens from its quota of tokens.
// With neither field set, the provider's dialect decides. The JSON is a stored format.
type Deduction struct {
	FreeMaxTokens bool `json:"freeMaxTokens,omitzero"` // it does not
	PaidMaxTokens bool `json:"paidMaxTokens,omitzero"` // it does
}

// deductionShownBy works out from a quota's remainder whether max_tokens is deducted, if that shows.
func deductionShownBy(limit *dialect.Limit, r *Reply) (_ Deduction, ok bool) {
	call := &r.Quote
	if limit.Unit != dialect.Tokens || limit.Remaining < 0 || call.MaxTokens <= limit.Grain {
		return Deduction{}, false
	}
	used := limit.Limit - limit.Remaining
	withMaxTokens := float64(call.Reserved.Input) + call.MaxTokens
	switch {
	case r.Throttled:
		// It was refused, although it would have fitted without max_tokens.
		isEmpty := func(l dialect.Limit) bool { return hadNoRoom(&l, call) }
		return Deduction{PaidMaxTokens: true}, limit.Remaining < withMaxTokens && !slices.ContainsFunc(r.Limits, isEmpty)
	case r.Refused:
		return Deduction{}, false
	case used < call.MaxTokens/2:
		return Deduction{FreeMaxTokens: true}, true // all calls together have taken less
	default:
		// It found the quota full and took just that much, which our quotes do not explain.
		tookThat := math.Abs(used-withMaxTokens) <= float64(call.Reserved.Input)/2+limit.Grain
		unexplained := call.MaxTokens > call.Cost[store.Tokens] && r.Stamp.Taken[store.Tokens] < used/2
		return Deduction{PaidMaxTokens: true}, tookThat && unexplained
	}
}
