package dialect

import "strings"

// Progress is how much of an answer the body of a successful response has shown.
type Progress struct {
	Pieces int // grows with each part of the answer, and not with pings or preambles

	// Empty is set if the body of a call to a model is known to hold neither an answer nor
	// an error. An answer with no text is not empty if it gives its usage, or why it ends.
	Empty bool

	Cut     bool   // the body has ended in the middle of a document, or before its last event
	Failing bool   // an error has begun
	Code    string // of that error, as [ErrorCode] gives it
}

// answerState is what a Watcher keeps for its Progress.
type answerState struct {
	pieces   int
	answered bool // the body has shown an answer, if only one with no text
	closed   bool // an event has said that the answer is over, or given its usage
	ended    bool // the stream's last event has come
	cut      bool
	open     bool // the body has ended without the finish reason or the usage that Google's streams end with
	page     bool // the body is a web page
	code     string
}

// Progress returns what the body has shown so far.
func (w *Watcher) Progress() Progress {
	if w.call.API == Other {
		return Progress{Pieces: w.answer.pieces}
	}
	a, failing := &w.answer, w.verdict.Kind != Success || w.json.failed || w.json.label == failure
	answered := a.answered || w.json.answered || w.json.stopped
	over := w.format == opaque || a.ended // SDKs stop at a stream's last event, and never see the body end
	return Progress{
		Pieces:  a.pieces,
		Empty:   over && !answered && !failing,
		Cut:     a.cut,
		Failing: failing,
		Code:    a.code,
	}
}

// speaksJSON reports whether every answer of an API is a JSON object, or a stream of them.
func (api API) speaksJSON() bool {
	return api != Other && api != Native && api != BedrockRuntime && api != Embeddings
}

// noteUnread takes a body that will not be read because of its type. That is an answer,
// unless it is a web page, as from a firewall or a gateway in maintenance.
func (w *Watcher) noteUnread(contentType string) {
	w.answer.page = hasMediaType(contentType, "text/html")
	w.answer.answered = !w.answer.page
}

// noteBytes follows each Write. Outside streams of events, all bytes after content are progress.
// And where an API may answer in any form, all content is an answer.
func (w *Watcher) noteBytes() {
	if w.format != eventStream && w.format != binaryStream && w.content {
		w.answer.pieces++
	}
	if w.call.API.speaksJSON() || w.answer.page {
		return
	}
	w.answer.answered = w.answer.answered || w.Content()
}

// noteDocument takes the document or event that has just ended.
func (w *Watcher) noteDocument() {
	a, s := &w.answer, &w.json
	if s.label == preamble {
		return
	}
	a.pieces++
	switch {
	case s.depth > 0: // it was cut short
	case s.stray && strings.TrimSpace(string(s.head[:min(len(s.head), len("DONE] "))])) == "DONE]":
		a.closed, a.ended = true, true
	case s.counted, s.label == closing:
		a.answered, a.closed, a.ended = true, true, a.ended || s.label == closing
	case s.stray, s.answered, s.stopped, s.keyed && !s.chunked && s.label != part:
		a.answered = true
	}
}

// noteEnd takes the end of the body, before any unfinished event is judged.
func (w *Watcher) noteEnd() {
	api := w.call.API
	closes := w.format == eventStream && (api == ChatCompletions || api == Responses || api == Messages)
	streamed := w.format == eventStream || w.format == jsonBody && w.call.Stream
	w.answer.open = streamed && (api == GenerateContent && !w.json.stopped || api == Interactions && !w.answer.closed)
	w.answer.cut = w.json.depth > 0 || closes && !w.answer.closed && !w.json.stopped && !w.json.stray
}
