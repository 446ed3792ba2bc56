package main

import (
	"errors"
	"io/fs"
	"maps"
	"slices"
	"strings"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/opaque"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/spend/catalog"
	"github.com/paceline-go/paceline/providerlimits"
)

// A priceBook holds the prices that a program in this environment would have.
type priceBook struct {
	table    *providerlimits.Table
	own      *env.Declared
	imported *catalog.File // nil if there are none
}

func openPriceBook() (*priceBook, error) {
	table, err := providerlimits.New(providerlimits.Config{})
	if err != nil {
		return nil, err
	}
	vars, err := env.Source{}.Coordinator()
	if err != nil {
		return nil, err
	}
	book := &priceBook{table: table, own: opaque.Of[*env.Declared](table)}
	book.imported, err = catalog.Open(vars.Path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return book, err
	}
	return book, nil
}

func (b *priceBook) close() {
	if b != nil && b.imported != nil {
		b.imported.Close()
	}
}

func (b *priceBook) empty() bool { return b.own.Price == nil && b.imported == nil }

// find returns the price that applies to a call, or nil.
func (b *priceBook) find(provider, model string) (*spend.Price, error) {
	if b.own.Price != nil {
		if price := b.own.Price(provider, model); price != nil {
			return price, nil
		}
	}
	if b.imported == nil {
		return nil, nil //nolint:nilnil // a model may have no price
	}
	return b.imported.Find(provider, model)
}

// list returns the user's prices as they were given, and then the imported ones.
func (b *priceBook) list() ([]spend.NamedPrice, error) {
	if b.imported == nil {
		return b.own.Prices, nil
	}
	imported, err := b.imported.All()
	return slices.Concat(b.own.Prices, imported), err
}

// providerNamed takes a provider's name or host, as calls would go by it.
func (b *priceBook) providerNamed(text string) string {
	name := providerlimits.Canonical(text)
	return dialect.ProviderAt(name, dialect.Options{ProviderOf: b.table.ProviderOf})
}

// search returns the prices that apply to a provider and a model, or to one word. That is a
// model at any provider, PROVIDER/MODEL, or a provider with all its models.
func (b *priceBook) search(operands []string) ([]spend.NamedPrice, error) {
	if len(operands) == 2 {
		return b.findAll([]spend.NamedPrice{{Provider: b.providerNamed(operands[0]), Model: operands[1]}})
	}
	listed, err := b.list()
	if err != nil {
		return nil, err
	}

	word, asProvider := operands[0], b.providerNamed(operands[0])
	var wanted []spend.NamedPrice
	for _, p := range listed {
		switch {
		case slices.Contains(dialect.Names(asProvider), p.Provider):
			wanted = append(wanted, spend.NamedPrice{Provider: asProvider, Model: p.Model})
		case p.Origin != spend.Imported, p.Model == word && !strings.Contains(p.Provider, "."): // a host repeats its provider
			wanted = append(wanted, spend.NamedPrice{Provider: p.Provider, Model: word})
		}
	}
	if provider, model, ok := strings.Cut(word, "/"); ok {
		wanted = append(wanted, spend.NamedPrice{Provider: b.providerNamed(provider), Model: model})
	}
	return b.findAll(wanted)
}

// findAll gives some names their prices. It sorts them, and leaves out those that have none.
func (b *priceBook) findAll(names []spend.NamedPrice) ([]spend.NamedPrice, error) {
	found := make(map[string]spend.NamedPrice)
	for _, p := range names {
		var err error
		if p.Price, err = b.find(p.Provider, p.Model); err != nil {
			return nil, err
		}
		if p.Price != nil {
			found[p.Provider+"\t"+p.Model] = p
		}
	}
	var all []spend.NamedPrice
	for _, name := range slices.Sorted(maps.Keys(found)) {
		all = append(all, found[name])
	}
	return all, nil
}
