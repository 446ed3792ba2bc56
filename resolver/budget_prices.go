package resolver

import (
	"log/slog"
	"sync"

	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/spend/catalog"
)

// withImportedPrices returns the user's prices, with those of "paceline prices import" behind
// them. Those are in a state directory even if the state is not, and are read when first needed.
func (c *Config) withImportedPrices(own func(provider, model string) *spend.Price, logger *slog.Logger) func(provider, model string) *spend.Price {
	var dirs []string
	if c.Coordinator.Path != "" {
		dir, _ := env.ParsePath(c.Coordinator.Path) // the coordinator has reported any error
		dirs = append(dirs, dir)
	}
	if !c.ProviderLimits.IgnoreEnvironment && !c.Coordinator.IgnoreEnvironment {
		vars, _ := env.Source{}.Coordinator() // likewise
		dirs = append(dirs, vars.Path)
	}
	var warning sync.Once
	return catalog.Behind(own, dirs, func(err error) {
		warning.Do(func() { logger.Warn("paceline: only the prices that you have given apply", "error", err) })
	})
}
