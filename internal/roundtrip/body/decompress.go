package body

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"io"
	"net/http"
	"strings"
)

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

// Inflate returns as much of the start of a body as can be made out.
func Inflate(head []byte, h http.Header) []byte {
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

// A pushDecompressor turns a decompressor, which pulls, into something that can be written to. Its
// goroutine runs only while push waits for it, and ends with close.
type pushDecompressor struct {
	input     chan []byte
	needInput chan struct{} // closed when the goroutine ends
	rest      []byte
}

func newPushDecompressor(open opener, to io.Writer) *pushDecompressor {
	d := &pushDecompressor{input: make(chan []byte), needInput: make(chan struct{})}
	go func() {
		defer close(d.needInput)
		if r, err := open(d); err == nil {
			_, _ = io.Copy(to, r) // a damaged body is for the caller to find
		}
	}()
	<-d.needInput
	return d
}

func (d *pushDecompressor) Read(p []byte) (int, error) {
	for len(d.rest) == 0 {
		if d.input == nil {
			return 0, io.EOF
		}
		d.needInput <- struct{}{}
		var open bool
		d.rest, open = <-d.input
		if !open {
			d.input = nil
		}
	}
	n := copy(p, d.rest)
	d.rest = d.rest[n:]
	return n, nil
}

// push returns once p has been decompressed, and reports whether more can be.
func (d *pushDecompressor) push(p []byte) bool {
	d.input <- p
	_, more := <-d.needInput
	return more
}

func (d *pushDecompressor) close() {
	close(d.input)
	<-d.needInput
}
