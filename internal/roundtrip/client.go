package roundtrip

import (
	"net/http"

	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/guard"
	"github.com/paceline-go/paceline/internal/handoff"
	"github.com/paceline-go/paceline/internal/opaque"
	"github.com/paceline-go/paceline/internal/roundtrip/body"
	"github.com/paceline-go/paceline/internal/route"
	"github.com/paceline-go/paceline/internal/store"
)

// A Client holds what the Transports of one Resolver share. It is safe for concurrent use.
type Client struct {
	Engine *engine.Engine

	guards  guard.Cache
	origins route.Origins
}

// NewClient returns a Client whose calls e admits.
func NewClient(e *engine.Engine) *Client {
	client := &Client{Engine: e}
	client.origins.WithStore = e.WithStore
	client.guards.OnChange = func(pool store.Identity, from, to circuit.State) {
		e.Emit(engine.Event{Kind: engine.BreakerChanged, Pool: pool, From: int(from), To: int(to)})
	}
	return client
}

// ClientOf returns the Client behind a Resolver, or nil if that is the zero value.
func ClientOf(resolver opaque.Holder[*Client]) *Client { return opaque.Of(resolver) }

// RoundTrip takes a request through admission and its attempts, as an [http.RoundTripper] does.
func (client *Client) RoundTrip(config *Config, req *http.Request) (_ *http.Response, err error) {
	e := client.Engine
	if next := config.onward(req, e); next != nil {
		return next.RoundTrip(req.WithContext(new(config.admit(req.Context(), e))))
	}
	if handoff.IsRun(req.URL) {
		return config.leaveToRun(req, e)
	}

	c := call{config: *config, client: client, engine: e, req: req, payload: body.NewPayload(req)}
	defer c.payload.Close()
	defer func() { err = c.ask.Ticket.End(err) }()
	r, err := c.prepare()
	switch {
	case err != nil:
		return nil, err
	case r != nil:
		return r.run()
	default:
		return c.run()
	}
}

// Fail ends a request that will not be sent. It closes the body, as a RoundTripper must.
func Fail(req *http.Request, err error) (*http.Response, error) {
	if req.Body != nil {
		_ = req.Body.Close() // err is what matters
	}
	return nil, err
}
