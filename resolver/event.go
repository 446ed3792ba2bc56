package resolver

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
)

// An Event is something that a user interface or a metric may want to show. It is
// one of the types below, and later releases may add more. Its String is a short
// line that is safe to print, such as "openai/gpt-4o: rate limited, retrying in 12s".
type Event interface {
	fmt.Stringer
	event()
}

// Queued says that a call cannot go at once. It is sent once for each wait.
type Queued struct {
	Pool     Pool
	Priority Priority
	Limit    Limit
	Reason   string    // such as "the limit of 500 requests a minute"
	Until    time.Time // the soonest that it can go; zero if that is not known

	Model  string // as it was requested, if that is not the pool's
	CallID string // from paceline.WithCallID
}

// Admitted says that a call may go. Each attempt of a request is admitted anew.
type Admitted struct {
	Pool     Pool
	Priority Priority
	Waited   time.Duration

	Model  string // as it was requested, if that is not the pool's
	CallID string // from paceline.WithCallID
}

// Finished says that a call to a model has ended, and what it used. An attempt that is
// retried has an event of its own only if it may have been billed.
type Finished struct {
	Pool  Pool
	Model string // as it was requested, of the target if it was routed

	Priority      Priority
	OperationType OperationType
	Tenant        string
	Budget        string // the name of the innermost

	// InputTokens includes those that were read from a prompt cache and written to one.
	InputTokens, OutputTokens         int
	CacheReadTokens, CacheWriteTokens int
	Estimated                         bool // the provider did not report them all

	Waited time.Duration // in the queue, over the call's attempts

	Priced  bool // the model has a price
	Dollars float64

	CallID string // from paceline.WithCallID
}

// Retrying says that the Transport will send a request again.
type Retrying struct {
	Pool      Pool
	Attempt   int // the one to come, so 2 for the first retry
	Delay     time.Duration
	Status    int  // of the last response; 0 if there was none
	Throttled bool // it was a rate limit, not a failure

	Model  string // as it was requested, if that is not the pool's
	CallID string // from paceline.WithCallID
}

// LimitChanged says that a pool's limit on calls at once has changed.
type LimitChanged struct {
	Pool     Pool
	From, To int
}

// BreakerChanged says that a pool's circuit breaker has changed its state.
type BreakerChanged struct {
	Pool     Pool
	From, To circuit.State
}

// Routed says which target of a route an attempt goes to.
type Routed struct {
	Pool   Pool
	Target string
	From   string // the target of the attempt before, if that was another

	Model  string // as it was requested, if that is not the pool's
	CallID string // from paceline.WithCallID
}

// TargetChanged says that a route's target has gone out or come back. Each process sends
// it when it hears of the change.
type TargetChanged struct {
	Pool   Pool
	Target string
	Health coordinator.Health

	// Failure is the one that took it out. It is zero if the target is back, or if its
	// pool has refused calls before they were sent.
	Failure coordinator.Failure
}

// StoreLost says that the shared state is out of reach.
type StoreLost struct{ Err error }

// StoreBack says that the instance has rejoined its fleet.
type StoreBack struct{}

func (Queued) event()         {}
func (Admitted) event()       {}
func (Finished) event()       {}
func (Retrying) event()       {}
func (LimitChanged) event()   {}
func (BreakerChanged) event() {}
func (Routed) event()         {}
func (TargetChanged) event()  {}
func (StoreLost) event()      {}
func (StoreBack) event()      {}

func (e Queued) String() string { return fmt.Sprintf("%v: waiting for %s", e.Pool, e.Reason) }

func (e Admitted) String() string {
	return fmt.Sprintf("%v: admitted after %v", e.Pool, brief(e.Waited))
}

func (e Finished) String() string {
	text := fmt.Sprintf("%v: used %d tokens in and %d out", e.Pool, e.InputTokens, e.OutputTokens)
	if e.Priced {
		text += ", for " + spend.FormatDollars(e.Dollars)
	}
	if e.Estimated {
		text += ", by estimate"
	}
	return text
}

func (e Retrying) String() string {
	cause := "no response"
	switch {
	case e.Throttled:
		cause = "rate limited"
	case e.Status >= 400:
		cause = fmt.Sprint("status ", e.Status)
	case e.Status != 0:
		cause = "the answer failed"
	}
	return fmt.Sprintf("%v: %s, retrying in %v", e.Pool, cause, brief(e.Delay))
}

func (e LimitChanged) String() string {
	return fmt.Sprintf("%v: limit changed from %d to %d calls at once", e.Pool, e.From, e.To)
}

func (e BreakerChanged) String() string { return fmt.Sprintf("%v: breaker is %v", e.Pool, e.To) }

func (e Routed) String() string {
	if e.From != "" {
		return fmt.Sprintf("%v: moved from target %s to %s", e.Pool, plain.Text(e.From), plain.Text(e.Target))
	}
	return fmt.Sprintf("%v: sent to target %s", e.Pool, plain.Text(e.Target))
}

func (e TargetChanged) String() string {
	text := fmt.Sprintf("%v: target %s: %v", e.Pool, plain.Text(e.Target), e.Health)
	if why := e.Failure.String(); why != "" {
		text += " (" + why + ")"
	}
	return text
}

func (e StoreLost) String() string {
	return plain.Text(fmt.Sprint("shared state is out of reach: ", e.Err))
}

func (StoreBack) String() string { return "shared state is back" }

// brief rounds a duration to what a person cares about.
func brief(d time.Duration) time.Duration {
	if d >= 3*time.Second {
		return d.Round(time.Second)
	}
	return d.Round(10 * time.Millisecond)
}

// deliver returns a function that passes an instance's events on.
func deliver(hook func(Event), logger *slog.Logger) func(engine.Event) {
	return func(e engine.Event) {
		debug := logger.Enabled(context.Background(), slog.LevelDebug)
		if hook == nil && !debug {
			return
		}
		event := eventOf(&e)
		if event == nil {
			return
		}
		if debug {
			logger.Debug("paceline: " + event.String())
		}
		if hook != nil {
			hook(event)
		}
	}
}

// eventOf returns the public form of an event, or nil if it has none.
func eventOf(e *engine.Event) Event {
	pool, priority := poolOf(e.Pool), Priority(int(e.Priority)-int(store.Normal))
	model, id := e.Call.Model, e.Call.ID
	if model == pool.Model {
		model = ""
	}
	switch e.Kind {
	case engine.Queued:
		return Queued{pool, priority, limits[e.Reason.Cause], e.Reason.String(), e.Reason.Until, model, id}
	case engine.Admitted:
		return Admitted{pool, priority, e.Delay, model, id}
	case engine.Finished:
		return finished(pool, priority, e)
	case engine.Retrying:
		return Retrying{pool, e.Attempt, e.Delay, e.Status, e.Throttled, model, id}
	case engine.LimitChanged:
		return LimitChanged{pool, e.From, e.To}
	case engine.BreakerChanged:
		return BreakerChanged{pool, circuit.State(e.From), circuit.State(e.To)}
	case engine.Routed:
		return Routed{pool, e.Target, e.Previous, model, id}
	case engine.TargetChanged:
		return TargetChanged{pool, e.Target, cmp.Or(coordinator.Health(e.Outage), coordinator.Healthy), coordinator.Failure(e.Failure)}
	case engine.StoreLost:
		return StoreLost{e.Err}
	case engine.StoreBack:
		return StoreBack{}
	default:
		return nil
	}
}

func finished(pool Pool, priority Priority, e *engine.Event) Finished {
	u := e.Usage
	return Finished{
		Pool: pool, Model: u.Model, Priority: priority, OperationType: OperationType(u.Operation), Tenant: u.Tenant, Budget: u.Budget,
		InputTokens: u.Input, OutputTokens: u.Output, CacheReadTokens: u.Cached, CacheWriteTokens: u.Written, Estimated: u.Estimated,
		Waited: e.Delay, Priced: u.Priced, Dollars: spend.Dollars(u.Money), CallID: e.Call.ID,
	}
}
