package stated

import (
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// The IDs of a quota's buckets are these plus its slot. They are part of the stored format.
const (
	EvenBucket   uint8 = 8  // spreads calls over a short window; long ones have none
	MirrorBucket uint8 = 16 // has the quota's level
)

// Traffic is what an instance has lately seen of a pool's calls.
type Traffic struct {
	Largest store.Cost    // of a recent call, in each unit
	Latency time.Duration // the mean; 0 if no call has ended

	// These are about the calls for which the buckets are described.
	Small    bool       // see IsSmall
	Headroom store.Cost // the largest call that they must leave room for
}

// A call is small if it costs less than this share of the largest.
const smallShare = 1.0 / 8

// IsSmall reports whether a call is far smaller than the largest. It then need not wait for
// all that is held back in case the estimate of such a one is off.
func (t *Traffic) IsSmall(cost *store.Cost) bool {
	return cost[store.Tokens] < smallShare*t.Largest[store.Tokens]
}

// AppendBuckets appends the buckets that keep a pool within its quotas.
func (l *Limits) AppendBuckets(buckets []store.Quota, at *store.Stamp, traffic *Traffic) []store.Quota {
	for slot := range l.Quotas {
		q := &l.Quotas[slot]
		if !q.Current(at.At) {
			continue
		}
		buckets = append(buckets, q.mirror(slot, traffic))
		if q.Shape != Bucket && !q.long() {
			buckets = append(buckets, q.evenPace(slot, at, traffic))
		}
	}
	return buckets
}

// QuotaOf returns the quota that a bucket stands for, or nil. It is exact if
// the bucket mirrors that quota, and does not just spread calls over it.
func (l *Limits) QuotaOf(bucket uint8) (q *Quota, exact bool) {
	switch {
	case bucket >= MirrorBucket && bucket < MirrorBucket+uint8(len(l.Quotas)):
		return &l.Quotas[bucket-MirrorBucket], true
	case bucket >= EvenBucket && bucket < EvenBucket+store.Units:
		return &l.Quotas[bucket-EvenBucket], false
	default:
		return nil, false
	}
}
