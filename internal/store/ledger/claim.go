package ledger

import (
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// A call leaves in each bucket what the calls ahead of it in line will need, so that small
// calls cannot starve a large one. But a small call should not wait for minutes behind large
// ones either. So it may pass those of its own priority, as long as all that passes takes
// no more than half of the refill. A bucket of its own keeps that count.

const (
	// A call may pass one that needs more than passRatio times its cost, and a warm call
	// one that needs more than warmPassRatio times.
	passRatio     = 8
	warmPassRatio = 2

	// What passes may take passShare of the refill, and at once passBurst of what it passes.
	passShare = 0.5
	passBurst = 0.25

	// A call that will fit within this many seconds is not passed. Others would otherwise
	// keep taking the last tokens that it lacks.
	nearlyFits = 0.25

	// A place of an older release states no Reserve, which is about half its cost. So this
	// many times its cost is kept for a call of higher priority, as any call has in the end.
	unstatedReserve = 1.5
)

// A claim is a place ahead in line, and how many of its calls go first.
type claim struct {
	*store.Place
	calls int
}

// kept returns how much of a bucket a demand must leave for the claims, beyond its own
// reserve, and the part of that which it may pass.
func kept(b *store.Bucket, reserve float64, demand *store.Demand, claims []claim) (all, passable float64) {
	inTokens := b.Unit != store.Requests
	large := passRatio * demand.Cost[b.Unit]
	if demand.Warm {
		large = warmPassRatio * demand.Cost[b.Unit]
	}
	for _, c := range claims {
		need, higher := c.Cost[b.Unit], c.Priority > demand.Priority
		if higher && inTokens {
			need *= unstatedReserve
		}
		lack := b.Debt + all + min(need, b.Capacity) - b.Capacity
		extra := max(0, need-reserve) * float64(c.calls)
		all += extra
		if inTokens && !higher && b.Period == 0 && extra > large && lack > nearlyFits*b.Rate {
			passable += extra
		}
	}
	return all, passable
}

// waitFor returns how long a demand must wait for a bucket. If it is quicker to pass some of
// the claims, it notes the quota by which that is charged.
func (t *turn) waitFor(b *store.Bucket, reserve float64, demand *store.Demand, claims []claim) time.Duration {
	now, cost := t.pool.Now, demand.Cost[b.Unit]
	all, passable := kept(b, reserve, demand, claims)
	inTurn := shortfall(b, now, all, cost+reserve)
	if inTurn == 0 || passable == 0 {
		return inTurn
	}

	lane := store.Bucket{Quota: store.Quota{
		ID: store.PassingBucket + uint8(b.Unit), Unit: b.Unit,
		Rate: passShare * b.Rate, Capacity: passBurst * min(passable, b.Capacity),
	}}
	if used := bucket(t.pool, lane.ID); used != nil {
		lane.Debt = used.Debt
	}
	passing := max(shortfall(b, now, all-passable, cost+reserve), shortfall(&lane, now, all-passable, cost))
	if passing < inTurn {
		t.passing[b.Unit] = lane.Quota
	}
	return min(passing, inTurn)
}

// chargePassing charges a call that has been granted for the claims that it has passed.
func (t *turn) chargePassing(demand *store.Demand) {
	for unit := range t.passing {
		if lane := t.passing[unit : unit+1]; lane[0].Rate > 0 {
			describe(t.pool, lane)
			bucket(t.pool, lane[0].ID).Debt += demand.Cost[unit]
		}
	}
}

// needOf returns what others are to keep for a demand while it waits.
func needOf(demand *store.Demand, quotas []store.Quota) store.Cost {
	need := demand.Cost
	for i := range quotas {
		q := &quotas[i]
		need[q.Unit] = max(need[q.Unit], demand.Cost[q.Unit]+q.Reserve)
	}
	return need
}
