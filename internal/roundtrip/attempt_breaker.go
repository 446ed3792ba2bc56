package roundtrip

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/guard"
	"github.com/paceline-go/paceline/internal/store"
)

// askBreaker asks a pool's breaker whether the call may be made, and waits for it if the user
// has chosen that. Unless it fails, the caller must end the guard's call.
func (c *call) askBreaker(pool store.Identity) (guard.Call, error) {
	g, err := c.client.guards.Get(pool, c.config.Breaker)
	if err != nil {
		return guard.Call{}, err
	}
	return g.Begin(c.waitContext(), c.fingerprint, c.config.WaitForBreaker && c.config.Fallback == nil)
}

// run makes a call that no route takes.
func (c *call) run() (*http.Response, error) {
	g, err := c.askBreaker(c.ask.Pool)
	switch {
	case err == nil:
	case !errors.Is(err, circuit.ErrOpen):
		return nil, err
	case c.config.Fallback != nil:
		return c.fallBack()
	default:
		return nil, fmt.Errorf("paceline: %v: %w", c.ask.Pool, err)
	}
	defer g.End()

	last := c.attempts(&g)
	switch {
	case last.Kind == dialect.Success:
		g.Succeed()
	case last.fault == serversFault && c.req.Context().Err() == nil:
		g.Fail()
	}
	return last.deliver()
}
