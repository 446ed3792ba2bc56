package providerlimits_test

import (
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/providerlimits"
)

// TestMain keeps the developer's own settings away from tests and examples.
func TestMain(m *testing.M) {
	for _, entry := range os.Environ() {
		if name, _, _ := strings.Cut(entry, "="); strings.HasPrefix(name, "PI_") {
			_ = os.Unsetenv(name)
		}
	}
	m.Run()
}

var allProviders = strings.Fields("openai azure anthropic gemini vertex bedrock groq openrouter mistral deepseek cerebras xai together")

func resolve(t *testing.T, provider, model, tier string) providerlimits.Limits {
	t.Helper()
	limits, err := providerlimits.ResolveLimits(provider, model, tier)
	require.NoError(t, err)
	return limits
}

// figures gives RPM, TPM, concurrency and burst.
func figures(l providerlimits.Limits) [4]int { return [4]int{l.RPM, l.TPM, l.Concurrency, l.Burst} }

func TestPresetFigures(t *testing.T) {
	for _, tt := range []struct {
		provider, model, tier string
		want                  [4]int
	}{
		{"openai", "gpt-4o", "", [4]int{500, 30_000, 4, 8}},
		{"openai", "gpt-4o-mini", "", [4]int{1000, 0, 4, 16}},
		{"anthropic", "claude-3.5-sonnet", "", [4]int{1000, 0, 4, 16}},
		{"anthropic", "claude-3.5-haiku", "", [4]int{2000, 0, 4, 33}},
		{"anthropic", "claude-sonnet-4", "", [4]int{1000, 2_000_000, 4, 16}},
		{"gemini", "gemini-1.5-pro", "", [4]int{300, 0, 4, 5}},
		{"google", "gemini-1.5-pro", "", [4]int{300, 0, 4, 5}},

		{"openai", "gpt-5.4", "build", [4]int{5000, 1_000_000, 4, 83}},
		{"openai", "gpt-5.4", "launch", [4]int{10_000, 4_000_000, 4, 166}},
		{"openai", "gpt-5.4", "Tier 1", [4]int{500, 500_000, 4, 8}},
		{"openai", "gpt-5.6-luna", "grow", [4]int{30_000, 180_000_000, 8, 500}},
		{"anthropic", "claude-opus-4-1", "build", [4]int{5000, 5_000_000, 4, 83}},
		{"anthropic", "claude-fable-5", "scale", [4]int{4000, 4_000_000, 8, 66}},
		{"Azure OpenAI", "gpt-5", "", [4]int{10_000, 1_000_000, 4, 166}},
		{"azure", "gpt-5-mini", "1", [4]int{1000, 1_000_000, 4, 16}},
		{"vertex", "gemini-2.5-flash-lite", "tier-2", [4]int{30_000, 4_000_000, 4, 500}},
		{"groq", "openai/gpt-oss-120b", "free", [4]int{30, 8000, 1, 1}},
		{"openrouter", "meta-llama/llama-4:free", "", [4]int{20, 0, 4, 4}},
		{"openrouter", "meta-llama/llama-4", "", [4]int{0, 0, 4, 0}},
		{"deepseek", "deepseek-v4-flash", "", [4]int{0, 0, 2500, 0}},
		{"cerebras", "gpt-oss-120b", "trial", [4]int{5, 30_000, 1, 1}},
		{"cerebras", "gpt-oss-120b", "developer", [4]int{1000, 1_000_000, 4, 16}},
		{"x.ai", "grok-4.5", "", [4]int{9000, 50_000_000, 4, 150}},
		{"mistral", "mistral-large-latest", "", [4]int{0, 0, 4, 0}},

		// Unknown models get the default row, and unknown providers nothing.
		{"openai", "gpt-4o-audio", "", [4]int{500, 0, 4, 8}},
		{"openai", "", "", [4]int{500, 0, 4, 8}},
		{"gateway.test:8080", "gpt-4o", "", [4]int{}},
		{"gateway.test:8080", "gpt-4o", "max", [4]int{}},
		{"", "", "", [4]int{}},
	} {
		got := resolve(t, tt.provider, tt.model, tt.tier)
		assert.Equal(t, tt.want, figures(got), "%s %s %s", tt.provider, tt.model, tt.tier)
		assert.Zero(t, [4]providerlimits.Origin{got.RPMOrigin, got.TPMOrigin, got.ConcurrencyOrigin, got.BurstOrigin})
	}
}

func TestSpellingsOfOneModel(t *testing.T) {
	for _, names := range [][]string{
		{"openai", "gpt-4o", "GPT-4o", " gpt-4o\r", "gpt-4o-2024-08-06", "gpt4o"},
		{"openai", "gpt-4o-mini", "gpt-4o-mini-2024-07-18", "GPT_4O_MINI"},
		{"anthropic", "claude-3.5-haiku", "claude-3-5-haiku-20241022", "Claude 3.5 Haiku", "claude-3-5-haiku-latest", "claude-3-5-haiku@20241022", "claude-3-5-haiku-20241022-v1:0"},
		{"gemini", "gemini-1.5-pro", "models/gemini-1.5-pro-002", "gemini-1-5-pro-0409", "gemini-1.5-pro-05-14", "gemini-1.5-pro-2409"},
	} {
		provider, want := names[0], resolve(t, names[0], names[1], "")
		require.NotEqual(t, want, resolve(t, provider, "unknown", ""))
		for _, name := range names[2:] {
			assert.Equal(t, want, resolve(t, provider, name, ""), "%q", name)
		}
	}
}

func TestEveryProviderHasTheCommonTiers(t *testing.T) {
	for _, provider := range allProviders {
		for tier, concurrency := range map[string]int{"free": 1, "pro": 4, "max": 8} {
			got := resolve(t, provider, "unknown", tier)
			assert.Equal(t, tier, got.Tier, provider)
			assert.Equal(t, concurrency, got.Concurrency, "%s %s", provider, tier)
		}
	}
}

func TestEveryRowIsSourcedAndReachable(t *testing.T) {
	presets := providerlimits.Presets()
	require.NotEmpty(t, presets)
	for _, p := range presets {
		assert.Contains(t, allProviders, p.Provider)
		if p.Guess {
			assert.Equal(t, "Paceline's own guess", p.Source)
			assert.Zero(t, p.TPM, "%+v", p)
		} else {
			assert.Regexp(t, `^https://`, p.Source)
			assert.Regexp(t, `^(20\d\d-\d\d(-\d\d)?|undated)$`, p.Date)
		}
		for _, tier := range slices.Concat(p.Plans, []string{p.Tier}) {
			assert.Empty(t, resolve(t, p.Provider, "unknown", tier).MissingTier, "no default row for %+v", p)
			for _, model := range p.Models {
				got := resolve(t, p.Provider, strings.ReplaceAll(model, "*", "x"), tier)
				assert.Equal(t, []int{p.RPM, p.TPM, p.Concurrency}, []int{got.RPM, got.TPM, got.Concurrency}, "%s %s %s", p.Provider, tier, model)
				assert.Contains(t, got.Source, p.Source)
			}
		}
	}
}

func TestPresetsIsACopy(t *testing.T) {
	providerlimits.Presets()[0].Models[0] = "changed"
	assert.Equal(t, "*", providerlimits.Presets()[0].Models[0])
}

func TestTierDetection(t *testing.T) {
	assert.Equal(t, "pro", resolve(t, "gemini", "m", "").Tier)
	t.Setenv("PI_PROVIDER_TIER", " 'MAX'\r")
	assert.Equal(t, "max", resolve(t, "gemini", "m", "").Tier)
	t.Setenv("PI_GOOGLE_TIER", "Tier 2")
	assert.Equal(t, "tier2", resolve(t, "gemini", "m", "").Tier)
	t.Setenv("PI_GEMINI_TIER", "free")
	assert.Equal(t, "free", resolve(t, "google", "m", "").Tier)
	assert.Equal(t, "max", resolve(t, "openai", "m", "").Tier)
	t.Setenv("PI_AZURE_OPENAI_TIER", "free")
	assert.Equal(t, "free", resolve(t, "azure", "m", "").Tier)

	table := newTable(t, providerlimits.Config{Tier: "tier3"})
	assert.Equal(t, "tier3", lookUp(t, table, "gemini", "m").Tier)
	got, err := table.Resolve("gemini", "m", "pro")
	require.NoError(t, err)
	assert.Equal(t, "pro", got.Tier)
}

func TestMissingTierFallsToDefault(t *testing.T) {
	got := resolve(t, "openai", "gpt-4o", "scale")
	assert.Equal(t, "pro", got.Tier)
	assert.Equal(t, "scale", got.MissingTier)
	assert.Equal(t, 500, got.RPM)
	assert.Contains(t, got.Source, "openai has no tier scale, so this is pro")
}

func TestUnknownTier(t *testing.T) {
	const want = `is "gold"; want one of the tiers build, developer, evaluation, free, grow, launch, max, pro, scale, start, tier0, tier1, tier2, tier3, tier4, tier5, trial`
	_, err := providerlimits.ResolveLimits("openai", "gpt-4o", "gold")
	assert.EqualError(t, err, "providerlimits: tier "+want)
	_, err = providerlimits.ResolveLimits("openai", "gpt-4o", "-1")
	assert.Error(t, err)
	_, err = providerlimits.New(providerlimits.Config{Tier: "gold"})
	assert.EqualError(t, err, "providerlimits: Config.Tier "+want)
	t.Setenv("PI_XAI_TIER", "gold")
	_, err = providerlimits.New(providerlimits.Config{})
	assert.EqualError(t, err, "providerlimits: PI_XAI_TIER "+want)
}

func TestCanonical(t *testing.T) {
	for name, want := range map[string]string{
		"Google": "gemini", "azure-openai": "azure", "xAI": "xai", "Vertex AI": "vertex", " Gateway.Test:80 ": "gateway.test:80",
	} {
		assert.Equal(t, want, providerlimits.Canonical(name))
	}
}

func TestJSON(t *testing.T) {
	t.Setenv("PI_PROVIDER_LIMIT_GROQ_RPM", "60")
	limits := resolve(t, "groq", "m", "")
	data, err := json.Marshal(limits)
	require.NoError(t, err)
	assert.JSONEq(t, `{
		"provider": "groq", "rpm": 60, "tpm": 0, "concurrency": 4, "burst": 4, "tier": "pro",
		"source": "Paceline's own guess; rpm set by PI_PROVIDER_LIMIT_GROQ_RPM",
		"rpmOrigin": {"kind": "env", "name": "PI_PROVIDER_LIMIT_GROQ_RPM"},
		"tpmOrigin": {"kind": "preset"}, "concurrencyOrigin": {"kind": "preset"}, "burstOrigin": {"kind": "preset"}
	}`, string(data))

	var back providerlimits.Limits
	require.NoError(t, json.Unmarshal(data, &back))
	assert.Equal(t, limits, back)
	assert.Error(t, json.Unmarshal([]byte(`{"rpmOrigin": {"kind": "rumour"}}`), &back))
}
