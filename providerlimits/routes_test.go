package providerlimits_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/opaque"
	"github.com/paceline-go/paceline/providerlimits"
)

func TestRoutesInTheFile(t *testing.T) {
	t.Setenv("EAST_KEY", " \"k\"\r")
	table, err := providerlimits.New(providerlimits.Config{File: writeFile(t, `{"Routes": [{"url": " https://a.test/v1/", "model": "m", "spill_after": "2 s",
		"targets": [{"name": "east", "URL": "https://b.test", "keyEnv": "EAST_KEY", "model": "n", "rank": "1"}, {"url": "https://c.test", "key_env": "UNSET_KEY"}]}]}`)})
	require.NoError(t, err)
	r := opaque.Of[*env.Declared](table).Routes[0]
	east := r.Targets[0]
	assert.Equal(t, []any{"https://a.test/v1", "m", 2 * time.Second}, []any{r.URL, r.Model, r.SpillAfter})
	assert.Equal(t, []any{"east", "https://b.test", "k", "n", 1}, []any{east.Name, east.URL, east.Key, east.Model, east.Rank})
	assert.ErrorContains(t, r.Unset, `line 2, column 144: "Routes.targets.key_env": the variable UNSET_KEY is not set`)
}

func TestAKeyThatIsIgnoredIsNotCalledUnset(t *testing.T) {
	t.Setenv("EAST_KEY", "k")
	file := writeFile(t, `{"routes": [{"url": "https://a.test", "targets": [{"url": "https://b.test", "keyEnv": "EAST_KEY"}]}]}`)
	table, err := providerlimits.New(providerlimits.Config{File: file, IgnoreEnvironment: true})
	require.NoError(t, err)
	assert.ErrorContains(t, opaque.Of[*env.Declared](table).Routes[0].Unset, "EAST_KEY is not read, because of IgnoreEnvironment")
}

// Time in the square of the length would take a minute.
func TestALongListOfRoutesLoads(t *testing.T) {
	var routes []string
	for i := range 10_001 {
		routes = append(routes, fmt.Sprintf(`{"url": "https://a.test/%d", "targets": [{"url": "https://b.test", "keyEnv": "UNSET_KEY"}]}`, i))
	}
	table, err := providerlimits.New(providerlimits.Config{File: writeFile(t, `{"routes": [`+strings.Join(routes, ",\n")+`]}`)})
	require.NoError(t, err)
	loaded := opaque.Of[*env.Declared](table).Routes
	require.Len(t, loaded, 10_001)
	assert.Equal(t, "https://a.test/10000", loaded[0].URL, "the first of the longest")
	assert.ErrorContains(t, loaded[0].Unset, "line 10001,")
}

func TestBadRoutesInTheFile(t *testing.T) {
	for fields, want := range map[string]string{
		`"targets": []`:                                      "https://a.test has no targets",
		`"spillAfter": "2"`:                                  "want a duration",
		`"SECRET": 1`:                                        "unknown key",
		`"targets": ["SECRET"]`:                              "found a string; want an object",
		`"targets": [{"url": "b.test?SECRET"}]`:              "target 1: bad URL",
		`"targets": [{"key": "SECRET"}]`:                     "a key does not belong in the file",
		`"targets": [{"keyEnv": "sk-SECRET"}]`:               "want the name of an environment variable",
		`"targets": [{"rank": 1.5}]`:                         "want a whole number",
		`"targets": [{"url":"http://b"},{"url":"http://b"}]`: `two targets have the name "b"`,
	} {
		_, err := providerlimits.New(providerlimits.Config{File: writeFile(t, `{"routes": [{"url": "https://a.test", `+fields+`}]}`)})
		require.ErrorContains(t, err, want)
		assert.ErrorContains(t, err, "line 1")
		assert.NotContains(t, err.Error(), "SECRET")
	}
}
