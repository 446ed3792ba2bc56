package control

import (
	"time"

	"github.com/paceline-go/paceline/internal/control/stated"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// Lately is how long an accepted call speaks against pausing the pool on the word of one reply.
const Lately = 30 * time.Second

// A prompt is large if it has more than largeFactor times the mean tokens.
const largeFactor = 1.5

// A Report is what a caller has seen of one attempt since its last report. Each part
// is optional.
type Report struct {
	Time time.Time // when the response came; zero for now

	HasHeaders bool            // Limits is all that the response states, even if that is nothing
	Limits     []dialect.Limit // from its headers
	FromBody   int             // how many at the end of Limits are from an error's body instead

	Allowances []dialect.Allowance // from its headers; the caller must not change them afterwards

	Judged     bool // Verdict is set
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
	From     int64 // [hidden.Alarm.From] at its admission; if that has changed, so have the limits
	Late     bool  // the verdict came after an answer had begun

	Latest    store.Stamp   // of the pool, as last heard
	InFlight  int           // in the pool when the reply came, this attempt included
	Idle      bool          // no other call is in flight, and none was accepted Lately
	Contended bool          // this instance has calls waiting, and is not alone in the pool
	BusySince store.Time    // when this instance last took up the pool after a rest
	Peak      int           // the most calls at once that were served since the last alarm
	Latency   time.Duration // the mean; 0 if no call has ended
	UsualRate float64       // for a refusal, the calls a second that were accepted in the last few minutes
}

// A Quote is what a call is expected to cost.
type Quote = stated.Quote

// Refused reports whether the provider turned the attempt away or failed to serve it.
func (f *Feedback) Refused() bool {
	return f.got429() || f.is(dialect.Overloaded) || f.is(dialect.Failed)
}

func (f *Feedback) got429() bool { return f.is(dialect.Throttled) || f.is(dialect.QuotaSpent) }

func is429(kind dialect.Kind) bool { return kind == dialect.Throttled || kind == dialect.QuotaSpent }

// is reports whether the attempt had a verdict of this kind before any answer.
func (f *Feedback) is(kind dialect.Kind) bool { return f.Judged && !f.Late && f.Verdict.Kind == kind }

// promptTokens returns the size of the prompt. Unlike that of the answer, it is known in advance.
func (f *Feedback) promptTokens() float64 { return f.Quote.Cost[store.InputTokens] }

// suspect reports whether the request itself may be the cause of its refusal. A large prompt
// that is passed over is not: it needs more room than the others leave.
func (f *Feedback) suspect() bool {
	meanTokens := f.Latest.Taken[store.InputTokens] / max(1, f.Latest.Taken[store.Requests])
	large := f.promptTokens() > largeFactor*meanTokens
	return f.Suspect || f.PassedOver && f.is(dialect.Throttled) && !large
}
