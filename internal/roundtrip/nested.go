package roundtrip

import (
	"context"
	"net/http"

	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/handoff"
)

// An admitted context is that of a request which a Transport has sent on.
//
// The request may meet another Transport, or the same again, as when a program has
// put one in http.DefaultTransport under some middleware. Admitting it twice would
// take two slots, and the calls that hold their first would wait for one another.
type admitted struct {
	context.Context
	by     http.RoundTripper
	engine *engine.Engine
}

type admittedKey struct{}

func (a *admitted) Value(key any) any {
	if key == (admittedKey{}) {
		return a
	}
	return a.Context.Value(key)
}

// admit marks a context as that of a request which the Transport sends on.
func (c *Config) admit(ctx context.Context, e *engine.Engine) admitted {
	return admitted{ctx, c.Transport, e}
}

// onward returns where to send a request that e has admitted already, or nil if
// it has not.
func (c *Config) onward(req *http.Request, e *engine.Engine) (next http.RoundTripper) {
	for ctx := req.Context(); ; {
		a, ok := ctx.Value(admittedKey{}).(*admitted)
		switch {
		case !ok:
			return next
		case a.by == c.Transport && c.DefaultBase:
			return OriginalTransport // the default has led back here
		case a.engine == e:
			next = c.Base
		}
		ctx = a.Context
	}
}

// leaveToRun sends a request on to the "paceline run" that will admit it.
func (c *Config) leaveToRun(req *http.Request, e *engine.Engine) (*http.Response, error) {
	labelled, err := handoff.Send(req, e.Policy.Budgets)
	if err != nil {
		return Fail(req, err)
	}
	return c.Base.RoundTrip(labelled.WithContext(new(c.admit(req.Context(), e))))
}
