package proxy

import (
	"bufio"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/internal/roundtrip"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/resolver"
)

func newProxy(t *testing.T, upstream string, transport http.RoundTripper) *Proxy {
	t.Helper()
	u, err := ParseUpstream(upstream)
	require.NoError(t, err)
	p := &Proxy{Upstreams: []Upstream{{URL: u}}, Metrics: new(Metrics), Logger: slog.New(slog.DiscardHandler)}
	p.Use(Limits{Transport: transport})
	return p
}

// front starts a proxy for a handler, and returns a way to send it the lines of a request.
func front(t *testing.T, upstream http.HandlerFunc) func(lines ...string) (int, string) {
	t.Helper()
	back := httptest.NewServer(upstream)
	t.Cleanup(back.Close)
	server := httptest.NewServer(newProxy(t, back.URL+"/base", back.Client().Transport))
	t.Cleanup(server.Close)

	return func(lines ...string) (int, string) {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", server.Listener.Addr().String())
		require.NoError(t, err)
		defer conn.Close()
		fmt.Fprint(conn, strings.Join(lines, "\r\n")+"\r\n\r\n")
		resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
		require.NoError(t, err)
		defer resp.Body.Close()
		body, err := io.ReadAll(resp.Body)
		require.NoError(t, err)
		return resp.StatusCode, string(body)
	}
}

func TestOneUpstreamOnly(t *testing.T) {
	decoy := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("the other server was called") }))
	defer decoy.Close()
	other := decoy.Listener.Addr().String()
	send := front(t, func(w http.ResponseWriter, r *http.Request) {
		assert.NotEqual(t, other, r.Host)
		assert.Empty(t, r.Header.Get("Authorization"))
		if r.URL.Path == "/base/moved" {
			w.Header().Set("Location", decoy.URL)
			w.WriteHeader(http.StatusTemporaryRedirect)
		}
		fmt.Fprint(w, r.RequestURI)
	})

	for line, want := range map[string]struct {
		status int
		body   string
	}{
		"GET /v1/a%2Fb?x=1;y":               {200, "/base/v1/a%2Fb?x=1;y"},
		"GET http://" + other + "/v1":       {200, "/base/v1"},
		"GET http://me:pw@" + other + "/v1": {200, "/base/v1"},
		"GET //" + other + "/v1":            {200, "/base//" + other + "/v1"},
		"GET /moved":                        {307, "/base/moved"},
		"GET /v1/../../x":                   {400, "bad_path"},
		"GET /%2e%2e/x":                     {400, "bad_path"},
		"GET http:" + other:                 {400, "bad_path"},
		"CONNECT " + other:                  {405, "not_a_tunnel"},
	} {
		status, body := send(line+" HTTP/1.1", "Host: "+other)
		assert.Equal(t, want.status, status, line)
		assert.Contains(t, body, want.body, line)
	}
}

func TestHeaders(t *testing.T) {
	t.Setenv("OPENAI_API_KEY", "not-for-the-proxy")
	seen := make(chan http.Header, 2)
	send := front(t, func(w http.ResponseWriter, r *http.Request) {
		seen <- r.Header
		w.Header().Set("Content-Encoding", "gzip")
		packed := gzip.NewWriter(w)
		fmt.Fprint(packed, "answer")
		packed.Close()
	})

	_, body := send("GET / HTTP/1.1", "Host: proxy", "X-Api-Key: mine", "paceline-priority: low", "Accept-Encoding: br")
	assert.Equal(t, "answer", body)
	assert.Equal(t, http.Header{"X-Api-Key": {"mine"}, "Accept-Encoding": {"gzip"}}, <-seen)

	status, body := send("GET / HTTP/1.1", "Host: proxy", "Paceline-Priority: first")
	assert.Equal(t, http.StatusBadRequest, status)
	assert.Contains(t, body, "bad_priority")
	assert.Empty(t, seen)
}

// failing stands for a Transport with RespondToRefusals whose calls end in an error.
type failing struct{ err error }

func (f failing) RoundTrip(req *http.Request) (*http.Response, error) {
	refusal, ok := roundtrip.OtherRefusal(f.err)
	if limit, isLimit := errors.AsType[*resolver.LimitError](f.err); isLimit {
		refusal, ok = roundtrip.LimitRefusal(limit, limit.Until), true
	}
	if !ok {
		return nil, f.err
	}
	return refusal.Response(req), nil
}

func TestRefusals(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		soon := time.Now().Add(4200 * time.Millisecond)
		for _, c := range []struct {
			err              error
			status           int
			code, retryAfter string
		}{
			{&resolver.LimitError{Err: resolver.ErrPaused, Until: soon}, 429, "rate_limited", "5"},
			{&resolver.LimitError{Err: resolver.ErrQuotaSpent, Until: soon}, 429, "quota_spent", "5"},
			{&resolver.LimitError{Err: resolver.ErrPaused, Until: time.Now().Add(24 * time.Hour)}, 429, "rate_limited", "86400"},
			{&resolver.LimitError{Err: resolver.ErrQuotaSpent}, 429, "quota_spent", "30"},
			{&resolver.LimitError{Err: resolver.ErrQueueFull}, 429, "queue_full", "1"},
			{&resolver.LimitError{Err: resolver.ErrNoStore}, 503, "store_unreachable", "1"},
			{fmt.Errorf("pool: %w", &circuit.OpenError{State: circuit.Open, Until: soon}), 503, "circuit_open", "5"},
			{&resolver.LimitError{Err: spend.ErrUnmetered}, 400, "not_metered", ""},
			{resolver.ErrClosed, 503, "shutting_down", "1"},
			{errors.New("connection refused"), 502, "upstream_unreachable", ""},
		} {
			w := httptest.NewRecorder()
			newProxy(t, "http://127.0.0.1", failing{c.err}).ServeHTTP(w, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil))
			assert.Equal(t, c.status, w.Code, c.code)
			assert.Equal(t, c.retryAfter, w.Header().Get("Retry-After"), c.code)
			assert.Equal(t, c.retryAfter == "86400" || c.status == 400, w.Header().Get("X-Should-Retry") == "false", "an SDK may wait a minute, and no longer")
			assert.Equal(t, "application/json", w.Header().Get("Content-Type"))
			assert.Equal(t, c.code, gjson.Get(w.Body.String(), "error.code").Str)
			assert.Regexp(t, `^paceline: \S`, gjson.Get(w.Body.String(), "error.message").Str)
		}
	})
}

// lastMoment answers a request just as it is canceled. It closes itself when one arrives.
type lastMoment chan struct{}

func (arrived lastMoment) RoundTrip(r *http.Request) (*http.Response, error) {
	close(arrived)
	<-r.Context().Done()
	return &http.Response{StatusCode: http.StatusOK, Header: http.Header{}, Body: http.NoBody}, nil
}

func TestNoAnswerBeginsAfterTheTimeToDrain(t *testing.T) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	arrived := make(lastMoment)
	p := newProxy(t, "http://provider.test", arrived)
	served := make(chan error, 1)
	go func() { served <- p.Serve(ctx, listener, 0) }()

	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String())
	require.NoError(t, err)
	defer conn.Close()
	fmt.Fprint(conn, "GET /v1/models HTTP/1.1\r\nHost: proxy\r\n\r\n")
	<-arrived
	stop()

	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	require.NoError(t, err)
	defer resp.Body.Close()
	assert.Equal(t, http.StatusServiceUnavailable, resp.StatusCode)
	assert.ErrorContains(t, <-served, "cut off 1 call")
}
