package dialect

import (
	"bytes"
	"net/http"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Options adapt Identify to a deployment. Both fields may be nil.
type Options struct {
	// ProviderOf names the provider behind a gateway, given a Call's Host. It
	// returns "" for a host that it does not know.
	ProviderOf func(host string) string

	// CountText is an exact tokenizer. It is called once with all of a
	// request's text. A negative result leaves the estimate by length in place.
	CountText func(model, text string) int
}

// maxModel bounds a model's name, in bytes. It has room for a Bedrock ARN.
const maxModel = 200

// Identify reads what a request says about itself. It neither changes req nor
// reads req.Body: body is that, or a prefix of it, or nil.
func Identify(req *http.Request, body []byte, opts Options) Call {
	b := Body{Bytes: body}
	return b.Identify(req, "", opts)
}

// A Body is read only once, however many places its request may be sent to.
type Body struct {
	Bytes []byte // as for [Identify]

	read, estimated bool
	request         request
	estimate        Estimate
}

// Release ends the use of Bytes. What has been read of them is kept.
func (b *Body) Release() {
	model := b.request.model
	b.Bytes, b.request.model = nil, bytes.Clone(model[:min(len(model), 2*maxModel)])
}

// Identify is [Identify]. A model that is not empty replaces the one that the body names.
func (b *Body) Identify(req *http.Request, model string, opts Options) Call {
	if req == nil || req.URL == nil {
		return Call{}
	}
	spelled := HostOf(req.URL)
	c := Call{Host: PoolHost(spelled), Credential: accountOf(req)}
	var p *provider
	c.Provider, p = opts.provider(spelled, c.Host)
	if p.byHost && p.codes == nil {
		c.byPath = providerOfPath(req.URL.Path)
	}
	if p.scoped || p == &unknownProvider { // SDKs send these headers to services that ignore them
		c.Scope, c.namesOwner = scopeIn(req.Header), p.scoped
	}
	c.Account = c.Scope.Account(c.Credential)

	e := endpointAt(req.Method, req.URL.Path, p != &unknownProvider)
	c.Lane, c.Creates = e.lane, e.creates
	r := &b.request
	if e.usesModel && !b.read {
		b.read, r.keepText = true, opts.CountText != nil && e.api != Other
		r.read(b.Bytes)
	}
	if e.usesModel {
		c.readModel(&e, r)
	}
	if model != "" && e.model == "" && c.Model != "" {
		c.Model = cleanModel(model)
	}
	c.media, c.free = e.usesModel && e.api == Other && e.lane == "", e.free
	c.Older = c.olderName(spelled, &e)
	if c.API == Other {
		return c
	}
	if !b.estimated {
		b.estimated, b.estimate = true, r.estimate(c.Model, req.ContentLength, opts.CountText)
	}
	c.Estimate = b.estimate
	c.readTerms(req.URL.Path, p, r)
	c.chooseLane(p, r)
	return c
}

// readModel finds which model a request calls, and by which API, if it calls one.
func (c *Call) readModel(e *endpoint, r *request) {
	if (e.doubtful || e.unlisted) && len(r.model) == 0 {
		return
	}
	if r.prompted || !e.unlisted {
		c.API = e.api
	}
	c.Model = cleanModel(e.model)
	if c.Model == "" {
		c.Model = cleanModel(unescape(r.model[:min(len(r.model), 2*maxModel)]))
	}
	if c.API == Messages && r.fast {
		c.Lane = laneFast
	}
}

// provider takes a host as the request spelled it and as its pools do.
func (opts Options) provider(spelled, host string) (name string, p *provider) {
	if opts.ProviderOf != nil {
		name = opts.ProviderOf(spelled)
		if name == "" && spelled != host {
			name = opts.ProviderOf(host)
		}
	}
	if name != "" {
		name = strings.ToLower(name)
		return name, providerNamed(name)
	}
	p = providerAt(host)
	if p.byHost {
		return host, p
	}
	return p.name, p
}

// cleanModel makes a name fit to be stored and shown.
func cleanModel(name string) string {
	name = strings.TrimPrefix(name, "models/") // Gemini takes either form
	if len(name) > maxModel {
		name = strings.Clone(name[:maxModel])
	}
	return strings.Map(func(r rune) rune {
		if r == utf8.RuneError || !unicode.IsPrint(r) {
			return -1
		}
		return r
	}, name)
}
