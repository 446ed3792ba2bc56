package paceline

import (
	"cmp"
	"errors"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/internal/roundtrip"
	"github.com/paceline-go/paceline/internal/setting"
	"github.com/paceline-go/paceline/resolver"
	"github.com/paceline-go/paceline/retry"
)

// In a Transport zero asks for the default. These ask for the extremes, in the
// fields that say so.
const (
	None      = setting.None
	Unlimited = setting.Unlimited
)

// A Transport is an [http.RoundTripper] that keeps requests within the provider's
// limits. The zero value is ready to use. It is safe for concurrent use, and its
// fields must not change after the first request.
//
// Each request belongs to a pool: its host, account and model. It waits for a slot
// and for room in the pool's rates, and holds the slot until its response's body
// ends, fails or is closed, or its context is done. Time spent waiting counts
// against the context's deadline and [http.Client.Timeout]; prefer the first, since
// the second may hide which limit the request was waiting for.
//
// A GET that is answered with a stream of events gives its slot back at the headers,
// since it may stay open for hours and is no call to a model.
//
// A request to a URL that "paceline run" has given the program goes straight to Base,
// with its context's labels. The run admits and retries it, so no other field applies.
//
// A host that is not known, such as a gateway or a test server, is a provider of its
// own. To give it another's presets and overrides, name it in the Hosts of
// [resolver.Config.ProviderLimits].
//
// The caller gets the provider's last response, whole. One that the Transport has
// given up on has the header "X-Should-Retry: false", so that the official SDKs do
// not multiply the attempts. A request that is refused before it is first sent
// gets a [*resolver.LimitError] or a [*circuit.OpenError].
//
// A server that ignores Idempotency-Key may run a re-sent request twice, and LLM
// providers do not document it. So requests that create files, batches and the like
// are re-sent only if they surely did not run; see [WithAtMostOnce].
//
// # Setting a field to its default
//
// Left at zero, a few fields let Paceline use its judgement. Any other value is taken at its
// word, even the one that is documented as the default:
//
//	Field                        At zero                         Set, to any value
//	Retry.MaxThrottleRetries     retries go on past 5 while the  no more than that
//	                             pool has calls accepted
//	Retry.BudgetRatio,           the budget binds only while     it always binds
//	  Retry.BudgetFloor          most attempts fail
//	Breaker.Threshold, OpenFor,  opens only if most attempts     opens after Threshold failures
//	  MaxOpenFor                 fail; probes after 1 s to 30 s  in a row, for OpenFor
//	Base                         a copy of http.DefaultTransport that one, as it is
//	                             with more idle connections
//	resolver.Config.MaxTotalLLM  8 is where a new pool starts    a cap that is never passed
//	An override's Concurrency,   the preset is a guess, which    a cap that is never passed
//	  RPM or TPM                 headers and successes lift
type Transport struct {
	// Base sends the requests. The default is [http.DefaultTransport]. Unless the program has
	// replaced that, a copy is used that keeps 1,024 idle connections in place of 2 for each
	// host, and pings an HTTP/2 connection that has been silent for 30 s. A later change to a
	// field of http.DefaultTransport puts the original back in use. To change its
	// TLSClientConfig later, assign a new one.
	//
	// A request that it leads to another Transport with the same Resolver goes
	// straight through that one, whose other fields do not apply. Set Base on a
	// Transport that is itself under middleware in http.DefaultTransport, or that
	// middleware runs twice.
	Base http.RoundTripper

	// Resolver admits them. The default is [resolver.Default].
	Resolver *resolver.Resolver

	// Routes let several deployments serve the requests for one base URL. If it is nil,
	// those of the limits file apply.
	Routes []Route

	// Retry says how often and how soon to try again. Its MaxWait is also the
	// longest pause of the pool that a request waits out.
	//
	// Where its figures are left at zero, the Transport is more patient than the policy
	// alone. The budget binds only while most attempts fail. And while the pool still has
	// calls accepted, a throttled request goes on past its count, for MaxWait in all.
	Retry retry.Policy

	// Breaker configures each pool's circuit breaker, which Transports with the
	// same Resolver and settings share. A failure is a request whose last attempt
	// ended in a server or network error. A [Route] has one breaker for all its
	// targets, which counts the requests that failed at every one.
	//
	// Unless Threshold, OpenFor or MaxOpenFor is set, the breaker first probes after 1 s
	// and doubles that up to 30 s. It then opens only if most attempts fail, and one
	// request that always fails does not open it against the others.
	Breaker circuit.Config

	// While a breaker is open, requests fail at once. With Fallback they go there
	// instead, and otherwise with WaitForBreaker they wait for it. For a [Route], that
	// is when every target is out. Fallback gets the caller's own request, with the
	// caller's credentials. No budget or rate counts it, unless Fallback is a Transport too.
	Fallback       http.RoundTripper
	WaitForBreaker bool

	// AttemptTimeout bounds the time from sending a request until its response
	// begins, and StallTimeout each wait for more of the body. Neither counts time
	// in the queue. An attempt that times out before the caller has been given
	// anything is retried. By default there are no such bounds.
	AttemptTimeout time.Duration
	StallTimeout   time.Duration

	// MaxBuffer is how many bytes of a request's body are held in memory, to read
	// its model and size and, if it has no GetBody, to send it again. A larger body
	// without GetBody is sent once. The default is 32 MiB; Unlimited is accepted,
	// and with None no body is read, so a model that it names goes unseen.
	MaxBuffer int64

	// DisableIdempotencyKey stops the Transport from adding an Idempotency-Key,
	// the same on every attempt, to each POST and PATCH that has none.
	DisableIdempotencyKey bool

	// RespondToRefusals turns each refusal into the response that "paceline proxy" would
	// give, for frameworks that hide or retry a transport's errors. That is a 429 for a
	// limit, a 402 for a spent budget, and a 503 for an open breaker, a route with no target
	// or a Resolver that is closed. It has a JSON error that says why, "X-Should-Retry: false"
	// and, for a 429, a 503 or a budget that renews, Retry-After. Other errors, such as the
	// network's or a canceled context's, stay errors.
	RespondToRefusals bool

	checked atomic.Value // of *checkedRoutes
}

// RoundTrip implements [http.RoundTripper].
func (t *Transport) RoundTrip(req *http.Request) (*http.Response, error) {
	client, err := t.client()
	if err != nil {
		return roundtrip.Fail(req, err)
	}
	config := t.config(t.base(req))
	resp, err := client.RoundTrip(&config, req)
	err = publicError(err)
	if err != nil && t.RespondToRefusals {
		if refusal, ok := refusalOf(err); ok {
			return refusal.Response(req), nil
		}
	}
	return resp, err
}

// refusalOf returns an error in the terms of HTTP, or false if it is no refusal.
func refusalOf(err error) (roundtrip.Refusal, bool) {
	if failure, ok := errors.AsType[*RouteError](err); ok {
		probes := make([]time.Time, len(failure.Targets))
		for i, target := range failure.Targets {
			probes[i] = target.NextProbe
		}
		return roundtrip.RouteRefusal(err, probes), true
	}
	if limit, ok := errors.AsType[*LimitError](err); ok && !errors.Is(err, circuit.ErrOpen) {
		return roundtrip.LimitRefusal(err, limit.Until), true
	}
	return roundtrip.OtherRefusal(err)
}

// Validate returns an error for the first of t's fields that is not valid, so that a program
// can stop at its start and not at its first request. Without a Resolver it also checks the
// environment, by making [resolver.Default]. It sends nothing.
func (t *Transport) Validate() error {
	if _, err := t.client(); err != nil {
		return err
	}
	config := t.config(nil)
	return cmp.Or(config.Validate(), t.Breaker.Validate())
}

// CloseIdleConnections passes the call of [http.Client.CloseIdleConnections] on.
func (t *Transport) CloseIdleConnections() {
	// Any default but net/http's own might lead back here.
	base := t.base(nil)
	if _, plain := base.(*http.Transport); t.Base == nil && !plain {
		base = roundtrip.OriginalTransport
	}
	all := []http.RoundTripper{base, t.Fallback}
	for _, r := range t.Routes {
		for _, target := range r.Targets {
			all = append(all, target.Base)
		}
	}
	for _, next := range all {
		if closer, ok := next.(interface{ CloseIdleConnections() }); ok {
			closer.CloseIdleConnections()
		}
	}
}

func (t *Transport) client() (*roundtrip.Client, error) {
	r := t.Resolver
	if r == nil {
		var err error
		if r, err = resolver.Default(); err != nil {
			return nil, err
		}
	}
	if client := roundtrip.ClientOf(r); client != nil {
		return client, nil
	}
	return nil, errors.New("paceline: Resolver is the zero value; use resolver.New")
}

// config returns t's fields as they apply to a request that base sends.
func (t *Transport) config(base http.RoundTripper) roundtrip.Config {
	config := roundtrip.Config{
		Transport: t, Base: base, DefaultBase: t.Base == nil, OwnRoutes: t.Routes != nil,
		Retry: &t.Retry, Breaker: &t.Breaker, Fallback: t.Fallback, WaitForBreaker: t.WaitForBreaker,
		AttemptTimeout: t.AttemptTimeout, StallTimeout: t.StallTimeout,
		MaxBuffer: t.MaxBuffer, DisableIdempotencyKey: t.DisableIdempotencyKey,
	}
	if len(t.Routes) > 0 {
		config.Routes, config.RoutesErr = t.routes()
	}
	return config
}

// base returns what sends a request.
func (t *Transport) base(req *http.Request) http.RoundTripper {
	if t.Base != nil {
		return t.Base
	}
	// The program may have put t or another of us there.
	if installed, ok := http.DefaultTransport.(*Transport); ok {
		return cmp.Or(installed.Base, roundtrip.WithIdleConnections(roundtrip.OriginalTransport, req))
	}
	return roundtrip.WithIdleConnections(http.DefaultTransport, req)
}
