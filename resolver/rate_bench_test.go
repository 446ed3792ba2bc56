package resolver_test

import (
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	_ "github.com/paceline-go/paceline/coordinator/redisstore"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/internal/roundtrip"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
)

// BenchmarkRate admits and ends a call under no rate, and under one of 100 or of 100,000
// names that all have a record in the store. It also reads the fleet's status beside them.
func BenchmarkRate(b *testing.B) {
	for _, kind := range []string{"memory", "directory", "redis"} {
		for _, names := range []int{0, 100, 100_000} {
			b.Run(fmt.Sprintf("%s/names=%d", kind, names), func(b *testing.B) {
				config := overriding(providerlimits.Override{Provider: local.Provider, Concurrency: 100})
				config.Coordinator, config.DisableAdaptive = emptyStore(b, kind), true
				r := open(b, config)
				recordRates(b, roundtrip.ClientOf(r).Engine, names)

				b.Run("call", func(b *testing.B) {
					for i := 0; b.Loop(); i++ {
						ctx := b.Context()
						if names > 0 {
							ctx = paceline.WithRate(ctx, resolver.Rate{Name: strconv.Itoa(i % names), RPM: 1e6, Burst: 1e9})
						}
						permit, err := r.Acquire(ctx, local)
						require.NoError(b, err)
						permit.Release()
					}
				})
				b.Run("status", func(b *testing.B) {
					for b.Loop() {
						_, err := r.Coordinator().Status(b.Context())
						require.NoError(b, err)
					}
				})
			})
		}
	}
}

func emptyStore(b *testing.B, kind string) coordinator.Config {
	b.Helper()
	switch kind {
	case "directory":
		return coordinator.Config{Path: filepath.Join(b.TempDir(), "state")}
	case "redis":
		return coordinator.Config{URL: testproc.Redis(b).URL}
	default:
		return coordinator.Config{Store: coordinator.NewMemoryStore()}
	}
}

// recordRates gives each of so many names an hour's debt, so that none is forgotten.
func recordRates(b *testing.B, e *engine.Engine, names int) {
	b.Helper()
	requests := make([]store.RateRequest, names)
	for i := range requests {
		requests[i] = store.RateRequest{Key: store.Identity{Name: strconv.Itoa(i)}.Key(), Settle: store.Refill{Requests: time.Hour}}
	}
	for round := range slices.Chunk(requests, store.MaxRound) {
		_, err := e.Config.Store.SyncRates(b.Context(), round)
		require.NoError(b, err)
	}
}
