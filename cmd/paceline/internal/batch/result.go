package batch

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/tidwall/gjson"
)

// digestField is the one field that a result has beyond its vendor's.
const digestField = "input_sha256"

// maxResult bounds a result: an answer, and what is put around it.
const maxResult = MaxLine + 1<<20

// formatResult returns the line for a request's outcome, in its vendor's format.
func formatResult(line Line, o *outcome) []byte {
	var text []byte
	switch line.Vendor {
	case OpenAI:
		text = fmt.Appendf(nil, `{"id":"batch_req_%x","custom_id":%s,`, line.digest[:12], line.idJSON)
		text = appendOpenAI(text, o)
	case Anthropic:
		text = fmt.Appendf(nil, `{"custom_id":%s,`, line.idJSON)
		text = appendAnthropic(text, o)
	case Gemini:
		text = fmt.Appendf(nil, `{"key":%s,`, line.idJSON)
		text = appendGemini(text, o)
	}
	return fmt.Appendf(text, ",%q:\"%x\"}\n", digestField, line.digest)
}

// resultOpenings are the ways in which formatResult starts a line.
var resultOpenings = []string{`{"id":"batch_req_`, `{"custom_id":`, `{"key":`}

func appendOpenAI(text []byte, o *outcome) []byte {
	if o.status == 0 {
		return fmt.Appendf(text, `"response":null,"error":{"code":"request_failed","message":%s}`, quote(o.cause))
	}
	text = fmt.Appendf(text, `"response":{"status_code":%d,"request_id":%s,"body":`, o.status, quote(o.requestID))
	if o.body == nil {
		return fmt.Appendf(text, `{"error":{"message":%s}}},"error":null`, quote(o.message()))
	}
	return fmt.Appendf(text, `%s},"error":null`, o.body)
}

func appendAnthropic(text []byte, o *outcome) []byte {
	if o.kind == answered {
		return fmt.Appendf(text, `"result":{"type":"succeeded","message":%s}`, o.body)
	}
	detail := o.errorObject()
	if !detail.Exists() {
		detail.Raw = fmt.Sprintf(`{"type":"api_error","message":%s}`, quote(o.message()))
	}
	return fmt.Appendf(text, `"result":{"type":"errored","error":{"type":"error","error":%s,"request_id":%s}}`, detail.Raw, quote(o.requestID))
}

// grpcCodes are the numbers of Google's statuses, which its batch results give in place of HTTP's.
var grpcCodes = map[string]int{
	"CANCELLED": 1, "INVALID_ARGUMENT": 3, "DEADLINE_EXCEEDED": 4, "NOT_FOUND": 5, "ALREADY_EXISTS": 6,
	"PERMISSION_DENIED": 7, "RESOURCE_EXHAUSTED": 8, "FAILED_PRECONDITION": 9, "ABORTED": 10, "OUT_OF_RANGE": 11,
	"UNIMPLEMENTED": 12, "INTERNAL": 13, "UNAVAILABLE": 14, "DATA_LOSS": 15, "UNAUTHENTICATED": 16,
}

const grpcUnknown = 2

func appendGemini(text []byte, o *outcome) []byte {
	if o.kind == answered {
		return fmt.Appendf(text, `"response":%s`, o.body)
	}
	detail := o.errorObject()
	code := cmp.Or(grpcCodes[detail.Get("status").Str], grpcUnknown)
	message := cmp.Or(detail.Get("message").Str, o.message())
	return fmt.Appendf(text, `"error":{"code":%d,"message":%s,"details":%s}`, code, quote(message), cmp.Or(detail.Get("details").Raw, "[]"))
}

// A result is what a line of an earlier run says of its request.
type result struct{ id, digest key }

// parseResult reports false for a line that is damaged, or that this package did not write.
func parseResult(line []byte) (result, bool) {
	if !json.Valid(line) {
		return result{}, false
	}
	id := gjson.GetBytes(line, "custom_id")
	if !id.Exists() {
		id = gjson.GetBytes(line, "key")
	}
	sum, err := hex.DecodeString(gjson.GetBytes(line, digestField).Str)
	if !id.Exists() || err != nil || len(sum) != len(digest{}) {
		return result{}, false
	}
	return result{keyOf(id.String()), key(sum)}, true
}

// isTorn reports whether a line can be the start of a result whose write was cut short. After
// a power cut, the part that was not written may read as zeros.
func isTorn(line []byte) bool {
	line = bytes.TrimRight(line, "\x00")
	start := string(line[:min(len(line), 32)])
	for _, opening := range resultOpenings {
		if strings.HasPrefix(start, opening) || strings.HasPrefix(opening, start) {
			return !json.Valid(line)
		}
	}
	return false
}
