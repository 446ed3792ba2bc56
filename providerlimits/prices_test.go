package providerlimits_test

import (
	"math"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/providerlimits"
)

func TestMistakesInPrices(t *testing.T) {
	for want, price := range map[string]providerlimits.Price{
		`the provider is ""`:            {Model: "o3"},
		`the model is "--"`:             {Provider: "openai", Model: "--"},
		"Input is -1":                   {Provider: "openai", Input: -1},
		"Output is NaN":                 {Provider: "openai", Output: math.NaN()},
		"CacheRead is +Inf":             {Provider: "openai", CacheRead: math.Inf(1)},
		"CacheWrite is -2":              {Provider: "openai", CacheWrite: -2},
		"CacheWriteHour is -3":          {Provider: "openai", CacheWriteHour: -3},
		"Above is -1":                   {Provider: "openai", Model: "gpt-4o", Above: -1},
		`ServiceTier is "default"`:      {Provider: "openai", Model: "gpt-4o", ServiceTier: "default"},
		"no entry gives the same model": {Provider: "openai", Model: "o3", Above: 5},
		"an earlier entry gives the sa": {Provider: "OpenAI", Model: "GPT 4o", Input: 2},
	} {
		_, err := providerlimits.New(providerlimits.Config{Prices: []providerlimits.Price{{Provider: "openai", Model: "gpt-4o", Input: 1}, price}})
		assert.ErrorContains(t, err, "Config.Prices[1]: "+want)
	}
}

func TestMistakesInTheFilesPricesAndBudgets(t *testing.T) {
	price := func(members string) string { return `{"prices": {"openai": {"o3": ` + members + `}}}` }
	budget := func(members string) string { return `{"budgets": {"team": ` + members + `}}` }
	for text, want := range map[string]string{
		price(`{"input": 2}`):                      `column 30: "prices.openai.o3": want both "input" and "output"`,
		price(`{"input": 2, "output": ""}`):        `want both`,
		price(`null`):                              `want both`,
		price(`2.5`):                               `found 2.5; want an object`,
		price(`{"input": -2, "output": 1}`):        `"prices.openai.o3.input": -2 is negative`,
		price(`{"input": "2,5", "output": 1}`):     `"2,5" is ambiguous`,
		price(`{"prompt": 2}`):                     `unknown key; want "input"`,
		price(`{"above": {"lots": {}}}`):           `want a number of input tokens`,
		price(`{"above": {"200k": {"input": 1}}}`): `"prices.openai.o3.above.200k": want both`,
		price(`{"above": {"1k": {"above": {}}}}`):  `unknown key`,
		price(`{"serviceTiers": {"auto": {}}}`):    `want a tier other than the standard one`,
		budget(`{}`):                               `budget "team" has no bound`,
		budget(`{"dollars": "lots"}`):              `"lots" is not a number`,
		budget(`{"dollars": 0, "tokens": 5}`):      `want more than 0`,
		budget(`{"tokens": 1.5}`):                  `1.5 is not whole`,
		budget(`{"tokens": 1, "per": "week"}`):     `want "day", "month" or "forever"`,
		budget(`{"usd": null}`):                    `unknown key; want "dollars"`,
		`{"budgets": {" ": {"tokens": 1}}}`:        `a budget has no name`,
	} {
		_, err := providerlimits.New(providerlimits.Config{File: writeFile(t, text)})
		assert.ErrorContains(t, err, want, text)
	}
}
