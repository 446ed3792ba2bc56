package roundtrip

import (
	"net/http"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/roundtrip/body"
	"github.com/paceline-go/paceline/internal/spend"
)

// asksUsage reports whether the call's next attempt is changed to ask for its stream's usage.
func (c *call) asksUsage() bool {
	return c.about.AskUsage != dialect.Edit{} && c.budgeted() && !c.signed()
}

// signed reports whether the request has a signature that a change would break. A route
// takes no such request.
func (c *call) signed() bool { return dialect.IsSigned(c.req) || dialect.SignsBody(c.req.Header) }

// usageEdit returns the change to an attempt's body that asks for usage, if one is due. Under
// a budget it also keeps the response in an encoding in which the usage can be found.
func (c *call) usageEdit(attempt *http.Request) dialect.Edit {
	if !c.budgeted() || !c.about.Billed() || c.signed() {
		return dialect.Edit{}
	}
	if c.asksUsage() || !body.CanDecodeAll(attempt.Header["Accept-Encoding"]) {
		delete(attempt.Header, "Accept-Encoding") // net/http then asks for gzip, and undoes it
	}
	return c.about.AskUsage
}

// attemptAskingUsage makes an attempt under a budget. If the server may have rejected it for
// asking for usage, it is sent again as the caller made it. Neither the retries nor a target's
// health count that.
func (c *call) attemptAskingUsage(permit *engine.Permit, previous *outcome, suspect bool) outcome {
	if !c.asksUsage() {
		return c.attempt(permit, previous, suspect)
	}
	options, server := &c.engine.Spend.UsageOptions, spend.Server{Host: c.about.Host, Model: c.about.Model}
	ask, accepted := options.Check(server)
	if !ask || !c.payload.Replayable() {
		c.about.AskUsage = dialect.Edit{}
		return c.attempt(permit, previous, suspect)
	}

	asked := c.attempt(permit, previous, suspect)
	if asked.answered() {
		options.Note(server, true)
	}
	if !asked.mayRejectOption(accepted) {
		return asked
	}

	c.about.AskUsage = dialect.Edit{}
	permit.Retry(&c.ask, time.Now())
	c.stopwatch.Start()
	second, err := c.engine.Acquire(c.waitContext(), &c.ask)
	c.stopwatch.Stop()
	if err != nil {
		asked.discard() // it is about a request that the caller did not make
		return (&outcome{permit: permit}).or(err)
	}
	plain := c.attempt(second, &asked, suspect)
	if plain.answered() {
		options.Note(server, false)
	}
	return plain
}

// mayRejectOption reports whether the option may be why an attempt has failed: the error names
// it, or calls the request bad at a server that is not known to accept it.
func (o *outcome) mayRejectOption(accepted bool) bool {
	if o.resp == nil || o.Kind == dialect.Success {
		return false
	}
	bad := o.Status == http.StatusBadRequest || o.Status == http.StatusUnprocessableEntity
	if bad && !accepted && o.Kind == dialect.Final {
		return true
	}
	return o.exchange.meter.cost.NotRun && dialect.NamesUsageOption(body.Inflate(o.exchange.ahead.Head(), o.resp.Header))
}
