package providerlimits_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/opaque"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/providerlimits"
)

func readTenants(t *testing.T, entries string) (map[string]env.Tenant, error) {
	t.Helper()
	file := filepath.Join(t.TempDir(), "limits.json")
	require.NoError(t, os.WriteFile(file, []byte(`{"tenants": {`+entries+`}}`), 0o600))
	table, err := providerlimits.New(providerlimits.Config{File: file, IgnoreEnvironment: true})
	if err != nil {
		return nil, err
	}
	return opaque.Of[*env.Declared](table).Tenants, nil
}

func TestTenantsOfTheFile(t *testing.T) {
	got, err := readTenants(t, `"*": {"RPM": 10, "dollars": "$1", "per": "day"}, "acme": {"rpm": "unlimited", "tpm": "30k"}, "ops": {}`)
	require.NoError(t, err)
	daily, err := spend.NewBudget("any", 1, 0, spend.Day)
	require.NoError(t, err)
	daily.Name = ""
	assert.Equal(t, map[string]env.Tenant{"*": {RPM: 10, Budget: daily}, "acme": {TPM: 30_000}, "ops": {}}, got)

	for entries, want := range map[string]string{
		`"*": {"rps": 1}`:                   `"tenants.*.rps": unknown key; want "rpm"`,
		`"*": {"rpm": 0}`:                   "too small",
		`"*": {"burst": 2, "tpm": 5}`:       `needs an "rpm"`,
		`"*": {"rpm": 1, "burst": 1441}`:    "at most a day's requests",
		`"*": {"rpm": 1, "per": "day"}`:     `"per" is the period of`,
		`"rpm": 10`:                         "want an object",
		`" acme": {}`:                       "no space around it",
		`"a": {"rpm": 1}, "a": {"rpm": 2} `: "duplicate key",
	} {
		_, err := readTenants(t, entries)
		assert.ErrorContains(t, err, want, entries)
	}
}
