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
		`["secret"]`:                         "not a JSON array",
		`secret`:                             "not a JSON object",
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

func digestOf(t *testing.T, body string) string {
	t.Helper()
	r, err := parseRequest([]byte(`{"custom_id": "a", "url": "/v1/responses", "body": `+body+"}"), 1, Defaults{})
	require.NoError(t, err)
	return fmt.Sprintf("%x", r.digest())
}

// Users' outputs hold these hashes. This is the SHA-256 of "1:a"10:/responses{"5:input"3:x y"1:n[1;0.5;true;]}
func TestDigestIsFixed(t *testing.T) {
	assert.Equal(t, "26331687ffa3b9a458cf2a792799bb106d11063d5455db86165d616957c1d6cb", digestOf(t, `{"n": [1, 0.5, true], "input": "x y"}`))
}

func TestDigestGoesByMeaning(t *testing.T) {
	for _, c := range []struct {
		a, b string
		same bool
	}{
		{`{"a": "é/🙂"}`, `{"\u0061": "\u00e9\/\ud83d\ude42"}`, true},
		{`{"a": [1, 0.2, 500]}`, `{"a": [1.0, 2e-1, 5E2]}`, true},
		{`{"a": {"x": 1, "y": 2}, "b": 3}`, `{"b": 3, "a": {"y": 2, "x": 1}}`, true},
		{`{"properties": {"x": 1, "y": 2}}`, `{"properties": {"y": 2, "x": 1}}`, false},
		{`{"a": [1, 2]}`, `{"a": [2, 1]}`, false},
		{`{"a": [1, 2]}`, `{"a": [12]}`, false},
		{`{"a": 1}`, `{"a": "1"}`, false},
		{`{"a": "x y"}`, `{"a": "x  y"}`, false},
		{`{"seed": 9007199254740993}`, `{"seed": 9007199254740992}`, false},
	} {
		assert.Equal(t, c.same, digestOf(t, c.a) == digestOf(t, c.b), "%s and %s", c.a, c.b)
	}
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
