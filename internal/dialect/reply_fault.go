package dialect

import (
	"cmp"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/tidwall/gjson"
)

// Bounds on what is read of an error.
const (
	maxFaultBytes = 64 << 10
	maxProseBytes = 8 << 10
	maxFaultDepth = 10
	maxFaultParts = 64
)

// A fault is what an error's body says, whichever shape it came in.
type fault struct {
	status     int      // an HTTP status that the body repeats
	codes      []string // identifiers, outermost first
	prose      string   // the messages, in lower case
	violations []violation
	delay      span
	resetsAt   string      // in any form that a clock parses
	header     http.Header // headers that the body repeats
	upstream   bool        // a gateway passes on another provider's refusal

	unwrap bool // look for JSON inside messages
	parts  int
}

// A violation is a quota that Google names as exceeded.
type violation struct {
	id    string  // in lower case
	value float64 // negative if not stated
}

// readFault takes JSON or text. unwrap must be false where a message may quote
// the request, whose JSON would be taken for the provider's.
func readFault(body []byte, unwrap bool) *fault {
	f := &fault{unwrap: unwrap}
	text := strings.TrimLeft(string(body[:min(len(body), maxFaultBytes)]), " \t\r\n\ufeff")
	if v := gjson.Parse(text); v.IsObject() || strings.HasPrefix(text, "[") && strings.HasPrefix(strings.TrimSpace(text[1:]), "{") {
		f.walk(v, 0)
	} else {
		f.readMessage(text, 0)
	}
	return f
}

func (f *fault) walk(v gjson.Result, depth int) {
	f.parts++
	if depth > maxFaultDepth || f.parts > maxFaultParts {
		return
	}
	switch {
	case v.Type == gjson.String:
		f.readMessage(v.Str, depth)
	case v.IsArray():
		v.ForEach(func(_, element gjson.Result) bool {
			f.walk(element, depth+1)
			return f.parts <= maxFaultParts
		})
	case v.IsObject():
		v.ForEach(func(key, value gjson.Result) bool {
			f.readField(v, key.Str, value, depth)
			return true
		})
	}
}

func (f *fault) readField(object gjson.Result, key string, v gjson.Result, depth int) {
	switch key {
	case "code", "type", "status", "status_code", "statusCode", "error_code", "error_type", "reason", "__type":
		f.addCode(v.String())
	case "base_resp":
		f.addCode(miniMax + v.Get("status_code").String())
		f.readMessage(v.Get("status_msg").Str, depth)
	case "provider_name", "provider_code":
		f.upstream = f.upstream || v.String() != ""
	case "message", "Message", "msg", "raw":
		if v.Type == gjson.String {
			f.readMessage(v.Str, depth)
		} else if !v.Get("role").Exists() { // an answer, not an error
			f.walk(v, depth+1)
		}
	case "error", "errors", "innererror", "inner_error", "detail", "details", "violations", "choices":
		f.walk(v, depth+1)
	case "metadata":
		if object.Get("object").Str != "response" { // or it is the caller's own
			f.walk(v, depth+1)
		}
	case "response", "interaction", "delta":
		f.walk(v.Get("error"), depth+1) // the rest is the request or the answer
	case "quotaId":
		if len(f.violations) < maxFaultParts {
			f.violations = append(f.violations, violation{strings.ToLower(v.Str), parseCount(object.Get("quotaValue").String())})
		}
	case "retryDelay", "retry_after", "retryAfter", "retry_after_seconds", "resets_in_seconds":
		f.addDelay(v.String(), time.Second)
	case "resets_at":
		f.resetsAt = v.String()
	case "retry_after_ms":
		f.addDelay(v.String(), time.Millisecond)
	case "headers":
		f.header = make(http.Header)
		v.ForEach(func(name, value gjson.Result) bool {
			f.header.Set(name.Str, value.String())
			return len(f.header) < maxFaultParts
		})
	}
}

func (f *fault) addCode(code string) {
	if n := parseCount(code); 400 <= n && n <= 599 {
		f.status = cmp.Or(f.status, int(n))
		return
	}
	// AWS wraps its names: "namespace#Name" in a body, "Name:URL" in a header.
	code, _, _ = strings.Cut(code[strings.IndexByte(code, '#')+1:], ":")
	if code != "" && len(f.codes) < maxFaultParts {
		f.codes = append(f.codes, code)
	}
}

func (f *fault) addDelay(s string, bare time.Duration) {
	if delay, rest, ok := cutSpan(s, bare); ok && rest == "" {
		f.delay = longer(f.delay, delay)
	}
}

func (f *fault) readMessage(text string, depth int) {
	if room := maxProseBytes - len(f.prose); room > 0 {
		f.prose += strings.ToLower(text[:min(len(text), room)]) + "\n"
	}
	if !f.unwrap {
		return
	}
	if depth > 0 { // a field of a provider's JSON, not just any error's text
		f.addCodeInMessage(text)
	}
	if i := strings.IndexByte(text, '{'); i >= 0 {
		f.walk(gjson.Parse(text[i:]), depth+1)
	}
}

// Where they imitate another vendor's API, Z.ai puts its code before the message
// and MiniMax after it.
var (
	codeBefore = regexp.MustCompile(`^\[(\d{4})\]`)
	codeAfter  = regexp.MustCompile(`\((\d{4})\)$`)
)

func (f *fault) addCodeInMessage(text string) {
	if m := codeBefore.FindStringSubmatch(text); m != nil {
		f.addCode(m[1])
	}
	// MiniMax's server errors are left out: "(1000)" and "(1024)" may well be sizes.
	m := codeAfter.FindStringSubmatch(text[max(len(text)-len("(0000)"), 0):])
	if m != nil && causeOfCode[miniMax+m[1]].kind != Failed {
		f.addCode(miniMax + m[1])
	}
}

func (f *fault) hasCode(code string) bool { return slices.Contains(f.codes, code) }

func containsAny(s string, phrases ...string) bool {
	return slices.ContainsFunc(phrases, func(phrase string) bool { return strings.Contains(s, phrase) })
}

// maxCode bounds the length of an error's code.
const maxCode = 48

// code returns the most telling of a fault's identifiers, or "". A provider's prose may
// quote the prompt, so only a short word with no spaces will do.
func (f *fault) code() string {
	notInWord := func(r rune) bool {
		return r > 'z' || !isDigit(byte(r)) && (r|0x20 < 'a' || r|0x20 > 'z') && !strings.ContainsRune("_.-", r)
	}
	best := ""
	for _, code := range f.codes {
		if len(code) > maxCode || strings.ContainsFunc(code, notInWord) {
			continue
		}
		if best == "" || isGeneralCode(best) && code != "error" {
			best = code
		}
	}
	return strings.Clone(best)
}

// isGeneralCode knows the types of error that come with a more particular code.
func isGeneralCode(code string) bool {
	return code == "error" || strings.HasPrefix(code, "response.") || strings.HasSuffix(code, "_error")
}

// ErrorCode returns the identifier that an error's body gives, such as "DeploymentNotFound",
// or "" if it has none.
func ErrorCode(h http.Header, body []byte) string {
	f := readFault(body, false)
	f.addCode(first(h, "X-Amzn-Errortype"))
	return f.code()
}
