package resolver

import (
	"context"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/providerlimits"
)

// keeper keeps an adaptive.Controller's states in the shared state.
type keeper struct {
	engine   *engine.Engine
	settings *settings
}

func (k keeper) Edit(ctx context.Context, query store.Identity, edit control.Edit) error {
	return k.engine.Namer.EditQuery(ctx, query, edit)
}

func (k keeper) Read(ctx context.Context, query store.Identity) (control.Entry, error) {
	_, pool, err := k.engine.Namer.Latest(ctx, query)
	if err != nil {
		return control.Entry{}, err
	}
	return k.entry(pool, query.Model)
}

// entry reads a pool under the settings of a model whose calls it has.
func (k keeper) entry(p *store.Pool, model string) (control.Entry, error) {
	_, rules, err := k.settings.rules(store.Identity{Provider: p.Identity.Provider, Model: model}, "")
	return control.EntryOf(p, rules), err
}

func (k keeper) List(ctx context.Context) ([]control.Entry, error) { return k.list(ctx, "", "") }

func (k keeper) list(ctx context.Context, provider, model string) ([]control.Entry, error) {
	snapshot, err := k.engine.Snapshot(ctx, func(id store.Identity) bool {
		return id.IsPool() && id.Within(provider, "") && k.engine.Namer.Covers(id, model)
	})
	if err != nil {
		return nil, err
	}
	var entries []control.Entry
	for i := range snapshot.Pools {
		entry, err := k.entry(&snapshot.Pools[i], snapshot.Pools[i].Identity.Model)
		if err != nil {
			return nil, err
		}
		if !entry.State.Empty() {
			entries = append(entries, entry)
		}
	}
	return entries, nil
}

func (k keeper) Reset(ctx context.Context, provider, model string) (int, error) {
	entries, err := k.list(ctx, providerlimits.Canonical(provider), model)
	if err != nil || len(entries) == 0 {
		return 0, err
	}
	for i := range entries {
		err := k.engine.Edit(ctx, entries[i].Pool, func(_ control.Rules, s *control.State, _ *store.Stamp) { *s = control.State{} })
		if err != nil {
			return i, err
		}
	}
	return len(entries), k.engine.Register(ctx) // which fails if the resets only reached the fallback
}

func (k keeper) Rules() control.Rules { return k.settings.common }
