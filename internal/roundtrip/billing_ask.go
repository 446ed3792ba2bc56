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

// showsUsage reports whether the response may report usage: its own, or a background job's.
func (c *call) showsUsage() bool {
	job, _ := dialect.PolledJob(c.req)
	return job != 0 || c.about.Billed()
}

// usageEdit returns the change to an attempt's body that asks for usage, if one is due. Under
// a budget it also keeps the response in an encoding in which the usage can be found.
func (c *call) usageEdit(attempt *http.Request) dialect.Edit {
	if !c.budgeted() || !c.showsUsage() || c.signed() {
		return dialect.Edit{}
	}
	if c.asksUsage() || !body.CanDecodeAll(attempt.Header["Accept-Encoding"]) {
		delete(attempt.Header, "Accept-Encoding") // net/http then asks for gzip, and undoes it
	}
	return c.about.AskUsage
}

// A rejection says how likely it is that an attempt has failed for asking for usage.
type rejection uint8

const (
	noRejection       rejection = iota
	possibleRejection           // it is one if the same server then answers the caller's own request
	likelyRejection             // it is one if any server answers the call
)

func (c *call) usageServer() spend.Server {
	return spend.Server{Host: c.about.Host, Model: c.about.Model}
}

// attemptAskingUsage makes an attempt under a budget. If the server may have rejected it for
// asking for usage, the call goes on as the caller made it: here or, on a route, in the
// router's loop. A target's health does not count that.
func (c *call) attemptAskingUsage(permit *engine.Permit, previous *outcome, suspect bool) outcome {
	if !c.asksUsage() {
		return c.attempt(permit, previous, suspect)
	}
	options := &c.engine.Spend.UsageOptions
	ask, accepted := options.Check(c.usageServer())
	if !ask || !c.payload.Replayable() {
		c.about.AskUsage = dialect.Edit{}
		return c.attempt(permit, previous, suspect)
	}

	asked := c.attempt(permit, previous, suspect)
	rejected := asked.rejectionOfOption(accepted)
	switch {
	case asked.answered():
		options.Note(c.usageServer(), true)
	case asked.fault == serversFault && !accepted && asked.namesOption():
		c.about.AskUsage = dialect.Edit{} // for the retry, if the usual rules allow one
	case rejected != noRejection:
		c.about.AskUsage, asked.exchange.meter.rejection = dialect.Edit{}, rejected
		if c.detour == nil {
			return c.attemptUnchanged(permit, &asked, suspect)
		}
	}
	return asked
}

// attemptUnchanged sends the caller's own request, after an attempt whose option was rejected.
func (c *call) attemptUnchanged(permit *engine.Permit, asked *outcome, suspect bool) outcome {
	permit.Retry(&c.ask, time.Now())
	c.stopwatch.Start()
	second, err := c.engine.Acquire(c.waitContext(), &c.ask)
	c.stopwatch.Stop()
	if err != nil {
		asked.discard() // it is about a request that the caller did not make
		return (&outcome{permit: permit}).or(err)
	}
	plain := c.attempt(second, asked, suspect)
	if plain.answered() {
		c.engine.Spend.UsageOptions.Note(c.usageServer(), false)
	}
	return plain
}

// rejectionOfOption goes only by errors that find fault with the request, since the server has
// then not run it. accepted says whether the server is known to take the option.
func (o *outcome) rejectionOfOption(accepted bool) rejection {
	if o.fault != requestsFault {
		return noRejection
	}
	bad := o.Status == http.StatusBadRequest || o.Status == http.StatusUnprocessableEntity
	switch named := o.namesOption(); {
	case named && !accepted:
		return likelyRejection
	case named, bad && !accepted:
		return possibleRejection
	}
	return noRejection
}

// namesOption reports whether an error's text has the option in it, if only by quoting the request.
func (o *outcome) namesOption() bool {
	return o.resp != nil && dialect.NamesUsageOption(body.Inflate(o.exchange.ahead.Head(), o.resp.Header))
}

// withdrawOption reports whether the leg's last attempt may have been rejected for asking for
// usage. If so it drops that response, and leaves the leg open for the caller's own request.
func (l *leg) withdrawOption(permit *engine.Permit) bool {
	rejected := l.last.exchange.meter.rejection
	if rejected == noRejection {
		return false
	}
	l.last.discard()
	l.last, l.toBlame, l.rejection = outcome{permit: permit, fault: callersFault}, false, rejected
	permit.Retry(&l.ask, time.Now())
	return true
}

// noteRejections remembers which targets reject the option, now that a leg has answered the call.
func (r *router) noteRejections(answered *leg) {
	for i := range r.legs {
		if l := &r.legs[i]; l.rejection == likelyRejection || l.rejection == possibleRejection && l == answered {
			l.engine.Spend.UsageOptions.Note(l.usageServer(), false)
		}
	}
}
