package paceline

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
)

var watchers = sync.Pool{New: func() any { return new(dialect.Watcher) }}

// A watch shows a body to a dialect.Watcher, decompressing it if need be. The zero
// value watches nothing, and takes everything for content.
type watch struct {
	watcher *dialect.Watcher
	tap     *tap // nil unless the body is compressed
	blind   bool // it cannot be decompressed
}

func (w *watch) start(about *dialect.Call, h http.Header, now time.Time) {
	w.watcher, _ = watchers.Get().(*dialect.Watcher)
	w.watcher.Reset(about, h, now)
	if open, compressed := decoder(h); compressed {
		w.blind = open == nil
		if !w.blind && w.watcher.Wanted() {
			w.tap = newTap(open, w.watcher)
		}
	}
}

func (w *watch) write(p []byte) {
	switch {
	case w.watcher == nil || w.blind || !w.watcher.Wanted():
	case w.tap != nil:
		w.blind = !w.tap.feed(p)
	default:
		_, _ = w.watcher.Write(p) // it never fails
	}
}

func (w *watch) content() bool {
	return w.watcher == nil || w.watcher.Content() || w.blind && w.watcher.Verdict().Kind == dialect.Success
}

// decided reports whether the body has shown either content or an error.
func (w *watch) decided() bool { return w.content() || w.verdict().Kind != dialect.Success }

func (w *watch) verdict() dialect.Verdict {
	if w.watcher == nil {
		return dialect.Verdict{}
	}
	return w.watcher.Verdict()
}

func (w *watch) usage() (dialect.Usage, bool) {
	if w.watcher == nil {
		return dialect.Usage{}, false
	}
	return w.watcher.Usage()
}

// end says that no more is coming, and whether that is because the body is whole.
func (w *watch) end(whole bool) {
	if w.tap != nil {
		w.tap.close()
		w.tap = nil
	}
	if whole && w.watcher != nil {
		w.watcher.End()
	}
}

func (w *watch) release() {
	w.end(false)
	if w.watcher != nil {
		watchers.Put(w.watcher)
	}
	*w = watch{}
}

type opener func(io.Reader) (io.Reader, error)

// decoder returns the way to decompress a body, or nil if we have none. Bodies are
// compressed only for callers that set Accept-Encoding themselves, which is too rare
// a case to make every program link a decoder for brotli or zstd.
func decoder(h http.Header) (open opener, compressed bool) {
	values := h["Content-Encoding"]
	if len(values) == 0 {
		return nil, false
	}
	switch strings.ToLower(strings.TrimSpace(strings.Join(values, ","))) {
	case "", "identity":
		return nil, false
	case "gzip", "x-gzip":
		return gunzip, true
	case "deflate":
		return func(r io.Reader) (io.Reader, error) { return zlib.NewReader(r) }, true
	default:
		return nil, true
	}
}

func gunzip(r io.Reader) (io.Reader, error) {
	z, err := gzip.NewReader(r)
	if err != nil {
		return nil, err
	}
	z.Multistream(false) // or it keeps the last bytes back until it knows that none follow
	return z, nil
}

// inflate returns as much of the start of a body as can be made out.
func inflate(head []byte, h http.Header) []byte {
	open, compressed := decoder(h)
	if !compressed {
		return head
	} else if open == nil {
		return nil
	}
	r, err := open(bytes.NewReader(head))
	if err != nil {
		return nil
	}
	text, _ := io.ReadAll(io.LimitReader(r, maxHoldBytes)) // head may end in the middle
	return text
}

// A tap turns a decompressor, which pulls, into something that can be fed. Its
// goroutine runs only while feed waits for it, and ends with close.
type tap struct {
	food   chan []byte
	hungry chan struct{} // closed when the goroutine ends
	rest   []byte
}

func newTap(open opener, to io.Writer) *tap {
	t := &tap{food: make(chan []byte), hungry: make(chan struct{})}
	go func() {
		defer close(t.hungry)
		if r, err := open(t); err == nil {
			_, _ = io.Copy(to, r) // a damaged body is for the caller to find
		}
	}()
	<-t.hungry
	return t
}

func (t *tap) Read(p []byte) (int, error) {
	for len(t.rest) == 0 {
		if t.food == nil {
			return 0, io.EOF
		}
		t.hungry <- struct{}{}
		var open bool
		t.rest, open = <-t.food
		if !open {
			t.food = nil
		}
	}
	n := copy(p, t.rest)
	t.rest = t.rest[n:]
	return n, nil
}

// feed returns once p has been digested, and reports whether more can be.
func (t *tap) feed(p []byte) bool {
	t.food <- p
	_, more := <-t.hungry
	return more
}

func (t *tap) close() {
	close(t.food)
	<-t.hungry
}
