// Package route holds routes in their checked form, whether they were written in code or
// in the limits file. It says which route a request belongs to, what a target is sent,
// and which target a session prefers. It does no I/O.
package route

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/setting"
	"github.com/paceline-go/paceline/internal/store"
)

const (
	defaultSpillAfter = time.Second
	maxName           = 64
)

// A Route is described by paceline.Route.
type Route struct {
	URL, Model string
	SpillAfter time.Duration
	Targets    []*Target

	// Unset names the variables that should hold its keys and do not. Programs that share
	// a limits file need not all have the keys, so this fails only the route's own requests.
	Unset error

	url    *url.URL
	origin origin
}

// A Target is described by paceline.Target.
type Target struct {
	Name, URL, Key, Model string
	Rank                  int
	Base                  http.RoundTripper

	url     *url.URL
	account string
	hash    uint64 // the same in every process, and after a change of key
}

// A Table holds routes, the most specific first. It must not change once it is in use.
type Table []*Route

// A Builder makes a Table. The zero value is empty.
type Builder struct {
	routes Table
	taken  map[requests]bool
}

// requests says which requests a route takes.
type requests struct {
	origin      origin
	path, model string
}

// Add checks a route, and takes it over.
func (b *Builder) Add(r *Route) error {
	if err := r.check(); err != nil {
		return err
	}
	takes := requests{r.origin, r.url.Path, strings.ToLower(r.Model)}
	if b.taken[takes] {
		return errors.New("an earlier route has the same URL and model")
	}
	if b.taken == nil {
		b.taken = make(map[requests]bool)
	}
	b.taken[takes] = true
	b.routes = append(b.routes, r)
	return nil
}

// Table returns the routes that have been added.
func (b *Builder) Table() Table {
	slices.SortStableFunc(b.routes, func(x, y *Route) int {
		return cmp.Or(cmp.Compare(len(y.url.Path), len(x.url.Path)), cmp.Compare(len(y.Model), len(x.Model)))
	})
	return b.routes
}

func (r *Route) check() (err error) {
	r.url, err = parseURL(r.URL)
	switch {
	case err != nil:
		return err
	case r.url.RawQuery != "":
		return errors.New("the URL has a query; want a base URL alone")
	case len(r.Targets) == 0:
		return fmt.Errorf("%s has no targets", r.url)
	case r.SpillAfter < setting.Unlimited:
		return fmt.Errorf("SpillAfter is %v; want a positive duration, 0 for the default, None or Unlimited", r.SpillAfter)
	}
	r.URL, r.origin = r.url.String(), originOf(r.url)
	r.SpillAfter = setting.Resolve(r.SpillAfter, defaultSpillAfter, math.MaxInt64)
	named := make(map[string]bool)
	for i, target := range r.Targets {
		if err := target.check(); err != nil {
			if target.Name == "" {
				return fmt.Errorf("target %d: %w", i+1, err)
			}
			return fmt.Errorf("target %q: %w", target.Name, err)
		}
		if named[target.Name] {
			return fmt.Errorf("two targets have the name %q; give each a name of its own", target.Name)
		}
		named[target.Name] = true
	}
	return nil
}

func (t *Target) check() (err error) {
	t.url, err = parseURL(t.URL)
	if err != nil {
		return err
	}
	t.Name, t.Key = cmp.Or(t.Name, t.url.Host), strings.TrimSpace(t.Key)
	unprintable := func(r rune) bool { return !unicode.IsPrint(r) }
	switch {
	case len(t.Name) > maxName || strings.ContainsFunc(t.Name, unprintable):
		return fmt.Errorf("want a name of at most %d bytes, all printable", maxName)
	case t.url.RawQuery != dialect.FilterQuery(t.url.RawQuery, func(name, _ string) bool { return !dialect.IsCredential(name) }):
		return errors.New("the URL's query holds a credential; give that as the key")
	case strings.ContainsFunc(t.Key, func(r rune) bool { return r <= ' ' || r > '~' }):
		return errors.New(`the key has a space or a character that no header can carry; want the key alone, without "Bearer"`)
	case strings.ContainsAny(t.Model, `"\`) || strings.ContainsFunc(t.Model, unprintable):
		return fmt.Errorf("the model is %q; want a name without quotes or control characters", t.Model)
	case t.Rank < 0:
		return fmt.Errorf("the rank is %d; want 0 or more", t.Rank)
	}
	t.account = dialect.Account(t.Key)
	if t.Key == "" && t.Base != nil { // it has credentials that we cannot see
		t.account = dialect.Account("target " + t.Name)
	}
	t.hash = uint64(store.Identity{Host: strings.ToLower(t.url.Host), Name: t.Name}.Key())
	return nil
}

// parseURL never quotes its text, which may hold a key.
func parseURL(text string) (*url.URL, error) {
	u, err := url.Parse(strings.TrimSpace(text))
	switch {
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "":
		return nil, errors.New("bad URL; want one with http:// or https:// and a host, such as https://api.openai.com/v1")
	case u.User != nil || u.Fragment != "" || climbs(u.Path):
		return nil, errors.New(`bad URL; want one without a user, a password, a fragment or ".."`)
	}
	u.Path, u.RawPath = strings.TrimRight(u.Path, "/"), strings.TrimRight(u.RawPath, "/")
	return u, nil
}

// Identity names the route as a whole, for one model, as if it were a pool. It differs between
// routes with other targets.
func (r *Route) Identity(model string) store.Identity {
	var targets uint64
	for _, t := range r.Targets {
		targets += t.hash
	}
	return store.Identity{Provider: r.url.Host, Host: r.url.Host, Model: model, Account: strconv.FormatUint(targets, 16)}
}

// Account returns the account of the target's pools.
func (t *Target) Account() string { return t.account }

// Hash stands for the target in the store.
func (t *Target) Hash() uint32 { return uint32(t.hash >> 32) }

// Score ranks the target for a session, by weighted rendezvous hashing: the highest wins.
// So a target gets sessions in proportion to its weight, and its loss moves only its own.
func (t *Target) Score(session string, weight float64) float64 {
	draw := uint64(store.Identity{Account: session}.Key()) ^ t.hash
	draw = (draw ^ draw>>30) * 0xbf58476d1ce4e5b9 // the finalizer of SplitMix64
	draw = (draw ^ draw>>27) * 0x94d049bb133111eb
	uniform := (float64((draw^draw>>31)>>12) + 0.5) / (1 << 52)
	return -weight / math.Log(uniform)
}
