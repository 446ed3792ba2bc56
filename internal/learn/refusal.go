package learn

import (
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// throttled asks what a 429 means, and acts on the answer.
func (r *Rules) throttled(k *Knowledge, l *Lesson, dry bool, out *Corrections) {
	latest := &l.Stamp
	if l.Latest.Epoch == latest.Epoch && l.Latest.At >= latest.At {
		latest = &l.Latest
	}
	var (
		c, p     = &k.Climb, &k.Pace
		level    = max(l.Stamp.InFlight, l.Latest.InFlight) // calls admitted together can arrive in any order
		from     = r.inUse(k, level, l.At)
		computed = l.computedWait()
		before   = k.Accepted
		anew     = latest.Taken[store.Requests] < k.Admitted // the store has lost its counts
	)
	k.Admitted, k.Accepted, c.Tried = latest.Taken[store.Requests], accepted(latest)-float64(out.Refused), 0
	moved := k.Accepted > before || anew

	switch {
	case dry:
		// The mirror was off, and now is right. But if nothing was accepted since it
		// was last put right, it cannot be trusted to know when to go on.
		k.Generation++
		if pause := p.pause(l, moved); !moved {
			k.Pause.Extend(pause, l.At)
		}
		k.startRamp(l, max(l.At, k.Pause.Until))

	case !computed && c.Failed > 1 && r.Learned(k, l.At) >= c.Failed && level >= c.Failed-1:
		// A trial of the level that failed before: no surprise, so no cut.
		k.Generation++
		k.Limit, k.Since, p.Ramp, p.Backoff = c.Failed-1, l.At, 0, 0
		c.failed(c.Failed, l)
		if l.Latency >= time.Second { // or calls on their way make any level seem served
			c.Tried = l.Stamp.Taken[store.Requests]
		}

	case c.tooMany(level, l.Latency, l.Verdict.Wait > 0 || p.Rate > 0, moved && !computed):
		r.cut(k, from, l.At)
		c.Rounds = 0
		c.failed(level, l)
		p.Ramp, p.Rate, p.Room, p.Backoff = 0, 0, 0, 0

	default:
		r.tooFast(k, l, from, moved)
	}
	k.drain(l, out)
}

// tooFast acts on a refusal for a rate that no header shows. A cut would start at from.
func (r *Rules) tooFast(k *Knowledge, l *Lesson, from int, moved bool) {
	c, p, v := &k.Climb, &k.Pace, &l.Verdict
	pause, measured := p.pause(l, moved), p.Rate > 0
	k.Pause.Extend(pause, l.At)
	k.measure(l, Mark{
		Epoch: l.Stamp.Epoch, At: l.At, Resume: l.At.Add(pause), Accepted: k.Accepted,
		Exact: pause == v.Wait && (l.computedWait() || v.WaitGrain*20 <= v.Wait),
	})
	c.Failed, c.Rounds, c.Moot = 0, 0, c.Moot && (!measured || p.Rate > 0)
	if measured && p.Rate > 0 {
		k.count429(l.At) // the pace is the remedy, and a cut would only idle the quota
	} else {
		c.Back = max(c.Back, from)
		r.cut(k, from, l.At)
	}
}

// alsoRefused takes the refusal of a call that was in flight at the last event.
// That is no new event, but the last one had counted the call as accepted.
func (r *Rules) alsoRefused(k *Knowledge, l *Lesson) {
	if l.Stamp.Taken[store.Requests] > k.Admitted {
		return
	}
	for _, mark := range []*Mark{&k.Pace.First, &k.Pace.Last} {
		if mark.Accepted == k.Accepted {
			mark.Accepted--
		}
	}
	k.Accepted--

	if c := &k.Climb; c.Failed > 2 && c.Failed == c.Refused {
		c.Failed--
		if c.Refused, c.Back = c.Failed, c.Failed-1; r.Learned(k, l.At) > c.Back {
			r.setLimit(k, c.Back, l.At)
		}
	}
}

// drain empties the pace's bucket, as the provider's is, but for what one call
// needs to go when the pause ends. What the bucket owed at a faster pace is
// forgiven, or it would take long to pay off.
func (k *Knowledge) drain(l *Lesson, out *Corrections) {
	const everything = 1e9
	at := l.Stamp
	at.At = l.At
	q := k.paceQuota(k.rate(&at))
	left := 1 - q.Rate*max(0, k.Pause.Until.Sub(l.At).Seconds())
	if !l.computedWait() || l.Verdict.Wait > time.Second {
		left = max(0, left) // there may be room for more by then
	}
	out.Settlements = append(out.Settlements,
		store.Settlement{Bucket: PaceBucket, Amount: -everything},
		store.Settlement{Bucket: PaceBucket, Amount: q.Capacity - left})
}

// pause returns how long to stop after a refusal, given whether any call was
// accepted since the last.
//
// That is the server's wait, unless two of those have been in vain. Our own pauses
// grow so that five add up to more than a minute, and a call's retries outlast any
// short window.
func (p *Pace) pause(l *Lesson, moved bool) time.Duration {
	moved = moved || p.Backoff == 0 // no pause has been tried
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
	// A call keeps its place, so it meets every refusal of a dry spell; or it may be
	// too large for what others leave. By default its fourth and fifth retries are its
	// last, so those get room.
	switch {
	case untried, l.Throttles < 3 || l.Throttles > 4:
	case named && l.Throttles == 3:
		own = max(own, l.Backoff/2)
	case named:
		own = max(own, 8*l.Backoff)
	default:
		own = max(own, 32*l.Backoff, 3*p.Backoff)
	}
	p.Backoff = max(wait, min(own, 96*l.Backoff, time.Minute))
	return p.Backoff
}
