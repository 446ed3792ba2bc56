package learn

import (
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// Pace spaces calls out, against a rate limit that no header shows.
//
// Until that rate is measured, the pace is a ramp that speeds up while calls wait
// for it. Afterwards it starts just under the rate, and probes above it slowly.
type Pace struct {
	Ramp   float64    `json:"ramp,omitzero"` // calls a second
	Ramped store.Time `json:"ramped,omitzero"`
	Taken  float64    `json:"taken,omitzero"` // calls admitted when it last rose

	Rate float64 `json:"rate,omitzero"` // calls a second

	// Doubts counts measurements in a row that have lowered Rate, and Doubted is
	// what the first of them left.
	Doubts  int     `json:"doubts,omitzero"`
	Doubted float64 `json:"doubted,omitzero"`

	// A measurement runs from First. Idle is the time since then in which, to judge
	// by the pace that was set at Last, nobody was asking.
	First Mark          `json:"first,omitzero"`
	Last  Mark          `json:"last,omitzero"`
	Idle  time.Duration `json:"idle,omitzero"`

	Backoff time.Duration `json:"backoff,omitzero"` // the last pause after a refusal
	Vain    int           `json:"vain,omitzero"`    // pauses in a row after which nothing was accepted
}

// A Mark is a moment at which the provider had no room.
type Mark struct {
	Epoch    store.Time `json:"epoch,omitzero"`
	At       store.Time `json:"at,omitzero"`
	Resume   store.Time `json:"resume,omitzero"` // the end of the pause that followed
	Accepted float64    `json:"accepted,omitzero"`
	Pace     float64    `json:"pace,omitzero"`  // at which calls resumed
	Exact    bool       `json:"exact,omitzero"` // room for one call came back just at Resume
}

const (
	// RampStep is how often a ramp rises, and rampDoubles how fast.
	RampStep    = 100 * time.Millisecond
	rampDoubles = 500 * time.Millisecond

	slowestStart = 4   // calls a second; so that a quota of a few a minute can still be spent at once
	fastestRamp  = 1e6 // calls a second; no pace at all, in effect

	// lateness is how late a timer may fire without its turn being lost.
	lateness = 50 * time.Millisecond
)

// rate returns the calls a second that the pace allows, or 0 for no limit.
func (k *Knowledge) rate(at *store.Stamp) float64 {
	p := &k.Pace
	switch {
	case p.Rate > 0:
		return p.probing(at, k.told(at.At))
	case p.Ramp > 0:
		return p.Ramp
	case k.told(at.At):
		// Quotas by the minute are often enforced by the second.
		return max(slowestStart, k.statedRate(at.At))
	}
	return 0
}

// probing returns the pace under a measured rate. It passes that rate only after
// both enough calls and enough time, which bounds the share of calls refused and
// of time paused, and then gains on it quickly in case the limit was raised.
func (p *Pace) probing(at *store.Stamp, told bool) float64 {
	under, calls, period := 0.02, 20.0, 15*time.Second
	if told { // a raised limit would show in the headers
		under, calls, period = 0.01, 100, time.Minute
	}
	progress := at.At.Sub(p.Last.Resume).Seconds() / period.Seconds()
	if at.Epoch == p.Last.Epoch {
		progress = min(progress, (accepted(at)-p.Last.Accepted)/calls)
	}
	progress = max(0, progress)
	return min(fastestRamp, p.Rate*math.Exp(min(20, under*(progress*progress-1))))
}

func accepted(s *store.Stamp) float64 { return s.Taken[store.Requests] - float64(s.Refused) }

// paceQuota describes the bucket that keeps to a rate. Until something has been
// refused, it lets a quarter of a second's calls go together.
func (k *Knowledge) paceQuota(rate float64) store.Quota {
	burst := 1 + slack(rate)
	if k.Total == 0 {
		burst = max(slowestStart, rate/4)
	}
	return store.Quota{ID: PaceBucket, Unit: store.Requests, Rate: rate, Capacity: burst}
}

// slack returns the part of a call by which a bucket lets a late timer catch up.
// At low rates that is next to nothing, since the provider may allow no burst.
func slack(rate float64) float64 { return rate * min(lateness.Seconds(), 0.002+0.0015*rate) }

// Press speeds up a ramp for which calls are waiting. Time alone does not: each
// step needs a call that went at the last one.
func (k *Knowledge) Press(at *store.Stamp) {
	p := &k.Pace
	rate, elapsed := k.rate(at), at.At.Sub(p.Ramped)
	if p.Rate > 0 || rate == 0 || elapsed < RampStep || at.Taken[store.Requests] == p.Taken {
		return
	}
	if elapsed > 2*RampStep+seconds(2/rate) {
		elapsed = RampStep // it has not been pressed all that time
	}
	p.Ramp = min(fastestRamp, rate*math.Exp2(min(1, elapsed.Seconds()/rampDoubles.Seconds())))
	p.Ramped, p.Taken = at.At, at.Taken[store.Requests]
}

// measure takes a refusal for a rate limit. The provider had no room at both ends
// of a measurement, so what it accepted in between is its rate, provided that we
// kept asking.
func (k *Knowledge) measure(l *Lesson, mark Mark) {
	p := &k.Pace
	pace := k.rate(&l.Stamp)
	if p.Last.Epoch != mark.Epoch {
		p.First, p.Last, p.Idle = mark, mark, 0
	}
	if p.Last.Pace > 0 {
		gap := max(1/p.Last.Pace, l.Latency.Seconds()/float64(max(1, l.Stamp.InFlight)))
		p.Idle += max(0, mark.At.Sub(p.Last.Resume)-seconds((mark.Accepted-p.Last.Accepted+1)*gap))
	}
	calls, elapsed, enough := mark.Accepted-p.First.Accepted, mark.At.Sub(p.First.At), 6.0
	if p.First.Exact && mark.Exact {
		elapsed, enough = mark.Resume.Sub(p.First.Resume), 2
	}

	restart := true
	switch stated := k.statedRate(l.At); {
	case stated > 0 && p.Rate == 0 && p.Doubts == 0 && mark.Accepted > 0 && pace > stated:
		p.Rate = stated // perhaps it is only enforced over a shorter window
	case p.Idle > elapsed/4:
	case calls < enough || mark.Accepted <= p.Last.Accepted || elapsed <= 0:
		restart = p.First.At == mark.At
	default:
		p.adopt(calls/elapsed.Seconds(), pace)
	}

	if mark.Pace = p.Rate; p.Rate == 0 {
		// Half of what was being sent, but at least one call for each such pause, and
		// no more than the few calls that a measurement has seen so far.
		mark.Pace = 1 / max(mark.Resume.Sub(mark.At), time.Millisecond).Seconds()
		if l.Latency > 0 {
			mark.Pace = max(mark.Pace, float64(l.Stamp.InFlight)/l.Latency.Seconds()/2)
		}
		if !restart && calls > 0 && elapsed > 0 {
			mark.Pace = min(mark.Pace, calls/elapsed.Seconds())
		}
		p.setRamp(mark.Pace, mark.Resume, l)
	}
	if p.Last = mark; restart {
		p.First, p.Idle = mark, 0
	}
}

// adopt takes a measured rate, given the pace at which the refusal came.
func (p *Pace) adopt(rate, pace float64) {
	switch {
	case p.Rate == 0:
	case pace >= 1.15*p.Rate:
		// After long probing the mean says little. If this is too much, the next
		// refusal comes soon and gives a sharp measurement.
		rate, p.Doubts = max(rate, 0.9*min(pace, 2*rate), 0.7*p.Rate), 0
	case pace >= p.Rate:
		rate, p.Doubts = max(rate, 0.7*p.Rate), 0
	default:
		// A window gives room back unevenly, so a short measurement can be far off.
		rate = max(0.6*p.Rate, min(rate, p.Rate))
		if p.Doubts++; p.Doubts == 1 {
			p.Doubted = rate
		} else if p.Doubts > 6 && rate < p.Doubted/4 {
			// Refusals that keep coming however much we slow down are not about
			// rate, and heeding them would slow us to a stop.
			rate, p.Doubts, p.Doubted = 0, 1, 2*p.Doubted
		}
	}
	p.Rate = rate
}

func (p *Pace) setRamp(rate float64, from store.Time, l *Lesson) {
	p.Ramp, p.Ramped, p.Taken = min(rate, fastestRamp), from, l.Stamp.Taken[store.Requests]
}

// pause returns how long to stop after a refusal.
//
// That is the server's wait, unless two of those have been in vain. Our own pauses
// grow so that five add up to more than a minute, and a call's retries outlast any
// short window.
func (p *Pace) pause(l *Lesson, moved bool) time.Duration {
	if p.Vain++; moved {
		p.Vain = 0
	}
	wait, own := l.Verdict.Wait, time.Duration(0)
	named, untried := wait > 0 && !l.Verdict.Inferred, accepted(&l.Stamp) <= 1
	switch {
	case named && (p.Vain < 2 || untried), wait > 0 && moved:
	case untried:
		own = max(l.Backoff, 2*p.Backoff) // nothing shows yet that waiting helps
	case !moved:
		own = max(4*l.Backoff, 3*p.Backoff)
	case p.Rate > 0:
		own = seconds(1 / p.Rate)
	default:
		own = max(l.Backoff, p.Backoff/3) // just short of the one that last worked
	}
	p.Backoff = max(wait, min(own, 72*l.Backoff, time.Minute))
	return p.Backoff
}
