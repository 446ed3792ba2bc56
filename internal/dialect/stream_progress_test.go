package dialect

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestAnEmptyItemIsNotContent(t *testing.T) {
	for event, want := range map[string]bool{
		`{"type":"content_block_start","index":1,"content_block":{"type":"text","text":""}}`:          false,
		`{"type":"content_block_delta","delta":{"type":"text_delta","text":""}}`:                      false,
		`{"type":"content_block_stop","index":1}`:                                                     false,
		`{"type":"response.output_item.added","item":{"id":"m","phase":"final_answer","content":[]}}`: false,
		`{"part":{"type":"summary_text","text":""},"type":"response.reasoning_summary_part.added"}`:   false,
		`{"type":"content_block_start","content_block":{"type":"tool_use","name":"look"}}`:            true,
		`{"type":"content_block_delta","delta":{"type":"text_delta","text":"H"}}`:                     true,
		`{"type":"response.output_text.delta","delta":"H"}`:                                           true,
		`{"type":"response.output_item.done","item":{"content":[{"text":"H"}]}}`:                      true,
	} {
		assert.Equal(t, want, watchEveryWay(t, chat, nil, events(event)).early, event)
	}
}

func TestProgressAtTheEnd(t *testing.T) {
	const (
		role    = `{"choices":[{"delta":{"role":"assistant"}}]}`
		text    = `{"choices":[{"delta":{"content":"H"}}]}`
		stop    = `{"choices":[{"delta":{},"finish_reason":"stop"}]}`
		created = `{"type":"response.created","response":{"id":"r"}}`
	)
	empty, cut, both := Progress{Empty: true}, Progress{Cut: true}, Progress{Empty: true, Cut: true}
	for _, tt := range []struct {
		api               API
		contentType, body string
		want              Progress
	}{
		{ChatCompletions, "", "", empty},
		{ChatCompletions, "", " {}\n", empty},
		{ChatCompletions, "", `{"id":"1","choices":[]}`, empty},
		{ChatCompletions, "", "OK", empty},
		{ChatCompletions, "", "error code: 502\n", both},
		{Native, "text/html", "<html>", empty},
		{ChatCompletions, "", events(role, "[DONE]"), empty},
		{ChatCompletions, "", `{"id":"1","choi`, both},
		{Responses, "", ": waiting\n\n" + events(created, `{"type":"response.output_item.added"}`), both},
		{ChatCompletions, "", events(text), cut},
		{ChatCompletions, "", `{"choices":[{"message":{"content":"H`, cut},
		{Responses, "", events(created, `{"type":"response.failed","response":{"error":{"code":"server_is_overloaded"}}}`), Progress{Cut: true, Failing: true, Code: "server_is_overloaded"}},

		{ChatCompletions, "", events(role, stop), Progress{}},
		{ChatCompletions, "", events(text) + "data: [DONE]", Progress{}},
		{ChatCompletions, "", `{"choices":[{"message":{"content":""},"finish_reason":"stop"}]}`, Progress{}},
		{Responses, "", `{"id":"r","status":"queued","output":[],"usage":null}`, Progress{}},
		{Responses, "", events(created, `{"type":"response.completed"}`), Progress{}},
		{GenerateContent, "", events(`{"promptFeedback":{"blockReason":"SAFETY"}}`), Progress{}},
		{GenerateContent, "application/x-protobuf", "\x01", Progress{}},
		{Native, "text/plain", "a transcript", Progress{}},
		{Native, "", "[[0.5,0.25]]", Progress{}},
		{Embeddings, "", "[[0.5,0.25]]", Progress{}},
		{Other, "", "", Progress{}},
	} {
		for _, size := range []int{1, 1000} {
			var w Watcher
			w.Reset(&Call{API: tt.api}, header("Content-Type: "+tt.contentType), noon)
			for piece := range slices.Chunk([]byte(tt.body), size) {
				_, _ = w.Write(piece)
			}
			w.End()
			got := w.Progress()
			got.Pieces = 0
			assert.Equal(t, tt.want, got, tt.body)
		}
	}
}
