package paceline

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
)

const (
	defaultMaxBuffer = 32 << 20

	// glimpse is how much is read of a body that is not needed whole.
	glimpse = 64 << 10
)

// A payload is a request's body, in a form that can be sent once or many times.
type payload struct {
	again func() (io.ReadCloser, error) // nil unless it can be replayed
	once  io.ReadCloser                 // the caller's, until it is closed or handed on
	empty bool
}

var scratch = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// load takes over the body of req, and lends inspect as much as is worth reading.
func (p *payload) load(req *http.Request, bound int64, inspect func([]byte)) error {
	kind := req.Header.Get("Content-Type")
	p.empty = req.Body == nil || req.Body == http.NoBody
	if p.empty || bound == 0 && req.GetBody == nil || strings.HasPrefix(kind, "application/grpc") {
		// The last may be a conversation, which waits for the response to go on.
		inspect(nil)
		return nil
	}

	limit := bound
	if req.ContentLength > bound || req.GetBody != nil && kind != "" && !strings.Contains(kind, "json") {
		limit = min(bound, glimpse)
	}
	buffer := new(bytes.Buffer)
	if req.GetBody != nil {
		buffer, _ = scratch.Get().(*bytes.Buffer)
		defer recycle(buffer)
	}
	if req.ContentLength > 0 {
		buffer.Grow(int(min(req.ContentLength, limit, defaultMaxBuffer)) + bytes.MinRead)
	}
	if err := fill(req.Context(), buffer, req.Body, limit); err != nil {
		return err
	}
	head := buffer.Bytes()
	inspect(head)

	switch {
	case req.GetBody != nil:
		p.again = req.GetBody
		p.close()
	case int64(len(head)) <= limit:
		p.again = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(head)), nil }
		p.close()
	default:
		p.once = struct {
			io.Reader
			io.Closer
		}{io.MultiReader(buffer, req.Body), req.Body}
	}
	return nil
}

// fill reads body until it ends or has passed limit.
func fill(ctx context.Context, buffer *bytes.Buffer, body io.ReadCloser, limit int64) error {
	if ctx.Done() != nil {
		defer context.AfterFunc(ctx, func() { _ = body.Close() })() // that ends a blocked Read
	}
	_, err := buffer.ReadFrom(io.LimitReader(body, limit+1))
	if ctx.Err() != nil {
		return ctx.Err()
	} else if err != nil {
		return fmt.Errorf("paceline: reading the request's body: %w", err)
	}
	return nil
}

func recycle(buffer *bytes.Buffer) {
	if buffer.Cap() <= 1<<20 {
		buffer.Reset()
		scratch.Put(buffer)
	}
}

func (p *payload) replayable() bool { return p.empty || p.again != nil }

// next returns the body for an attempt, which becomes the caller's to close.
func (p *payload) next() (io.ReadCloser, error) {
	if p.again == nil {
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

func (p *payload) close() {
	if p.once != nil {
		_ = p.once.Close() // all that is wanted of it has been read
		p.once = nil
	}
}
