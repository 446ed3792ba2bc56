package spendtest

import (
	"fmt"
	"slices"
	"strings"
)

// An API is a wire format that a [Provider] speaks, named by its path. The model is always "m".
type API string

// The APIs.
const (
	Chat         API = "/v1/chat/completions"
	Responses    API = "/v1/responses"
	Messages     API = "/v1/messages"
	Gemini       API = "/v1beta/models/m:generateContent"
	Interactions API = "/v1beta/interactions"
	Converse     API = "/model/m/converse" // which is not streamed here
)

func apiAt(path string) API {
	for _, api := range []API{Responses, Messages, Interactions, Converse} {
		if strings.HasPrefix(path, string(api)) {
			return api
		}
	}
	if strings.Contains(path, "/models/") {
		return Gemini
	}
	return Chat
}

func words(tokens int) string { return strings.Repeat("the ", tokens) }

// Request returns the path and the body of a call with a prompt of about 1,000 tokens. Each of
// more is a further field, such as `"background":true`.
func (api API) Request(stream bool, more ...string) (path, body string) {
	path, field := string(api), "messages"
	switch api {
	case Responses, Interactions:
		field = "input"
	case Gemini:
		field = "contents"
	default:
	}
	if stream && api == Gemini {
		path = strings.Replace(path, ":generate", ":streamGenerate", 1) + "?alt=sse"
	} else if stream {
		more = append(slices.Clip(more), `"stream":true`)
	}
	prompt := fmt.Sprintf(`{"model":"m","%s":[{"role":"user","content":%q}]`, field, words(1000))
	return path, strings.Join(append([]string{prompt}, more...), ",") + "}"
}

func (api API) usage(g *generation) string {
	output := g.hidden + g.shown
	switch api {
	case Chat:
		return fmt.Sprintf(`"usage":{"prompt_tokens":%d,"completion_tokens":%d}`, g.input, output)
	case Gemini:
		return fmt.Sprintf(`"usageMetadata":{"promptTokenCount":%d,"candidatesTokenCount":%d,"thoughtsTokenCount":%d}`, g.input, g.shown, g.hidden)
	case Interactions:
		return fmt.Sprintf(`"usage":{"total_input_tokens":%d,"total_output_tokens":%d,"total_thought_tokens":%d}`, g.input, g.shown, g.hidden)
	case Converse:
		return fmt.Sprintf(`"usage":{"inputTokens":%d,"outputTokens":%d}`, g.input, output)
	default:
		return fmt.Sprintf(`"usage":{"input_tokens":%d,"output_tokens":%d}`, g.input, output)
	}
}

func (api API) pending(g *generation) string {
	return fmt.Sprintf(`{"id":%q,"model":"m","status":"in_progress","usage":null}`, g.id)
}

func (api API) whole(g *generation) string {
	shape := map[API]string{
		Chat:         `"choices":[{"index":0,"message":{"role":"assistant","content":%q},"finish_reason":"stop"}]`,
		Responses:    `"status":"completed","output":[{"type":"message","content":[{"type":"output_text","text":%q}]}]`,
		Messages:     `"content":[{"type":"text","text":%q}],"stop_reason":"end_turn"`,
		Gemini:       `"candidates":[{"content":{"parts":[{"text":%q}]},"finishReason":"STOP"}]`,
		Interactions: `"status":"completed","outputs":[{"type":"text","text":%q}]`,
		Converse:     `"output":{"message":{"content":[{"text":%q}]}},"stopReason":"end_turn"`,
	}[api]
	return fmt.Sprintf(`{"id":%q,"model":"m",%s,%s}`, g.id, fmt.Sprintf(shape, words(g.shown)), api.usage(g))
}

func (api API) opening(g *generation) []string {
	switch api {
	case Chat:
		return []string{`{"choices":[{"index":0,"delta":{"role":"assistant"}}]}`}
	case Responses:
		return []string{`{"type":"response.created","response":` + api.pending(g) + `}`}
	case Messages:
		return []string{fmt.Sprintf(`{"type":"message_start","message":{"usage":{"input_tokens":%d,"output_tokens":1}}}`, g.input)}
	case Interactions:
		return []string{`{"event_type":"interaction.start","interaction":` + api.pending(g) + `}`}
	default:
		return nil
	}
}

func (api API) piece(g *generation, tokens int) string {
	return fmt.Sprintf(map[API]string{
		Chat:         `{"choices":[{"index":0,"delta":{"content":%q}}]}`,
		Responses:    `{"type":"response.output_text.delta","delta":%q}`,
		Messages:     `{"type":"content_block_delta","delta":{"type":"text_delta","text":%q}}`,
		Gemini:       `{"candidates":[{"content":{"parts":[{"text":%q}]}}],"usageMetadata":{"promptTokenCount":` + fmt.Sprint(g.input) + `}}`,
		Interactions: `{"event_type":"content.delta","delta":{"type":"text","text":%q}}`,
	}[api], words(tokens))
}

func (api API) closing(g *generation, askedForUsage bool) []string {
	switch api {
	case Responses:
		return []string{`{"type":"response.completed","response":` + api.whole(g) + `}`}
	case Messages:
		return []string{`{"type":"message_delta","delta":{"stop_reason":"end_turn"},` + api.usage(g) + `}`, `{"type":"message_stop"}`}
	case Gemini:
		return []string{`{"candidates":[{"finishReason":"STOP"}],` + api.usage(g) + `}`}
	case Interactions:
		return []string{`{"event_type":"interaction.complete","interaction":` + api.whole(g) + `}`}
	default:
	}
	events := []string{`{"choices":[{"index":0,"delta":{},"finish_reason":"stop"}]}`}
	if askedForUsage {
		events = append(events, `{"choices":[],`+api.usage(g)+`}`)
	}
	return append(events, "[DONE]")
}
