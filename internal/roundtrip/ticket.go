package roundtrip

import (
	"context"

	"github.com/paceline-go/paceline/internal/labels"
)

// takeTicket holds the call to the terms of its context, if there are any, and waits for its
// rates. That comes before the breaker, whose one probe a waiting call must not hold.
func (c *call) takeTicket(given *labels.Labels) error {
	terms := given.Terms()
	if terms.NoWait {
		c.config.WaitForBreaker = false
	}
	terms.WaitsElsewhere = c.config.WaitForBreaker && c.config.Fallback == nil
	if !terms.Any() {
		return nil
	}

	named := *c // a route's targets name the call anew
	named.name()
	c.ask.Ticket = c.engine.NewTicket(c.req.Context(), terms, &named.ask)
	c.stopwatch.Start()
	defer c.stopwatch.Stop()
	return c.ask.Ticket.WaitForRates(&named.ask)
}

// waitContext returns the context for the call's next wait.
func (c *call) waitContext() context.Context { return c.ask.Ticket.Context(c.req.Context()) }
