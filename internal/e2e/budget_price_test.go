package e2e_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/internal/rig/spendtest"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
)

var (
	tieredPrices = providerlimits.Config{Prices: []providerlimits.Price{
		{Provider: "llm.test", Model: "m", Above: 100_000, Input: 5, Output: 15},
		{Provider: "llm.test", Model: "m", Input: 1, Output: 10, CacheRead: 0.5, AudioInput: 30},
		{Provider: "llm.test", Model: "m", ServiceTier: "Priority", Input: 2, Output: 20},
		{Provider: "llm.test", Model: "dear", Input: 100, Output: 1000},
		{Provider: "llm.test", Input: 7, Output: 7},
	}}
	tieredFile = `{"prices": {"llm.test": {
		"m": {"input": 1, "output": 10, "cacheRead": 0.5, "audioInput": 30,
			"above": {"100k": {"input": 5, "output": 15}}, "serviceTiers": {"priority": {"input": 2, "output": 20}}},
		"dear": {"input": 100, "output": 1000},
		"*": {"input": 7, "output": 7}
	}}}`
	roomy = resolver.Budget{Name: "job", Dollars: 1000}
)

func TestWhichRatesACallPays(t *testing.T) {
	file := filepath.Join(t.TempDir(), "limits.json")
	require.NoError(t, os.WriteFile(file, []byte(tieredFile), 0o600))
	usage := func(input int, more string) string {
		return fmt.Sprintf(`"usage":{"input_tokens":%d,"output_tokens":1000%s}`, input, more)
	}
	for name, tt := range map[string]struct {
		answer  string
		dollars float64
	}{
		"up to the threshold":    {usage(100_000, ""), 0.1 + 0.01},
		"above it, with a cache": {usage(1, `,"cache_read_input_tokens":100000`), 0.500005 + 0.015},
		"a tier":                 {`"service_tier":"priority",` + usage(1000, ""), 0.002 + 0.02},
		"its other name":         {`"service_tier":"fast",` + usage(1000, ""), 0.002 + 0.02},
		"a tier, above it":       {`"service_tier":"priority",` + usage(200_000, ""), 2 + 0.03},
		"a tier with no price":   {`"service_tier":"flex",` + usage(1000, ""), 0.001 + 0.01},
		"an hour's cache":        {usage(0, `,"cache_creation_input_tokens":3000,"cache_creation":{"ephemeral_1h_input_tokens":1000}`), 0.002 + 0.002 + 0.01},
		"audio":                  {usage(2000, `,"input_tokens_details":{"audio_tokens":1000}`), 0.001 + 0.03 + 0.01},
		"another model":          {`"model":"dear",` + usage(1000, ""), 0.1 + 1},
		"a name that * covers":   {`"model":"m-internal",` + usage(1000, ""), 0.001 + 0.01},
		"a stated cost":          {usage(1000, `,"cost":0.75`), 0.75},
		"an advisor":             {usage(1000, `,"iterations":[{"type":"advisor_message","model":"dear","input_tokens":500,"output_tokens":10}]`), 0.011 + 0.06},
		"two short iterations":   {usage(120_000, `,"iterations":[{"input_tokens":60000},{"input_tokens":60000,"output_tokens":1000}]`), 0.12 + 0.01},
	} {
		for _, limits := range []providerlimits.Config{tieredPrices, {File: file}} {
			virtually(t, name, func(t *testing.T) {
				r := newRig(t, streaming([]step{{text: "{" + tt.answer + "}"}}), resolver.Config{ProviderLimits: limits})
				require.NoError(t, r.under(roomy, `{"model":"m","messages":[]}`).err)
				assert.InDelta(t, tt.dollars, spend.Dollars(spendtest.Balance(t, r.Resolver, roomy).Spent.Money), 1e-9)
			})
		}
	}
}

func TestWhatACallReserves(t *testing.T) {
	const (
		short   = `{"id":"r","usage":{"input_tokens":1000,"output_tokens":100}}`
		bounded = `"max_tokens":100,`
	)
	for name, tt := range map[string]struct {
		before  string // the answer to an earlier call with the same fields
		fields  string
		dollars float64
	}{
		"cold":                        {"", "", 0.0015 + 0.65536},
		"warm":                        {short, "", 0.001 + 0.16384},
		"after a long answer":         {strings.Replace(short, ":100}", ":90000}", 1), "", 0.001 + 0.9},
		"bounded":                     {short, bounded, 0.001 + 0.001},
		"a bound that did not hold":   {strings.Replace(short, ":100}", ":5000}", 1), bounded, 0.001 + 0.16384},
		"an hour's cache":             {short, bounded + `"cache_control":{"ttl":"1h"},`, 0.002 + 0.001},
		"a tier":                      {short, bounded + `"service_tier":"priority",`, 0.002 + 0.002},
		"an unknown chain":            {"", bounded + `"previous_response_id":"r",`, 201_500*5e-6 + 0.0015},
		"a known chain":               {short, bounded + `"previous_response_id":"r",`, 0.0015 + 0.0011 + 0.001},
		"a fallback":                  {"", bounded + `"fallbacks":[{"model":"dear"}],`, 0.0025 + 0.15 + 65.536},
		"a cost beyond its own price": {strings.Replace(short, ":100}", `:100,"cost":0.25}`, 1), bounded, 0.25},
	} {
		virtually(t, name, func(t *testing.T) {
			scripts := [][]step{{{after: 10 * time.Second, text: short}}}
			if tt.before != "" {
				scripts = append([][]step{{{text: tt.before}}}, scripts...)
			}
			r := newRig(t, streaming(scripts...), resolver.Config{ProviderLimits: tieredPrices})
			call := func() {
				body := `{"model":"m",` + tt.fields + `"input":"` + strings.Repeat("four", 1000) + `"}`
				assert.NoError(t, do(r, post(paceline.WithBudget(t.Context(), roomy), host+"/v1/responses", body)).err)
			}
			if tt.before != "" {
				call()
			}
			go call()
			synctest.Wait()
			assert.InEpsilon(t, tt.dollars, spend.Dollars(spendtest.Balance(t, r.Resolver, roomy).Reserved.Money), 0.01)
			time.Sleep(20 * time.Second)
		})
	}
}

func TestAStatedCostStopsAModelThatIsPricedAsFree(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		free := providerlimits.Config{Prices: []providerlimits.Price{{Provider: "llm.test"}}}
		r := newRig(t, streaming([]step{{text: `{"usage":{"prompt_tokens":9,"cost":2}}`}}), resolver.Config{ProviderLimits: free})
		for range 3 {
			require.NoError(t, r.under(fiveDollars, capped).err)
		}
		assert.ErrorIs(t, r.under(fiveDollars, capped).err, resolver.ErrBudgetSpent)
	})
}

func TestAModelThatFollowsALongFileIsPriced(t *testing.T) {
	r := newRig(t, streaming([]step{{text: `{"text":"a","usage":{"input_tokens":1000,"output_tokens":10}}`}}), resolver.Config{ProviderLimits: tieredPrices})
	form := "--b\r\nContent-Disposition: form-data; name=\"file\"\r\n\r\n" + strings.Repeat("x", 1<<20) +
		"\r\n--b\r\nContent-Disposition: form-data; name=\"model\"\r\n\r\ndear\r\n--b--\r\n"
	req := request(paceline.WithBudget(t.Context(), roomy), http.MethodPost, host+"/v1/audio/transcriptions", strings.NewReader(form))
	req.Header.Set("Content-Type", "multipart/form-data; boundary=b")
	require.NoError(t, do(r, req).err)
	assert.InDelta(t, 0.11, spend.Dollars(spendtest.Balance(t, r.Resolver, roomy).Spent.Money), 1e-9)
}

func TestNoPriceSaysWhatToDo(t *testing.T) {
	r := newRig(t, billing(0), resolver.Config{})
	assert.ErrorContains(t, r.under(roomy, capped).err, `if that is a gateway, name the provider behind it in Hosts, or under "hosts"`)
	err := do(r, post(paceline.WithBudget(t.Context(), roomy), openAIURL, capped)).err
	require.ErrorContains(t, err, `run "paceline prices import"`)
	assert.NotContains(t, err.Error(), "gateway")
}
