// Package guard holds a pool's circuit breaker and retry budget, as the Transport uses
// them. Both are there to spare a provider that is down. So with their default figures
// they act only when it is: not while it still answers most attempts, and not because of
// one request that always fails.
package guard

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/internal/bitmap"
	"github.com/paceline-go/paceline/retry"
)

const (
	// The breaker first probes after firstProbe, and doubles that up to lastProbe.
	firstProbe = time.Second
	lastProbe  = 30 * time.Second

	// The provider counts as down if more than half of this many attempts in a row failed.
	healthWindow = 16

	// maxSuspects is how many failed requests are remembered.
	maxSuspects = 8

	// maxGuards bounds a Set, since a program may make a Transport for each call.
	maxGuards = 16
)

// A Guard is safe for concurrent use.
type Guard struct {
	// Budget is for the policies whose figures the user has set.
	Budget retry.Budget

	key     key
	breaker *circuit.Breaker
	lenient bool // the breaker has its default figures

	mu       sync.Mutex
	attempts int64         // so far, which numbers them
	newest   int64         // the last attempt that failed
	failed   bitmap.Bitmap // the attempts up to newest that did
	answered int64         // the last attempt that succeeded
	outage   int64         // the end of the last whole window of failures
	failTime time.Duration // that the last failure took
	suspects []suspect     // oldest first

	budget budget
}

// A suspect is a request whose retries ended in a failure.
type suspect struct {
	fingerprint uint64
	alone       bool // another request has succeeded since, so the fault is its own
}

// A Set holds the Guards of one pool. The zero value is empty. It does no locking.
type Set []*Guard

type key struct {
	threshold                         int
	openFor, maxOpenFor, probeTimeout time.Duration
	owner                             *circuit.Config // only with a callback, since those cannot be compared
}

func keyOf(config *circuit.Config) key {
	k := key{config.Threshold, config.OpenFor, config.MaxOpenFor, config.ProbeTimeout, nil}
	if config.OnChange != nil {
		k.owner = config
	}
	return k
}

// Find returns the Guard for a breaker's settings, or nil.
func (s Set) Find(config *circuit.Config) *Guard {
	k := keyOf(config)
	for _, g := range s {
		if g.key == k {
			return g
		}
	}
	return nil
}

// Add makes a Guard, whose breaker also tells onChange of its changes.
func (s *Set) Add(config *circuit.Config, onChange func(from, to circuit.State)) (*Guard, error) {
	own := *config
	own.OnChange = func(from, to circuit.State) {
		onChange(from, to)
		if config.OnChange != nil {
			config.OnChange(from, to)
		}
	}
	lenient := own.Threshold == 0 && own.OpenFor == 0 && own.MaxOpenFor == 0
	if lenient {
		own.OpenFor, own.MaxOpenFor = firstProbe, lastProbe
	}
	breaker, err := circuit.New(own)
	if err != nil {
		return nil, err
	}
	g := &Guard{key: keyOf(config), breaker: breaker, lenient: lenient, budget: newBudget(time.Now())}
	if len(*s) == maxGuards {
		*s = slices.Delete(*s, 0, 1)
	}
	*s = append(*s, g)
	return g, nil
}

// downLocked reports whether most of the attempts up to the given one failed. Attempts
// count in the order sent, since a failure is known at once and an answer much later.
func (g *Guard) downLocked(attempt int64) bool {
	if g.outage > g.answered {
		return true // attempts that were sent together fail in any order, so silence is no answer
	}
	// An attempt that is too old to be remembered is judged by the oldest that are.
	attempt = max(attempt, g.newest-bitmap.Size+healthWindow)
	window, failures := min(attempt, healthWindow), int64(0)
	for i := range window {
		if g.failed.Has(g.newest - attempt + i) {
			failures++
		}
	}
	return 2*failures > window
}

// noteOutageLocked looks for a whole window of failures around one that has just come.
func (g *Guard) noteOutageLocked(attempt int64) {
	newest, oldest := g.newest-attempt, g.newest-attempt // as ages
	for newest > 0 && g.failed.Has(newest-1) {
		newest--
	}
	for g.failed.Has(oldest + 1) {
		oldest++
	}
	if oldest-newest+1 >= healthWindow {
		g.outage = max(g.outage, g.newest-newest)
	}
}

// A Call is one request's passage through a Guard, over all its attempts. It is not safe
// for concurrent use.
type Call struct {
	// Suspect is set if this request has failed before, while others have not.
	Suspect bool

	guard       *Guard
	fingerprint uint64
	ticket      circuit.Ticket
	probing     bool
	attempt     int64
	spent       bool // the attempt was paid for from the budget
}

// Begin asks the breaker for leave to make a call, and if wait is set, waits for it. The
// fingerprint tells the request from others. The caller must call End.
func (g *Guard) Begin(ctx context.Context, fingerprint uint64, wait bool) (Call, error) {
	c := Call{guard: g, fingerprint: fingerprint}
	known, others := false, 0

	g.mu.Lock()
	for _, s := range g.suspects {
		if s.fingerprint == fingerprint {
			known, c.Suspect = true, s.alone
		} else if !s.alone {
			others++
		}
	}
	g.mu.Unlock()

	var err error
	c.ticket, err = g.breaker.Allow()
	switch {
	case err == nil:
	case g.lenient && !known && others <= 1:
		return c, nil // the breaker was opened by one request, and not by this one
	case wait:
		c.ticket, err = g.breaker.Wait(ctx)
	}
	c.probing = g.lenient && err == nil && g.breaker.State() == circuit.HalfOpen
	return c, err
}

// Send notes that an attempt is on its way, and returns a timer for the caller to stop
// when it has its reply, or nil. A probe that outlasts the failures before it is being
// served, and the other calls should not be refused until its long answer ends.
func (c *Call) Send() *time.Timer {
	g := c.guard
	g.mu.Lock()
	defer g.mu.Unlock()
	if c.attempt == 0 {
		g.budget.calls++ // only now, since a call that is never sent must earn no retries
	}
	g.attempts++
	c.attempt = g.attempts
	if !c.probing {
		return nil
	}
	return time.AfterFunc(max(firstProbe, 2*g.failTime), c.ticket.Success)
}

// Failed notes that the attempt ended in a server or network error, after the given time.
func (c *Call) Failed(took time.Duration) {
	c.spent = false
	if c.Suspect {
		return
	}
	g := c.guard
	g.mu.Lock()
	defer g.mu.Unlock()
	if c.attempt > g.newest {
		g.failed.Shift(c.attempt - g.newest)
		g.newest = c.attempt
	}
	g.failed.Set(g.newest - c.attempt)
	g.failTime = took
	g.noteOutageLocked(c.attempt)
}

// Down reports whether the breaker refuses calls, other than those of the one request that opened it.
func (c *Call) Down() bool {
	g := c.guard
	g.mu.Lock()
	failing := 0
	for _, s := range g.suspects {
		if !s.alone {
			failing++
		}
	}
	g.mu.Unlock()
	return (!g.lenient || failing > 1) && g.breaker.State() != circuit.Closed
}

// Budget returns the retry budget for the policies whose figures the user has set.
func (c *Call) Budget() *retry.Budget { return &c.guard.Budget }

// MayRetry reports whether the default budget allows a retry after a failure. The budget
// binds only while the provider is down.
func (c *Call) MayRetry() bool {
	g := c.guard
	g.mu.Lock()
	defer g.mu.Unlock()
	c.spent = g.budget.spend(time.Now())
	return c.spent || !c.Suspect && !g.downLocked(c.attempt)
}

// Succeed reports that the call got its answer, and gives back the retry that got it.
func (c *Call) Succeed() {
	g := c.guard
	g.mu.Lock()
	if c.spent {
		g.budget.refund(time.Now())
	}
	g.answered = max(g.answered, c.attempt)
	g.forgetLocked(c.fingerprint)
	for i := range g.suspects {
		g.suspects[i].alone = true
	}
	g.mu.Unlock()
	c.ticket.Success()
}

// Fail reports that the call's last attempt failed.
func (c *Call) Fail() {
	g := c.guard
	g.mu.Lock()
	g.forgetLocked(c.fingerprint)
	if len(g.suspects) == maxSuspects {
		g.suspects = slices.Delete(g.suspects, 0, 1)
	}
	g.suspects = append(g.suspects, suspect{c.fingerprint, c.Suspect})
	down := !c.Suspect && (c.probing || g.downLocked(c.attempt))
	g.mu.Unlock()
	if down || !g.lenient {
		c.ticket.Failure()
	}
}

// End ends the call. Without Succeed or Fail, it has shown nothing about the provider.
func (c *Call) End() { c.ticket.Neutral() }

func (g *Guard) forgetLocked(fingerprint uint64) {
	g.suspects = slices.DeleteFunc(g.suspects, func(s suspect) bool { return s.fingerprint == fingerprint })
}
