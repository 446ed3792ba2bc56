package batch

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/tidwall/gjson"
)

// maxID bounds an id, in bytes.
const maxID = 1024

// Defaults supply what a line leaves out.
type Defaults struct {
	Model string
	Path  string // of a body that has no url, as from [ParsePath]; by default it is inferred
}

// A Request is one line of the input.
type Request struct {
	Vendor Vendor
	Model  string // empty if it names none
	Path   string // without the API's version, such as "/chat/completions"
	Body   string // JSON

	id     string
	idJSON string // as the line has it, since some write numbers
}

// parseRequest reads a line in any of the formats. A request with no id gets one from its
// position among the requests, which starts at 1. Errors never quote a body.
func parseRequest(line []byte, position int, defaults Defaults) (*Request, error) {
	fields, err := parseObject(line)
	if err != nil {
		return nil, err
	}
	r, body, err := unwrap(fields, defaults)
	if err != nil {
		return nil, err
	}
	if err := r.setID(fields, position); err != nil {
		return nil, err
	}
	if err := r.setBody(body, defaults.Model); err != nil {
		return nil, err
	}
	return r, nil
}

// An object is a JSON object with no space between its tokens.
type object struct {
	text   string
	fields map[string]gjson.Result
}

func objectOf(value gjson.Result) object { return object{value.Raw, value.Map()} }

// has reports whether any of the fields is present and not null.
func (o object) has(names ...string) bool {
	for _, name := range names {
		if o.fields[name].Type != gjson.Null {
			return true
		}
	}
	return false
}

func parseObject(line []byte) (object, error) {
	if !utf8.Valid(line) {
		return object{}, errors.New("the text is not UTF-8; save the file in that encoding, uncompressed")
	}
	if line[0] == '[' {
		return object{}, errors.New("want one request on each line, and not a JSON array; jq -c '.[]' converts one")
	}
	if line[0] != '{' {
		return object{}, errors.New("not a JSON object; want one whole request on each line")
	}
	var compact bytes.Buffer
	if err := json.Compact(&compact, line); err != nil {
		return object{}, fmt.Errorf("not valid JSON: %w; want one whole request on each line", err)
	}
	return objectOf(gjson.Parse(compact.String())), nil
}

// unwrap tells the formats apart. It returns the request with its vendor and path, and the body.
func unwrap(line object, defaults Defaults) (r *Request, body object, err error) {
	r, body = new(Request), line
	switch {
	case line.has("body"):
		body, err = line.object("body")
		if err == nil {
			r.Path, err = pathOf(line, body, defaults)
		}
	case line.has("params"):
		r.Vendor, r.Path = Anthropic, messagesPath
		body, err = line.object("params")
	case line.has("request"):
		r.Vendor = Gemini
		body, err = line.object("request")
	case line.has("input_sha256", "response", "result"):
		err = errors.New("this is a result, and not a request; the input comes first, and then the output")
	case line.has("requests"):
		err = errors.New(`want one request on each line, and not a list of them under "requests"`)
	case line.has("custom_id", "key"):
		err = errors.New(`the line has an id, but no "body" (OpenAI), "params" (Anthropic) or "request" (Gemini)`)
	default:
		r.Vendor, r.Path, err = inferAPI(line, defaults)
	}
	return r, body, err
}

func (o object) object(name string) (object, error) {
	if !o.fields[name].IsObject() {
		return object{}, fmt.Errorf("%q is not a JSON object", name)
	}
	return objectOf(o.fields[name]), nil
}

// pathOf returns the path of a line in OpenAI's format. Mistral's lines have none.
func pathOf(line, body object, defaults Defaults) (string, error) {
	if line.has("method") && !strings.EqualFold(line.fields["method"].Str, "POST") {
		return "", errors.New(`"method" must be "POST"`)
	}
	if !line.has("url") {
		return inferOpenAIPath(body, defaults)
	}
	path, err := ParsePath(line.fields["url"].Str)
	if err != nil {
		return "", fmt.Errorf(`"url" %w`, err)
	}
	return path, nil
}

// plainPath matches a path that can only lead below the base URL: it has no scheme, host,
// escape, query or dot segment.
var plainPath = regexp.MustCompile(`^/?\w[\w.-]*(/\w[\w.:-]*)*/?$`)

// ParsePath checks a path such as "/v1/responses", and returns it without the version, which
// a base URL has too. Its errors follow the name of the setting.
func ParsePath(text string) (string, error) {
	if !plainPath.MatchString(text) {
		return "", errors.New("must be a plain path such as /v1/chat/completions; the host comes from the base URL, so that a file cannot redirect your key")
	}
	return "/" + strings.TrimPrefix(strings.Trim(text, "/"), "v1/"), nil
}

// inferAPI says where a bare body goes.
func inferAPI(body object, defaults Defaults) (Vendor, string, error) {
	isClaude := strings.HasPrefix(modelOf(body, defaults.Model), "claude")
	switch {
	case defaults.Path == messagesPath:
		return Anthropic, messagesPath, nil
	case defaults.Path != "":
		return OpenAI, defaults.Path, nil
	case body.has("contents", "content"):
		return Gemini, "", nil
	case body.has("messages") && (isClaude || body.has("system")):
		return Anthropic, messagesPath, nil
	}
	path, err := inferOpenAIPath(body, defaults)
	return OpenAI, path, err
}

func inferOpenAIPath(body object, defaults Defaults) (string, error) {
	model := strings.ToLower(modelOf(body, defaults.Model))
	switch {
	case defaults.Path != "":
		return defaults.Path, nil
	case body.has("messages"):
		return "/chat/completions", nil
	case body.has("input") && (strings.Contains(model, "embed") || body.has("encoding_format", "dimensions")):
		return "/embeddings", nil
	case body.has("input") && strings.Contains(model, "moderation"):
		return "/moderations", nil
	case body.has("input"):
		return "/responses", nil
	case body.has("prompt") && (strings.Contains(model, "image") || strings.HasPrefix(model, "dall-e")):
		return "/images/generations", nil
	case body.has("prompt"):
		return "/completions", nil
	}
	return "", errors.New(`no "messages", "input", "prompt" or "contents" shows which API this is for; name that with --endpoint`)
}

func modelOf(body object, byDefault string) string {
	return cmp.Or(body.fields["model"].Str, byDefault)
}

func (r *Request) setID(line object, position int) error {
	name := "custom_id"
	if !line.has(name) {
		name = "key"
	}
	id := line.fields[name]
	switch {
	case !line.has(name):
		r.id = fmt.Sprint("request-", position)
		r.idJSON = `"` + r.id + `"`
	case id.Type != gjson.String && id.Type != gjson.Number, id.Raw == `""`:
		return fmt.Errorf("%q must be a string that is not empty", name)
	case len(id.String()) > maxID:
		return fmt.Errorf("%q is longer than %d bytes", name, maxID)
	default:
		r.id, r.idJSON = id.String(), id.Raw
	}
	return nil
}

// setBody checks the body, and puts the model in it or, for Gemini, in the path.
func (r *Request) setBody(body object, defaultModel string) error {
	for _, name := range []string{"stream", "background"} {
		if body.fields[name].Type == gjson.True {
			return fmt.Errorf("%q is true, but a batch needs the whole answer in the response; remove it", name)
		}
	}
	if len(body.fields) == 0 {
		return errors.New("the request's body is empty")
	}
	r.Model, r.Body = modelOf(body, defaultModel), body.text
	if r.Vendor == Gemini {
		return r.setGeminiPath(body)
	}
	if _, named := body.fields["model"]; !named && defaultModel != "" {
		r.Body = `{"model":` + quote(defaultModel) + "," + body.text[1:]
	}
	return nil
}

var geminiModel = regexp.MustCompile(`^(tunedModels/)?\w[\w.-]*$`)

func (r *Request) setGeminiPath(body object) error {
	r.Model = strings.TrimPrefix(r.Model, "models/")
	switch {
	case r.Model == "":
		return errors.New("a request to Gemini needs a model; name it with --model")
	case !geminiModel.MatchString(r.Model):
		return errors.New("the model's name must be like gemini-2.5-flash")
	case strings.Contains(r.Model, "/"):
		r.Path = "/" + r.Model
	default:
		r.Path = "/models/" + r.Model
	}
	if body.has("content") {
		r.Path += ":embedContent"
	} else {
		r.Path += ":generateContent"
	}
	return nil
}

// quote returns text as a JSON string.
func quote(text string) string { return string(gjson.AppendJSONString(nil, text)) }
