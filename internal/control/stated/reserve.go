package stated

import "github.com/paceline-go/paceline/internal/store"

// A user may reserve a share of each stated window, which low and background calls leave alone.

// Reserved returns the window that holds low and background calls for longest, under a reserve
// of the given share. They may go again at its Reset. It returns nil if they may go now.
func (as *Allowances) Reserved(share float64, now store.Time) (last *Allowance) {
	if share <= 0 {
		return nil
	}
	for i := range as {
		a := &as[i]
		inReserve := a.Current(now) && a.Used+share >= 1-1e-9
		if inReserve && (last == nil || a.Reset > last.Reset) {
			last = a
		}
	}
	return last
}

// ReserveIn returns how much of a bucket low and background calls must leave alone, under a
// reserve of the given share. It is 0 unless the bucket mirrors a quota.
func (l *Limits) ReserveIn(bucket uint8, share float64) float64 {
	if q, exact := l.QuotaOf(bucket); exact {
		return max(0, share) * q.Capacity
	}
	return 0
}

// SlidingReservedUntil returns until when sliding windows hold low and background calls, under a
// reserve of the given share, or 0. Their mirrors cannot do that, since those refill steadily
// and a sliding window may not. Its room is sure to be back only at its reset.
func (l *Limits) SlidingReservedUntil(share float64, at *store.Stamp) (until store.Time) {
	if share <= 0 {
		return 0
	}
	for slot := range l.Quotas {
		q := &l.Quotas[slot]
		hasReading := q.Current(at.At) && q.Earlier.Epoch == at.Epoch && at.At < q.Earlier.Full
		if q.Shape == Sliding && hasReading && q.room(unitOf(slot), at) <= share*q.Limit {
			until = max(until, q.Earlier.Full)
		}
	}
	return until
}
