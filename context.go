package paceline

import (
	"cmp"
	"context"
	"time"

	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/labels"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/resolver"
)

// WithPriority returns a context whose requests wait with a priority.
func WithPriority(ctx context.Context, p resolver.Priority) context.Context {
	return labels.With(ctx, func(l *labels.Labels) { l.Priority = int(p) })
}

// WithOperation returns a context whose requests count against the caps of an
// operation type.
func WithOperation(ctx context.Context, op resolver.OperationType) context.Context {
	return labels.With(ctx, func(l *labels.Labels) { l.Operation = int(op) })
}

// WithPool returns a context whose requests and permits share one pool, whatever
// their host, key and model. For keys or models of one provider that share a quota,
// prefer Shared in [resolver.Config.ProviderLimits], which keeps their overrides.
//
// The name takes the place of the provider, in reports and in overrides such as
// PI_PROVIDER_LIMIT_<NAME>_RPM. The presets and overrides of the real provider and
// model do not apply.
func WithPool(ctx context.Context, name string) context.Context {
	return labels.With(ctx, func(l *labels.Labels) { l.Pool = name })
}

// WithSession returns a context whose requests belong to one conversation. In every
// process they prefer the same target of a [Route], which keeps its prompt cache warm.
// Without a session, a request's prompt_cache_key or an agent's session header does the same.
func WithSession(ctx context.Context, id string) context.Context {
	return labels.With(ctx, func(l *labels.Labels) { l.Session = id })
}

// WithAtMostOnce returns a context whose requests are sent again only if they
// surely did not run: after a 429, or when no connection was made. They also
// move to another target of a [Route] when one rejects its key or has no credit.
func WithAtMostOnce(ctx context.Context) context.Context {
	return labels.With(ctx, func(l *labels.Labels) { l.Once = true })
}

// WithBudget returns a context whose requests and permits are held to a budget, as well
// as to any that ctx has. If the budget is not valid, each fails with an error that says
// why. Requests that call no model, such as those that count tokens, are free.
func WithBudget(ctx context.Context, budget resolver.Budget) context.Context {
	b, err := spend.NewBudget(budget.Name, budget.Dollars, int64(budget.Tokens), spend.Period(budget.Per))
	return labels.With(ctx, func(l *labels.Labels) {
		l.Budgets, l.Invalid = spend.Nest(l.Budgets, b), cmp.Or(l.Invalid, err)
	})
}

// WithTenant returns a context whose requests and permits are made for a tenant, such as a
// customer. Within a process and a priority, the tenants that wait take turns: by tokens
// if a limit on tokens binds, and otherwise by calls. Calls without one are a tenant too.
func WithTenant(ctx context.Context, id string) context.Context {
	return labels.With(ctx, func(l *labels.Labels) { l.Tenant = id })
}

// WithRate returns a context whose requests and permits are held to a rate, as well as to any
// that ctx has. If the rate is not valid, each fails with an error that says why.
func WithRate(ctx context.Context, rate resolver.Rate) context.Context {
	r, err := engine.NewRate(rate.Name, rate.RPM, rate.TPM, rate.Burst)
	return labels.With(ctx, func(l *labels.Labels) {
		l.Rates, l.Invalid = engine.NestRates(l.Rates, r), cmp.Or(l.Invalid, err)
	})
}

// WithQueueTimeout returns a context whose requests and permits each wait at most d in all
// before their first attempt: for rates, budgets, pools and breakers. Unlike a deadline, it
// bounds neither the answer nor a retry.
//
// A call that would wait longer gets a [*LimitError] that matches [context.DeadlineExceeded],
// and gets it at once if that is known. With [None], or any other d below zero, a call that
// cannot go at once gets one that matches [resolver.ErrBusy]. Zero and [Unlimited] remove
// the timeout that ctx has.
func WithQueueTimeout(ctx context.Context, d time.Duration) context.Context {
	return labels.With(ctx, func(l *labels.Labels) { l.QueueTimeout = d })
}

// WithCallID returns a context whose requests and permits have an ID in their events, such as
// that of the request which a service is answering. It is neither sent nor stored. See
// [resolver.Config.OnEvent].
func WithCallID(ctx context.Context, id string) context.Context {
	return labels.With(ctx, func(l *labels.Labels) { l.CallID = id })
}
