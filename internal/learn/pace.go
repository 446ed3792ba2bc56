package learn

import (
	"cmp"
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

	Rate  float64 `json:"rate,omitzero"`  // calls a second
	Room  float64 `json:"room,omitzero"`  // calls that the provider is known to save up for us during a pause
	Rough bool    `json:"rough,omitzero"` // Rate may be far too low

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
// of time paused, and then gains on it quickly in case the limit was raised. A rough
// measurement is tested much sooner.
func (p *Pace) probing(at *store.Stamp, told bool) float64 {
	under, calls, period := 0.02, 20.0, 15*time.Second
	if told { // a raised limit would show in the headers
		under, calls, period = 0.01, 100, time.Minute
	}
	if p.Rough {
		calls, period = 8, 2*time.Second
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
	burst := 1 + slack(rate) + k.Pace.Room
	if k.Admitted == 0 {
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
	if mark.Accepted-p.Last.Accepted <= 2*p.Room {
		p.Room = 0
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
		p.findRoom(&mark)
	case p.Idle > elapsed/4:
	case calls < enough || mark.Accepted <= p.Last.Accepted || elapsed < 2*transit:
		restart = p.First.At == mark.At
	default:
		first, rate := p.Rate == 0, calls/elapsed.Seconds()
		// The provider saves up only so much, and a slow start may have wasted the rest.
		wasted := first && p.Last.Pace < rate/2
		p.adopt(rate, pace, mark.Exact && l.Verdict.Wait.Seconds()*rate < 1.5)
		if p.Rough = wasted || elapsed < 3500*time.Millisecond; first {
			p.findRoom(&p.First)
		}
	}

	if mark.Pace = p.Rate; p.Rate == 0 {
		// Half of what was being sent, but at least one call for each such pause, and
		// no more than the few calls that a measurement has seen so far.
		mark.Pace = 1 / max(mark.Resume.Sub(mark.At), transit).Seconds()
		if latency := cmp.Or(l.Latency, time.Second); l.Latency > 0 || mark.Resume.Sub(mark.At) <= latency {
			mark.Pace = max(mark.Pace, float64(l.Stamp.InFlight)/latency.Seconds()/2)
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

// adopt takes a measured rate, given the pace at which the refusal came, and
// whether the provider is known to give room back steadily.
func (p *Pace) adopt(rate, pace float64, steady bool) {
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
		if rate = min(rate, p.Rate); !steady {
			rate = max(rate, 0.6*p.Rate)
		}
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

// findRoom works out how much the provider saves up, from what it accepted beyond
// its rate before a mark. A wait is often rounded up to a second, and this makes
// up for that.
func (p *Pace) findRoom(mark *Mark) {
	saved := mark.Accepted - p.Rate*mark.At.Sub(mark.Epoch).Seconds()
	p.Room = max(0, min(0.8*saved-1, p.Rate))
}

// startRamp starts the ramp at the rate at which the stated quotas allow calls
// like that of l.
func (k *Knowledge) startRamp(l *Lesson, from store.Time) {
	rate := math.Inf(1)
	for unit, cost := range l.Cost {
		if s := &k.Stated[unit]; s.Current(l.At) && cost > 0 {
			rate = min(rate, (s.rate()-s.Neighbour)/cost)
		}
	}
	if math.IsInf(rate, 0) {
		rate = 0
	}
	k.Pace.setRamp(max(slowestStart, rate), from, l)
}

func (p *Pace) setRamp(rate float64, from store.Time, l *Lesson) {
	p.Ramp, p.Ramped, p.Taken = min(rate, fastestRamp), from, l.Stamp.Taken[store.Requests]
}
