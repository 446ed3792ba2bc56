package e2e_test

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/resolver"
)

// serve starts a real server, and returns its URL and a rig that can reach it.
func serve(t *testing.T, http2 bool, config resolver.Config, handler http.HandlerFunc) (*rig, string) {
	t.Helper()
	server := httptest.NewUnstartedServer(handler)
	if server.EnableHTTP2 = http2; http2 {
		server.StartTLS()
	} else {
		server.Start()
	}
	t.Cleanup(server.Close)
	return newRig(t, server.Client().Transport, config), server.URL
}

func onBothProtocols(t *testing.T, test func(t *testing.T, http2 bool)) {
	t.Helper()
	t.Run("HTTP1", func(t *testing.T) { test(t, false) })
	t.Run("HTTP2", func(t *testing.T) { test(t, true) })
}

// comesFree waits, in real time, until no slot is held.
func (r *rig) comesFree() {
	r.t.Helper()
	for deadline := time.Now().Add(20 * time.Second); r.status().InFlight > 0; time.Sleep(time.Millisecond) {
		require.True(r.t, time.Now().Before(deadline), "the slot is still held")
		runtime.GC()
	}
}

func TestTheSlotIsFreedOnceOnEachExit(t *testing.T) {
	for name, c := range map[string]struct {
		last step
		exit func(body io.ReadCloser, cancel func()) error
		want error
	}{
		"the end":      {step{text: contentEvent}, drain, nil},
		"a read error": {step{err: errReset}, drain, errReset},
		"Close":        {step{after: never}, func(body io.ReadCloser, _ func()) error { return body.Close() }, nil},
		"cancellation": {step{after: never}, func(_ io.ReadCloser, cancel func()) error { cancel(); return nil }, nil},
		"Close during a Read": {step{after: never}, func(body io.ReadCloser, _ func()) error {
			time.AfterFunc(time.Second, func() { _ = body.Close() })
			return drain(body, nil)
		}, context.Canceled},
		"cancellation during a Read": {step{after: never}, func(body io.ReadCloser, cancel func()) error {
			time.AfterFunc(time.Second, cancel)
			return drain(body, nil)
		}, context.Canceled},
		"a panic in Read": {step{panics: true}, func(body io.ReadCloser, _ func()) (err error) {
			defer func() {
				if recover() == "the body broke" {
					err = assert.AnError
				}
			}()
			return drain(body, nil)
		}, assert.AnError},
	} {
		for start, first := range map[string]step{"prompt": {text: contentEvent}, "slow": {after: time.Minute, text: contentEvent}} {
			virtually(t, name+"/"+start, func(t *testing.T) {
				r := newRig(t, streaming([]step{first, c.last}), resolver.Config{})
				r.AttemptTimeout = time.Hour
				defer r.open(t.Context()).Close() // a bystander, whose slot must stay its own
				ctx, cancel := context.WithCancel(t.Context())
				defer cancel()
				body := r.open(ctx)
				time.Sleep(10 * time.Minute)
				require.Equal(t, 2, r.held())

				assert.ErrorIs(t, c.exit(body, cancel), c.want)
				assert.Equal(t, 1, r.held())

				cancel()
				assert.NoError(t, body.Close())
				assert.NoError(t, body.Close())
				assert.ErrorIs(t, drain(body, nil), http.ErrBodyReadAfterClose)
				assert.Equal(t, 1, r.held())
			})
		}
	}
}

func drain(body io.ReadCloser, _ func()) error {
	_, err := io.Copy(io.Discard, body)
	return err
}

type unclosable struct{ io.Reader }

func (unclosable) Close() error { panic("the body broke") }

func TestAPanicBelowReachesTheCallerAndFreesTheSlot(t *testing.T) {
	for name, base := range map[string]http.RoundTripper{
		"in RoundTrip":     roundTripFunc(func(*http.Request) (*http.Response, error) { panic("the body broke") }),
		"in the lookahead": streaming([]step{{text: pingEvent}, {panics: true}}),
		"in Close, before a retry": answering(nil, func(*http.Request) io.ReadCloser {
			return unclosable{strings.NewReader(overload)}
		}),
	} {
		virtually(t, name, func(t *testing.T) {
			r := newRig(t, base, resolver.Config{})
			assert.PanicsWithValue(t, "the body broke", func() { r.chat() })
			assert.Zero(t, r.held())
		})
	}
}

func TestABaseThatReturnsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, failing(1, nil), resolver.Config{})
		assert.ErrorContains(t, r.chat().err, "neither a response nor an error")
		assert.Zero(t, r.held())
	})
}

func TestNoSlotIsHeldDuringABackoff(t *testing.T) {
	for name, base := range map[string]func() http.RoundTripper{
		"a network error": func() http.RoundTripper { return failing(1, errReset) },
		"a status": func() http.RoundTripper {
			provider := fakellm.New(fakellm.Config{})
			provider.Script(fakellm.Reply{Status: 500})
			return provider
		},
		"a stream that stays open": func() http.RoundTripper {
			return streaming([]step{{text: overloadEvent}, {after: never}}, []step{{text: contentEvent}})
		},
	} {
		virtually(t, name, func(t *testing.T) {
			r := newRig(t, base(), resolver.Config{})
			done := make(chan result)
			go func() { done <- r.chat() }()
			assert.Zero(t, r.held())
			assert.Len(t, r.attempts(), 1)
			assert.Equal(t, 200, (<-done).status)
		})
	}
}

func TestADroppedBodyFreesItsSlot(t *testing.T) {
	onBothProtocols(t, func(t *testing.T, http2 bool) {
		t.Helper()
		r, url := serve(t, http2, resolver.Config{}, func(w http.ResponseWriter, req *http.Request) {
			_, _ = io.Copy(io.Discard, req.Body)
			_, _ = io.WriteString(w, contentEvent)
			w.(http.Flusher).Flush()
			<-req.Context().Done()
		})
		resp, err := r.RoundTrip(post(t.Context(), url+"/v1/chat/completions", prompt)) //nolint:bodyclose // the point of the test
		require.NoError(t, err)
		body := resp.Body
		runtime.GC()
		runtime.GC()
		assert.Equal(t, 1, r.status().InFlight)
		runtime.KeepAlive(body)
		r.comesFree()
	})
}

func TestAWholeAnswerFreesItsSlotWithoutClose(t *testing.T) {
	onBothProtocols(t, func(t *testing.T, http2 bool) {
		t.Helper()
		r, url := serve(t, http2, resolver.Config{}, func(w http.ResponseWriter, req *http.Request) {
			if req.Method == http.MethodDelete {
				w.WriteHeader(http.StatusNoContent)
			} else if req.Method != http.MethodPut {
				_, _ = io.WriteString(w, answer)
			}
		})
		for _, method := range []string{http.MethodPost, http.MethodGet, http.MethodHead, http.MethodDelete, http.MethodPut} {
			resp, err := r.RoundTrip(request(t.Context(), method, url+"/v1/chat/completions", nil))
			require.NoError(t, err)
			if method == http.MethodPost || method == http.MethodGet {
				require.NoError(t, json.NewDecoder(resp.Body).Decode(new(json.RawMessage)))
			}
			r.comesFree()
			require.NoError(t, resp.Body.Close())
		}
	})
}

func TestAnUpgradedConnectionIsWritableAndHoldsNoSlot(t *testing.T) {
	r, url := serve(t, false, resolver.Config{}, func(w http.ResponseWriter, _ *http.Request) {
		conn, buffered, err := http.NewResponseController(w).Hijack()
		if assert.NoError(t, err) {
			defer conn.Close()
			_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\n")
			_, _ = io.CopyN(conn, buffered, 5)
		}
	})
	r.StallTimeout = time.Hour
	req := request(t.Context(), http.MethodGet, url+"/v1/realtime", nil)
	req.Header = header("Connection", "Upgrade", "Upgrade", "echo")
	resp, err := r.RoundTrip(req)
	require.NoError(t, err)
	defer resp.Body.Close()
	r.comesFree()

	conn, ok := resp.Body.(io.ReadWriter)
	require.True(t, ok)
	_, err = io.WriteString(conn, "hello")
	require.NoError(t, err)
	echo, err := io.ReadAll(conn)
	require.NoError(t, err)
	assert.Equal(t, "hello", string(echo))
}

func TestARequestThatIsNoLLMCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, streaming([]step{{after: time.Minute, text: throttleEvent}}), resolver.Config{})
		resp, err := r.RoundTrip(request(t.Context(), http.MethodPost, host+"/logs", nil))
		require.NoError(t, err)
		defer resp.Body.Close()
		assert.Zero(t, r.elapsed(), "it is not held back")
		assert.Equal(t, 1, r.held())
		var text strings.Builder
		_, err = io.Copy(&text, resp.Body)
		require.NoError(t, err)
		assert.Equal(t, throttleEvent, text.String())
		assert.Zero(t, r.held())
	})
}
