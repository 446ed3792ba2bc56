package body

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"io"
	"net/http"
	"strings"
)

// A Decoder decompresses one content encoding. The reader that it returns is never closed.
type Decoder func(io.Reader) (io.Reader, error)

// decoders holds the encodings of the standard library. Others are too rare to make every
// program link a decoder for them.
var decoders = map[string]Decoder{
	"gzip":    gunzip,
	"x-gzip":  gunzip,
	"deflate": func(r io.Reader) (io.Reader, error) { return zlib.NewReader(r) },
}

// RegisterDecoder adds a content encoding, by its name in lower case. It is for init functions.
func RegisterDecoder(encoding string, open Decoder) { decoders[encoding] = open }

func gunzip(r io.Reader) (io.Reader, error) { return gzip.NewReader(r) }

// decoder returns the way to decompress a body, or nil if we have none.
func decoder(h http.Header) (open Decoder, compressed bool) {
	values := h["Content-Encoding"]
	if len(values) == 0 {
		return nil, false
	}
	encoding := strings.ToLower(strings.TrimSpace(strings.Join(values, ",")))
	return decoders[encoding], encoding != "" && encoding != "identity"
}

// IsCompressed reports whether a body with these headers is.
func IsCompressed(h http.Header) bool {
	_, compressed := decoder(h)
	return compressed
}

// CanDecodeAll reports whether there is a decoder for each encoding that an Accept-Encoding allows.
func CanDecodeAll(accepted []string) bool {
	for entry := range strings.SplitSeq(strings.Join(accepted, ","), ",") {
		name, _, _ := strings.Cut(entry, ";")
		name = strings.ToLower(strings.TrimSpace(name))
		if name != "" && name != "identity" && decoders[name] == nil {
			return false
		}
	}
	return true
}

// A compression describes a request's compressed body.
type compression struct {
	open           Decoder
	inflatedLength int64 // -1 if it is not known
}

// inflate lends inspect the text of the start of a compressed body, up to a byte more than bound.
func (c *compression) inflate(head []byte, bound int64, inspect func([]byte)) {
	text := borrow(len(head))
	defer recycle(text)
	err := read(text, &inflater{source: bytes.NewReader(head), open: c.open}, bound+1)
	c.inflatedLength = int64(text.Len())
	if err != nil || c.inflatedLength > bound {
		c.inflatedLength = -1 // head may end in the middle, and damage is for the server to find
	}
	inspect(text.Bytes())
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

func newPushDecompressor(open Decoder, to io.Writer) *pushDecompressor {
	d := &pushDecompressor{input: make(chan []byte), needInput: make(chan struct{})}
	go func() {
		defer close(d.needInput)
		r, err := open(d)
		if err != nil {
			return // a damaged body is for the caller to find
		}
		if z, ok := r.(*gzip.Reader); ok {
			z.Multistream(false) // or it keeps the last bytes back until it knows that none follow
		}
		_, _ = io.Copy(to, r)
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
