package fakellm

import (
	"encoding/json"
	"fmt"
	"strings"
)

// Answers are printed from templates, since encoding structs would be most of a call's cost.

// text returns the words of an answer, four characters to a token.
func text(tokens int) string { return strings.Repeat("tok ", tokens) }

// quote returns s as a JSON string.
func quote(s string) string {
	if !strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' || r == '"' || r == '\\' }) {
		return `"` + s + `"`
	}
	b, _ := json.Marshal(s) // a string always encodes
	return string(b)
}

// stopReason picks a dialect's word for why the answer ended.
func (x *exchange) stopReason(finished, cutShort string) string {
	if x.output == x.maxTokens {
		return cutShort
	}
	return finished
}

// answer returns the body of a call that is not streamed.
func (x *exchange) answer() []byte {
	b := make([]byte, 0, 512+4*x.output)
	switch x.dialect {
	case OpenAIResponses:
		return x.appendResponse(b)
	case OpenAIEmbeddings:
		return x.appendEmbeddings(b)
	case Anthropic:
		return fmt.Appendf(x.appendMessageHead(b),
			`"content":[{"type":"text","text":"%s"}],"stop_reason":"%s","stop_sequence":null,"usage":%s}`,
			text(x.output), x.stopReason("end_turn", "max_tokens"), x.messageUsage(x.output))
	case Gemini:
		if x.inArray {
			return append(x.appendCandidate(append(b, '['), 0, x.output), ']')
		}
		return x.appendCandidate(b, 0, x.output)
	default:
		b = fmt.Appendf(x.appendChatHead(b, "chat.completion"),
			`"choices":[{"index":0,"message":{"role":"assistant","content":"%s","refusal":null},"logprobs":null,"finish_reason":"%s"}],`,
			text(x.output), x.stopReason("stop", "length"))
		return x.appendChatUsage(b)
	}
}

// appendOpening appends the events that come before any text.
func (x *exchange) appendOpening(b []byte) []byte {
	switch x.dialect {
	case OpenAIResponses:
		b = x.appendResponseHead(append(openEvent(b, "response.created"), `,"sequence_number":0,"response":`...))
		b = append(b, `"status":"in_progress","output":[],"usage":null}`+endEvent...)
		b = fmt.Appendf(openEvent(b, "response.output_item.added"),
			`,"sequence_number":1,"output_index":0,"item":{"id":"msg_%d","type":"message","status":"in_progress","role":"assistant","content":[]}`+endEvent, x.id)
		return fmt.Appendf(x.openPartEvent(b, "response.content_part.added", 2), `"part":%s`+endEvent, outputText(0))
	case Anthropic:
		b = x.appendMessageHead(append(openEvent(b, "message_start"), `,"message":`...))
		b = fmt.Appendf(b, `"content":[],"stop_reason":null,"stop_sequence":null,"usage":%s}`+endEvent, x.messageUsage(1))
		return append(openEvent(b, "content_block_start"), `,"index":0,"content_block":{"type":"text","text":""}`+endEvent...)
	case Gemini:
		return b
	default:
		return x.appendChatChunk(b, `{"role":"assistant","content":""}`, "null")
	}
}

// appendPiece appends the nth text event, counting from 1, which holds a range of the tokens.
func (x *exchange) appendPiece(b []byte, n, from, to int) []byte {
	switch x.dialect {
	case OpenAIResponses:
		return fmt.Appendf(x.openPartEvent(b, "response.output_text.delta", 2+n), `"delta":"%s"`+endEvent, text(to-from))
	case Anthropic:
		return fmt.Appendf(openEvent(b, "content_block_delta"), `,"index":0,"delta":{"type":"text_delta","text":"%s"}`+endEvent, text(to-from))
	case Gemini:
		return append(x.appendCandidate(append(b, "data: "...), from, to), "\r\n\r\n"...)
	default:
		return x.appendChatChunk(b, `{"content":"`+text(to-from)+`"}`, "null")
	}
}

// appendClosing appends the events that follow the given number of text events.
func (x *exchange) appendClosing(b []byte, pieces int) []byte {
	switch x.dialect {
	case OpenAIResponses:
		b = fmt.Appendf(x.openPartEvent(b, "response.output_text.done", pieces+3), `"text":"%s"`+endEvent, text(x.output))
		b = fmt.Appendf(x.openPartEvent(b, "response.content_part.done", pieces+4), `"part":%s`+endEvent, outputText(x.output))
		b = fmt.Appendf(openEvent(b, "response.output_item.done"), `,"sequence_number":%d,"output_index":0,"item":%s`+endEvent, pieces+5, x.outputItem())
		b = fmt.Appendf(openEvent(b, "response.completed"), `,"sequence_number":%d,"response":`, pieces+6)
		return append(x.appendResponse(b), endEvent...)
	case Anthropic:
		b = append(openEvent(b, "content_block_stop"), `,"index":0`+endEvent...)
		b = fmt.Appendf(openEvent(b, "message_delta"), `,"delta":{"stop_reason":"%s","stop_sequence":null},"usage":%s`+endEvent,
			x.stopReason("end_turn", "max_tokens"), x.messageUsage(x.output))
		return append(openEvent(b, "message_stop"), endEvent...)
	case Gemini:
		return b
	default:
		b = x.appendChatChunk(b, "{}", x.stopReason(`"stop"`, `"length"`))
		if x.includeUsage {
			b = append(x.appendChatHead(append(b, "data: "...), "chat.completion.chunk"), `"choices":[],`...)
			b = append(x.appendChatUsage(b), "\n\n"...)
		}
		return append(b, "data: [DONE]\n\n"...)
	}
}

// openEvent starts a named event, whose JSON object endEvent closes.
func openEvent(b []byte, name string) []byte {
	return fmt.Appendf(b, "event: %s\ndata: {\"type\":\"%[1]s\"", name)
}

const endEvent = "}\n\n"

func (x *exchange) appendChatHead(b []byte, object string) []byte {
	return fmt.Appendf(b, `{"id":"chatcmpl-%d","object":"%s","created":%d,"model":%s,`, x.id, object, x.arrived.Unix(), quote(x.model))
}

func (x *exchange) appendChatChunk(b []byte, delta, finish string) []byte {
	b = x.appendChatHead(append(b, "data: "...), "chat.completion.chunk")
	b = fmt.Appendf(b, `"choices":[{"index":0,"delta":%s,"finish_reason":%s}]`, delta, finish)
	if x.includeUsage {
		b = append(b, `,"usage":null`...)
	}
	return append(b, endEvent...)
}

func (x *exchange) appendChatUsage(b []byte) []byte {
	return fmt.Appendf(b, `"usage":{"prompt_tokens":%d,"completion_tokens":%d,"total_tokens":%d}}`, x.input, x.output, x.input+x.output)
}

func (x *exchange) appendResponseHead(b []byte) []byte {
	return fmt.Appendf(b, `{"id":"resp_%d","object":"response","created_at":%d,"model":%s,"error":null,`, x.id, x.arrived.Unix(), quote(x.model))
}

func (x *exchange) appendResponse(b []byte) []byte {
	return fmt.Appendf(x.appendResponseHead(b), `"status":"completed","output":[%s],`+
		`"usage":{"input_tokens":%d,"input_tokens_details":{"cached_tokens":0},`+
		`"output_tokens":%d,"output_tokens_details":{"reasoning_tokens":0},"total_tokens":%d}}`,
		x.outputItem(), x.input, x.output, x.input+x.output)
}

func (x *exchange) openPartEvent(b []byte, name string, sequence int) []byte {
	return fmt.Appendf(openEvent(b, name), `,"sequence_number":%d,"item_id":"msg_%d","output_index":0,"content_index":0,`, sequence, x.id)
}

func (x *exchange) outputItem() string {
	return fmt.Sprintf(`{"id":"msg_%d","type":"message","status":"completed","role":"assistant","content":[%s]}`, x.id, outputText(x.output))
}

func outputText(tokens int) string {
	return `{"type":"output_text","text":"` + text(tokens) + `","annotations":[]}`
}

func (x *exchange) appendEmbeddings(b []byte) []byte {
	vector := "[1,0,0]"
	if x.base64 {
		vector = `"AACAPwAAAAAAAAAA"` // the same, as little-endian float32s
	}
	b = append(b, `{"object":"list","data":[`...)
	for i := range max(x.inputs, 1) {
		if i > 0 {
			b = append(b, ',')
		}
		b = fmt.Appendf(b, `{"object":"embedding","index":%d,"embedding":%s}`, i, vector)
	}
	return fmt.Appendf(b, `],"model":%s,"usage":{"prompt_tokens":%d,"total_tokens":%[2]d}}`, quote(x.model), x.input)
}

func (x *exchange) appendMessageHead(b []byte) []byte {
	return fmt.Appendf(b, `{"id":"msg_%d","type":"message","role":"assistant","model":%s,`, x.id, quote(x.model))
}

func (x *exchange) messageUsage(output int) string {
	return fmt.Sprintf(`{"input_tokens":%d,"cache_creation_input_tokens":%d,"cache_read_input_tokens":%d,"output_tokens":%d}`,
		x.input-x.read-x.written, x.written, x.read, output)
}

// appendCandidate appends a Gemini answer for a range of the tokens, with usage so far.
func (x *exchange) appendCandidate(b []byte, from, to int) []byte {
	finish := ""
	if to == x.output {
		finish = x.stopReason(`"finishReason":"STOP",`, `"finishReason":"MAX_TOKENS",`)
	}
	return fmt.Appendf(b, `{"candidates":[{"content":{"role":"model","parts":[{"text":"%s"}]},%s"index":0}],`+
		`"usageMetadata":{"promptTokenCount":%d,"candidatesTokenCount":%d,"totalTokenCount":%d},"modelVersion":%s,"responseId":"%d"}`,
		text(to-from), finish, x.input, to, x.input+to, quote(x.model), x.id)
}
