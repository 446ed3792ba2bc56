package providerlimits

import (
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/spend"
)

// longestTenantBurst is in minutes of the tenant's RPM.
const longestTenantBurst = 24 * 60

// tenants reads the file's "tenants". Their names are matched exactly, as headers give them.
func (p *parser) tenants() error {
	return p.object(func(name string) string { return name }, p.tenant)
}

// tenant reads one entry. One with no figures exempts its tenant from "*".
func (p *parser) tenant(name string) error {
	var (
		t       env.Tenant
		dollars float64
		tokens  int64
		per     spend.Period
		start   = p.start
	)
	readers := map[string]func(string) error{
		"rpm": into(&t.RPM, env.ParseCap), "tpm": into(&t.TPM, env.ParseCap), "burst": into(&t.Burst, env.ParseCap),
		"dollars": into(&dollars, env.ParseBudgetDollars), "tokens": into(&tokens, env.ParseTokens), "per": into(&per, spend.ParsePeriod),
	}
	err := p.object(squash, func(key string) error {
		if read := readers[squash(key)]; read != nil {
			return p.figure(read)
		}
		return p.errorf(`unknown key; want "rpm", "tpm", "burst", "dollars", "tokens" or "per"`)
	})
	if err != nil {
		return err
	}

	p.start = start
	t.RPM, t.TPM = max(0, t.RPM), max(0, t.TPM) // unlimited
	switch {
	case name == "" || name != env.Clean(name):
		return p.errorf(`want a tenant's name with no space around it, or "*" for each tenant`)
	case t.Burst != 0 && t.RPM == 0:
		return p.errorf(`"burst" counts requests, so it needs an "rpm"`)
	case t.Burst < 0 || float64(t.Burst) > float64(t.RPM)*longestTenantBurst:
		return p.errorf(`want a "burst" of at most a day's requests`)
	case dollars == 0 && tokens == 0 && per != spend.Forever:
		return p.errorf(`"per" is the period of "dollars" or "tokens", and there is neither`)
	case dollars != 0 || tokens != 0:
		if t.Budget, err = spend.NewBudget(name, dollars, tokens, per); err != nil {
			return p.errorf("%w", err)
		}
		t.Budget.Name = ""
	}

	declared := p.table.declared()
	if declared.Tenants == nil {
		declared.Tenants = make(map[string]env.Tenant)
	}
	declared.Tenants[name] = t
	return nil
}
