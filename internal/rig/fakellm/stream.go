package fakellm

import (
	"context"
	"io"
	"sync"
	"time"
)

// maxPieces bounds the text events of a stream, so that a long answer stays cheap.
const maxPieces = 8

// A stream is the body of a streamed answer. The opening events are due at once and the
// pieces of text evenly over the latency, the last together with the closing events.
type stream struct {
	ctx       context.Context
	p         *Provider
	x         *exchange
	unwatch   func() bool
	closed    chan struct{}
	closeOnce sync.Once

	pieces, sent int
	buf, unread  []byte
}

func newStream(ctx context.Context, p *Provider, x *exchange) *stream {
	s := &stream{ctx: ctx, p: p, x: x, closed: make(chan struct{}), pieces: min(x.output, maxPieces)}
	s.unwatch = context.AfterFunc(ctx, func() { p.end(x, true) })
	s.buf = x.appendOpening(make([]byte, 0, 1024))
	s.unread = s.buf
	return s
}

func (s *stream) Read(b []byte) (int, error) {
	var wait time.Duration
	if len(s.unread) == 0 {
		if s.sent == s.pieces {
			return 0, io.EOF
		}
		due := s.x.latency * time.Duration(s.sent+1) / time.Duration(s.pieces)
		wait = time.Until(s.x.began.Add(due))
	}
	if err := sleep(s.ctx, wait, s.closed); err != nil {
		s.end(true)
		return 0, err
	}
	if len(s.unread) == 0 {
		s.produce()
	}
	n := copy(b, s.unread)
	s.unread = s.unread[n:]
	return n, nil
}

func (s *stream) produce() {
	from := s.x.output * s.sent / s.pieces
	s.sent++
	to := s.x.output * s.sent / s.pieces
	s.buf = s.x.appendPiece(s.buf[:0], s.sent, from, to)
	if s.sent == s.pieces {
		s.buf = s.x.appendClosing(s.buf, s.pieces)
		s.end(false)
	}
	s.unread = s.buf
}

// Close may be called while a Read is waiting, and ends it.
func (s *stream) Close() error {
	s.closeOnce.Do(func() { close(s.closed) })
	s.end(true)
	return nil
}

func (s *stream) end(abandoned bool) {
	s.unwatch()
	s.p.end(s.x, abandoned)
}
