package engine

import (
	"context"
	"time"

	"github.com/paceline-go/paceline/internal/route"
	"github.com/paceline-go/paceline/internal/store"
)

const (
	// excusedRejections is how many requests a target may reject unchecked, after a peer has
	// agreed with it about one.
	excusedRejections = 16

	// longestThrottle is the window of the usual rate limits, within which one has room again.
	longestThrottle = time.Minute
)

// results counts how this instance's attempts at a target have ended.
type results struct{ answers, strikes uint32 }

// An Attempt tells the fleet what one attempt has shown of its target's health. It does not
// refer to the call, so a response's body may keep it.
type Attempt struct {
	engine *Engine
	record *pool // for its id alone, since the engine may drop it during a long call
	sent   time.Time
	before results
}

// Attempt returns the Attempt for which the target has just been admitted.
func (t *Target) Attempt(permit *Permit) Attempt {
	return Attempt{engine: permit.engine, record: t.surveyed, sent: permit.admitted, before: t.results}
}

// Peers are the other targets that a call could have gone to.
type Peers []*pool

// With adds a target that has been surveyed.
func (peers Peers) With(t *Target) Peers { return append(peers, t.surveyed) }

// Flush gives the store a moment to hear the instance's news, since a short-lived program
// may exit as soon as its call has failed.
func (a *Attempt) Flush(within time.Duration) {
	ctx, cancel := context.WithTimeout(a.engine.ctx, within)
	defer cancel()
	_ = a.engine.Flush(ctx) // the next call would find out again
}

// change runs a function on the target's record, with the attempt's times on that record's
// clock, and starts a round if the function has edited it.
func (a *Attempt) change(change func(p *pool, sent, now store.Time)) {
	e, now := a.engine, time.Now()
	e.mu.Lock()
	p := e.recordLocked(a.record.id, now)
	before := len(p.feedback)
	change(p, p.clock(a.sent), p.clock(now))
	edited := len(p.feedback) > before
	e.unlock()
	if edited {
		e.drive()
	}
}

// Accepted notes that the answer has begun.
func (a *Attempt) Accepted() {
	a.change(func(p *pool, sent, now store.Time) {
		if p.target.health.Outage != "" {
			a.engine.editHealthLocked(p, func(h *route.Health) { h.Accept(sent, now) })
		}
	})
}

// Answered notes a whole answer.
func (a *Attempt) Answered() {
	a.change(func(p *pool, sent, now store.Time) {
		p.target.results.answers++
		p.target.rejections, p.target.throttledSince = 0, time.Time{}
		if p.target.health.InDoubt() {
			a.engine.editHealthLocked(p, func(h *route.Health) { h.Answer(sent, now) })
		}
	})
}

// TakeOut takes the target out at once.
func (a *Attempt) TakeOut(outage route.Outage, failure route.Failure) {
	a.change(func(p *pool, sent, now store.Time) {
		a.engine.editHealthLocked(p, func(h *route.Health) { h.TakeOut(outage, failure, sent, now) })
	})
}

// Strike counts a failure that was the target's own.
func (a *Attempt) Strike(failure route.Failure) {
	a.change(func(p *pool, sent, now store.Time) {
		a.strikeLocked(p, route.Strike{Failure: failure, Sent: sent, At: now})
	})
}

// Lost counts a failure that has cost the caller its call. No other target has had that
// request, so the failure takes the target out only if one of its peers is doing better.
func (a *Attempt) Lost(failure route.Failure, peers Peers) {
	a.change(func(p *pool, sent, now store.Time) {
		better, wall := false, time.Now()
		for _, peer := range peers {
			peer = a.engine.recordLocked(peer.id, wall)
			better = better || peer.target.health.Promising(peer.clock(a.sent), peer.clock(wall))
		}
		a.strikeLocked(p, route.Strike{Failure: failure, Sent: sent, At: now, Lost: true, Excused: !better})
	})
}

// strikeLocked excuses a target that has answered more calls than it failed while the attempt
// lasted. Calls that are sent together fail together, and would pass for a run of failures.
func (a *Attempt) strikeLocked(p *pool, s route.Strike) {
	results := &p.target.results
	results.strikes++
	s.Excused = s.Excused || results.answers-a.before.answers > results.strikes-a.before.strikes
	a.engine.editHealthLocked(p, func(h *route.Health) { h.Strike(s) })
}

// Throttled notes a throttle of the attempt's permit. It reports whether the target has served
// nothing since one that came longer ago than a rate limit explains.
func (a *Attempt) Throttled(permit *Permit) (endless bool) {
	a.change(func(p *pool, _, _ store.Time) {
		t, quota := p.target, permit.pool
		if t.throttledSince.IsZero() || quota.acceptedAt.After(t.throttledSince) {
			t.throttledSince = a.sent
		}
		endless = a.sent.Sub(t.throttledSince) > longestThrottle && quota.calls == 0
	})
	return endless
}

// Rejected notes that the target has called the request bad. It reports whether the target has
// done so too often in a row to be believed.
func (a *Attempt) Rejected() (doubtful bool) {
	a.change(func(p *pool, _, _ store.Time) {
		p.target.rejections++
		doubtful = p.target.rejections >= route.StrikesOut
	})
	return doubtful
}

// Upheld notes that another target has rejected the same request.
func (a *Attempt) Upheld() {
	a.change(func(p *pool, _, _ store.Time) { p.target.rejections = route.StrikesOut - 1 - excusedRejections })
}
