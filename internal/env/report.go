package env

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/paceline-go/paceline/internal/setting"
)

// report reads variables. It gathers errors, so that one run shows every bad one.
type report struct {
	source Source
	errs   []error

	listing  bool // settings is wanted
	settings []Setting
}

func (r *report) err() error { return errors.Join(r.errs...) }

// read reads a variable by its present name or an older one.
func read[T any](r *report, parse func(string) (T, error), fallback T, name string) (value T, from string) {
	value, from, err := ReadFrom(r.source, parse, fallback, append([]string{name}, olderNames[name]...)...)
	if err != nil {
		r.errs = append(r.errs, err)
	} else if r.listing {
		r.list(name, from, fmt.Sprint(value))
	}
	return value, from
}

func (r *report) flag(fallback bool, name string) bool {
	on, _ := read(r, parseBool, fallback, name)
	return on
}

// list notes what was read, and each older name that was passed over.
func (r *report) list(name, from, value string) {
	s := Setting{Name: cmp.Or(from, name), Value: value, From: FromEnvironment}
	switch {
	case value == "":
		return
	case from == "":
		s.From = FromDefault
	case value == fmt.Sprint(setting.Unlimited):
		s.Value = "unlimited"
	}
	r.settings = append(r.settings, s)
	for _, older := range olderNames[name] {
		if text := Clean(r.source.Get(older)); text != "" && older != from {
			r.settings = append(r.settings, Setting{Name: older, Value: text, From: FromEnvironment, OverriddenBy: from})
		}
	}
}

// Settings lists the variables as they are understood, with the defaults of those that
// are unset. It leaves out the bad ones, which are in its error, and those that name a
// provider or a tier, which are for package providerlimits.
func (s Source) Settings() ([]Setting, error) {
	r := report{source: s, listing: true}
	r.limits()
	c := r.coordinator()
	for _, name := range []string{ProviderLimitsFile, BudgetName, BudgetDollars, BudgetTokens, BudgetPer, ProxySecret} {
		r.list(name, name, Clean(s.Get(name)))
	}
	for i := range r.settings {
		switch v := &r.settings[i]; {
		case v.Name == ProxySecret:
			v.Value = "(hidden)"
		case v.Name == CoordinatorURL:
			v.Value = withoutPassword(v.Value)
		case v.Name == CoordinatorPath && c.URL != "":
			v.OverriddenBy = CoordinatorURL
		}
	}
	return r.settings, r.err()
}
