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
	Latest   store.Stamp    // of the pool, as last heard
	Unbilled store.Cost     // what calls in flight will yet be charged
	Latency  time.Duration  // of recent calls; 0 if none has ended
	Backoff  time.Duration  // the caller's first backoff, which scales the pool's
	Obstacle store.Obstacle // what its waiting calls are up against
	Bucket   uint8
}

// refused reports whether the provider turned the call away for a limit.
func (l *Lesson) refused() bool {
	return l.Judged && !l.Late && (l.Verdict.Kind == dialect.Throttled || l.Verdict.Kind == dialect.QuotaSpent)
}

// Corrections are what lessons have to tell the store's counters.
type Corrections struct {
	Refused      int
	Observations []store.Observation
}

// Learn applies a lesson to k, and adds to out.
func (r *Rules) Learn(k *Knowledge, l *Lesson, out *Corrections) {
	dry := !r.NoLearning && r.mirror(k, l, out)
	if l.Judged {
		r.judge(k, l, dry, out)
	}
	if l.Finished && l.Generation == k.Generation && !r.NoLearning {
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
		r.throttled(k, l, dry)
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

// throttled asks what a 429 means, and acts on the answer.
func (r *Rules) throttled(k *Knowledge, l *Lesson, dry bool) {
	var (
		c, p   = &k.Climb, &k.Pace
		level  = max(l.Stamp.InFlight, l.Latest.InFlight) // calls admitted together can arrive in any order
		wait   = l.Verdict.Wait
		hinted = wait > 0
		mark   = Mark{Epoch: l.Stamp.Epoch, At: l.At, Accepted: accepted(&l.Stamp) - 1}
		moved  = mark.Accepted > k.Accepted || mark.Accepted < k.Accepted-float64(level) // some call was accepted since the last refusal, or the count began anew
	)
	k.Accepted = mark.Accepted
	if dry {
		// The mirror was off, and now is right. But if nothing was accepted since it
		// was last put right, it cannot be trusted to know when to go on.
		k.Generation++
		if pause := p.pause(l, moved); !moved {
			k.Pause.Extend(pause, l.At)
		}
		return
	}

	if limit := r.Learned(k, l.At); c.Failed > 1 && limit >= c.Failed && level >= c.Failed-1 {
		// A trial of the level that failed before: no surprise, so no cut.
		k.Generation++
		k.Limit, k.Since, p.Ramp = c.Failed-1, l.At, 0
		c.failed(c.Failed, l)
		return
	}

	from := r.inUse(k, level, l.At)
	if c.tooMany(level, hinted || p.Rate > 0 || k.Total >= 2, moved) {
		r.cut(k, from, l.At)
		c.failed(level, l)
		p.Ramp, p.Rate = 0, 0
		return
	}

	pause := p.pause(l, moved)
	k.Pause.Extend(pause, l.At)
	mark.Resume, mark.Exact = l.At.Add(pause), pause == wait && l.Verdict.WaitGrain*20 <= wait
	measured := p.Rate > 0
	k.measure(l, mark)
	c.Failed, c.Rounds, c.Moot = 0, 0, c.Moot && (!measured || p.Rate > 0)
	if measured && p.Rate > 0 {
		k.count429(l.At) // the pace is the remedy, and a cut would only idle the quota
	} else {
		c.Back = max(c.Back, from)
		r.cut(k, from, l.At)
	}
}
