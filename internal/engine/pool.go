package engine

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/meter"
	"github.com/paceline-go/paceline/internal/store"
)

const (
	keepIdle     = 10 * time.Minute
	maxIdlePools = 4096 // a pool in use is never dropped
	maxSettings  = 32   // whose rules a pool remembers
	maxModels    = 16   // that an instance lists in its registration
)

// A pool is an instance's side of one quota.
type pool struct {
	id       store.Identity
	key      store.Key
	used     time.Time
	ruleSets map[setting]*control.Rules
	rules    *control.Rules // of the latest call, for rounds in which none waits
	bare     bool           // its calls are the coordinator's bare slots
	meter    meter.Meter
	target   *target // nil unless it is the record of a target's health

	selfHosted bool    // it may be the user's own server
	uncached   float64 // the estimated tokens of the longest marked prefix that was not cached
	cacheDoubt float64 // from 0 to 1: how far guesses about the provider's cache have failed

	// Its calls.
	lines        []*line
	waiting      int
	waitingSince time.Time
	lowShutUntil time.Time // see line.shut
	shutFor      *waiter   // the call that has met the reserve, unless any low call would
	postponed    []*waiter // retries that are still serving their own wait, soonest first
	served       [priorities]time.Time
	inFlight     store.InFlight  // on slots of their own
	active       [Operations]int // with places of their own in the total
	endedAt      time.Time       // when the last one ended
	busySince    time.Time       // when one last came after a rest
	calls        int             // in flight, borrowers included
	jobs         jobs

	lastSync
	unsent
	links

	dirty, inRound bool
	nextStalled    bool // its next round retries a stalled line, since the last had no room to ask
	watched        bool // it is in queue.watched
	owed           bool // the store may still count slots of ours from before an outage
	timer          *time.Timer
}

// lastSync is what the last round showed of a pool.
type lastSync struct {
	state   control.State
	version uint64
	unsaved bool // the store has lost the state

	stamp      store.Stamp
	stampedAt  time.Time
	stated     int       // our part of stamp.InFlight
	movedAt    time.Time // when any instance was last seen to admit a call
	acceptedAt time.Time // and to have one accepted
	peers      int
	limit      int
	reported   int // the length of the queue, as the store knows it

	obstacle store.Obstacle
	class    class      // of the last call that met one
	size     int        // and its uncached text
	reason   WaitReason // the obstacle, as callers are told of it
	checked  time.Time  // the reason's Until, when all waiters were last checked against it

	costUnit      store.Unit // in which tenants share the pool
	filedByTokens bool       // the sizes of its flows are in tokens
	tokensBoundAt time.Time  // when a limit on tokens last stopped a call
	turn          tokenTurn  // the instance's, among those that wait for tokens
}

// unsent is what a pool's next round has to deal with. A round takes a prefix of each
// list, and drops it only when it commits.
type unsent struct {
	feedback  []feedback
	limits    []dialect.Limit // backs the feedback's limits
	refund    store.Cost      // charged for calls that did not run
	unsettled float64         // tokens used beyond their estimates
	arrivals  []*waiter       // that have yet to be admitted or told to wait
	starts    []start
	flushes   []chan struct{}
	flushing  int // how many of those the round in progress ends
}

// feedback is a report on an attempt, or else an edit of the state.
type feedback struct {
	control.Feedback
	own  int // our calls in flight at the time
	edit control.Edit
}

func (p *pool) idle() bool {
	return p.calls == 0 && p.inFlight.Total() == 0 && p.waiting == 0 && len(p.postponed) == 0
}

// pending reports whether the pool has news that the store may not have yet.
func (p *pool) pending() bool { return p.dirty || p.inRound }

// whenHeard returns a channel that is closed when the store has heard a pending pool's news.
func (p *pool) whenHeard() chan struct{} {
	done := make(chan struct{})
	p.flushes = append(p.flushes, done)
	if !p.dirty { // so the round in progress has it all
		p.flushing = len(p.flushes)
	}
	return done
}

// blocked reports whether the pool's own limits have stopped its first waiter.
func (p *pool) blocked() bool { return p.obstacle != store.Clear && p.obstacle != store.FleetFull }

// wakes reports whether a wake-up concerns the pool. It can overtake the answer that blocks it.
func (p *pool) wakes() bool { return p.blocked() || p.inRound }

// waiters returns a copy of the list of all calls that wait.
func (p *pool) waiters() []*waiter {
	all := slices.Clone(p.postponed)
	for _, l := range p.lines {
		all = l.appendWaiters(all)
	}
	return all
}

// addRefund gives back what a call was charged, in the units from first on.
func (p *pool) addRefund(cost *store.Cost, first store.Unit) {
	for unit := first; unit < store.Units; unit++ {
		p.refund[unit] += cost[unit]
	}
}

// clock returns what the pool's clock in the store reads at a time. It errs on
// the late side, so that no pause ends early.
func (p *pool) clock(t time.Time) store.Time { return p.stamp.At.Add(t.Sub(p.stampedAt)) }

// wall is the inverse of clock.
func (p *pool) wall(t store.Time) time.Time { return p.stampedAt.Add(t.Sub(p.stamp.At)) }

// setState takes a new state of the pool. It opens the low lines, since a new reading may have
// ended the reserve. If not, the pool's next round shuts them again.
func (p *pool) setState(s control.State) {
	p.state = s
	p.openLow()
}

// restamp takes the pool's counters from a round that was sent at now.
func (p *pool) restamp(stamp *store.Stamp, stated int, now time.Time) {
	ended := func(s *store.Stamp) float64 { return s.Taken[store.Requests] - float64(s.Refused+s.InFlight) }
	if stamp.Epoch == p.stamp.Epoch && p.peers > 1 && ended(stamp) > ended(&p.stamp) && stamp.Refused == p.stamp.Refused {
		p.acceptedAt = later(p.acceptedAt, p.stampedAt)
	}
	if stamp.Taken[store.Requests] != p.stamp.Taken[store.Requests] {
		p.movedAt = now
	}
	p.stamp, p.stampedAt, p.stated = *stamp, now, stated
}

// poolLocked returns the pool for an identity, making it if need be.
func (e *Engine) poolLocked(id store.Identity, now time.Time) *pool {
	q := &e.queue
	p := q.pools[id]
	if p == nil {
		id = clean(id)
		p = q.pools[id]
	}
	if p == nil {
		if len(q.pools) >= q.sweepAt {
			e.dropIdleLocked(now)
		}
		p = &pool{id: id, key: id.Key(), links: links{family: dialect.Family(id.Provider, id.Model)}}
		p.selfHosted = dialect.MayBeSelfHosted(id.Provider)
		p.stamp.At, p.stampedAt = e.session.clock(now), now
		q.pools[id], q.byKey[p.key] = p, p
		e.session.addModel(modelName(id))
	}
	p.used = now
	return p
}

// A setting is what the rules of calls in one pool can differ by.
type setting struct{ tier, model string }

// rulesLocked returns the rules of a call. Each waiter keeps its own, so that one
// caller's tier or model does not change another's limits.
func (e *Engine) rulesLocked(p *pool, of setting, total int) (*control.Rules, error) {
	rules := p.ruleSets[of]
	if rules == nil {
		rules = &control.Rules{Concurrency: control.Limit{Set: true}, Total: control.Limit{Value: total, Set: true}}
		if total == 0 {
			id := p.id
			id.Model = of.model
			var err error
			*rules, err = e.Policy.Rules(id, of.tier)
			if err != nil {
				return nil, err
			}
		}
		for _, known := range p.ruleSets {
			if known.Concurrency == rules.Concurrency && known.RPM == rules.RPM && known.TPM == rules.TPM && known.Burst == rules.Burst && known.Total == rules.Total {
				rules = known // so that their calls can go in one round
			}
		}
		if p.ruleSets == nil || len(p.ruleSets) >= maxSettings {
			p.ruleSets = make(map[setting]*control.Rules, 1)
		}
		p.ruleSets[of] = rules
	}
	p.rules, p.bare = rules, total != 0
	return rules, nil
}

func (e *Engine) dropIdleLocked(unusedSince time.Time) {
	q := &e.queue
	for id, p := range q.pools {
		if p.idle() && !p.pending() && !p.owed && !p.used.After(unusedSince) {
			stopTimer(p.timer)
			delete(q.pools, id)
			delete(q.byKey, p.key)
		}
	}
	e.Namer.forgetLocked()
	q.sweepAt = max(maxIdlePools, 2*len(q.pools)) // so that sweeps cost little for each pool
}

// models lists the models in use, for the instance's registration.
func (q *queue) models() []string {
	names := make(map[string]struct{})
	for id := range q.pools {
		names[modelName(id)] = struct{}{}
	}
	delete(names, "")
	return slices.Sorted(maps.Keys(names))[:min(len(names), maxModels)]
}

func modelName(id store.Identity) string {
	if id.Model == "" {
		return id.Provider
	}
	return fmt.Sprintf("%s/%s", id.Provider, id.Model)
}
