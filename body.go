package paceline

import (
	"context"
	"errors"
	"io"
	"net/http"
	"runtime"
	"sync"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/instance"
)

var errAbandoned = errors.New("paceline: the response's body was not read to its end")

// A body is a response's body on its way to the caller. It shows the bytes to a
// watcher, changing none, and frees the call's slot exactly once.
type body struct {
	source  io.ReadCloser
	permit  *instance.Permit
	ctx     context.Context         // of the attempt
	cancel  context.CancelCauseFunc // nil without timeouts
	stall   time.Duration
	backoff time.Duration
	limits  [4]dialect.Limit // room for the usual number

	mu      sync.Mutex
	unsent  instance.Report // what the headers said, until it is reported
	watch   watch
	refusal bool // the status was an error, and the slot is not the body's to free
	judged  bool
	faulted bool // an error inside the body has been reported
	ended   bool
	stop    func() bool // of the watch on ctx
	cleanup runtime.Cleanup
	timer   *time.Timer

	lookahead
}

// A handle is the body as the caller holds it. Nothing else points to it, so the
// garbage collector can tell when the caller has dropped it.
type handle struct{ *body }

func (h *handle) Read(p []byte) (int, error) {
	defer runtime.KeepAlive(h)
	return h.body.Read(p)
}

// open takes over the body of a successful response. It returns the verdict on an
// error that comes before any content, or the error if reading fails before any.
func (b *body) open(about dialect.Call, resp *http.Response, now time.Time) (dialect.Verdict, error) {
	if resp.Body == nil || resp.Body == http.NoBody {
		resp.Body = http.NoBody
		b.finish(io.EOF)
		return dialect.Verdict{}, nil
	}
	b.source = resp.Body
	b.watch.start(about, resp.Header, now)
	if !b.watch.content() {
		if resp.ContentLength < 0 && len(b.unsent.Limits) > 0 {
			// A stream can be slow to begin, and the fleet should not wait for it.
			b.permit.Report(&b.unsent)
			b.unsent.Limits = nil
		}
		b.lookAhead(resp.ContentLength)
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	b.delivered = true
	if b.early.Kind == dialect.Success && b.err != nil && b.err != io.EOF && !b.hadContent { //nolint:errorlint // EOF is never wrapped
		return dialect.Verdict{}, b.err
	}
	h := &handle{b}
	resp.Body = h
	if !b.ended {
		b.reportLocked(b.early.Kind != dialect.Success) // no slot is held during a backoff
		if b.ctx.Done() != nil {
			b.stop = context.AfterFunc(b.ctx, func() { b.finish(context.Cause(b.ctx)) })
		}
		b.cleanup = runtime.AddCleanup(h, func(b *body) { go b.Close() }, b) //nolint:errcheck // nobody is left to tell
	}
	return b.early, nil
}

// openError takes over the body of an error, and returns its start as plain text.
func (b *body) openError(resp *http.Response) []byte {
	if resp.Body == nil || resp.Body == http.NoBody {
		resp.Body, b.refusal = http.NoBody, true
		b.finish(io.EOF)
		return nil
	}
	b.source, b.refusal = resp.Body, true
	b.lookAhead(resp.ContentLength)
	resp.Body = b

	b.mu.Lock()
	defer b.mu.Unlock()
	b.delivered = true
	return inflate(b.head, resp.Header)
}

func (b *body) Read(p []byte) (int, error) {
	if n, done, err := b.readAhead(p); done {
		return n, err
	}
	n, err := b.readSource(p)
	b.mu.Lock()
	b.watch.write(p[:n])
	if err == nil && !b.ended {
		b.reportLocked(false)
	}
	b.mu.Unlock()
	if err != nil {
		b.finish(err)
	}
	return n, err
}

// readSource reads from the provider, within the stall timeout.
func (b *body) readSource(p []byte) (int, error) {
	if b.stall > 0 {
		if b.timer == nil {
			b.timer = time.AfterFunc(b.stall, func() { b.cancel(&timeoutError{"StallTimeout", b.stall}) })
		}
		b.timer.Reset(b.stall)
		defer b.timer.Stop()
	}
	returned := false
	defer func() {
		if !returned {
			b.finish(errAbandoned) // the source has panicked
		}
	}()
	n, err := b.source.Read(p)
	if returned = true; err != nil && err != io.EOF { //nolint:errorlint // EOF is never wrapped
		err = b.explain(err)
	}
	return n, err
}

// explain replaces the error of an attempt that one of our timeouts has ended.
func (b *body) explain(err error) error {
	if timeout, ok := errors.AsType[*timeoutError](context.Cause(b.ctx)); ok {
		return timeout
	}
	return err
}

func (b *body) Close() error {
	defer b.finish(errAbandoned)
	b.mu.Lock()
	closed := b.closed
	b.closed, b.head, b.err = true, nil, http.ErrBodyReadAfterClose
	b.mu.Unlock()
	if closed {
		return nil
	}
	return b.source.Close()
}

// finish ends the call, if it has not ended, because of err.
func (b *body) finish(err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.finishLocked(err)
}

func (b *body) finishLocked(err error) {
	if b.ended {
		return
	}
	b.ended = true
	if b.stop != nil {
		b.stop()
	}
	b.cleanup.Stop()

	whole := err == io.EOF //nolint:errorlint // EOF is never wrapped
	b.watch.end(whole)
	b.noteLocked()
	broke := !whole && !errors.Is(err, errAbandoned)
	if !b.refusal && (!broke || b.delivered || b.hadContent || b.early.Kind != dialect.Success) {
		b.unsent.Usage, b.unsent.HasUsage = b.watch.usage()
		// SDKs close a body after its last event, without waiting for its end.
		b.unsent.Finished = whole || b.unsent.HasUsage && !broke
		if _, stalled := errors.AsType[*timeoutError](err); stalled {
			b.unsent.Judged, b.unsent.TimedOut, b.unsent.Verdict, b.judged = true, true, dialect.Verdict{Kind: dialect.Failed}, true
		}
		b.reportLocked(true)
	}
	b.watch.release()
	if b.cancel != nil {
		b.cancel(nil)
	}
}

// reportLocked tells the fleet whatever is new.
func (b *body) reportLocked(release bool) {
	if b.refusal {
		return
	}
	r := &b.unsent
	r.Release, r.Backoff = release, b.backoff
	verdict := b.watch.verdict()
	fault := verdict.Kind != dialect.Success && !b.faulted
	if !b.judged && (b.watch.content() && b.source != nil || r.Finished && !fault) {
		r.Judged, b.judged = true, true
		if fault { // it came after content, so the success is news of its own
			b.permit.Report(&instance.Report{At: r.At, Limits: r.Limits, Judged: true})
			r.Limits = nil
		}
	}
	if fault {
		r.Judged, r.Verdict, r.At, b.judged, b.faulted = true, verdict, time.Now(), true, true
	}
	if r.Judged || r.Release || len(r.Limits) > 0 {
		b.permit.Report(r)
		*r = instance.Report{}
	}
}
