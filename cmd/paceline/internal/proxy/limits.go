package proxy

import (
	"net/http"
	"sync"

	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/spend"
)

// Limits are the part of a Proxy that comes from the limits file, and that a reload replaces.
type Limits struct {
	Transport http.RoundTripper // with RespondToRefusals

	// NoRetries is the same Transport without its retries, for a call that a client repeats.
	// If it is nil, a repeat is a call like any other.
	NoRetries http.RoundTripper

	Budgets  map[string]spend.Budget // that a request may select
	Budgeted bool                    // the Transport holds every call to a budget
	Tenants  map[string]env.Tenant   // by name, or "*" for each of the others
}

// A generation is one set of Limits, and the calls that began under it.
type generation struct {
	Limits
	users  int // its calls, and one more while it is the current one
	unused chan struct{}
}

// generations holds the current Limits. The zero value has none.
type generations struct {
	mu      sync.Mutex
	current *generation
}

// Use gives new calls other Limits. The channel is closed when these have been replaced
// in their turn, and the last of their calls has ended.
func (p *Proxy) Use(limits Limits) (unused <-chan struct{}) {
	next := &generation{Limits: limits, users: 1, unused: make(chan struct{})}
	p.limits.mu.Lock()
	previous := p.limits.current
	p.limits.current = next
	p.limits.mu.Unlock()
	if previous != nil {
		p.limits.leave(previous)
	}
	return next.unused
}

func (gs *generations) join() *generation {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	gs.current.users++
	return gs.current
}

func (gs *generations) leave(g *generation) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	g.users--
	if g.users == 0 {
		close(g.unused)
	}
}
