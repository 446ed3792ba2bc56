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

	Rate   float64 `json:"rate,omitzero"`   // calls a second
	Stated bool    `json:"stated,omitzero"` // Rate is the stated one, enforced over a shorter window
	Doubts int     `json:"doubts,omitzero"` // refusals in a row that came while under Rate

	// A measurement runs from First. Between it and Last, the pace has allowed
	// Allowed calls.
	First   Mark    `json:"first,omitzero"`
	Last    Mark    `json:"last,omitzero"`
	Allowed float64 `json:"allowed,omitzero"`

	Backoff time.Duration `json:"backoff,omitzero"` // the last pause that the server did not ask for
}

// A Mark is a moment at which the provider had no room.
type Mark struct {
	Epoch    store.Time `json:"epoch,omitzero"`
	At       store.Time `json:"at,omitzero"`
	Resume   store.Time `json:"resume,omitzero"` // the end of the pause that followed
	Accepted float64    `json:"accepted,omitzero"`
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
		return p.probing(at)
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
func (p *Pace) probing(at *store.Stamp) float64 {
	under, calls, period := 0.02, 25.0, 15*time.Second
	if p.Stated {
		under, calls, period = 0.01, 100, time.Minute
	}
	progress := at.At.Sub(p.Last.Resume).Seconds() / period.Seconds()
	if at.Epoch == p.Last.Epoch {
		progress = min(progress, (accepted(at)-p.Last.Accepted)/calls)
	}
	progress = max(0, progress)
	return min(fastestRamp, p.Rate*(1+under*(progress*progress-1)))
}

func accepted(s *store.Stamp) float64 { return s.Taken[store.Requests] - float64(s.Refused) }

// paceQuota describes the bucket that keeps to a rate. Until something has been
// refused, it lets a quarter of a second's calls go together.
func (k *Knowledge) paceQuota(rate float64) store.Quota {
	burst := 1 + rate*lateness.Seconds()
	if k.Pace.Last.At == 0 {
		burst = max(slowestStart, rate/4)
	}
	return store.Quota{ID: PaceBucket, Unit: store.Requests, Rate: rate, Capacity: burst}
}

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

// measure takes a refusal for a rate limit, of which the pause is known. The
// provider had no room at both ends of a measurement, so what it accepted in
// between is its rate, provided that we kept asking.
func (k *Knowledge) measure(l *Lesson, mark Mark) {
	p := &k.Pace
	pace := k.rate(&l.Stamp)
	if p.Last.Epoch != mark.Epoch {
		p.First, p.Last = Mark{}, Mark{}
	}
	first, last := p.First, p.Last
	if pace > 0 {
		p.Allowed += min(pace, max(p.Rate, p.start(l))) * max(0, mark.At.Sub(last.Resume).Seconds())
	}
	calls := mark.Accepted - first.Accepted
	busy := first.At != 0 && calls >= p.Allowed/2-1
	elapsed, enough := mark.At.Sub(first.At), 6.0
	if first.Exact && mark.Exact {
		elapsed, enough = mark.Resume.Sub(first.Resume), 2
	}
	p.Last = mark

	switch stated := k.statedRate(l.At); {
	case stated > 0 && p.Rate == 0 && p.Doubts == 0 && mark.Accepted > 0 && pace > stated:
		p.Rate, p.Stated = stated, true
	case !busy || elapsed <= 0:
	case calls < enough:
		// Too few to learn from, but they show that the last pace was too fast.
		if p.Rate == 0 {
			p.setRamp(p.start(l), l)
			if calls > 0 {
				p.Ramp = min(p.Ramp, calls/elapsed.Seconds())
			}
		}
		return
	default:
		p.adopt(calls/elapsed.Seconds(), pace, stated)
	}
	p.First, p.Allowed = mark, 0
	if p.Rate == 0 {
		p.setRamp(p.start(l), l)
	}
}

// adopt takes a measured rate. Refusals that keep coming however much we slow
// down are not about rate, and heeding them would slow us to a stop.
func (p *Pace) adopt(rate, pace, stated float64) {
	if pace >= p.Rate {
		p.Doubts = 0
	} else if p.Doubts++; p.Doubts > 3 {
		p.Rate, p.Stated, p.Doubts = 0, false, 1
		return
	}
	if p.Stated = math.Abs(rate-stated) < stated/20 && pace >= stated; p.Stated {
		rate = stated
	}
	p.Rate = rate
}

// start returns a pace for the calls that follow a pause when no rate is known:
// half of what was being sent, and at least one call for each such pause.
func (p *Pace) start(l *Lesson) float64 {
	rate := 1 / max(p.Last.Resume.Sub(p.Last.At), time.Millisecond).Seconds()
	if l.Latency > 0 {
		rate = max(rate, float64(l.Stamp.InFlight)/l.Latency.Seconds()/2)
	}
	return min(rate, fastestRamp)
}

func (p *Pace) setRamp(rate float64, l *Lesson) {
	p.Ramp, p.Ramped, p.Taken = rate, p.Last.Resume, l.Stamp.Taken[store.Requests]
}

// backoff returns a pause for a refusal that named none. Five with nothing
// accepted between them add up to more than a minute, so that a call's retries
// outlast any short window.
func (p *Pace) backoff(l *Lesson, again bool) time.Duration {
	switch {
	case again && accepted(&l.Stamp) <= 1:
		p.Backoff = max(l.Backoff, 2*p.Backoff) // nothing shows yet that waiting helps
	case again:
		p.Backoff = max(4*l.Backoff, 3*p.Backoff)
	case p.Rate > 0:
		p.Backoff = seconds(1.5 / p.Rate)
	default:
		p.Backoff = l.Backoff
	}
	p.Backoff = min(p.Backoff, 72*l.Backoff, time.Minute)
	return p.Backoff
}
