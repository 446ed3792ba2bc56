package engine

import (
	"context"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
)

// flushTimeout bounds the wait for the store when an instance's last call ends.
const flushTimeout = 50 * time.Millisecond

// A Permit is one attempt at a call, from its admission until its release. It is safe
// for concurrent use.
type Permit struct {
	engine   *Engine
	pool     *pool
	own      *pool // that the call named, which may be part of that
	estimate dialect.Estimate
	arrival  arrival
	deadline time.Time // of its job, if the pool has noted that
	previous int64     // the number of the call's attempt before this one
	from     int64     // see [control.Feedback.From]
	others   []*Permit
	ticket   *Ticket // of its call; may be nil
	callID   string
	tokens   int // that it was charged, once it is released

	admitted time.Time
	stamp    store.Stamp
	quote    control.Quote
	demand   store.Demand

	// The small fields are together, since each call allocates a Permit.
	operation    Operation
	rule         dialect.Rule
	guessed      bool // it counts toward a guessed total
	judged       bool
	served       bool // the answer has begun
	priceWhole   bool // in its next attempt
	urgentStream bool
	released     bool // though a borrower may still have its slot
	loan
	permitCache
	permitBilling
}

// Others returns the further permits that were granted with this one.
func (permit *Permit) Others() []*Permit { return permit.others }

// Admitted returns when the permit was granted.
func (permit *Permit) Admitted() time.Time { return permit.admitted }

// Retry makes req the next attempt at this permit's call. That keeps the call's place in
// the queue, but is not admitted before notBefore.
func (permit *Permit) Retry(req *Request, notBefore time.Time) {
	req.arrival, req.waited = permit.arrival, permit.waited
	req.previous = int64(permit.stamp.Taken[store.Requests])
	req.notBefore, req.priceWhole = notBefore, permit.priceWhole
}

// LastAccepted returns about when the permit's pool last had a call accepted, in any
// instance. It is zero if none is known.
func (permit *Permit) LastAccepted() time.Time {
	permit.engine.mu.Lock()
	defer permit.engine.mu.Unlock()
	return permit.pool.acceptedAt
}

// ResetMisleads is [control.State.ResetMisleads] for the permit's call.
func (permit *Permit) ResetMisleads(limits []dialect.Limit) bool {
	permit.engine.mu.Lock()
	defer permit.engine.mu.Unlock()
	return permit.pool.state.ResetMisleads(limits, &permit.quote, &permit.stamp)
}

// Release frees the permit's slot. Doing so again does nothing.
func (permit *Permit) Release() { permit.Report(&control.Report{Release: true}) }

// Report passes on news of the attempt, and keeps no reference to it. After the
// permit's release, reports are ignored.
func (permit *Permit) Report(r *control.Report) { permit.Finish(r, &spend.Outcome{}) }

// Finish is Report, with what is known of the attempt's cost if r releases it.
func (permit *Permit) Finish(r *control.Report, outcome *spend.Outcome) {
	if permit.Record(r) {
		permit.Publish(r.Release, outcome)
	}
}

// Record is the first half of Finish. It runs no hook and does no I/O, so the caller may
// hold a lock. If it returns true, the caller must call Publish after unlocking.
func (permit *Permit) Record(r *control.Report) bool {
	e, p, now := permit.engine, permit.pool, time.Now()
	e.mu.Lock()
	defer e.mu.Unlock()
	if permit.released || e.Closed() {
		return false
	}
	permit.addFeedback(r, now)
	if r.Release {
		permit.releaseLocked(now)
	}
	e.queue.mark(p)
	return true
}

func (permit *Permit) releaseLocked(now time.Time) {
	p := permit.pool
	permit.released, permit.endedAt = true, now
	p.used, p.endedAt = now, now
	p.calls--
	permit.endJob()
	permit.engine.queue.vacate(permit)
}

// Publish is the second half of Finish: it starts the round that tells the store.
func (permit *Permit) Publish(released bool, outcome *spend.Outcome) {
	e, p := permit.engine, permit.pool
	e.drive()
	if !released {
		return
	}
	permit.charge(outcome)
	e.billed(permit.ticket, permit.tokens)

	// A program may exit as soon as its last call ends. If the store had not heard by
	// then, the others would go without that slot until they were sure of the death.
	e.mu.Lock()
	usage := &e.queue.usage
	idle := usage.InFlight.Total()+usage.Queued == 0
	shared := idle && p.pending() && max(p.peers, e.session.status().fleetPeers) > 1
	e.mu.Unlock()
	if shared {
		ctx, cancel := context.WithTimeout(e.ctx, flushTimeout)
		defer cancel()
		_ = permit.Flush(ctx) // the round still runs, if the program lasts
	}
	if idle {
		e.Spend.Idle(permit.endedAt)
	}
}

// addFeedback keeps a report for the pool's next round.
func (permit *Permit) addFeedback(r *control.Report, now time.Time) {
	p, late := permit.pool, permit.served
	first := !permit.judged && (r.Judged || r.Release)
	if r.Judged {
		permit.takeVerdict(r)
	}
	if first {
		permit.begin(r, now)
	}
	if r.HasUsage {
		permit.takeUsage(r.Usage)
	}
	if permit.served {
		p.acceptedAt = now
	}
	if permit.served && r.Finished {
		p.meter.Finished(now.Sub(permit.admitted))
	} else if r.Release && permit.pastDeadline(now) {
		p.meter.CutOff(permit.admitted, now)
	}

	withheld := r.Judged && permit.keepApartLocked(r.Verdict.Kind)
	start := len(p.limits)
	p.limits = append(p.limits, r.Limits...)
	p.feedback = append(p.feedback, feedback{
		Feedback: control.Feedback{Report: *r, Stamp: permit.stamp, Quote: permit.quote, Previous: permit.previous, From: permit.from, Late: late},
		own:      p.inFlight.Total(),
	})
	f := &p.feedback[len(p.feedback)-1]
	f.Limits = p.limits[start:]
	if withheld {
		f.Verdict = dialect.Verdict{Kind: dialect.Final}
	}
	if f.Time.IsZero() {
		f.Time = now
	}
}

func (permit *Permit) takeVerdict(r *control.Report) {
	p, kind := permit.pool, r.Verdict.Kind
	if !permit.judged && (kind == dialect.Throttled || kind == dialect.QuotaSpent || kind == dialect.TooLarge) {
		p.addRefund(&permit.quote.Cost, store.Tokens)
	}
	permit.judged, permit.served = true, kind == dialect.Success
	if kind == dialect.Throttled && permit.wantedWhole(r.Limits) {
		permit.priceWhole = true
	}
	if permit.served {
		p.meter.Served(&p.state, &permit.stamp, &p.stamp)
	}
}

// begin deals with the first news of the attempt's fate: its answer has begun, or none will.
func (permit *Permit) begin(r *control.Report, now time.Time) {
	if permit.served && permit.prefixes != nil {
		permit.rememberPrefixes(now)
	}
	if permit.warmUp != nil {
		permit.engine.queue.endWarmUp(permit.warmUp, permit.served)
		permit.warmUp = nil
	}
	permit.noteStart(r, now)
}

// takeUsage settles the difference between what the call was quoted and what it used.
func (permit *Permit) takeUsage(usage dialect.Usage) {
	p := permit.pool
	used := permit.rule.Settle(permit.quote.Reserved, usage).Total
	p.unsettled += float64(used) - permit.quote.Cost[store.Tokens]
	if permit.prefixes != nil && usage.Input > 0 {
		permit.checkCacheGuess(&usage)
	}
	if permit.cached.share > 0 {
		usage.Cached = 0 // the guess has allowed for the cache, so the meter's ratio must not
	}
	p.meter.Used(permit.rule, permit.estimate, &permit.quote, usage)
}

// Flush waits until the store has heard all that has been reported of the attempt.
func (permit *Permit) Flush(ctx context.Context) error {
	e, p := permit.engine, permit.pool
	e.mu.Lock()
	if !p.pending() {
		e.mu.Unlock()
		return nil
	}
	flushed := p.whenHeard()
	e.mu.Unlock()
	return e.await(ctx, flushed)
}
