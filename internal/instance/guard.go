package instance

import (
	"slices"
	"time"

	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/retry"
)

// A Guard is a pool's breaker and retry budget. It lives here so that all
// Transports with the same settings share it, and it is forgotten with its pool.
type Guard struct {
	Breaker *circuit.Breaker
	Budget  retry.Budget

	key guardKey
}

type guardKey struct {
	threshold             int
	openFor, probeTimeout time.Duration
	owner                 *circuit.Config // only with a callback, since those cannot be compared
}

// Guard returns the Guard of a pool for the given settings.
func (in *Instance) Guard(id store.Identity, config *circuit.Config) (*Guard, error) {
	const mostPerPool = 16
	key := guardKey{threshold: config.Threshold, openFor: config.OpenFor, probeTimeout: config.ProbeTimeout}
	if config.OnChange != nil {
		key.owner = config
	}

	in.mu.Lock()
	defer in.mu.Unlock()
	p := in.poolLocked(id, time.Now())
	for _, g := range p.guards {
		if g.key == key {
			return g, nil
		}
	}

	own, pool := *config, p.id
	own.OnChange = func(from, to circuit.State) {
		in.Emit(Event{Kind: BreakerChanged, Pool: pool, From: int(from), To: int(to)})
		if key.owner != nil {
			key.owner.OnChange(from, to)
		}
	}
	breaker, err := circuit.New(own)
	if err != nil {
		return nil, err
	}
	if len(p.guards) == mostPerPool {
		p.guards = slices.Delete(p.guards, 0, 1)
	}
	g := &Guard{Breaker: breaker, key: key}
	p.guards = append(p.guards, g)
	return g, nil
}
