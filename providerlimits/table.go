package providerlimits

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"

	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/opaque"
	"github.com/paceline-go/paceline/internal/spend"
)

// Config holds a Table's settings. What is set here beats the environment.
type Config struct {
	// Tier is the tier of every provider. Empty means PI_<PROVIDER>_TIER, then
	// PI_PROVIDER_TIER, then pro.
	Tier string

	// File is the path of a limits file. Empty means PI_PROVIDER_LIMITS_FILE,
	// if that is set.
	File string

	// Overrides beat the environment and the file, quantity by quantity.
	Overrides []Override

	// Hosts names the provider behind a gateway's host or host:port.
	Hosts map[string]string

	// Shared declares keys or models that draw on one quota. It comes before the file.
	Shared []SharedQuota

	// Prices are for budgets in dollars, and for reports of cost. Of these and the
	// file's, the closest to a model's name counts, and these win a tie. Both
	// beat those of "paceline prices import".
	Prices []Price

	// IgnoreEnvironment reads no variable, not even those that File names for its keys.
	IgnoreEnvironment bool
}

// Table is the presets together with the user's settings, as they were when
// [New] read them. It never changes, so it is safe for concurrent use. The zero
// Table holds the presets alone.
type Table struct {
	declaredBox
	prices    prices
	tiers     map[string]string // by provider; "" holds the one for the rest
	rules     rules
	codeHosts map[address]string
	fileHosts map[address]string
	shared    *groups

	// What the user wrote, for finding strays and for listing.
	source    env.Source
	variables []string // that seem to name a provider
	mentions  []mention
	entries   []entry
}

// ResolveLimits returns a model's limits under the environment and the limits
// file as they are now. An empty tier is detected. To look up many models, make
// one Table with [New].
func ResolveLimits(provider, model, tier string) (Limits, error) {
	t, err := New(Config{})
	if err != nil {
		return Limits{}, err
	}
	env.Warn(slog.Default(), t.declared().Strays)
	return t.Resolve(provider, model, tier)
}

// New reads the environment and the limits file, and checks them and cfg in
// full, so that a mistake shows at start-up and not when its model is first used.
func New(cfg Config) (*Table, error) {
	t := opaque.New[Table](&env.Declared{NamedBudgets: map[string]spend.Budget{}})
	t.source = env.Source{Empty: cfg.IgnoreEnvironment}
	t.variables = slices.DeleteFunc(t.source.Names(), func(name string) bool { return !env.NamesProvider(name) })
	t.prices = prices{}
	t.tiers, t.rules = map[string]string{}, rules{}
	t.codeHosts, t.fileHosts = map[address]string{}, map[address]string{}
	t.shared = &groups{byProvider: map[string][]group{}}
	err := errors.Join(
		t.readTiers(cfg.Tier),
		t.readFile(cfg.File),
		t.rules.addEnvironment(t.source),
		t.addOverrides(cfg.Overrides),
		t.addHosts(cfg.Hosts),
		t.addShared(cfg.Shared),
		t.prices.add(cfg.Prices),
	)
	if err != nil {
		return nil, fmt.Errorf("providerlimits: %w", err)
	}
	if len(t.prices) > 0 {
		t.declared().Price, t.declared().Prices = t.prices.find, t.prices.list()
	}
	t.addMentions(&cfg)
	t.declared().Strays, t.declared().List = t.findStrays(), t.settings
	return t, nil
}

// declaredBox hands package resolver what has no public form.
type declaredBox = opaque.Box[*env.Declared]

func (t *Table) declared() *env.Declared { return opaque.Of[*env.Declared](t) }

func (t *Table) readTiers(configured string) error {
	var errs []error
	read := func(provider string, names ...string) {
		tier, _, err := env.ReadFrom(t.source, parseTier, "", names...)
		t.tiers[provider], errs = tier, append(errs, err)
	}
	read("", env.ProviderTier)
	for _, p := range providers {
		read(p.name(), p.tierVariables()...)
	}
	if env.Clean(configured) != "" {
		tier, err := parseTier(configured)
		if err != nil {
			errs = append(errs, fmt.Errorf("Config.Tier is %q; %w", configured, err))
		}
		t.tiers = map[string]string{"": tier}
	}
	return errors.Join(errs...)
}

func (t *Table) addOverrides(overrides []Override) error {
	for i, o := range overrides {
		if err := t.rules.addOverride(o); err != nil {
			return fmt.Errorf("Config.Overrides[%d]: %w", i, err)
		}
	}
	return nil
}

func (t *Table) addHosts(hosts map[string]string) error {
	for _, host := range slices.Sorted(maps.Keys(hosts)) {
		if err := addHost(t.codeHosts, host, hosts[host]); err != nil {
			return fmt.Errorf("Config.Hosts[%q]: %w", withoutSecrets(host), err)
		}
	}
	return nil
}

// Resolve returns a model's limits. An empty tier is detected. The only error
// is a tier that no provider has.
func (t *Table) Resolve(provider, model, tier string) (Limits, error) {
	l := Limits{Provider: Canonical(provider)}
	l.Tier = cmp.Or(t.tiers[l.Provider], t.tiers[""], tierPro)
	if env.Clean(tier) != "" {
		var err error
		if l.Tier, err = parseTier(tier); err != nil {
			return Limits{}, fmt.Errorf("providerlimits: tier is %q; %w", tier, err)
		}
	}
	m := parseModel(model)

	preset, ok := builtin().find(l.Provider, l.Tier, m)
	if !ok && l.Tier != tierPro {
		l.Tier, l.MissingTier = tierPro, l.Tier
		preset, ok = builtin().find(l.Provider, l.Tier, m)
	}
	l.Source = "no preset"
	if ok {
		l.Source = preset.citation()
		if l.MissingTier != "" {
			l.Source += fmt.Sprintf("; %s has no tier %s, so this is %s", l.Provider, l.MissingTier, l.Tier)
		}
	}

	// figure returns what the user set for q, or else the guess.
	figure := func(q Quantity, guess, unlimited int) (int, Origin) {
		r, ok := t.rules.find(l.Provider, q, m)
		if !ok {
			return guess, Origin{}
		}
		l.Source += fmt.Sprintf("; %s set by %s", strings.ToLower(string(q)), cmp.Or(r.origin.Name, "Config.Overrides"))
		if r.value == Unlimited {
			return unlimited, r.origin
		}
		return r.value, r.origin
	}
	l.RPM, l.RPMOrigin = figure(RPM, preset.RPM, 0)
	l.TPM, l.TPMOrigin = figure(TPM, preset.TPM, 0)
	l.Concurrency, l.ConcurrencyOrigin = figure(Concurrency, preset.Concurrency, 0)
	// A burst above RPM would break the minute's limit in one go.
	l.Burst, l.BurstOrigin = figure(Burst, min(l.RPM, max(l.RPM/60, preset.Concurrency, 1)), l.RPM)
	return l, nil
}
