package instance

import (
	"cmp"
	"fmt"
	"time"

	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/learn"
	"github.com/paceline-go/paceline/internal/scheduler"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/providerlimits"
)

// A Cause is a kind of limit that holds calls up.
type Cause uint8

// The causes.
const (
	Unknown Cause = iota // the store has not answered yet
	Concurrency
	RequestRate
	TokenRate
	Total
	OperationCap
	Pause
	Spent
	Queue
	Unreachable
)

// A Hold is what a call is waiting for.
type Hold struct {
	Cause  Cause
	Limit  float64       // calls at once or, for a rate, how much in each Per
	Per    time.Duration // 0 unless it is a rate
	Until  time.Time     // the soonest that it ends; zero if not known
	Reason string        // for Spent

	certain bool // nothing that we learn will bring Until forward
	daily   bool
	unit    store.Unit
	size    int    // of the call for which Until was worked out
	setting string // that would lift it, if it is a guess
}

// String says in a phrase what is waited for.
func (h *Hold) String() string {
	per := map[time.Duration]string{time.Second: "a second", time.Minute: "a minute", time.Hour: "an hour", 24 * time.Hour: "a day"}[h.Per]
	calls := "calls"
	if h.Limit == 1 {
		calls = "call"
	}
	switch h.Cause {
	case Concurrency:
		return fmt.Sprintf("the limit of %.0f %s at once", h.Limit, calls)
	case RequestRate, TokenRate:
		return fmt.Sprintf("the limit of %.0f %v %s", h.Limit, h.unit, cmp.Or(per, "in "+h.Per.String()))
	case Total:
		return fmt.Sprintf("the total cap of %.0f %s at once", h.Limit, calls)
	case OperationCap:
		return fmt.Sprintf("the cap of %.0f such %s at once", h.Limit, calls)
	case Pause:
		return "a pause that the provider's refusal calls for"
	case Spent:
		return h.Reason
	case Queue:
		return fmt.Sprintf("the bound of %.0f waiting %s", h.Limit, calls)
	default:
		return "the shared state"
	}
}

// holdLocked returns what one waiter is waiting for.
func (in *Instance) holdLocked(w *Permit, room *scheduler.Room) Hold {
	if room[w.entry.Lane] > 0 {
		return w.pool.hold
	}
	limit := in.Policy.Caps[w.operation]
	if use(in.active, in.elsewise).Active[w.operation] < limit {
		limit = in.Policy.Labelled
	}
	return Hold{Cause: OperationCap, Limit: float64(limit)}
}

// describeLocked puts the obstacle that a step met in the terms of a caller.
func (in *Instance) describeLocked(p *pool, now time.Time) {
	r, k := &in.result, &p.knowledge
	before := p.hold
	switch p.hold = (Hold{}); r.Obstacle {
	case store.Clear:
		if len(in.bids) == 0 && before.daily {
			p.hold = before
		}
		return
	case store.Paused:
		p.hold = Hold{Cause: Pause, Until: p.wall(k.Pause.Until), Reason: k.Pause.Spent, certain: true}
		if k.Pause.Spent != "" {
			p.hold.Cause = Spent
		}
		if k.Pause.Endless {
			p.hold.Until = time.Time{}
		}
	case store.PoolFull:
		p.hold = Hold{Cause: Concurrency, Limit: float64(in.step.Plan.Limit)}
		switch rules := &p.rules; {
		case rules.Concurrency.Set || in.step.Plan.Lifted:
		case rules.Concurrency.Value > 0:
			p.hold.setting = string(providerlimits.Concurrency)
		default:
			if p.hold.Cause = Total; !rules.Total.Set { // the pool has no limit but that
				p.hold.setting = env.MaxTotalLLM
			}
		}
		if p.hold.Cause == Total && in.step.Plan.Limit < p.rules.Total.Value {
			p.hold.Cause = Concurrency
		}
	case store.FleetFull:
		if p.hold = (Hold{Cause: Total, Limit: float64(in.step.Fleet.Cap)}); in.step.Fleet.Guess {
			p.hold.setting = env.MaxTotalLLM
		}
	case store.BucketDry:
		in.describeBucketLocked(p, now)
	}
	if p.hold.setting == "" || p.obstacle == store.Clear && now.Sub(p.holdLast) > time.Second {
		p.holdFrom = now
	}
	p.holdLast = now
	in.hintLocked(p, now)
}

func (in *Instance) describeBucketLocked(p *pool, now time.Time) {
	r, h := &in.result, &p.hold
	for _, q := range in.step.Plan.Buckets {
		if q.ID == r.Bucket {
			*h = Hold{Cause: RequestRate, Limit: q.Rate * 60, Per: time.Minute, unit: q.Unit}
		}
	}
	if h.unit != store.Requests {
		h.Cause = TokenRate
	}
	h.Until, h.size = now.Add(r.Soonest), in.bids[r.Granted].permit.estimate.Text

	switch stated, exact := p.knowledge.StatedBy(r.Bucket); {
	case stated != nil:
		h.Limit, h.Per, h.certain = stated.Limit, stated.Window, exact && stated.Neighbour == 0
		h.daily = stated.Window > time.Hour/2
	case r.Bucket == learn.RPMBucket:
		if h.certain = p.rules.RPM.Set; !h.certain {
			h.setting = string(providerlimits.RPM)
		}
	case r.Bucket == learn.TPMBucket && !p.rules.TPM.Set:
		h.setting = string(providerlimits.TPM)
	}
}

// hintLocked says, once, which setting lifts a guess on which calls keep waiting
// although the provider has refused nothing.
func (in *Instance) hintLocked(p *pool, now time.Time) {
	const keptWaiting = 10 * time.Second
	setting := p.hold.setting
	if setting == "" || in.hinted[setting] || p.knowledge.Total > 0 || p.rules.Probe || now.Sub(p.holdFrom) < keptWaiting {
		return
	}
	in.hinted[setting] = true
	if setting != env.MaxTotalLLM {
		setting = providerlimits.Variable(p.id.Provider, p.id.Model, providerlimits.Quantity(setting))
	}
	in.events = append(in.events, Event{
		Kind:    warning,
		message: "paceline: calls keep waiting on a guessed limit, and the provider has refused none",
		args: []any{
			"pool", p.id.String(), "limit", int(p.hold.Limit + 0.5),
			"fix", fmt.Sprintf("set %s to the real limit, or %s=true to find it", setting, env.Probe),
		},
	})
}
