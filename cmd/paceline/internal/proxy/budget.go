package proxy

import (
	"context"
	"net/http"
	"strings"

	"github.com/paceline-go/paceline/internal/labels"
	"github.com/paceline-go/paceline/internal/spend"
)

// selectedBudgets returns the budgets that a request names, or false if one is not the
// proxy's. An empty name is not, since an unset variable must not pass for no budget.
func (l *Limits) selectedBudgets(r *http.Request) (budgets []spend.Budget, ok bool) {
	for _, name := range r.Header.Values(BudgetHeader) {
		b, ok := l.Budgets[name]
		if !ok {
			return nil, false
		}
		budgets = spend.Nest(budgets, b)
	}
	return budgets, true
}

// errSocket is answered with a 426, on which Codex falls back to HTTP.
var errSocket = refusef(http.StatusUpgradeRequired, "not_metered", "a WebSocket is not metered, so a budget allows none; use HTTP")

// checkMetered refuses a request whose spending no budget could count.
func (l *Limits) checkMetered(r *http.Request) error {
	budgeted := l.Budgeted || len(labels.From(r.Context()).Budgets) > 0
	if budgeted && isWebSocket(r.Header) {
		return errSocket
	}
	return nil
}

func isWebSocket(h http.Header) bool { return strings.EqualFold(h.Get("Upgrade"), "websocket") }

func withBudgets(ctx context.Context, budgets []spend.Budget) context.Context {
	return labels.With(ctx, func(l *labels.Labels) { l.Budgets = spend.Nest(l.Budgets, budgets...) })
}
