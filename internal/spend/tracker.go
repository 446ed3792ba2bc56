package spend

import (
	"cmp"
	"context"
	"iter"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/memstore"
)

// A program may exit without Close as soon as its last call ends, so that call waits up to
// these times for its cost to be stored. A budget is worth a round trip to a distant Redis,
// and usage only a local write.
const (
	budgetFlushTimeout     = 250 * time.Millisecond
	usageFlushTimeout      = 5 * time.Millisecond
	firstUsageFlushTimeout = 50 * time.Millisecond // the day's record may have to be made
)

// In a program that makes one call at a time, each call is the last. It flushes its usage
// after this many of them, and then once a second.
const usageFlushBurst = 64

// Config holds the settings of a [Tracker].
type Config struct {
	Store      store.Spending
	ID         store.ID
	Timeout    time.Duration // of each request to the store
	MaxWaiting int           // calls that may wait for room in budgets
	Logger     *slog.Logger

	// Price returns a model's price, or nil if it has none. It may be nil.
	Price func(provider, model string) *Price
}

// A Tracker keeps the usage and the budgets of one instance. It is safe for concurrent use,
// and does no I/O until it is told of a call.
type Tracker struct {
	UsageOptions UsageOptions

	config  Config
	shared  client
	private client // for the budgets that stay in memory
	usage   usageBuffer
	jobs    jobQueue

	settled      atomic.Bool // a reservation has been settled since the instance was last idle
	everIdle     atomic.Bool
	usageFlushes *rate.Limiter

	mu       sync.Mutex
	models   map[store.UsageKey]*model
	chains   chainSizes
	inFlight map[*Reservation]struct{}
}

// A Reservation is the room that one call holds in all its budgets.
type Reservation struct {
	parts []*reservation // one for each client
	quote Quote
	call  Call
	made  time.Time
}

// New returns a Tracker.
func New(config Config) *Tracker {
	t := &Tracker{config: config, usageFlushes: rate.NewLimiter(1, usageFlushBurst), models: make(map[store.UsageKey]*model)}
	t.shared.init(config.Store, &config)
	t.private.init(new(memstore.Store), &config)
	t.private.private = true
	t.usage.init(&config)
	t.jobs.runs.init(config.Timeout, t.runJobTasks)
	t.inFlight = make(map[*Reservation]struct{})
	return t
}

func (t *Tracker) clients() [2]*client { return [...]*client{&t.private, &t.shared} }

func (t *Tracker) flushBudgets(ctx context.Context) {
	for _, c := range t.clients() {
		c.rounds.flush(ctx)
	}
}

// byClient splits budgets by the client that keeps them.
func (t *Tracker) byClient(budgets []Budget) iter.Seq2[*client, []Budget] {
	return func(yield func(*client, []Budget) bool) {
		for _, c := range t.clients() {
			elsewhere := func(b Budget) bool { return b.Private != c.private }
			own := budgets
			if slices.ContainsFunc(budgets, elsewhere) {
				own = slices.DeleteFunc(slices.Clone(budgets), elsewhere)
			}
			if len(own) > 0 && !yield(c, own) {
				return
			}
		}
	}
}

// Wait returns when a call's budgets seem to have room for it. The error is a
// [*RefusalError], or that of the context or of Close.
func (t *Tracker) Wait(ctx context.Context, budgets []Budget, q *Quote, caller *Caller) error {
	for c, own := range t.byClient(budgets) {
		if err := c.wait(ctx, own, q, caller); err != nil {
			return err
		}
	}
	return nil
}

// Fits reports whether the cached balances have room for a call, once the calls before it
// have reserved ahead. It does no I/O.
func (t *Tracker) Fits(budgets []Budget, q *Quote, ahead store.Amount) bool {
	for c, own := range t.byClient(budgets) {
		if !c.fits(own, q, ahead) {
			return false
		}
	}
	return true
}

// Admit counts a call that has its permit against the cached balances, so that the next
// call is not admitted to the same room. [Tracker.Reserve] must follow.
func (t *Tracker) Admit(budgets []Budget, q *Quote) {
	for c, own := range t.byClient(budgets) {
		c.admit(own, q)
	}
}

// Reserve returns reservations for as many of count admitted calls as there is room for now.
// If there are none and no error, [Tracker.Wait] says why. The error is a [*RefusalError].
func (t *Tracker) Reserve(ctx context.Context, c *Call, budgets []Budget, q *Quote, count int, caller *Caller) ([]*Reservation, error) {
	all, now := make([]*Reservation, count), time.Now()
	for i := range all {
		all[i] = &Reservation{quote: *q, call: *c, made: now}
	}
	var failure error
	for c, own := range t.byClient(budgets) {
		for range count - len(all) {
			c.undoAdmit(own, q) // the other client had no room for it
		}
		granted, err := c.reserve(ctx, own, q, len(all))
		failure = cmp.Or(failure, err)
		for _, r := range all[len(granted):] {
			r.settle(spending{})
		}
		all = all[:len(granted)]
		for i, r := range all {
			r.parts = append(r.parts, granted[i])
		}
	}

	// A store that can be read and not written, as on a full disk, shows room and grants none.
	// One failure may be a lost message, so the call is refused at the second in a row.
	if failure != nil && caller.reserveFailed {
		return nil, failure
	}
	caller.reserveFailed = failure != nil

	t.mu.Lock()
	defer t.mu.Unlock()
	for _, r := range all {
		t.inFlight[r] = struct{}{}
	}
	return all, nil
}

// Empty reports whether r, which may be nil, keeps no room from other calls.
func (r *Reservation) Empty() bool { return r == nil || r.quote.maxCost == zero }

func (r *Reservation) settle(s spending) {
	for _, part := range r.parts {
		part.settle(s)
	}
}

// settle ends a reservation that Reserve has returned.
func (t *Tracker) settle(r *Reservation, s spending) {
	r.settle(s)
	t.settled.Store(true)
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.inFlight, r)
}

// Idle is called when the instance's last call has ended. It waits briefly for that call's
// cost to be stored.
func (t *Tracker) Idle(now time.Time) {
	if t.settled.Swap(false) {
		t.shared.rounds.flushWithin(budgetFlushTimeout)
	}
	if !t.usageFlushes.AllowN(now, 1) {
		return
	}
	if t.everIdle.Swap(true) {
		t.usage.writes.flushWithin(usageFlushTimeout)
	} else {
		t.usage.writes.flushWithin(firstUsageFlushTimeout)
	}
}

// Refuse ends all waits for room with err, and refuses new calls with it. The calls in flight
// keep their reservations, and are charged as usual.
func (t *Tracker) Refuse(err error) {
	t.private.refuse(err)
	t.shared.refuse(err)
}

// Close ends all waits with err, and writes what is pending while ctx lasts. Nothing will
// report on the calls in flight, so each is charged as if it had been canceled.
func (t *Tracker) Close(ctx context.Context, err error) {
	t.Refuse(err)
	t.jobs.runs.flush(ctx)
	t.jobs.runs.close()
	for r, charge := range t.estimateInFlight() {
		r.settle(charge.spending())
	}
	t.private.close(ctx)
	t.shared.close(ctx)
	t.usage.writes.flush(ctx)
	t.usage.writes.close()
	t.usage.pruner.close(ctx)
}

func (t *Tracker) estimateInFlight() map[*Reservation]Charge {
	t.mu.Lock()
	defer t.mu.Unlock()
	charges := make(map[*Reservation]Charge, len(t.inFlight))
	for r := range t.inFlight {
		c := r.call
		c.Stream = false // its reader may go on to the end
		o := Outcome{Cut: true, Elapsed: time.Since(r.made)}
		charges[r] = priceLocked(&c, &r.quote, &o, servedPart{model: c.model}, nil)
	}
	return charges
}
