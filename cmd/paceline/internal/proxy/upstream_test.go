package proxy

import (
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/resolver"
)

// An echo answers in memory with a request's URL, and with the links that it has in X-Link.
type echo struct{}

func (echo) RoundTrip(r *http.Request) (*http.Response, error) {
	link := r.Header["X-Link"]
	header := http.Header{"Location": link, "X-Goog-Upload-Url": link}
	return &http.Response{StatusCode: http.StatusOK, Header: header, Body: io.NopCloser(strings.NewReader(r.URL.String()))}, nil
}

func named(transport http.RoundTripper) *Proxy {
	p := &Proxy{
		Upstreams: []Upstream{
			{"a", &url.URL{Scheme: "https", Host: "a.test"}},
			{"ab", &url.URL{Scheme: "https", Host: "ab.test", Path: "/base"}},
			{"anthropic", &url.URL{Scheme: "https", Host: "api.anthropic.com"}},
		},
		Logger: slog.New(slog.DiscardHandler), Metrics: new(Metrics),
	}
	p.Use(Limits{Transport: transport})
	return p
}

func get(t *testing.T, p *Proxy, target string, header ...string) *httptest.ResponseRecorder {
	t.Helper()
	w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodGet, target, nil)
	for i := 0; i < len(header); i += 2 {
		r.Header.Set(header[i], header[i+1])
	}
	p.ServeHTTP(w, r)
	return w
}

func TestOnlyANameChoosesTheUpstream(t *testing.T) {
	for target, want := range map[string]string{
		"/a":                     "https://a.test/",
		"/a/v1/x%2Fy?q=1":        "https://a.test/v1/x%2Fy?q=1",
		"/ab/v1":                 "https://ab.test/base/v1",
		"/a//other.test/v1":      "https://a.test//other.test/v1",
		"/a/paceline/health":     "https://a.test/paceline/health",
		"http://other.test/a/v1": "https://a.test/v1",
		"/anthropic/messages":    "https://api.anthropic.com/messages",
		"http://other.test/v1":   "unknown_upstream",
		"/other.test/v1":         "/a/, /ab/, /anthropic/",
		"/a@other.test/v1":       "unknown_upstream",
		"/a%2Fv1":                "unknown_upstream",
		"/":                      "unknown_upstream",
		"/ab/../a/v1":            "bad_path",
	} {
		assert.Contains(t, get(t, named(echo{}), target).Body.String(), want, target)
	}
}

func TestOwnPaths(t *testing.T) {
	p := newProxy(t, "https://a.test", echo{})
	for _, path := range []string{"/health", "/metrics", "/paceline", "/paceline/other", "/paceline/health/x"} {
		assert.Equal(t, "https://a.test"+path, get(t, p, path).Body.String())
	}

	p.Secret = "the-secret"
	assert.JSONEq(t, `{"status":"ok"}`, get(t, p, HealthPath).Body.String())
	assert.Equal(t, http.StatusUnauthorized, get(t, p, MetricsPath).Code)
	p.Metrics.Observe(resolver.StoreLost{Err: errors.New("gone")})
	assert.JSONEq(t, `{"status":"degraded"}`, get(t, p, HealthPath).Body.String())
	assert.Contains(t, get(t, p, MetricsPath, "Authorization", "Bearer the-secret").Body.String(), "\npaceline_proxy_store_up 0\n")
	p.Metrics.Observe(resolver.StoreBack{})
	assert.JSONEq(t, `{"status":"ok"}`, get(t, p, HealthPath).Body.String())
}

func TestARunsPaths(t *testing.T) {
	p := named(echo{})
	p.Secret, p.Run = "SECRET", &Run{}
	for target, want := range map[string]string{
		"/paceline/run/SECRET/a/v1?x=SECRET&y=1":     "https://a.test/v1?y=1",
		"/paceline/run/SECRET/anthropic/messages":    "https://api.anthropic.com/v1/messages",
		"/paceline/run/SECRET/anthropic/v1/messages": "https://api.anthropic.com/v1/messages",
		"/paceline/run/SECRET/anthropic/files/a%2Fb": "https://api.anthropic.com/v1/files/a%2Fb",
		"/paceline/run/SECRET/anthropic/api/hello":   "https://api.anthropic.com/api/hello",
		"/paceline/run/SECRE/a/v1":                   "bad_secret",
		"/a/v1?key=SECRET":                           "bad_secret",
		HealthPath:                                   "bad_secret",
		MetricsPath:                                  "bad_secret",
	} {
		body := get(t, p, target).Body.String()
		assert.Contains(t, body, want, target)
		assert.NotContains(t, body, "SECRET", target)
	}
	assert.Contains(t, get(t, p, "/paceline/run/SECRET/a", "Paceline-Labels", "{").Body.String(), "bad_labels")
	assert.Equal(t, http.StatusOK, get(t, named(echo{}), "/a", "Paceline-Labels", "{").Code, "only a run reads them")
}

func TestLinksToTheUpstreamLeadThroughTheProxy(t *testing.T) {
	for link, want := range map[string]string{
		"https://ab.test/base/upload/a%2Fb?id=1": "http://proxy.test/ab/upload/a%2Fb?id=1",
		"/base/v2":                               "http://proxy.test/ab/v2",
		"https://other.test/base/v2":             "https://other.test/base/v2",
		"https://ab.test/outside":                "https://ab.test/outside",
		"v2":                                     "v2",
	} {
		header := get(t, named(echo{}), "http://proxy.test/ab/v1", "X-Link", link).Header()
		assert.Equal(t, want, header.Get("Location"))
		assert.Equal(t, want, header.Get("X-Goog-Upload-Url"))
	}
	assert.Equal(t, "/v2", get(t, newProxy(t, "https://a.test", echo{}), "/v1", "X-Link", "/v2").Header().Get("Location"))
}

func TestTimeInTheQueue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := named(nil)
		r, err := resolver.New(resolver.Config{
			MaxTotalLLM: 1, MaxQueue: 1, OnEvent: p.Metrics.Observe, Coordinator: coordinator.Config{Store: coordinator.NewMemoryStore()},
		})
		require.NoError(t, err)
		defer r.Close()
		p.Use(Limits{Transport: &paceline.Transport{Resolver: r, RespondToRefusals: true, Base: fakellm.New(fakellm.Config{Latency: 2 * time.Second})}})

		var answers [3]*httptest.ResponseRecorder
		for i := range answers {
			req, err := fakellm.NewRequest(t.Context(), fakellm.Call{BaseURL: "http://proxy.test/a"})
			require.NoError(t, err)
			answers[i] = httptest.NewRecorder()
			go p.ServeHTTP(answers[i], req)
			synctest.Wait()
		}
		assert.Contains(t, get(t, p, MetricsPath).Body.String(), `paceline_proxy_active_requests{upstream="a"} 2`)
		time.Sleep(time.Minute)
		synctest.Wait()
		for i, want := range []string{"0", "2000", "0"} {
			assert.Equal(t, want, answers[i].Header().Get(QueuedHeader))
		}

		metrics := get(t, p, MetricsPath)
		assert.Equal(t, "text/plain; version=0.0.4; charset=utf-8", metrics.Header().Get("Content-Type"))
		assert.Subset(t, strings.Split(metrics.Body.String(), "\n"), []string{
			`# TYPE paceline_proxy_queue_seconds histogram`,
			`paceline_proxy_requests_total{upstream="a",status="200"} 2`,
			`paceline_proxy_requests_total{upstream="a",status="429"} 1`,
			`paceline_proxy_errors_total{upstream="a",code="queue_full"} 1`,
			`paceline_proxy_active_requests{upstream="a"} 0`,
			`paceline_proxy_queue_seconds_bucket{upstream="a",le="1"} 2`,
			`paceline_proxy_queue_seconds_bucket{upstream="a",le="2.5"} 3`,
			`paceline_proxy_queue_seconds_bucket{upstream="a",le="+Inf"} 3`,
			`paceline_proxy_queue_seconds_sum{upstream="a"} 2`,
			`paceline_proxy_queue_seconds_count{upstream="a"} 3`,
			`paceline_proxy_tokens_total{provider="a.test",type="input"} 20`,
			`paceline_proxy_store_up 1`,
		})
		assert.Equal(t, Totals{Calls: 3, Waits: 1, Longest: 2 * time.Second, Refusals: 1, OwnRefusals: 1, Tokens: 52}, p.Metrics.Totals())
	})
}

func TestLabelsOfMetricsAreEscaped(t *testing.T) {
	p := named(echo{})
	p.Metrics.Observe(resolver.Finished{Pool: resolver.Pool{Provider: "a\"\\\nb"}, Dollars: 0.5})
	assert.Contains(t, get(t, p, MetricsPath).Body.String(), `paceline_proxy_cost_dollars_total{provider="a\"\\\nb"} 0.5`+"\n")
}

func TestABodyIsNotReadPastItsLength(t *testing.T) {
	body := io.MultiReader(strings.NewReader("{}"), iotest.ErrReader(http.ErrBodyReadAfterClose))
	r := httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/a/v1/chat/completions", body)
	r.ContentLength = 2
	w := httptest.NewRecorder()
	named(fakellm.New(fakellm.Config{})).ServeHTTP(w, r)
	assert.Equal(t, http.StatusOK, w.Code)
}
