package providerlimits

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/route"
	"github.com/paceline-go/paceline/internal/setting"
)

// variableName is narrow, so that a key that is put in its place is not taken for a name,
// and quoted in an error.
var variableName = regexp.MustCompile(`^[A-Z_][A-Z0-9_]*$`)

// routes reads the file's "routes".
func (p *parser) routes() error {
	var table route.Builder
	err := p.list(func() error { return p.addRoute(&table) })
	p.table.declared().Routes = table.Table()
	return err
}

func (p *parser) addRoute(table *route.Builder) error {
	r, start := new(route.Route), p.offset()
	from := p.place(start)
	err := p.object(squash, func(key string) error {
		switch squash(key) {
		case "url":
			return p.setString(&r.URL)
		case "model":
			return p.setString(&r.Model)
		case "spillafter":
			return p.string(func(text string) (err error) {
				r.SpillAfter, err = parseSpillAfter(text)
				return err
			})
		case "targets":
			return p.list(func() error { return p.target(r) })
		}
		p.keys = p.keys[:len(p.keys)-1] // it may be an API key
		return p.errorf(`unknown key; want "url", "model", "spillAfter" or "targets"`)
	})
	if err != nil {
		return err
	}
	if err := table.Add(r); err != nil {
		p.start = start
		return p.errorf("%w", err)
	}
	var names []string
	for _, t := range r.Targets {
		names = append(names, t.Name)
	}
	p.record(from, strings.TrimSpace(r.URL+" "+r.Model)+" to "+strings.Join(names, ", "))
	return nil
}

func (p *parser) target(r *route.Route) error {
	t := new(route.Target)
	r.Targets = append(r.Targets, t)
	return p.object(squash, func(key string) error {
		switch squash(key) {
		case "name":
			return p.setString(&t.Name)
		case "url":
			return p.setString(&t.URL)
		case "model":
			return p.setString(&t.Model)
		case "rank":
			return p.rank(t)
		case "keyenv":
			return p.string(func(name string) error { return p.readKey(r, t, env.Clean(name)) })
		case "key", "apikey":
			return p.errorf(`a key does not belong in the file; name its variable, as in "keyEnv": "EAST_KEY"`)
		}
		p.keys = p.keys[:len(p.keys)-1]
		return p.errorf(`unknown key; want "name", "url", "keyEnv", "model" or "rank"`)
	})
}

func (p *parser) readKey(r *route.Route, t *route.Target, variable string) error {
	if !variableName.MatchString(variable) {
		return errors.New(`want the name of an environment variable, in capitals and without "$", such as "EAST_KEY"`)
	}
	t.Key = env.Clean(p.table.source.Get(variable))
	switch {
	case p.table.source.Empty:
		r.Unset = errors.Join(r.Unset, p.lazyErrorf("the variable %s is not read, because of IgnoreEnvironment", variable))
	case t.Key == "":
		r.Unset = errors.Join(r.Unset, p.lazyErrorf("the variable %s is not set", variable))
	}
	return nil
}

// A lazyError is made only when it is looked at.
type lazyError struct{ build func() error }

func (e *lazyError) Error() string { return e.build().Error() }
func (e *lazyError) Unwrap() error { return e.build() }

// lazyErrorf is errorf for errors that may be many and never shown. Finding the line of each
// at once would take time in the square of the file's length.
func (p *parser) lazyErrorf(format, variable string) error {
	at := parser{path: p.path, typed: p.typed, start: p.start, keys: slices.Clone(p.keys)}
	return &lazyError{func() error { return at.errorf(format, variable) }}
}

func (p *parser) rank(t *route.Target) error {
	token, err := p.next()
	if err != nil || token == nil {
		return err
	}
	t.Rank, err = strconv.Atoi(strings.TrimSuffix(env.Clean(fmt.Sprint(token)), ".0"))
	if err != nil {
		return p.errorf("found %s; want a whole number", p.describe(token))
	}
	return nil
}

func (p *parser) setString(field *string) error {
	return p.string(func(text string) error {
		*field = env.Clean(text)
		return nil
	})
}

func parseSpillAfter(text string) (time.Duration, error) {
	text = strings.ToLower(strings.ReplaceAll(env.Clean(text), " ", ""))
	d, err := time.ParseDuration(text)
	switch {
	case text == "unlimited":
		return setting.Unlimited, nil
	case text == "none", err == nil && d == 0:
		return setting.None, nil
	case err != nil || d < 0:
		return 0, errors.New(`want a duration such as "500ms" or "2s", "none" or "unlimited"`)
	}
	return d, nil
}
