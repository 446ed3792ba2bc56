package spend

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/accounting"
)

// A RefusalError says which budget stops a call.
type RefusalError struct {
	Why    error // from package judge, or context.DeadlineExceeded; nil while the call waits
	Budget string
	Text   string    // names the budget, with its figures
	Until  time.Time // when it renews, if it is spent and ever does
}

func (r *RefusalError) Error() string { return r.Text }

// refusalLocked describes what stops a call.
func (w *waiter) refusalLocked(why error) *RefusalError {
	l := cmp.Or(w.blockedBy, &w.limits[0])
	r, b := &RefusalError{Why: why, Budget: l.name}, &l.balance
	switch {
	case errors.Is(why, judge.ErrNoStore):
		return l.unreachable()
	case errors.Is(why, judge.ErrBudgetSpent):
		format := l.formatter(b.Spent, w.minCost)
		r.Until = l.renews
		r.Text = fmt.Sprintf("budget %q has spent %s of %s%s, and this call may take %s; ",
			l.name, format(b.Spent), format(l.budget.Cap), l.budget.Per.phrase(), format(w.minCost))
		if l.renews.IsZero() {
			r.Text += "it never renews"
		} else {
			r.Text += "it renews at " + l.renews.Format(time.RFC3339)
		}
		if b.Lapsed != zero {
			r.Text += fmt.Sprintf("; %s of that is reserved for unread background responses, or by processes that have stopped", format(b.Lapsed))
		}
	case w.blockedBy == nil:
		r.Text = fmt.Sprintf("the balance of budget %q", l.name)
	default:
		format := l.formatter(b.Spent.Plus(b.Reserved), w.maxCost)
		r.Text = fmt.Sprintf("room in budget %q, which has spent %s and reserved %s of %s",
			l.name, format(b.Spent), format(b.Reserved), format(l.budget.Cap))
	}
	return r
}

// unreachable describes the error that stands in place of the balance.
func (l *limit) unreachable() *RefusalError {
	err := l.balance.Err
	text := plain.Text(fmt.Sprintf("budget %q cannot be checked: %v", l.name, err))
	if errors.Is(err, store.ErrDamaged) {
		text += "; restore it, or start again from zero with: paceline reset --budget NAME"
	}
	return &RefusalError{Why: fmt.Errorf("%w: %w", judge.ErrNoStore, err), Budget: l.name, Text: text}
}

// noPriceFor says how to give a model its price.
func noPriceFor(model store.UsageKey, budget string) *RefusalError {
	text := fmt.Sprintf("budget %q is in dollars, and model %q of %q has no price; ", budget, model.Model, model.Provider)
	if model.Model == "" {
		text = fmt.Sprintf("budget %q is in dollars, and no model could be read from this request to %q; ", budget, model.Provider)
		return &RefusalError{Why: judge.ErrNoPrice, Budget: budget, Text: text + `name one, or give "*" a price`}
	}
	text += `run "paceline prices import", or give it one, even of 0, in Prices or in the limits file`
	if !dialect.IsKnown(model.Provider) {
		text += `; if that is a gateway, name the provider behind it in Hosts, or under "hosts" in that file`
	}
	return &RefusalError{Why: judge.ErrNoPrice, Budget: budget, Text: text}
}

// ErrUnmetered is why a budget refuses a request whose cost no response will show. It is a
// kind of [judge.ErrNoPrice].
var ErrUnmetered error = unmeteredError{}

type unmeteredError struct{}

func (unmeteredError) Error() string { return "the request's cost cannot be metered" }
func (unmeteredError) Unwrap() error { return judge.ErrNoPrice }

// Unmetered returns the refusal of a kind of request, as [dialect.Unmetered] names it.
func Unmetered(kind, budget string) *RefusalError {
	text := fmt.Sprintf("budget %q cannot count the cost of %s; use plain calls, or send it without a budget", budget, kind)
	return &RefusalError{Why: ErrUnmetered, Budget: budget, Text: text}
}

// formatter returns a function that shows amounts in dollars, or in tokens if it is those
// that have no room for more.
func (l *limit) formatter(used, more store.Amount) func(store.Amount) string {
	tokensFit := accounting.Within(store.Amount{Tokens: l.budget.Cap.Tokens}, used, more)
	if l.budget.Cap.Money > 0 && tokensFit {
		return func(a store.Amount) string { return FormatDollars(Dollars(a.Money)) }
	}
	return func(a store.Amount) string { return fmt.Sprint(a.Tokens, " tokens") }
}

func (p Period) phrase() string {
	if p == Forever {
		return ""
	}
	return " a " + p.String()
}
