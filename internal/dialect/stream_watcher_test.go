package dialect

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var chat = Call{API: ChatCompletions}

type watched struct {
	early, content bool // Content before and after End
	verdict        Verdict
	usage          Usage
}

func watch(w *Watcher, c Call, h http.Header, body []byte, size int) (got watched) {
	w.Reset(&c, h, noon)
	for piece := range slices.Chunk(body, size) {
		_, _ = w.Write(piece)
	}
	got.early = w.Content()
	w.End()
	got.content, got.verdict = w.Content(), w.Verdict()
	got.usage, _ = w.Usage()
	return got
}

// watchEveryWay requires that it makes no difference how the body is cut up.
func watchEveryWay(t *testing.T, c Call, h http.Header, body string) watched {
	t.Helper()
	var w Watcher
	whole := watch(&w, c, h, []byte(body), len(body)+1)
	for _, size := range []int{1, 2, 3, 7, 64} {
		require.Equal(t, whole, watch(&w, c, h, []byte(body), size), "in pieces of %d", size)
	}
	return whole
}

func events(data ...string) string { return "data: " + strings.Join(data, "\n\ndata: ") + "\n\n" }

func TestUsage(t *testing.T) {
	for name, tt := range map[string]struct {
		body string
		want Usage
	}{
		"chat":          {`{"usage":{"prompt_tokens":50,"completion_tokens":9,"total_tokens":59,"prompt_tokens_details":{"cached_tokens":20},"completion_tokens_details":{"reasoning_tokens":4}}}`, Usage{50, 20, 0, 9}},
		"a cache write": {`{"usage":{"prompt_tokens":50,"completion_tokens":9,"prompt_tokens_details":{"cached_tokens":20,"cache_write_tokens":7}}}`, Usage{50, 20, 7, 9}},
		"chat stream":   {events(`{"choices":[{"delta":{"content":"a"}}],"usage":null}`, `{"choices":[],"usage":{"prompt_tokens":5,"completion_tokens":1}}`, "[DONE]"), Usage{5, 0, 0, 1}},
		"responses":     {events(`{"type":"response.completed","response":{"usage":{"input_tokens":50,"input_tokens_details":{"cached_tokens":20},"output_tokens":9}}}`), Usage{50, 20, 0, 9}},
		"messages":      {`{"usage":{"input_tokens":5,"cache_read_input_tokens":20,"cache_creation_input_tokens":7,"output_tokens":9,"iterations":[{"input_tokens":1}]}}`, Usage{32, 20, 7, 9}},
		"cumulative": {events(`{"type":"message_start","message":{"usage":{"input_tokens":5,"output_tokens":1}}}`,
			`{"type":"message_delta","usage":{"output_tokens":4}}`, `{"type":"message_delta","usage":{"input_tokens":0,"output_tokens":9}}`), Usage{5, 0, 0, 9}},
		"gemini": {"[{\"usageMetadata\":{\"promptTokenCount\":50}}\r\n,\n{ \"usageMetadata\": {\n \"promptTokenCount\": 50,\n \"cachedContentTokenCount\": 20," +
			"\"toolUsePromptTokenCount\":2,\"candidatesTokenCount\":9,\"thoughtsTokenCount\": 4\n}}]", Usage{52, 20, 0, 13}},
		"interactions":    {`{"usage":{"total_input_tokens":50,"total_cached_tokens":20,"total_output_tokens":9,"total_thought_tokens":4}}`, Usage{50, 20, 0, 13}},
		"converse":        {`{"usage":{"inputTokens":5,"cacheReadInputTokens":20,"outputTokens":9,"totalTokens":34}}`, Usage{25, 20, 0, 9}},
		"groq":            {events(`{"choices":[],"x_groq":{"usage":{"queue_time":0.5,"prompt_tokens":5,"completion_tokens":9}}}`), Usage{5, 0, 0, 9}},
		"deepseek":        {`{"usage":{"prompt_tokens":50,"prompt_cache_hit_tokens":20,"completion_tokens":9}}`, Usage{50, 20, 0, 9}},
		"xai's reasoning": {`{"usage":{"prompt_tokens":5,"completion_tokens":9,"total_tokens":44}}`, Usage{5, 0, 0, 39}},
		"cohere":          {`{"usage":{"tokens":{"input_tokens":50,"output_tokens":9},"billed_units":{"input_tokens":5,"output_tokens":8},"cached_tokens":20}}`, Usage{50, 20, 0, 9}},
		"cohere stream":   {events(`{"delta":{"message":{"content":{"text":"a"}}}}`, `{"delta":{"usage":{"tokens":{"input_tokens":50,"output_tokens":9}}}}`), Usage{50, 0, 0, 9}},
		"cohere billed":   {`{"response":{"meta":{"billed_units":{"input_tokens":5,"output_tokens":8,"search_units":1}}}}`, Usage{5, 0, 0, 8}},
		"ollama":          {`{"message":{"content":"a"}}` + "\n" + `{"done":true,"prompt_eval_count":50,"eval_count":9}`, Usage{50, 0, 0, 9}},
		"cloudflare":      {`{"result":{"response":"a","usage":{"prompt_tokens":50,"completion_tokens":9}}}`, Usage{50, 0, 0, 9}},
		"moonshot":        {events(`{"choices":[{"delta":{},"usage":{"prompt_tokens":50,"completion_tokens":9}}]}`), Usage{50, 0, 0, 9}},
		"predict":         {`{"predictions":[{"embeddings":{"values":[1,2],"statistics":{"token_count":5}}},{"embeddings":{"statistics":{"token_count":7.0}}}]}`, Usage{12, 0, 0, 0}},
		"iterations": {events(`{"usage":{"iterations":[{"input_tokens":3}]}}`, `{"usage":{"input_tokens":5,"iterations":[`+
			`{"type":"compaction","input_tokens":40,"cache_read_input_tokens":20,"output_tokens":7},`+
			`{"input_tokens":900,"output_tokens":900,"type":"advisor_message"},`+
			`{"type":"message","input_tokens":5,"output_tokens":2}],"output_tokens":2}}`), Usage{65, 20, 0, 9}},
		"both conventions":   {`{"usage":{"prompt_tokens":50,"cache_read_input_tokens":20}}`, Usage{50, 20, 0, 0}},
		"only a total":       {`{"data":[{"embedding":[-0.5,1e-3]}],"usage":{"total_tokens":8}}`, Usage{8, 0, 0, 0}},
		"over several lines": {"data:{\"usage\":\r\ndata: {\"prompt_tokens\":5.0}}\r\n\r\n", Usage{5, 0, 0, 0}},
		"lone returns":       {"data: [1\r\rdata: {\"usage\":{\"prompt_tokens\":5}}\r\r", Usage{5, 0, 0, 0}},
		"after a bad event":  {events(`{"a":"cut`, `{"usage":{"prompt_tokens":5}}`), Usage{5, 0, 0, 0}},
		"after escapes":      {`{"a":"\\","b":"\\\"}","usage":{"prompt_tokens":5}}`, Usage{5, 0, 0, 0}},
		"after deep nesting": {`{"content":` + strings.Repeat("[", 50000) + strings.Repeat("]", 50000) + `,"usage":{"prompt_tokens":5}}`, Usage{5, 0, 0, 0}},
		"huge":               {`{"usage":{"prompt_tokens":99999999999999999999999}}`, Usage{maxTokens, 0, 0, 0}},
		"in an answer":       {`{"content":[{"input":{"usage":{"input_tokens":5}},"text":"\"usage\":{\"input_tokens\":5}"}]}`, Usage{}},
		"nonsense":           {`{"usage":{"prompt_tokens":-5,"completion_tokens":"9","total_tokens":null}}`, Usage{}},
	} {
		t.Run(name, func(t *testing.T) {
			got := watchEveryWay(t, chat, nil, tt.body)
			assert.Equal(t, tt.want, got.usage)
			assert.Zero(t, got.verdict)
		})
	}
}

func TestContent(t *testing.T) {
	for body, want := range map[string]bool{
		"":                         false,
		"\n\n  ":                   false,
		": keep-alive\n\n":         false,
		"id: 1\nretry: 5\n\n":      false,
		"event: ping\ndata: x\n\n": false,
		`{"id":"1","error":`:       false,
		`[`:                        false,
		events(`{"type":"message_start","message":{"role":"assistant","content":[]}}`):               false,
		events(`{"response":{"instructions":"Be brief."},"type":"response.created"}`):                false,
		events(`{"choices":[],"prompt_filter_results":[{"hate":{"severity":"safe"}}]}`):              false,
		events(`{"choices":[{"index":1,"delta":{"role":"assistant","content":"","refusal":null}}]}`): false,

		events(`{"choices":[{"delta":{"content":"H"}}]}`):                               true,
		events(`{"choices":[{"delta":{"reasoning_content":"Hm"}}]}`):                    true,
		events(`{"choices":[{"delta":{"tool_calls":[{"function":{"name":"look"}}]}}]}`): true,
		events(`{"novel":1}`): true,
		events(`[DONE]`):      false,
		`{"choices":[]}`:      false,
		`[{"candidates":[{"content":{"parts":[{"text":"H`: true,
		`{"data":[{"embedding":[0.25,`:                    true,
		"<html>":                                          true,
	} {
		assert.Equal(t, want, watchEveryWay(t, chat, nil, body).early, body)
	}
}

func TestWanted(t *testing.T) {
	var w Watcher
	for contentType, want := range map[string]bool{
		"": true, "application/json": true, "Text/Event-Stream; charset=utf-8": true, "application/x-ndjson": true,
		"application/octet-stream": false, "audio/mpeg": false, "text/html": false,
	} {
		w.Reset(&chat, header("Content-Type: "+contentType), noon)
		assert.Equal(t, want, w.Wanted(), contentType)
		assert.Equal(t, !want, w.Content(), contentType)
		_, ok := w.Usage()
		assert.False(t, ok)
	}
	w.Reset(&Call{}, header("Content-Type: application/json"), noon)
	assert.False(t, w.Wanted())
}

func TestBedrockUsageHeaders(t *testing.T) {
	var w Watcher
	w.Reset(&Call{API: BedrockRuntime}, header("Content-Type: image/png", "x-amzn-bedrock-input-token-count: 5", "x-amzn-bedrock-output-token-count: 9",
		"x-amzn-bedrock-cache-read-input-token-count: 20", "x-amzn-bedrock-cache-write-input-token-count: 7"), noon)
	got, ok := w.Usage()
	assert.True(t, ok)
	assert.Equal(t, Usage{32, 20, 7, 9}, got)
}

func TestErrorAtTheEndOfALongEvent(t *testing.T) {
	body := events(`{"type":"response.failed","response":{"instructions":"` + strings.Repeat("x", 3*maxHead) +
		`","error":{"code":"rate_limit_exceeded","message":"Try again in 2s."}}}`)
	got := watchEveryWay(t, chat, nil, body)
	assert.Equal(t, watched{verdict: Verdict{Kind: Throttled, Wait: 2 * sec, WaitGrain: sec, Reason: "rate limit reached"}}, got)
}

func TestMemoryIsFlat(t *testing.T) {
	const usage = `"usage":{"input_tokens":5,"output_tokens":9}}}` + "\n\n"
	for name, tt := range map[string]struct {
		start, piece, end string
		size              int
	}{
		"many events": {"", events(`{"delta":"` + strings.Repeat("word ", 4000) + `"}`), `data: {"response":{` + usage, 100 << 20},
		"one event":   {`data: {"response":{"text":"`, strings.Repeat("word ", 4000), `",` + usage, 10 << 20},
	} {
		var w Watcher
		start, piece, end := []byte(tt.start), []byte(tt.piece), []byte(tt.end)
		allocs := testing.AllocsPerRun(1, func() { // which runs it once before it counts
			w.Reset(&chat, nil, noon)
			_, _ = w.Write(start)
			for n := 0; n < tt.size; n += len(piece) {
				_, _ = w.Write(piece)
			}
			_, _ = w.Write(end)
			w.End()
		})
		got, _ := w.Usage()
		assert.Equal(t, Usage{5, 0, 0, 9}, got, name)
		assert.Zero(t, allocs, name)
		assert.LessOrEqual(t, cap(w.json.head), 2*maxHead, name)
	}
}

func TestPartialUsageAndTheLengthOfTheAnswer(t *testing.T) {
	const (
		start = `{"type":"message_start","message":{"usage":{"input_tokens":5,"output_tokens":1}}}`
		text  = `{"type":"content_block_delta","delta":{"type":"text_delta","text":"12345678"}}`
		chunk = `{"id":"chatcmpl-1","choices":[{"delta":{"content":"12345678"}}]}`
		usage = `{"choices":[],"usage":{"prompt_tokens":5,"completion_tokens":2}}`
	)
	for name, tt := range map[string]struct {
		api     API
		body    string
		partial bool
		answer  int
	}{
		"only begun":             {Messages, events(start, text), true, 2},
		"the same figures":       {Messages, events(start, text, `{"type":"message_delta","usage":{"output_tokens":1}}`), false, 2},
		"a running total":        {GenerateContent, events(`{"usageMetadata":{"promptTokenCount":5}}`), true, 0},
		"a whole document":       {GenerateContent, `{"usageMetadata":{"promptTokenCount":5}}`, false, 0},
		"half a document":        {ChatCompletions, `{"usage":{"prompt_tokens":5,"comp`, true, 0},
		"a chat's running total": {ChatCompletions, events(chunk, chunk, usage), true, 4},
		"a chat's final usage":   {ChatCompletions, events(chunk, `{"choices":[{"finish_reason":"stop"}]}`, usage), false, 2},
	} {
		var w Watcher
		w.Reset(&Call{API: tt.api}, nil, time.Time{})
		for i := range len(tt.body) {
			_, _ = w.Write([]byte{tt.body[i]})
		}
		assert.Equal(t, tt.partial, w.Partial(), name)
		seen, _ := w.SeenOutput()
		assert.Equal(t, tt.answer, seen, name)
	}
}
