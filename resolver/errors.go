package resolver

import (
	"context"
	"errors"
	"time"

	"github.com/paceline-go/paceline/internal/instance"
	"github.com/paceline-go/paceline/internal/refusal"
	"github.com/paceline-go/paceline/internal/store"
)

// A [*LimitError] matches one of these with errors.Is, or else
// context.DeadlineExceeded.
var (
	// ErrQuotaSpent means that the provider has said that no call will succeed
	// in that pool before a reset or a payment. One call in 30 s still goes, to
	// check. The call that finds this out gets the provider's own answer;
	// retry.IsQuotaSpent knows both.
	ErrQuotaSpent = refusal.ErrQuotaSpent

	// ErrPaused means that the provider asked for a longer wait than a call will
	// sit out, by default 2 minutes. One call in 30 s still goes, to check.
	ErrPaused = refusal.ErrPaused

	// ErrQueueFull means that [Config.MaxQueue] calls wait, none of lower priority.
	ErrQueueFull = refusal.ErrQueueFull

	// ErrNoStore means that the shared state is out of reach, and that
	// coordinator.Config.RequireStore is set.
	ErrNoStore = refusal.ErrNoStore

	// ErrBusy means that [Resolver.TryAcquire] would have had to wait.
	ErrBusy = refusal.ErrBusy
)

// ErrClosed is returned by a Resolver that has been closed.
var ErrClosed = instance.ErrClosed

var errNoProvider = errors.New("resolver: Provider is empty; want a name such as \"openai\"")

// A Pool is what one quota covers.
type Pool struct {
	Provider string `json:"provider"` // for a host that is not known, the host
	Model    string `json:"model"`
	Host     string `json:"host,omitempty"`
	Account  string `json:"account,omitempty"` // as from [AccountOf]
	Lane     string `json:"lane,omitempty"`    // such as "count_tokens", which has a quota of its own
}

func poolOf(id store.Identity) Pool { return Pool{id.Provider, id.Model, id.Host, id.Account, id.Name} }

// String returns a name such as "openai/gpt-4o", which is safe to print.
func (p Pool) String() string {
	return store.Identity{Provider: p.Provider, Model: p.Model, Name: p.Lane}.String()
}

// A Limit is a kind of thing that holds calls up.
type Limit string

// The limits.
const (
	LimitConcurrency Limit = "concurrency" // calls at once in the pool
	LimitRequests    Limit = "requests"    // the pool's rate of requests
	LimitTokens      Limit = "tokens"      // the pool's rate of tokens
	LimitTotal       Limit = "total"       // calls at once in the fleet
	LimitOperation   Limit = "operation"   // the cap of an operation type, or of all together
	LimitPause       Limit = "pause"       // a wait that follows a refusal
	LimitQuota       Limit = "quota"       // credit, or a day's or a month's allowance
	LimitQueue       Limit = "queue"       // the bound on waiting calls
	LimitStore       Limit = "store"       // the shared state, which has not answered
)

var limits = [...]Limit{
	instance.Unknown: LimitStore, instance.Concurrency: LimitConcurrency, instance.RequestRate: LimitRequests,
	instance.TokenRate: LimitTokens, instance.Total: LimitTotal, instance.OperationCap: LimitOperation,
	instance.Pause: LimitPause, instance.Spent: LimitQuota, instance.Queue: LimitQueue, instance.Unreachable: LimitStore,
}

// A LimitError is the refusal of a call that never reached the provider.
//
// A call whose deadline passes while it waits gets one that matches
// context.DeadlineExceeded, and gets it at once if the wait is known to be longer.
type LimitError struct {
	Pool  Pool
	Limit Limit
	Until time.Time // the soonest that the limit lifts; zero if that is not known
	Err   error     // such as [ErrQuotaSpent]

	text string
}

func limitError(r *instance.RefusalError) error {
	return &LimitError{Pool: poolOf(r.Pool), Limit: limits[r.Hold.Cause], Until: r.Hold.Until, Err: r.Why, text: r.Error()}
}

// Error names the pool and the limit, with its figure, and says until when.
func (e *LimitError) Error() string {
	if e.text == "" {
		return "paceline: " + e.Pool.String() + ": held up by the " + string(e.Limit) + " limit"
	}
	return e.text
}

// Unwrap returns Err.
func (e *LimitError) Unwrap() error { return e.Err }

// Timeout reports whether the call's deadline was the cause, as a net.Error does.
func (e *LimitError) Timeout() bool { return errors.Is(e.Err, context.DeadlineExceeded) }
