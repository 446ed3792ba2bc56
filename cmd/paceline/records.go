package main

import (
	"context"
	"fmt"

	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/roundtrip"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/resolver"
)

// records are the pools as they are stored, for the counters from which watch draws its trends.
type records map[store.Identity]store.Pool

func readRecords(ctx context.Context, r *resolver.Resolver) (records, error) {
	snapshot, err := roundtrip.ClientOf(r).Engine.Snapshot(ctx, store.Identity.IsPool)
	if err != nil {
		return nil, fmt.Errorf("cannot read the shared state: %w", err)
	}
	all := make(records, len(snapshot.Pools))
	for _, p := range snapshot.Pools {
		all[p.Identity] = p
	}
	return all, nil
}

func identityOf(p coordinator.PoolStatus) store.Identity {
	return store.Identity{Provider: p.Provider, Model: p.Model, Host: p.Host, Account: p.Account, Name: p.Lane}
}
