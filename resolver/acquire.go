package resolver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/labels"
	"github.com/paceline-go/paceline/internal/setting"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/providerlimits"
)

// A Request describes a call that wants to be admitted.
type Request struct {
	Provider string // required; any name will do
	Model    string

	// Account is from [AccountOf]; anything else is taken for a key, and hashed. Host
	// is a gateway's host or host:port. Without them the call joins the most recently
	// used pool of that provider and model, and the Resolver keeps to that pool. So
	// set them to be sure of sharing a pool with requests that come later.
	Account string
	Host    string

	Tier string // empty to detect it

	// Where these are zero, the labels of the context apply.
	OperationType OperationType
	Priority      Priority

	// InputTokens and MaxOutputTokens are charged to the pool's token quotas by the
	// provider's rule, and reserved in any [Budget]. See [EstimateTokens].
	InputTokens     int
	MaxOutputTokens int
}

// AccountOf returns the account that an API key stands for: a truncated hash, the
// same on every machine and the same that the Transport uses, unless a header of the
// request selects an organization, project or workspace.
func AccountOf(apiKey string) string { return dialect.Account(apiKey) }

// Acquire waits until a call may go, and returns its Permit, which the caller must
// release. It returns the context's error if that is canceled, and a [*LimitError]
// if waiting is of no use: see there.
func (r *Resolver) Acquire(ctx context.Context, req Request) (*Permit, error) {
	return r.acquire(ctx, &req, 1, false)
}

// TryAcquire is like [Resolver.Acquire], but rather than wait it returns a
// [*LimitError] that matches [ErrBusy].
func (r *Resolver) TryAcquire(ctx context.Context, req Request) (*Permit, error) {
	return r.acquire(ctx, &req, 1, true)
}

// AcquireBatch returns permits for up to n such calls: as many as are free, and at
// most 4,096. It waits only if none is.
func (r *Resolver) AcquireBatch(ctx context.Context, req Request, n int) ([]*Permit, error) {
	if n < 1 {
		return nil, fmt.Errorf("resolver: asked for %d permits; want at least 1", n)
	}
	first, err := r.acquire(ctx, &req, n, false)
	if err != nil {
		return nil, err
	}
	permits := []*Permit{first}
	for _, other := range first.permit.Others() {
		permits = append(permits, &Permit{other})
	}
	return permits, nil
}

func (r *Resolver) acquire(ctx context.Context, req *Request, count int, try bool) (*Permit, error) {
	if strings.TrimSpace(req.Provider) == "" {
		return nil, errNoProvider
	}
	if req.InputTokens < 0 || req.MaxOutputTokens < 0 {
		return nil, fmt.Errorf("resolver: the tokens are %d in and %d out; want neither to be negative", req.InputTokens, req.MaxOutputTokens)
	}
	ask := engine.Request{
		Tier: req.Tier, Count: count, Try: try, MaxWait: setting.DefaultMaxWait,
		Estimate: dialect.Estimate{Text: req.InputTokens, MaxOutput: req.MaxOutputTokens},
	}
	given := labels.From(ctx)
	given.Priority, given.Operation = cmp.Or(int(req.Priority), given.Priority), cmp.Or(int(req.OperationType), given.Operation)
	if err := given.Fill(&ask); err != nil {
		return nil, err
	}
	var provider string
	if given.Pool == "" {
		r.engine().Namer.NameQuery(ctx, &ask, store.Identity{Provider: req.Provider, Host: req.Host, Model: req.Model, Account: req.Account})
		provider = ask.Pool.Provider
	} else {
		provider = providerlimits.Canonical(req.Provider)
	}
	ask.Rule = dialect.RuleFor(provider, dialect.Other)
	ask.Call = spend.Call{Provider: provider, Model: req.Model, Estimate: ask.Estimate}
	permit, err := admit(ctx, r.engine(), &ask, given.Terms())
	if err != nil {
		return nil, err
	}
	return &Permit{permit}, nil
}

// admit holds a request to the terms of its context, if there are any, and waits for its permit.
func admit(ctx context.Context, e *engine.Engine, ask *engine.Request, terms engine.Terms) (permit *engine.Permit, err error) {
	if !terms.Any() {
		return e.Acquire(ctx, ask)
	}
	ticket := e.NewTicket(ctx, terms, ask)
	ask.Ticket = ticket
	err = ticket.WaitForRates(ask)
	if err == nil {
		permit, err = e.Acquire(ticket.Context(ctx), ask)
	}
	return permit, ticket.End(err)
}

// A Permit is the right to have one call in flight. It is safe for concurrent use.
type Permit struct{ permit *engine.Permit }

// Release frees the permit's slot. After Release or Finish it does nothing, so it
// can be deferred. Under a [Budget] it spends the call's reservation, since nothing
// says that the call cost less.
func (p *Permit) Release() {
	if p != nil && p.permit != nil {
		p.permit.Release()
	}
}

// An Outcome is what came of a call.
type Outcome struct {
	// Err is nil for a success. Otherwise it is judged as by retry.Classify, and the
	// pool learns from it as from a response to the Transport: rate limits and
	// overloads slow it down or pause it, and a spent quota has further calls refused
	// with [ErrQuotaSpent] until its reset.
	Err error

	// InputTokens and OutputTokens, if either is set, replace the estimate.
	InputTokens, OutputTokens int

	// These are the parts of InputTokens that were read from a prompt cache, and
	// written to one.
	CacheReadTokens, CacheWriteTokens int

	// NotSent says that the permit went unused, so that it adds nothing to usage or
	// to any [Budget]. The other fields are then ignored. There is no need for it if Err
	// shows that the provider refused the call, or was never reached.
	NotSent bool
}

// Finish is Release for a call whose outcome is known, from which the fleet learns.
func (p *Permit) Finish(outcome Outcome) {
	if p == nil || p.permit == nil {
		return
	}
	defer p.permit.LastAttempt()
	if outcome.NotSent {
		p.permit.Finish(&control.Report{Release: true}, &spend.Outcome{NotRun: true})
		return
	}
	report := control.Report{
		Judged:   true,
		Release:  true,
		Finished: true,
		HasUsage: outcome.InputTokens > 0 || outcome.OutputTokens > 0,
		Usage:    dialect.Usage{Input: max(0, outcome.InputTokens), Output: max(0, outcome.OutputTokens)},
	}
	report.Usage.Cached, report.Usage.Written = outcome.CacheReadTokens, outcome.CacheWriteTokens
	cost := spend.Outcome{NotRun: true, Reported: report.HasUsage, Cut: outcome.Err != nil && !report.HasUsage, Usage: report.Usage}
	if _, local := errors.AsType[*LimitError](outcome.Err); local {
		report.Verdict.Kind = dialect.Final // a nested call's refusal says nothing of this pool
	} else {
		j := judge.Error(outcome.Err)
		report.Verdict, report.TimedOut = j.Verdict, j.TimedOut
		cost.NotRun = j.NotRun() || judge.NeverSent(outcome.Err)
	}
	p.permit.Finish(&report, &cost)
}

// WithPermit returns a context for work done under a permit. A call made with that
// context, through the same Resolver, borrows the permit's slot instead of taking
// a second, so nested work is not counted twice and cannot wait for itself. While
// the slot is on loan, further calls wait for it or for one of their own.
//
// The permit and each nested call all count toward the rates. A call for a pool in
// which none of the permits around it has a slot also needs one there, so nest pools
// in one order, as with locks: if work that fills pool A and calls B waits on work
// that fills B and calls A, one of those calls is refused with [ErrDeadlock].
func WithPermit(ctx context.Context, p *Permit) context.Context {
	if p == nil {
		return ctx
	}
	return engine.WithPermit(ctx, p.permit)
}
