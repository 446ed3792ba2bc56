package hidden

import (
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// A rate under incidentShare of the usual one is taken for an incident. A quota by the minute
// cannot fall so far unless it is cut.
const incidentShare = 1.0 / 3

// A Refusal is a 429 or a server error, and what is known of its attempt.
type Refusal struct {
	Verdict dialect.Verdict
	At      store.Time  // when it came
	Stamp   store.Stamp // of the attempt's admission
	Latest  store.Stamp // of the pool, as last heard

	PromptTokens float64 // unlike those of the answer, they are known in advance
	Previous     int64   // the number of the same call's attempt before this; 0 if none
	InFlight     int     // with the attempt, and without the calls that were refused

	Stale       bool // it was sent before the limits or the pause were last adjusted
	Suspect     bool // the call's history suggests that the request itself is the cause
	OwnFault    bool // it is suspect, or [Alarm.FailsAlone]
	QuotaEmpty  bool // its headers show an empty quota
	AfterPauses bool // the pool has been paused since the last alarm

	Peak      int           // from [Observer.Peak]
	UsualRate float64       // from [Observer.UsualRate]
	Latency   time.Duration // the mean; 0 if no call has ended
	BusySince store.Time    // when this instance last took up the pool after a rest
}

// is429 reports whether the refusal is for a rate limit or a spent quota.
func (r *Refusal) is429() bool { return r.rateLimited() || r.Verdict.Kind == dialect.QuotaSpent }

// rateLimited reports whether it is a 429 that a slower pace might have prevented.
func (r *Refusal) rateLimited() bool { return r.Verdict.Kind == dialect.Throttled }

// likeIncident reports whether a rate is so far under the usual that it is unlikely to last.
func (r *Refusal) likeIncident(rate float64) bool { return rate < incidentShare*r.UsualRate }

// A kind is one of the two sorts of refusal that an [Alarm] counts apart.
type kind uint8

const (
	throttles kind = iota
	failures       // and spent quotas, which no pace would prevent
	kinds
)

func (r *Refusal) kind() kind {
	if r.rateLimited() {
		return throttles
	}
	return failures
}
