package ledger

import (
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// A call leaves in each bucket what the calls ahead of it in line will need, so that small
// calls cannot starve a large one. But a small call should not wait for minutes behind large
// ones either. So it may pass those of its own priority that are short of tokens, and then
// leaves them neither tokens nor slots. All that passes may take only half of the refill, so
// the large ones still go. A bucket of its own, the lane, keeps that count.

// A call may pass one that needs more than PassRatio times its cost, and a warm call
// one that needs more than WarmPassRatio times.
const (
	PassRatio     = 8
	WarmPassRatio = 2
)

const (
	// What passes may take passShare of the refill, and at once passBurst of what it passes.
	passShare = 0.5
	passBurst = 0.25

	// A call that will fit within this many seconds is not passed. Others would otherwise
	// keep taking the last tokens that it lacks.
	nearlyFits = 0.25

	// Nor are calls passed whose tokens all refill within this many seconds. Little would be
	// gained, and instances would no longer take even turns.
	worthPassing = 1.5

	// A place of an older release states no Reserve, which is about half its cost. So this
	// many times its cost is kept for a call of higher priority, as any call has in the end.
	unstatedReserve = 1.5
)

// A claim is an instance ahead in line, and how many of its calls go first.
type claim struct {
	*store.Row
	calls int
}

func byOrder(a, b claim) int { return order(&a.Place, &b.Place) }

// kept returns how much of a bucket a demand must leave for the claims that it does not pass.
// The part of each that the demand's own reserve covers is counted only there.
func (t *turn) kept(unit store.Unit, reserve float64, demand *store.Demand, claims []claim) (sum float64) {
	for _, c := range claims {
		if slices.Contains(t.passed, c.ID) {
			continue
		}
		need := c.Place.Cost[unit]
		if c.Place.Priority > demand.Priority && unit != store.Requests {
			need *= unstatedReserve
		}
		sum += max(0, need-reserve) * float64(c.calls)
	}
	return sum
}

// passInLine notes which instances in the pool's line a demand passes.
func (t *turn) passInLine(g *gate, demand *store.Demand) {
	ahead := make([]claim, 0, 16)
	for i := range g.rows {
		if r := &g.rows[i]; g.inLine(r) && order(&r.Place, &t.inPool.Place) < 0 {
			ahead = append(ahead, claim{r, 1})
		}
	}
	slices.SortFunc(ahead, byOrder)
	for q, b := range planned(t.pool, t.request.Plan.Buckets) {
		if !q.Waived && !b.IsSetting() {
			t.pass(b, q.Reserve, demand, ahead)
		}
	}
}

// pass notes which of the claims on a bucket a demand passes, and the lane that it then needs.
func (t *turn) pass(b *store.Bucket, reserve float64, demand *store.Demand, claims []claim) {
	if b.Unit == store.Requests || b.Period > 0 {
		return
	}
	large := PassRatio * demand.Cost[b.Unit]
	if demand.Warm {
		large = WarmPassRatio * demand.Cost[b.Unit]
	}
	var (
		before                   = len(t.passed)
		all, passed, alsoPassing float64
		wantsTokens              bool // and not only a slot
	)
	for _, c := range claims {
		need := c.Place.Cost[b.Unit]
		lack := b.Debt + all + min(need, b.Capacity) - b.Capacity
		need = max(0, need-reserve)
		all += need
		switch {
		case c.Place.Priority == demand.Priority && need > large && lack > nearlyFits*b.Rate:
			t.passed = append(t.passed, c.ID)
			passed += need
			wantsTokens = wantsTokens || !c.Place.Parked
		case passed > 0:
			alsoPassing += need
		}
	}
	if !wantsTokens || passed < worthPassing*b.Rate {
		t.passed = t.passed[:before]
		return
	}
	t.lanes[b.Unit] = lane{ahead: alsoPassing, Quota: store.Quota{
		ID: store.PassingBucket + uint8(b.Unit), Unit: b.Unit,
		Rate: passShare * b.Rate, Capacity: passBurst * min(passed, b.Capacity),
	}}
}

// A lane is the quota on what passes, in one unit. It is zero if the demand passes nobody.
type lane struct {
	store.Quota
	ahead float64 // what others that pass are waiting for
}

// laneWait returns how long a demand must wait for room in its lane.
func (t *turn) laneWait(unit store.Unit, demand *store.Demand) time.Duration {
	l := &t.lanes[unit]
	if l.Rate == 0 {
		return 0
	}
	b := store.Bucket{Quota: l.Quota}
	if used := bucket(t.pool, l.ID); used != nil {
		b.Debt = used.Debt
	}
	return shortfall(&b, t.pool.Now, l.ahead, demand.Cost[unit])
}

// chargeLanes charges a call that has been granted for what it has passed.
func (t *turn) chargeLanes(demand *store.Demand) {
	for unit := range t.lanes {
		if l := &t.lanes[unit]; l.Rate > 0 {
			describe(t.pool, []store.Quota{l.Quota})
			bucket(t.pool, l.ID).Debt += demand.Cost[unit]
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
