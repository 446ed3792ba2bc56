package stated

// This file estimates [Quota.ExternalRate]: what clients outside the fleet take of a quota.

const (
	// Other clients are left at most mostExternal of a quota, and under leastExternal count as none.
	mostExternal  = 0.9
	leastExternal = 0.01

	// yieldShare is how far one 429 moves their rate toward the most.
	yieldShare = 0.1

	// Room that they leave in a window, beyond the share spareMargin of it, is taken
	// back over the share reclaimShare of its length.
	spareMargin  = 0.02
	reclaimShare = 0.125
)

// measureOthers puts down to other clients what a bucket has lost between two readings, beyond
// the fleet's calls and the noise.
func (q *Quota) measureOthers(then, now *Reading, noise float64) {
	elapsed := now.At.Sub(then.At).Seconds()
	missing := then.Level + q.rate()*elapsed - (now.Taken - then.Taken) - now.Level
	// A remainder that stays at 0 while calls succeed is wrong, and shows no other client.
	stuckAtZero := max(then.Level, now.Level) == 0 && now.Refused == then.Refused
	if missing < noise || q.long() || stuckAtZero {
		missing = 0
	}
	// One reading may be wrong, so it takes at most half of the rate that the fleet has left.
	rate := min(missing/elapsed, (q.ExternalRate+q.rate())/2, mostExternal*q.rate())
	// The estimate rises at once and falls by halves, since one that is too low costs refusals.
	q.ExternalRate = max(rate, (rate+q.ExternalRate)/2)
	if q.ExternalRate < q.rate()*leastExternal {
		q.ExternalRate = 0
	}
}

// yieldToOthers raises their rate by a step, after a 429 has shown the quota empty. The level of
// an empty quota does not show how much they take.
func (q *Quota) yieldToOthers(r *Reply) {
	if q.Shape == Fixed || q.long() {
		return
	}
	sentBeforeLastStep := r.Stamp.At <= q.Since
	mayBeOwnBurst := q.Shape == Sliding && r.FollowsRefusal
	if sentBeforeLastStep || mayBeOwnBurst {
		return
	}
	q.ExternalRate += (mostExternal*q.rate() - q.ExternalRate) * yieldShare
	q.Since = r.At
}

// reclaim lowers their rate if a window has room to spare.
func (q *Quota) reclaim(then, now *Reading, noise float64) {
	if now.Refused > then.Refused+1 {
		return // what the fleet took is in doubt
	}
	window, elapsed := q.Window.Seconds(), now.At.Sub(then.At).Seconds()
	spareRate := max(0, now.Level-noise-q.Limit*spareMargin) / window
	q.ExternalRate = max(0, q.ExternalRate-spareRate*elapsed/(reclaimShare*window))
}
