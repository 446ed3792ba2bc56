package providerlimits

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/plain"
)

// A mention is a place in the code or the file that names a provider.
type mention struct {
	where, provider string
	forHost         bool // it gives a host that name
}

// addMentions notes the providers that the code names. The parser notes those of the file.
func (t *Table) addMentions(cfg *Config) {
	add := func(field string, i int, provider string) {
		t.mentions = append(t.mentions, mention{where: fmt.Sprintf("Config.%s[%d]", field, i), provider: provider})
	}
	for i, o := range cfg.Overrides {
		add("Overrides", i, o.Provider)
	}
	for i, q := range cfg.Shared {
		add("Shared", i, q.Provider)
	}
	for i, p := range cfg.Prices {
		add("Prices", i, p.Provider)
	}
	for _, host := range slices.Sorted(maps.Keys(cfg.Hosts)) {
		t.mentions = append(t.mentions, mention{"Config.Hosts[" + host + "]", cfg.Hosts[host], true})
	}
}

// findStrays returns the settings that do nothing. It needs all of them read, since a
// name may be declared after it is used.
func (t *Table) findStrays() []env.Stray {
	var strays []env.Stray
	s := newSpeller(t)
	for _, m := range t.mentions {
		if meant, ok := t.correctMention(s, m); ok {
			problem := fmt.Sprintf("no provider goes by '%s'; did you mean '%s'?", withoutSecrets(m.provider), meant)
			strays = append(strays, env.Stray{Name: m.where, Problem: problem})
		}
	}
	for _, name := range t.variables {
		if stray, ok := t.checkVariable(s, name); ok {
			strays = append(strays, stray)
		}
	}
	return strays
}

func (t *Table) correctMention(s speller, m mention) (meant string, ok bool) {
	if !m.forHost {
		return s.correct(m.provider)
	}
	// A new name that has settings is the user's own. One without may have missed a preset.
	meant, ok = builtinSpeller().correct(m.provider)
	return meant, ok && !t.hasSettings(settingName(m.provider))
}

func (t *Table) hasSettings(provider string) bool {
	return slices.ContainsFunc(t.mentions, func(m mention) bool { return !m.forHost && settingName(m.provider) == provider }) ||
		slices.ContainsFunc(quantities, func(q Quantity) bool { return t.rules[subjectOf(FromEnv, provider, q)] != nil })
}

// checkVariable judges a variable of which env.NamesProvider is true.
func (t *Table) checkVariable(s speller, name string) (env.Stray, bool) {
	regular := env.Regular(name)
	cut := strings.LastIndexByte(regular, '_')
	words, last := strings.FieldsFunc(regular[:cut], isSeparator)[1:], regular[cut+1:]
	if _, ok := plain.Nearest(last, []string{"TIER"}); ok {
		return t.checkTier(name, squash(strings.Join(words, "")))
	}

	// Drop what precedes the provider: PROVIDER_LIMIT, or whatever was typed in its place.
	if strings.HasPrefix(regular, env.ProviderLimitPrefix) {
		words = words[2:]
	} else {
		for len(words) > 0 && !s.startsKnown(words) {
			words = words[1:]
		}
	}
	quantity, ok := plain.Nearest(last, []string{string(RPM), string(TPM), string(Concurrency), string(Burst)})
	if !ok || len(words) == 0 {
		return env.NoSuchVariable(name, "")
	}

	provider, n, misspelled := s.correctWords(words)
	if misspelled {
		words = append([]string{strings.ToUpper(squash(provider))}, words[n:]...)
	}
	meant := env.ProviderLimitPrefix + strings.Join(append(words, quantity), "_")
	switch {
	case !strings.HasPrefix(name, env.ProviderLimitPrefix):
		return env.NoSuchVariable(name, meant)
	case misspelled:
		return env.Stray{Name: name, Problem: "no provider goes by that name; did you mean " + meant + "?"}, true
	}
	return env.Stray{}, false
}

// checkTier judges a variable that seems to set the tier of a provider, whose name is squashed.
func (t *Table) checkTier(name, provider string) (env.Stray, bool) {
	if meant, ok := builtinSpeller().nearest(provider); ok {
		provider = meant
	}
	p, hasPresets := findProvider(provider)
	switch {
	case !hasPresets && slices.Contains(builtinNames(), provider):
		return env.Stray{Name: name, Problem: provider + " has no presets, and so no tiers"}, true
	case !hasPresets:
		return env.NoSuchVariable(name, "")
	case !slices.Contains(p.tierVariables(), name):
		return env.NoSuchVariable(name, p.tierVariables()[0])
	}
	tier, err := parseTier(t.source.Get(name))
	if _, ok := builtin().find(p.name(), tier, parseModel("")); ok || err != nil {
		return env.Stray{}, false
	}
	return env.Stray{Name: name, Problem: fmt.Sprintf("%s has no tier %s, so it gets %s", p.name(), tier, tierPro)}, true
}
