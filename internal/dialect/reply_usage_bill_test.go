package dialect

import (
	"net/http"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// billOf requires that it makes no difference how the body is cut up.
func billOf(t *testing.T, c Call, h http.Header, body string) (usage Usage, bill Bill) {
	t.Helper()
	var w Watcher
	for i, size := range []int{len(body), 1, 7} {
		watch(&w, c, h, []byte(body), size)
		u, b := w.Bill()
		if i > 0 {
			require.Equal(t, usage, u, "in pieces of %d", size)
			require.Equal(t, bill, b, "in pieces of %d", size)
		}
		usage, bill = u, b
	}
	return usage, bill
}

func TestBill(t *testing.T) {
	const longName = "accounts/a-maker-with-a-long-name/models/and-a-model-to-match"
	written, hour := Usage{Input: 10, Written: 9}, Call{API: Messages, Terms: Terms{LongCache: true}}
	longWrites := func(n int) Bill { return Bill{Breakdown: Breakdown{WrittenLong: n}} }
	for name, tt := range map[string]struct {
		call  Call
		body  string
		usage Usage
		bill  Bill
	}{
		"the model":     {chat, `{"model":"` + longName + `","choices":[{"message":{"model":"no"}}]}`, Usage{}, Bill{Breakdown: Breakdown{Model: longName}}},
		"escaped":       {chat, `{"model":"a\/b"}`, Usage{}, Bill{Breakdown: Breakdown{Model: "a/b"}}},
		"Mistral":       {chat, `{"usage":{"prompt_tokens":10,"num_cached_tokens":9}}`, Usage{Input: 10, Cached: 9}, Bill{}},
		"Cohere":        {chat, `{"usage":{"billed_units":{"input_tokens":5,"output_tokens":8},"tokens":{"input_tokens":50,"output_tokens":9}}}`, Usage{Input: 5, Output: 8}, Bill{}},
		"an image":      {Call{media: true}, `{"data":[{"b64_json":"AA"}],"usage":{"input_tokens":5,"output_tokens":600}}`, Usage{Input: 5, Output: 600}, Bill{}},
		"a transcript":  {Call{media: true}, `{"text":"a","usage":{"input_tokens":9,"input_token_details":{"audio_tokens":8}}}`, Usage{Input: 9}, Bill{Breakdown: Breakdown{AudioInput: 8}}},
		"spoken output": {chat, `{"usage":{"completion_tokens":9,"completion_tokens_details":{"audio_tokens":7}}}`, Usage{Output: 9}, Bill{Breakdown: Breakdown{AudioOutput: 7}}},
		"Gemini's audio": {chat, `{"usageMetadata":{"promptTokenCount":9,"promptTokensDetails":[{"modality":"AUDIO","tokenCount":6},{"modality":"TEXT","tokenCount":3}]}}`,
			Usage{Input: 9}, Bill{Breakdown: Breakdown{AudioInput: 6}}},

		"Anthropic's writes": {hour, events(`{"type":"message_start","message":{"usage":{"input_tokens":1,"cache_creation_input_tokens":9,`+
			`"cache_creation":{"ephemeral_5m_input_tokens":5,"ephemeral_1h_input_tokens":4}}}}`, `{"usage":{"cache_creation_input_tokens":9}}`), written, longWrites(4)},
		"writes not split": {hour, `{"usage":{"input_tokens":1,"cache_creation_input_tokens":9}}`, written, longWrites(9)},
		"Bedrock's writes": {chat, `{"usage":{"cacheDetails":[{"inputTokens":4,"ttl":"1h"},{"ttl":"5m","inputTokens":5}],"inputTokens":1,"cacheWriteInputTokens":9}}`, written, longWrites(4)},
		"Alibaba's writes": {chat, `{"usage":{"prompt_tokens":10,"prompt_tokens_details":{"cache_creation_input_tokens":9,"cache_creation":{"ephemeral_5m_input_tokens":9}}}}`, written, Bill{}},
		"OpenAI's writes":  {chat, `{"usage":{"input_tokens":10,"input_tokens_details":{"cache_write_tokens":9,"cache_write_tokens_details":{"ttl_12h_tokens":2}}}}`, written, longWrites(2)},

		"a stated cost":      {chat, `{"usage":{"cost":1.25e-3,"is_byok":false,"cost_details":{"upstream_inference_cost":0.001}}}`, Usage{}, Bill{Dollars: 0.00125, Stated: true}},
		"with one's own key": {chat, `{"usage":{"cost":0.25,"is_byok":true,"cost_details":{"upstream_inference_cost":5}}}`, Usage{}, Bill{Dollars: 5.25, Stated: true}},
		"only the fee":       {chat, `{"usage":{"cost":0,"is_byok":true,"cost_details":{"upstream_inference_cost":null}}}`, Usage{}, Bill{}},
		"ticks":              {chat, `{"usage":{"cost_in_usd_ticks": 25000000000 }}`, Usage{}, Bill{Dollars: 2.5, Stated: true}},
		"an object":          {chat, `{"usage":{"cost":{"request_cost":0.005,"total_cost":0.5}}}`, Usage{}, Bill{Dollars: 0.5, Stated: true}},
		"free":               {Call{API: ChatCompletions, Provider: "openrouter"}, `{"usage":{"cost":0}}`, Usage{}, Bill{Stated: true}},
		"a gateway's zero":   {chat, `{"usage":{"cost":0}}`, Usage{}, Bill{}},
		"no cost":            {chat, events(`{"usage":{"cost":-1}}`, `{"usage":{"cost":"1"}}`, `{"usage":{"cost":1e999}}`), Usage{}, Bill{}},

		"the tier that served": {Call{API: ChatCompletions, Terms: Terms{Tier: "priority"}}, `{"service_tier":"default"}`, Usage{}, Bill{Tier: TierStandard}},
		"the tier asked for":   {Call{API: ChatCompletions, Terms: Terms{Tier: "flex"}}, `{}`, Usage{}, Bill{Tier: "flex"}},
		"a speed":              {Call{API: Messages}, `{"usage":{"service_tier":"standard","speed":"fast"}}`, Usage{}, Bill{Tier: TierFast}},
		"a speed denied":       {Call{API: Messages, Terms: Terms{Tier: TierFast}}, `{"usage":{"speed":"standard"}}`, Usage{}, Bill{}},

		"an advisor": {chat, `{"usage":{"input_tokens":30,"output_tokens":3,"iterations":[{"input_tokens":10,"output_tokens":1},` +
			`{"model":"b","input_tokens":50,"output_tokens":5,"type":"advisor_message"},{"input_tokens":20,"output_tokens":2}]}}`, Usage{Input: 30, Output: 3},
			Bill{Parts: []Part{{Usage{Input: 50, Output: 5}, Breakdown{Model: "b", Prompt: 50}}, {Usage{Input: 30, Output: 3}, Breakdown{Prompt: 20}}}}},
		"a fallback": {chat, `{"usage":{"input_tokens":10,"output_tokens":7,"iterations":[{"type":"message","model":"a","input_tokens":10,"output_tokens":1},` +
			`{"type":"fallback_message","model":"b","input_tokens":10,"output_tokens":7}]}}`, Usage{Input: 20, Output: 8},
			Bill{Parts: []Part{{Usage{Input: 10, Output: 1}, Breakdown{Model: "a", Prompt: 10}}, {Usage{Input: 10, Output: 7}, Breakdown{Model: "b", Prompt: 10}}}}},
		"a job": {Call{API: Responses}, `{"id":"r","status":"queued","output":[{"id":"i","status":"completed"}]}`, Usage{}, Bill{ID: 0xaf63ef4c86020cd5, Job: JobRunning}},
	} {
		usage, bill := billOf(t, tt.call, nil, tt.body)
		assert.Equal(t, tt.usage, usage, name)
		assert.Equal(t, tt.bill, bill, name)
	}

	_, bill := billOf(t, chat, header("X-LiteLLM-Response-Cost: 0.5"), answerless)
	assert.Equal(t, Bill{Dollars: 0.5, Stated: true}, bill)
}

const answerless = `{"choices":[]}`

func TestTerms(t *testing.T) {
	for fields, want := range map[string]Terms{
		`"stream" : true, "background": true`:                                    {Stream: true, Background: true},
		`"stream": false, "background": "auto", "metadata": {"stream": true}`:    {},
		`"previous_response_id": "r"`:                                            {Chain: objectID([]byte("r"))},
		`"conversation": {"id": "c"}`:                                            {Chain: objectID([]byte("c"))},
		`"previous_response_id": null, "input": [{"id": "i"}]`:                   {},
		`"system": [{"cache_control": {"ttl": "1h"}}, {"ttl": "5m"}]`:            {LongCache: true},
		`"tools": [{"type": "advisor", "model": "b"}]`:                           {OtherModel: "b"},
		`"tools": [{"input_schema": {"default": {"model": "b"}}}]`:               {},
		`"service_tier": "Priority"`:                                             {Tier: "priority"},
		`"serviceTier": {"type": "flex"}`:                                        {Tier: "flex"},
		`"service_tier": "auto", "speed": "fast"`:                                {Tier: TierFast},
		`"model": "x-ai/grok-4", "max_output_tokens": 5, "service_tier": "auto"`: {LooseCap: true},
	} {
		c := Identify(post(t, "http://gw/v1/responses"), []byte(`{"model":"m",`+fields+`}`), Options{})
		assert.Equal(t, want, c.Terms, fields)
	}
}

func TestAskUsage(t *testing.T) {
	for body, want := range map[string]string{
		"\n{ \"stream\":true}":                                      "\n{" + `"stream_options":{"include_usage":true}, "stream":true}`,
		`{"stream":true,"stream_options": null}`:                    `{"stream":true,"stream_options": {"include_usage":true}}`,
		`{"stream":true,"stream_options":{ }}`:                      `{"stream":true,"stream_options":{"include_usage":true }}`,
		`{"stream_options":{"a":1},"stream":true}`:                  `{"stream_options":{"include_usage":true,"a":1},"stream":true}`,
		`{"stream_options":{"include_usage": false},"stream":true}`: `{"stream_options":{"include_usage": true},"stream":true}`,
		`{"stream_options":{"include_usage":null},"stream":true}`:   `{"stream_options":{"include_usage":true},"stream":true}`,
		`{"stream_options":{"include_usage":true},"stream":true}`:   "",
		`{"stream_options":"all","stream":true}`:                    "",
		`{"stream":false}`:                                          "",
		`{"stream":true,"messages":["the rest is not rea`:           "",
		`{"stream":true,"messages":[`:                               "",
	} {
		e := Identify(post(t, "http://gw/v1/chat/completions"), []byte(body), Options{}).AskUsage
		if want == "" {
			assert.Zero(t, e, body)
		} else {
			assert.Equal(t, want, string(slices.Replace([]byte(body), e.From, e.To, []byte(e.Text)...)))
		}
	}
}

func TestOnlyACallThatRunsAModelIsBilled(t *testing.T) {
	for path, want := range map[string]bool{
		"/v1/agents": false, "/api/pull": false, "/v1/moderations": false,
		"/v1/audio/speech": true, "/v1/images/edits": true, "/v1/agents/completions": true,
	} {
		c := Identify(post(t, "http://gw"+path), []byte(`{"model":"m","name":"n"}`), Options{})
		assert.Equal(t, want, c.Billed(), path)
	}
	c := Identify(post(t, "http://gw/tokenize"), []byte(`{"model":"m","prompt":"p"}`), Options{})
	assert.False(t, c.Billed())
}
