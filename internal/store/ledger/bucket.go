package ledger

import (
	"iter"
	"math"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// refill brings a bucket forward by elapsed, to now.
func refill(b *store.Bucket, now store.Time, elapsed time.Duration) {
	switch {
	case b.Period == 0:
		b.Debt = max(0, b.Debt-b.Rate*elapsed.Seconds())
	case now >= b.Reset:
		b.Debt, b.Reset = 0, nextReset(b.Reset, b.Period, now)
	}
	if b.Debt == 0 {
		b.Full = now
	}
}

// nextReset returns the first end of a period after now, given an earlier one.
func nextReset(past store.Time, period time.Duration, now store.Time) store.Time {
	length := store.Time(0).Add(period)
	return now + length - (now-past)%length
}

// describe gives a pool a bucket for each quota of a plan.
func describe(p *store.Pool, quotas []store.Quota) {
	for _, q := range quotas {
		if q.Set {
			q.ID = settingID(p, &q)
		}
		b := bucket(p, q.ID)
		if b == nil {
			p.Buckets = append(p.Buckets, store.Bucket{})
			b = &p.Buckets[len(p.Buckets)-1]
		}
		if q.Period > 0 && b.Period == 0 {
			b.Reset = p.Now.Add(q.Period)
		}
		q.Waived, q.Set, q.Reserve = false, false, 0
		b.Quota = q
	}
}

// planned yields each bucket that limits calls under a plan, with the quota by which it does.
func planned(p *store.Pool, quotas []store.Quota) iter.Seq2[*store.Quota, *store.Bucket] {
	return func(yield func(*store.Quota, *store.Bucket) bool) {
		for i := range quotas {
			for j := range p.Buckets {
				q, b := &quotas[i], &p.Buckets[j]
				if binds(b, q) && !yield(q, b) {
					return
				}
			}
		}
	}
}

// dropFull deletes the full buckets that a plan does not describe. One that is not full
// may be another instance's.
func dropFull(p *store.Pool, quotas []store.Quota) {
	if len(p.Buckets) == len(quotas) {
		return
	}
	p.Buckets = slices.DeleteFunc(p.Buckets, func(b store.Bucket) bool {
		return b.Debt == 0 && !slices.ContainsFunc(quotas, func(q store.Quota) bool {
			return binds(&b, &q) && b.Rate == q.Rate && b.Capacity == q.Capacity && b.IsSetting() == q.Set
		})
	})
}

func bucket(p *store.Pool, id uint8) *store.Bucket {
	for i := range p.Buckets {
		if p.Buckets[i].ID == id {
			return &p.Buckets[i]
		}
	}
	return nil
}

// correct applies what the instance has heard since its last request.
func correct(p *store.Pool, request *store.SyncRequest) {
	p.Refused += request.Refused
	for _, s := range request.Settlements {
		// The bucket may have left the plan since the call was charged.
		q := store.Quota{ID: s.Bucket}
		for _, inPlan := range request.Plan.Buckets {
			if inPlan.ID == s.Bucket {
				q = inPlan
			}
		}
		for _, b := range planned(p, []store.Quota{q}) {
			b.Debt = max(0, b.Debt+s.Amount)
		}
	}
	for i := range request.Observations {
		o := &request.Observations[i]
		if b := bucket(p, o.Bucket); b != nil && o.Stamp.Epoch == p.Epoch && o.Stamp.Taken[store.Requests] > b.Observed {
			observe(p, b, o)
		}
	}
}

// observe carries a debt that the provider stated forward to now, by adding what
// was admitted since and taking off the refill.
func observe(p *store.Pool, b *store.Bucket, o *store.Observation) {
	b.Observed = o.Stamp.Taken[store.Requests]
	debt := o.Debt + p.Taken[b.Unit] - o.Stamp.Taken[b.Unit]
	switch {
	case b.Period == 0:
		debt = max(0, debt-b.Rate*p.Now.Sub(o.Stamp.At).Seconds())
		if b.Full > o.Stamp.At {
			// Some of that refill ran over, so the sum is only a lower bound.
			debt = max(debt, b.Debt)
		}
		b.Debt = debt
	case o.Reset > p.Now:
		b.Debt, b.Reset = debt, o.Reset
	case o.Reset != 0:
		// That period is over, so the reply tells only when periods end.
		b.Reset = nextReset(o.Reset, b.Period, p.Now)
	}
}

// shortfall returns how long it takes until a bucket holds cost, after the calls
// ahead have had theirs.
func shortfall(b *store.Bucket, now store.Time, ahead, cost float64) time.Duration {
	const (
		dust    = 1e-9 // what rounding leaves of a debt
		longest = 366 * 24 * time.Hour
	)
	lack := b.Debt + ahead + min(cost, b.Capacity) - b.Capacity
	switch {
	case lack <= dust*b.Capacity:
		return 0
	case b.Period > 0:
		return b.Reset.Sub(now)
	}
	return time.Duration(math.Ceil(min(lack/b.Rate, longest.Seconds())*1e6)) * time.Microsecond
}
