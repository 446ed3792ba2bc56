package roundtrip

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/route"
)

// A reading is what a request that may be routed says about itself.
type reading struct {
	routes     route.Table // that its URL is under
	redirected *via        // the target that has redirected it to itself, if one has
	body       dialect.Body
	ties       dialect.Ties
}

// newRouter returns nil if no route can take the request, whatever its body says.
func (c *call) newRouter() *router {
	table := c.engine.Policy.Routes
	if c.config.OwnRoutes {
		table = c.config.Routes
	}
	if len(table) == 0 {
		return nil
	}

	// http.Client follows a redirect with the caller's headers, and keeps most kinds of key.
	from := redirectedVia(c.req)
	if from != nil {
		c.req = withoutCredentials(c.req)
		if _, ok := from.target.Rest(c.req.URL); ok {
			return &router{reading: reading{redirected: from}}
		}
	}
	routes := table.Under(c.req.URL)
	if len(routes) == 0 || dialect.IsSigned(c.req) {
		return nil
	}
	return &router{reading: reading{routes: routes}}
}

// read takes what is needed of the body, which is only lent.
func (r *reading) read(req *http.Request, body []byte, opts dialect.Options) dialect.Call {
	r.body.Bytes, r.ties = body, dialect.ReadTies(body)
	about := r.body.Identify(req, "", opts)
	r.body.Release()
	return about
}

// plan gives the router a leg for each target that the call may go to. It reports false if
// no route takes the call after all.
func (r *router) plan(c *call, session string) (routed bool, err error) {
	r.call, r.session = *c, cmp.Or(session, r.ties.CacheKey, dialect.SessionOf(c.req.Header))
	targets, rest, err := r.findTargets()
	switch {
	case err != nil:
		return true, fmt.Errorf("paceline: route %s: %w", cmp.Or(r.route, r.routes[0]).URL, err)
	case len(targets) == 0:
		return false, nil
	}

	header, query := dialect.WithoutCredentials(c.req)
	rest.Query = query
	// net/http then asks for gzip and undoes it, which leaves ids and keys in plain sight.
	delete(header, "Accept-Encoding")
	r.legs = make([]leg, len(targets))
	for i, target := range targets {
		if target.Model != "" && c.about.Model == "" && c.about.API != dialect.Other && c.payload.Partial() {
			return true, fmt.Errorf("paceline: route %s: target %q replaces the model, which is not within the request's first MaxBuffer bytes", r.route.URL, target.Name)
		}
		r.initLeg(&r.legs[i], target, rest, header)
	}
	r.call.payload = c.payload.Lend()
	return true, nil
}

// findTargets sets the route, and returns those of its targets that may serve the call.
func (r *router) findTargets() (targets []*route.Target, rest route.Rest, err error) {
	url := r.call.req.URL
	if from := r.redirected; from != nil {
		r.route = from.route
		rest, _ = from.target.Rest(url)
		return []*route.Target{from.target}, rest, nil
	}

	// A request about an object names no model, so any route under its URL may have made that.
	model, candidates := r.call.about.Model, r.routes
	r.route = r.routes.For(model)
	switch {
	case r.route == nil && model != "":
		return nil, rest, nil
	case model != "":
		candidates = route.Table{r.route}
	}
	if r.route != nil {
		targets = r.route.Targets
	}
	rest, err = cmp.Or(r.route, r.routes[0]).Rest(url)
	if err != nil {
		return nil, rest, err
	}
	r.ties.ReadPath(rest.Path)
	if len(targets) != 1 || len(candidates) > 1 {
		if len(r.ties.IDs) > 0 {
			targets, err = r.findOwner(candidates)
		} else if owner := r.findHinted(candidates); owner != nil {
			targets = []*route.Target{owner}
		}
	}
	if err != nil || r.route == nil {
		return nil, rest, err
	}
	rest, err = r.route.Rest(url)
	return targets, rest, cmp.Or(err, r.route.Unset)
}

// findOwner sets the route, and returns the one target that has all the objects that the
// request refers to. An object that no route is known to have made is left to where the
// request would go anyway, if that is one place.
func (r *router) findOwner(candidates route.Table) ([]*route.Target, error) {
	var owner *route.Target
	usual := r.route
	for _, id := range r.ties.IDs {
		hash, known, err := r.call.client.origins.Recall(r.call.waitContext(), id)
		if err != nil {
			return nil, fmt.Errorf("%w: cannot look up %q: %w", ErrUnknownOrigin, id, err)
		}
		if !known {
			continue
		}
		if owner != nil && owner.Hash() != hash {
			return nil, fmt.Errorf("%w: target %q has some of them, and another has %q", ErrUnknownOrigin, owner.Name, id)
		}
		if owner == nil {
			r.route, owner = targetWith(hash, usual, candidates)
		}
		if owner == nil && usual != nil {
			return nil, fmt.Errorf("%w: %q was made by a target of another route", ErrUnknownOrigin, id)
		}
	}
	switch {
	case owner != nil:
		return []*route.Target{owner}, nil
	case usual == nil:
		return nil, nil
	case len(usual.Targets) == 1:
		return usual.Targets, nil
	}
	return nil, fmt.Errorf("%w: %q was not made through this route, or too long ago", ErrUnknownOrigin, r.ties.IDs[0])
}

// findHinted sets the route, and returns the target of the first hint whose origin is known.
// It returns nil if there is none, and the call may then go anywhere.
func (r *router) findHinted(candidates route.Table) *route.Target {
	for _, id := range r.ties.Hints {
		hash, known, err := r.call.client.origins.Recall(r.call.waitContext(), id)
		if err != nil {
			return nil // each further hint would wait as long for the store
		}
		if !known {
			continue
		}
		if found, owner := targetWith(hash, r.route, candidates); owner != nil {
			r.route = found
			return owner
		}
	}
	return nil
}

// targetWith finds a target by its hash, in the usual route if that has it.
func targetWith(hash uint32, usual *route.Route, others route.Table) (*route.Route, *route.Target) {
	for _, r := range append(route.Table{usual}, others...) {
		if r == nil {
			continue
		}
		if i := slices.IndexFunc(r.Targets, func(t *route.Target) bool { return t.Hash() == hash }); i >= 0 {
			return r, r.Targets[i]
		}
	}
	return usual, nil
}

// initLeg names the pool of the call as the target would get it.
func (r *router) initLeg(l *leg, target *route.Target, rest route.Rest, header http.Header) {
	c, opts := &r.call, r.call.engine.Policy.Identify
	l.call, l.to = *c, detour{via: via{r.route, target}, url: target.Join(c.req.Method, rest), header: header, stores: r.ties.Stores}
	l.detour = &l.to
	if target.Model != "" && c.about.Model != "" {
		l.to.modelFrom, l.to.modelTo = r.ties.ModelFrom, r.ties.ModelTo
	}

	sketch := http.Request{Method: c.req.Method, URL: l.to.url, Header: header, ContentLength: c.req.ContentLength}
	if target.Key != "" {
		l.to.keyHeader, l.to.keyValue = dialect.KeyHeader(&sketch, target.Key, opts)
	}
	l.about = r.body.Identify(&sketch, target.Model, opts)
	l.about.SetCredential(target.Account())
	l.name()
	l.option = engine.NewTarget(target.Name, l.about.Credential, &l.ask)
}
