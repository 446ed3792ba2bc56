package body

import (
	"net/http"
	"sync"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
)

var watchers = sync.Pool{New: func() any { return new(dialect.Watcher) }}

// A Watch shows a body to a dialect.Watcher, decompressing it if need be. The zero
// value watches nothing, and takes everything for content.
type Watch struct {
	watcher      *dialect.Watcher
	decompressor *pushDecompressor // nil unless the body is compressed
	blind        bool              // it cannot be decompressed
	unread       int               // pieces that the watcher did not get
}

// Start begins to watch the body of a response with the given headers.
func (w *Watch) Start(about *dialect.Call, h http.Header, now time.Time) {
	w.watcher, _ = watchers.Get().(*dialect.Watcher)
	w.watcher.Reset(about, h, now)
	if open, compressed := decoder(h); compressed {
		w.blind = open == nil
		if !w.blind && w.watcher.Wanted() {
			w.decompressor = newPushDecompressor(open, w.watcher)
		}
	}
}

// Write takes the next bytes of the body.
func (w *Watch) Write(p []byte) {
	switch {
	case w.watcher == nil || w.blind || !w.watcher.Wanted():
		w.unread += min(len(p), 1)
	case w.decompressor != nil:
		w.blind = !w.decompressor.push(p)
	default:
		_, _ = w.watcher.Write(p) // it never fails
	}
}

// Content reports whether the body has shown part of an answer.
func (w *Watch) Content() bool {
	return w.watcher == nil || w.watcher.Content() || w.blind && w.watcher.Verdict().Kind == dialect.Success
}

// Decided reports whether the body has shown either content or an error.
func (w *Watch) Decided() bool { return w.Content() || w.Verdict().Kind != dialect.Success }

// Verdict returns the error that the body has shown, or else a success.
func (w *Watch) Verdict() dialect.Verdict {
	if w.watcher == nil {
		return dialect.Verdict{}
	}
	return w.watcher.Verdict()
}

// Usage returns the tokens that the body has reported, if it has.
func (w *Watch) Usage() (dialect.Usage, bool) {
	if w.watcher == nil {
		return dialect.Usage{}, false
	}
	return w.watcher.Usage()
}

// Progress returns how much of an answer the body has shown. What cannot be read counts as one.
func (w *Watch) Progress() (p dialect.Progress) {
	if w.watcher != nil && !w.blind {
		p = w.watcher.Progress()
	}
	p.Pieces += w.unread
	return p
}

// Watcher returns what has read the body, or nil if nothing is watched.
func (w *Watch) Watcher() *dialect.Watcher { return w.watcher }

// End says that no more is coming, and whether that is because the body is whole.
func (w *Watch) End(whole bool) {
	if w.decompressor != nil {
		w.decompressor.close()
		w.decompressor = nil
	}
	if whole && w.watcher != nil {
		w.watcher.End()
	}
}

// Release ends the watch, and makes it the zero value again.
func (w *Watch) Release() {
	w.End(false)
	if w.watcher != nil {
		watchers.Put(w.watcher)
	}
	*w = Watch{}
}
