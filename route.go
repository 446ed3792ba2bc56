package paceline

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/roundtrip"
	"github.com/paceline-go/paceline/internal/route"
)

// A Route lets several deployments serve the requests for one base URL, as if they were
// one. Use it for capacity that you are entitled to: providers' terms forbid multiplying
// accounts to get round a limit.
//
// A call goes to whichever target can admit it first. If it meets anything there that may be
// the target's fault, and no answer has begun, it moves to another at once; each target has
// its own count of retries. A target is left out by every process, until a probe gets an
// answer, if its key is rejected, its quota is spent, or it fails three calls in a row while
// its peers do better. A request that fails everywhere counts against none.
//
// A call can still be lost if its answer fails after it has begun, if its target hangs and
// [Transport.AttemptTimeout] is not set, or if it may not be sent again.
//
// A request that refers to an object on one server, such as a previous response, a file or
// encrypted reasoning, goes to the target that made it. See also [WithSession].
//
// Targets get nothing that identifies the caller: no header or query parameter whose name
// speaks of a key, token, cookie, organization, project or the like. A request that is
// already signed is not routed, since its signature holds only where it was going.
type Route struct {
	// URL is a base URL, such as "https://api.openai.com/v1". The route takes the requests
	// under it. Where several routes would, the longest URL wins, and then one with a Model.
	URL string

	// Model, if set, narrows the route to the requests for that model.
	Model string

	// Targets must all speak the caller's API. Nothing is translated.
	Targets []Target

	// SpillAfter is how long a call waits for the lower ranks, or for its session's target,
	// before others may take it. The default is 1 s; None and Unlimited are accepted.
	SpillAfter time.Duration
}

// A Target is one deployment of a [Route]. Printing it, or encoding it as JSON, leaves out its key.
type Target struct {
	// Name is for [TargetOf], reports and errors. The default is the URL's host. The name
	// and the host are how processes know the target, so all should use the same.
	Name string

	// URL takes the place of the route's in each request. It may have a query, such as
	// an api-version.
	URL string

	// Key is sent in the header that the target's provider expects. With none, the request
	// has no credentials but those that Base adds.
	Key string `json:"-"`

	// Model, if set, replaces the model that the request names, in its body or its path.
	// Nothing else in a body is ever changed.
	Model string

	// Rank keeps a target in reserve: it takes only what lower ranks cannot serve within
	// the route's SpillAfter.
	Rank int

	// Base sends the target's requests in place of the Transport's, and may sign or
	// authorize them.
	Base http.RoundTripper `json:"-"`
}

// Format implements [fmt.Formatter], and hides the key under every verb.
func (t Target) Format(f fmt.State, _ rune) {
	url, _, _ := strings.Cut(t.URL, "?")
	if strings.Contains(url, "@") {
		url = "(hidden)"
	}
	key := ""
	if t.Key != "" {
		key = "(hidden)"
	}
	_, _ = io.WriteString(f, fmt.Sprintf("{Name:%q URL:%q Key:%q Model:%q Rank:%d}", t.Name, url, key, t.Model, t.Rank)) // fmt keeps the error
}

// TargetOf returns the name of the target that gave a response, or "" if no route took
// its request.
func TargetOf(resp *http.Response) string { return roundtrip.TargetOf(resp) }

// ErrUnknownOrigin is the error for a request that refers to an object, such as a previous
// response or a file, when no one target of its route is known to have that.
var ErrUnknownOrigin = roundtrip.ErrUnknownOrigin

// A RouteError says that no target of a route could take a call, and that none gave a
// response worth returning.
type RouteError struct {
	URL     string // the route's
	Targets []TargetState
}

// A TargetState is why one target did not serve a call.
type TargetState struct {
	Name      string
	Health    coordinator.Health
	NextProbe time.Time // from when a call may test it; zero if it is healthy
	Err       error     // what this call met there; nil if it was not tried, or got a response
}

// Error names each target and its state.
func (e *RouteError) Error() string {
	states := make([]string, len(e.Targets))
	for i, t := range e.Targets {
		states[i] = fmt.Sprintf("%s: %v", t.Name, t.Health)
		if t.Err != nil {
			states[i] += fmt.Sprintf(" (%s)", strings.TrimPrefix(t.Err.Error(), "paceline: "))
		}
	}
	return fmt.Sprintf("paceline: no target of %s can take the call: %s", e.URL, strings.Join(states, "; "))
}

// Unwrap returns the targets' errors, so [errors.Is] matches what any of them met.
func (e *RouteError) Unwrap() (errs []error) {
	for _, t := range e.Targets {
		if t.Err != nil {
			errs = append(errs, t.Err)
		}
	}
	return errs
}

// publicError gives the error of a route its public type, and leaves any other as it is.
func publicError(err error) error {
	failure, ok := err.(*roundtrip.RouteError) //nolint:errorlint // it is never wrapped
	if !ok {
		return err
	}
	public := &RouteError{URL: failure.URL}
	for _, state := range failure.Targets {
		public.Targets = append(public.Targets, TargetState(state))
	}
	return public
}

// checkedRoutes is the outcome of checking a Transport's Routes.
type checkedRoutes struct {
	of    []Route
	table route.Table
	err   error
}

// routes returns t.Routes in their checked form. There must be some.
func (t *Transport) routes() (route.Table, error) {
	checked, _ := t.checked.Load().(*checkedRoutes)
	if checked != nil && len(checked.of) == len(t.Routes) && &checked.of[0] == &t.Routes[0] { // t may be a copy with others
		return checked.table, checked.err
	}
	checked = &checkedRoutes{of: t.Routes}
	var table route.Builder
	for i, r := range t.Routes {
		next := &route.Route{URL: r.URL, Model: r.Model, SpillAfter: r.SpillAfter}
		for _, t := range r.Targets {
			next.Targets = append(next.Targets, &route.Target{Name: t.Name, URL: t.URL, Key: t.Key, Model: t.Model, Rank: t.Rank, Base: t.Base})
		}
		if err := table.Add(next); err != nil {
			checked.err = fmt.Errorf("paceline: Routes[%d]: %w", i, err)
			break
		}
	}
	checked.table = table.Table()
	t.checked.Store(checked)
	return checked.table, checked.err
}
