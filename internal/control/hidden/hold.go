package hidden

import (
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// This file decides [Inferred.Hold]: how long a limit is kept before it is tested.

const (
	// A limit is kept for holdGrowth times as long as it was seen to hold.
	holdGrowth = 4

	// shortestHold is for a limit that only one alarm speaks for.
	shortestHold = 4 * time.Second

	// A rate that no other measurement confirms counts as having held for at most weakEvidence.
	weakEvidence = 2 * time.Second

	// A hold lasts at most longestHold, or holdCalls calls if those take longer: first up to
	// firstSlowHold, and in the end up to slowestHold. The times bound how long a raised limit
	// goes unused, and the count the share of calls that are refused in testing it.
	longestHold   = 30 * time.Second
	holdCalls     = 100
	firstSlowHold = 70 * time.Second
	slowestHold   = 20 * time.Minute

	// A hold outlasts longestHold only if the last one ended with at most fewRefusals.
	fewRefusals = 4

	// A pace at the stated rate may hold for statedHold, since the headers will say if that is raised.
	statedHold = 10 * time.Minute

	// A window's pace holds for windowHold, or windowHoldCalls calls if those take longer.
	// An excess shows only when a window ends, so it must loosen slowly.
	windowHold      = 4 * time.Minute
	windowHoldCalls = 150
)

// renew starts a hold for the limit that was just measured. Agrees says that its rate
// confirms the last one.
func (l *Inferred) renew(r *Refusal, s *sample, agrees bool) {
	hold := max(holdGrowth*l.evidence(r, s, agrees), shortestHold)
	l.Since, l.Hold = r.At, min(hold, l.longestHold(s))
}

// evidence returns for how long the limit has been seen to hold.
func (l *Inferred) evidence(r *Refusal, s *sample, agrees bool) time.Duration {
	evidence := max(0, s.elapsed-s.paused) / time.Duration(1+s.scattered)
	switch {
	case s.exceeded:
		evidence = max(evidence, l.Hold)
	case agrees:
		evidence = max(evidence, l.Hold/2/holdGrowth) // which halves the hold
	}
	incident := l.Calls > 0 && r.likeIncident(l.Rate)
	unconfirmed := !agrees && !l.CapOnly
	if incident || unconfirmed {
		evidence = min(evidence, weakEvidence)
	}
	// If few calls got through after a pause, no window has reopened, and the pause was part of the limit.
	if !incident && r.rateLimited() && s.calls <= refillCalls {
		evidence = max(evidence, s.paused)
	}
	return evidence
}

func (l *Inferred) longestHold(s *sample) time.Duration {
	atStatedRate := l.Calls >= sampleCalls && math.Abs(l.Rate-s.statedRate) <= rateTolerance*s.statedRate
	switch {
	case s.refusals > fewRefusals && !l.AsStated:
		return longestHold
	case atStatedRate:
		return statedHold
	default:
		return max(longestHold, l.timeFor(holdCalls))
	}
}

// timeFor returns the hold that so many calls take. A long one is reached only in
// steps, since a slow limit that is wrong costs much.
func (l *Inferred) timeFor(calls float64) time.Duration {
	if l.Rate == 0 {
		return 0
	}
	return min(seconds(calls/l.Rate), max(firstSlowHold, holdGrowth*l.Hold), slowestHold)
}

// keepToWindow makes the limit a window's rate, after a hold of the given length.
func (l *Inferred) keepToWindow(rate float64, held time.Duration, now store.Time) {
	*l = Inferred{Since: now, Hold: held, Rate: rate, Calls: max(sampleCalls, rate*time.Minute.Seconds()), Size: l.Size}
	l.Hold = max(windowHold, l.timeFor(windowHoldCalls))
}

// addPause stops the limit from loosening during a pause, in which nothing tests it.
func (l *Inferred) addPause(d time.Duration) { l.Since = l.Since.Add(d) }
