package roundtrip

import (
	"bytes"
	"io"
	"net/http"
	"strings"

	"github.com/paceline-go/paceline/internal/dialect"
)

// Providers quote a key in their errors, and SDKs put those in theirs. So a target's key is
// replaced by as many stars, which keeps lengths and offsets true.

const (
	// A key shorter than minHidden is a placeholder, such as "x", and is left alone.
	minHidden = 8

	// One shorter than minSecret may be a word, such as "lm-studio", that an answer holds by
	// chance. It is hidden only in errors.
	minSecret = 20
)

func hideKey(text, key string) string {
	if len(key) < minHidden || !strings.Contains(text, key) {
		return text
	}
	return strings.ReplaceAll(text, key, strings.Repeat("*", len(key)))
}

// withoutKey drops an error's code if that is, or holds, any of the key.
func withoutKey(code, key string) string {
	for i := 0; i+minHidden <= len(code); i++ {
		if strings.Contains(key, code[i:i+minHidden]) {
			return ""
		}
	}
	return code
}

// A redactedError stands for one whose text has a key in it.
type redactedError struct {
	text string
	err  error
}

func (e *redactedError) Error() string { return e.text }
func (e *redactedError) Unwrap() error { return e.err }

func hideKeyInError(err error, key string) error {
	if text := hideKey(err.Error(), key); text != err.Error() {
		return &redactedError{text, err}
	}
	return err
}

// redact hides a key in the status line, the headers and the body of an attempt's response.
func redact(o *outcome, key string) {
	if len(key) < minHidden {
		return
	}
	always := len(key) >= minSecret || o.Kind != dialect.Success || o.Status >= http.StatusMultipleChoices
	if always {
		o.resp.Status = hideKey(o.resp.Status, key)
		for _, values := range o.resp.Header {
			for i := range values {
				values[i] = hideKey(values[i], key)
			}
		}
	}
	if !o.hasBody() {
		return
	}
	r := &redactor{ReadCloser: o.resp.Body, key: key, spellings: [][]byte{[]byte(key)}}
	if escaped := strings.ReplaceAll(key, "/", `\/`); escaped != key {
		r.spellings = append(r.spellings, []byte(escaped)) // as some write it in JSON
	}
	if !always {
		r.meter = &o.exchange.meter
	}
	o.resp.Body = r
}

// A redactor hides a key in a body, in whatever pieces that comes. It holds back only the
// bytes at the end of a piece that may be the start of the key.
type redactor struct {
	io.ReadCloser
	key       string
	spellings [][]byte
	meter     *meter // if set, nothing is hidden until it has seen an error begin

	held  []byte
	ready int // of the bytes held, those that may be passed on
	err   error
}

func (r *redactor) Read(p []byte) (int, error) {
	for r.ready == 0 && r.err == nil && len(p) > 0 {
		n, err := r.ReadCloser.Read(p)
		if err != nil {
			r.err = hideKeyInError(err, r.key)
		}
		if r.meter != nil && !r.meter.sighting().Failing {
			return n, r.err
		}
		r.meter = nil
		if len(r.held) == 0 && r.hide(p[:n]) == n {
			return n, r.err
		}
		r.held = append(r.held, p[:n]...)
		r.ready = r.hide(r.held)
	}
	n := copy(p, r.held[:r.ready])
	r.held, r.ready = r.held[n:], r.ready-n
	if len(r.held) > 0 {
		return n, nil
	}
	return n, r.err
}

// hide changes text in place, and returns how much of it may be passed on.
func (r *redactor) hide(text []byte) (ready int) {
	ready = len(text)
	for _, key := range r.spellings {
		for rest, i := text, bytes.Index(text, key); i >= 0; i = bytes.Index(rest, key) {
			copy(rest[i:], strings.Repeat("*", len(key)))
			rest = rest[i+len(key):]
		}
		for from := max(0, len(text)-len(key)+1); from < ready && r.err == nil; from++ {
			if text[from] == key[0] && bytes.HasPrefix(key, text[from:]) {
				ready = from
			}
		}
	}
	return ready
}
