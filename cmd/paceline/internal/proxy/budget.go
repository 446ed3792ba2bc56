package proxy

import (
	"context"
	"net/http"

	"github.com/paceline-go/paceline/internal/labels"
	"github.com/paceline-go/paceline/internal/spend"
)

// selectedBudgets returns the budgets that a request names, or false if one is not the
// proxy's. An empty name is not, since an unset variable must not pass for no budget.
func (p *Proxy) selectedBudgets(r *http.Request) (budgets []spend.Budget, ok bool) {
	for _, name := range r.Header.Values(BudgetHeader) {
		b, ok := p.Budgets[name]
		if !ok {
			return nil, false
		}
		budgets = spend.Nest(budgets, b)
	}
	return budgets, true
}

func withBudgets(ctx context.Context, budgets []spend.Budget) context.Context {
	return labels.With(ctx, func(l *labels.Labels) { l.Budgets = spend.Nest(l.Budgets, budgets...) })
}
