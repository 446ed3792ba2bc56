package catalog_test

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/spend/catalog"
	"github.com/paceline-go/paceline/internal/store"
)

var noon = time.Date(2026, time.December, 23, 12, 0, 0, 0, time.UTC)

// stored imports a catalog into a new state directory.
func stored(tb testing.TB, text string) (dir string, f *catalog.File) {
	tb.Helper()
	imported, err := catalog.Parse([]byte(text))
	require.NoError(tb, err)
	dir = filepath.Join(tb.TempDir(), "state")
	_, err = catalog.Write(dir, "a source", imported, noon)
	require.NoError(tb, err)
	f, err = catalog.Open("", filepath.Join(dir, "none"), dir)
	require.NoError(tb, err)
	tb.Cleanup(f.Close)
	return dir, f
}

// inputPrice returns dollars, or -1 for no price.
func inputPrice(t *testing.T, f *catalog.File, provider, model string) float64 {
	t.Helper()
	price, err := f.Find(provider, model)
	require.NoError(t, err)
	if price == nil {
		return -1
	}
	return spend.Dollars(price.Input)
}

func TestWhichPriceACallGets(t *testing.T) {
	cost := func(input float64) string { return fmt.Sprintf(`{"cost": {"input": %v, "output": %[1]v}}`, input) }
	_, f := stored(t, strings.NewReplacer("$0", cost(0), "$1", cost(1), "$2", cost(2), "$3", cost(3)).Replace(`{
		"$schema": "text",
		"openai": {"models": {"m": $1, "m-2026-01-01": $2, "unknown": {}, "half": {"cost": {"input": 1}}, "text": {"cost": {"input": "1", "output": 1}}}},
		"google": {"models": {"m": $2}},
		"google-vertex-anthropic": {"models": {"claude@default": $3}},
		"amazon-bedrock": {"models": {"us.m": $2, "global.m": $1}},
		"groq": {"models": {"m": $1, "trial": $0, "speech": {"cost": {"input": 0, "output": 0}, "modalities": {"input": ["audio"], "output": ["text"]}}}},
		"deepseek": {"api": "https://api.deepseek.com", "models": {"m": $1}},
		"deepseek-plan": {"api": "https://api.deepseek.com/plan", "models": {"m": $0, "planned": $0}},
		"zai": {"api": "https://api.z.ai/api/paas/v4", "models": {"m": $2, "flash": $0}},
		"zai-coding-plan": {"api": "https://api.z.ai/api/coding/paas/v4", "models": {"m": $0, "planned": $0}},
		"acme": {"api": "https://API.acme.test/v1", "models": {"m": $1, "trial": $0}},
		"twin": {"api": "https://twin.test/a", "models": {"m": $3}},
		"twin-cheap": {"api": "https://twin.test/b", "models": {"m": $1, "planned": $0}},
		"only-plan": {"api": "https://plan.test", "models": {"m": $0}},
		"studio": {"api": "http://127.0.0.1:1234/v1", "models": {"m": $1}}
	}`))
	for call, want := range map[string]float64{
		"openai m": 1, "openai m-2026-01-01": 2, "openai m-2026-02-02": -1, "openai M": -1, "openai ": -1,
		"openai unknown": -1, "openai half": -1, "openai text": -1,
		"gemini models/m": 2, "vertex claude": 3, "vertex claude@default": 3, "bedrock us.m": 2, "bedrock m": -1,
		"groq trial": 0, "groq speech": -1,
		"deepseek m": 1, "deepseek planned": -1,
		"api.z.ai m": 2, "api.z.ai flash": 0, "api.z.ai planned": -1, "zai-coding-plan m": 0,
		"api.acme.test m": 1, "api.acme.test trial": 0, "acme m": 1,
		"twin.test m": 3, "twin.test planned": -1, "plan.test m": -1, "127.0.0.1:1234 m": -1,
	} {
		provider, model, _ := strings.Cut(call, " ")
		assert.Equal(t, want, inputPrice(t, f, provider, model), call)
	}
}

func TestTheBytesOfVersion1(t *testing.T) {
	_, f := stored(t, `{"anthropic": {"models": {"m": {
		"cost": {"input": 4, "output": 20, "cache_read": 0.4, "cache_write": 5, "context_over_200k": {"input": 99, "output": 99},
			"tiers": [{"tier": {"type": "context", "size": 100000}, "input": 8, "output": 30}]},
		"experimental": {"modes": {"fast": {"cost": {"input": 24, "output": 120}, "provider": {"body": {"speed": "fast"}}}, "pro": {}}}
	}}}}`)
	text, err := os.ReadFile(f.Path)
	require.NoError(t, err)
	//nolint:testifylint // it is the bytes that matter
	assert.Equal(t, `{"version":1,"source":"a source","imported":"2026-12-23T12:00:00Z","models":1,"length":322}`+"\nanthropic\tm\t"+
		`[{"rates":[4000000000,20000000000,400000000,5000000000,8000000000,4000000000,20000000000]},`+
		`{"above":100000,"rates":[8000000000,30000000000,800000000,10000000000,16000000000,8000000000,30000000000]},`+
		`{"tier":"fast","rates":[24000000000,120000000000,2400000000,30000000000,48000000000,24000000000,120000000000]}]`+"\n", string(text))
}

// large returns a catalog of 50 providers, in which model i costs i+1 dollars.
func large(models int) string {
	providers := make(map[string]map[string]map[string]any)
	for i := range models {
		id := fmt.Sprint("p", i%50)
		if providers[id] == nil {
			providers[id] = map[string]map[string]any{"models": {}}
		}
		providers[id]["models"][fmt.Sprint("m", i)] = map[string]any{"cost": map[string]int{"input": i + 1, "output": 1}}
	}
	text, _ := json.Marshal(providers)
	return string(text)
}

func TestEveryPriceIsFound(t *testing.T) {
	for _, models := range []int{1, 2, 500} {
		_, f := stored(t, large(models))
		for i := range models {
			require.EqualValues(t, i+1, inputPrice(t, f, fmt.Sprint("p", i%50), fmt.Sprint("m", i)))
			require.EqualValues(t, -1, inputPrice(t, f, fmt.Sprint("p", i%50+1), fmt.Sprint("m", i)))
		}
		all, err := f.All()
		require.NoError(t, err)
		assert.Len(t, all, models)
	}
}

func TestACatalogThatCannotBeReadGivesNoPrice(t *testing.T) {
	for name, change := range map[string]func(string) string{
		"empty":    func(string) string { return "" },
		"cut":      func(text string) string { return text[:len(text)-1] },
		"negative": func(text string) string { return strings.Replace(text, "[10", "[-1", 1) },
		"newer":    func(text string) string { return strings.Replace(text, `"version":1`, `"version":2`, 1) },
	} {
		dir, f := stored(t, large(1))
		f.Close()
		text, err := os.ReadFile(f.Path)
		require.NoError(t, err)
		require.NoError(t, os.WriteFile(f.Path, []byte(change(string(text))), 0o600))
		var failure error
		assert.Nil(t, catalog.Behind(nil, []string{dir}, func(err error) { failure = err })("p0", "m0"), name)
		require.ErrorContains(t, failure, "cannot be read", name)

		imported, _ := catalog.Parse([]byte(large(1)))
		if _, err = catalog.Write(dir, "", imported, noon); name == "newer" {
			require.ErrorIs(t, err, store.ErrNewerFormat)
		} else {
			require.NoError(t, err, name)
		}
	}
	_, err := catalog.Open(t.TempDir())
	assert.ErrorIs(t, err, fs.ErrNotExist)
}

// BenchmarkFirstPrice is what a program pays for the first call to a model, beside reading all prices.
func BenchmarkFirstPrice(b *testing.B) {
	text := large(10_000)
	dir, _ := stored(b, text)
	b.Run("lookup", func(b *testing.B) {
		find := catalog.Behind(nil, []string{dir}, func(err error) { b.Fatal(err) })
		for b.Loop() {
			require.NotNil(b, find("p7", "m5007"))
		}
	})
	b.Run("parsing", func(b *testing.B) {
		for b.Loop() {
			_, err := catalog.Parse([]byte(text))
			require.NoError(b, err)
		}
	})
}
