package dialect

import (
	"bytes"
	"hash/fnv"
	"net/http"
	"strings"

	"github.com/tidwall/gjson"
)

// Terms are what a request says about its price, beyond its model and its size.
type Terms struct {
	Stream     bool
	Background bool // the provider goes on with it after the reply
	LongCache  bool // it asks to be cached for an hour or more
	LooseCap   bool // its cap on the answer leaves out reasoning

	Tier       string   // the service tier or speed that it asks for
	Chain      ObjectID // what the provider holds, and adds to its input
	OtherModel string   // an advisor or a fallback, which may run too
}

// An ObjectID is a hash of the id of something that a provider keeps, such as a response.
// It is the same in every process. Zero is none.
type ObjectID uint64

func objectID(id []byte) ObjectID {
	h := fnv.New64a()
	_, _ = h.Write(id) // it never fails
	return ObjectID(h.Sum64() | 1)
}

// readFlag takes a key of the outermost object, and the rest of the body from its value on.
func (r *request) readFlag(key, rest []byte) {
	switch string(key) {
	case "stream":
		r.terms.Stream = bytes.HasPrefix(rest, []byte("true"))
	case "background":
		r.terms.Background = bytes.HasPrefix(rest, []byte("true"))
	case "stream_options":
		r.askUsage = askInOptions(rest, r.length-len(rest))
	}
}

// readTerm takes a string that lies under the key top of the outermost object.
func (r *request) readTerm(depth int, top, key, s []byte) {
	if len(s) == 0 {
		return
	}
	switch string(key) {
	case "previous_response_id", "previous_interaction_id", "conversation", "cachedContent", "cached_content":
		if depth == 1 {
			r.terms.Chain = objectID(s)
		}
	case "id", "previous_message_id":
		if depth == 2 && (string(top) == "conversation" || string(top) == "thread") {
			r.terms.Chain = objectID(s)
		}
	case "model":
		if depth == 3 && (string(top) == "tools" || string(top) == "fallbacks") {
			r.terms.OtherModel = cleanModel(unescape(s[:min(len(s), 2*maxModel)]))
		}
	case "ttl":
		r.terms.LongCache = r.terms.LongCache || isDigit(s[0]) && s[len(s)-1] == 'h'
	case "service_tier", "serviceTier", "type": // Bedrock's is an object with a type
		if string(top) == "service_tier" || string(top) == "serviceTier" {
			r.terms.Tier = TierNamed(string(s[:min(len(s), maxModel)]))
		}
	}
}

// readTerms follows readModel.
func (c *Call) readTerms(path string, p *provider, r *request) {
	_, action := splitPath(path)
	c.Terms = r.terms
	c.Stream = c.Stream || strings.Contains(action[strings.LastIndexByte(action, ':')+1:], "stream")
	c.Background = c.Background && (c.API == Responses || c.API == Interactions)
	c.LooseCap = p.name == "xai" || p.name == "alibaba" || strings.Contains(c.Model, "grok")
	if r.fast {
		c.Tier = TierFast
	}
	if c.API == ChatCompletions && r.terms.Stream && r.whole {
		c.AskUsage = r.askUsage
	}
}

// askWithoutOptions returns the edit that makes a chat stream report its usage, for a body
// whose opening brace is at offset.
func askWithoutOptions(offset int) Edit {
	return Edit{From: offset + 1, To: offset + 1, Text: `"stream_options":{"include_usage":true},`}
}

// askInOptions is the same for a body that has stream_options, whose value starts rest. It
// is zero if they ask already, or make no sense.
func askInOptions(rest []byte, offset int) Edit {
	const longest = 1024 // bytes; real options have a few dozen
	options := gjson.ParseBytes(rest[:min(len(rest), longest)])
	if bytes.HasPrefix(rest, []byte("null")) {
		return Edit{From: offset, To: offset + len("null"), Text: `{"include_usage":true}`}
	}
	if !options.IsObject() {
		return Edit{}
	}
	switch asked := options.Get("include_usage"); {
	case asked.Type == gjson.False, asked.Type == gjson.Null && asked.Exists():
		return Edit{From: offset + asked.Index, To: offset + asked.Index + len(asked.Raw), Text: "true"}
	case asked.Exists():
		return Edit{}
	case len(options.Map()) == 0:
		return Edit{From: offset + 1, To: offset + 1, Text: `"include_usage":true`}
	default:
		return Edit{From: offset + 1, To: offset + 1, Text: `"include_usage":true,`}
	}
}

// NamesUsageOption reports whether an error's text is about the edit [Call.AskUsage].
func NamesUsageOption(text []byte) bool {
	return bytes.Contains(text, []byte("stream_options")) || bytes.Contains(text, []byte("include_usage"))
}

// SignsBody reports whether a request has a header that is likely to hold a gateway's
// signature of its body.
func SignsBody(h http.Header) bool {
	for name := range h {
		if containsAny(name, "Signature", "Hmac", "Content-Sha256") {
			return true
		}
	}
	return false
}

// CallsModel reports whether a request's path alone shows it to be a call to a model.
func CallsModel(req *http.Request) bool {
	e := endpointAt(req.Method, req.URL.Path, false)
	return e.usesModel && !e.unlisted
}

// PolledJob returns the response that a request reads or cancels, and the API that made it.
// The id is zero for any other request.
func PolledJob(req *http.Request) (ObjectID, API) {
	path := strings.TrimSuffix(req.URL.Path, "/")
	switch req.Method {
	case http.MethodGet, "":
	case http.MethodPost:
		if !strings.HasSuffix(path, "/cancel") && !strings.HasSuffix(path, ":cancel") {
			return 0, Other
		}
		path = path[:len(path)-len("/cancel")]
	default:
		return 0, Other
	}
	switch dir, id := splitPath(path); {
	case strings.HasSuffix(dir, "/responses"):
		return objectID([]byte(id)), Responses
	case strings.HasSuffix(dir, "/interactions"):
		return objectID([]byte(id)), Interactions
	}
	return 0, Other
}

// IsKnown reports whether a Call's Provider is one of those that this package describes.
func IsKnown(provider string) bool { return providerNamed(provider) != &unknownProvider }

// Unmetered names the kind of a request that runs a model whose usage no response will
// show. It is empty for any other request.
func Unmetered(req *http.Request, c *Call) string {
	path := strings.TrimSuffix(req.URL.Path, "/")
	dir, last := splitPath(path)
	known := IsKnown(c.Provider)
	if strings.EqualFold(first(req.Header, "Upgrade"), "websocket") {
		if known || last == "responses" || last == "realtime" || strings.Contains(last, "BidiGenerate") {
			return "a WebSocket"
		}
		return ""
	}

	// Other services have threads and sessions too, so a gateway is known by the SDK's headers.
	vendor := known || len(req.Header["Anthropic-Version"]) > 0 || len(req.Header["Openai-Beta"]) > 0
	switch {
	case req.Method != http.MethodPost:
	case last == bedrockTwoWay, strings.HasSuffix(path, "/realtime/calls"):
		return "a live conversation"
	case !vendor:
	case last == "events" && strings.Contains(dir, "/sessions/"), strings.HasSuffix(path, "/agents/sessions"):
		return "a hosted agent's session"
	case strings.Contains(path, "/threads/") && (last == "runs" || last == "submit_tool_outputs"):
		return "an assistant's run"
	}
	return ""
}
