package engine

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
)

// ErrClosed is the answer to any request made of a closed Engine.
var ErrClosed = errors.New("paceline: use of a resolver or coordinator that is closed, or not from New")

// ClosedEngine returns the Engine behind the zero value of a public type.
var ClosedEngine = sync.OnceValue(func() *Engine {
	e := New(Config{Logger: slog.New(slog.DiscardHandler)}, Policy{})
	_ = e.Close() // it has no store to fail
	return e
})

const (
	// closeTimeout bounds each of the two waits for the store in Close.
	closeTimeout = 2 * time.Second

	// drainPoll is how often Shutdown looks whether the calls in flight have ended.
	drainPoll = 10 * time.Millisecond
)

// Config says how an Engine takes part in its fleet.
type Config struct {
	Store     store.Store
	OwnsStore bool // Close closes it
	Member    store.Member

	Poll, LockTimeout, Heartbeat, Timeout time.Duration

	FailClosed bool // refuse calls while the store is out of reach
	Stealing   bool // for package coordinator: take tasks that others have published
	Logger     *slog.Logger
}

// Policy says what an Engine admits.
type Policy struct {
	// Rules gives the rules of a pool. It is asked once for each pool, tier and
	// model that is requested in it.
	Rules func(pool store.Identity, tier string) (control.Rules, error)

	Total    control.Limit
	Caps     Caps
	MaxQueue int
	Reserve  float64 // the share of each stated window that low and background calls leave alone
	NoWarmUp bool    // calls with the same new prefix do not wait for one to cache it

	Identify dialect.Options // for the Transport

	env.Declared
	Budgets []spend.Budget // that every call is under

	// SharedAs gives the account and model that the user has declared a call to share a
	// quota with, or else its own. It may be nil.
	SharedAs func(provider, account, model string) (string, string)

	Fail    func(*RefusalError) error // gives a refusal its public form; may be nil
	OnEvent func(Event)               // may be nil
}

// An Engine is one instance of a fleet. It is safe for concurrent use. It does no I/O
// and starts no goroutine until it is first used or registered.
type Engine struct {
	Config Config
	Policy Policy
	Spend  *spend.Tracker
	Namer  *Namer

	session  session
	external atomic.Pointer[func() External]
	closed   atomic.Bool  // written under mu
	unbilled atomic.Int64 // permits that callers have been handed, until they are charged

	closing      context.Context // ends, under mu, when Shutdown or Close begins
	beginClosing context.CancelFunc

	ctx  context.Context // ends at Close
	stop context.CancelFunc
	kick chan struct{}  // wakes the engine's goroutine
	busy sync.WaitGroup // that goroutine, those of name_link.go, and the round in progress; added to under mu

	mu         sync.Mutex
	queue      queue
	round      round
	rates      rates
	waits      waitCounts
	inRound    bool // round belongs to whoever set this
	started    bool // the engine's goroutine has been started
	handedOver bool // only that goroutine may run rounds, until none is due
	events     []Event
	hinted     map[string]bool // the settings that a warning has named

	polling bool // healthTimer is set

	stallTimer, restateTimer, healthTimer *time.Timer
	deadlockCheck                         rate.Sometimes
	hookWarning                           rate.Sometimes
}

// New returns an Engine with a fresh ID.
func New(config Config, policy Policy) *Engine {
	config.Member.ID = store.ID(rand.Uint64() | 1)
	e := &Engine{
		Config: config,
		Policy: policy,
		kick:   make(chan struct{}, 1),
		hinted: make(map[string]bool),
	}
	e.ctx, e.stop = context.WithCancel(context.Background())
	e.closing, e.beginClosing = context.WithCancel(context.Background())
	e.Spend = spend.New(spend.Config{
		Store: config.Store, ID: config.Member.ID, Timeout: config.storeTimeout(), MaxWaiting: policy.MaxQueue, Logger: config.Logger, Price: policy.Price,
	})
	e.Namer = newNamer(e)
	e.deadlockCheck.Interval = deadlockAfter
	e.hookWarning.Interval = warnEvery
	e.queue.init(&e.Policy)
	e.rates.init(e)
	e.session.init(&e.Config, e.wake)
	return e
}

// Register tells the fleet of the instance and all that it holds, and returns the
// store's error if that is out of reach.
func (e *Engine) Register(ctx context.Context) error {
	e.pollExternal()
	e.mu.Lock()
	flushed := e.queue.flush(&e.queue.heartbeat)
	e.mu.Unlock()
	if err := e.await(ctx, flushed); err != nil {
		return err
	}
	return e.session.status().lost
}

// Shared returns the store, once the instance is known to it.
func (e *Engine) Shared(ctx context.Context) (store.Store, error) {
	if s := e.session.status(); s.lost == nil && s.fleetPeers > 0 && !e.Closed() {
		return e.Config.Store, nil
	}
	return e.Config.Store, e.Register(ctx)
}

// SetDemand tells the fleet how many slots the instance could use.
func (e *Engine) SetDemand(ctx context.Context, slots int) error {
	e.mu.Lock()
	e.queue.usage.Demand = slots
	e.mu.Unlock()
	return e.Register(ctx)
}

// Flush waits until the store has heard all that the instance has to say so far.
func (e *Engine) Flush(ctx context.Context) error {
	e.mu.Lock()
	var flushed []chan struct{}
	for _, p := range e.pendingLocked() {
		flushed = append(flushed, p.whenHeard())
	}
	e.mu.Unlock()
	return e.await(ctx, flushed...)
}

// await runs the rounds that are due, and waits for the given flushes.
func (e *Engine) await(ctx context.Context, flushes ...chan struct{}) error {
	if e.Closed() {
		return ErrClosed
	}
	e.drive()
	for _, done := range flushes {
		select {
		case <-done:
		case <-ctx.Done():
			return ctx.Err()
		case <-e.ctx.Done():
			return ErrClosed
		}
	}
	return nil
}

// Closed reports whether the Engine has been closed.
func (e *Engine) Closed() bool { return e.closed.Load() }

// Closing reports whether Shutdown or Close has begun. The Engine then admits no call.
func (e *Engine) Closing() bool { return e.closing.Err() != nil }

// Shutdown refuses the calls that wait and all new ones, waits until those in flight have
// ended and been billed, and then closes. If ctx ends first, it closes then.
func (e *Engine) Shutdown(ctx context.Context) error {
	e.stopAdmitting()
	err := e.drain(ctx)
	return cmp.Or(err, e.Close())
}

// stopAdmitting refuses the calls that wait, and has new ones refused.
func (e *Engine) stopAdmitting() {
	e.mu.Lock()
	e.beginClosing()
	e.rates.refuseAllLocked(ErrClosed)
	for _, p := range e.queue.pools {
		for _, w := range p.waiters() {
			e.queue.dismiss(w, ErrClosed)
		}
	}
	e.unlock()
	e.Spend.Refuse(ErrClosed)
}

// drain waits until no call is in flight or has yet to be billed.
func (e *Engine) drain(ctx context.Context) error {
	e.drive() // so that the places of the refused calls hold up no other instance
	poll := time.NewTicker(drainPoll)
	defer poll.Stop()
	for !e.drained() {
		select {
		case <-poll.C:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (e *Engine) drained() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.Closed() || e.queue.usage.InFlight.Total() == 0 && e.unbilled.Load() == 0
}

// Close refuses the calls that wait and leaves the fleet, which frees the slots
// of any calls still in flight. It may be called more than once.
func (e *Engine) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	_ = e.Flush(ctx) // what was learned is worth a short wait, and no more
	e.stopAdmitting()
	e.rates.flush(ctx)

	e.mu.Lock()
	if e.closed.Swap(true) {
		e.mu.Unlock()
		return nil
	}
	for _, p := range e.queue.pools {
		stopTimer(p.timer)
	}
	stopTimer(e.stallTimer)
	stopTimer(e.restateTimer)
	stopTimer(e.healthTimer)
	stopTimer(e.waits.timer)
	e.unlock()

	if e.session.status().lost != nil {
		cancel() // it would only wait out the timeout
	}
	e.Spend.Close(ctx, ErrClosed)
	e.stop()
	e.busy.Wait()
	return e.session.close()
}
