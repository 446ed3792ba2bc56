package guard

import (
	"maps"
	"sync"
	"time"

	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/internal/store"
)

// A pool's Guards are forgotten when it has had no call for keepIdle. Past maxPools they
// are forgotten after keepCrowded, so that a program with ever new keys stays bounded.
const (
	keepIdle    = 10 * time.Minute
	keepCrowded = time.Second
	maxPools    = 4096
)

// A Cache holds the Guards of all pools, so that Transports share them. It is safe for
// concurrent use.
type Cache struct {
	// OnChange is told when a pool's breaker changes its state.
	OnChange func(pool store.Identity, from, to circuit.State)

	mu      sync.Mutex
	pools   map[store.Identity]*cached
	sweptAt time.Time
	sweepAt int // the number of pools that brings the next sweep forward
}

type cached struct {
	Set
	used time.Time
}

// Get returns a pool's Guard for a breaker's settings, making it if need be.
func (c *Cache) Get(pool store.Identity, config *circuit.Config) (*Guard, error) {
	now := time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sweepLocked(now)
	entry := c.pools[pool]
	if entry == nil {
		entry = new(cached)
		c.pools[pool] = entry
	}
	entry.used = now
	if g := entry.Find(config); g != nil {
		return g, nil
	}
	return entry.Add(config, func(from, to circuit.State) { c.OnChange(pool, from, to) })
}

func (c *Cache) sweepLocked(now time.Time) {
	keep := keepIdle
	switch {
	case c.pools == nil:
		c.pools = make(map[store.Identity]*cached)
	case len(c.pools) >= c.sweepAt:
		keep = keepCrowded
	case now.Sub(c.sweptAt) < keepIdle:
		return
	}
	maps.DeleteFunc(c.pools, func(_ store.Identity, entry *cached) bool { return now.Sub(entry.used) >= keep })
	c.sweptAt, c.sweepAt = now, max(maxPools, 2*len(c.pools))
}
