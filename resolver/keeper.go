package resolver

import (
	"context"
	"time"

	"github.com/paceline-go/paceline/internal/instance"
	"github.com/paceline-go/paceline/internal/learn"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/providerlimits"
)

// keeper keeps an adaptive.Controller's knowledge in the shared state.
type keeper struct {
	in       *instance.Instance
	settings *settings
}

func (k keeper) Edit(ctx context.Context, query store.Identity, edit learn.Edit) error {
	return k.in.Edit(ctx, k.in.Locate(ctx, query), edit)
}

func (k keeper) Read(ctx context.Context, query store.Identity) (learn.Entry, error) {
	query = instance.Canonical(query)
	snapshot, err := k.in.Snapshot(ctx, func(id store.Identity) bool { return instance.Matches(query, id) })
	if err != nil {
		return learn.Entry{}, err
	}
	return k.entry(instance.Latest(snapshot.Pools, query, time.Now()))
}

func (k keeper) entry(p *store.Pool) (learn.Entry, error) {
	_, rules, err := k.settings.rules(p.Identity, "")
	return learn.EntryOf(p, rules), err
}

func (k keeper) List(ctx context.Context) ([]learn.Entry, error) { return k.list(ctx, "", "") }

func (k keeper) list(ctx context.Context, provider, model string) ([]learn.Entry, error) {
	snapshot, err := k.in.Snapshot(ctx, func(id store.Identity) bool { return id.Within(provider, model) })
	if err != nil {
		return nil, err
	}
	var entries []learn.Entry
	for i := range snapshot.Pools {
		entry, err := k.entry(&snapshot.Pools[i])
		if err != nil {
			return nil, err
		}
		if !entry.Knowledge.Empty() {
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
		err := k.in.Edit(ctx, entries[i].Pool, func(_ *learn.Rules, k *learn.Knowledge, _ store.Stamp) { k.Reset() })
		if err != nil {
			return i, err
		}
	}
	return len(entries), k.in.Register(ctx) // which fails if the resets only reached a stand-in
}

func (k keeper) Settings() learn.Settings { return k.settings.learning }
