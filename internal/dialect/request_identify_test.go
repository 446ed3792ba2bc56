package dialect

import (
	"bytes"
	"encoding/base32"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"mime/multipart"
	"net/http"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const chatURL = "https://api.openai.com/v1/chat/completions"

func post(tb testing.TB, url string, lines ...string) *http.Request {
	tb.Helper()
	req, err := http.NewRequestWithContext(tb.Context(), http.MethodPost, url, nil)
	require.NoError(tb, err)
	req.Header = header(lines...)
	return req
}

func TestProviderAndHost(t *testing.T) {
	for host, want := range map[string]string{
		"api.openai.com": "openai", "eu.api.openai.com": "openai", "api.openai.com:8443": "openai",
		"shop.openai.azure.com": "azure", "shop.services.ai.azure.com": "azure",
		"api.anthropic.com": "anthropic", "aws-external-anthropic.us-east-1.api.aws": "anthropic",
		"generativelanguage.googleapis.com": "gemini", "aiplatform.googleapis.com": "vertex",
		"europe-west4-aiplatform.googleapis.com": "vertex", "aiplatform.eu.rep.googleapis.com": "vertex",
		"bedrock-runtime.us-east-1.amazonaws.com": "bedrock", "bedrock-mantle.us-east-1.api.aws": "bedrock",
		"vpce-1.bedrock-runtime.us-east-1.vpce.amazonaws.com": "bedrock",
		"bedrock-runtime.us-east-1.api.aws":                   "bedrock", "bedrock-runtime.eusc-de-east-1.amazonaws.eu": "bedrock",
		"bedrock-runtime-fips.us-east-1.api.aws": "bedrock", "bedrock-runtime.cn-north-1.amazonaws.com.cn": "bedrock",
		"s3.us-east-1.amazonaws.com": "s3.us-east-1.amazonaws.com", "api.cohere.com": "api.cohere.com",
		"api.groq.com": "groq", "openrouter.ai": "openrouter", "api.mistral.ai": "mistral", "api.eu.mistral.ai": "mistral",
		"api.deepseek.com": "deepseek", "api.cerebras.ai": "cerebras", "api.x.ai": "xai", "api.together.xyz": "together",
		"api.openai.com.example": "api.openai.com.example", "notopenrouter.ai": "notopenrouter.ai",
		"localhost:80": "localhost:80", "127.0.0.1:9": "127.0.0.1:9", "[::1]:9": "[::1]:9",
	} {
		c := Identify(post(t, "https://"+host), nil, Options{})
		assert.Equal(t, want, c.Provider)
		assert.Equal(t, host, c.Host)
	}
	assert.Equal(t, "api.x.ai", Identify(post(t, "https://API.X.AI.:443/"), nil, Options{}).Host)
	assert.Zero(t, Identify(&http.Request{}, nil, Options{}))

	opts := Options{ProviderOf: func(host string) string { return map[string]string{"gw:81": "Groq"}[host] }}
	assert.Equal(t, "groq", Identify(post(t, "http://gw:81"), nil, opts).Provider)
	assert.Equal(t, "openai", Identify(post(t, chatURL), nil, opts).Provider)
}

func TestEndpoints(t *testing.T) {
	const vertex = "/v1/projects/p/locations/l/publishers"
	for path, want := range map[string]Call{
		"/v1/chat/completions":                       {API: ChatCompletions, Model: "m"},
		"/team/7/chat/completions/":                  {API: ChatCompletions, Model: "m"},
		"/v1/completions":                            {API: ChatCompletions, Model: "m"},
		"/responses":                                 {API: Responses, Model: "m"},
		"/v1/responses/compact":                      {API: Responses, Model: "m"},
		"/v1/embeddings":                             {API: Embeddings, Model: "m"},
		"/openai/deployments/files/embeddings":       {API: Embeddings, Model: "files"},
		"/anthropic/v1/messages":                     {API: Messages, Model: "m"},
		"/v1beta/interactions":                       {API: Interactions, Model: "m"},
		"/v1/models/g:streamGenerateContent":         {API: GenerateContent, Model: "g"},
		"/v1/models/g:batchEmbedContents":            {API: Embeddings, Model: "g"},
		vertex + "/anthropic/models/c@1:rawPredict":  {API: Messages, Model: "c@1"},
		vertex + "/google/models/embedding:predict":  {API: Embeddings, Model: "embedding"},
		"/model/us.c-v1:0/converse-stream":           {API: BedrockRuntime, Model: "us.c-v1:0"},
		"/model/arn%3Aaws%3Aprofile%2Fx/invoke":      {API: BedrockRuntime, Model: "arn:aws:profile/x"},
		"/v1/messages/count_tokens":                  {Model: "m", Lane: "count_tokens"},
		"/v1/models/g:countTokens":                   {Model: "g", Lane: "count_tokens"},
		"/v1/images/generations":                     {Model: "m"},
		"/v1/messages/batches":                       {Lane: "batches", Creates: true},
		"/v1/models/g:batchGenerateContent":          {Model: "g", Lane: "batches", Creates: true},
		"/v1/batches/b/cancel":                       {Lane: "batches"},
		"/v1/files":                                  {Creates: true},
		"/upload/v1beta/files":                       {Creates: true},
		"/v1/fine_tuning/jobs":                       {Creates: true},
		"/v1/threads/t/messages":                     {Creates: true},
		"/v1/rerank":                                 {API: Embeddings, Model: "m"},
		"/accounts/a/ai/run/@cf/maker/c":             {API: Native, Model: "@cf/maker/c"},
		"/hf-inference/models/maker/c/pipeline/task": {API: Native, Model: "maker/c"},
		"/model/c/invoke-with-bidirectional-stream":  {Model: "c"},
		"/v1/videos":                                 {API: Native, Model: "m", Creates: true},
		"/functions/f/invoke":                        {API: Native, Model: "m"},
		"":                                           {API: Native, Model: "m"},
	} {
		c := Identify(post(t, "http://gw"+path), []byte(`{"model":"m","input":"hello"}`), Options{})
		assert.Equal(t, want.API != Other, c.Estimate.Text > 0, path)
		c.byPath, c.Older, c.Credential, c.Terms, c.media = nil, Name{}, "", Terms{}, false
		want.Provider, want.Host, want.Account, want.Estimate = "gw", "gw", c.Account, c.Estimate
		assert.Equal(t, want, c, path)
	}

	assert.Equal(t, Other, Identify(post(t, "http://gw/channels/7/messages"), []byte(`{"text":"hi"}`), Options{}).API)
	assert.Equal(t, "fast", Identify(post(t, "http://gw/v1/messages"), []byte(`{"speed":"fast"}`), Options{}).Lane)
	assert.True(t, Identify(post(t, "https://api.openai.com/v1/novelties"), nil, Options{}).Creates)
	for _, url := range []string{chatURL, "https://api.openai.com/v1/files"} {
		get := post(t, url)
		get.Method = http.MethodGet
		older := Name{Provider: "openai", Host: "api.openai.com"}
		assert.Equal(t, Call{Provider: "openai", Host: "api.openai.com", Older: older, namesOwner: true}, Identify(get, nil, Options{}))
	}
}

func TestUnlistedEndpoints(t *testing.T) {
	for _, tt := range []struct {
		url, body, model string
		api              API
		creates          bool
	}{
		{"http://gw/v9/think", `{"model":"m","messages":[]}`, "m", Native, false},
		{"http://gw/v9/describe", `{"model":"m"}`, "m", Other, false},
		{"http://gw/v1/chat", `{"message":"hi","car":{"model":"m"}}`, "", Other, false},
		{"http://gw/files/generate", `{"prompt":"hi"}`, "", Other, true},
		{"https://api.cohere.com/v1/chat", `{"message":"hi"}`, "", Native, false},
		{"https://api.cohere.com/v1/embed-jobs", `{"model":"m"}`, "m", Other, true},
	} {
		c := Identify(post(t, tt.url), []byte(tt.body), Options{})
		assert.Equal(t, []any{tt.model, tt.api, tt.creates}, []any{c.Model, c.API, c.Creates}, tt.url)
	}
}

func TestModel(t *testing.T) {
	var form bytes.Buffer
	w := multipart.NewWriter(&form)
	require.NoError(t, w.WriteField("file", "sound"))
	require.NoError(t, w.WriteField("model", "whisper"))
	require.NoError(t, w.Close())

	for body, want := range map[string]string{
		`{"tools":[{"model":"inner"}],"note":"model","model" : "outer"}`: "outer",
		`{"input":"\"model\":\"x\\","model":"a\/b"}`:                     "a/b",
		"\ufeff {\"model\":\"models/g\"}":                                "g",
		`{"model":"red\u001b[0m\n"}`:                                     "red[0m",
		`{"model":"x` + strings.Repeat("é", 999) + `"}`:                  "x" + strings.Repeat("é", 99),
		`{"model":"m","input":"cut sho`:                                  "m",
		`{"input":"x","model":"cut sho`:                                  "",
		`{"model":7}`:                                                    "",
		`model=m`:                                                        "",
		form.String():                                                    "whisper",
	} {
		b := []byte(body)
		c := Identify(post(t, chatURL), b, Options{})
		clear(b)
		assert.Equal(t, want, c.Model, body)
	}
}

func TestAccount(t *testing.T) {
	account := func(url string, lines ...string) string {
		req := post(t, url, lines...)
		before := req.Clone(t.Context())
		defer func() { assert.Equal(t, before, req) }()
		return Identify(req, nil, Options{}).Account
	}
	bearer := func(token string) string { return account(chatURL, "Authorization: Bearer "+token) }
	jwt := func(claims string) string {
		return bearer("eyJhbGciOiJub25lIn0." + base64.RawURLEncoding.EncodeToString([]byte(claims)) + ".sig")
	}
	keyID := func(account uint64, serial byte) string {
		raw := append(binary.BigEndian.AppendUint64(nil, 1<<63|account<<23), 0, serial)
		return "ASIA" + base32.StdEncoding.EncodeToString(raw)
	}
	signed := func(id, date string) string {
		return account(chatURL, "Authorization: AWS4-HMAC-SHA256 Credential="+id+"/"+date+"/r/bedrock/aws4_request, Signature="+date)
	}
	vertex := func(project, token string) string {
		return account("https://aiplatform.googleapis.com/v1/projects/"+project+"/locations/l/x", "Authorization: Bearer "+token)
	}

	// Accounts are equal within a row, and differ between rows.
	seen := make(map[string]bool)
	for i, row := range [][]string{
		{
			"ba7816bf8f01cfea", Account("abc"), bearer("abc"), account(chatURL, "Authorization: bearer  abc"), account(chatURL + "?key=abc"),
			account(chatURL, "x-api-key: abc", "Authorization: Bearer gateway"), account(chatURL, "api-key: abc"), account(chatURL, "x-goog-api-key: abc"),
			Identify(&http.Request{URL: post(t, chatURL).URL, Header: http.Header{"api-key": {"abc"}}}, nil, Options{}).Account,
			account(chatURL, "Authorization: Basic "+base64.StdEncoding.EncodeToString([]byte("abc:password"))),
		},
		{bearer("abd")},
		{"", Account(" "), account(chatURL)},
		{jwt(`{"iss":"t","oid":"a","exp":1}`), jwt(`{"iss":"t","oid":"a","exp":2}`)},
		{jwt(`{"iss":"t","sub":"b"}`)},
		{jwt(`{"exp":1}`)},
		{jwt(`{"exp":2}`)},
		{
			signed(keyID(123456789012, 1), "20260101"), signed(keyID(123456789012, 2), "20260102"),
			bearer("bedrock-api-key-" + base64.StdEncoding.EncodeToString([]byte("host/?X-Amz-Credential="+keyID(123456789012, 3)+"%2F2026"))),
		},
		{signed(keyID(123456789013, 1), "20260101")},
		{signed("AKIAOLD", "20260101"), signed("AKIAOLD", "20260102")},
		{vertex("p", "ya29.a"), vertex("p", "ya29.b"), account(chatURL, "Authorization: Bearer ya29.c", "x-goog-user-project: p")},
		{vertex("q", "ya29.a")},
		{bearer("ya29.a"), Account("ya29.b")},
	} {
		assert.False(t, seen[row[0]], "row %d", i)
		seen[row[0]] = true
		for j, got := range row {
			assert.Equal(t, row[0], got, "row %d, entry %d", i, j)
		}
	}
}

func estimate(tb testing.TB, body string) Estimate {
	tb.Helper()
	return Identify(post(tb, chatURL), []byte(body), Options{}).Estimate
}

func TestEstimateText(t *testing.T) {
	for _, tt := range []struct {
		text, escaped string
		tokens        int // in 100 repeats
	}{
		{"word", `\u0077ord`, 100},
		{"a\n\"\\", `a\n\"\\`, 100},
		{"да", `\u0434\u0430`, 100},
		{"नम", `\u0928\u092e`, 100},
		{"日本", `\u65e5\u672c`, 200},
		{"🙂", `\ud83d\ude42`, 200},
	} {
		text := strings.Repeat(tt.text, 100)
		quoted, err := json.Marshal(text)
		require.NoError(t, err)
		assert.Equal(t, tt.tokens, EstimateText(text), tt.text)
		assert.Equal(t, tt.tokens, estimate(t, `{"input":`+string(quoted)+`}`).Text, tt.text)
		assert.Equal(t, tt.tokens, estimate(t, `{"input":"`+strings.Repeat(tt.escaped, 100)+`"}`).Text, tt.text)
	}
	assert.Equal(t, 0, EstimateText(""))
	assert.Equal(t, 1, EstimateText("a"))
}

func TestEstimate(t *testing.T) {
	prose := strings.Repeat("abc ", 1000)
	for body, want := range map[string]Estimate{
		`{"model":"m","max_tokens":50,"messages":[{"role":"user","content":"` + prose + `"}]}`: {Text: 1004, MaxOutput: 50},
		`{"tools":[{"name":"look","description":"` + prose + `","max_tokens":9}]}`:             {Text: 1009},
		`{"c":[{"source":{"data":"` + prose + `"}}]}`:                                          {Text: 1003},
		`{"input":[101,2023,102]}`:                                        {Text: 3},
		`{"max_completion_tokens":100,"n":3}`:                             {MaxOutput: 300},
		`{"max_output_tokens":1e3}`:                                       {MaxOutput: 1000},
		`{"generationConfig":{"maxOutputTokens":70,"candidateCount":2}}`:  {Text: 8, MaxOutput: 140},
		`{"inferenceConfig":{"maxTokens":70}}`:                            {Text: 3, MaxOutput: 70},
		`{"max_tokens":-1,"max_output_tokens":null}`:                      {},
		`{"max_tokens":99999999999999999999999,"n":99999999999999999999}`: {MaxOutput: maxTokens},
		`{"input":` + strings.Repeat("[", 1<<20):                          {},
	} {
		assert.Equal(t, want, estimate(t, body), "%.80s", body)
	}
}

func TestMediaIsBounded(t *testing.T) {
	blob := func(magic string) string {
		return base64.StdEncoding.EncodeToString(append([]byte(magic), make([]byte, 3<<20)...))
	}
	image := blob("\x89PNG")
	for part, want := range map[string]int{
		`{"image_url":{"url":"data:image/png;base64,` + image + `"}}`:        imageTokens,
		`{"image_url":"data:image\/png;base64,` + image + `"}`:               imageTokens,
		`{"source":{"data":"` + image + `","media_type":"image/png"}}`:       imageTokens,
		`{"inlineData":{"data":"` + blob("RIFF1234WEBPVP8 ") + `"}}`:         imageTokens,
		`{"image":{"source":{"bytes":"` + image + `"}}}`:                     imageTokens,
		`{"images":["` + image + `","` + image + `"]}`:                       2 * imageTokens,
		`{"image_url":{"url":"https://example.com/cat.png"}}`:                imageTokens,
		`{"fileData":{"fileUri":"gs://bucket/talk"}}`:                        imageTokens,
		`{"input_audio":{"data":"` + image + `"}}`:                           maxFileTokens,
		`{"inlineData":{"data":"` + blob("RIFF1234WAVEfmt ") + `"}}`:         maxFileTokens,
		`{"inlineData":{"data":"` + blob("\x00\x00\x00 ftypisom") + `"}}`:    maxFileTokens,
		`{"source":{"data":"` + blob("%PDF-") + `"}}`:                        maxFileTokens,
		`{"file_data":"data:application/pdf;base64,` + image[:400000] + `"}`: 2000,
		`{"encrypted_content":"` + image + `"}`:                              0,
	} {
		got := estimate(t, `{"input":[`+part+`]}`)
		assert.Equal(t, want, got.Media, "%.60s", part)
		assert.Less(t, got.Text, 10, "%.60s", part)
	}
}

func TestUnreadPartOfBody(t *testing.T) {
	for _, tt := range []struct {
		prefix string
		length int64
		want   Estimate
	}{
		{"", 4000, Estimate{Text: 1000}},
		{"", -1, Estimate{}},
		{"", 1 << 30, Estimate{Text: maxFileTokens}},
		{`{"input":"abcdefgh`, 418, Estimate{Text: 102}},
		{`{"input":"data:image/png;base64,AAAA`, 1 << 30, Estimate{Media: imageTokens}},
	} {
		req := post(t, chatURL)
		req.ContentLength = tt.length
		assert.Equal(t, tt.want, Identify(req, []byte(tt.prefix), Options{}).Estimate, tt)
	}
}

func TestCountText(t *testing.T) {
	body := []byte(`{"system":"a\tb","input":["c","data:image/png;base64,AAAA"],"model":"m"}`)
	got := Identify(post(t, chatURL), body, Options{CountText: func(model, text string) int {
		assert.Equal(t, "m", model)
		assert.Equal(t, "a\tb\nc", text)
		return 77
	}})
	assert.Equal(t, Estimate{Text: 77, Media: imageTokens}, got.Estimate)

	got = Identify(post(t, chatURL), body, Options{CountText: func(string, string) int { return -1 }})
	assert.Equal(t, 1, got.Estimate.Text)
}

func TestRules(t *testing.T) {
	used := Usage{Input: 120, Cached: 80, Output: 30}
	for _, tt := range []struct {
		provider          string
		api               API
		reserved, settled Charge
	}{
		{"openai", Responses, Charge{100, 100, 0}, Charge{150, 120, 30}},
		{"azure", ChatCompletions, Charge{600, 100, 500}, Charge{620, 120, 500}},
		{"azure", Messages, Charge{100, 100, 0}, Charge{70, 40, 30}},
		{"anthropic", Other, Charge{100, 100, 0}, Charge{70, 40, 30}},
		{"gemini", ChatCompletions, Charge{100, 100, 0}, Charge{120, 120, 30}},
		{"bedrock", Messages, Charge{600, 100, 500}, Charge{70, 40, 30}},
		{"groq", ChatCompletions, Charge{600, 100, 500}, Charge{70, 40, 30}},
		{"xai", ChatCompletions, Charge{100, 100, 0}, Charge{150, 120, 30}},
		{"gw", ChatCompletions, Charge{600, 100, 500}, Charge{150, 120, 30}},
		{"gw", Messages, Charge{100, 100, 0}, Charge{70, 40, 30}},
		{"gw", GenerateContent, Charge{100, 100, 0}, Charge{120, 120, 30}},
	} {
		rule := RuleFor(tt.provider, tt.api)
		assert.Equal(t, tt.reserved, rule.Reserve(100, 500), tt)
		assert.Equal(t, tt.settled, rule.Settle(tt.reserved, used), tt)
	}
	assert.Equal(t, Charge{}, Rule{}.Reserve(-1, -1))
	assert.Equal(t, Charge{130, 100, 30}, Rule{}.Settle(Charge{600, 100, 500}, Usage{Output: 30}), "input unreported")
	assert.Equal(t, Charge{}, anthropicRule.Settle(Charge{}, Usage{Input: 5, Cached: 9}))
}
