//go:build unix

package main

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/internal/spend/catalog"
	"github.com/paceline-go/paceline/resolver"
)

const smallCatalog = `{
	"openai": {"models": {"fake-model": {
		"cost": {"input": 2, "output": 10, "cache_read": 0.125, "tiers": [{"tier": {"size": 272000}, "input": 4, "output": 15}]},
		"experimental": {"modes": {"fast": {"cost": {"input": 5, "output": 25}, "provider": {"body": {"service_tier": "priority"}}}}}
	}}},
	"acme": {"api": "https://api.acme.test/v1", "models": {"fake-model": {"cost": {"input": 1, "output": 3}}, "odd": {"cost": {"input": -1, "output": 1}}}}
}`

func fileWith(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file.json")
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func TestImportedPricesReachARunningProgram(t *testing.T) {
	useDirectory(t)
	r, ctx := join(t, "agent"), paceline.WithBudget(t.Context(), resolver.Budget{Name: "job", Dollars: 5})
	call := func(model string) error {
		permit, err := r.Acquire(ctx, resolver.Request{Provider: "openai", Model: model, InputTokens: 1, MaxOutputTokens: 1})
		permit.Finish(resolver.Outcome{InputTokens: 100_000, OutputTokens: 10_000})
		return err
	}
	require.ErrorContains(t, call("fake-model"), `run "paceline prices import"`)

	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, smallCatalog) }))
	defer server.Close()
	said := output(t, "prices", "import", strings.Replace(server.URL, "//", "//user:secret@", 1)+"/api.json?token=secret")
	assert.Contains(t, said, "Imported the prices of 2 models at 2 providers from "+server.URL+"/api.json.\nLeft out 1 model")
	assert.NotContains(t, said+output(t, "prices"), "secret")

	require.NoError(t, call("fake-model"))
	require.ErrorIs(t, call("fake-model-pro"), resolver.ErrNoPrice)
	assert.InDelta(t, 0.3, decoded[usageReport](t, "usage", "--json").Balances[0].Spent.Dollars, 1e-9)
}

func TestPricesShowsWhatAppliesAndFromWhere(t *testing.T) {
	useDirectory(t)
	assert.Contains(t, output(t, "prices"), "No prices have been imported")
	source := fileWith(t, "\uFEFF"+smallCatalog)
	output(t, "prices", "import", source)
	own := fileWith(t, `{"hosts": {"gw.test": "openai"}, "prices": {"acme": {"fake-*": {"input": 7, "output": 8}}}}`)
	t.Setenv("PI_PROVIDER_LIMITS_FILE", own)

	assert.Contains(t, squeezed(output(t, "prices", "fake-model")), squeezed(`
		MODEL                  INPUT OUTPUT CACHE READ WRITE WRITE 1H FROM
		acme/fake-model        7.00  8.00   7.00       7.00  14.00    `+own+`:1
		openai/fake-model      2.00  10.00  0.125      2.00  4.00     `+source+`
		  input above 272,000  4.00  15.00  0.25       4.00  8.00
		  priority             5.00  25.00  0.3125     5.00  10.00
		Prices are in dollars for a million tokens.
		The prices of 2 models were imported from `+source))
	for _, operands := range []string{"OpenAI", "openai/fake-model", "gw.test fake-model", "api.openai.com fake-model"} {
		report := decoded[pricesReport](t, append([]string{"prices", "--json"}, strings.Fields(operands)...)...)
		assert.Len(t, report.Prices, 3, operands)
	}
	_, stderr, code := cli("prices", "fkae-model")
	assert.Equal(t, exitFailure, code)
	assert.Contains(t, stderr, `"fkae-model" has no price`)
}

func TestABadCatalogLeavesTheOldPrices(t *testing.T) {
	useDirectory(t)
	output(t, "prices", "import", fileWith(t, smallCatalog))
	before := output(t, "prices", "fake-model")
	server := httptest.NewServer(http.NotFoundHandler())
	defer server.Close()
	huge := fileWith(t, smallCatalog)
	require.NoError(t, os.Truncate(huge, maxCatalog+1))

	for want, from := range map[string]string{
		"not valid JSON":              fileWith(t, smallCatalog[:200]),
		"want an object of providers": fileWith(t, "[]"),
		"it has no prices":            fileWith(t, `{"prices": {"openai": {"m": {"input": 1, "output": 2}}}}`),
		"larger than 32 MiB":          huge,
		"no such file":                filepath.Join(t.TempDir(), "none"),
		"is a directory":              t.TempDir(),
		"answered 404 Not Found":      server.URL,
		"starts with http://":         "file://" + huge,
	} {
		_, stderr, code := cli("prices", "import", from)
		assert.Equal(t, exitFailure, code, want)
		assert.Contains(t, stderr, want)
		assert.Equal(t, before, output(t, "prices", "fake-model"), want)
	}
}

func TestDoctorWarnsOfOldAndMissingPrices(t *testing.T) {
	useDirectory(t)
	t.Setenv("KEY", "sk-1")
	t.Setenv("PI_PROVIDER_LIMITS_FILE", fileWith(t, `{"routes": [{"url": "https://api.openai.com/v1", "model": "fake-model", "targets": [
		{"name": "main", "url": "https://api.openai.com/v1", "keyEnv": "KEY"},
		{"name": "other", "url": "https://api.acme.test/v1", "keyEnv": "KEY"},
		{"name": "east", "url": "https://east.openai.azure.com/openai/v1", "keyEnv": "KEY", "model": "prod"}
	]}]}`))
	assert.Empty(t, decoded[checkup](t, "doctor", "--json").Warnings, "nothing says that prices are wanted")

	imported, err := catalog.Parse([]byte(smallCatalog))
	require.NoError(t, err)
	path, err := catalog.Write(os.Getenv("PI_COORDINATOR_PATH"), "a file", imported, time.Now().AddDate(0, 0, -45).Add(-2*time.Hour))
	require.NoError(t, err)
	warnings := decoded[checkup](t, "doctor", "--json").Warnings
	require.Len(t, warnings, 2)
	assert.Contains(t, warnings[0], "the prices are 45 days old")
	assert.Contains(t, warnings[1], `target "east" of route https://api.openai.com/v1 has no price for azure/prod`)
	assert.Contains(t, output(t, "doctor"), warnings[1])

	require.NoError(t, os.Truncate(path, 300))
	stdout, _, code := cli("doctor")
	assert.Equal(t, exitFailure, code)
	assert.Contains(t, stdout, `it is damaged; run "paceline prices import" again`)
}
