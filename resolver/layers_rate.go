package resolver

import (
	"fmt"
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/providerlimits"
)

// The five layers limit calls at once. When calls wait although slots are free, that figure
// is not what holds them, and the reason names the pause, the reserve or the rate that does.

// nameObstacle replaces the reason if something other than slots holds the pool's calls.
func (c *calculation) nameObstacle(pool *store.Pool) {
	e, waiting := &c.entry, c.result.Breakdown.Scheduler.Waiting
	window := e.State.Allowances.Reserved(c.settings.reserve, pool.Now)
	dry := driestBucket(pool)
	switch pause := &e.State.Pause; {
	case waiting > 0 && pause.Until > pool.Now:
		c.blame(LimitPause, FactorAdaptive, "%s for %v, which is paused for %v more after the provider refused a call.",
			callsWait(waiting), e.Pool, brief(pause.Until.Sub(pool.Now)))
	case window != nil && c.level < store.Normal:
		c.blame(LimitPause, FactorPriority, "%v has used %.0f%% of its %s window and the reserve is %v, so low and background calls stop for %v; lower %s or use normal priority to go on.",
			e.Pool, 100*window.Used, plain.Text(window.Name), env.Share(c.settings.reserve), brief(window.Reset.Sub(pool.Now)), env.Reserve)
	case waiting > 0 && dry != nil && c.hasFreeSlot(pool):
		c.nameRate(dry, waiting)
	}
}

// blame sets what calls wait for, in place of the layer that bounds calls at once.
func (c *calculation) blame(limit Limit, factor LimitingFactor, format string, args ...any) {
	r := &c.result
	r.WaitingFor, r.LimitingFactor, r.LimitingReason = limit, factor, fmt.Sprintf(format, args...)
}

// hasFreeSlot reports whether the calls that wait could have a slot in the pool and the total.
func (c *calculation) hasFreeSlot(pool *store.Pool) bool {
	inFlight := 0
	for _, row := range pool.Rows {
		inFlight += row.InFlight.Total()
	}
	return inFlight < pool.Limit && (!c.capped || c.fleet.InUse < c.fleet.Limit)
}

// driestBucket returns the bucket that the pool's waiting calls lack for longest, or nil. One
// with room for a single call counts too, since a call is about to take that.
func driestBucket(pool *store.Pool) (driest *store.Bucket) {
	var need store.Cost
	for _, row := range pool.Rows {
		for unit, cost := range row.Place.Cost {
			need[unit] = max(need[unit], cost)
		}
	}
	longest := 0.0
	for i := range pool.Buckets {
		b := &pool.Buckets[i]
		lack := b.Debt + 2*need[b.Unit%store.Units] - b.Capacity
		if b.Debt == 0 || lack <= 0 {
			continue
		}
		seconds := b.Reset.Sub(pool.Now).Seconds()
		if b.Period == 0 {
			seconds = lack / b.Rate
		}
		if seconds > longest {
			driest, longest = b, seconds
		}
	}
	return driest
}

// nameRate says which rate a bucket stands for, and where its figure came from.
func (c *calculation) nameRate(b *store.Bucket, waiting int) {
	e := &c.entry
	reason := engine.RateOf(b.Unit, 60*b.Rate, time.Minute)
	given, origin, quantity := c.preset.RPM, c.preset.RPMOrigin, providerlimits.RPM
	if b.Unit != store.Requests {
		given, origin, quantity = c.preset.TPM, c.preset.TPMOrigin, providerlimits.TPM
	}
	stated, _ := e.State.QuotaOf(b.ID)
	if stated != nil {
		reason.Limit, reason.Per = stated.Limit, stated.Window
	}
	blame := func(factor LimitingFactor, format string, args ...any) {
		c.blame(limits[reason.Cause], factor, "%s for %v on %v, %s.", callsWait(waiting), &reason, e.Pool, fmt.Sprintf(format, args...))
	}

	switch {
	case stated != nil:
		blame(FactorAdaptive, "which the provider states; only a higher quota lifts it")
	case control.IsPace(b.ID) && e.State.Inferred.Pace(e.Stamp.At) > 0:
		blame(FactorAdaptive, "which was learned from rate-limit errors; it is tested again while calls wait")
	case control.IsPace(b.ID):
		blame(FactorAdaptive, "which is a starting pace; it rises while calls succeed")
	case math.Abs(reason.Limit-float64(given)) >= 0.5:
		blame(FactorCrossInstance, "which another process's settings give; change them there to allow more")
	case origin.IsSet():
		blame(factorOf(origin.Kind == providerlimits.FromEnv, FactorPreset), "which %s sets; raise it to allow more", settingOf(origin))
	default:
		variable := providerlimits.Variable(e.Pool.Provider, e.Pool.Model, quantity)
		blame(FactorPreset, "which is the preset's guess; set %s or %s=true to lift it", variable, env.Probe)
	}
}

func callsWait(n int) string {
	if n == 1 {
		return "1 call waits"
	}
	return fmt.Sprintf("%d calls wait", n)
}
