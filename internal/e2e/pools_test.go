package e2e_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/adaptive"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
)

const (
	openAIURL = "https://api.openai.com/v1/chat/completions"
	claudeURL = "https://api.anthropic.com/v1/messages"
	azureURL  = "https://shop.openai.azure.com/openai/deployments/d/chat/completions"
)

// An asker says who asks which model. Its headers come in pairs.
type asker struct {
	url, key, model string
	headers         []string
	more            string // fields of the body
}

func (a asker) ask(r *rig) result {
	req := post(r.t.Context(), a.url, fmt.Sprintf(`{"model":%q,"messages":[]%s}`, a.model, a.more))
	req.Header = header(append([]string{"Authorization", "Bearer " + a.key}, a.headers...)...)
	return do(r, req)
}

// A desk answers in a second, and notes the most calls that it had at once.
type desk struct {
	reply func(req *http.Request, body string) result // the status 0 is a success

	mu        sync.Mutex
	now, peak int
}

func (d *desk) RoundTrip(req *http.Request) (*http.Response, error) {
	body, _ := io.ReadAll(req.Body)
	r := d.reply(req, string(body))
	if r.status == 0 {
		r.status, r.body = http.StatusOK, answer
		d.add(1)
		time.Sleep(time.Second)
		d.add(-1)
	}
	return &http.Response{StatusCode: r.status, Header: r.header, ContentLength: -1, Body: io.NopCloser(strings.NewReader(r.body))}, nil
}

func (d *desk) add(n int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.now += n
	d.peak = max(d.peak, d.now)
}

// atOnce has each asker make three calls, and returns the most that were served together.
func (d *desk) atOnce(r *rig, askers ...asker) int {
	d.peak = 0
	together(3*len(askers), func(i int) { assert.Equal(r.t, http.StatusOK, askers[i%len(askers)].ask(r).status) })
	return d.peak
}

func naming(pairs ...string) *desk {
	return &desk{reply: func(*http.Request, string) result { return result{header: header(pairs...)} }}
}

func oneAtATime(provider, model string, shared ...providerlimits.SharedQuota) resolver.Config {
	return resolver.Config{
		Coordinator: coordinator.Config{Store: coordinator.NewMemoryStore()},
		ProviderLimits: providerlimits.Config{
			Overrides: []providerlimits.Override{{Provider: provider, Model: model, Concurrency: 1}}, Shared: shared,
		},
	}
}

func TestWhatOnePoolCovers(t *testing.T) {
	const regional = "https://westus.api.cognitive.microsoft.com/openai/deployments/d/chat/completions"
	const groq = "https://api.groq.com/openai/v1/chat/completions"
	project := func(name string) []string { return []string{"OpenAI-Project", name} }
	keys := providerlimits.SharedQuota{Provider: "openai", Accounts: []string{"sk-a", resolver.AccountOf("sk-b")}}
	models := providerlimits.SharedQuota{Provider: "OpenAI", Models: []string{"o3", "gpt-5*"}}
	for name, tt := range map[string]struct {
		config resolver.Config
		a, b   asker
		pools  int
	}{
		"a date":             {oneAtATime("openai", ""), asker{url: openAIURL, model: "gpt-4o"}, asker{url: openAIURL, model: "gpt-4o-2024-08-06"}, 1},
		"a dated pattern":    {oneAtATime("openai", "gpt-4o-2024-*"), asker{url: openAIURL, model: "gpt-4o-2024-11-20"}, asker{url: openAIURL, model: "gpt-4o-2024-08-06"}, 1},
		"Azure's keys":       {oneAtATime("azure", ""), asker{url: azureURL, key: "a"}, asker{url: azureURL, key: "b"}, 1},
		"a region's keys":    {oneAtATime("azure", ""), asker{url: regional, key: "a"}, asker{url: regional, key: "b"}, 2},
		"a family":           {oneAtATime("anthropic", ""), asker{url: claudeURL, model: "claude-opus-4-5-20251101"}, asker{url: claudeURL, model: "claude-opus-4-8"}, 1},
		"two families":       {oneAtATime("anthropic", ""), asker{url: claudeURL, model: "claude-opus-4-6"}, asker{url: claudeURL, model: "claude-sonnet-4-6"}, 2},
		"projects":           {oneAtATime("openai", ""), asker{url: openAIURL, headers: project("a")}, asker{url: openAIURL, headers: project("b")}, 2},
		"an ignored project": {oneAtATime("groq", ""), asker{url: groq, headers: project("a")}, asker{url: groq}, 1},
		"flex":               {oneAtATime("openai", ""), asker{url: openAIURL, model: "o3"}, asker{url: openAIURL, model: "o3", more: `,"service_tier":"flex"`}, 2},
		"declared keys":      {oneAtATime("openai", "o3", keys), asker{url: openAIURL, key: "sk-a", model: "o3"}, asker{url: openAIURL, key: "sk-b", model: "o3"}, 1},
		"an undeclared key":  {oneAtATime("openai", "o3", keys), asker{url: openAIURL, key: "sk-a", model: "o3"}, asker{url: openAIURL, key: "sk-c", model: "o3"}, 2},
		"declared models":    {oneAtATime("openai", "", models), asker{url: openAIURL, model: "o3"}, asker{url: openAIURL, model: "gpt-5-mini"}, 1},
		"a member's setting": {oneAtATime("openai", "o3", models), asker{url: openAIURL, model: "o3"}, asker{url: openAIURL, model: "o3"}, 1},
	} {
		virtually(t, name, func(t *testing.T) {
			d := naming()
			assert.Equal(t, tt.pools, d.atOnce(newRig(t, d, tt.config), tt.a, tt.b))
		})
	}
}

func TestResponsesShowThatKeysShareAQuota(t *testing.T) {
	owner := []string{"Anthropic-Organization-Id", "org-secret", "Anthropic-Workspace-Id", "w"}
	for name, tt := range map[string]struct {
		url     string
		headers []string
		pools   int
	}{
		"one workspace":  {claudeURL, owner, 1},
		"no name":        {claudeURL, nil, 2},
		"a subscription": {claudeURL, append(owner, "Anthropic-Ratelimit-Unified-Status", "allowed"), 2},
		"a gateway":      {host + "/v1/messages", owner, 2},
	} {
		virtually(t, name, func(t *testing.T) {
			config, d := oneAtATime("anthropic", ""), naming(tt.headers...)
			config.ProviderLimits.Overrides = append(config.ProviderLimits.Overrides, providerlimits.Override{Provider: "llm.test", Concurrency: 1})
			a, b := asker{url: tt.url, key: "a", model: "claude-opus-4-6"}, asker{url: tt.url, key: "b", model: "claude-opus-4-7"}
			first := newRig(t, d, config)
			a.ask(first)
			b.ask(first)
			assert.Equal(t, tt.pools, d.atOnce(newRig(t, d, config), a, b), "in another instance, from its first call")

			b.model = "claude-haiku-4-5"
			b.ask(first)
			assert.Equal(t, 2, d.atOnce(first, a, b), "another model has its own quota")
			assert.NotContains(t, fmt.Sprint(first.status()), "org-secret")
		})
	}
}

func TestLinksAreRenewedAndEnd(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		d := naming("OpenAI-Organization", "o")
		r := newRig(t, d, oneAtATime("openai", ""))
		a, b := asker{url: openAIURL, key: "a", model: "o3"}, asker{url: openAIURL, key: "b", model: "o3"}
		a.ask(r)
		require.Len(t, r.status().Pools, 1)
		assert.Equal(t, resolver.AccountOf("a"), r.status().Pools[0].Account, "a key that shares with none keeps its pool")

		began := time.Now()
		d.atOnce(r, b, a)
		assert.Equal(t, 5*time.Second, time.Since(began), "the calls that waited moved after the first reply")
		limits, err := r.Resolver.Resolve(t.Context(), resolver.UnifiedLimitInput{Provider: "openai", Model: "o3", Account: "b"})
		require.NoError(t, err)
		assert.Equal(t, resolver.AccountOf("a"), limits.Metadata.Account)

		for range 6 {
			time.Sleep(5 * time.Hour)
			assert.Equal(t, 1, d.atOnce(r, a, b))
		}
		d.reply = naming().reply
		time.Sleep(13 * time.Hour)
		assert.Equal(t, 2, d.atOnce(r, a, b))
	})
}

func TestOneKeysSpentBalanceClosesNoOther(t *testing.T) {
	declared := []providerlimits.SharedQuota{{Provider: "openai", Accounts: []string{"a-key", "b-key"}}}
	for how, shared := range map[string][]providerlimits.SharedQuota{"learned": nil, "declared": declared} {
		for spent, sound := range map[string]string{"a-key": "b-key", "b-key": "a-key"} {
			virtually(t, how+" "+spent, func(t *testing.T) {
				d := naming("OpenAI-Organization", "o")
				r := newRig(t, d, oneAtATime("openai", "", shared...))
				ask := func(key string) result { return asker{url: openAIURL, key: key, model: "o3"}.ask(r) }
				ask("a-key")
				ask("b-key")
				time.Sleep(time.Minute)

				healthy, refused := d.reply, 0
				d.reply = func(req *http.Request, body string) result {
					if strings.HasSuffix(req.Header.Get("Authorization"), spent) {
						refused++
						return result{status: http.StatusTooManyRequests, header: header(), body: noCredit}
					}
					return healthy(req, body)
				}
				began := time.Now()
				for range 100 {
					ask(spent)
					require.Equal(t, http.StatusOK, ask(sound).status)
				}
				assert.Less(t, time.Since(began), 105*time.Second)
				assert.LessOrEqual(t, refused, 10, "the spent key is only probed")

				d.reply = healthy
				time.Sleep(time.Minute)
				assert.Equal(t, http.StatusOK, ask(spent).status)
				assert.Equal(t, 1, d.atOnce(r, asker{url: openAIURL, key: spent, model: "o3"}, asker{url: openAIURL, key: sound, model: "o3"}))
			})
		}
	}
}

func TestLongContextTeachesTheOrdinaryPoolNothing(t *testing.T) {
	const asLong = `{"error":{"code":"rate_limit_exceeded","message":"Rate limit reached for gpt-4.1 (for limit gpt-4.1-long-context)."}}`
	for name, tt := range map[string]struct {
		tokens  int
		refused bool
	}{"long": {140_000, false}, "nearly": {125_000, false}, "long by the provider's word": {10, true}} {
		virtually(t, name, func(t *testing.T) {
			limits := []string{"x-ratelimit-limit-tokens", "900000", "x-ratelimit-remaining-tokens", "700000", "retry-after", "9"}
			d := &desk{reply: func(_ *http.Request, body string) result {
				switch {
				case !strings.Contains(body, "input"):
					return result{header: header()}
				case tt.refused:
					tt.refused = false
					return result{status: http.StatusTooManyRequests, header: header(limits...), body: asLong}
				}
				return result{header: header(limits...)}
			}}
			r := newRig(t, d, resolver.Config{})
			together(2, func(i int) {
				a := asker{url: openAIURL, model: "gpt-4.1", more: `,"input":"` + strings.Repeat("abc ", tt.tokens) + `"`}
				if i == 1 {
					time.Sleep(2 * time.Second)
					a.more = ""
					defer func() { assert.Equal(t, 3*time.Second, r.elapsed()) }()
				}
				assert.Equal(t, http.StatusOK, a.ask(r).status)
			})
			for _, p := range r.status().Pools {
				assert.Equal(t, p.Lane == "long_context", len(p.Quotas) > 0, p.Lane)
			}
		})
	}
}

func TestAcquireAndAdaptiveFindTheTransportsPool(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		r := newRig(t, naming(), oneAtATime("anthropic", ""))
		asker{url: claudeURL, key: "a", model: "claude-sonnet-4-5"}.ask(r)
		permit, err := r.Resolver.Acquire(t.Context(), resolver.Request{Provider: "anthropic", Model: "claude-sonnet-4-6-20260101", Account: "a"})
		require.NoError(t, err)
		defer permit.Release()
		_, err = r.Resolver.TryAcquire(t.Context(), resolver.Request{Provider: "anthropic", Model: "claude-sonnet-4-5-20250929"})
		require.ErrorIs(t, err, resolver.ErrBusy)

		require.NoError(t, r.Resolver.Adaptive().Record429(t.Context(), adaptive.Pool{Provider: "anthropic", Model: "claude-sonnet-4-6"}))
		state, err := r.Resolver.Adaptive().State(t.Context(), adaptive.Pool{Provider: "anthropic", Model: "claude-sonnet-4-5"})
		require.NoError(t, err)
		assert.Equal(t, 1, state.Total429)
	})
}
