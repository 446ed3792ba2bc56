package main

import (
	"context"
	"fmt"
	"time"

	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/roundtrip"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/resolver"
)

// A cacheReport is what a pool's models have had from the provider's prompt cache today, in
// UTC. Usage is stored by model, so it covers all keys and hosts.
type cacheReport struct {
	HitRate     float64 `json:"hitRate"` // the share of InputTokens that was read from the cache
	InputTokens int64   `json:"inputTokens"`
	ReadTokens  int64   `json:"readTokens"`
	WriteTokens int64   `json:"writeTokens"`
}

// cacheReader returns a function that gives a pool's cacheReport, or nil if it has used no cache.
func cacheReader(ctx context.Context, r *resolver.Resolver) func(coordinator.PoolStatus) *cacheReport {
	e := roundtrip.ClientOf(r).Engine
	today, _ := spend.Day.At(time.Now())
	byProvider := make(map[string][]store.UsageRow)

	// The limits are worth showing without it, and "paceline usage" reports a damaged record.
	_ = e.WithStore(ctx, func(ctx context.Context, s store.Store) error {
		rows, err := s.Usage(ctx, store.UsageRecord(today))
		for _, row := range rows {
			if row.Budget == "" && row.Model != "" {
				byProvider[row.Provider] = append(byProvider[row.Provider], row)
			}
		}
		return err
	})
	return func(p coordinator.PoolStatus) *cacheReport {
		var sum store.Counts
		for _, row := range byProvider[p.Provider] {
			if e.Namer.Covers(identityOf(p), row.Model) {
				sum.Add(&row.Counts)
			}
		}
		input, read, written := sum[store.Input], sum[store.CacheRead], sum[store.CacheWrite]
		if read+written == 0 || input == 0 {
			return nil
		}
		return &cacheReport{float64(read) / float64(input), input, read, written}
	}
}

func (c *cacheReport) String() string {
	tokens := func(n int64) string { return compact(round(float64(n))) }
	return fmt.Sprintf("prompt cache: %.0f%% hit rate today (%s of %s input tokens read, %s written)",
		100*c.HitRate, tokens(c.ReadTokens), tokens(c.InputTokens), tokens(c.WriteTokens))
}
