package roundtrip

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/route"
)

// A via is the way that a request took.
type via struct {
	route  *route.Route
	target *route.Target
}

type viaKey struct{}

func answeredVia(resp *http.Response) *via {
	if resp == nil || resp.Request == nil {
		return nil
	}
	v, _ := resp.Request.Context().Value(viaKey{}).(*via)
	return v
}

// TargetOf returns the name of the target that gave a response, or "" if none did.
func TargetOf(resp *http.Response) string {
	if via := answeredVia(resp); via != nil {
		return via.target.Name
	}
	return ""
}

// redirectedVia returns the last target among the redirects that led to a request, or nil.
func redirectedVia(req *http.Request) *via {
	for resp := req.Response; resp != nil && resp.Request != nil; resp = resp.Request.Response {
		if v := answeredVia(resp); v != nil {
			return v
		}
	}
	return nil
}

// withoutCredentials leaves the query, which in a redirect is the server's own.
func withoutCredentials(req *http.Request) *http.Request {
	bare := *req
	bare.Header, _ = dialect.WithoutCredentials(req)
	delete(bare.Header, "Referer") // it has the caller's query
	return &bare
}

// A detour turns the caller's request into a target's, and the response into the caller's.
type detour struct {
	via
	url                 *url.URL
	header              http.Header // the caller's without credentials; all targets share it
	keyHeader, keyValue string
	stores              bool // see [dialect.Ties.Stores]
	modelFrom, modelTo  int  // the bytes of the body to replace, if they differ

	hold time.Duration // see [body.Lookahead.Hold]
}

// modelEdit returns the change that the target needs in the body. A nil detour needs none.
func (d *detour) modelEdit() dialect.Edit {
	if d == nil || d.modelFrom == d.modelTo {
		return dialect.Edit{}
	}
	return dialect.Edit{From: d.modelFrom, To: d.modelTo, Text: d.target.Model}
}

// address gives a shallow copy of the caller's request the target's URL and headers.
func (d *detour) address(req *http.Request) {
	u := *d.url
	req.URL, req.Host, req.Header, req.Response = &u, "", d.header.Clone(), nil
	if d.keyHeader != "" {
		req.Header[d.keyHeader] = []string{d.keyValue}
	}
}

// answer makes the outcome of an attempt at the target fit for the caller.
func (d *detour) answer(c *call, o *outcome) {
	resp, way := o.resp, d.via
	resp.Request = c.req.WithContext(context.WithValue(c.req.Context(), viaKey{}, &way))
	if location := resp.Header["Location"]; len(location) == 1 {
		if u, err := d.url.Parse(location[0]); err == nil { // the client would resolve it against the route's URL
			resp.Header.Set("Location", u.String())
		}
	}
	if o.fault == noFault && resp.StatusCode < http.StatusMultipleChoices && o.hasBody() {
		if finder := dialect.NewIDFinder(&c.about, d.url.Path, d.stores, resp.Header); finder != nil {
			resp.Body = &originNoter{resp.Body, finder, c.client, d.target.Hash()}
		}
	}
	redact(o, d.target.Key)
}

// An originNoter tells the fleet of the ids in a body before the caller sees them, so that
// no process can be given an id that it cannot look up.
type originNoter struct {
	io.ReadCloser
	finder *dialect.IDFinder
	client *Client
	target uint32
}

func (o *originNoter) Read(p []byte) (int, error) {
	n, err := o.ReadCloser.Read(p)
	if ids := o.finder.Find(p[:n]); len(ids) > 0 {
		if err := o.client.origins.Remember(ids, o.target); err != nil {
			o.client.Engine.Debug("paceline: other processes will not know which target has an object", err)
		}
	}
	return n, err
}
