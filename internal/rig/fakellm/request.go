package fakellm

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"unicode/utf8"
)

const (
	maxBody       = 64 << 20
	maxPooledBody = 1 << 20
)

// A request is the little that the provider needs to know of an HTTP request.
type request struct {
	dialect   Dialect
	badStatus int // set if the request cannot be served
	model     string
	chars     int // of prompt text
	maxTokens int
	stream    bool
	prefixes  []prefix // if there is a cache

	includeUsage bool // a chat stream ends with usage
	inArray      bool // a Gemini stream was asked for without SSE
	inputs       int  // texts to embed
	base64       bool // embeddings are packed
}

var buffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// readRequest consumes r's body. It is lenient, so that a test may send any body or none.
func readRequest(r *http.Request, cache bool) (request, error) {
	req := request{model: defaultModel}
	if r.Body != nil {
		buf := buffers.Get().(*bytes.Buffer)
		defer func() {
			if buf.Cap() <= maxPooledBody {
				buf.Reset()
				buffers.Put(buf)
			}
		}()
		if _, err := buf.ReadFrom(io.LimitReader(r.Body, maxBody+1)); err != nil {
			return req, fmt.Errorf("fakellm: reading the request: %w", err)
		}
		if buf.Len() > maxBody {
			req.badStatus = http.StatusRequestEntityTooLarge
		}
		req.scan(buf.Bytes())
		if cache && strings.HasSuffix(r.URL.Path, "/messages") {
			req.prefixes = readPrefixes(buf.Bytes())
		}
	}
	req.route(r)
	return req, nil
}

// route looks only at the end of the path, so that any version or gateway prefix will do.
func (req *request) route(r *http.Request) {
	last := r.URL.Path[strings.LastIndexByte(r.URL.Path, '/')+1:]
	model, method, _ := strings.Cut(last, ":")
	switch {
	case strings.HasSuffix(r.URL.Path, "/chat/completions"):
		req.dialect = OpenAIChat
	case last == "responses":
		req.dialect = OpenAIResponses
	case last == "embeddings":
		req.dialect, req.stream, req.maxTokens = OpenAIEmbeddings, false, 0
	case last == "messages":
		req.dialect = Anthropic
	case method == "generateContent":
		req.dialect, req.model, req.stream = Gemini, model, false
	case method == "streamGenerateContent":
		req.dialect, req.model = Gemini, model
		req.stream = r.URL.Query().Get("alt") == "sse"
		req.inArray = !req.stream
	default:
		req.badStatus = http.StatusNotFound
	}
}

// scan makes one pass over a JSON body, minding only the depth and the latest key.
func (req *request) scan(body []byte) {
	var key []byte
	depth := 0
	for len(body) > 0 {
		c := body[0]
		body = body[1:]
		switch c {
		case '{', '[':
			depth++
		case '}', ']':
			depth--
		case '"':
			var text []byte
			text, body = cutString(body)
			if rest, isKey := bytes.CutPrefix(skipSpace(body), []byte(":")); isKey {
				key, body = text, skipSpace(rest)
				req.scanLiteral(key, body, depth)
			} else {
				req.scanString(key, text, depth)
			}
		}
	}
}

// scanLiteral notes the number or boolean, if any, that value starts with.
func (req *request) scanLiteral(key, value []byte, depth int) {
	switch depth {
	case 1:
		switch string(key) {
		case "stream":
			req.stream = bytes.HasPrefix(value, []byte("true"))
		case "max_tokens", "max_completion_tokens", "max_output_tokens":
			req.maxTokens = max(req.maxTokens, leadingInt(value))
		}
	case 2:
		switch string(key) {
		case "include_usage":
			req.includeUsage = bytes.HasPrefix(value, []byte("true"))
		case "maxOutputTokens":
			req.maxTokens = leadingInt(value)
		}
	}
}

// scanString notes a string value. Images and audio sit under other keys, and so are free.
func (req *request) scanString(key, text []byte, depth int) {
	switch string(key) {
	case "model":
		if depth == 1 {
			req.model = unescape(text)
		}
	case "encoding_format":
		req.base64 = string(text) == "base64"
	case "input":
		req.inputs++
		req.chars += countChars(text)
	case "content", "text", "system", "instructions", "description", "arguments":
		req.chars += countChars(text)
	}
}

// cutString splits b, which follows an opening quote, around the closing one.
func cutString(b []byte) (text, rest []byte) {
	for end := 0; ; end++ {
		n := bytes.IndexByte(b[end:], '"')
		if n < 0 {
			return b, nil
		}
		end += n
		if backslashes := end - len(bytes.TrimRight(b[:end], `\`)); backslashes%2 == 0 {
			return b[:end], b[end+1:]
		}
	}
}

// countChars counts the characters in the text of a JSON string, each escape as one.
func countChars(text []byte) int {
	n := 0
	for {
		plain, rest, _ := bytes.Cut(text, []byte(`\`))
		n += utf8.RuneCount(plain)
		if len(rest) == 0 {
			return n
		}
		n++
		if text = rest[1:]; rest[0] == 'u' {
			text = text[min(4, len(text)):]
		}
	}
}

func unescape(text []byte) string {
	if bytes.IndexByte(text, '\\') >= 0 {
		var s string
		if json.Unmarshal([]byte(`"`+string(text)+`"`), &s) == nil {
			return s
		}
	}
	return string(text)
}

func skipSpace(b []byte) []byte {
	for len(b) > 0 && b[0] <= ' ' {
		b = b[1:]
	}
	return b
}

// leadingInt reads the digits at the start of b, stopping before they could overflow.
func leadingInt(b []byte) int {
	n := 0
	for _, c := range b {
		if c < '0' || c > '9' || n >= 1e8 {
			break
		}
		n = n*10 + int(c-'0')
	}
	return n
}
