package roundtrip

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/roundtrip/body"
	"github.com/paceline-go/paceline/internal/spend"
)

var errAbandoned = errors.New("paceline: the response's body was not read to its end")

// A meter holds the permit of one attempt. It tells the fleet what the response
// shows as it goes by, and frees the slot exactly once.
//
// Until follow is called, it belongs to the goroutine of RoundTrip and reports
// nothing by itself.
type meter struct {
	mu     sync.Mutex
	permit *engine.Permit   // nil once it is released
	news   control.Report   // what has not been reported yet
	limits [4]dialect.Limit // room for the usual number
	watch  body.Watch
	left   int64 // bytes to come, if the response says how many
	err    error // why no more is coming: io.EOF if the body is whole

	shown dialect.Progress // by the body, as of the permit's release
	cost  spend.Outcome    // does not change once the permit is released

	rejection rejection // of the option that asks for usage, if the attempt had that

	following bool
	recorded  bool        // the permit has news that it has not published
	served    bool        // the success has been reported
	faulted   bool        // an error inside the body has been reported
	unhook    func() bool // from the context
}

// update runs change under the lock, and then starts the round for whatever it has
// recorded. That can run the user's hooks, which may close the body.
func (m *meter) update(change func()) {
	m.mu.Lock()
	permit := m.permit
	change()
	recorded, released := m.recorded, m.permit == nil
	m.recorded = false
	m.mu.Unlock()
	if recorded {
		permit.Publish(released, &m.cost)
	}
}

// see takes the result of a Read of the body.
func (m *meter) see(p []byte, err error) {
	m.update(func() {
		if m.permit == nil || m.err != nil {
			return
		}
		m.watch.Write(p)
		m.left -= int64(len(p))
		m.err = err
		if m.left == 0 && len(p) > 0 {
			m.err = io.EOF // decoders stop at the last byte, without asking for the end
		}
		if m.err != nil {
			m.watch.End(body.IsEOF(m.err))
		}
		if m.following {
			m.reportLocked()
		}
	})
}

// end says that no more of the body will be seen, because of err.
func (m *meter) end(err error) { m.see(nil, err) }

// follow reports what has been seen, and from now on whatever is new. It returns
// whether the slot is still held, which it then is no longer than ctx lasts.
func (m *meter) follow(ctx context.Context) (held bool) {
	m.update(func() {
		m.following = true
		m.reportLocked()
		held = m.permit != nil
		if held && ctx.Done() != nil {
			m.unhook = context.AfterFunc(ctx, func() { m.end(context.Cause(ctx)) })
		}
	})
	return held
}

// reject ends an attempt that has no answer to follow.
func (m *meter) reject(verdict dialect.Verdict) {
	m.update(func() {
		m.news.Judged, m.news.Verdict = true, verdict
		m.news.Usage, m.news.HasUsage = m.watch.Usage()
		m.releaseLocked()
	})
}

func (m *meter) reportLocked() {
	r, verdict := &m.news, m.watch.Verdict()
	if m.err != nil {
		r.Usage, r.HasUsage = m.watch.Usage()
		// SDKs close a body after its last event, without waiting for its end.
		r.Finished = body.IsEOF(m.err) || r.HasUsage && errors.Is(m.err, errAbandoned)
	}
	if !m.served && (m.watch.Content() || r.Finished && verdict.Kind == dialect.Success) {
		m.served, r.Judged = true, true
	}

	_, stalled := errors.AsType[*body.TimeoutError](m.err)
	if stalled && verdict.Kind == dialect.Success {
		verdict.Kind, r.TimedOut = dialect.Failed, true
	}
	if !m.faulted && verdict.Kind != dialect.Success {
		if r.Judged { // the error came after content, so the success is news of its own
			m.permit.Record(&control.Report{Time: r.Time, HasHeaders: r.HasHeaders, Limits: r.Limits, Judged: true})
			r.HasHeaders, r.Limits = false, nil
		}
		m.faulted = true
		r.Judged, r.Verdict, r.Time = true, verdict, time.Now()
	}

	if m.err != nil {
		m.releaseLocked()
	} else if r.Judged || len(r.Limits) > 0 {
		m.recordLocked()
	}
}

// recordLocked hands the news to the permit.
func (m *meter) recordLocked() {
	m.recorded = m.permit.Record(&m.news)
	m.news = control.Report{Suspect: m.news.Suspect, PassedOver: m.news.PassedOver}
}

// releaseLocked frees the slot, if it is held, and records the news with that.
func (m *meter) releaseLocked() {
	if m.permit == nil {
		return
	}
	if m.unhook != nil {
		m.unhook()
	}
	m.watch.End(false)
	m.finishCostLocked()
	m.shown = m.watch.Progress()
	m.watch.Release()
	m.news.Release = true
	m.recordLocked()
	m.permit = nil
}
