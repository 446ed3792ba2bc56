package fakellm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
)

// A Dialect is one provider's inference API.
type Dialect int

// The dialects that a [Provider] speaks, and the ends of their paths.
const (
	OpenAIChat       Dialect = iota // /chat/completions
	OpenAIResponses                 // /responses
	OpenAIEmbeddings                // /embeddings
	Anthropic                       // /messages
	Gemini                          // :generateContent and :streamGenerateContent
)

const defaultModel = "fake-model"

// A Call describes a request for [NewRequest].
type Call struct {
	// BaseURL is the scheme and host, without "/v1". It is required.
	BaseURL string
	Dialect Dialect
	// Model defaults to "fake-model".
	Model string
	// Key is sent in the dialect's credential header. The default is "fake-key".
	Key string
	// PromptChars is the length of the prompt. The default is 40.
	PromptChars int
	// Prompt replaces PromptChars with a message for each block, for Anthropic and OpenAIChat.
	Prompt []Block
	// MaxTokens is left out by default, except for Anthropic, which requires it and gets 1024.
	MaxTokens int
	// Stream asks for server-sent events, with usage.
	Stream bool
}

// A Block is a text of a prompt. Blocks with the same ID and length have the same text.
type Block struct {
	ID, Chars int
	Mark      bool // it has cache_control
}

// NewRequest builds the request that c describes, with a body that can be replayed.
func NewRequest(ctx context.Context, c Call) (*http.Request, error) {
	switch {
	case c.BaseURL == "":
		return nil, errors.New("fakellm: the call has no BaseURL")
	case c.Dialect < OpenAIChat || c.Dialect > Gemini:
		return nil, fmt.Errorf("fakellm: unknown Dialect %d", c.Dialect)
	case c.PromptChars < 0 || c.MaxTokens < 0:
		return nil, fmt.Errorf("fakellm: PromptChars %d or MaxTokens %d is negative", c.PromptChars, c.MaxTokens)
	case c.Dialect == OpenAIEmbeddings && (c.Stream || c.MaxTokens > 0):
		return nil, errors.New("fakellm: embeddings have neither Stream nor MaxTokens")
	}
	path, body := c.encode()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, strings.TrimSuffix(c.BaseURL, "/")+path, strings.NewReader(body))
	if err != nil {
		return nil, fmt.Errorf("fakellm: %w", err)
	}
	req.Header.Set("Content-Type", "application/json")
	switch key := cmp.Or(c.Key, "fake-key"); c.Dialect {
	case Anthropic:
		req.Header.Set("X-Api-Key", key)
		req.Header.Set("Anthropic-Version", "2023-06-01")
	case Gemini:
		req.Header.Set("X-Goog-Api-Key", key)
	default:
		req.Header.Set("Authorization", "Bearer "+key)
	}
	return req, nil
}

func (c Call) encode() (path, body string) {
	prompt := filler(cmp.Or(c.PromptChars, 40))
	model := cmp.Or(c.Model, defaultModel)
	head := `{"model":` + quote(model)
	if c.Stream {
		head += `,"stream":true`
	}
	maxTokens := func(format string) string {
		if c.MaxTokens == 0 {
			return ""
		}
		return fmt.Sprintf(format, c.MaxTokens)
	}

	switch c.Dialect {
	case OpenAIResponses:
		return "/v1/responses", head + maxTokens(`,"max_output_tokens":%d`) + `,"input":"` + prompt + `"}`
	case OpenAIEmbeddings:
		return "/v1/embeddings", head + `,"input":"` + prompt + `"}`
	case Gemini:
		method := ":generateContent"
		if c.Stream {
			method = ":streamGenerateContent?alt=sse"
		}
		return "/v1beta/models/" + url.PathEscape(model) + method,
			`{"contents":[{"role":"user","parts":[{"text":"` + prompt + `"}]}]` +
				maxTokens(`,"generationConfig":{"maxOutputTokens":%d}`) + `}`
	case Anthropic:
		path, c.MaxTokens = "/v1/messages", cmp.Or(c.MaxTokens, 1024)
	default:
		path = "/v1/chat/completions"
		if c.Stream {
			head += `,"stream_options":{"include_usage":true}`
		}
	}
	return path, head + maxTokens(`,"max_tokens":%d`) + `,"messages":[` + c.messages(prompt) + `]}`
}

func (c Call) messages(prompt string) string {
	if len(c.Prompt) == 0 {
		return `{"role":"user","content":"` + prompt + `"}`
	}
	var text strings.Builder
	for i, block := range c.Prompt {
		if i > 0 {
			text.WriteByte(',')
		}
		id := strconv.Itoa(block.ID) + " "
		text.WriteString(`{"role":"user","content":[{"type":"text","text":"` + id)
		text.WriteString(filler(max(0, block.Chars-len(id))))
		if block.Mark {
			text.WriteString(`","cache_control":{"type":"ephemeral"}}]}`)
		} else {
			text.WriteString(`"}]}`)
		}
	}
	return text.String()
}

func filler(chars int) string {
	const phrase = "say more "
	return strings.Repeat(phrase, chars/len(phrase)+1)[:chars]
}
