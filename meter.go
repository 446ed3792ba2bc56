package paceline

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/instance"
)

var errAbandoned = errors.New("paceline: the response's body was not read to its end")

// A meter holds the permit of one attempt. It tells the fleet what the response
// shows as it goes by, and frees the slot exactly once.
//
// Until follow is called, it belongs to the goroutine of RoundTrip and reports
// nothing by itself.
type meter struct {
	mu     sync.Mutex
	permit *instance.Permit // nil once it is released
	news   instance.Report  // what has not been reported yet
	limits [4]dialect.Limit // room for the usual number
	watch  watch
	left   int64 // bytes to come, if the response says how many
	err    error // why no more is coming: io.EOF if the body is whole

	following bool
	served    bool        // the success has been reported
	faulted   bool        // an error inside the body has been reported
	unhook    func() bool // from the context
}

// see takes the result of a Read of the body.
func (m *meter) see(p []byte, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.permit == nil || m.err != nil {
		return
	}
	m.watch.write(p)
	if m.left -= int64(len(p)); m.left == 0 && len(p) > 0 {
		err = io.EOF // decoders stop at the last byte, without asking for the end
	}
	if m.err = err; err != nil {
		m.watch.end(isEOF(err))
	}
	if m.following {
		m.reportLocked()
	}
}

// end says that no more of the body will be seen, because of err.
func (m *meter) end(err error) { m.see(nil, err) }

// follow reports what has been seen, and from now on whatever is new. It returns
// whether the slot is still held, which it then is no longer than ctx lasts.
func (m *meter) follow(ctx context.Context) (held bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.following = true
	m.reportLocked()
	if m.permit != nil && ctx.Done() != nil {
		m.unhook = context.AfterFunc(ctx, func() { m.end(context.Cause(ctx)) })
	}
	return m.permit != nil
}

func (m *meter) reportLocked() {
	r, verdict := &m.news, m.watch.verdict()
	if m.err != nil {
		r.Usage, r.HasUsage = m.watch.usage()
		// SDKs close a body after its last event, without waiting for its end.
		r.Finished = isEOF(m.err) || r.HasUsage && errors.Is(m.err, errAbandoned)
	}
	if !m.served && (m.watch.content() || r.Finished && verdict.Kind == dialect.Success) {
		m.served, r.Judged = true, true
	}

	_, stalled := errors.AsType[*timeoutError](m.err)
	if stalled && verdict.Kind == dialect.Success {
		verdict.Kind, r.TimedOut = dialect.Failed, true
	}
	if !m.faulted && verdict.Kind != dialect.Success {
		if r.Judged { // the error came after content, so the success is news of its own
			m.permit.Report(&instance.Report{At: r.At, Limits: r.Limits, Judged: true})
			r.Limits = nil
		}
		m.faulted, r.Judged, r.Verdict, r.At = true, true, verdict, time.Now()
	}

	if m.err != nil {
		m.release()
	} else if r.Judged || len(r.Limits) > 0 {
		m.send()
	}
}

// send reports the news.
func (m *meter) send() {
	m.permit.Report(&m.news)
	m.news = instance.Report{Backoff: m.news.Backoff, Throttles: m.news.Throttles}
}

// reject ends an attempt that has no answer to follow.
func (m *meter) reject(verdict dialect.Verdict) {
	m.news.Judged, m.news.Verdict = true, verdict
	m.news.Usage, m.news.HasUsage = m.watch.usage()
	m.release()
}

// release frees the slot, if it is held, and reports the news with that.
func (m *meter) release() {
	permit := m.permit
	if permit == nil {
		return
	}
	if m.unhook != nil {
		m.unhook()
	}
	m.watch.release()
	m.permit, m.news.Release = nil, true
	permit.Report(&m.news)
}
