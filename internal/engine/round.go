package engine

import (
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/control/stated"
	"github.com/paceline-go/paceline/internal/store"
)

// A round is one exchange with the store. Its memory is reused by the next.
type round struct {
	number  uint64
	now     time.Time
	session sessionStatus
	use     Caps         // as it would be if all that is asked for were granted
	asked   int          // places in the total
	cost    store.Amount // the worst cases of the budgeted calls asked for, in any budget
	depth   int          // to which it tries the stalls

	deferred []*pool // that share their first call with a member, and so go in the next round

	members  []member
	parts    []*part // each of these three has an element for each member
	requests []store.SyncRequest
	results  []store.SyncResult
}

// A member is a pool that is in a round.
type member struct {
	pool      *pool
	first     *waiter // nil if it asks for nothing
	stalled   bool    // it is among the best of a stall
	withdrawn bool    // it is stalled behind others, and only gives up its place in line
}

// A part is what a round has worked out for one pool, besides the request itself.
type part struct {
	member
	rules       *control.Rules
	class       class         // of its first call
	at          store.Stamp   // the pool's, with its clock at the time of the round
	state       control.State // with the feedback applied
	oldLink     store.Link    // as it was before the commit
	corrections store.Corrections
	candidates  []candidate // one for each demand
	turn        tokenTurn   // the pool's, if all its demands are granted
	overShare   bool        // a call was left out, to keep to the last known share
	crowded     bool        // better pools of the round have asked for all the room in its lane or its budget
	outgrown    bool        // the pool has had more than twice the calls that its plan assumed

	// How much of the pool's news the round covers.
	feedback, arrivals, starts int
	refund                     store.Cost
	unsettled                  float64
}

// A candidate is the call behind a demand.
type candidate struct {
	waiter *waiter
	quote  control.Quote
}

// runRound runs one round if one is due, and reports whether another is.
func (e *Engine) runRound(mayWait bool) (again bool) {
	e.mu.Lock()
	if mayWait {
		e.handedOver = e.queue.due() && !e.inRound
	}
	if e.inRound || e.handedOver != mayWait || !e.queue.due() || e.Closed() {
		e.mu.Unlock()
		return false
	}
	r := &e.round
	e.inRound = true
	e.busy.Add(1)
	e.prepareLocked(r, time.Now())
	e.mu.Unlock()

	change, err := e.session.sync(e.ctx, r.requests, r.results, mayWait)

	e.mu.Lock()
	defer e.unlock()
	defer e.busy.Done()
	e.inRound = false
	if e.Closed() {
		return false
	}
	e.sessionChangedLocked(change)
	if err == nil {
		e.commitLocked(r, change.forgotten)
	} else {
		e.abortLocked(r)
	}
	r.forgetCalls()
	if errors.Is(err, store.ErrWouldBlock) {
		e.handOverLocked()
		return false
	}
	e.handedOver = e.handedOver && e.queue.due()
	return e.queue.due()
}

// forgetCalls lets go of the waiters of a round that has ended. A waiter leads to its caller's
// context and permit, which would keep a response that was dropped from being collected.
func (r *round) forgetCalls() {
	for i := range r.members {
		pt := r.parts[i]
		clear(pt.candidates)
		r.members[i], pt.member = member{}, member{}
	}
}

// pendingLocked returns the pools that have news which the store may not have yet.
func (e *Engine) pendingLocked() []*pool {
	pending := slices.Clone(e.queue.dirty)
	if e.inRound {
		for _, m := range e.round.members {
			pending = append(pending, m.pool)
		}
	}
	return pending
}

func (e *Engine) prepareLocked(r *round, now time.Time) {
	q := &e.queue
	r.number++
	r.now, r.session = now, e.session.status()
	r.use, r.asked, r.depth = q.use(q.external), 0, q.stalls.depth
	r.cost = store.Amount{}
	q.chooseMembers(r)

	n := len(r.members)
	r.requests = slices.Grow(r.requests[:0], n)[:n]
	r.results = slices.Grow(r.results[:0], n)[:n]
	for len(r.parts) < n {
		r.parts = append(r.parts, new(part))
	}
	for i, m := range r.members {
		// While pools compete, none may ask for a call that is behind the next pool's.
		var rival *waiter
		if i+1 < n && len(q.stalls.all) > 0 {
			rival = r.members[i+1].first
		}
		r.parts[i].member = m
		q.prepare(r, r.parts[i], &r.requests[i], rival)
	}
}

// chooseMembers picks a round's pools, and orders them by their first calls, since the
// store serves them in that order.
func (q *queue) chooseMembers(r *round) {
	r.members = r.members[:0]
	room := q.policy.Caps.room(&r.use)
	add := func(m member) {
		p := m.pool
		if p.inRound || len(r.members) == store.MaxRound {
			return
		}
		if !m.withdrawn {
			q.resume(p, r.now)
		}
		if !m.withdrawn && !r.session.refusing {
			m.first = q.front(p, &room, r.now)
		}
		if m.first != nil && !r.claim(m.first) {
			// Another pool asks for the same call. One that is only stalled need not ask after it,
			// or the two would have each other retried for ever.
			if !m.stalled {
				r.deferred = append(r.deferred, p)
			}
			return
		}
		p.inRound, p.nextStalled = true, false
		r.members = append(r.members, m)
	}

	if s := &q.stalls; s.depth > 0 {
		s.best(&room, func(l *line) { add(member{pool: l.pool, stalled: true}) })
		// The others give up their places in line, or the wrong one might be woken.
		for len(s.asked) > 0 && len(r.members) < store.MaxRound {
			p := s.asked[0]
			s.asked = s.asked[1:]
			if p.obstacle == store.FleetFull && !p.dirty {
				add(member{pool: p, withdrawn: true})
			}
		}
		s.depth = min(1, len(s.asked))
	}
	for len(q.dirty) > 0 && len(r.members) < store.MaxRound {
		p := q.dirty[0]
		q.dirty = dropFirst(q.dirty, 1)
		p.dirty = false
		add(member{pool: p, stalled: p.nextStalled})
	}
	for _, p := range r.deferred {
		q.mark(p)
	}
	r.deferred = dropFirst(r.deferred, len(r.deferred))
	if len(r.members) == 0 {
		add(member{pool: &q.heartbeat})
	}

	slices.SortStableFunc(r.members, func(a, b member) int {
		switch {
		case a.first == b.first:
			return 0
		case a.first == nil, b.first != nil && q.before(a.first, b.first, r.now):
			return -1
		default:
			return 1
		}
	})
}

// dropFirst drops a prefix without moving the rest, and keeps the memory if that is all.
func dropFirst[T any](s []T, n int) []T {
	clear(s[:n])
	if n == len(s) {
		return s[:0]
	}
	return s[n:]
}

// prepare works out one pool's request, without changing the pool.
func (q *queue) prepare(r *round, pt *part, req *store.SyncRequest, rival *waiter) {
	p := pt.pool
	*req = store.SyncRequest{
		Fleet:   q.fleetUsage(q.external),
		Plan:    store.Plan{Buckets: req.Plan.Buckets[:0]},
		Demands: req.Demands[:0],
	}
	pt.candidates, pt.overShare, pt.turn = pt.candidates[:0], false, p.turn
	pt.feedback, pt.arrivals, pt.starts, p.flushing = len(p.feedback), len(p.arrivals), len(p.starts), len(p.flushes)
	if p == &q.heartbeat {
		req.Fleet.Cap, req.Fleet.Guess = q.policy.Total.Value, !q.policy.Total.Set
		return
	}

	pt.rules = p.rules
	if pt.first != nil {
		pt.rules = pt.first.rules
	}
	req.Key, req.Identity, req.Version = p.key, p.id, p.version
	req.InFlight, req.Queued = p.inFlight, p.waiting
	pt.at = p.stamp
	pt.at.At = p.clock(r.now)

	touched := pt.applyFeedback(r.now)
	plan(req, pt.rules, &pt.state, &pt.at, new(q.classify(pt, r.now)), r.session, p.peers)
	pt.addReserve(&req.Plan, q.policy.Reserve)
	if p.bare {
		req.Fleet.CountsAll = true
		if total := q.policy.Total; total.Set {
			req.Fleet.Setting = total.Value
		}
	}
	pt.addCorrections(req)
	pt.crowded = pt.first != nil && q.policy.Caps.room(&r.use)[pt.first.lane] <= 0
	reserved := pt.class.low && pt.state.ReservedUntil(q.policy.Reserve, &pt.at) != 0
	if pt.first != nil && !pt.crowded && !reserved {
		probing := pt.probe(&req.Plan, r.now)
		q.addDemands(r, pt, req, rival, probing)
		noted := pt.notePriorities()
		touched = touched || probing || noted
	}

	// The state is large, so it is compared only if something may have changed it.
	if p.unsaved || touched && pt.state != p.state && !r.skipsWrite(pt) {
		pt.state.Updated = pt.at.At
		req.NewVersion, req.State = 1+rand.Uint64N(1<<53-1), pt.state.Encode()
	}
}

// plan puts in req the limits under which a pool admits calls. Reports use it too.
func plan(req *store.SyncRequest, rules *control.Rules, s *control.State, at *store.Stamp, traffic *stated.Traffic, session sessionStatus, peers int) {
	rules.Plan(&req.Plan, s, at, traffic)
	req.Fleet.Cap, req.Fleet.Guess = rules.Total.Value, !rules.Total.Set
	if session.lost != nil && !session.alone {
		narrow(&req.Plan, &req.Fleet, rules, peers, session.fleetPeers)
	}
}

// applyFeedback makes a copy of the pool's state that has taken in its feedback, and
// reports whether the copy may differ.
func (pt *part) applyFeedback(now time.Time) (touched bool) {
	p, s, at, out := pt.pool, &pt.state, &pt.at, &pt.corrections
	*s = p.state
	*out = store.Corrections{Settlements: out.Settlements[:0], Observations: out.Observations[:0]}
	s.Expire(at.At)
	for i := range p.feedback {
		f := &p.feedback[i]
		if f.edit != nil {
			f.edit(*pt.rules, s, at)
			continue
		}
		f.At, f.Latest, f.Latency = p.clock(f.Time), p.stamp, p.meter.Latency
		f.BusySince, f.Peak = p.clock(p.busySince), p.meter.Peak(s)
		f.Latest.Refused += out.Refused
		if f.Refused() {
			f.UsualRate = p.meter.UsualRate(&f.Latest)
		}
		f.InFlight = max(0, p.stamp.InFlight-p.stated) + f.own
		f.Idle = f.InFlight <= 1 && now.Sub(p.acceptedAt) > control.Lately
		f.Contended = p.peers > 1 && p.waiting > 0
		pt.rules.Apply(s, &f.Feedback, out)
	}
	if pt.rules.Learn && len(p.feedback) > 0 {
		p.meter.Share(s, at.At)
	}
	return len(p.feedback) > 0 || s.Updated != p.state.Updated
}

func (pt *part) addCorrections(req *store.SyncRequest) {
	p, out := pt.pool, &pt.corrections
	pt.refund, pt.unsettled = p.refund, p.unsettled
	for _, bucket := range req.Plan.Buckets {
		amount := -pt.refund[bucket.Unit]
		if bucket.ID == control.TPMBucket { // the others are corrected by headers
			amount += pt.unsettled
		}
		if amount != 0 {
			out.Settlements = append(out.Settlements, store.Settlement{Bucket: bucket.ID, Amount: amount})
		}
	}
	req.Refused, req.Settlements, req.Observations = out.Refused, out.Settlements, out.Observations
}

// probe lets the first call past what has only been inferred about a pool, now and then,
// if that would have it refused. It reports whether it did.
func (pt *part) probe(plan *store.Plan, now time.Time) bool {
	pause, at, longest := &pt.state.Pause, pt.at.At, pt.first.MaxWait
	closed := pause.Closed(at, longest) || pt.pool.reason.spentFor(longest, now)
	if closed && at >= pause.Probe {
		pause.Probe, plan.Paused = at.Add(control.ProbeEvery), 0
		control.Waive(plan)
		return true
	}
	if pause.Endless {
		plan.Paused = at.Add(time.Hour)
	}
	return false
}
