package pacelinetest_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/pacelinetest"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
)

const (
	base = "https://llm.test"
	chat = "/v1/chat/completions"
)

// prompt has 40 characters, and so 10 tokens.
var prompt = `{"model":"m","max_tokens":100,"messages":[{"role":"user","content":"` + strings.Repeat("word", 10) + `"}]}`

type answer struct {
	status int
	header http.Header
	body   string
}

func post(ctx context.Context, rt http.RoundTripper, url, body string) (answer, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, strings.NewReader(body))
	if err != nil {
		return answer{}, err
	}
	req.Header.Set("Content-Type", "application/json")
	resp, err := rt.RoundTrip(req)
	if err != nil {
		return answer{}, err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	return answer{resp.StatusCode, resp.Header, string(text)}, err
}

func ask(t *testing.T, rt http.RoundTripper) answer {
	t.Helper()
	a, err := post(t.Context(), rt, base+chat, prompt)
	assert.NoError(t, err)
	return a
}

func askAtOnce(t *testing.T, n int, transports ...http.RoundTripper) {
	t.Helper()
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { ask(t, transports[i%len(transports)]) })
	}
	wg.Wait()
}

func paced(t *testing.T, p *pacelinetest.Provider, config resolver.Config) *paceline.Transport {
	t.Helper()
	return &paceline.Transport{Base: p, Resolver: pacelinetest.NewResolver(t, config)}
}

func TestParallelBubblesShareNothing(t *testing.T) {
	for i := range 8 {
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				provider, start := &pacelinetest.Provider{Latency: time.Second}, time.Now()
				askAtOnce(t, 10, paced(t, provider, resolver.Config{MaxTotalLLM: 1}))
				assert.Equal(t, pacelinetest.Counts{Accepted: 10, InputTokens: 100, OutputTokens: 160, PeakInFlight: 1}, provider.Counts())
				assert.Equal(t, 10*time.Second, time.Since(start).Round(time.Second))
			})
		})
	}
}

func TestOneStoreMakesAFleet(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		provider := &pacelinetest.Provider{Latency: time.Second}
		config := resolver.Config{MaxTotalLLM: 2, Coordinator: coordinator.Config{Store: coordinator.NewMemoryStore()}}
		askAtOnce(t, 20, paced(t, provider, config), paced(t, provider, config))
		assert.Equal(t, 2, provider.Counts().PeakInFlight)
	})
}

func TestNoCreditEndsWithItsTest(t *testing.T) {
	dir := t.TempDir()
	config := resolver.Config{Coordinator: coordinator.Config{Path: dir}}
	var closed *paceline.Transport
	t.Run("no credit", func(t *testing.T) {
		provider := new(pacelinetest.Provider)
		provider.Script(pacelinetest.Reply{Status: http.StatusPaymentRequired})
		closed = paced(t, provider, config)
		assert.Equal(t, http.StatusPaymentRequired, ask(t, closed).status)
		_, err := post(t.Context(), closed, base+chat, prompt)
		assert.ErrorIs(t, err, resolver.ErrQuotaSpent)
	})
	assert.Equal(t, http.StatusOK, ask(t, paced(t, new(pacelinetest.Provider), config)).status)

	_, err := post(t.Context(), closed, base+chat, prompt)
	assert.ErrorIs(t, err, resolver.ErrClosed)
	files, err := os.ReadDir(dir)
	require.NoError(t, err)
	assert.Empty(t, files)
}

// The go command learns from a test's log which variables and files it has used.
func TestResolverUsesNoVariableAndNoFile(t *testing.T) {
	log := filepath.Join(t.TempDir(), "log")
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestOneStoreMakesAFleet$", "-test.testlogfile="+log)
	child.Env = append(os.Environ(), "PI_LIMIT_PROB=1", "PI_PROVIDER_LIMIT_LLMTEST_CONCURRENCY=1")
	for _, name := range []string{"PI_LIMIT_PROBE", "PI_COORDINATOR_URL", "PI_PROVIDER_LIMITS_FILE", "PI_OPENAI_TIER", "PI_BUDGET_DOLLARS"} {
		child.Env = append(child.Env, name+"=bad")
	}
	output, err := child.CombinedOutput()
	require.NoError(t, err, "%s", output)
	assert.NotContains(t, string(output), "PI_LIMIT_PROB")

	used, err := os.ReadFile(log)
	require.NoError(t, err)
	assert.Equal(t, "# test log\n", string(used))
}

func TestALimitsFileIsReadIfNamed(t *testing.T) {
	file := filepath.Join(t.TempDir(), "limits.json")
	require.NoError(t, os.WriteFile(file, []byte(`{"limits": {"llm.test": {"*": {"concurrency": 3}}}}`), 0o600))
	synctest.Test(t, func(t *testing.T) {
		provider := &pacelinetest.Provider{Latency: time.Second}
		askAtOnce(t, 20, paced(t, provider, resolver.Config{ProviderLimits: providerlimits.Config{File: file}}))
		assert.Equal(t, 3, provider.Counts().PeakInFlight)
	})
}

// fatal is a test that notes why it failed.
type fatal struct {
	testing.TB
	message string
}

func (f *fatal) Fatalf(format string, args ...any) {
	f.message = fmt.Sprintf(format, args...)
	runtime.Goexit()
}

func TestABadConfigFailsTheTest(t *testing.T) {
	test := &fatal{TB: t}
	var wg sync.WaitGroup
	wg.Go(func() { pacelinetest.NewResolver(test, resolver.Config{MaxTotalLLM: -5}) })
	wg.Wait()
	assert.Contains(t, test.message, "pacelinetest: resolver: MaxTotalLLM is -5")
}

func TestProviderLimits(t *testing.T) {
	for name, tt := range map[string]struct {
		provider     *pacelinetest.Provider
		first, later int // accepted of 100 at once, and of 100 more after 10 s
	}{
		"none":        {&pacelinetest.Provider{}, 100, 100},
		"unlimited":   {&pacelinetest.Provider{RPM: paceline.Unlimited, Concurrency: paceline.Unlimited}, 100, 100},
		"requests":    {&pacelinetest.Provider{RPM: 60}, 60, 10},
		"burst":       {&pacelinetest.Provider{RPM: 60, Burst: 5}, 5, 5},
		"large burst": {&pacelinetest.Provider{RPM: 60, Burst: 500}, 60, 10},
		"tokens":      {&pacelinetest.Provider{TPM: 300, OutputTokens: 1}, 30, 2},
		"concurrency": {&pacelinetest.Provider{Concurrency: 7}, 7, 7},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := tt.provider
				p.Latency = time.Second
				askAtOnce(t, 100, p)
				assert.Equal(t, [3]int{tt.first, 100 - tt.first, tt.first}, [3]int{p.Counts().Accepted, p.Counts().Refused, p.Counts().PeakInFlight})
				time.Sleep(9 * time.Second)
				askAtOnce(t, 100, p)
				assert.Equal(t, tt.first+tt.later, p.Counts().Accepted)
			})
		})
	}
}

func TestProviderStatesOrHidesItsLimits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		open, hidden := &pacelinetest.Provider{RPM: 1}, &pacelinetest.Provider{RPM: 1, HideLimits: true}
		assert.Equal(t, "1", ask(t, open).header.Get("X-Ratelimit-Limit-Requests"))
		assert.Equal(t, "60", ask(t, open).header.Get("Retry-After"))
		assert.Empty(t, ask(t, hidden).header.Get("X-Ratelimit-Limit-Requests"))
		refusal := ask(t, hidden)
		assert.Equal(t, http.StatusTooManyRequests, refusal.status)
		assert.Empty(t, refusal.header.Get("Retry-After"))
	})
}

func TestProviderAsAHandler(t *testing.T) {
	provider := &pacelinetest.Provider{OutputTokens: 2}
	server := httptest.NewServer(provider)
	defer server.Close()
	for path, want := range map[string]string{
		chat:                               `"completion_tokens":2`,
		"/v1/responses":                    `"output_tokens":2`,
		"/v1/embeddings":                   `"embedding"`,
		"/v1/messages":                     `"stop_reason"`,
		"/v1beta/models/m:generateContent": `"candidatesTokenCount":2`,
		"/elsewhere":                       "Not Found",
	} {
		a, err := post(t.Context(), server.Client().Transport, server.URL+path, prompt)
		require.NoError(t, err)
		assert.Contains(t, a.body, want)
	}
	a, err := post(t.Context(), server.Client().Transport, server.URL+chat, `{"model":"m","stream":true}`)
	require.NoError(t, err)
	assert.Contains(t, a.body, "data: [DONE]")
	assert.Equal(t, [2]int{6, 1}, [2]int{provider.Counts().Accepted, provider.Counts().Stubbed})
}

func TestScriptThenOutage(t *testing.T) {
	provider := &pacelinetest.Provider{RPM: 1}
	provider.SetOutage(http.StatusServiceUnavailable)
	provider.Script(pacelinetest.Reply{Body: "mine", Header: http.Header{"X-Mine": {"yes"}}})
	first := ask(t, provider)
	assert.Equal(t, []string{"mine", "yes"}, []string{first.body, first.header.Get("X-Mine")})
	assert.Equal(t, http.StatusServiceUnavailable, ask(t, provider).status)
	provider.SetOutage(0)
	assert.Equal(t, http.StatusOK, ask(t, provider).status)
	assert.Equal(t, pacelinetest.Counts{Accepted: 1, Stubbed: 2, InputTokens: 10, OutputTokens: 16, PeakInFlight: 1}, provider.Counts())
}

func TestBadProviders(t *testing.T) {
	for want, p := range map[string]*pacelinetest.Provider{
		"RPM is -1":                       {RPM: -1},
		"TPM is -5":                       {TPM: -5},
		"Concurrency is -1":               {Concurrency: -1},
		"Burst is 3, but there is no RPM": {Burst: 3},
		"Latency is -1s":                  {Latency: -time.Second},
		"OutputTokens is -1":              {OutputTokens: -1},
	} {
		_, err := post(t.Context(), p, base+chat, prompt)
		assert.ErrorContains(t, err, "pacelinetest: "+want)
		recorder := httptest.NewRecorder()
		p.ServeHTTP(recorder, httptest.NewRequestWithContext(t.Context(), http.MethodPost, chat, nil))
		assert.Contains(t, recorder.Body.String(), want)
		assert.Zero(t, p.Counts())
	}
}

func TestPromptCacheAndSlots(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		provider, began := &pacelinetest.Provider{PromptCache: true, Slots: 1, Latency: time.Second}, time.Now()
		marked := `{"model":"m","max_tokens":9,"cache_control":{"type":"ephemeral"},"messages":[{"role":"user","content":"` + strings.Repeat("word", 2000) + `"}]}`
		send := func() {
			_, err := post(t.Context(), provider, base+"/v1/messages", marked)
			assert.NoError(t, err)
		}
		send()
		var wg sync.WaitGroup
		wg.Go(send)
		wg.Go(send)
		wg.Wait()
		assert.Equal(t, 3*time.Second, time.Since(began))
		assert.Equal(t, 2000, provider.Counts().CacheWrites)
		assert.Equal(t, 4000, provider.Counts().CacheReads)
	})
}
