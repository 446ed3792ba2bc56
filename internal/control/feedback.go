package control

import (
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// A Report is what a caller has seen of one attempt since its last report. Each part
// is optional.
type Report struct {
	Time time.Time // when the response came; zero for now

	HasHeaders bool            // Limits is all that the response states, even if that is nothing
	Limits     []dialect.Limit // from its headers
	FromBody   int             // but for this many at the end, which an error's body states

	Judged     bool // Verdict is known
	Verdict    dialect.Verdict
	TimedOut   bool
	Suspect    bool // this request has failed before, in a way that others have not
	PassedOver bool // this call has been throttled several times, while others got through

	HasUsage bool
	Usage    dialect.Usage

	Release  bool // the attempt is over
	Finished bool // and its answer was whole
}

// Feedback is a [Report], with what the instance knows of the attempt and its pool.
type Feedback struct {
	Report
	At store.Time // on the pool's clock

	Stamp    store.Stamp // of the attempt's admission
	Quote    Quote
	Previous int64 // the number of the same call's attempt before this; 0 if none
	From     int64 // [Alarm.From] at its admission, which tells what limits it was sent under
	Late     bool  // the verdict came after an answer had begun

	Latest    store.Stamp   // of the pool, as last heard
	InFlight  int           // in the pool when the reply came, this attempt included
	Idle      bool          // no other call is in flight, and none was accepted Lately
	Contended bool          // this instance has calls waiting, and is not alone in the pool
	BusySince store.Time    // when this instance last took up the pool after a rest
	Peak      int           // the most calls at once that were served since the last alarm
	Latency   time.Duration // the mean; 0 if no call has ended
	UsualRate float64       // for a refusal, the calls a second that were accepted in the last few minutes

	level int // the calls in flight with the attempt, without those that were refused
}

func (f *Feedback) attempt() int64 { return int64(f.Stamp.Taken[store.Requests]) }

// sent returns the number of the pool's latest attempt.
func (f *Feedback) sent() int64 { return int64(f.Latest.Taken[store.Requests]) }

// size returns the tokens of the prompt. Unlike those of the answer, they are known in advance.
func (f *Feedback) size() float64 { return f.Quote.Cost[store.InputTokens] }

// first reports whether no other call of the pool has been answered.
func (f *Feedback) first() bool {
	return f.Latest.Taken[store.Requests] <= float64(f.Latest.InFlight+f.Latest.Refused+1)
}

// suspect reports whether the request itself may be the cause of its refusal. A large prompt
// that is passed over is not: it needs more room than the others leave.
func (f *Feedback) suspect() bool {
	meanSize := f.Latest.Taken[store.InputTokens] / max(1, f.Latest.Taken[store.Requests])
	large := f.size() > (1+clearSkew)*meanSize
	return f.Suspect || f.PassedOver && f.is(dialect.Throttled) && !large
}

// likeIncident reports whether a rate is so far under the usual that it is unlikely to last.
func (f *Feedback) likeIncident(rate float64) bool { return rate < incidentShare*f.UsualRate }

// Refused reports whether the provider turned the attempt away or failed to serve it.
func (f *Feedback) Refused() bool { return f.throttled() || f.failed() }

func (f *Feedback) throttled() bool { return f.is(dialect.Throttled) || f.is(dialect.QuotaSpent) }

func (f *Feedback) failed() bool { return f.is(dialect.Overloaded) || f.is(dialect.Failed) }

// A kind is one of the two sorts of refusal that an [Alarm] counts apart.
type kind uint8

const (
	throttles kind = iota
	failures       // and spent quotas, which no pace would prevent
	kinds
)

func (f *Feedback) kind() kind {
	if f.is(dialect.Throttled) {
		return throttles
	}
	return failures
}

func (f *Feedback) is(kind dialect.Kind) bool { return f.Judged && !f.Late && f.Verdict.Kind == kind }

// Corrections are what feedback has to tell the store's counters.
type Corrections struct {
	Refused      int
	Settlements  []store.Settlement
	Observations []store.Observation
}

func (c *Corrections) settle(bucket uint8, amount float64) {
	c.Settlements = append(c.Settlements, store.Settlement{Bucket: bucket, Amount: amount})
}

// setDebt replaces the debt of a bucket, which cannot go below zero.
func (c *Corrections) setDebt(bucket uint8, debt float64) {
	c.settle(bucket, -math.MaxFloat32)
	c.settle(bucket, debt)
}

// Apply takes feedback into s, and adds to out.
func (r *Rules) Apply(s *State, f *Feedback, out *Corrections) {
	if f.is(dialect.Success) {
		s.Pause.lift(f.Stamp.At)
	}
	if f.Refused() {
		out.Refused++
	}
	if !r.Learn {
		if f.Refused() && (f.Idle || f.Previous == 0 && f.InFlight == 1) {
			s.obey(f)
		}
		return
	}

	// Calls admitted together arrive in any order, so the count at admission may be too low.
	f.level = max(s.Alarm.level(&f.Stamp, &f.Latest), f.InFlight)
	if f.Refused() {
		r.refused(s, f, out)
		return
	}
	s.readQuotas(f, out)
	switch {
	case f.Late && f.Judged && f.Verdict.Kind == dialect.Throttled:
		r.Adaptive.Count429(&s.AdaptiveState, f.At) // the call did run, so it shows no limit
	case f.is(dialect.Success):
		b := r.Bounds(s, &f.Latest)
		b.InFlight = f.level
		r.Adaptive.Succeed(&s.AdaptiveState, b, f.At)
	}

	// A ramp bounds the calls whose fate is unknown, so one that has ended gives its turn back.
	// Other instances sleep until their turn, though, so at a cold start the first would
	// take every such turn for its queue, and with them what is left of a stated quota.
	headStart := f.Contended && s.Alarm.From == 0 && s.hasHeaders(f.At)
	if f.Release && !headStart && s.Inferred.Pace(f.At) == 0 && r.paceQuota(s, &f.Latest).Rate > 0 {
		out.settle(paceBucket, -1)
	}
}

// obey pauses the pool as a reply asks.
func (s *State) obey(f *Feedback) {
	if f.Verdict.Kind == dialect.QuotaSpent {
		s.Pause.spend(f.Verdict.Reason, f.Verdict.Wait, f.At)
	} else {
		s.Pause.extend(f.Verdict.Wait, false, f.At)
	}
}
