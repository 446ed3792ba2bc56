package pacelineotel_test

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/pacelineotel"
	"github.com/paceline-go/paceline/pacelinetest"
	"github.com/paceline-go/paceline/resolver"
)

func TestMain(m *testing.M) { os.Exit(testproc.Main(m, nil)) }

// series maps a name with all its attributes to a value. A histogram has two.
type series map[string]float64

const gpt4o = "gen_ai.provider.name=openai,gen_ai.request.model=gpt-4o"

func newMetrics(t *testing.T, maxModels int) (m *pacelineotel.Metrics, collect func() series) {
	t.Helper()
	reader := metric.NewManualReader()
	m, err := pacelineotel.New(pacelineotel.Config{MeterProvider: metric.NewMeterProvider(metric.WithReader(reader)), MaxModels: maxModels})
	require.NoError(t, err)
	return m, func() series { return read(t, reader) }
}

func read(t *testing.T, reader metric.Reader) series {
	t.Helper()
	var collected metricdata.ResourceMetrics
	require.NoError(t, reader.Collect(t.Context(), &collected))
	all := series{}
	add := func(name string, set attribute.Set, value float64) {
		all[strings.TrimSpace(name+" "+set.Encoded(attribute.DefaultEncoder()))] = value
	}
	for _, scope := range collected.ScopeMetrics {
		for _, m := range scope.Metrics {
			var points []metricdata.DataPoint[int64]
			switch data := m.Data.(type) {
			case metricdata.Sum[int64]:
				points = data.DataPoints
			case metricdata.Gauge[int64]:
				points = data.DataPoints
			case metricdata.Sum[float64]:
				for _, p := range data.DataPoints {
					add(m.Name, p.Attributes, p.Value)
				}
			case metricdata.Histogram[float64]:
				for _, p := range data.DataPoints {
					add(m.Name+":count", p.Attributes, float64(p.Count))
					add(m.Name+":sum", p.Attributes, p.Sum)
				}
			}
			for _, p := range points {
				add(m.Name, p.Attributes, float64(p.Value))
			}
		}
	}
	return all
}

func newResolver(t *testing.T, config resolver.Config) *resolver.Resolver {
	t.Helper()
	r, err := resolver.New(config)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, r.Close()) })
	return r
}

func TestEachEvent(t *testing.T) {
	m, collect := newMetrics(t, 0)
	pool := resolver.Pool{Provider: "openai", Model: "gpt-4o", Host: "host", Account: "account", Lane: "lane"}
	for _, e := range []resolver.Event{
		resolver.Queued{Pool: pool, Priority: resolver.PriorityLow, Limit: resolver.LimitTokens, Reason: "free text"},
		resolver.Admitted{Pool: pool, Waited: 1500 * time.Millisecond},
		resolver.Admitted{Pool: pool, Waited: time.Second},
		resolver.Retrying{Pool: pool, Status: 429, Throttled: true},
		resolver.Retrying{Pool: pool, Status: 500},
		resolver.Retrying{Pool: pool, Status: 503},
		resolver.Retrying{Pool: pool},
		resolver.LimitChanged{Pool: pool, From: 8, To: 4},
		resolver.LimitChanged{Pool: pool, From: 4, To: 2},
		resolver.BreakerChanged{Pool: pool, From: circuit.Closed, To: circuit.Open},
		resolver.StoreLost{Err: errors.New("free text")},
	} {
		m.OnEvent(e)
	}
	assert.Equal(t, series{
		"paceline.queued " + gpt4o + ",paceline.limit=tokens,paceline.priority=low": 1,
		"paceline.admission.wait:count " + gpt4o + ",paceline.priority=normal":      2,
		"paceline.admission.wait:sum " + gpt4o + ",paceline.priority=normal":        2.5,
		"paceline.retries " + gpt4o + ",paceline.cause=throttled":                   1,
		"paceline.retries " + gpt4o + ",paceline.cause=failed":                      2,
		"paceline.retries " + gpt4o + ",paceline.cause=no_response":                 1,
		"paceline.limit " + gpt4o:                                    2,
		"paceline.breaker.changes " + gpt4o + ",paceline.state=open": 1,
		"paceline.store.lost":                                        1,
	}, collect())

	m.OnEvent(resolver.StoreBack{})
	assert.Subset(t, collect(), series{"paceline.store.lost": 0})
}

func TestCallsAreReportedUnderTheRequestedModel(t *testing.T) {
	m, collect := newMetrics(t, 0)
	r := pacelinetest.NewResolver(t, resolver.Config{OnEvent: m.OnEvent})
	const dated = "claude-sonnet-4-20250514"
	permit, err := r.Acquire(t.Context(), resolver.Request{Provider: "anthropic", Model: dated})
	require.NoError(t, err)
	permit.Finish(resolver.Outcome{InputTokens: 3})

	all := collect()
	assert.Len(t, all, 4, "the wait's count and sum, the call and its tokens")
	for name := range all {
		assert.Contains(t, name, "gen_ai.request.model="+dated+",")
	}
}

func TestTargets(t *testing.T) {
	m, collect := newMetrics(t, 0)
	pool := resolver.Pool{Provider: "openai", Model: "gpt-4o"}
	m.OnEvent(resolver.TargetChanged{Pool: pool, Target: "east", Health: coordinator.KeyRejected})
	m.OnEvent(resolver.Routed{Pool: pool, Target: "west", From: "east"})
	assert.Equal(t, series{
		"paceline.target.attempts " + gpt4o + ",paceline.moved=true,paceline.target=west":         1,
		"paceline.target.changes " + gpt4o + ",paceline.health=key_rejected,paceline.target=east": 1,
		"paceline.target.healthy " + gpt4o + ",paceline.target=east":                              0,
	}, collect())

	m.OnEvent(resolver.TargetChanged{Pool: pool, Target: "east", Health: coordinator.Healthy})
	assert.Subset(t, collect(), series{"paceline.target.healthy " + gpt4o + ",paceline.target=east": 1})
}

func TestUsageHasNoTenantOrBudget(t *testing.T) {
	m, collect := newMetrics(t, 0)
	for _, name := range []string{"a", "b"} {
		m.OnEvent(resolver.Finished{
			Pool: resolver.Pool{Provider: "openai", Model: "gpt-4o"}, Tenant: name, Budget: name,
			InputTokens: 32, CacheReadTokens: 20, CacheWriteTokens: 7, OutputTokens: 9, Priced: true, Dollars: 0.25,
		})
	}
	const labels = gpt4o + ",paceline.estimated=false,paceline.operation=direct,paceline.priority=normal"
	assert.Equal(t, series{
		"paceline.calls.finished " + labels:                              2,
		"paceline.cost " + labels:                                        0.5,
		"paceline.tokens " + labels + ",paceline.token.type=input":       10,
		"paceline.tokens " + labels + ",paceline.token.type=cache_read":  40,
		"paceline.tokens " + labels + ",paceline.token.type=cache_write": 14,
		"paceline.tokens " + labels + ",paceline.token.type=output":      18,
	}, collect())
}

func TestProviderNames(t *testing.T) {
	for provider, want := range map[string]string{
		"azure": "azure.ai.openai", "bedrock": "aws.bedrock", "gemini": "gcp.gemini", "vertex": "gcp.vertex_ai",
		"mistral": "mistral_ai", "xai": "x_ai", "api.cohere.com": "cohere", "api.moonshot.ai": "moonshot_ai",
		"groq": "groq", "llm.test": "llm.test",
	} {
		m, collect := newMetrics(t, 0)
		m.OnEvent(resolver.LimitChanged{Pool: resolver.Pool{Provider: provider, Model: "m"}, To: 2})
		assert.Equal(t, series{"paceline.limit gen_ai.provider.name=" + want + ",gen_ai.request.model=m": 2}, collect())
	}
}

func TestThroughTheTransport(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, collect := newMetrics(t, 0)
		r := newResolver(t, resolver.Config{OnEvent: m.OnEvent, Coordinator: coordinator.Config{Store: coordinator.NewMemoryStore()}})
		provider := fakellm.New(fakellm.Config{}) // which answers in memory, whatever the host
		provider.Script(fakellm.Reply{Status: 429, Header: http.Header{"Retry-After": {"12"}}})

		call := func() {
			req, err := fakellm.NewRequest(t.Context(), fakellm.Call{BaseURL: "https://api.openai.com", Model: "gpt-4o"})
			assert.NoError(t, err)
			resp, err := (&paceline.Transport{Base: provider, Resolver: r}).RoundTrip(req)
			if assert.NoError(t, err) {
				assert.NoError(t, resp.Body.Close())
			}
		}
		// The wait is the first call's delay before its retry, and a pause for the second.
		var first sync.WaitGroup
		first.Go(call)
		synctest.Wait()
		call()
		first.Wait()

		got := collect()
		assert.Subset(t, got, series{
			"paceline.retries " + gpt4o + ",paceline.cause=throttled":                     1,
			"paceline.queued " + gpt4o + ",paceline.limit=pause,paceline.priority=normal": 1,
			"paceline.admission.wait:count " + gpt4o + ",paceline.priority=normal":        3,
		})
		assert.InDelta(t, 12, got["paceline.admission.wait:sum "+gpt4o+",paceline.priority=normal"], 0.6)
	})
}

func TestSeriesAreBounded(t *testing.T) {
	for maxModels, named := range map[int]int{0: 50, 3: 3, pacelineotel.None: 0} {
		m, collect := newMetrics(t, maxModels)
		var wg sync.WaitGroup
		for i := range 500 {
			wg.Go(func() {
				for account := range 2 {
					m.OnEvent(resolver.Retrying{Pool: resolver.Pool{Provider: fmt.Sprint(i % 100), Model: fmt.Sprint(i), Account: fmt.Sprint(account)}})
				}
			})
		}
		wg.Wait()
		got := collect()
		assert.Len(t, got, named+1)
		assert.Equal(t, float64(2*(500-named)), got["paceline.retries gen_ai.provider.name=other,gen_ai.request.model=other,paceline.cause=no_response"])
	}
}

func TestObserveReportsThisInstanceOnly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, collect := newMetrics(t, 0)
		config := resolver.Config{MaxTotalLLM: 3, Coordinator: coordinator.Config{Store: coordinator.NewMemoryStore()}}
		mine, other := newResolver(t, config), newResolver(t, config)
		_, err := m.Observe(mine)
		require.NoError(t, err)
		assert.Equal(t, series{"paceline.calls.in_flight": 0, "paceline.calls.waiting": 0}, collect())

		req := resolver.Request{Provider: "local"}
		for _, r := range []*resolver.Resolver{other, mine, mine} {
			_, err := r.Acquire(t.Context(), req)
			require.NoError(t, err)
		}
		for range 5 {
			go func() {
				_, err := mine.Acquire(t.Context(), req)
				assert.ErrorIs(t, err, resolver.ErrClosed)
			}()
		}
		time.Sleep(time.Second)
		assert.Equal(t, series{"paceline.calls.in_flight": 2, "paceline.calls.waiting": 5}, collect())

		require.NoError(t, mine.Close())
		synctest.Wait()
		assert.Empty(t, collect())
	})
}

func TestLostStoreDoesNotFailTheCollection(t *testing.T) {
	var handled error
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { handled = err }))

	file := filepath.Join(t.TempDir(), "file")
	require.NoError(t, os.WriteFile(file, nil, 0o600))
	m, collect := newMetrics(t, 0)
	r := newResolver(t, resolver.Config{OnEvent: m.OnEvent, Logger: slog.New(slog.DiscardHandler), Coordinator: coordinator.Config{Path: file}})
	_, err := m.Observe(r)
	require.NoError(t, err)
	require.Error(t, r.Coordinator().Register(t.Context()))

	require.Eventually(t, func() bool { return collect()["paceline.store.lost"] == 1 }, 10*time.Second, 10*time.Millisecond)
	assert.ErrorContains(t, handled, file)
}

func TestDefaultIsTheGlobalProvider(t *testing.T) {
	reader := metric.NewManualReader()
	otel.SetMeterProvider(metric.NewMeterProvider(metric.WithReader(reader)))
	m, err := pacelineotel.New(pacelineotel.Config{})
	require.NoError(t, err)
	m.OnEvent(resolver.StoreLost{})
	assert.Equal(t, series{"paceline.store.lost": 1}, read(t, reader))
}

func TestBadArguments(t *testing.T) {
	_, err := pacelineotel.New(pacelineotel.Config{MaxModels: resolver.Unlimited})
	assert.ErrorContains(t, err, "MaxModels is -2")
	m, _ := newMetrics(t, 0)
	_, err = m.Observe(nil)
	assert.ErrorContains(t, err, "the Resolver is nil")
}
