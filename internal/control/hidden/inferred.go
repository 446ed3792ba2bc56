package hidden

import (
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

const (
	// paceMargin is the share by which a pace starts under the measured rate.
	paceMargin = 0.02

	// longestCapHold bounds the hold of a cap beside a pace. A longer one was earned by the
	// rate, and says nothing of the cap.
	longestCapHold = 70 * time.Second

	// capTestPace times the rate under a cap is the pace at which that cap is tested: enough
	// for one more call to overlap, and little enough to keep calls apart.
	capTestPace = 1.5

	// capTestLead is how many calls before that test the pace sets in.
	capTestLead = 2

	// mostCap bounds a cap, so that sums cannot overflow.
	mostCap = math.MaxInt32 / 2
)

// Inferred is a limit that no header shows, as alarms have measured it: a pace on the
// rate of calls, a cap on calls at once, or both until it is clear which one binds.
// The JSON is a stored format.
type Inferred struct {
	// The limit is kept at first, then exceeded a little to test it, and is soon gone unless
	// another alarm renews it. After Hold it has doubled, and after twice that it is gone.
	Since store.Time    `json:"since,omitzero"`
	Hold  time.Duration `json:"hold,omitzero"`

	Rate  float64 `json:"rate,omitzero"`  // calls a second that were accepted
	Calls float64 `json:"calls,omitzero"` // the number of them on which that rests

	// Size is how many tokens of a prompt count as one call in those two, if the limit is
	// on tokens. It is 0 if calls count alike.
	Size float64 `json:"size,omitzero"`

	AsStated bool `json:"asStated,omitzero"` // Rate is the one that headers state

	Level   int  `json:"level,omitzero"`   // the most calls that were served at once, up to the last alarm
	Peak    int  `json:"peak,omitzero"`    // as much of Level as replies have confirmed
	CapOnly bool `json:"capOnly,omitzero"` // two alarms in a row have shown the same Level, so Rate is no limit
}

func (l *Inferred) valid() bool {
	return l.Level >= 0 && min(l.Rate, l.Size) >= 0 && (l.Calls == 0 || l.Rate > 0)
}

// factor returns how far the limit has loosened: 1 at first, and 0 once it is gone.
func (l *Inferred) factor(now store.Time) float64 {
	if l.AsStated && now.Sub(l.Since) < l.Hold {
		return 1 // there is nothing beyond the stated rate to find
	}
	return loosened(now.Sub(l.Since), l.Hold)
}

// loosened returns the factor of a limit that has been held for a time: 2 after hold, and 0 after twice that.
func loosened(elapsed, hold time.Duration) float64 {
	if elapsed >= 2*hold {
		return 0
	}
	age := max(0, elapsed.Seconds()/hold.Seconds())
	return math.Exp2(age * age * age * age)
}

// Cap returns the calls at once that the limit allows, or 0 for any number.
func (l *Inferred) Cap(now store.Time) int {
	hold := l.Hold
	if !l.CapOnly {
		hold = min(hold, longestCapHold)
	}
	return int(min(float64(l.Level)*loosened(now.Sub(l.Since), hold), mostCap))
}

// Pace returns the calls a second that the limit allows, or 0 for any number.
func (l *Inferred) Pace(now store.Time) float64 {
	switch {
	case !l.CapOnly:
		return l.Rate * (1 - paceMargin) * l.factor(now)
	case l.Rate > 0 && l.Cap(now.Add(seconds(capTestLead/l.Rate))) > l.Level:
		// Space calls out while the cap is tested. If the extra call went along with
		// another, a limit on the rate would refuse it, and pass for the cap again.
		return l.Rate * capTestPace * max(1, l.factor(now)/2)
	default:
		return 0
	}
}

func (l *Inferred) hasMeasuredPace(now store.Time) bool { return l.Calls > 0 && l.Pace(now) > 0 }

// exceededBy reports whether an attempt went beyond the limit, as that loosened.
func (l *Inferred) exceededBy(r *Refusal) bool {
	tooFast := l.Pace(r.Stamp.At) > l.Rate
	tooMany := l.Cap(r.At) > 0 && r.InFlight > l.Level
	return tooFast || tooMany
}

// measure sets the rate, the cap and the hold from an alarm.
func (l *Inferred) measure(r *Refusal, s sample) {
	asStated, agrees := l.fitsStatedRate(r, &s), false
	switch {
	case !s.recent: // a rate takes two alarms to measure
		*l = Inferred{Rate: s.statedRate}
		s.span = span{refusals: s.refusals}
	case asStated:
		l.Rate, l.Calls, l.Size = s.statedRate, max(s.calls, 1), 0
		agrees = true
	case r.rateLimited():
		agrees = l.measureRate(s.span)
	default:
		l.Rate, l.Calls = 0, 0
	}
	l.AsStated = asStated
	l.measureCap(r, &s)
	l.renew(r, &s, agrees)
}

// drop gives the limit up, but not what is known of its unit.
func (l *Inferred) drop() { *l = Inferred{Size: l.Size} }

// seconds converts to a Duration, without overflow.
func seconds(s float64) time.Duration {
	return time.Duration(min(s, math.MaxInt32) * float64(time.Second))
}
