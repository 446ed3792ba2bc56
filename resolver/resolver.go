// Package resolver decides when a call to a model may go, and says why not.
//
// # Where to start
//
// A program that uses paceline.Transport needs this package only for settings. Fill in a
// [Config], call [New], give the [Resolver] to the Transport, and call [Resolver.Shutdown] at
// the end. The rest is by task:
//
//   - To tell why a call was refused: [LimitError].
//   - To say what a call is and what it may use: [Priority], [Budget] and [Rate].
//     [Resolver.Spending] reads a budget's balance.
//   - To show waits, retries and costs: [Config.OnEvent], and the types of [Event].
//   - To admit a call that is not HTTP: [Resolver.Acquire], and then [Permit.Finish].
//   - To find out what limits a call: [ResolveUnifiedLimits] and [FormatUnifiedLimitsResult].
//     The types whose names end in Breakdown are parts of that result.
//
// # Layers
//
// Five layers, in this order, each may lower how many calls an instance holds at
// once: the provider's preset, what has been learned from its responses, the
// instance's share among processes, the runtime caps, and the call's priority.
// Admission and reports use one calculation, so what is reported is what is enforced.
package resolver

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/paceline-go/paceline/adaptive"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/opaque"
	"github.com/paceline-go/paceline/internal/roundtrip"
)

// A Resolver admits the calls of one instance. Make one with [New], or use the
// [Default]; most programs need no more than one. It is safe for concurrent use.
type Resolver struct {
	clientBox
	settings    *settings
	coordinator *coordinator.Coordinator
	adaptive    *adaptive.Controller
	unmade      adaptive.Controller // for the zero value
}

type clientBox = opaque.Box[*roundtrip.Client]

// New returns a Resolver, or an error that names each bad setting. It reads the
// environment once, and logs a warning for a setting that matches nothing. It does no
// I/O on the shared state until it is first used, and one that only reports never
// changes that state.
func New(config Config) (*Resolver, error) {
	if config.IgnoreEnvironment {
		config.ProviderLimits.IgnoreEnvironment = true
		config.Coordinator.IgnoreEnvironment = true
	}
	s, err := config.settings()
	if err != nil {
		return nil, err
	}
	if config.Logger != nil {
		config.Coordinator.Logger = config.Logger
	}
	slotsOnly, err := coordinator.New(config.Coordinator) // which checks and opens, and no more
	if err != nil {
		return nil, err
	}
	fleet := opaque.Of[*engine.Engine](slotsOnly).Config
	env.Warn(fleet.Logger, s.declared.Strays)

	policy := s.policy()
	policy.Identify = dialect.Options{ProviderOf: s.table.ProviderOf, CountText: config.CountTokens}
	policy.SharedAs = s.table.SharedAs
	policy.Declared, policy.Budgets = *s.declared, s.budgets
	policy.Price = config.withImportedPrices(s.declared.Price, fleet.Logger)
	if config.OnEvent != nil || config.Logger != nil || fleet.Logger.Enabled(context.Background(), slog.LevelDebug) {
		policy.OnEvent = deliver(config.OnEvent, fleet.Logger)
	}
	e := engine.New(fleet, policy)
	e.SetExternal(external(config.RuntimeSnapshot))
	return resolverOf(e, s), nil
}

func resolverOf(e *engine.Engine, s *settings) *Resolver {
	r := opaque.New[Resolver](roundtrip.NewClient(e))
	r.settings = s
	r.coordinator = opaque.New[coordinator.Coordinator](e)
	r.adaptive = opaque.New[adaptive.Controller, control.Keeper](keeper{e, s})
	return r
}

func (r *Resolver) engine() *engine.Engine {
	if client := roundtrip.ClientOf(r); client != nil {
		return client.Engine
	}
	return engine.ClosedEngine()
}

// Adaptive returns the Controller whose learned limits the Resolver enforces, and
// shares with every instance.
func (r *Resolver) Adaptive() *adaptive.Controller { return cmp.Or(r.adaptive, &r.unmade) }

// Coordinator returns the Resolver's instance, for status and work stealing.
// Closing either closes both.
func (r *Resolver) Coordinator() *coordinator.Coordinator {
	return cmp.Or(r.coordinator, new(coordinator.Coordinator))
}

// Shutdown refuses the calls that wait, and all new ones, with [ErrClosed]. It lets those in
// flight end and be billed as reported, and then closes the Resolver. If ctx ends first, it
// closes at once and returns the context's error.
//
// A call is in flight until its permit is released, or its response's body ends or is closed.
// One that fails meanwhile is not retried.
func (r *Resolver) Shutdown(ctx context.Context) error { return r.engine().Shutdown(ctx) }

// Close refuses the calls that wait with [ErrClosed], and leaves the fleet at once. Calls in
// flight no longer count against any limit, and a [Budget] has to estimate their cost. To let
// them end first, use [Resolver.Shutdown].
//
// A process that exits without either frees its slots all the same, but the stored usage may
// lack its last second or so of calls.
func (r *Resolver) Close() error { return r.Coordinator().Close() }

// process holds the default Resolver.
var process struct {
	resolver atomic.Pointer[Resolver]

	mu       sync.Mutex // for making it, and for what follows
	snapshot func() RuntimeSnapshot
}

// openDefault returns the default Resolver, or nil if none is open.
func openDefault() *Resolver {
	if r := process.resolver.Load(); r != nil && !r.engine().Closed() {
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
		r.engine().SetExternal(external(provider))
	}
}
