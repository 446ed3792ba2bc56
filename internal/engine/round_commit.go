package engine

import (
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/store"
)

// abortLocked has a round that failed prepared again.
func (e *Engine) abortLocked(r *round) {
	q := &e.queue
	for _, m := range r.members {
		m.pool.inRound = false
		if m.withdrawn {
			q.stalls.noteAsked(m.pool)
		} else {
			q.mark(m.pool)
		}
	}
	q.stalls.depth = max(q.stalls.depth, r.depth)
}

// commitLocked acts on the results of a round. If the store has forgotten the fleet,
// its grants rest on counts that are too low, and are given back.
func (e *Engine) commitLocked(r *round, forgotten bool) {
	q := &e.queue
	for i, m := range r.members {
		m.pool.inRound = false
		pt, req, res := r.parts[i], &r.requests[i], &r.results[i]
		pt.oldLink = m.pool.state.Link
		switch {
		case m.pool == &q.heartbeat:
			m.pool.flushed()
		case res.Stale:
			q.catchUp(pt.pool, req, res, r.now)
		default:
			recordLost := pt.pool.peers > 1 && res.Stamp.Epoch != pt.pool.stamp.Epoch && r.session.lost == nil
			if recordLost {
				e.session.beginRecovery()
			}
			e.acceptLocked(r, pt, req, res)
			e.grantLocked(pt, req, res, r.now, !r.session.recovering && (forgotten || recordLost))
		}
	}

	// Only now is it known how much room the grants have left.
	room, stalledFor := q.room(), time.Duration(0)
	for i, m := range r.members {
		res := &r.results[i]
		if m.pool == &q.heartbeat || res.Stale {
			continue
		}
		e.settleLocked(r, r.parts[i], &r.requests[i], res, &room)
		if res.Obstacle == store.FleetFull && (stalledFor == 0 || res.Wait < stalledFor) {
			stalledFor = res.Wait
		}
	}
	for i, m := range r.members {
		p := m.pool
		if p.state.Link != r.parts[i].oldLink {
			e.Namer.redirectLocked(p, r.now)
		}
		if p.target != nil && len(p.feedback) == 0 {
			e.setHealthLocked(p, p.state.Health)
		}
	}
	if stalledFor > 0 {
		setTimer(&e.stallTimer, stalledFor, e.retryStalled)
	}
}

// catchUp takes the state that another instance has written, for the pool to try again.
func (q *queue) catchUp(p *pool, req *store.SyncRequest, res *store.SyncResult, now time.Time) {
	p.restamp(&res.Stamp, req.InFlight.Total(), now)
	p.version, p.unsaved = res.Version, res.Version == 0
	if !p.unsaved {
		p.setState(control.Decode(res.State))
	}
	q.mark(p)
}

// flushed ends the flushes that waited for the round which has just been committed.
func (p *pool) flushed() {
	for _, done := range p.flushes[:p.flushing] {
		close(done)
	}
	p.flushes, p.flushing = dropFirst(p.flushes, p.flushing), 0
}

// acceptLocked drops the news that the store has now heard, and keeps what it said.
func (e *Engine) acceptLocked(r *round, pt *part, req *store.SyncRequest, res *store.SyncResult) {
	p := pt.pool
	p.flushed()
	p.feedback = dropFirst(p.feedback, pt.feedback)
	if len(p.feedback) == 0 {
		p.limits = p.limits[:0]
	} else {
		p.limits = nil // the feedback that came meanwhile keeps what it points to
	}
	p.unsettled -= pt.unsettled
	for unit := range p.refund {
		p.refund[unit] -= pt.refund[unit]
	}

	if req.NewVersion != 0 {
		p.setState(pt.state)
	}
	p.version, p.unsaved, p.reported = res.Version, false, req.Queued-res.Granted
	if r.session.lost == nil {
		p.owed = false
		if !e.session.status().recovering { // or peers may just not have rejoined yet
			p.peers = res.Peers
		}
	}
	stated := req.InFlight.Total()
	for _, demand := range req.Demands[:res.Granted] {
		if !demand.HasSlot {
			stated++
		}
	}
	pt.outgrown = res.Stamp.Taken[store.Requests] > 2*p.stamp.Taken[store.Requests]
	if r.session.lost == nil && res.Stamp.Epoch != p.stamp.Epoch {
		e.session.setSkew(res.Stamp.At.Sub(store.At(r.now)))
	}
	p.restamp(&res.Stamp, stated, r.now)
	e.queue.judgeStarts(p, pt.starts)

	if limit := control.AtOnce(&req.Plan); limit != p.limit {
		if p.limit != 0 {
			e.emitLocked(Event{Kind: LimitChanged, Pool: p.id, From: p.limit, To: limit})
		}
		p.limit = limit
	}
}

// grantLocked makes permits of what the store has granted, unless that is void.
func (e *Engine) grantLocked(pt *part, req *store.SyncRequest, res *store.SyncResult, now time.Time, void bool) {
	p, q := pt.pool, &e.queue
	granted := req.Demands[:res.Granted]
	stamp := res.Stamp
	for i := range granted {
		advance(&stamp, &granted[i], -1)
	}
	var batch *waiter
	for i := range granted {
		demand, w := &granted[i], pt.candidates[i].waiter
		advance(&stamp, demand, 1)
		lostLoan := demand.HasTotal && !w.borrows() || demand.HasSlot && w.lane != borrowsSlot
		if void || w != batch && (w.done || lostLoan) {
			// It left, or lost its loan, while we asked. The next round frees the slot.
			p.addRefund(&demand.Cost, store.Requests)
			q.mark(p)
			q.stalls.retry(1)
			continue
		}

		permit := &Permit{
			engine: e, pool: p, own: w.own, operation: w.Operation, rule: w.Rule, estimate: w.Estimate, arrival: w.arrival, previous: w.previous,
			admitted: now, stamp: stamp, from: p.state.Alarm.From, quote: pt.candidates[i].quote, demand: *demand, guessed: !req.Plan.Lifted,
		}
		permit.ticket, permit.callID = w.Ticket, w.CallID
		permit.prefixes, permit.cached, permit.priceWhole = w.Prefixes, w.cached, w.priceWhole
		permit.urgentStream = w.Stream && w.Priority >= store.Normal
		permit.startBilling(w)
		permit.beginJob(w, now)
		q.occupy(permit, 1)
		p.calls++
		p.turn.take(p, &demand.Cost)
		p.meter.Admitted(&demand.Cost, &permit.stamp)
		if w == batch {
			w.permit.others = append(w.permit.others, permit)
		} else {
			w.permit, batch = permit, w
		}
	}

	// A waiter is woken only when its batch is whole, since it reads that with no lock.
	for _, c := range pt.candidates[:res.Granted] {
		if c.waiter.permit != nil && !c.waiter.done {
			q.admit(c.waiter, now)
			if c.waiter.group != nil {
				e.wonLocked(c.waiter, now)
			}
		}
	}
	if p.inFlight.Total() > 0 {
		e.watchLocked(p)
	}
}

// admit ends the wait of a waiter that has its permit.
func (q *queue) admit(w *waiter, now time.Time) {
	w.pool.served[w.Priority] = now
	q.takeTurn(w)
	w.line.noteAging(w, w.permit.demand.Priority > w.Priority)
	if w.line.stall != nil {
		q.stalls.served[w.Priority] = now
	}
	if w.permit.demand.HasTotal {
		w.permit.lender, w.lender.lent = w.lender, true
	}
	q.finish(w)
}

// advance moves a stamp past the admission of a call, or with -1 back before it.
func advance(stamp *store.Stamp, demand *store.Demand, sign int) {
	for unit, cost := range demand.Cost {
		stamp.Taken[unit] += float64(sign) * cost
	}
	if !demand.HasSlot {
		stamp.InFlight += sign
	}
}

// settleLocked sees to the calls that a round has left waiting, and decides what brings
// on the pool's next round.
func (e *Engine) settleLocked(r *round, pt *part, req *store.SyncRequest, res *store.SyncResult, room *room) {
	p, q := pt.pool, &e.queue
	if pt.withdrawn {
		if len(p.arrivals) > 0 {
			q.mark(p)
		}
		return
	}
	if pt.crowded {
		p.nextStalled = pt.stalled
		q.mark(p)
		return
	}
	wasStalled := pt.stalled || p.obstacle == store.FleetFull

	e.keepReserveLocked(pt, res, r.now)
	e.describeLocked(pt, req, res, r.now)
	q.refile(p)
	front, wait := e.findObstacleLocked(r, pt, req, res, room)

	if front != nil && p.obstacle == store.Clear {
		q.mark(p) // the round was not the last word on its calls
		p.arrivals = slices.DeleteFunc(p.arrivals, func(w *waiter) bool { return w.done })
	} else {
		e.reviewLocked(pt, r.now)
	}
	if p.waiting == 0 {
		p.obstacle = store.Clear
		p.arrivals = dropFirst(p.arrivals, len(p.arrivals))
	}

	q.stalls.file(p, room)
	if p.obstacle == store.FleetFull {
		q.stalls.noteAsked(p)
	}
	// Stalled lines go on while they get somewhere. They also ask again after any other
	// pool has, since that may have taken or given up the instance's place in line. A pool
	// that is alone in its round and in the stalls has just had its answer.
	alone := len(r.members) == 1 && q.stalls.holdsOnly(p)
	stopped := p.obstacle == store.FleetFull && (pt.stalled && res.Granted == 0 || alone)
	if !stopped && (wasStalled || len(req.Demands) > 0) {
		q.stalls.retry(res.Granted)
	}

	switch {
	case p.blocked():
		setTimer(&p.timer, wait, func() { e.wakePool(p) })
	case p.waiting > 0 && !p.lowShutUntil.IsZero():
		setTimer(&p.timer, min(p.lowShutUntil.Sub(r.now), e.Config.Heartbeat), func() { e.wakePool(p) })
	default:
		stopTimer(p.timer)
	}
}

// findObstacleLocked sets the pool's obstacle. It returns the call that is first now, and how
// long to wait before asking for it again.
func (e *Engine) findObstacleLocked(r *round, pt *part, req *store.SyncRequest, res *store.SyncResult, room *room) (front *waiter, wait time.Duration) {
	p, q := pt.pool, &e.queue
	p.obstacle, wait = res.Obstacle, res.Wait
	var stopped *waiter
	if res.Obstacle != store.Clear {
		stopped = pt.candidates[res.Granted].waiter
		p.class, p.size = pt.class, stopped.charged().Text
	}
	if res.Obstacle == store.BucketDry && p.reason.Cause == TokenRate && !stopped.done {
		q.waitForTokens(stopped, res.Behind && q.level(stopped, r.now) == stopped.Priority, r.now)
	}

	front = q.frontWithinBudget(p, room, r.now)
	switch {
	case stopped != nil:
		// The answer stands only if it was about the call that is first now, and its
		// limits were not those of a pool that had hardly begun.
		if front != stopped || pt.outgrown {
			p.obstacle = store.Clear
			q.mark(p) // even if none waits, to give up its place in line
		}
	case pt.overShare:
		p.obstacle, wait = store.PoolFull, r.shareWait(pt, req, e.Config.Poll)
	case r.session.refusing:
		e.refuseAllLocked(p, r.session.lost)
		front = nil
	}
	return front, wait
}
