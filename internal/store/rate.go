package store

import (
	"context"
	"time"
)

// Rates is the part of a [Store] that keeps the rates which users name, such as one for each
// customer. A rate is a bucket of requests and one of tokens. It is not kept as a pool, since
// reports and pruning read every pool, and there may be a rate for each of 100,000 customers.
// A rate whose buckets are full has no record. It needs no Join.
type Rates interface {
	// SyncRates applies up to [MaxRound] requests, each atomically and for a rate of its own.
	// For each it returns the waits of the demands that were tried. The rule is
	// ledger.Draw. A request that is repeated is charged again.
	SyncRates(ctx context.Context, requests []RateRequest) (waits [][]Refill, err error)
}

// A Refill is an amount of requests and of tokens, each given as the time in which the rate
// earns it. At 10 requests a minute, one request is 6 s. So a store needs no rate's figures.
type Refill struct{ Requests, Tokens time.Duration }

// MaxRefill bounds every amount of a rate. A double in Lua holds the sum of three exactly.
const MaxRefill = 30 * 24 * time.Hour

// Plus returns a+b, within [MaxRefill] of zero.
func (a Refill) Plus(b Refill) Refill {
	sum := func(x, y time.Duration) time.Duration { return max(-MaxRefill, min(x+y, MaxRefill)) }
	return Refill{sum(a.Requests, b.Requests), sum(a.Tokens, b.Tokens)}
}

// Minus returns a-b, within [MaxRefill] of zero.
func (a Refill) Minus(b Refill) Refill { return a.Plus(Refill{-b.Requests, -b.Tokens}) }

// Within reports whether neither part of a exceeds that of b.
func (a Refill) Within(b Refill) bool { return a.Requests <= b.Requests && a.Tokens <= b.Tokens }

// Longest returns the larger part.
func (a Refill) Longest() time.Duration { return max(a.Requests, a.Tokens) }

// A RateRequest is all that an instance has to say and to ask about one rate.
type RateRequest struct {
	Key     Key
	Settle  Refill       // is charged first or, if negative, given back
	Demands []RateDemand // best first
}

// A RateDemand is a call that asks for its turn. It is charged if its wait is within its
// Patience. It then has its turn when that wait is over, without asking again.
type RateDemand struct {
	Cost     Refill
	Capacity Refill // of the buckets, by the figures that the call was given
	Patience Refill
}

// A RateRecord is the stored state of a rate. The zero value has full buckets.
type RateRecord struct {
	At   Time   // by the wall clock
	Debt Refill // what the buckets lacked to be full at that time
}
