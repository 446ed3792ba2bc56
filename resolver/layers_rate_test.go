package resolver_test

import (
	"context"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/pacelinetest"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
)

var gpt4o = resolver.Request{Provider: "openai", Model: "gpt-4o"}

// flood starts n calls to openai/gpt-4o, which last until the test ends.
func flood(ctx context.Context, r *resolver.Resolver, provider http.RoundTripper, n int, prompt string) {
	transport := &paceline.Transport{Base: provider, Resolver: r}
	for range n {
		go func() {
			body := strings.NewReader(`{"model":"gpt-4o","max_tokens":16,"messages":[{"role":"user","content":"` + prompt + `"}]}`)
			req, _ := http.NewRequestWithContext(ctx, http.MethodPost, "https://api.openai.com/v1/chat/completions", body)
			if resp, err := transport.RoundTrip(req); err == nil {
				resp.Body.Close()
			}
		}()
	}
}

func TestReasonNamesWhatCallsWaitFor(t *testing.T) {
	probing := resolver.Config{Probe: true}
	for name, c := range map[string]struct {
		config   resolver.Config
		provider *pacelinetest.Provider
		limit    resolver.Limit
		factor   resolver.LimitingFactor
		reason   string
	}{
		"a stated rate of requests": {
			probing, &pacelinetest.Provider{RPM: 60}, resolver.LimitRequests, resolver.FactorAdaptive,
			`^\d+ calls wait for the limit of 60 requests a minute on openai/gpt-4o, which the provider states;`,
		},
		"a stated rate of tokens": {
			probing, &pacelinetest.Provider{RPM: 10_000, TPM: 3000}, resolver.LimitTokens, resolver.FactorAdaptive,
			`for the limit of 3000 tokens a minute on openai/gpt-4o, which the provider states;`,
		},
		"a rate that is set": {
			overriding(providerlimits.Override{Provider: "openai", RPM: 30}), &pacelinetest.Provider{}, resolver.LimitRequests, resolver.FactorPreset,
			`for the limit of 30 requests a minute on openai/gpt-4o, which Config.ProviderLimits sets;`,
		},
		"slots, beside a rate with room": {
			overriding(providerlimits.Override{Provider: "openai", RPM: 600, Burst: 1, Concurrency: 2}), &pacelinetest.Provider{Latency: time.Hour}, "", resolver.FactorPreset,
			`limits openai/gpt-4o to 2 calls at once;`,
		},
	} {
		t.Run(name, func(t *testing.T) {
			inFleet(t, func(t *testing.T, f fleet) {
				r := f.join(c.config)
				flood(t.Context(), r, c.provider, 300, strings.Repeat("word ", 100))
				time.Sleep(40 * time.Second)
				for range 20 { // at any moment between two admissions
					time.Sleep(130 * time.Millisecond)
					result := f.report(r, gpt4o)
					assert.Equal(t, c.limit, result.WaitingFor)
					assert.Equal(t, c.factor, result.LimitingFactor)
					assert.Regexp(t, c.reason, result.LimitingReason)
				}
			})
		})
	}
}

func TestReasonOfAnIdlePoolNamesItsRate(t *testing.T) {
	inFleet(t, func(t *testing.T, f fleet) {
		r := f.join(resolver.Config{Probe: true})
		flood(t.Context(), r, &pacelinetest.Provider{RPM: 60}, 1, "Hi")
		time.Sleep(time.Second)
		result := f.report(r, gpt4o)
		assert.Empty(t, result.WaitingFor)
		assert.Contains(t, result.LimitingReason, "Only its rate of 60 RPM holds openai/gpt-4o back")
	})
}

func TestReasonNamesAPause(t *testing.T) {
	inFleet(t, func(t *testing.T, f fleet) {
		r, provider := f.join(resolver.Config{}), new(pacelinetest.Provider)
		provider.Script(pacelinetest.Reply{Status: 429, Header: http.Header{"Retry-After": {"30"}}})
		flood(t.Context(), r, provider, 1, "Hi")
		time.Sleep(time.Second)
		flood(t.Context(), r, provider, 1, "Hi again")
		time.Sleep(time.Second)
		assert.Contains(t, resolver.FormatUnifiedLimitsResult(f.report(r, gpt4o)),
			"Limited by a pause. 1 call waits for openai/gpt-4o, which is paused for 28s more")
	})
}

func TestReserveSetting(t *testing.T) {
	t.Setenv("PI_LIMIT_RESERVE", "20%")
	for reserve, held := range map[float64]bool{0: true, 0.3: true, 0.1: false, resolver.None: false} {
		inFleet(t, func(t *testing.T, f fleet) {
			r, provider := f.join(resolver.Config{Reserve: reserve}), new(pacelinetest.Provider)
			provider.Script(pacelinetest.Reply{Body: "{}", Header: http.Header{
				"X-Codex-Primary-Used-Percent": {"85"}, "X-Codex-Primary-Window-Minutes": {"300"}, "X-Codex-Primary-Reset-After-Seconds": {"3600"},
			}})
			flood(t.Context(), r, provider, 1, "Hi")
			time.Sleep(time.Second)
			low := f.report(r, at(gpt4o, resolver.PriorityLow)).LimitingReason
			assert.Equal(t, held, strings.Contains(low, "has used 85% of its 5h window and the reserve is"), low)
			assert.Empty(t, f.report(r, gpt4o).WaitingFor)
		})
	}
	for _, bad := range []float64{1, 20, -0.2} {
		_, err := resolver.New(resolver.Config{Reserve: bad})
		assert.ErrorContains(t, err, "want a share below 1")
	}
}
