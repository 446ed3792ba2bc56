// Package resolver decides when a call to a model may go, and says why not.
//
// Five layers, in this order, each may lower how many calls an instance holds at
// once: the provider's preset, what has been learned from its responses, the
// instance's share among processes, the runtime caps, and the call's priority.
//
// [Resolver.Acquire] enforces them, for the Transport and for calls that are not
// HTTP. [ResolveUnifiedLimits] reports them, by the same calculation.
package resolver

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/paceline-go/paceline/adaptive"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/instance"
	"github.com/paceline-go/paceline/internal/learn"
	"github.com/paceline-go/paceline/internal/opaque"
	"github.com/paceline-go/paceline/internal/store"
)

// A Resolver admits the calls of one instance. Make one with [New], or use the
// [Default]; most programs need no more than one. It is safe for concurrent use.
type Resolver struct {
	instanceBox
	settings    *settings
	coordinator *coordinator.Coordinator
	adaptive    adaptive.Controller
}

type instanceBox = opaque.Box[*instance.Instance]

// New returns a Resolver, or an error that names each bad setting. It reads the
// environment once. It does no I/O on the shared state until it is first used, and
// one that only reports never changes that state.
func New(config Config) (*Resolver, error) {
	s, err := config.settings()
	if err != nil {
		return nil, err
	}
	if config.Logger != nil {
		config.Coordinator.Logger = config.Logger
	}
	c, err := coordinator.New(config.Coordinator)
	if err != nil {
		return nil, err
	}

	in := *opaque.Of[*instance.Instance](c)
	in.Policy = instance.Policy{
		Rules: func(pool store.Identity, tier string) (learn.Rules, error) {
			_, rules, err := s.rules(pool, tier)
			return rules, err
		},
		Total: s.totalFigure(), Labelled: s.labelled.value, MaxQueue: s.maxQueue,
		Identify: dialect.Options{ProviderOf: s.table.ProviderOf, CountText: config.CountTokens},
		Fail:     limitError,
	}
	for op, limit := range s.operations {
		in.Policy.Caps[op] = limit.value
	}
	if config.OnEvent != nil || config.Logger != nil || in.Logger.Enabled(context.Background(), slog.LevelDebug) {
		in.Policy.OnEvent = deliver(config.OnEvent, in.Logger)
	}
	in.SetOutside(outside(config.RuntimeSnapshot))

	r := &Resolver{settings: s, coordinator: c}
	*opaque.Of[*instance.Instance](r) = in
	*opaque.Of[learn.Keeper](&r.adaptive) = keeper{in, s}
	return r, nil
}

func (r *Resolver) instance() *instance.Instance {
	if in := *opaque.Of[*instance.Instance](r); in != nil {
		return in
	}
	return instance.Unmade()
}

// Adaptive returns the Controller whose learned limits the Resolver enforces, and
// shares with every instance.
func (r *Resolver) Adaptive() *adaptive.Controller { return &r.adaptive }

// Coordinator returns the Resolver's instance, for status and work stealing.
// Closing either closes both.
func (r *Resolver) Coordinator() *coordinator.Coordinator {
	return cmp.Or(r.coordinator, new(coordinator.Coordinator))
}

// Close refuses the calls that wait with [ErrClosed], and leaves the fleet. Calls
// in flight no longer count, so let them end first. A process that exits without
// Close loses nothing.
func (r *Resolver) Close() error { return r.Coordinator().Close() }

// process holds the default Resolver.
var process struct {
	resolver atomic.Pointer[Resolver]

	mu       sync.Mutex // for making it, and for what follows
	snapshot func() RuntimeSnapshot
}

// openDefault returns the default Resolver, or nil if none is open.
func openDefault() *Resolver {
	if r := process.resolver.Load(); r != nil && !r.instance().Closed() {
		return r
	}
	return nil
}

// Default returns the Resolver of every Transport that is given none. It is made
// from the environment on first use, and again after it has been closed.
func Default() (*Resolver, error) {
	if r := openDefault(); r != nil {
		return r, nil
	}
	process.mu.Lock()
	defer process.mu.Unlock()
	if r := openDefault(); r != nil {
		return r, nil
	}
	r, err := New(Config{RuntimeSnapshot: process.snapshot})
	process.resolver.Store(r)
	return r, err
}

// SetRuntimeSnapshotProvider sets [Config.RuntimeSnapshot] for the [Default]
// Resolver and for [ResolveUnifiedLimits], at any time. Nil removes it.
func SetRuntimeSnapshotProvider(provider func() RuntimeSnapshot) {
	process.mu.Lock()
	defer process.mu.Unlock()
	process.snapshot = provider
	if r := openDefault(); r != nil {
		r.instance().SetOutside(outside(provider))
	}
}
