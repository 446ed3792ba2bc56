package roundtrip

import (
	"cmp"
	"io"
	"net/http"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/roundtrip/body"
)

// attempt discards the previous outcome, and sends the request once. The permit is
// released by the time it returns, even by a panic, unless the response's body has
// taken that over.
func (c *call) attempt(permit *engine.Permit, previous *outcome, suspect bool) (o outcome) {
	t, base := &c.config, c.base()
	x := &exchange{meter: meter{permit: permit}}
	cost := &x.meter.cost
	cost.NotRun = true // until the request is sent
	x.meter.news.Suspect = suspect
	x.meter.news.PassedOver = c.passedOver >= mostPassedOver
	x.ctx = c.config.admit(x.wire.Start(c.req.Context(), t.AttemptTimeout, t.StallTimeout), c.engine)
	if permit.Budgeted() {
		x.ctx.Context = x.conn.attach(x.wire.Context())
	}
	defer func() {
		o.permit, o.exchange, o.fault = permit, x, o.whoseFault(c.req.Context().Err() != nil)
		if o.resp == nil {
			defer x.meter.update(x.meter.releaseLocked)
			_ = x.wire.Close() // nobody will read it
		}
	}()

	previous.discard()
	req, err := c.request(&x.ctx, base)
	if err != nil {
		return final(err)
	}
	cost.NotRun = req.Context().Err() != nil
	resp, err := x.wire.Send(base, req) //nolint:bodyclose // the wire has it
	if err != nil {
		cost.NotRun = cost.NotRun || x.conn.neverConnected() || judge.NeverSent(err) || judge.Malformed(err)
		return c.broken(&x.meter, err)
	}
	cost.NotRun = judge.Judgment{Status: resp.StatusCode}.NotRun()
	return c.receive(x, resp)
}

// broken ends an attempt that gave the caller nothing.
func (c *call) broken(m *meter, err error) outcome {
	o := final(err)
	if j := judge.Error(err); c.req.Context().Err() == nil && j.Kind != dialect.Final {
		o.Kind, o.TimedOut = dialect.Failed, j.TimedOut
	}
	m.news.Judged, m.news.Verdict, m.news.TimedOut = true, o.Verdict, o.TimedOut
	return o
}

// receive judges a response by its status, its headers and the start of its body.
func (c *call) receive(x *exchange, original *http.Response) outcome {
	b, m, now := newBody(x, original, c.req), &x.meter, time.Now()
	resp := &b.resp
	x.ahead.Source, m.left = x, resp.ContentLength
	if c.detour != nil {
		x.ahead.Hold = c.detour.hold
	}
	m.news.Time = now
	m.news.Allowances = dialect.ReadAllowances(resp.Header, m.permit.Admitted(), now)
	refused := resp.StatusCode >= http.StatusBadRequest
	if refused || c.pinned || !c.about.MaybeLong { // or the figures may be another lane's, and nothing tells
		m.news.HasHeaders = true
		m.news.Limits = dialect.ReadLimits(m.limits[:0], &c.about, resp.Header, m.permit.Admitted(), now)
	}
	if owner := dialect.OwnerOf(&c.about, resp.Header); owner != (dialect.Scope{}) && !refused && !c.pinned && c.ask.Shared == "" {
		m.permit.OwnedBy(owner)
	}

	switch {
	case refused:
		return c.refused(x, resp, now)
	case resp.StatusCode == http.StatusSwitchingProtocols, x.wire.Body() == http.NoBody:
		// The first has a connection for a body, which is no longer a call and must
		// stay writable.
		resp.Body = x.wire.Body()
		x.wire.HangUp()
		m.end(io.EOF)
	case c.req.Method == http.MethodHead, resp.ProtoMajor >= 2 && resp.ContentLength == 0:
		m.end(io.EOF) // HTTP/2 does not use NoBody
	case dialect.IsSubscription(c.req, resp.Header):
		m.end(errAbandoned) // it may be waiting for a call that needs its slot, and is no sample of latency
	default:
		if err := c.lookForError(x, resp, now); err != nil {
			return c.broken(m, err)
		}
		if verdict := m.watch.Verdict(); verdict.Kind != dialect.Success && !m.watch.Content() {
			m.news.Time = time.Now()
			o := judged(resp, verdict)
			o.code = m.watch.Progress().Code
			m.reject(verdict)
			return o
		}
	}
	o := judged(resp, dialect.Verdict{})
	o.empty = c.holdsNoAnswer(x, resp)
	if o.empty && c.detour != nil {
		m.end(errAbandoned) // the call will need a slot elsewhere
	}
	if m.follow(x.wire.Context()) {
		b.closeIfDropped()
	}
	return o
}

// holdsNoAnswer reports whether a call to a model has got a success that is none: an empty
// body, a web page, or a redirect that would turn it into a GET, as to a login page.
func (c *call) holdsNoAnswer(x *exchange, resp *http.Response) bool {
	if c.about.API == dialect.Other {
		return false
	}
	switch resp.StatusCode {
	case http.StatusOK:
		m := &x.meter
		unread := m.watch.Watcher() == nil && body.IsEOF(m.err)
		return unread || m.watch.Progress().Empty
	case http.StatusNoContent, http.StatusMovedPermanently, http.StatusFound:
		return true
	}
	return false
}

// lookForError reads a successful response until it shows content or an error,
// within the bounds of a lookahead. It fails if the body breaks before either.
func (c *call) lookForError(x *exchange, resp *http.Response, now time.Time) error {
	m := &x.meter
	m.watch.Start(&c.about, resp.Header, now)
	if m.watch.Decided() {
		return nil
	}
	if resp.ContentLength < 0 && len(m.news.Limits) > 0 {
		m.update(m.recordLocked) // a stream can be slow to begin, and the fleet should not wait for it
	}
	err := x.ahead.Fill(x.wire.Context(), resp.ContentLength, func() bool { return m.err != nil || m.watch.Decided() })
	if err = cmp.Or(m.err, err); err == nil || body.IsEOF(err) || m.watch.Decided() {
		return nil
	}
	return x.wire.Explain(err)
}

// refused judges a response with an error status, and frees its slot.
func (c *call) refused(x *exchange, resp *http.Response, now time.Time) outcome {
	m := &x.meter
	if x.wire.Body() != http.NoBody {
		// If this is cut short, the status and the headers still say enough.
		_ = x.ahead.Fill(x.wire.Context(), resp.ContentLength, func() bool { return m.err != nil })
	}
	text := body.Inflate(x.ahead.Head(), resp.Header)
	verdict := dialect.ReadVerdict(c.about, resp.StatusCode, resp.Header, text, now)
	if r := &m.news; verdict.Kind == dialect.Throttled {
		stated := len(r.Limits)
		r.Limits = dialect.BodyLimits(r.Limits, text)
		r.FromBody = len(r.Limits) - stated
		if verdict.Inferred && m.permit.ResetMisleads(r.Limits) {
			verdict.Wait, verdict.WaitGrain = 0, 0 // backoff finds when there is room
		}
	}
	o := judged(resp, verdict)
	o.keyRejected = verdict.Kind == dialect.Final && dialect.RejectsKey(resp.StatusCode, resp.Header, text)
	if c.detour != nil {
		o.code = dialect.ErrorCode(resp.Header, text)
	}
	m.news.TimedOut = o.TimedOut
	if !c.pinned && dialect.RefusedAsLong(&c.about, resp.StatusCode, text) {
		// All that it says is about another pool, in which any retry then waits.
		m.news.HasHeaders, m.news.Limits, m.news.FromBody = false, nil, 0
		verdict = dialect.Verdict{Kind: dialect.TooLarge}
		c.about.Lane, c.about.MaybeLong = dialect.LaneLong, false
		c.engine.Namer.Name(&c.ask, &c.about)
	}
	m.reject(verdict)
	return o
}
