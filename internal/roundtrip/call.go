package roundtrip

import (
	"context"
	"errors"
	"hash/crc32"
	"hash/maphash"
	"math"
	"net/http"

	"github.com/google/uuid"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/labels"
	"github.com/paceline-go/paceline/internal/roundtrip/body"
	"github.com/paceline-go/paceline/internal/setting"
	"github.com/paceline-go/paceline/internal/spend"
)

const idempotencyKey = "Idempotency-Key"

var (
	fingerprintSeed = maphash.MakeSeed()
	castagnoli      = crc32.MakeTable(crc32.Castagnoli)
)

// A call is one request, over all of its attempts at one place.
type call struct {
	config  Config
	client  *Client
	req     *http.Request
	payload body.Payload
	engine  *engine.Engine // the client's

	detour *detour // nil unless the place is a route's target

	about      dialect.Call
	ask        engine.Request
	key        string // a generated Idempotency-Key
	atMostOnce bool
	pinned     bool // the user has named its pool
	stopwatch  *labels.Stopwatch

	fingerprint uint64 // tells the request from others, in this process only
	passedOver  int    // see mostPassedOver
}

// prepare finds out what the request is. It returns a router if a route takes it.
func (c *call) prepare() (*router, error) {
	t, req := &c.config, c.req
	if req.URL == nil {
		return nil, errors.New("paceline: the request has no URL")
	}
	if err := t.Validate(); err != nil {
		return nil, err
	}
	given := labels.From(req.Context())
	if err := given.Fill(&c.ask); err != nil {
		return nil, err
	}
	r := c.newRouter()
	bound := setting.Resolve(t.MaxBuffer, body.DefaultMaxBuffer, math.MaxInt64-1)
	err := c.payload.Load(req, bound, r != nil || c.budgetNeedsBody(), func(text []byte) {
		if r == nil {
			c.about = dialect.Identify(c.req, text, c.engine.Policy.Identify)
		} else {
			c.about = r.read(c.req, text, c.engine.Policy.Identify)
		}
		if c.about.API != dialect.Other {
			c.ask.Prefixes = dialect.ReadPrefixes(text)
		}
		// A CRC takes half the time of a hash, and will do to tell a few requests apart.
		c.fingerprint = uint64(crc32.Checksum(text, castagnoli)) ^ maphash.String(fingerprintSeed, req.URL.Path)
	})
	if err != nil {
		return nil, err
	}

	if err := c.checkMetered(); err != nil {
		return nil, err
	}

	c.pinned = given.Pool != ""
	c.stopwatch = given.Queued
	c.ask.MaxWait = setting.Resolve(t.Retry.MaxWait, setting.DefaultMaxWait, math.MaxInt64)
	c.ask.Shed = true
	c.atMostOnce = given.Once || c.about.Creates

	if keyed := req.Method == http.MethodPost || req.Method == http.MethodPatch; keyed && !t.DisableIdempotencyKey && !hasKey(req.Header) {
		c.key = uuid.NewString()
	}
	if err := c.takeTicket(&given); err != nil {
		return nil, err
	}
	if r != nil {
		routed, err := r.plan(c, given.Session)
		if routed || err != nil {
			return r, err
		}
	}
	c.name()
	return nil, nil
}

// name works out the call's pool and cost.
func (c *call) name() {
	if !c.pinned {
		c.engine.Namer.Name(&c.ask, &c.about)
	}
	c.ask.Rule, c.ask.Estimate = dialect.RuleFor(c.about.Provider, c.about.API), c.about.Estimate
	c.ask.Stream = c.about.Stream
	c.ask.Call = spend.CallOf(&c.about)
}

// base returns what sends the call's attempts.
func (c *call) base() http.RoundTripper {
	if c.detour != nil && c.detour.target.Base != nil {
		return c.detour.target.Base
	}
	return c.config.Base
}

func hasKey(h http.Header) bool {
	return len(h[idempotencyKey]) > 0 || len(h["idempotency-key"]) > 0 //nolint:staticcheck // the spelling that we pass on
}

func (c *call) fallBack() (_ *http.Response, err error) {
	_ = c.ask.Ticket.End(nil) // a Fallback that is a Transport takes its own turn in a rate
	req := c.req.Clone(c.req.Context())
	req.Body, err = c.payload.Next()
	if err != nil {
		return nil, err
	}
	req.GetBody = c.payload.GetBody()
	return c.config.Fallback.RoundTrip(req)
}

// request returns the copy of the request for one attempt.
func (c *call) request(ctx context.Context, base http.RoundTripper) (_ *http.Request, err error) {
	req := c.req.WithContext(ctx)
	req.Body, err = c.payload.Next()
	if err != nil {
		return nil, err
	}
	req.GetBody = c.payload.GetBody()
	if c.detour == nil {
		req.Header = c.req.Header.Clone()
	} else {
		c.detour.address(req)
	}
	if req.Header == nil {
		req.Header = make(http.Header, 1)
	}
	c.payload.Rewrite(req, c.detour.modelEdit(), c.usageEdit(req))
	if c.key != "" {
		req.Header[idempotencyKey] = []string{c.key}
	}

	// When a connection fails, net/http re-sends a request that has such a key, and
	// that would get past admission. It looks only for the canonical spelling, and
	// case means nothing on the wire. A Base that is something else may look for
	// that spelling too, so there we withhold the means to replay the body instead.
	_, direct := base.(*http.Transport)
	for _, name := range [...][2]string{{idempotencyKey, "idempotency-key"}, {"X-Idempotency-Key", "x-idempotency-key"}} {
		switch values, ok := req.Header[name[0]]; {
		case !ok:
		case direct || c.payload.Empty():
			delete(req.Header, name[0])
			req.Header[name[1]] = append(req.Header[name[1]], values...)
		default:
			req.GetBody = nil
		}
	}
	return req, nil
}
