package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/resolver"
)

func setLimitsFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "limits.json")
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	t.Setenv("PI_PROVIDER_LIMITS_FILE", path)
	return path
}

// ailing runs a doctor that must find something wrong.
func ailing(t *testing.T) (found checkup) {
	t.Helper()
	stdout, stderr, code := cli("doctor", "--json")
	require.Equal(t, exitFailure, code, stdout)
	assert.Regexp(t, `^paceline: found \d+ problems?\n$`, stderr)
	require.NoError(t, json.Unmarshal([]byte(stdout), &found))
	return found
}

func TestDoctorTriesTheStore(t *testing.T) {
	for name, use := range stores {
		t.Run(name, func(t *testing.T) {
			s := use(t)
			report := output(t, "doctor")
			assert.Contains(t, report, s.name)
			assert.Contains(t, squeezed(report), "PI_LIMIT_MAX_TOTAL_LLM 8 default (a guess, where a pool starts)")
			assert.Contains(t, report, " can be read and written.\nNo problems found.\n")

			status, err := join(t, "after").Coordinator().Status(t.Context())
			require.NoError(t, err)
			assert.Empty(t, status.Instances, "it has left again")
		})
	}
}

func TestDoctorListsSettings(t *testing.T) {
	useDirectory(t)
	file := setLimitsFile(t, `{
		"hosts": {"gw.test": "mine"}, // a comment
		"limits": {
			"openai": {"gpt-4o": {"rpm": 100, "tpm": "800k"}, "gpt-4oo": {"burst": 1}},
			"elsewhere": {"*": {"rpm": 5}},
		},
		"prices": {"openai": {"*": {"input": 2.5, "output": 10}}},
		"budgets": {"nightly": {"dollars": 5}},
		"shared": [{"provider": "groq", "accounts": ["sk-a-real-key"]}],
		"routes": [{"url": "https://gw.test/v1", "targets": [{"name": "east", "url": "https://east.test", "keyEnv": "EAST_KEY"}]}],
	}`)
	for name, value := range map[string]string{
		"EAST_KEY": "sk-the-east-key", "PI_PROXY_SECRET": "sk-sixteen-characters",
		"PI_AGENT_MAX_TOTAL_LLM": "'1k'", "PI_TOTAL_MAX_LLM": "3", "PI_LIMIT_TEAM_PARALLEL": "Unlimited",
		"PI_GEMINI_TIER": "free", "PI_GOOGLE_TIER": "max", "PI_BUDGET_NAME": "nightly",
		"PI_PROVIDER_LIMIT_OPENAI_RPM": "200", "PI_PROVIDER_LIMIT_LOCAL_RPM": "9",
	} {
		t.Setenv(name, value)
	}
	hold(t, join(t, "program"), gpt4o, 1)

	assert.Subset(t, decoded[checkup](t, "doctor").Settings, []checkedSetting{
		{"PI_AGENT_MAX_TOTAL_LLM", "1000", "environment", ""},
		{"PI_TOTAL_MAX_LLM", "3", "environment", "overridden by PI_AGENT_MAX_TOTAL_LLM"},
		{"PI_LIMIT_TEAM_PARALLEL", "unlimited", "environment", ""},
		{"PI_LIMIT_PROBE", "true", "default", ""},
		{"PI_COORDINATOR_POLL_MS", "500ms", "default", ""},
		{"PI_PROXY_SECRET", "(hidden)", "environment", ""},
		{"PI_BUDGET_NAME", "nightly", "environment", ""},
		{"PI_GEMINI_TIER", "free", "environment", ""},
		{"PI_GOOGLE_TIER", "max", "environment", "overridden by PI_GEMINI_TIER"},
		{"PI_PROVIDER_LIMIT_OPENAI_RPM", "200", "environment", ""},
		{"PI_PROVIDER_LIMIT_LOCAL_RPM", "9", "environment", "matches no known provider, and no recent call"},
		{"hosts.gw.test", "mine", file + ":2", ""},
		{"limits.openai.gpt-4o.rpm", "100", file + ":4", "overridden by PI_PROVIDER_LIMIT_OPENAI_RPM"},
		{"limits.openai.gpt-4o.tpm", "800k", file + ":4", ""},
		{"limits.openai.gpt-4oo.burst", "1", file + ":4", "matches no recent call"},
		{"limits.elsewhere.*.rpm", "5", file + ":5", "matches no known provider, and no recent call"},
		{"prices.openai.*.input", "2.5", file + ":7", ""},
		{"budgets.nightly.dollars", "5", file + ":8", ""},
		{"shared", "groq, accounts: 1, models: 0", file + ":9", ""},
		{"routes", "https://gw.test/v1 to east", file + ":10", ""},
	})
	report := output(t, "doctor")
	assert.Contains(t, squeezed(report), "PI_TOTAL_MAX_LLM 3 environment (overridden by PI_AGENT_MAX_TOTAL_LLM)")
	assert.NotContains(t, report, "sk-")
}

func TestDoctorNamesWhatMatchesNothing(t *testing.T) {
	useDirectory(t)
	file := setLimitsFile(t, "{\"limits\": {\n\"opnai\": {},\n\"api.openai.com\": {}}}")
	t.Setenv("PI_LIMIT_PROB", "false")
	t.Setenv("PI_LIMIT_\x1b[2J", "1")
	t.Setenv("PI_PROVIDER_LIMIT_OPNAI_RPM", "5")
	found := ailing(t)
	assert.True(t, found.Store.Usable)
	assert.Equal(t, []string{
		`PI_LIMIT_\x1b[2J: no such variable`,
		"PI_LIMIT_PROB: no such variable; did you mean PI_LIMIT_PROBE?",
		file + ":2: no provider goes by 'opnai'; did you mean 'openai'?",
		file + ":3: no provider goes by 'api.openai.com'; did you mean 'openai'?",
		"PI_PROVIDER_LIMIT_OPNAI_RPM: no provider goes by that name; did you mean PI_PROVIDER_LIMIT_OPENAI_RPM?",
	}, found.Problems)

	stdout, _, _ := cli("doctor")
	assert.Contains(t, stdout, "\nProblems\n")
	assert.NotContains(t, stdout, "\x1b")
}

func TestDoctorGivesEachErrorOnce(t *testing.T) {
	setLimitsFile(t, `{"limit": {}}`)
	t.Setenv("PI_LIMIT_PROBE", "perhaps")
	t.Setenv("PI_COORDINATOR_POLL_MS", "0")
	found := ailing(t)
	require.Len(t, found.Problems, 3)
	assert.Contains(t, found.Problems[0], `PI_LIMIT_PROBE is "perhaps"`)
	assert.Contains(t, found.Problems[1], `PI_COORDINATOR_POLL_MS is "0"`)
	assert.Contains(t, found.Problems[2], `line 1, column 2: "limit": unknown key`)
	stdout, _, _ := cli("doctor")
	assert.Contains(t, stdout, "The shared state was not tried")
}

func TestDoctorForeseesRefusals(t *testing.T) {
	useDirectory(t)
	setLimitsFile(t, `{"routes": [{"url": "https://gw.test", "targets": [{"url": "https://east.test", "keyEnv": "UNSET_EAST_KEY"}]}]}`)
	t.Setenv("PI_BUDGET_NAME", "job")
	t.Setenv("PI_BUDGET_DOLLARS", "5")
	found := ailing(t)
	require.Len(t, found.Problems, 2)
	assert.Contains(t, found.Problems[0], "the variable UNSET_EAST_KEY is not set")
	assert.Contains(t, found.Problems[1], `budget "job" is in dollars, but there are no prices`)
}

func TestDoctorChecksWhatTheProxyNeeds(t *testing.T) {
	useDirectory(t)
	setLimitsFile(t, `{"budgets": {"interns": {"dollars": 20}, "tests": {"tokens": 1000}}}`)
	t.Setenv("PI_PROXY_SECRET", "sk-short")
	assert.Equal(t, []string{
		"PI_PROXY_SECRET is too short; want at least 16 characters",
		`budget "interns" is in dollars, but there are no prices; ` + importHint,
	}, ailing(t).Problems)
}

func TestDoctorFindsADamagedBudget(t *testing.T) {
	s, r := useDirectory(t), join(t, "program")
	permit, err := r.Acquire(paceline.WithBudget(t.Context(), resolver.Budget{Name: "job", Tokens: 1000}), resolver.Request{Provider: "openai", InputTokens: 10, MaxOutputTokens: 10})
	require.NoError(t, err)
	permit.Release()
	require.NoError(t, r.Close())
	output(t, "doctor")

	records, _ := filepath.Glob(filepath.Join(s.name, "spending", "*.all"))
	require.Len(t, records, 1)
	require.NoError(t, os.WriteFile(records[0], []byte("junk"), 0o600))
	assert.Regexp(t, `^\[a budget's calls are refused: .*damaged\]$`, ailing(t).Problems)
}

func TestDoctorFindsAnotherUserOnTheVolume(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("on Windows all users share the directory itself")
	}
	volume := t.TempDir()
	require.NoError(t, os.Chmod(volume, 0o777))
	t.Setenv("PI_COORDINATOR_PATH", volume)
	assert.Contains(t, output(t, "doctor"), "No problems found.")

	require.NoError(t, os.Mkdir(filepath.Join(volume, "paceline-54321"), 0o700))
	found := ailing(t)
	assert.True(t, found.Store.Usable)
	assert.Regexp(t, `^\[.* the state of user 54321, .* as one user, or set PI_COORDINATOR_URL .*\]$`, found.Problems)
}

func TestDoctorWithAnUnusableStore(t *testing.T) {
	t.Run("a file for a directory", func(t *testing.T) {
		t.Setenv("PI_COORDINATOR_PATH", setLimitsFile(t, "{}"))
		found := ailing(t)
		assert.False(t, found.Store.Usable)
		assert.Contains(t, found.Problems[0], "the shared state cannot be used: ")
	})
	t.Run("a wrong password", func(t *testing.T) {
		t.Setenv("PI_COORDINATOR_URL", "redis://someone:sk-password@"+useRedis(t).redis.Addr+"/0")
		found := ailing(t)
		assert.False(t, found.Store.Usable)
		assert.NotContains(t, found.Problems[0], "sk-password")
		stdout, _, _ := cli("doctor")
		assert.Contains(t, squeezed(stdout), "default (overridden by PI_COORDINATOR_URL)")
		assert.NotContains(t, stdout, "sk-password")
	})
}
