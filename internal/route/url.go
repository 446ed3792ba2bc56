package route

import (
	"cmp"
	"errors"
	"net/url"
	"strings"

	"github.com/paceline-go/paceline/internal/dialect"
)

// Under returns the routes that a URL is under, whatever their model.
func (t Table) Under(u *url.URL) (routes Table) {
	origin := originOf(u)
	for _, r := range t {
		if r.origin == origin && pathIsUnder(u, r.url) {
			routes = append(routes, r)
		}
	}
	return routes
}

// For returns the first route that takes a model, or nil.
func (t Table) For(model string) *Route {
	for _, r := range t {
		if r.Model == "" || strings.EqualFold(r.Model, model) {
			return r
		}
	}
	return nil
}

// Origin returns the scheme and host that all the routes have, or nil if they differ.
func (t Table) Origin() *url.URL {
	for _, r := range t {
		if r.origin != t[0].origin {
			return nil
		}
	}
	if len(t) == 0 {
		return nil
	}
	return &url.URL{Scheme: t[0].url.Scheme, Host: t[0].url.Host}
}

// An origin is a URL's scheme, host and port, spelled in one way.
type origin struct{ scheme, host, port string }

func originOf(u *url.URL) origin {
	usual := "443"
	if u.Scheme == "http" {
		usual = "80"
	}
	return origin{u.Scheme, strings.ToLower(strings.TrimSuffix(u.Hostname(), ".")), cmp.Or(u.Port(), usual)}
}

func pathIsUnder(u, base *url.URL) bool {
	rest, ok := strings.CutPrefix(u.Path, base.Path)
	return ok && (rest == "" || rest[0] == '/')
}

// climbs reports whether some server would take a path to lead upward.
func climbs(path string) bool {
	for segment := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' || r == '\\' }) {
		segment, _, _ = strings.Cut(segment, ";")
		if strings.ReplaceAll(strings.ToLower(segment), "%2e", ".") == ".." {
			return true
		}
	}
	return false
}

// A Rest is what follows the base in a URL.
type Rest struct{ Path, RawPath, Query string }

// ErrClimbs refuses a path that could take a target's key out of its base URL.
var ErrClimbs = errors.New(`the request's path has a ".." in it`)

// Rest returns what follows the route's URL in one that is under it. It has no query.
func (r *Route) Rest(u *url.URL) (Rest, error) { return restOf(u, r.url) }

// Rest is [Route.Rest] for a URL that may be under the target's own.
func (t *Target) Rest(u *url.URL) (rest Rest, ok bool) {
	if originOf(u) != originOf(t.url) || !pathIsUnder(u, t.url) {
		return Rest{}, false
	}
	rest, err := restOf(u, t.url)
	return rest, err == nil
}

func restOf(u, base *url.URL) (Rest, error) {
	rest := Rest{Path: u.Path[len(base.Path):]}
	if climbs(rest.Path) {
		return Rest{}, ErrClimbs
	}
	if u.RawPath != "" { // package url ignores it unless it agrees with Path
		rest.RawPath = strings.TrimPrefix(u.RawPath, base.EscapedPath())
	}
	return rest, nil
}

// Join returns the URL of a request to the target. Its own query wins over the caller's.
func (t *Target) Join(method string, rest Rest) *url.URL {
	u := *t.url
	if t.Model != "" {
		rest.Path = dialect.WithModel(method, rest.Path, t.Model)
		rest.RawPath = dialect.WithModel(method, rest.RawPath, url.PathEscape(t.Model))
	}
	u.Path += rest.Path
	if rest.RawPath != "" || u.RawPath != "" {
		u.RawPath = t.url.EscapedPath() + cmp.Or(rest.RawPath, rest.Path)
	}
	if u.RawQuery == "" {
		u.RawQuery = rest.Query
		return &u
	}
	own := u.Query()
	if query := dialect.FilterQuery(rest.Query, func(name, _ string) bool { return !own.Has(name) }); query != "" {
		u.RawQuery += "&" + query
	}
	return &u
}
