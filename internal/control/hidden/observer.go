package hidden

import (
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// The usual rate is that of the last usualSpan or two.
const usualSpan = 3 * time.Minute

// An Observer is what one instance has seen a provider accept, for judging its refusals.
// It changes with every call, so it is not shared. The zero value has seen nothing.
type Observer struct {
	peak      int   // the most calls at once that were served
	peakAfter int64 // of the attempts after this one

	older, newer store.Stamp // of two admissions, about usualSpan apart
}

// Admitted notes a call that is about to be sent.
func (o *Observer) Admitted(stamp *store.Stamp) {
	switch age := stamp.At.Sub(o.newer.At); {
	case stamp.Epoch != o.newer.Epoch: // a new instance goes by the pool's whole life
		o.older, o.newer = store.Stamp{At: stamp.Epoch}, *stamp
	case age > 2*usualSpan:
		o.older, o.newer = *stamp, *stamp
	case age > usualSpan:
		o.older, o.newer = o.newer, *stamp
	}
}

// UsualRate returns the calls a second that the pool has had accepted in the last few minutes.
func (o *Observer) UsualRate(latest *store.Stamp) float64 {
	since := func(then *store.Stamp) float64 {
		calls := latest.Accepted(store.Requests) - then.Accepted(store.Requests)
		return calls / max(time.Minute, latest.At.Sub(then.At)).Seconds()
	}
	return max(0, since(&o.older), since(&o.newer)) // the pool may have been idle between the two
}

// Served notes that the attempt with the given stamp was accepted.
func (o *Observer) Served(a *Alarm, stamp, latest *store.Stamp) {
	if stamp.Attempt() <= a.Last.Attempt {
		return
	}
	o.peak = max(o.Peak(a), a.InFlightAt(stamp, latest))
	o.peakAfter = a.Last.Attempt
}

// Peak returns the most calls at once that were seen to be served since the last alarm.
func (o *Observer) Peak(a *Alarm) int {
	if o.peakAfter != a.Last.Attempt {
		return 0
	}
	return o.peak
}
