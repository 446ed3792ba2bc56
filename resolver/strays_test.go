package resolver_test

import (
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
)

// warningsOf returns what making a Resolver logs, a line each.
func warningsOf(t *testing.T, config resolver.Config) string {
	t.Helper()
	var log strings.Builder
	config.Logger = slog.New(slog.NewTextHandler(&log, nil))
	for range 2 { // the second must add nothing
		r, err := resolver.New(config)
		require.NoError(t, err)
		require.NoError(t, r.Close())
	}
	return log.String()
}

func assertWarning(t *testing.T, log, want string) {
	t.Helper()
	if want == "" {
		assert.Empty(t, log)
		return
	}
	assert.Equal(t, 1, strings.Count(log, "\n"), log)
	assert.Contains(t, log, `level=WARN msg="paceline: a setting has no effect: `)
	assert.Contains(t, log, want+"\"\n")
}

var gateways = map[string]string{"llm.example.com": "openai", "gpu.test:8000": "vortex"}

func TestStrayVariables(t *testing.T) {
	const limit = "PI_PROVIDER_LIMIT_"
	meant := func(name string) string { return "did you mean " + name + "?" }
	for name, want := range map[string]string{
		"PI_LIMIT_PROB":              "PI_LIMIT_PROB: no such variable; " + meant("PI_LIMIT_PROBE"),
		"pi_limit_probe":             meant("PI_LIMIT_PROBE"),
		"PI_LIMIT_PROBE" + " ":       meant("PI_LIMIT_PROBE"),
		"\uFEFFPI_LIMIT_PROBE":       meant("PI_LIMIT_PROBE"),
		"PACELINE_LIMIT_PROBE":       meant("PI_LIMIT_PROBE"),
		"PI_MAX_TOTAL_LLM":           meant("PI_LIMIT_MAX_TOTAL_LLM"),
		"PI_COORDINATOR_POLL":        meant("PI_COORDINATOR_POLL_MS"),
		"PI_CORDINATOR_URL":          meant("PI_COORDINATOR_URL"),
		"PI_BUDGET_DOLLAR":           meant("PI_BUDGET_DOLLARS"),
		"PI_LIMITS_FILE":             meant("PI_PROVIDER_LIMITS_FILE"),
		"PI_PROVDER_TIER":            meant("PI_PROVIDER_TIER"),
		"PI_COORDINATOR_DIRECTORY":   "no such variable",
		"PI_BUDGET":                  "no such variable",
		"PACELINE_BUDGET":            "no such variable",
		"PI_LIMIT_RPM":               "no such variable",
		"PI_OPNAI_TIER":              meant("PI_OPENAI_TIER"),
		"PI_OPENAI_TEIR":             meant("PI_OPENAI_TIER"),
		"PI_VERTEX_AI_TIER":          meant("PI_VERTEX_TIER"),
		"PI_ZAI_TIER":                "zai has no presets, and so no tiers",
		"PI_ANTHROPIC_TIER":          "anthropic has no tier tier1, so it gets pro",
		"PI_OPENAI_RPM":              meant(limit + "OPENAI_RPM"),
		"PI_LIMIT_OPENAI_GPT4O_TPM":  meant(limit + "OPENAI_GPT4O_TPM"),
		"PI_PROVIDER_LIMITS_XAI_RPM": meant(limit + "XAI_RPM"),
		"pi_provider_limit_groq_rpm": meant(limit + "GROQ_RPM"),
		limit + "OPNAI_RPM":          meant(limit + "OPENAI_RPM"),
		limit + "ANTROPIC_HAIKU_TPM": meant(limit + "ANTHROPIC_HAIKU_TPM"),
		limit + "CLAUDE_RPM":         meant(limit + "ANTHROPIC_RPM"),
		limit + "APIOPENAICOM_RPM":   meant(limit + "OPENAI_RPM"),
		limit + "API_X_AI_GROK4_RPM": meant(limit + "XAI_GROK4_RPM"),
		limit + "LLMEXAMPLECOM_RPM":  meant(limit + "OPENAI_RPM"),

		// These work.
		"PI_TOTAL_MAX_LLM": "", "PI_PROXY_SECRET": "", "PI_PROVIDER_TIER": "", "PI_GOOGLE_TIER": "", "PI_AZURE_OPENAI_TIER": "",
		limit + "AZURE_OPENAI_GPT_4O_RPM": "", limit + "OPEN_AI_RPM": "", limit + "COHERE_TPM": "", limit + "APICOHERECOM_TPM": "",
		limit + "LOCALHOST11434_CONCURRENCY": "", limit + "MY_GATEWAY_LLAMA_RPM": "", limit + "LLAMA_RPM": "", limit + "VORTEX_RPM": "",
		limit + "OPENAI2_RPM": "", limit + "OPENAIEU_RPM": "", limit + "openai_RPM": "",

		// These are other programs'.
		"PI_HOST": "", "PI_PROXY": "", "PI_DEBUG": "", "PI_PROVIDER": "", "PI_CODING_AGENT_DIR": "", "PI_API_TIER": "", "PI_FAN_RPM": "",
		"PI_": "", "PI_TIER": "", "PI_RPM": "", "PI__RPM": "", "PIP_INDEX_URL": "", "PACELINE_REQUIRE_REDIS": "",
	} {
		t.Run(name, func(t *testing.T) {
			if runtime.GOOS == "windows" && strings.HasPrefix(name, "pi_") {
				t.Skip("the names of variables have no case here")
			}
			t.Setenv("PI_PROVIDER_LIMIT_OPENAL_RPM", "") // a blank one is not set
			t.Setenv(name, "1")
			assertWarning(t, warningsOf(t, resolver.Config{ProviderLimits: providerlimits.Config{
				Hosts: gateways, Overrides: []providerlimits.Override{{Provider: "vortex", RPM: 1}},
			}}), want)
			assert.Empty(t, warningsOf(t, resolver.Config{IgnoreEnvironment: true}))
		})
	}
}

// Whatever is typed, following the advice ends the warning.
func TestAdviceOnVariablesWorks(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("much of the advice is about case, which the names of variables do not have here")
	}
	if testing.Short() {
		t.Skip("it makes thousands of resolvers")
	}
	words := []string{"", "PROVIDER", "LIMIT", "LIMITS", "OPENAI", "opnai", "X", "AI", "ZAI", "RPM", "RPN", "TIER", "TEIR", "PROBE", "é", "-", "COORDINATOR"}
	starts := []string{"PI_", "pi_", "PACELINE_", "PI_PROVIDER_LIMIT_", "pi_provider_limit_"}
	advice := regexp.MustCompile(`did you mean (.+)\?`)
	// with returns the log under one variable, which is "" if that is an error.
	with := func(name string) string {
		require.NoError(t, os.Setenv(name, "1")) //nolint:usetesting // each must be gone before the next
		defer os.Unsetenv(name)
		var log strings.Builder
		r, err := resolver.New(resolver.Config{Logger: slog.New(slog.NewTextHandler(&log, nil))})
		if err == nil {
			require.NoError(t, r.Close())
		}
		return log.String()
	}
	random, advised := rand.New(rand.NewPCG(1, 2)), 0
	for range 2000 {
		typed := make([]string, 1+random.IntN(4))
		for i := range typed {
			typed[i] = words[random.IntN(len(words))]
		}
		name := starts[random.IntN(len(starts))] + strings.Join(typed, "_")
		if meant := advice.FindStringSubmatch(with(name)); meant != nil {
			advised++
			assert.NotContains(t, with(meant[1]), "did you mean", name)
		}
	}
	assert.Greater(t, advised, 50)
}

func TestStrayProviders(t *testing.T) {
	for name, meant := range map[string]string{
		"opnai": "openai", "OpenAII": "openai", "antropic": "anthropic", "gogle": "gemini", "olama": "ollama", "grok": "xai", "vortx": "vortex",
		"api.openai.com": "openai", "east.openai.azure.com": "azure", "https://api.anthropic.com/v1": "anthropic", "z.ai": "zai",
		"llm.example.com": "openai", "gpu.test:8000": "vortex", "http://gw.test:8080/v1": "gw.test:8080",

		"openai": "", "Azure OpenAI": "", "google": "", "x.ai": "", "cohere": "", "api.cohere.com": "", "ollama": "", "127.0.0.1:11434": "", "[::1]:8080": "",
		"vortex": "", "gpu.test": "", "openai.corp.test": "", "10.0.0.1:8000": "", "gateway": "", "local": "", "llama": "",
		"openai-eu": "", "azure2": "", "groq:8080": "", "mistrel": "", "模型": "",
	} {
		t.Run(name, func(t *testing.T) {
			want := func(where string) string {
				if meant == "" {
					return ""
				}
				return where + ": no provider goes by '" + name + "'; did you mean '" + meant + "'?"
			}
			file := filepath.Join(t.TempDir(), "limits.json")
			check := func(where, text string, config providerlimits.Config) {
				const route = `{"routes": [{"url": "http://front.test", "targets": [{"url": "http://mistrel/v1"}]}],` + "\n"
				require.NoError(t, os.WriteFile(file, []byte(route+text+"}"), 0o600))
				config.File, config.Hosts = file, gateways
				config.Overrides = append(config.Overrides, providerlimits.Override{Provider: "vortex", TPM: 1})
				assertWarning(t, warningsOf(t, resolver.Config{ProviderLimits: config}), want(where))
			}
			check("limits.json:2", `"limits": {"`+name+`": {"*": {"rpm": 5}}}`, providerlimits.Config{})
			check("limits.json:2", `"prices": {"`+name+`": {"*": {"input": 1, "output": 1}}}`, providerlimits.Config{})
			check("limits.json:2", `"shared": [{"provider": "`+name+`", "accounts": ["*"]}]`, providerlimits.Config{})
			check("Config.Overrides[0]", "", providerlimits.Config{Overrides: []providerlimits.Override{{Provider: name, RPM: 5}}})
			check("Config.Prices[0]", "", providerlimits.Config{Prices: []providerlimits.Price{{Provider: name}}})
			check("Config.Shared[0]", "", providerlimits.Config{Shared: []providerlimits.SharedQuota{{Provider: name, Models: []string{"*"}}}})
		})
	}
}

func TestAHostNamedByMistake(t *testing.T) {
	config := resolver.Config{ProviderLimits: providerlimits.Config{Hosts: map[string]string{"gw.test": "opnai", "gpu.test": "mine"}}}
	assertWarning(t, warningsOf(t, config), "Config.Hosts[gw.test]: no provider goes by 'opnai'; did you mean 'openai'?")

	t.Setenv("PI_PROVIDER_LIMIT_OPNAI_RPM", "5")
	assert.Empty(t, warningsOf(t, config), "with a setting of its own, the name works")
}

func TestAWarningHoldsNoSecret(t *testing.T) {
	t.Setenv("PI_PROXY_SECRT", "sk-secret")
	log := warningsOf(t, resolver.Config{ProviderLimits: providerlimits.Config{Overrides: []providerlimits.Override{
		{Provider: "https://me:sk-secret@gw.test"}, {Provider: "https://gw.test/?key=sk-secret"},
	}}})
	assert.Equal(t, 3, strings.Count(log, "did you mean"))
	assert.NotContains(t, log, "sk-secret")
}

func TestEachEntryPointWarnsOnce(t *testing.T) {
	t.Setenv("PI_COORDINATOR_PATH", t.TempDir())
	t.Setenv("PI_LIMIT_PROB", "false")
	t.Setenv("PI_PROVIDER_LIMIT_OPNAI_RPM", "5")
	for name, tt := range map[string]struct {
		call     func() error
		warnings int
	}{
		"ResolveUnifiedLimits": {func() error {
			_, err := resolver.ResolveUnifiedLimits(resolver.UnifiedLimitInput{Provider: "openai"})
			return err
		}, 2},
		"ResolveLimits": {func() error {
			_, err := providerlimits.ResolveLimits("openai", "gpt-4o", "")
			return err
		}, 1},
		"coordinator.New": {func() error {
			c, err := coordinator.New(coordinator.Config{})
			require.NoError(t, err)
			return c.Close()
		}, 1},
	} {
		var log strings.Builder
		before := slog.Default()
		slog.SetDefault(slog.New(slog.NewTextHandler(&log, nil)))
		for range 3 {
			assert.NoError(t, tt.call())
		}
		slog.SetDefault(before)
		assert.Equal(t, tt.warnings, strings.Count(log.String(), "has no effect"), name)
	}
}
