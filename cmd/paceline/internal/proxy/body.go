package proxy

import (
	"cmp"
	"io"
	"math"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/labels"
	"github.com/paceline-go/paceline/internal/roundtrip/body"
	"github.com/paceline-go/paceline/resolver"
)

const (
	// DefaultBodyMemory is the default of [Proxy.BodyMemory].
	DefaultBodyMemory = 256 << 20

	// Bodies up to smallBody have a quarter of the memory to themselves, so that they never
	// wait behind images and long prompts.
	smallBody = 64 << 10

	// largestBody is the most that the Transport holds. A larger one is streamed, and sent once.
	largestBody = body.DefaultMaxBuffer
)

// bodyMemory is what the bodies of requests share, from when they are read until their answers begin.
type bodyMemory struct {
	once         sync.Once
	small, large allowance
}

// allowanceFor returns the one for a body of n bytes.
func (p *Proxy) allowanceFor(n int64) *allowance {
	m := &p.memory
	m.once.Do(func() {
		total := cmp.Or(p.BodyMemory, DefaultBodyMemory)
		m.small.size, m.large.size = total/4, total-total/4
		m.small.maxWaiting = cmp.Or(p.MaxQueue, math.MaxInt)
		m.large.maxWaiting = m.small.maxWaiting
	})
	if n <= smallBody {
		return &m.small
	}
	return &m.large
}

// A heldBody is as much of a request's body as is in memory. The zero value holds nothing.
type heldBody struct {
	bytes atomic.Pointer[[]byte] // nil once released, so that a long answer does not keep them
	claim *claim
}

// holdBody reads the body of req once there is memory for it, and makes req replayable. Until
// then the body waits unread, in the client and in the sockets.
func (c *call) holdBody(req *http.Request) error {
	if req.Body == nil || req.ContentLength > largestBody || dialect.IsTwoWay(req) {
		return nil
	}
	// A body of unknown length is taken to be small, until it turns out not to be.
	sizes := []int64{req.ContentLength}
	if req.ContentLength < 0 {
		sizes = []int64{smallBody, largestBody}
	}
	var text []byte
	for _, size := range sizes {
		if err := c.reserve(req, size); err != nil {
			return err
		}
		var err error
		text, err = c.readBody(req, text, size)
		if err != nil {
			return refusef(http.StatusBadRequest, "bad_body", "the request's body did not arrive: %v", err)
		}
		if int64(len(text)) <= size {
			c.body.keep(text)
			req.Body, req.GetBody = body.InMemory(text), c.body.open
			return nil
		}
	}
	req.Body = readCloser{io.MultiReader(body.InMemory(text), req.Body), req.Body}
	return nil
}

// reserve waits for n bytes, in place of any that the call has.
func (c *call) reserve(req *http.Request, n int64) error {
	c.queued.Start()
	defer c.queued.Stop()
	given := labels.From(req.Context())
	next := &claim{bytes: n, priority: resolver.Priority(given.Priority), tenant: given.Tenant}
	if err := c.proxy.allowanceFor(n).take(req.Context(), next); err != nil {
		return err
	}
	c.body.release()
	c.body.claim = next
	return nil
}

// readBody appends to text until the body ends, or text is longer than size. It gives up on a
// client that stops sending, since that keeps the memory from others.
func (c *call) readBody(req *http.Request, text []byte, size int64) ([]byte, error) {
	conn := http.NewResponseController(c.w)
	text = slices.Grow(text, int(req.ContentLength+1))
	for int64(len(text)) <= size {
		text = slices.Grow(text, 1)
		_ = conn.SetReadDeadline(time.Now().Add(clientPatience)) // only a test's recorder has none
		n, err := req.Body.Read(text[len(text):min(cap(text), int(size)+1)])
		text = text[:len(text)+n]
		if body.IsEOF(err) {
			break
		}
		if err != nil {
			return nil, err // the deadline stays, or the server would wait for the rest
		}
	}
	_ = conn.SetReadDeadline(time.Time{})
	return text, nil
}

// keep holds a whole body, and gives back what was reserved beyond it.
func (b *heldBody) keep(text []byte) {
	b.bytes.Store(&text)
	b.claim.shrink(int64(cap(text)))
}

// text returns nil unless the whole body is held.
func (b *heldBody) text() []byte {
	if text := b.bytes.Load(); text != nil {
		return *text
	}
	return nil
}

func (b *heldBody) open() (io.ReadCloser, error) {
	text := b.text()
	if text == nil {
		return nil, http.ErrBodyReadAfterClose
	}
	return body.InMemory(text), nil
}

func (b *heldBody) release() {
	b.bytes.Store(nil)
	if b.claim != nil {
		b.claim.shrink(0)
	}
}

type readCloser struct {
	io.Reader
	io.Closer
}
