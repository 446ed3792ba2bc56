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
	"github.com/paceline-go/paceline/internal/labels"
)

// A call is one request on its way to an upstream.
type call struct {
	proxy     *Proxy
	transport http.RoundTripper
	upstream  Upstream
	rest      *url.URL // what follows the upstream's name
	host      string   // by which the client knows the proxy

	queued   labels.Stopwatch
	answered bool
}

func (c *call) forward(ctx context.Context, w http.ResponseWriter, r *http.Request) {
	defer c.proxy.Metrics.begin(c.upstream)()
	forwarder := httputil.ReverseProxy{
		Rewrite: c.rewrite, Transport: c.transport, ModifyResponse: c.annotate, ErrorHandler: c.fail,
		BufferPool: buffers{},
		ErrorLog:   slog.NewLogLogger(c.proxy.Logger.Handler(), slog.LevelWarn),
	}
	ctx = labels.With(ctx, func(l *labels.Labels) { l.Queued = &c.queued })
	forwarder.ServeHTTP(w, r.WithContext(ctx))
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
		r.Out.Body = struct {
			io.Reader
			io.Closer
		}{io.LimitReader(body, r.Out.ContentLength), body}
	}

	// net/http then asks for gzip and undoes it. In an encoding of the client's choice,
	// the Transport might not be able to read the errors and the usage.
	r.Out.Header.Del("Accept-Encoding")

	// Vercel's AI SDK takes ANTHROPIC_BASE_URL to end in /v1, and Anthropic's own do not.
	if u := r.Out.URL; c.proxy.Run != nil && u.Host == "api.anthropic.com" && u.Path == "/messages" {
		u.Path = "/v1/messages"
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
