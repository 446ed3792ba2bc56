package learn

import (
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// A Lesson is what has been heard about one call since the last.
type Lesson struct {
	At store.Time

	// The call's admission.
	Stamp      store.Stamp
	Generation int
	Cost       store.Cost

	// Limits are from its headers, but for the last FromBody.
	Limits   []dialect.Limit
	FromBody int

	Judged   bool // Verdict is known
	Verdict  dialect.Verdict
	TimedOut bool
	Late     bool // the verdict came after an answer had begun, so the call was served
	Finished bool // the answer has ended well

	// What the instance knows.
	Latest    store.Stamp    // of the pool, as last heard
	Unbilled  store.Cost     // what calls in flight will yet be charged
	Latency   time.Duration  // of recent calls; 0 if none has ended
	Backoff   time.Duration  // the caller's first backoff, which scales the pool's
	Throttles int            // of the call's earlier attempts
	Obstacle  store.Obstacle // what its waiting calls are up against
	Bucket    uint8
}

// refused reports whether the provider turned the call away for a limit.
func (l *Lesson) refused() bool {
	return l.Judged && !l.Late && (l.Verdict.Kind == dialect.Throttled || l.Verdict.Kind == dialect.QuotaSpent)
}

// computedWait reports whether the server's wait is so exact that it must have
// been worked out from a rate.
func (l *Lesson) computedWait() bool {
	v := &l.Verdict
	return v.WaitGrain <= 10*time.Millisecond && v.Wait%(100*time.Millisecond) != 0
}

// Corrections are what lessons have to tell the store's counters.
type Corrections struct {
	Refused      int
	Settlements  []store.Settlement
	Observations []store.Observation
}

// Learn applies a lesson to k, and adds to out.
func (r *Rules) Learn(k *Knowledge, l *Lesson, out *Corrections) {
	dry := !r.NoLearning && r.mirror(k, l, out)
	if l.Judged {
		r.judge(k, l, dry, out)
	}
	beforeTrial := l.Generation == k.Generation-1 && l.Stamp.Taken[store.Requests] < k.Climb.Tried
	if l.Finished && (l.Generation == k.Generation || beforeTrial) && !r.NoLearning {
		k.Climb.served(l.Stamp.InFlight)
	}
	if l.Finished && !l.Judged && !r.NoLearning && r.Learned(k, l.At) < k.Climb.Back {
		r.climb(k, l) // after a cut, long streams may be all that there is to go by
	}
}

func (r *Rules) judge(k *Knowledge, l *Lesson, dry bool, out *Corrections) {
	v := &l.Verdict
	switch v.Kind {
	case dialect.Success:
		k.Pause.passed(l.Stamp.At)
		if !r.NoLearning {
			r.succeeded(k, l)
		}
		return
	case dialect.QuotaSpent:
		k.Pause.Spend(v.Reason, v.Wait, l.At)
	case dialect.Throttled, dialect.Overloaded, dialect.Failed:
		if v.Wait > 0 {
			k.Pause.Extend(v.Wait, l.At)
		}
	default:
	}
	if l.refused() {
		out.Refused++
	}

	switch {
	case r.NoLearning:
	case v.Kind == dialect.Throttled && l.Generation == k.Generation:
		r.throttled(k, l, dry, out)
	case l.refused():
		r.alsoRefused(k, l)
	case v.Kind == dialect.Overloaded:
		r.RaisePenalty(k, CapacityPenalty, l.Stamp.InFlight, l.At)
	case l.TimedOut:
		r.RaisePenalty(k, TimeoutPenalty, l.Stamp.InFlight, l.At)
	}
}

func (r *Rules) succeeded(k *Knowledge, l *Lesson) {
	k.RecordSuccess(0)
	k.LowerPenalty()
	r.climb(k, l)
	if r.Probe && l.Obstacle == store.BucketDry && r.guessed(l.Bucket) {
		k.Stretch = min(max(1, k.Stretch)*1.1, 1e6)
	}
}
