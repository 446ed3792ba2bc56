package spend

import (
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

	Price func(provider, model string) (Price, bool) // may be nil
}

// A Tracker keeps the usage and the budgets of one instance. It is safe for concurrent use,
// and does no I/O until it is told of a call.
type Tracker struct {
	config  Config
	shared  client
	private client // for the budgets that stay in memory
	usage   usageBuffer

	settled      atomic.Bool // a reservation has been settled since the instance was last idle
	everIdle     atomic.Bool
	usageFlushes *rate.Limiter

	mu     sync.Mutex
	models map[store.UsageKey]*model
}

// A Reservation is the room that one call holds in all its budgets.
type Reservation struct {
	parts []*reservation // one for each client
	quote Quote
}

// New returns a Tracker.
func New(config Config) *Tracker {
	t := &Tracker{config: config, usageFlushes: rate.NewLimiter(1, usageFlushBurst), models: make(map[store.UsageKey]*model)}
	t.shared.init(config.Store, &config)
	t.private.init(new(memstore.Store), &config)
	t.usage.init(&config)
	return t
}

// byClient splits budgets by the client that keeps them.
func (t *Tracker) byClient(budgets []Budget) iter.Seq2[*client, []Budget] {
	return func(yield func(*client, []Budget) bool) {
		for _, c := range [...]*client{&t.private, &t.shared} {
			elsewhere := func(b Budget) bool { return b.Private != (c == &t.private) }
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
// If there are none, [Tracker.Wait] says why.
func (t *Tracker) Reserve(ctx context.Context, budgets []Budget, q *Quote, count int) []*Reservation {
	all := make([]*Reservation, count)
	for i := range all {
		all[i] = &Reservation{quote: *q}
	}
	for c, own := range t.byClient(budgets) {
		for range count - len(all) {
			c.undoAdmit(own, q) // the other client had no room for it
		}
		granted := c.reserve(ctx, own, q, len(all))
		for _, r := range all[len(granted):] {
			r.settle(spending{})
		}
		all = all[:len(granted)]
		for i, r := range all {
			r.parts = append(r.parts, granted[i])
		}
	}
	return all
}

// Empty reports whether r, which may be nil, keeps no room from other calls.
func (r *Reservation) Empty() bool { return r == nil || r.quote.maxCost == zero }

func (r *Reservation) settle(s spending) {
	for _, part := range r.parts {
		part.settle(s)
	}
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

// Close ends all waits with err, and writes what is pending while ctx lasts.
func (t *Tracker) Close(ctx context.Context, err error) {
	t.private.close(ctx, err)
	t.shared.close(ctx, err)
	t.usage.writes.flush(ctx)
	t.usage.writes.close()
}
