// Package coordinator lets processes share slots and tasks, with no server: through
// a directory on one machine, or through Redis on many.
//
// Each [Coordinator] is one instance of a fleet. A resolver.Resolver has one of its
// own; make another to use slots, status or work stealing without the rest.
package coordinator

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/opaque"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/ledger"
)

// ErrClosed is returned by a Coordinator that has been closed.
var ErrClosed = engine.ErrClosed

// A Coordinator is one instance of a fleet. Make one with [New]. It is safe for
// concurrent use.
//
// The instance registers when it is first used, and from then on keeps up a
// heartbeat. If its process dies, its slots and claimed tasks come back at once.
type Coordinator struct {
	engineBox
	thefts thefts
}

type engineBox = opaque.Box[*engine.Engine]

// New checks the settings and returns a Coordinator. It does no I/O, so one that
// only asks for [Coordinator.Status] leaves no trace.
func New(config Config) (*Coordinator, error) {
	source := env.Source{Empty: config.IgnoreEnvironment}
	vars, err := source.Coordinator()
	if err != nil {
		return nil, err
	}
	settings, err := config.instanceConfig(&vars)
	if err != nil {
		return nil, err
	}
	env.Warn(settings.Logger, source.Strays())
	settings.Stealing = vars.WorkStealing && !config.DisableWorkStealing
	return opaque.New[Coordinator](engine.New(settings, engine.Policy{MaxQueue: math.MaxInt})), nil
}

func (c *Coordinator) engine() *engine.Engine {
	if in := opaque.Of[*engine.Engine](c); in != nil {
		return in
	}
	return engine.ClosedEngine()
}

// ID returns the instance's name in [Status] and in a [Claim].
func (c *Coordinator) ID() string { return formatID(c.engine().Config.Member.ID) }

func formatID(id store.ID) string { return fmt.Sprintf("%016x", uint64(id)) }

// Register makes the instance known to the fleet now, or renews its heartbeat. It
// returns the store's error if that is out of reach.
func (c *Coordinator) Register(ctx context.Context) error { return c.engine().Register(ctx) }

// Close leaves the fleet, which frees the instance's slots and claims. The tasks
// that it published stay, for others to take.
func (c *Coordinator) Close() error { return c.engine().Close() }

// ReportDemand tells the fleet of work that has not asked for slots yet, so that a
// share is kept for it. That is one slot for each pending task or, if their mean
// latency is known and under a second, as many as would clear them in a second.
// The report stands until the next, so report 0 when the work is done.
func (c *Coordinator) ReportDemand(ctx context.Context, pending int, meanLatency time.Duration) error {
	if pending < 0 || meanLatency < 0 {
		return fmt.Errorf("coordinator: the demand is %d tasks of %v; want neither to be negative", pending, meanLatency)
	}
	slots := int64(min(pending, 1<<20))
	if meanLatency > 0 {
		const second = int64(time.Second)
		slots = (slots*min(int64(meanLatency), second) + second - 1) / second
	}
	return c.engine().SetDemand(ctx, int(slots))
}

// A Slot is one place in the fleet's total of calls in flight.
type Slot struct{ permit *engine.Permit }

// Release frees the slot. Doing so again does nothing.
func (s Slot) Release() {
	if s.permit != nil {
		s.permit.Release()
	}
}

// Acquire takes up to n slots, such that the fleet holds no more than limit. It
// takes as many as are free and within the instance's share, at most 4,096, and
// waits its turn only if that is none. Calls admitted by a Resolver count toward
// the same total.
func (c *Coordinator) Acquire(ctx context.Context, n, limit int) ([]Slot, error) {
	return c.acquire(ctx, n, limit, false)
}

// TryAcquire is like [Coordinator.Acquire], but returns no slots rather than wait.
func (c *Coordinator) TryAcquire(ctx context.Context, n, limit int) ([]Slot, error) {
	return c.acquire(ctx, n, limit, true)
}

func (c *Coordinator) acquire(ctx context.Context, n, limit int, try bool) ([]Slot, error) {
	if n < 1 || limit < 1 {
		return nil, fmt.Errorf("coordinator: asked for %d slots under a limit of %d; want at least 1 of each", n, limit)
	}
	req := engine.Request{Pool: store.SlotsRecord(limit), Priority: store.Normal, Total: min(limit, control.NoLimit), Count: n, Try: try}
	first, err := c.engine().Acquire(ctx, &req)
	if errors.Is(err, judge.ErrBusy) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	slots := []Slot{{first}}
	for _, other := range first.Others() {
		slots = append(slots, Slot{other})
	}
	c.engine().Config.Logger.DebugContext(ctx, "paceline: took slots", "slots", len(slots), "asked", n, "limit", limit)
	return slots, nil
}

// Share returns how many of limit slots the instance may hold at present: its
// max-min fair part among the instances that hold slots, wait or report demand. A
// lone instance gets them all.
func (c *Coordinator) Share(ctx context.Context, limit int) (int, error) {
	if limit < 1 {
		return 0, fmt.Errorf("coordinator: the limit is %d; want at least 1", limit)
	}
	in := c.engine()
	fleet, _, err := in.Namer.Latest(ctx, store.SlotsRecord(limit))
	if err != nil {
		return 0, err
	}
	usage := store.FleetUsage{Cap: min(limit, math.MaxInt32/2), CountsAll: true}
	_, total := ledger.Gates(fleet, &store.Pool{}, in.Config.Member.ID, &usage, &store.Plan{Limit: 1}, store.Normal)
	return total.Share, nil
}
