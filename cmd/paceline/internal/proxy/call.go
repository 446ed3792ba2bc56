package proxy

import (
	"context"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/labels"
	"github.com/paceline-go/paceline/internal/roundtrip"
)

// A call is one request on its way to an upstream.
type call struct {
	proxy    *Proxy
	limits   *Limits
	upstream Upstream
	rest     *url.URL // what follows the upstream's name
	host     string   // by which the client knows the proxy
	direct   bool     // see Run.Direct

	w       http.ResponseWriter
	ctx     context.Context
	interim bool // the client wants interim responses

	body     heldBody
	queued   labels.Stopwatch
	answered bool
}

func (c *call) forward(ctx context.Context, r *http.Request) {
	defer c.proxy.Metrics.begin(c.upstream)()
	forwarder := httputil.ReverseProxy{
		Rewrite: c.rewrite, Transport: c, ModifyResponse: c.annotate, ErrorHandler: c.fail,
		BufferPool: buffers{},
		ErrorLog:   slog.NewLogLogger(c.proxy.Logger.Handler(), slog.LevelWarn),
	}
	c.ctx = labels.With(ctx, func(l *labels.Labels) { l.Queued = &c.queued })
	c.interim = wantsInterim(r)
	forwarder.ServeHTTP(c.w, r.WithContext(c.ctx))
}

// RoundTrip takes the request from the ReverseProxy, and returns when its answer begins.
func (c *call) RoundTrip(req *http.Request) (*http.Response, error) {
	// The ReverseProxy's own context would pass every interim response on, to any client.
	ctx := c.ctx
	if c.interim {
		var stop func()
		ctx, stop = startInterim(ctx, c.w, &c.queued)
		defer stop()
	}
	req = req.WithContext(ctx)

	if err := c.limits.checkMetered(req); err != nil {
		return nil, err
	}
	if c.direct {
		return c.proxy.Run.Direct.RoundTrip(req)
	}
	defer c.body.release()
	if err := c.holdBody(req); err != nil {
		return nil, err
	}
	return c.sendWithRetries(req)
}

// sendWithRetries gives a request the Transport's retries, unless it is itself a client's retry.
func (c *call) sendWithRetries(req *http.Request) (*http.Response, error) {
	// The Transport knows the makers' SDKs' retries by a header, and sends an unheld body once.
	if c.limits.NoRetries == nil || dialect.IsSDKRetry(req.Header) || req.Body != nil && req.GetBody == nil {
		return c.send(c.limits.Transport, req)
	}
	failures := &c.proxy.failures
	id := sync.OnceValue(func() uint64 { return fingerprint(req, labels.From(c.ctx).Tenant, c.body.text()) })
	repeat := failures.any() && failures.take(id())
	transport := c.limits.Transport
	if repeat {
		transport = c.limits.NoRetries
	}

	resp, err := c.send(transport, req)
	switch {
	case err == nil && gaveUp(resp):
		failures.add(id())
		if repeat {
			allowRetry(resp)
		}
	case err != nil && (repeat || problemOf(err).Status == http.StatusBadGateway):
		failures.add(id())
	}
	return resp, err
}

func (c *call) send(transport http.RoundTripper, req *http.Request) (resp *http.Response, err error) {
	if c.proxy.Secret != "" && c.proxy.Run == nil { // a run's secret is in no header
		resp, err = followRedirects(transport, req)
	} else {
		resp, err = transport.RoundTrip(req)
	}
	if err != nil {
		return nil, err
	}
	if refusal, ok := roundtrip.RefusalIn(resp); ok {
		return nil, problemError{refusal}
	}
	return resp, nil
}

func (c *call) rewrite(r *httputil.ProxyRequest) {
	r.Out.URL.Path, r.Out.URL.RawPath = c.rest.Path, c.rest.RawPath
	r.SetURL(c.upstream.URL)
	r.Out.URL.User = nil
	r.Out.URL.RawQuery = r.In.URL.RawQuery // ReverseProxy drops what it cannot parse
	maps.DeleteFunc(r.Out.Header, func(name string, _ []string) bool { return strings.HasPrefix(name, headerPrefix) })
	c.proxy.dropSecret(r.Out)

	// The server closes a request's body when its response begins. A transport that then
	// read on, to see that the body ends, would fail and hang up on that response.
	if body := r.Out.Body; body != nil && r.Out.ContentLength > 0 {
		r.Out.Body = readCloser{io.LimitReader(body, r.Out.ContentLength), body}
	}

	// net/http then asks for gzip and undoes it. In an encoding of the client's choice,
	// the Transport might not be able to read the errors and the usage.
	r.Out.Header.Del("Accept-Encoding")

	// Some clients offer HTTP/2 to any http:// URL. That offer is meant for this hop.
	if strings.EqualFold(r.Out.Header.Get("Upgrade"), "h2c") {
		r.Out.Header.Del("Upgrade")
		r.Out.Header.Del("Connection")
	}

	if c.proxy.Run != nil {
		addAnthropicVersion(r.Out.URL)
	}
}

// addAnthropicVersion completes the paths of Vercel's AI SDK, which takes ANTHROPIC_BASE_URL to
// end in /v1. Anthropic's own SDKs take it not to.
func addAnthropicVersion(u *url.URL) {
	first, _, _ := strings.Cut(strings.TrimPrefix(u.Path, "/"), "/")
	if u.Host == "api.anthropic.com" && (first == "messages" || first == "files" || first == "skills") {
		u.Path, u.RawPath = "/v1"+u.Path, "/v1"+u.EscapedPath()
	}
}

func (c *call) annotate(resp *http.Response) error {
	// Calls are canceled one by one, so a queued one may yet get the slot of another. A
	// refusal serves its client better than the start of an answer.
	if c.proxy.cutOff.Load() {
		return context.Canceled
	}
	if target := paceline.TargetOf(resp); target != "" {
		resp.Header.Set(TargetHeader, target)
	}
	if path := c.proxy.PathOf(c.upstream); path != "" {
		c.upstream.relink(resp.Header, &url.URL{Scheme: "http", Host: c.host, Path: path})
	}
	if ms, err := strconv.ParseUint(resp.Header.Get(QueuedHeader), 10, 32); err == nil { // the upstream is one of us
		c.queued.Total += time.Duration(ms) * time.Millisecond
	}
	c.report(resp.Header, resp.StatusCode, "")
	return nil
}

func (c *call) fail(w http.ResponseWriter, r *http.Request, err error) {
	problem := problemOf(err)
	if problem.Status == http.StatusBadGateway {
		c.proxy.Logger.Warn("no answer from the upstream", "error", err)
	}
	if r.Context().Err() != nil {
		c.report(w.Header(), statusCanceled, "")
	} else {
		c.report(w.Header(), problem.Status, problem.Code)
	}
	if problem.Status == http.StatusTooManyRequests && labels.From(c.ctx).QueueTimeout != 0 {
		w.Header().Set(shouldRetry, "false") // a retry would only wait again
	}
	answer(w, problem)
}

// report tells the client and the metrics how the call went. An upgrade may fail after its answer.
func (c *call) report(h http.Header, status int, code string) {
	h.Set(QueuedHeader, strconv.FormatInt(c.queued.Total.Milliseconds(), 10))
	if !c.answered {
		c.proxy.Metrics.answered(c.upstream, status, code, c.queued.Total)
	}
	c.answered = true
}

// buffers saves each response the allocation of one.
type buffers struct{}

const bufferSize = 32 << 10

var bufferPool = sync.Pool{New: func() any { return new([bufferSize]byte) }}

func (buffers) Get() []byte  { return bufferPool.Get().(*[bufferSize]byte)[:] }
func (buffers) Put(b []byte) { bufferPool.Put((*[bufferSize]byte)(b)) }
