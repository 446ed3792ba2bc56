package providerlimits

import (
	"cmp"
	"slices"
	"strings"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/env"
)

// An entry is a value in the limits file.
type entry struct {
	env.Setting

	// These are set if it is a limit.
	provider string
	models   pattern
	quantity Quantity
}

// settings lists what the environment and the file have set.
func (t *Table) settings() []env.Setting {
	names := newSpeller(t)
	return slices.Concat(t.listTiers(), t.listVariables(names), t.listEntries(names))
}

func (t *Table) listTiers() (list []env.Setting) {
	tiers := [][]string{{env.ProviderTier}}
	for _, p := range providers {
		tiers = append(tiers, p.tierVariables())
	}
	for _, variables := range tiers {
		winner := ""
		for _, name := range variables {
			if text := env.Clean(t.source.Get(name)); text != "" {
				list = append(list, env.Setting{Name: name, Value: text, From: env.FromEnvironment, OverriddenBy: winner})
				winner = cmp.Or(winner, name)
			}
		}
	}
	return list
}

func (t *Table) listVariables(names speller) (list []env.Setting) {
	for _, name := range t.variables {
		if strings.HasPrefix(name, env.ProviderLimitPrefix) {
			words := strings.FieldsFunc(name[len(env.ProviderLimitPrefix):], isSeparator)
			q, _ := parseQuantity(words[len(words)-1])
			list = append(list, env.Setting{
				Name: name, Value: env.Clean(t.source.Get(name)), From: env.FromEnvironment,
				Applies:         t.variableApplies(name, q),
				UnknownProvider: !names.startsKnown(words),
			})
		}
	}
	return list
}

func (t *Table) listEntries(names speller) (list []env.Setting) {
	for _, e := range t.entries {
		s := e.Setting
		if e.quantity != "" {
			s.OverriddenBy = t.overrider(e)
			s.UnknownProvider = !names.startsKnown([]string{e.provider}) && !strings.ContainsAny(e.provider, ".:")
			s.Applies = func(provider, name string) bool {
				return e.models.fit(parseModel(name)) > 0 && slices.Contains(dialect.Names(provider), settingName(e.provider))
			}
		}
		list = append(list, s)
	}
	return list
}

// variableApplies returns a test of whether some reading of a variable covers a pool.
func (t *Table) variableApplies(variable string, q Quantity) func(provider, model string) bool {
	return func(provider, name string) bool {
		m := parseModel(name)
		return slices.ContainsFunc(dialect.Names(provider), func(provider string) bool {
			return slices.ContainsFunc(t.rules[subjectOf(FromEnv, provider, q)], func(r rule) bool { return r.origin.Name == variable && r.models.fit(m) > 0 })
		})
	}
}

// overrider returns the variable that covers all that a limit in the file does, or "".
func (t *Table) overrider(e entry) string {
	for _, provider := range dialect.Names(Canonical(e.provider)) {
		for _, r := range t.rules[subjectOf(FromEnv, provider, e.quantity)] {
			if r.models == anyModel || r.models == e.models {
				return r.origin.Name
			}
		}
	}
	return ""
}
