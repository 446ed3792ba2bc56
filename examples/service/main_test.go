package main

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/pacelinetest"
	"github.com/paceline-go/paceline/resolver"
)

func TestEachCustomerHasARateAndABudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newService(pacelinetest.NewResolver(t, config()), &pacelinetest.Provider{OutputTokens: 1000})
		ask := func(customer string) *httptest.ResponseRecorder {
			w := httptest.NewRecorder()
			s.ask(w, httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/ask", strings.NewReader("Why?")), customer)
			return w
		}
		for range 3 {
			assert.Equal(t, http.StatusOK, ask("acme").Code)
		}
		refused := ask("acme")
		assert.Equal(t, http.StatusTooManyRequests, refused.Code)
		assert.Equal(t, "6", refused.Header().Get("Retry-After"))
		assert.Equal(t, http.StatusOK, ask("globex").Code)

		// Each answer costs a little over a cent.
		for range 96 {
			time.Sleep(6 * time.Second)
			require.Equal(t, http.StatusOK, ask("acme").Code)
		}
		time.Sleep(6 * time.Second)
		assert.Equal(t, http.StatusPaymentRequired, ask("acme").Code)

		w := httptest.NewRecorder()
		s.spending(w, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/spending", nil), "acme")
		assert.Contains(t, w.Body.String(), `{"dollars":0.99`)
	})
}

// A signaling provider sends the signal when a call arrives, and answers once the Resolver has
// begun to shut down.
type signaling struct {
	pacelinetest.Provider
	signal   func()
	resolver *resolver.Resolver
}

func (s *signaling) RoundTrip(req *http.Request) (*http.Response, error) {
	s.signal()
	for err := error(nil); !errors.Is(err, resolver.ErrClosed); time.Sleep(time.Millisecond) {
		var permit *resolver.Permit
		permit, err = s.resolver.TryAcquire(context.Background(), resolver.Request{Provider: "other"})
		permit.Release()
	}
	return s.Provider.RoundTrip(req)
}

func TestAnswerInFlightOutlastsTheSignal(t *testing.T) {
	ctx, signal := context.WithCancel(t.Context())
	r := pacelinetest.NewResolver(t, config())
	s := newService(r, &signaling{signal: signal, resolver: r})
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	served := make(chan error, 1)
	go func() { served <- s.serve(ctx, listener) }()

	req, err := http.NewRequestWithContext(t.Context(), http.MethodPost, "http://"+listener.Addr().String()+"/ask", strings.NewReader("Why?"))
	require.NoError(t, err)
	req.Header.Set("Customer", "acme")
	resp, err := http.DefaultClient.Do(req)
	require.NoError(t, err)
	defer resp.Body.Close()
	answer, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	assert.Contains(t, string(answer), `"usage"`)
	assert.NoError(t, <-served)
}
