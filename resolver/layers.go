package resolver

import (
	"fmt"
	"math"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/ledger"
	"github.com/paceline-go/paceline/providerlimits"
)

// A calculation takes a limit through the five layers. Its figures come from the
// plan and the gates that admission uses.
type calculation struct {
	settings  *settings
	preset    providerlimits.Limits
	entry     control.Entry
	bounds    control.Bounds
	limits    control.AdaptiveLimits
	preview   engine.Preview
	level     store.Priority
	operation engine.Operation

	pool, fleet ledger.Gate
	capped      bool // the total cap applies
	starting    bool // the pool is at its guess, which calls have yet to lift
	inFleet     int  // calls in flight, over all pools

	result UnifiedLimitResult
}

func (c *calculation) run(fleet *store.Fleet, pool *store.Pool) {
	for _, row := range pool.Rows {
		c.result.Breakdown.Scheduler.Waiting += row.Queued
	}
	request := &c.preview.Request
	c.inFleet = request.Fleet.InFlight.Total()
	for _, row := range fleet.Rows {
		if row.ID != request.ID {
			c.inFleet += row.InFlight.Total()
		}
	}
	c.pool, c.fleet = ledger.Gates(fleet, pool, request.ID, &request.Fleet, &request.Plan, c.level)
	c.capped = c.fleet.Limit > 0
	c.starting = request.Plan.Lifted && !c.bounds.Firm

	c.result.EffectiveConcurrency = math.MaxInt
	c.presetLayer()
	c.adaptiveLayer()
	c.runtimeLayer(c.crossInstanceLayer())
	c.priorityLayer()
	c.result.EffectiveConcurrency = max(1, c.result.EffectiveConcurrency)
	c.nameObstacle(pool)
}

// lower takes a layer's figure, if that is below those of the layers before it.
func (c *calculation) lower(limit int, factor LimitingFactor, format string, args ...any) {
	if r := &c.result; limit < r.EffectiveConcurrency {
		r.EffectiveConcurrency, r.LimitingFactor, r.LimitingReason = limit, factor, fmt.Sprintf(format, args...)
	}
}

func factorOf(fromEnv bool, otherwise LimitingFactor) LimitingFactor {
	if fromEnv {
		return FactorEnvOverride
	}
	return otherwise
}

// settingOf names what a user would change to change a figure.
func settingOf(origin providerlimits.Origin) string {
	if origin.Kind == providerlimits.FromCode {
		return "Config.ProviderLimits"
	}
	return plain.Text(origin.Name)
}

func (c *calculation) presetLayer() {
	p, e := &c.preset, &c.entry
	lifted := c.preview.Request.Plan.Lifted && !c.starting
	c.result.Breakdown.Preset = PresetBreakdown{p.Concurrency, p.RPM, p.TPM, p.Source, p.Tier, lifted}
	ceiling := c.bounds.Preset
	raised := max(ceiling, c.limits.Effective) // by a global multiplier above 1
	variable := providerlimits.Variable(e.Pool.Provider, e.Pool.Model, providerlimits.Concurrency)

	figure := calls(ceiling)
	if raised > ceiling {
		figure += ", which the global multiplier makes " + calls(raised)
	}

	rpm, tpm := e.Rules.Rates(&e.State, &e.Stamp)
	switch origin := p.ConcurrencyOrigin; {
	case ceiling == e.State.Concurrency:
		c.lower(ceiling, FactorPreset, "The provider states that %v allows %s.", e.Pool, calls(ceiling))
	case origin.IsSet() && p.Concurrency > 0:
		c.lower(ceiling, factorOf(origin.Kind == providerlimits.FromEnv, FactorPreset), "%s limits %v to %s; raise it to allow more.", settingOf(origin), e.Pool, calls(ceiling))
	case p.Concurrency > 0 && c.starting:
		c.lower(raised, FactorPreset, "The preset for %v at the %s tier starts it at %s, which rises while calls succeed; set %s to hold it.", e.Pool, p.Tier, figure, variable)
	case p.Concurrency > 0 && !lifted:
		c.lower(raised, FactorPreset, "The preset for %v at the %s tier is a guess of %s; set %s or %s=true to lift it.", e.Pool, p.Tier, figure, variable, env.Probe)
	case c.starting && !c.capped && c.settings.total.value != noCap:
		c.lower(raised, FactorRuntime, "%v starts at the default total, which is %s, and rises while calls succeed; set %s to hold it.", e.Pool, figure, env.MaxTotalLLM)
	case lifted && ceiling < control.MaxConcurrency:
		c.lower(raised, FactorPreset, "%v has reached %s, and rises while calls succeed; set %s to hold it.", e.Pool, figure, variable)
	case lifted && rpm+tpm > 0:
		c.lower(raised, FactorPreset, "Only its rate of %s holds %v back, and up to %s may go within that; set %s to allow fewer.", rates(round(rpm), round(tpm)), e.Pool, figure, variable)
	case lifted || !c.capped:
		c.lower(raised, FactorPreset, "No guess holds %v back, only the ceiling of %s; set %s to change it.", e.Pool, figure, variable)
	}
}

func (c *calculation) adaptiveLayer() {
	e := &c.entry
	limit, learned, preset := c.limits.Effective, c.limits.Learned, c.bounds.Preset
	switch {
	case limit >= preset:
	case e.State.Penalty > 0:
		c.lower(limit, FactorAdaptive, "Overloads or timeouts have lowered %v from %d to %s; each success lifts it.", e.Pool, learned, calls(limit))
	case learned < preset:
		c.lower(limit, FactorAdaptive, "Rate-limit errors (%d so far) have lowered %v from %d to %s; it recovers by itself, or at once with `paceline reset`.", e.State.Total, e.Pool, preset, calls(limit))
	default:
		c.lower(limit, FactorAdaptive, "The global multiplier of %v lowers %v from %d to %s; raise Config.Adaptive.GlobalMultiplier to allow more.", c.settings.multiplier, e.Pool, learned, calls(limit))
	}
}

// crossInstanceLayer returns the instance's share of the total.
func (c *calculation) crossInstanceLayer() (ofTotal int) {
	e, b := &c.entry, &c.result.Breakdown.CrossInstance
	take := func(g *ledger.Gate, limit int, of string) int {
		share, peers := g.Available, g.Peers
		b.ActiveInstances = max(b.ActiveInstances, peers)
		switch {
		case share >= limit:
			return share
		case c.preview.Lost:
			c.lower(share, FactorCrossInstance, "The shared state is out of reach, so this instance keeps to %d of %s.", max(1, share), of)
		case share < 1:
			c.lower(share, FactorCrossInstance, "%d instances share %s, and no slot is free at present, so this one gets 1 when its turn comes.", peers, of)
		default:
			c.lower(share, FactorCrossInstance, "%d instances share %s, which leaves this one %d at present.", peers, of, share)
		}
		b.MyShare = min(b.MyShare, max(1, share))
		return share
	}
	limit := c.limits.Effective
	b.MyShare = limit
	take(&c.pool, limit, fmt.Sprintf("the %s of %v", calls(limit), e.Pool))
	if !c.capped {
		return 0
	}
	total := c.settings.total.value
	return take(&c.fleet, total, "the total cap of "+calls(total))
}

func (c *calculation) runtimeLayer(ofTotal int) {
	b := &c.result.Breakdown.Runtime
	ceiling, active := c.bounds.Preset, c.pool.InUse
	*b = RuntimeBreakdown{ceiling, active, max(0, ceiling-active)}

	if total := c.settings.total.value; c.starting && !c.capped && total != noCap {
		*b = RuntimeBreakdown{total, c.inFleet, max(0, total-c.inFleet)}
	}

	described := false
	apply := func(limit *runtimeCap, name string, room, active, elsewhere int) {
		if limit.value == noCap {
			return
		}
		if available := max(0, limit.value-active); !described || available < b.Available {
			*b, described = RuntimeBreakdown{limit.value, active, available}, true
		}
		taken := ""
		if elsewhere > 0 {
			taken = fmt.Sprintf(", of which other work here holds %d", elsewhere)
		}
		c.lower(room-elsewhere, factorOf(limit.fromEnv, FactorRuntime), "The %s is %d%s; raise %s to allow more.", name, limit.value, taken, limit.liftedBy)
	}
	if c.capped {
		apply(&c.settings.total, "total cap on calls at once", ofTotal, c.fleet.InUse, max(0, c.fleet.Mine-c.pool.Mine))
	}
	if op, use := c.operation, &c.preview.Use; op != engine.Direct {
		labelled, own := &c.settings.labelled, &c.settings.operations[op]
		apply(labelled, "cap on all labelled calls at once", labelled.value, use.Labelled, use.Labelled-c.preview.Active[op])
		apply(own, fmt.Sprintf("cap on %v calls at once", OperationType(op)), own.value, use.Each[op], use.Each[op]-c.preview.Active[op])
	}
}

func (c *calculation) priorityLayer() {
	b := &c.result.Breakdown.Scheduler
	priority := Priority(int(c.level) - int(store.Normal))
	b.MayUse = c.limits.Effective
	take := func(g *ledger.Gate) {
		mayUse := g.PriorityLimit
		b.MayUse = min(b.MayUse, mayUse)
		why := "to keep room for interactive work"
		if g == &c.pool && mayUse == c.preview.Request.Plan.LowPriorityLimit {
			why = "while a 429 is likely"
		}
		c.lower(g.PriorityRoom, FactorPriority, "Calls of %v priority may hold %d of %d slots, %s; use normal priority to allow more.", priority, mayUse, g.Limit, why)
	}
	take(&c.pool)
	if c.capped {
		take(&c.fleet)
	}
}

func calls(n int) string {
	if n == 1 {
		return "1 call at once"
	}
	return fmt.Sprintf("%d calls at once", n)
}

// round returns the nearest whole number that fits any int.
func round(x float64) int { return int(math.Round(min(x, math.MaxInt32))) }
