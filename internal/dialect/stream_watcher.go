package dialect

import (
	"bytes"
	"cmp"
	"net/http"
	"strings"
	"time"
)

// A Watcher reads the body of a successful response as it goes by, for usage
// and for errors inside it. It understands JSON, arrays and lines of JSON,
// server-sent events and AWS's binary event streams. However long they are, it holds
// at most 16 KiB, and of the last kind one frame of up to 256 KiB.
//
// Call Reset before each use. A Watcher is not safe for concurrent use.
type Watcher struct {
	call    Call
	now     time.Time
	asked   span // what the headers would ask of a throttled caller
	format  format
	content bool
	verdict Verdict
	opening bool // the latest usage came in a preamble

	answer answerState
	json   scanner
	line   line
	frames frameReader
}

type format uint8

const (
	opaque format = iota
	undecided
	jsonBody
	eventStream
	binaryStream
)

// A line is the state of an event stream.
type line struct {
	field   field
	word    [32]byte // the start of the field's name, or of an event's
	wordLen int
	afterCR bool
	bare    bool // in JSON that came without "data:", as Gemini's errors do
}

type field uint8

const (
	inName field = iota
	inData
	inEvent
	inOther
)

// Reset prepares for the body of a 2xx response to c, which came at now.
func (w *Watcher) Reset(c *Call, h http.Header, now time.Time) {
	head, bill := w.json.head[:0], w.json.bill.next()
	*w = Watcher{}
	w.call, w.now, w.json.head, w.json.bill = *c, now, head, bill
	if c.API == BedrockRuntime {
		w.json.tally.readBedrockHeaders(h)
	}
	w.json.bill.readCostHeader(c, h)
	w.content = c.API == Other // of images and speech, only the bill is read
	switch contentType := first(h, "Content-Type"); {
	case c.API == Other && !c.Billed():
		return
	case mayBeJSON(contentType):
		w.format = undecided
	case hasMediaType(contentType, awsEventStream):
		w.format = binaryStream
	default:
		w.noteUnread(contentType)
	}
	w.asked = retryAfter(clock{h, now, now})
}

// mayBeJSON is lenient, because gateways mislabel. The first byte decides.
func mayBeJSON(contentType string) bool {
	if contentType == "application/json" {
		return true
	}
	contentType = strings.ToLower(contentType)
	return contentType == "" || containsAny(contentType, "json", "text/event-stream", "text/plain")
}

// Wanted reports whether there is anything to learn from more of the body.
func (w *Watcher) Wanted() bool { return w.format != opaque }

// Content reports whether the body has shown something that the caller should
// not be kept waiting for, or cannot hold an error. Preambles, pings, filler, empty
// items and errors are not content, and neither is anything that follows an error.
func (w *Watcher) Content() bool {
	return w.content || w.format == opaque && w.verdict.Kind == Success
}

// Verdict returns the meaning of the first error in the body, or Success.
func (w *Watcher) Verdict() Verdict { return w.verdict }

// Usage returns the latest usage that the response has reported, if any.
// It is what counts against a quota of tokens; see also [Watcher.Bill].
func (w *Watcher) Usage() (Usage, bool) {
	if w.call.API == Other {
		return Usage{}, false
	}
	return w.json.usage()
}

// Partial reports whether the usage so far may leave out some of the answer. Anthropic
// states the input before it answers. Gemini puts running totals in each event, and so may
// a server with OpenAI's API.
func (w *Watcher) Partial() bool {
	streaming := w.format == eventStream || w.format == jsonBody && w.call.Stream && w.call.API == GenerateContent
	hasTotals := w.call.API == GenerateContent || w.call.API == ChatCompletions
	stopped := w.json.stopped || w.answer.ended
	onlyInput := w.answer.open && w.json.tally[output] == 0
	return streaming && hasTotals && !stopped || onlyInput || w.json.depth > 0 || w.opening
}

// SeenOutput returns the tokens of the answer so far, judged by its length. It reports false
// if there may be an answer in a form that it cannot measure.
func (w *Watcher) SeenOutput() (tokens int, measured bool) {
	tokens = tokensOf(cmp.Or(w.json.deltas, w.json.text))
	return tokens, tokens > 0 || w.json.stopped || w.call.API == Other || w.call.API == Embeddings
}

// Write takes the next piece of the decompressed body. It never fails.
func (w *Watcher) Write(p []byte) (int, error) {
	n := len(p)
	if w.format == undecided {
		p = w.sniff(p)
	}
	switch w.format {
	case jsonBody:
		w.writeJSON(p)
		if w.json.stray {
			w.format = opaque
		}
	case eventStream:
		w.writeLines(p)
	case binaryStream:
		w.writeFrames(p)
	default:
	}
	w.noteBytes()
	return n, nil
}

// End marks the end of the body, so that an unfinished event is judged too.
func (w *Watcher) End() {
	w.noteEnd()
	w.endLine()
	w.endEvent()
	w.format, w.frames = opaque, frameReader{}
}

// sniff skips filler, and decides the format by the first byte after it.
func (w *Watcher) sniff(p []byte) []byte {
	for i, c := range p {
		switch c {
		case ' ', '\t', '\r', '\n', 0xEF, 0xBB, 0xBF: // or a byte order mark
			continue
		case '{', '[':
			w.format = jsonBody
		case 'd', 'e', 'i', 'r', ':': // data, event, id, retry, a comment
			w.format = eventStream
		default:
			w.format = opaque
		}
		return p[i:]
	}
	return nil
}

func (w *Watcher) writeJSON(p []byte) {
	for len(p) > 0 {
		var ended bool
		p, ended = w.json.scan(p)
		if w.json.answered {
			w.noteContent()
		}
		if ended {
			w.endDocument()
		}
	}
}

func (w *Watcher) writeLines(p []byte) {
	for len(p) > 0 {
		if w.line.afterCR && p[0] == '\n' {
			p = p[1:]
		}
		// A bounded search, or the line ending that is not in use would be
		// sought to the end of p for every line.
		part := p[:min(len(p), 4096)]
		if i := bytes.IndexByte(part, '\n'); i >= 0 {
			part = part[:i]
		}
		if i := bytes.IndexByte(part, '\r'); i >= 0 {
			part = part[:i]
		}
		w.writeLine(part)
		p, w.line.afterCR = p[len(part):], false
		if len(p) > 0 && (p[0] == '\n' || p[0] == '\r') {
			w.endLine()
			p, w.line.afterCR = p[1:], p[0] == '\r'
		}
	}
}

// writeLine takes a part of a line.
func (w *Watcher) writeLine(p []byte) {
	l := &w.line
	if l.field == inName && l.wordLen == 0 && len(p) > 0 && (l.bare || p[0] == '{') {
		l.field, l.bare = inData, true
	}
	if l.field == inName {
		name, value, found := bytes.Cut(p, []byte(":"))
		l.wordLen += copy(l.word[l.wordLen:], name)
		if !found {
			return
		}
		switch string(l.word[:l.wordLen]) {
		case "data":
			l.field = inData
		case "event":
			l.field = inEvent
		case "", "id", "retry":
			l.field = inOther
		default:
			l.field = inOther
			w.noteContent() // perhaps no event stream after all
		}
		p, l.wordLen = value, 0
	}
	switch l.field {
	case inData:
		w.writeJSON(p)
	case inEvent:
		l.wordLen += copy(l.word[l.wordLen:], p)
	default:
	}
}

func (w *Watcher) endLine() {
	switch l := &w.line; {
	case l.field == inEvent:
		w.json.label = labelOf(bytes.TrimSpace(l.word[:l.wordLen]))
	case l.field == inName && l.wordLen == 0:
		w.endEvent()
	}
	w.line = line{bare: w.line.bare && w.json.isOpen()}
}

// endEvent judges data that was not JSON, such as [DONE], or was cut short.
func (w *Watcher) endEvent() {
	if w.json.isOpen() {
		w.endDocument()
	}
	w.json.next()
}

func (w *Watcher) endDocument() {
	if w.json.counted {
		w.opening = w.json.label == preamble
	}
	w.noteDocument()
	switch s := &w.json; {
	case s.failed || s.label == failure:
		w.noteError(s.head, "")
	case !w.answer.answered: // such as {} or [DONE]
	case s.label != preamble && s.label != part && (!s.chunked || w.format == jsonBody):
		w.noteContent()
	}
	w.json.next()
}

func (w *Watcher) noteContent() { w.content = w.content || w.verdict.Kind == Success }

// noteError takes an error, and any code that came beside it.
func (w *Watcher) noteError(document []byte, code string) {
	if w.verdict.Kind != Success || w.call.API == Other {
		return
	}
	f := readFault(document, true)
	f.addCode(code)
	v := f.verdict(w.call, 0, nil, w.now)
	if v.Kind == Success {
		v = Verdict{Kind: rejected.kind, Reason: "error inside a successful response"}
	}
	// Successes carry stray Retry-After headers, so only an outright throttle heeds one.
	if v.Kind == Throttled && !w.content && w.asked.length > 0 {
		v.Wait, v.WaitGrain = w.asked.length, min(w.asked.grain, w.asked.length)
	}
	w.verdict, w.answer.code = v, f.code()
}
