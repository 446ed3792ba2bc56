package instance

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/learn"
	"github.com/paceline-go/paceline/internal/scheduler"
	"github.com/paceline-go/paceline/internal/store"
)

// exchange is the step in progress. Preparing it changes nothing in the pool, so
// a step that fails or turns out stale is simply prepared again.
type exchange struct {
	step   store.Step
	result store.Result

	knowledge   learn.Knowledge // with the notes applied
	corrections learn.Corrections
	pass        pass
	bids        []bid // one for each want
	waived      bool
	more        bool // calls that could go were left out

	// How much of the pool's lists the step covers.
	notes, fresh, flushes int
}

// A bid is the call behind a want.
type bid struct {
	permit *Permit
	quote  learn.Quote
}

// A pass lets one call go when a pause ends, whatever the mirrors say: the server
// has promised room for a call of that size at that time.
type pass struct {
	at   store.Time
	size int
}

// stepLocked runs one step for a pool. If it may not wait and would have to, it
// does nothing and returns false.
func (in *Instance) stepLocked(p *pool, now time.Time, mayWait bool) bool {
	if !in.joined {
		if mayWait {
			in.joinLocked()
		}
		return false
	}
	p.marked, in.current = false, p
	in.prepareLocked(p, now)
	in.step.NoWait = !mayWait
	err := in.syncLocked()
	in.current = nil

	switch {
	case in.closed:
		return true
	case err == nil && !in.result.Stale:
		in.applyLocked(p, now)
		return true
	case err == nil:
		in.catchUpLocked(p, now)
	case !errors.Is(err, store.ErrWouldBlock):
		in.loseLocked(err)
	}
	for _, s := range in.step.Settlements {
		p.settle(s.Bucket, s.Amount)
	}
	in.markLocked(p)
	return err == nil
}

// holdingLocked returns the instance's part in the fleet's total.
func (in *Instance) holdingLocked() store.Holding {
	h := in.holding
	h.Held[store.Normal] += in.elsewise.LLM
	h.Guessed[store.Normal] += in.elsewise.LLM
	return h
}

func (in *Instance) pulseLocked(step *store.Step) {
	in.seq++
	*step = store.Step{
		ID: in.Member.ID, Seq: in.seq, Heartbeat: in.Heartbeat, Timeout: in.Timeout, Poll: in.Poll, Fleet: in.holdingLocked(),
		Plan: store.Plan{Buckets: step.Plan.Buckets[:0]}, Settlements: step.Settlements[:0], Wants: step.Wants[:0],
	}
}

func (in *Instance) prepareLocked(p *pool, now time.Time) {
	step := &in.step
	total := p.rules.Total
	if p == &in.pulse {
		total = in.Policy.Total
	}
	in.holding.Cap, in.holding.Guess = total.Value, !total.Set
	in.pulseLocked(step)
	in.notes, in.fresh, in.flushes = len(p.notes), len(p.fresh), len(p.flushes)
	if p == &in.pulse {
		return
	}
	step.Key, step.Identity, step.Held, step.Queued, step.Version = p.key, p.id, p.held, p.queue.Len(), p.version

	at := p.stamp
	at.At = p.clock(now)
	in.learnLocked(p, &at)
	step.Refused, step.Observations = in.corrections.Refused, in.corrections.Observations
	step.Settlements, p.settlements = append(step.Settlements, p.settlements...), p.settlements[:0]

	k := &in.knowledge
	p.rules.Plan(&step.Plan, k, &at, &p.sizes.Largest)
	if in.lost != nil {
		in.narrowLocked(p.id, &p.rules, &step.Plan, &step.Fleet)
	}
	in.bidLocked(p, now, at.At)

	if p.unsaved || *k != p.knowledge {
		k.Updated = at.At
		step.NewVersion, step.Knowledge = 1+rand.Uint64N(1<<53-1), k.Encode()
	}
}

// learnLocked applies the pool's notes to a copy of its knowledge.
func (in *Instance) learnLocked(p *pool, at *store.Stamp) {
	k := &in.knowledge
	*k, in.pass = p.knowledge, p.pass
	in.corrections = learn.Corrections{Observations: in.corrections.Observations[:0]}
	k.Expire(at.At)
	for i := range p.notes {
		n := &p.notes[i]
		if n.edit != nil {
			n.edit(&p.rules, k, *at)
			continue
		}
		n.lesson.At = p.clock(n.at)
		paused := k.Pause.Until
		p.rules.Learn(k, &n.lesson, &in.corrections)
		if k.Pause.Until > paused && n.lesson.Verdict.Kind == dialect.Throttled && n.lesson.Verdict.Wait > 0 && !n.waived && !k.HasNeighbour() {
			in.pass = pass{k.Pause.Until, n.size}
		}
	}
	if !p.rules.NoLearning {
		p.sizes.Share(k)
		if p.obstacle == store.BucketDry && p.bucket == learn.PaceBucket && p.queue.Len() > 0 {
			k.Press(at)
		}
	}
}

// bidLocked chooses the calls to ask for.
func (in *Instance) bidLocked(p *pool, now time.Time, at store.Time) {
	step, k := &in.step, &in.knowledge
	clear(in.bids)
	in.bids, in.more, in.waived = in.bids[:0], false, false
	if p.queue.Len() == 0 || in.lost != nil && in.FailClosed {
		return
	}
	room := in.roomLocked()
	first := p.queue.Front(now, &room)
	if first == nil {
		return
	}
	step.Waiting, _ = p.queue.Ready(now, first.Level(now), &room)
	step.Waiting += first.Value.count - 1

	most := 32
	switch closed := k.Pause.Closed(at, first.Value.maxWait); {
	case (closed || p.hold.daily && p.hold.Until.Sub(now) > first.Value.maxWait) && at >= k.Pause.Probe:
		k.Pause.Probe, step.Plan.Paused, in.waived = at.Add(learn.ProbeEvery), 0, true
	case k.Pause.Endless:
		step.Plan.Paused = at.Add(time.Hour)
	case in.pass.at == k.Pause.Until && in.pass.at != 0 && first.Value.estimate.Text <= in.pass.size:
		in.waived = at < in.pass.at.Add(time.Second)
	}
	if _, stalled := in.stalled[p]; in.waived || len(in.stalled) > 1 || len(in.stalled) == 1 && !stalled {
		most = 1 // the next call to go may be another pool's
	}
	if in.waived {
		learn.Waive(&step.Plan)
	} else if p.obstacle != store.Clear {
		most = min(most, 8)
	}

	for e := range p.queue.InOrder(now, &room) {
		if in.more = len(in.bids) >= most; in.more {
			break
		}
		in.bidForLocked(e, now, &room)
	}
	if step.Wants[0].HasTotal {
		step.Waiting = 1
	}
}

// bidForLocked adds the wants of one call or batch, and takes them from room.
func (in *Instance) bidForLocked(e *scheduler.Entry[*Permit], now time.Time, room *scheduler.Room) {
	w := e.Value
	quote := w.pool.sizes.Quote(&in.knowledge, w.rule, w.estimate)
	for i := range w.count {
		want := store.Want{Level: e.Level(now), Cost: quote.Cost}
		switch {
		case i == 0 && w.borrows():
			want.HasTotal, want.HasSlot = true, w.lender.pool == w.pool
		case room[w.operation] <= 0, i > 0 && in.waived:
			return
		case w.operation != Direct:
			u := use(in.active, in.elsewise)
			for j, b := range in.bids {
				if b.permit.operation != Direct && !in.step.Wants[j].HasTotal {
					u.Active[b.permit.operation]++
					u.Labelled++
				}
			}
			u.Active[w.operation]++
			u.Labelled++
			*room = in.Policy.room(&u)
		}
		in.step.Wants, in.bids = append(in.step.Wants, want), append(in.bids, bid{w, quote})
	}
}

// catchUpLocked takes the knowledge that another instance has written.
func (in *Instance) catchUpLocked(p *pool, now time.Time) {
	r := &in.result
	p.version, p.stamp, p.stampedAt = r.Version, r.Stamp, now
	if p.unsaved = r.Version == 0; !p.unsaved {
		p.knowledge = learn.Decode(r.Knowledge)
	}
}

// applyLocked acts on the result of a step.
func (in *Instance) applyLocked(p *pool, now time.Time) {
	for _, done := range p.flushes[:in.flushes] {
		close(done)
	}
	p.flushes = slices.Delete(p.flushes, 0, in.flushes)
	if p == &in.pulse {
		return
	}

	r := &in.result
	p.knowledge, p.version, p.unsaved, p.pass = in.knowledge, r.Version, false, in.pass
	p.stamp, p.stampedAt = r.Stamp, now
	if p.notes = slices.Delete(p.notes, 0, in.notes); len(p.notes) == 0 {
		p.limits = p.limits[:0]
	} else {
		p.limits = nil // the notes that came meanwhile keep what they point to
	}
	if in.lost == nil {
		p.peers, in.skew = r.Peers, r.Stamp.At.Sub(store.At(now))
	}
	in.noteLimitLocked(p)
	in.grantLocked(p, now)
	in.settleWaitersLocked(p, now)
}

// grantLocked hands out what the store has granted.
func (in *Instance) grantLocked(p *pool, now time.Time) {
	granted := in.step.Wants[:in.result.Granted]
	stamp := in.result.Stamp
	for i := range granted {
		restamp(&stamp, &granted[i], -1)
	}
	var batch *Permit
	for i := range granted {
		want, w := &granted[i], in.bids[i].permit
		restamp(&stamp, want, 1)
		switch {
		case w == batch:
			w = &Permit{in: in, pool: p, operation: w.operation, rule: w.rule, estimate: w.estimate, state: inFlight}
			batch.others = append(batch.others, w)
		case w.state != waiting || want.HasTotal && !w.borrows():
			// It left, or lost its loan, while we asked. The next step frees the slot.
			in.refundLocked(p, &want.Cost, store.Requests)
			continue
		default:
			batch = w
			in.dequeueLocked(w, inFlight)
			if !want.HasTotal {
				in.endLoanLocked(w)
			}
		}
		w.want, w.quote, w.stamp, w.admitted = *want, in.bids[i].quote, stamp, now
		w.generation, w.guessed, w.waived = p.knowledge.Generation, !in.step.Plan.Lifted, in.waived
		in.occupyLocked(w, 1)
		p.calls++
		p.sizes.Admitted(&want.Cost)
		p.pass = pass{}
	}
}

// restamp moves a stamp past the admission of a want, or with -1 back before it.
func restamp(stamp *store.Stamp, want *store.Want, sign int) {
	for unit, cost := range want.Cost {
		stamp.Taken[unit] += float64(sign) * cost
	}
	if !want.HasSlot {
		stamp.InFlight += sign
	}
}

// settleWaitersLocked sees to the calls that a step has left waiting.
func (in *Instance) settleWaitersLocked(p *pool, now time.Time) {
	r := &in.result
	in.describeLocked(p, now)
	p.obstacle, p.bucket, p.reported = r.Obstacle, r.Bucket, in.step.Queued-r.Granted

	// A batch that got only some of its permits wants no more.
	if r.Obstacle != store.Clear && in.bids[r.Granted].permit.state != waiting {
		p.obstacle, in.more = store.Clear, true
		in.markLocked(p)
	}
	unfinished := p.obstacle == store.Clear && in.more

	if p.queue.Len() > 0 && !unfinished {
		in.tellAllLocked(p, now)
	}
	if p.queue.Len() < p.reported {
		in.markLocked(p)
	}
	done := 0
	for done < len(p.fresh) && (p.fresh[done].state != waiting || p.fresh[done].told) {
		done++
	}
	p.fresh = slices.Delete(p.fresh, 0, done)

	in.stallLocked(p, now, unfinished)
	switch {
	case p.queue.Len() == 0:
		p.obstacle = store.Clear
		p.sleep()
	case p.obstacle == store.Clear:
		in.alarmLocked(p, in.Poll)
	case p.bucket == learn.PaceBucket && p.obstacle == store.BucketDry && p.knowledge.Pace.Rate == 0:
		in.alarmLocked(p, min(r.Wait, max(learn.RampStep, r.Wait/4)))
	default:
		in.alarmLocked(p, r.Wait)
	}
}

// tellAllLocked tells new waiters why they wait, and refuses all those for whom a
// new pause, or the loss of the store, makes waiting useless.
func (in *Instance) tellAllLocked(p *pool, now time.Time) {
	if in.lost != nil && in.FailClosed {
		for w := range p.waiters {
			in.refuseLocked(w, fmt.Errorf("%w: %w", ErrNoStore, in.lost), Hold{Cause: Unreachable})
		}
		return
	}
	room := in.roomLocked()
	for _, w := range p.fresh[:in.fresh] {
		if w.state == waiting && !w.told {
			in.tellLocked(w, &room, now)
		}
	}
	if p.obstacle == store.Paused && p.checked != p.knowledge.Pause || p.hold.daily {
		p.checked = p.knowledge.Pause
		for w := range p.waiters {
			if w.told {
				in.turnAwayLocked(w, now)
			}
		}
	}
}

// stallLocked keeps the set of stalled pools up to date after a step.
func (in *Instance) stallLocked(p *pool, now time.Time, unfinished bool) {
	_, was := in.stalled[p]
	stalled := false
	if p.queue.Len() > 0 {
		room := in.roomLocked()
		_, stalled = p.queue.Ready(now, store.Critical, &room)
		stalled = stalled || p.obstacle == store.FleetFull || unfinished && len(in.stalled) > 0
	}
	switch {
	case stalled:
		in.stalled[p] = struct{}{}
	case was:
		delete(in.stalled, p)
	}

	switch {
	case unfinished && !stalled:
		in.markLocked(p)
	case unfinished, was && !stalled:
		in.retryStalledLocked()
	default:
		p.tried = in.round
		in.fleetFull = in.fleetFull || p.obstacle == store.FleetFull
	}
}
