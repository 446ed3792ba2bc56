package batch

import (
	"encoding/json"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestFormatsAreToldApart(t *testing.T) {
	for _, c := range []struct {
		line     string
		defaults Defaults
		want     string
	}{
		{line: `{"custom_id": "a", "method": "POST", "url": "/v1/responses", "body": {"model": "m", "input": "x y"}}`, want: `openai a /responses {"model":"m","input":"x y"}`},
		{line: `{"custom_id": 7, "url": "/chat/completions", "body": {"model": "claude", "stream": false}}`, want: `openai 7 /chat/completions {"model":"claude","stream":false}`},
		{line: `{"custom_id": "a", "body": {"messages": []}}`, defaults: Defaults{Model: "m"}, want: `openai a /chat/completions {"model":"m","messages":[]}`},
		{line: `{"custom_id": "a", "params": {"model": "m", "messages": []}}`, defaults: Defaults{Model: "other"}, want: `anthropic a /messages {"model":"m","messages":[]}`},
		{line: `{"key": "a", "request": {"contents": []}}`, defaults: Defaults{Model: "g-2.5"}, want: `gemini a /models/g-2.5:generateContent {"contents":[]}`},
		{line: `{"request": {"model": "models/e", "content": {}}}`, want: `gemini request-3 /models/e:embedContent {"model":"models/e","content":{}}`},

		{line: `{"model": "m", "messages": []}`, want: `openai request-3 /chat/completions`},
		{line: `{"model": "claude-4", "messages": []}`, want: `anthropic request-3 /messages`},
		{line: `{"model": "anthropic/claude-4", "messages": []}`, want: `openai request-3 /chat/completions`},
		{line: `{"model": "m", "system": "s", "messages": []}`, want: `anthropic request-3 /messages`},
		{line: `{"model": "claude-4", "messages": []}`, defaults: Defaults{Path: "/chat/completions"}, want: `openai request-3 /chat/completions`},
		{line: `{"model": "m", "messages": []}`, defaults: Defaults{Path: "/messages"}, want: `anthropic request-3 /messages`},
		{line: `{"model": "m", "input": "x"}`, want: `openai request-3 /responses`},
		{line: `{"model": "text-embedding-3", "input": "x"}`, want: `openai request-3 /embeddings`},
		{line: `{"model": "omni-moderation", "input": "x"}`, want: `openai request-3 /moderations`},
		{line: `{"model": "m", "prompt": "x"}`, want: `openai request-3 /completions`},
		{line: `{"model": "gpt-image-1", "prompt": "x"}`, want: `openai request-3 /images/generations`},
		{line: `{"contents": []}`, defaults: Defaults{Model: "tunedModels/t"}, want: `gemini request-3 /tunedModels/t:generateContent`},
	} {
		r, err := parseRequest([]byte(c.line), 3, c.defaults)
		require.NoError(t, err, c.line)
		got := fmt.Sprint(r.Vendor, " ", r.id, " ", r.Path, " ", r.Body)
		assert.Equal(t, c.want, got[:min(len(got), len(c.want))], c.line)
	}
}

func TestBadLines(t *testing.T) {
	withURL := func(url string) string { return fmt.Sprintf(`{"url": %q, "body": {"input": "secret"}}`, url) }
	for line, want := range map[string]string{
		`{"messages": "secret`:               "not valid JSON",
		`{"a": 1} {"b": 2}`:                  "not valid JSON",
		`["secret"]`:                         "not a JSON object",
		"{\"input\": \"\xe9\"}":              "not UTF-8",
		`{"question": "secret"}`:             "--endpoint",
		`{"contents": []}`:                   "--model",
		`{"body": "secret"}`:                 `"body" is not a JSON object`,
		`{"params": {}}`:                     "is empty",
		`{"requests": []}`:                   "not a list",
		`{"a":` + strings.Repeat("[", 1<<20): "not valid JSON",

		`{"custom_id": "a", "messages": []}`:        `no "body"`,
		`{"custom_id": "a", "response": {}}`:        "this is a result",
		`{"custom_id": "", "params": {"a": 1}}`:     "not empty",
		`{"custom_id": [], "params": {"a": 1}}`:     "must be a string",
		`{"messages": [], "stream": true}`:          `"stream" is true`,
		`{"input": "", "background": true}`:         `"background" is true`,
		`{"method": "DELETE", "body": {"a": 1}}`:    `must be "POST"`,
		`{"model": "../../files", "contents": []}`:  "the model's name",
		`{"model": "m?key=secret", "contents": []}`: "the model's name",

		`{"custom_id": "` + strings.Repeat("x", 1025) + `", "params": {"a": 1}}`: "longer than 1024 bytes",

		withURL("https://llm.test/v1/responses"): "plain path",
		withURL("//llm.test/v1/responses"):       "plain path",
		withURL("/v1/../admin"):                  "plain path",
		withURL("/v1/%2e%2e/admin"):              "plain path",
		withURL("/v1/responses?key=secret"):      "plain path",
		withURL(`\\llm.test`):                    "plain path",
	} {
		_, err := parseRequest([]byte(line), 1, Defaults{})
		if assert.ErrorContains(t, err, want, "%.80s", line) {
			assert.NotContains(t, err.Error(), "secret")
		}
	}
}

// Users' outputs hold these hashes. The value is that of: printf 'a\n/responses\n{"input":"x y"}' | sha256sum
func TestDigestIsFixed(t *testing.T) {
	r, err := parseRequest([]byte(`{ "body": { "input": "x y" }, "url": "/v1/responses", "custom_id": "a" }`), 1, Defaults{})
	require.NoError(t, err)
	assert.Equal(t, "7d5d17de981ba119e929ace91a386b5c0a4ec63e9aa00b810cc58a7acb24387b", fmt.Sprintf("%x", r.digest()))
}

func FuzzParseRequest(f *testing.F) {
	f.Add(chatLine("a", "m"))
	f.Add(`{"key": 1.50, "request": {"model": "g", "contents": []}}`)
	f.Add(`{"custom_id": "\ud800\n", "params": {"messages": []}}`)
	base := Endpoint{URL: &url.URL{Scheme: "https", Host: "llm.test", Path: "/v1"}}
	f.Fuzz(func(t *testing.T, text string) {
		if text == "" {
			return
		}
		r, err := parseRequest([]byte(text), 1, Defaults{Model: "m"})
		if err != nil {
			return
		}
		require.True(t, json.Valid([]byte(r.Body)))
		require.Equal(t, "https://llm.test/v1"+r.Path, base.URLOf(r.Path).String())

		line := Line{Request: r, digest: r.digest()}
		for _, o := range []outcome{{status: 200, body: []byte("{}")}, {kind: invalid, status: 400, excerpt: text}, {kind: serverError, cause: text}} {
			got, ok := parseResult(formatResult(line, &o))
			require.True(t, ok)
			require.Equal(t, result{keyOf(r.id), key(line.digest[:])}, got)
		}
	})
}
