package body

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"

	"github.com/paceline-go/paceline/internal/dialect"
)

const (
	// DefaultMaxBuffer is how much of a body is held in memory, unless the user says.
	DefaultMaxBuffer = 32 << 20

	// glimpse is how much is read of a body that is not needed whole.
	glimpse = 64 << 10
)

// A Payload is a request's body, in a form that can be sent once or many times.
type Payload struct {
	again func() (io.ReadCloser, error) // nil unless it can be replayed
	once  io.ReadCloser                 // the caller's, until it is closed or handed on
	empty bool

	compressed *compression // nil unless Load has decompressed it
}

var (
	smallBuffers, largeBuffers sync.Pool // apart, or small requests would keep a large one alive

	blocks = sync.Pool{New: func() any { return new([8 << 10]byte) }}
)

// NewPayload takes charge of a request's body, so that Close closes it.
func NewPayload(req *http.Request) Payload { return Payload{once: req.Body} }

// Load takes over the body of req, and lends inspect as much as is worth reading. With
// whole, that is all that fits the bound, whatever its type. A compressed body is lent
// decompressed, within the same bound, and one that cannot be is lent as nil.
func (p *Payload) Load(req *http.Request, bound int64, whole bool, inspect func([]byte)) error {
	p.empty = req.Body == nil || req.Body == http.NoBody
	if p.empty || bound == 0 || dialect.IsTwoWay(req) {
		inspect(nil)
		if !p.empty {
			p.again = req.GetBody
		}
		return nil
	}
	if held, ok := req.Body.(*inMemory); ok && req.GetBody != nil && int64(len(held.all)) <= bound {
		p.show(held.all, req.Header, bound, inspect)
		p.Close()
		p.again = req.GetBody
		return nil
	}

	limit := bound
	if req.ContentLength > bound || !whole && req.GetBody != nil && !mayBeJSON(req.Header) {
		limit = min(bound, glimpse)
	}
	buffer := borrow(int(min(max(req.ContentLength, 0), limit, DefaultMaxBuffer)) + bytes.MinRead)
	if err := fill(req, buffer, limit+1); err != nil {
		return err
	}
	head := buffer.Bytes()
	p.show(head, req.Header, bound, inspect)

	if int64(len(head)) > limit {
		if p.compressed != nil {
			p.compressed.inflatedLength = -1 // head may end between two of its members
		}
		p.again, p.once = req.GetBody, readCloser{io.MultiReader(buffer, req.Body), req.Body}
		return nil
	}
	p.Close()
	if getBodyMatches(req.GetBody, head) {
		p.again = req.GetBody // so a waiting call holds no second copy
		recycle(buffer)
		return nil
	}
	if cap(head) > 2*len(head)+bytes.MinRead {
		head = bytes.Clone(head)
		recycle(buffer)
	}
	p.again = replay(head)
	return nil
}

// show lends inspect the text of the start of a body.
func (p *Payload) show(head []byte, h http.Header, bound int64, inspect func([]byte)) {
	switch open, compressed := decoder(h); {
	case !compressed:
		inspect(head)
	case open == nil:
		inspect(nil)
	default:
		p.compressed = &compression{open: open}
		p.compressed.inflate(head, bound, inspect)
	}
}

// InMemory returns a request's body that Load can inspect without a copy. The request's
// GetBody must give the same bytes.
func InMemory(all []byte) io.ReadCloser { return &inMemory{bytes.NewReader(all), all} }

type inMemory struct {
	io.Reader
	all []byte
}

func (*inMemory) Close() error { return nil }

func mayBeJSON(h http.Header) bool {
	kind := h["Content-Type"]
	return len(kind) == 0 || kind[0] == "" || strings.Contains(kind[0], "json")
}

func replay(body []byte) func() (io.ReadCloser, error) {
	return func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
}

// fill reads at most n bytes of a request's body, for as long as its context lasts.
func fill(req *http.Request, buffer *bytes.Buffer, n int64) error {
	ctx, body := req.Context(), req.Body
	if ctx.Done() == nil || req.GetBody != nil && req.ContentLength > 0 {
		return read(buffer, body, n) // the latter is stored somewhere, so it does not block
	}
	done := make(chan error, 1)
	go func() { done <- read(buffer, body, n) }() // it ends with its Read, which closing the body interrupts
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func read(buffer *bytes.Buffer, body io.Reader, n int64) error {
	if _, err := buffer.ReadFrom(io.LimitReader(body, n)); err != nil {
		return fmt.Errorf("paceline: reading the request's body: %w", err)
	}
	return nil
}

// getBodyMatches reports whether getBody gives the bytes of want. It does not if middleware
// has rewritten the body, say to redact it, and left GetBody as it was.
func getBodyMatches(getBody func() (io.ReadCloser, error), want []byte) bool {
	if getBody == nil {
		return false
	}
	body, err := getBody()
	if err != nil {
		return false
	}
	defer body.Close()
	block, _ := blocks.Get().(*[8 << 10]byte)
	defer blocks.Put(block)
	for same := true; same && err == nil; {
		var n int
		n, err = body.Read(block[:])
		want, same = bytes.CutPrefix(want, block[:n])
		if same && IsEOF(err) {
			return len(want) == 0
		}
	}
	return false
}

func buffersFor(size int) *sync.Pool {
	if size > 1<<20 {
		return &largeBuffers
	}
	return &smallBuffers
}

func borrow(size int) *bytes.Buffer {
	buffer, ok := buffersFor(size).Get().(*bytes.Buffer)
	if !ok {
		buffer = new(bytes.Buffer)
	}
	buffer.Grow(size)
	return buffer
}

func recycle(buffer *bytes.Buffer) {
	buffer.Reset()
	buffersFor(buffer.Cap()).Put(buffer)
}

// Empty reports whether the request has no body.
func (p *Payload) Empty() bool { return p.empty }

// GetBody returns what [http.Request.GetBody] should be: nil unless the body can be replayed.
func (p *Payload) GetBody() func() (io.ReadCloser, error) { return p.again }

// Replayable reports whether the request can be sent more than once.
func (p *Payload) Replayable() bool { return p.empty || p.again != nil }

// Partial reports whether Load has left some of the body unread. It holds until Next is called.
func (p *Payload) Partial() bool {
	return !p.empty && p.once != nil || p.compressed != nil && p.compressed.inflatedLength < 0
}

// Lend returns a copy that has taken over whatever can be read only once.
func (p *Payload) Lend() Payload {
	lent := *p
	if !p.empty {
		p.once = nil
	}
	return lent
}

// Next returns the body for an attempt, which becomes the caller's to close.
func (p *Payload) Next() (io.ReadCloser, error) {
	if p.once != nil || p.again == nil {
		body := p.once
		if !p.empty {
			p.once = nil
		}
		return body, nil
	}
	body, err := p.again()
	if err != nil {
		return nil, fmt.Errorf("paceline: replaying the request's body: %w", err)
	}
	return body, nil
}

// Close closes the caller's body, unless that has been handed on.
func (p *Payload) Close() {
	if p.once != nil {
		_ = p.once.Close() // all that is wanted of it has been read
		p.once = nil
	}
}
