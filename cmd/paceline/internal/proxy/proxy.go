// Package proxy is a streaming reverse proxy to a fixed set of upstreams, over a Transport
// that may hold calls back or refuse them.
package proxy

import (
	"context"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/internal/handoff"
	"github.com/paceline-go/paceline/internal/labels"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/resolver"
)

// The proxy's own headers. None with their prefix is forwarded.
const (
	headerPrefix = "Paceline-"

	PriorityHeader = headerPrefix + "Priority"  // the name of a request's priority
	SessionHeader  = headerPrefix + "Session"   // the conversation that it belongs to
	TenantHeader   = headerPrefix + "Tenant"    // for whom it is made
	BudgetHeader   = headerPrefix + "Budget"    // the name of one of the proxy's budgets
	SecretHeader   = headerPrefix + "Secret"    // for a client whose API key is its own
	TargetHeader   = headerPrefix + "Target"    // in a response, the target that gave it
	QueuedHeader   = headerPrefix + "Queued-Ms" // in a response, the wait of all its attempts
)

// The proxy's own paths, which start with OwnName.
const (
	OwnName = "paceline"

	HealthPath  = "/" + OwnName + "/health"
	MetricsPath = "/" + OwnName + "/metrics"
)

// A Proxy forwards requests. It needs its first three fields, and a call of [Proxy.Use].
type Proxy struct {
	Upstreams []Upstream
	Logger    *slog.Logger
	Metrics   *Metrics

	Secret string // what each request must present
	Run    *Run

	BodyMemory int64 // the bytes that the bodies of requests share; 0 for the default
	MaxQueue   int   // bounds the requests that wait for that memory; 0 for no bound

	limits   generations
	memory   bodyMemory
	failures failures
	cutOff   atomic.Bool // the time to drain is over
}

// A Run makes a Proxy that of one "paceline run". The secret is then part of every URL.
// Its clients are the user's own programs, so they may send any label: see package handoff.
type Run struct {
	Priority resolver.Priority // of requests that name none
	Budgets  []spend.Budget    // of all requests

	// Direct sends the requests for which the client holds a permit. Admitted again, they
	// could wait for the slots that they have. Only a budget is worth that risk.
	Direct http.RoundTripper
}

// PathOf returns what the paths that go to an upstream start with.
func (p *Proxy) PathOf(upstream Upstream) string { return p.root() + upstream.path() }

func (p *Proxy) root() string {
	if p.Run == nil {
		return ""
	}
	return handoff.Prefix + p.Secret
}

// ServeHTTP answers one request. The host that it names, in its first line or its
// Host header, has no say in where it goes.
func (p *Proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	u, admitted := p.admit(r)
	switch {
	case r.Method == http.MethodConnect:
		answer(w, problem{Status: http.StatusMethodNotAllowed, Code: "not_a_tunnel", Message: "set the client's base URL to the proxy, not its HTTPS_PROXY"})
	case u.Path == HealthPath && (admitted || p.Run == nil):
		p.Metrics.serveHealth(w)
	case !admitted:
		answer(w, p.badSecret())
	case u.Path == MetricsPath:
		p.Metrics.serve(w)
	case u.Opaque != "" || slices.Contains(strings.Split(u.Path, "/"), ".."):
		answer(w, problem{Status: http.StatusBadRequest, Code: "bad_path", Message: "the path must start with / and stay below it"})
	default:
		p.serveCall(w, r, u)
	}
}

// serveCall forwards a request, whose URL is u without the proxy's root.
func (p *Proxy) serveCall(w http.ResponseWriter, r *http.Request, u *url.URL) {
	upstream, rest, ok := p.upstreamOf(u)
	if !ok {
		answer(w, p.unknownUpstream())
		return
	}
	limits := p.limits.join()
	defer p.limits.leave(limits)
	ctx, bad := p.labels(r, &limits.Limits)
	if bad != nil {
		answer(w, *bad)
		return
	}
	c := call{proxy: p, upstream: upstream, rest: rest, host: r.Host, limits: &limits.Limits, w: w}
	if p.Run != nil {
		labelled, permit, err := handoff.Receive(ctx, r.Header)
		if err != nil {
			answer(w, problem{Status: http.StatusBadRequest, Code: "bad_labels", Message: "the labels make no sense: " + err.Error()})
			return
		}
		ctx = labelled
		c.direct = permit && len(labels.From(ctx).Budgets) == 0
	}
	c.forward(ctx, r)
}

// labels returns a request's context, with what its headers say about the call.
func (p *Proxy) labels(r *http.Request, limits *Limits) (context.Context, *problem) {
	ctx, priority := r.Context(), resolver.PriorityNormal
	if p.Run != nil {
		ctx, priority = withBudgets(ctx, p.Run.Budgets), p.Run.Priority
	}
	if name := r.Header.Get(PriorityHeader); name != "" && priority.UnmarshalText([]byte(name)) != nil {
		return nil, &problem{Status: http.StatusBadRequest, Code: "bad_priority", Message: PriorityHeader + " must be background, low, normal, high or critical"}
	}
	budgets, known := limits.selectedBudgets(r)
	if !known {
		return nil, &problem{Status: http.StatusBadRequest, Code: "bad_budget", Message: BudgetHeader + " must name a budget of the proxy's limits file"}
	}
	ctx = withBudgets(ctx, budgets)
	ctx = paceline.WithPriority(ctx, priority)
	ctx = limits.withTenant(ctx, r.Header.Get(TenantHeader))
	return paceline.WithSession(ctx, r.Header.Get(SessionHeader)), nil
}
