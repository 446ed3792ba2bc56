package roundtrip

import (
	"net/http"
	"runtime"
	"sync/atomic"

	"github.com/paceline-go/paceline/internal/roundtrip/body"
)

// An exchange is the part of an attempt that outlives RoundTrip. The response's
// bytes go from the wire through the lookahead to the caller, unchanged, and the
// meter sees them on the way.
type exchange struct {
	ctx    admitted // the wire's, as the request carries it
	wire   body.Wire
	conn   connTrace
	ahead  body.Lookahead
	meter  meter
	closed atomic.Bool
}

func (x *exchange) Read(p []byte) (int, error) { return x.wire.Read(p) }

func (x *exchange) See(p []byte, err error) {
	if x.meter.see(p, err); err != nil {
		x.wire.HangUp()
	}
}

func (x *exchange) close() error {
	if x.closed.Swap(true) {
		return nil
	}
	defer x.meter.end(errAbandoned)
	return x.wire.Close()
}

// A responseBody is an exchange as the caller holds it. Only the caller points to it, so
// the garbage collector can tell when it has been dropped. That is why the caller's
// response is a copy: net/http holds on to the original while it is being read.
type responseBody struct {
	x        *exchange
	resp     http.Response
	original *http.Response
	cleanup  runtime.Cleanup
}

func newBody(x *exchange, original *http.Response, req *http.Request) *responseBody {
	b := &responseBody{x: x, resp: *original, original: original}
	b.resp.Body, b.resp.Request = b, req
	if b.resp.Header == nil {
		b.resp.Header = make(http.Header)
	}
	return b
}

// closeIfDropped keeps a caller that forgets the body from holding a slot for good.
func (b *responseBody) closeIfDropped() {
	b.cleanup = runtime.AddCleanup(b, func(x *exchange) {
		go func() { _ = x.close() }() // it may block, and a cleanup must not
	}, b.x)
}

func (b *responseBody) Read(p []byte) (int, error) {
	if b.x.closed.Load() {
		return 0, http.ErrBodyReadAfterClose
	}
	returned := false
	defer func() {
		if !returned {
			b.x.meter.end(errAbandoned) // something below has panicked
		}
		runtime.KeepAlive(b)
	}()
	n, err := b.x.ahead.Read(p)
	if returned = true; body.IsEOF(err) && b.original.Trailer != nil {
		b.resp.Trailer = b.original.Trailer
	}
	return n, err
}

func (b *responseBody) Close() error {
	b.cleanup.Stop()
	return b.x.close()
}
