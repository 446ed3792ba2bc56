package engine

import (
	"cmp"
	"fmt"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/env"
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
	Budget
	NamedRate
	Breaker
)

// A WaitReason is what a call is waiting for.
type WaitReason struct {
	Cause Cause
	Limit float64       // calls at once or, for a rate, how much in each Per
	Per   time.Duration // 0 unless it is a rate
	Until time.Time     // the soonest that it ends; zero if not known
	Text  string        // for Spent and Budget

	Budget string // its name, if Cause is Budget
	Rate   string // its name, if Cause is NamedRate

	certain bool // nothing that we learn will bring Until forward
	unit    store.Unit
	guess   string // the setting that would lift it, if it is a guess
}

// String says in a phrase what is waited for.
func (r *WaitReason) String() string {
	per := map[time.Duration]string{time.Second: "a second", time.Minute: "a minute", time.Hour: "an hour", 24 * time.Hour: "a day"}[r.Per]
	calls := "calls"
	if r.Limit == 1 {
		calls = "call"
	}
	switch r.Cause {
	case Concurrency:
		return fmt.Sprintf("the limit of %.0f %s at once", r.Limit, calls)
	case RequestRate, TokenRate:
		return fmt.Sprintf("the limit of %.0f %v %s", r.Limit, r.unit, cmp.Or(per, "in "+r.Per.String()))
	case Total:
		return fmt.Sprintf("the total cap of %.0f %s at once", r.Limit, calls)
	case OperationCap:
		return fmt.Sprintf("the cap of %.0f such %s at once", r.Limit, calls)
	case Pause:
		return cmp.Or(r.Text, "a pause that the provider's refusal calls for")
	case Spent, Budget:
		return r.Text
	case NamedRate:
		return fmt.Sprintf("rate %q, of %.0f %v a minute", r.Rate, r.Limit, r.unit)
	case Breaker:
		return "the circuit breaker to close"
	case Queue:
		return fmt.Sprintf("the bound of %.0f waiting %s", r.Limit, calls)
	default:
		return "the shared state"
	}
}

// RateOf returns the reason that stands for a pool's rate.
func RateOf(unit store.Unit, limit float64, per time.Duration) WaitReason {
	if unit == store.Requests {
		return WaitReason{Cause: RequestRate, Limit: limit, Per: per}
	}
	return WaitReason{Cause: TokenRate, Limit: limit, Per: per, unit: unit}
}

// longQuota reports whether the reason is a quota by the hour or day.
func (r *WaitReason) longQuota() bool { return r.Per > time.Hour/2 }

// spentFor reports whether such a quota has no room for longer than a call will wait.
func (r *WaitReason) spentFor(longest time.Duration, now time.Time) bool {
	return r.longQuota() && r.Until.Sub(now) > longest
}

// reasonLocked returns what one waiter is waiting for.
func (e *Engine) reasonLocked(w *waiter) WaitReason {
	q, caps := &e.queue, &e.Policy.Caps
	use := q.use(q.external)
	switch {
	case w.line == nil:
		return WaitReason{Cause: Pause, Until: w.notBefore}
	case w.line.shut():
		return WaitReason{Cause: Pause, Until: w.pool.lowShutUntil, Text: "the end of a window whose reserve is kept for higher priorities", certain: true}
	case caps.room(&use)[w.lane] > 0:
		return w.pool.reason
	case use.Each[w.Operation] < caps.Each[w.Operation]:
		return WaitReason{Cause: OperationCap, Limit: float64(caps.Labelled)}
	default:
		return WaitReason{Cause: OperationCap, Limit: float64(caps.Each[w.Operation])}
	}
}

// describeLocked puts the obstacle that a round met in the terms of a caller.
func (e *Engine) describeLocked(pt *part, req *store.SyncRequest, res *store.SyncResult, now time.Time) {
	p := pt.pool
	switch {
	case res.Obstacle == store.Paused:
		p.reason = pauseReason(p)
	case res.Obstacle == store.PoolFull, pt.overShare:
		p.reason = concurrencyReason(pt.rules, &req.Plan)
	case res.Obstacle == store.BucketDry:
		p.reason = rateReason(pt, &req.Plan, res.Bucket)
		p.reason.Until = now.Add(res.Soonest)
	case res.Obstacle == store.FleetFull:
		p.reason = WaitReason{Cause: Total, Limit: float64(req.Fleet.Cap)}
		if req.Fleet.Guess {
			p.reason.guess = env.MaxTotalLLM
		}
	case len(req.Demands) > 0 || !p.reason.longQuota(): // an hourly or daily reason is kept, since probes need it
		p.reason = WaitReason{}
	}
	p.updateCostUnit(res.Obstacle, now)
	if p.reason.guess != "" {
		e.hintLocked(p, now)
	}
}

func pauseReason(p *pool) WaitReason {
	pause := &p.state.Pause
	r := WaitReason{Cause: Pause, Text: pause.Spent, certain: !pause.Guessed}
	if pause.Spent != "" {
		r.Cause = Spent
	}
	if !pause.Endless {
		r.Until = p.wall(pause.Until)
	}
	return r
}

func concurrencyReason(rules *control.Rules, plan *store.Plan) WaitReason {
	limit := control.AtOnce(plan)
	r := WaitReason{Cause: Concurrency, Limit: float64(limit)}
	switch {
	case rules.Concurrency.Set || plan.Lifted:
	case rules.Concurrency.Value > 0:
		r.guess = string(providerlimits.Concurrency)
	case limit >= rules.Total.Value: // the pool has no limit but that
		r.Cause = Total
		if !rules.Total.Set {
			r.guess = env.MaxTotalLLM
		}
	}
	return r
}

func rateReason(pt *part, plan *store.Plan, bucket uint8) WaitReason {
	r := RateOf(store.Requests, 0, time.Minute)
	for _, q := range plan.Buckets {
		if q.ID == bucket {
			r = RateOf(q.Unit, q.Rate*60, time.Minute)
		}
	}
	stated, exact := pt.pool.state.QuotaOf(bucket)
	switch {
	case stated != nil:
		r.Limit, r.Per = stated.Limit, stated.Window
		r.certain = exact && stated.ExternalRate == 0
	case bucket == control.RPMBucket && pt.rules.RPM.Set:
		r.certain = true
	case bucket == control.RPMBucket:
		r.guess = string(providerlimits.RPM)
	case bucket == control.TPMBucket && !pt.rules.TPM.Set:
		r.guess = string(providerlimits.TPM)
	}
	return r
}

// hintLocked says, once, which setting lifts a guess on which calls keep waiting
// although the provider has refused nothing.
func (e *Engine) hintLocked(p *pool, now time.Time) {
	const keptWaiting = 10 * time.Second
	setting := p.reason.guess
	if e.hinted[setting] || p.stamp.Refused > 0 || now.Sub(p.waitingSince) < keptWaiting {
		return
	}
	e.hinted[setting] = true
	if setting != env.MaxTotalLLM {
		setting = providerlimits.Variable(p.id.Provider, p.id.Model, providerlimits.Quantity(setting))
	}
	fix := fmt.Sprintf("set %s to the real limit", setting)
	if p.rules.Learn { // or probing would find nothing
		fix += fmt.Sprintf(", or %s=true to find it", env.Probe)
	}
	e.warnLocked("paceline: calls keep waiting on a guessed limit, and the provider has refused none",
		"pool", p.id.String(), "limit", int(p.reason.Limit+0.5), "fix", fix)
}
