package resolver

import (
	"context"
	"errors"
	"time"

	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/store"
)

// A [*LimitError] matches one of these with errors.Is, or else
// context.DeadlineExceeded.
var (
	// ErrQuotaSpent means that the provider has said that no call will succeed
	// in that pool before a reset or a payment. One call in 30 s still goes, to
	// check. The call that finds this out gets the provider's own answer;
	// retry.IsQuotaSpent knows both.
	ErrQuotaSpent = judge.ErrQuotaSpent

	// ErrPaused means that the provider asked for a longer wait than a call will
	// sit out, by default 2 minutes. One call in 30 s still goes, to check.
	ErrPaused = judge.ErrPaused

	// ErrQueueFull means that [Config.MaxQueue] calls wait, none of lower priority.
	ErrQueueFull = judge.ErrQueueFull

	// ErrBudgetSpent means that what a [Budget] has spent leaves no room for the most
	// that the call may cost.
	ErrBudgetSpent = judge.ErrBudgetSpent

	// ErrNoPrice means that the call is under a [Budget] in dollars, and that its model
	// has no price. Under any budget, a request that cannot be metered gets it too, such as
	// one that opens a WebSocket.
	ErrNoPrice = judge.ErrNoPrice

	// ErrNoStore means that the shared state is out of reach, and that
	// coordinator.Config.RequireStore is set. A call under a [Budget] gets it in any
	// case, and also if the budget's record is damaged.
	ErrNoStore = judge.ErrNoStore

	// ErrBusy means that [Resolver.TryAcquire] would have had to wait, or a call whose
	// queue timeout is None.
	ErrBusy = judge.ErrBusy

	// ErrDeadlock means that a call made under [WithPermit] needs a slot in another
	// pool, and that all of those are held by work which is itself waiting for a slot.
	// That is found after 5 s within a process, and after 10 minutes between processes.
	// Releasing the permit lets the other work go on. The same goes for room in a [Budget].
	ErrDeadlock = judge.ErrDeadlock
)

// ErrClosed is returned by a Resolver that is shutting down or has been closed.
var ErrClosed = engine.ErrClosed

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
	LimitBudget      Limit = "budget"      // a [Budget] of the user's
	LimitRate        Limit = "rate"        // a [Rate] of the user's
	LimitBreaker     Limit = "breaker"     // an open circuit breaker, for a Transport that waits for it
)

var limits = [...]Limit{
	engine.Unknown: LimitStore, engine.Concurrency: LimitConcurrency, engine.RequestRate: LimitRequests,
	engine.TokenRate: LimitTokens, engine.Total: LimitTotal, engine.OperationCap: LimitOperation,
	engine.Pause: LimitPause, engine.Spent: LimitQuota, engine.Queue: LimitQueue, engine.Unreachable: LimitStore,
	engine.Budget: LimitBudget, engine.NamedRate: LimitRate, engine.Breaker: LimitBreaker,
}

// A LimitError is the refusal of a call that never reached the provider.
//
// A call whose deadline or queue timeout passes while it waits gets one that matches
// context.DeadlineExceeded, and gets it at once if the wait is known to be longer. Under
// a standing queue the Transport also gives one early to a call that has too little time
// left for an answer, when another call can use its turn.
type LimitError struct {
	Pool  Pool
	Limit Limit
	Until time.Time // the soonest that the limit lifts; zero if that is not known
	Err   error     // such as [ErrQuotaSpent]

	Budget string // its name, if Limit is [LimitBudget]
	Rate   string // its name, if Limit is [LimitRate]

	text string
}

func limitError(r *engine.RefusalError) error {
	return &LimitError{
		Pool: poolOf(r.Pool), Limit: limits[r.Reason.Cause], Until: r.Reason.Until, Err: r.Why,
		Budget: r.Reason.Budget, Rate: r.Reason.Rate, text: r.Error(),
	}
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

// Timeout reports whether the call's deadline or queue timeout was the cause, as a net.Error does.
func (e *LimitError) Timeout() bool { return errors.Is(e.Err, context.DeadlineExceeded) }
