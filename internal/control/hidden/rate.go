package hidden

import (
	"math"
	"time"
)

const (
	// rateTolerance is the share by which two measurements of one rate may differ.
	rateTolerance = 0.08

	// A rate is measured over at least sampleCalls calls and sampleTime, where there
	// are as many. Two that agree confirm each other if they rest on confirmingCalls.
	sampleCalls     = 10
	sampleTime      = 2 * time.Second
	confirmingCalls = 6

	// A count of tokens may be off by one large prompt, of promptTolerance usual ones.
	promptTolerance = 3

	// A bucket has room for at most refillCalls when a pause ends. If more are accepted,
	// a window has reopened, and only countedPause of the pause counts toward the rate.
	refillCalls  = 3
	countedPause = 2500 * time.Millisecond

	// A pace counts tokens once refused prompts are larger than usual by the share clearSkew,
	// until that falls to noSkew. In between, either may be chance.
	clearSkew = 0.5
	noSkew    = 0.1

	// A quota by the minute may be enforced by parts of a minute, of up to longestSlice.
	// It may then accept one part's calls, and sliceExtra more, ahead of its rate.
	longestSlice = 10 * time.Second
	sliceExtra   = 3
)

// chooseUnit counts tokens if it is mostly large prompts that are refused. A limit on
// requests refuses all sizes alike.
func (l *Inferred) chooseUnit(skew, usualSize float64) {
	switch {
	case skew < noSkew:
		l.Size = 0
	case skew > clearSkew && l.Size == 0:
		l.Size = usualSize
	}
}

// fitsStatedRate reports whether an alarm may be due to a stated quota by the minute that is
// enforced by the second. That is the first guess. It stands while refusals come only beyond
// the stated rate, and not much more than that rate is accepted.
func (l *Inferred) fitsStatedRate(r *Refusal, s *sample) bool {
	if !r.rateLimited() || s.statedRate == 0 {
		return false
	}
	sentFaster := l.Pace(r.Stamp.At) > s.statedRate
	acceptedNoMore := s.calls <= s.statedRate*(s.elapsed+longestSlice).Seconds()+sliceExtra
	return !s.recent || sentFaster && acceptedNoMore
}

// measureRate takes in the calls that were accepted between two alarms, and reports whether they
// confirm the last rate. The provider had no room at either alarm, so they show its rate, give or
// take one call. If they are too few for that, the last measurement makes up the rest.
func (l *Inferred) measureRate(since span) (agrees bool) {
	calls, elapsed, oneCall := since.calls, since.elapsed, 1.0
	if calls > refillCalls {
		elapsed -= max(0, since.paused-countedPause)
	}
	if l.Size > 0 {
		oneCall = promptTolerance
	}
	took := max(elapsed, time.Millisecond).Seconds()
	expected := l.Rate * took
	agrees = l.Rate > 0 && math.Abs(calls-expected) <= oneCall+rateTolerance*expected
	if agrees {
		lacking := max(0, sampleCalls-calls, (sampleTime-elapsed).Seconds()*l.Rate)
		earlier := min(l.Calls, lacking)
		calls += earlier
		took += earlier / l.Rate
	}
	l.Calls = max(calls, 1)
	l.Rate = l.Calls / took
	return agrees && l.Calls >= confirmingCalls
}

// withdrawFromRate takes a call that has turned out to be refused out of the last measurement.
func (l *Inferred) withdrawFromRate() {
	if l.Calls > 1 && !l.AsStated {
		calls := max(1, l.Calls-1)
		l.Rate, l.Calls = l.Rate*calls/l.Calls, calls
	}
}

func (l *Inferred) setRate(rate float64) { l.Rate = rate }
