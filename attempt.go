package paceline

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/instance"
	"github.com/paceline-go/paceline/internal/setting"
	"github.com/paceline-go/paceline/retry"
)

// An outcome is the end of one attempt: a response or an error.
type outcome struct {
	resp     *http.Response
	err      error
	verdict  dialect.Verdict
	decision retry.Decision
}

func (o *outcome) status() int {
	if o.resp == nil {
		return 0
	}
	return o.resp.StatusCode
}

// failed reports whether the server or the network is to blame.
func (o *outcome) failed() bool {
	return o.status() != http.StatusTooManyRequests && (o.verdict.Kind == dialect.Failed || o.verdict.Kind == dialect.Overloaded)
}

func (o *outcome) discard() {
	if o.resp != nil {
		_ = o.resp.Body.Close() // nobody will read it
	}
}

// or returns the outcome for a call that cannot go on because of err. What the
// provider last said is of more use than that, unless the caller has gone.
func (o *outcome) or(err error) outcome {
	if (o.resp != nil || o.err != nil) && !errors.Is(err, context.Canceled) {
		return *o
	}
	o.discard()
	return outcome{err: err, verdict: dialect.Verdict{Kind: dialect.Final}}
}

func (o *outcome) deliver() (*http.Response, error) {
	if o.resp == nil {
		return nil, o.err
	}
	if kind := o.verdict.Kind; kind != dialect.Success && (kind != dialect.Final || o.resp.StatusCode >= 500) {
		o.resp.Header.Set("X-Should-Retry", "false")
	}
	return o.resp, nil
}

func judged(resp *http.Response, v dialect.Verdict) outcome {
	o := outcome{resp: resp, verdict: v}
	switch {
	case v.NoRetry:
	case v.Kind == dialect.Throttled, v.Kind == dialect.Overloaded && resp.StatusCode == http.StatusTooManyRequests:
		o.decision = retry.Decision{Class: retry.Throttled, Wait: v.Wait}
	case v.Kind == dialect.Failed, v.Kind == dialect.Overloaded:
		o.decision = retry.Decision{Class: retry.Failed, Wait: v.Wait}
	}
	return o
}

// A timeoutError is the end of an attempt by one of the Transport's timeouts.
type timeoutError struct {
	setting string
	after   time.Duration
}

func (e *timeoutError) Error() string {
	return fmt.Sprintf("paceline: the provider was silent for the %s of %v", e.setting, e.after)
}
func (e *timeoutError) Timeout() bool { return true }
func (e *timeoutError) Unwrap() error { return context.DeadlineExceeded }

// attempt sends the request once. The permit is released by the time it returns,
// even by a panic, unless the response's body has taken that over.
func (c *call) attempt(permit *instance.Permit) outcome {
	t, base := c.transport, c.transport.base()
	b := &body{permit: permit, ctx: c.req.Context(), stall: t.StallTimeout}
	b.backoff = max(time.Millisecond, setting.Resolve(t.Retry.BaseDelay, setting.DefaultBackoff, 0))
	if t.AttemptTimeout > 0 || t.StallTimeout > 0 {
		b.ctx, b.cancel = context.WithCancelCause(b.ctx)
	}
	answered := false
	defer func() {
		if !answered {
			b.finish(errAbandoned)
		}
	}()

	req, err := c.request(b.ctx, base)
	if err != nil {
		return outcome{err: err, verdict: dialect.Verdict{Kind: dialect.Final}}
	}
	var timer *time.Timer
	if t.AttemptTimeout > 0 {
		timer = time.AfterFunc(t.AttemptTimeout, func() { b.cancel(&timeoutError{"AttemptTimeout", t.AttemptTimeout}) })
	}
	resp, err := base.RoundTrip(req) //nolint:bodyclose // it is the caller's, or discard closes it
	if timer != nil {
		timer.Stop()
	}
	if err == nil && resp == nil {
		err = fmt.Errorf("paceline: %T returned neither a response nor an error", base)
	}
	if err != nil {
		return c.broken(b, b.explain(err))
	}

	resp.Request = c.req
	if resp.Header == nil {
		resp.Header = make(http.Header)
	}
	o := c.receive(b, resp)
	answered = true
	return o
}

// broken ends an attempt that gave the caller nothing.
func (c *call) broken(b *body, err error) outcome {
	o := outcome{err: err, verdict: dialect.Verdict{Kind: dialect.Final}}
	if c.req.Context().Err() == nil {
		if o.decision = retry.Classify(err); o.decision.Class != retry.Final {
			o.decision, o.verdict.Kind = retry.Decision{Class: retry.Failed}, dialect.Failed
		}
	}
	b.permit.Report(&instance.Report{Judged: true, Verdict: o.verdict, TimedOut: o.failed() && timedOut(err), Release: true})
	return o
}

func timedOut(err error) bool {
	timeout, ok := errors.AsType[interface {
		error
		Timeout() bool
	}](err)
	return ok && timeout.Timeout()
}

// receive judges a response by its status, its headers and the start of its body.
func (c *call) receive(b *body, resp *http.Response) outcome {
	now := time.Now()
	b.unsent = instance.Report{At: now, Limits: dialect.ReadLimits(b.limits[:0], c.about, resp.Header, b.permit.Admitted(), now)}

	if resp.StatusCode == http.StatusSwitchingProtocols {
		// The body is a connection, which is no longer a call and must stay writable.
		b.permit.Report(&instance.Report{At: now, Limits: b.unsent.Limits, Judged: true, Release: true})
		return outcome{resp: resp}
	}
	if resp.StatusCode >= http.StatusBadRequest {
		return c.refused(b, resp, now)
	}

	verdict, err := b.open(c.about, resp, now)
	if err != nil {
		_ = resp.Body.Close() // it has failed already
		return c.broken(b, err)
	}
	return judged(resp, verdict)
}

// refused judges a response with an error status, and frees its slot.
func (c *call) refused(b *body, resp *http.Response, now time.Time) outcome {
	text := b.openError(resp)
	report := b.unsent
	report.Judged, report.Release, report.Backoff = true, true, b.backoff
	report.Verdict = dialect.ReadVerdict(c.about, resp.StatusCode, resp.Header, text, now)
	report.TimedOut = resp.StatusCode == http.StatusRequestTimeout || resp.StatusCode == http.StatusGatewayTimeout
	if report.Verdict.Kind == dialect.Throttled {
		stated := len(report.Limits)
		report.Limits = dialect.BodyLimits(report.Limits, text)
		report.FromBody = len(report.Limits) - stated
	}
	b.permit.Report(&report)
	return judged(resp, report.Verdict)
}
