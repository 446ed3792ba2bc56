package main

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/spend"
)

// stalePrices is the age at which doctor warns of the imported prices.
const stalePrices = 30 * 24 * time.Hour

// checkPrices is doctor's look at the prices. A problem has calls refused for certain, and a
// warning may.
func checkPrices(policy *engine.Policy) (problems, warnings []string) {
	book, err := openPriceBook()
	defer book.close()
	if err != nil {
		return []string{err.Error()}, nil
	}
	if book.empty() {
		for _, name := range budgetsInDollars(policy) {
			problems = append(problems, fmt.Sprintf("budget %q is in dollars, but there are no prices; %s", name, importHint))
		}
		return problems, nil
	}

	if f := book.imported; f != nil && time.Since(f.Imported) > stalePrices {
		warnings = append(warnings, fmt.Sprintf(`the prices are %d days old, from %s; run "paceline prices import" again`,
			int(time.Since(f.Imported).Hours()/24), f.Imported.Format(time.DateOnly)))
	}
	for _, r := range policy.Routes {
		for _, target := range r.Targets {
			if missing := book.missingAt(target.URL, cmp.Or(target.Model, r.Model), policy.Identify); missing != "" {
				warnings = append(warnings, fmt.Sprintf("target %q of route %s has no price for %s, so a budget in dollars refuses the route's calls",
					target.Name, r.URL, missing))
			}
		}
	}
	return nil, warnings
}

func budgetsInDollars(policy *engine.Policy) (names []string) {
	for _, b := range slices.AppendSeq(slices.Clone(policy.Budgets), maps.Values(policy.NamedBudgets)) {
		if b.Cap.Money > 0 {
			names = append(names, b.Name)
		}
	}
	for tenant, limits := range policy.Tenants {
		if limits.Budget.Cap.Money > 0 {
			names = append(names, "tenant "+tenant)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// missingAt names what has no price at a base URL, or returns "". If the model is empty, any of
// the provider's will do.
func (b *priceBook) missingAt(base, model string, opts dialect.Options) string {
	u, err := url.Parse(strings.TrimSuffix(base, "/") + "/chat/completions")
	if err != nil {
		return ""
	}
	call := dialect.Identify(&http.Request{Method: http.MethodPost, URL: u}, nil, opts)
	if model = cmp.Or(call.Model, model); model != "" { // a URL may name a deployment
		if price, _ := b.find(call.Provider, model); price == nil {
			return call.Provider + "/" + model
		}
		return ""
	}
	listed, _ := b.list() // a catalog that cannot be read has no prices
	if !slices.ContainsFunc(listed, func(p spend.NamedPrice) bool { return slices.Contains(dialect.Names(call.Provider), p.Provider) }) {
		return "any model of " + call.Provider
	}
	return ""
}

// checkAnyPrices fails if no call under a budget in dollars could go.
func checkAnyPrices(policy *engine.Policy) error {
	if len(policy.Prices) > 0 {
		return nil
	}
	book, err := openPriceBook()
	defer book.close()
	if err == nil && book.empty() {
		err = errors.New("--budget needs the prices of models, and there are none; " + importHint)
	}
	return err
}
