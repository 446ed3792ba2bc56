package e2e_test

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/internal/handoff"
	"github.com/paceline-go/paceline/internal/labels"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/roundtrip"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
	"github.com/paceline-go/paceline/retry"
)

func TestTheDefaultBaseKeepsItsConnections(t *testing.T) {
	const callers, waves = 64, 4
	var opened atomic.Int32
	var arrived [waves]sync.WaitGroup
	var wave atomic.Int32
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		all := &arrived[wave.Load()] // so that each caller needs a connection
		all.Done()
		all.Wait()
		w.WriteHeader(http.StatusAccepted)
	}))
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			opened.Add(1)
		}
	}
	server.Start()
	defer server.Close()
	overrides := []providerlimits.Override{{Provider: server.Listener.Addr().String(), Concurrency: callers}}
	r := newRig(t, nil, resolver.Config{ProviderLimits: providerlimits.Config{Overrides: overrides}})
	transport := &paceline.Transport{Resolver: r.Resolver}
	defer transport.CloseIdleConnections()

	for i := range waves {
		wave.Store(int32(i))
		arrived[i].Add(callers)
		var calls sync.WaitGroup
		for range callers {
			calls.Go(func() {
				assert.Equal(t, 202, do(transport, request(t.Context(), http.MethodGet, server.URL, nil)).status)
			})
		}
		calls.Wait()
	}
	assert.EqualValues(t, callers, opened.Load())
	assert.Zero(t, http.DefaultTransport.(*http.Transport).MaxIdleConnsPerHost, "the program's own is left alone")
}

func TestALaterChangeToTheDefaultTransportApplies(t *testing.T) {
	r, address := serve(t, false, resolver.Config{}, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusAccepted) })
	transport := &paceline.Transport{Resolver: r.Resolver, Retry: retry.Policy{MaxRetries: retry.None}}
	defer transport.CloseIdleConnections()
	require.Equal(t, 202, do(transport, request(t.Context(), http.MethodGet, address, nil)).status)

	original := http.DefaultTransport.(*http.Transport)
	errForbidden := errors.New("forbidden")
	forbidding := &net.Dialer{Control: func(string, string, syscall.RawConn) error { return errForbidden }}
	proxy, dial := original.Proxy, original.DialContext
	for name, change := range map[string]func(){
		"Proxy":       func() { original.Proxy = func(*http.Request) (*url.URL, error) { return nil, errForbidden } },
		"DialContext": func() { original.DialContext = forbidding.DialContext }, // the same code as before, on another Dialer
	} {
		change()
		assert.ErrorIs(t, do(transport, request(t.Context(), http.MethodGet, address, nil)).err, errForbidden, name)
		original.Proxy, original.DialContext = proxy, dial
	}
}

func TestTheDefaultBasePingsItsConnections(t *testing.T) {
	base := roundtrip.WithIdleConnections(http.DefaultTransport, nil).(*http.Transport)
	assert.Equal(t, 30*time.Second, base.HTTP2.SendPingTimeout)
	assert.NotSame(t, http.DefaultTransport.(*http.Transport).HTTP2, base.HTTP2)
}

func TestARequestToARunIsLeftToItWithItsLabels(t *testing.T) {
	var received labels.Labels
	provider := fakellm.New(fakellm.Config{OnRequest: func(e fakellm.Event) {
		ctx, _, err := handoff.Receive(context.Background(), e.Request.Header)
		assert.NoError(t, err)
		received = labels.From(ctx)
	}})
	r := newRig(t, provider, resolver.Config{})
	transport := &paceline.Transport{Base: provider, Resolver: r.Resolver}
	ctx := paceline.WithPriority(t.Context(), resolver.PriorityLow)
	ctx = paceline.WithOperation(ctx, resolver.OperationTeam)
	ctx = paceline.WithPool(paceline.WithAtMostOnce(ctx), "pool")
	ctx = paceline.WithTenant(paceline.WithSession(ctx, "chat"), "é\r\n\x7f")
	ctx = paceline.WithBudget(ctx, resolver.Budget{Name: "nightly", Dollars: 0.07, Tokens: 9, Per: resolver.Day})
	ctx = paceline.WithQueueTimeout(paceline.WithRate(ctx, resolver.Rate{Name: "acme", RPM: 10, TPM: 500}), time.Second)
	call := func(ctx context.Context, base string) error {
		req, err := fakellm.NewRequest(ctx, fakellm.Call{BaseURL: base})
		require.NoError(t, err)
		err = do(transport, req).err
		assert.Empty(t, req.Header.Get("Paceline-Labels"), "the caller's request is not changed")
		return err
	}

	const run = "http://127.0.0.1:1/paceline/run/SECRET/openai"
	require.NoError(t, call(ctx, run))
	assert.Equal(t, labels.From(ctx), received)
	assert.ErrorContains(t, call(paceline.WithBudget(ctx, resolver.Budget{Name: "no bound"}), run), "no bound")
	assert.Empty(t, eventsOf[resolver.Admitted](r))

	require.NoError(t, call(t.Context(), "http://other.test/paceline/run/SECRET/openai"))
	assert.Len(t, eventsOf[resolver.Admitted](r), 1)
}
