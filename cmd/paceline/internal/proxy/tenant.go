package proxy

import (
	"cmp"
	"context"

	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/labels"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
)

// withTenant returns a context whose call is a tenant's, and is held to the rate and the budget
// that the limits file gives it. Calls that name no tenant share those of one, or leaving the
// header out would lift them.
func (l *Limits) withTenant(ctx context.Context, tenant string) context.Context {
	allowed, listed := l.Tenants[tenant]
	if !listed {
		allowed = l.Tenants["*"]
	}
	name := "no tenant"
	if tenant != "" {
		name = store.CleanName("tenant " + tenant)
	}
	return labels.With(ctx, func(given *labels.Labels) {
		given.Tenant = tenant
		if allowed.RPM > 0 || allowed.TPM > 0 {
			rate, err := engine.NewRate(name, allowed.RPM, allowed.TPM, allowed.Burst)
			given.Rates, given.Invalid = engine.NestRates(given.Rates, rate), cmp.Or(given.Invalid, err)
		}
		if budget := allowed.Budget; budget != (spend.Budget{}) {
			budget.Name = name
			given.Budgets = spend.Nest(given.Budgets, budget)
		}
	})
}
