package engine

import (
	"cmp"
	"context"
	"math/rand/v2"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/route"
	"github.com/paceline-go/paceline/internal/store"
)

// The health of a route's target is kept in a record of its own, which is a pool that
// admits nothing: see [store.TargetRecord].

const (
	// healthFresh is how old the news of a target may be when a call goes by it.
	healthFresh = 100 * time.Millisecond

	// healthPoll is how often that news is read while calls wait, and how long one call
	// has a probe to itself.
	healthPoll = 250 * time.Millisecond

	// probeSpread is the share of the time between probes by which an instance may be
	// late for one. The first to go then spares the others theirs.
	probeSpread = 0.25
)

// A Target is one of the places to which a call may go.
type Target struct {
	Name    string
	Request *Request

	// [Engine.Survey] fills these in.
	Outage   route.Outage
	InDoubt  bool       // it has failed since its last whole answer
	LostAt   store.Time // when it last failed, if it is out and has lost calls
	Hopeless bool       // only a probe is worth sending
	Probe    time.Time  // when a call may test the outage
	Load     int        // this instance's calls in its pool
	LastUsed uint64     // higher if later
	Weight   float64    // requests a second, as stated or set; 0 if not known

	// These are for [Engine.AcquireAny].
	Probing bool      // enter it only if no other call is probing it
	Spill   time.Time // leave the call to the earlier options until then; may be zero
	Err     error     // why it refused the call

	record   store.Identity
	surveyed *pool   // that record
	results  results // as of its admission
}

// target is what an instance keeps with a target's record.
type target struct {
	health   route.Health // with this instance's edits, which the store may not have yet
	lateness float64      // from 0 to probeSpread
	leased   time.Time    // until then, a call has the probe
	lastUsed uint64

	results        results
	rejections     int       // of requests as bad, since its last whole answer
	throttledSince time.Time // with no call accepted
}

// NewTarget returns a Target for a call whose pool has been named. Its credential is a
// hash, which tells it from others that share the pool.
func NewTarget(name, credential string, req *Request) Target {
	return Target{Name: name, Request: req, record: store.TargetRecord(req.Pool, name, credential)}
}

func (e *Engine) recordLocked(id store.Identity, now time.Time) *pool {
	p := e.poolLocked(id, now)
	if p.target == nil {
		p.target = &target{lateness: probeSpread * rand.Float64()}
		p.rules = &control.Rules{Concurrency: control.Limit{Set: true}, Total: e.Policy.Total}
	}
	return p
}

// probeTime returns when this instance may next probe the target of a record.
func (p *pool) probeTime() time.Time {
	t := p.target
	late := time.Duration(t.lateness * float64(t.health.Backoff()))
	return later(p.wall(t.health.Probe).Add(late), t.leased)
}

// Survey fills in what the fleet knows of each target, and with weigh its Weight too. It
// waits for the store only if that news is stale, as it is not under steady traffic.
func (e *Engine) Survey(ctx context.Context, targets []*Target, weigh bool) error {
	for pass := 0; ; pass++ {
		var flushes []chan struct{}
		now := time.Now()
		refresh := func(p *pool) {
			switch age := now.Sub(p.stampedAt); {
			case p.stamp.Epoch == 0, pass == 0 && age > healthFresh:
				flushes = append(flushes, e.queue.flush(p))
			case age > healthFresh/2 && !p.inRound:
				e.queue.mark(p) // the call's own round takes it along
			}
		}
		e.mu.Lock()
		for _, t := range targets {
			e.surveyLocked(t, weigh, now, refresh)
		}
		e.mu.Unlock()
		if len(flushes) == 0 || pass > maxLinks {
			return nil
		}
		if err := e.await(ctx, flushes...); err != nil {
			return err
		}
	}
}

// surveyLocked fills in t, and calls refresh for each pool that it went by.
func (e *Engine) surveyLocked(t *Target, weigh bool, now time.Time, refresh func(*pool)) {
	record := e.recordLocked(t.record, now)
	refresh(record)
	h := &record.target.health
	t.Outage, t.Hopeless, t.Probe, t.LastUsed = h.Outage, h.Hopeless(), record.probeTime(), record.target.lastUsed
	t.surveyed, t.InDoubt, t.LostAt = record, h.InDoubt(), 0
	if h.Outage != "" && h.Costly {
		t.LostAt = h.FailedAt
	}

	req := t.Request
	w := waiter{Request: Request{Shared: req.Shared}, own: e.poolLocked(req.Pool, now)}
	p := e.Namer.destinationLocked(&w, now)
	t.Load = p.calls + p.waiting
	if !weigh {
		return
	}
	rules, err := e.rulesLocked(p, setting{req.Tier, cmp.Or(req.Model, req.Pool.Model)}, 0)
	if err != nil {
		return // admission reports it
	}
	refresh(p)

	// Only figures that keep still will do, since a change of weight moves sessions.
	t.Weight = 0
	if stated := &p.state.Quotas[store.Requests]; stated.Seen != 0 {
		t.Weight = stated.Limit / stated.Window.Seconds()
	}
	if set := float64(rules.RPM.Value) / 60; rules.RPM.Set && set > 0 {
		t.Weight = min(set, cmp.Or(t.Weight, set))
	}
}

// worsenedLocked reports whether a target has gone out, or become hopeless, since its survey.
// [queue.targetOut] misses a call that is not yet in the pool's queue, or not yet watching
// the target, so a call checks this at both of those steps.
func (e *Engine) worsenedLocked(t *Target, now time.Time) bool {
	h := &e.recordLocked(t.record, now).target.health
	return h.Outage != "" && t.Outage == "" || h.Hopeless() && !t.Hopeless
}

// mayEnterLocked reports whether a call may wait for an option. For a probe, it takes the lease.
func (e *Engine) mayEnterLocked(t *Target, now time.Time) bool {
	if !t.Probing {
		return true
	}
	p := e.recordLocked(t.record, now)
	switch {
	case p.target.health.Outage == "":
		return true
	case now.Before(p.probeTime()):
		return false
	}
	p.target.leased = now.Add(healthPoll)
	return true
}

// wonLocked ends the wait of a group, one of whose waiters has been admitted.
func (e *Engine) wonLocked(w *waiter, now time.Time) {
	w.group.winner = w
	e.queue.end(w.group, nil)
	p := e.recordLocked(w.target.record, now)
	e.queue.wins++
	p.target.lastUsed, w.target.results = e.queue.wins, p.target.results
	if at := p.clock(now); w.target.Probing {
		e.editHealthLocked(p, func(h *route.Health) { h.Postpone(at) })
		e.queue.targetOut(p) // withdraws the probes that queued while this one waited
	}
}

// editHealthLocked changes a target's health: here at once, and in the store by the next round.
func (e *Engine) editHealthLocked(p *pool, edit func(*route.Health)) {
	health := p.target.health
	edit(&health)
	if health == p.target.health {
		return
	}
	p.feedback = append(p.feedback, feedback{edit: func(_ control.Rules, s *control.State, _ *store.Stamp) { edit(&s.Health) }})
	e.queue.mark(p)
	e.setHealthLocked(p, health)
}

// setHealthLocked tells the user and the calls that wait of a change in a target's health.
func (e *Engine) setHealthLocked(p *pool, health route.Health) {
	was := p.target.health
	p.target.health = health
	if health.Outage != was.Outage {
		pool, name := p.id.Target()
		e.emitLocked(Event{Kind: TargetChanged, Pool: pool, Target: name, Outage: health.Outage, Failure: health.Last})
	}
	switch {
	case health.Outage == "" && was.Outage != "":
		e.queue.targetBack(p)
	case health.Outage != "" && was.Outage == "", health.Hopeless() && !was.Hopeless():
		e.queue.targetOut(p)
	}
}
