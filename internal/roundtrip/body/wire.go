package body

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"
)

// A Wire is the network's side of one attempt, under the Transport's timeouts.
type Wire struct {
	ctx    context.Context
	cancel context.CancelCauseFunc // nil without timeouts
	body   io.ReadCloser           // the response's, once there is one

	attempt, stall time.Duration
	timer          *time.Timer // runs during each Read
}

// A TimeoutError is the end of an attempt by one of the Transport's timeouts.
type TimeoutError struct {
	setting string
	after   time.Duration
}

func (e *TimeoutError) Error() string {
	return fmt.Sprintf("paceline: the provider was silent for the %s of %v", e.setting, e.after)
}

// Timeout is always true. It is what [net.Error] asks.
func (e *TimeoutError) Timeout() bool { return true }

func (e *TimeoutError) Unwrap() error { return context.DeadlineExceeded }

// Start sets the timeouts, of which zero is none, and returns the context for the request.
func (w *Wire) Start(ctx context.Context, attempt, stall time.Duration) context.Context {
	w.ctx, w.attempt, w.stall = ctx, attempt, stall
	if attempt > 0 || stall > 0 {
		w.ctx, w.cancel = context.WithCancelCause(ctx)
	}
	return w.ctx
}

// Context returns the context of the attempt.
func (w *Wire) Context() context.Context { return w.ctx }

// Body returns the response's own body, or nil before there is one.
func (w *Wire) Body() io.ReadCloser { return w.body }

// Send waits for the response to req, whose context must come from the wire's.
func (w *Wire) Send(base http.RoundTripper, req *http.Request) (*http.Response, error) {
	if w.attempt > 0 {
		defer w.expire("AttemptTimeout", w.attempt).Stop()
	}
	resp, err := base.RoundTrip(req)
	if err != nil {
		return nil, w.Explain(err)
	} else if resp == nil {
		return nil, fmt.Errorf("paceline: %T returned neither a response nor an error", base)
	}
	if w.body = resp.Body; w.body == nil {
		w.body = http.NoBody
	}
	return resp, nil
}

func (w *Wire) expire(setting string, after time.Duration) *time.Timer {
	return time.AfterFunc(after, func() { w.cancel(&TimeoutError{setting, after}) })
}

func (w *Wire) Read(p []byte) (int, error) {
	if w.stall > 0 {
		if w.timer == nil {
			w.timer = w.expire("StallTimeout", w.stall)
		}
		w.timer.Reset(w.stall)
		defer w.timer.Stop()
	}
	n, err := w.body.Read(p)
	if err != nil {
		err = w.Explain(err)
	}
	return n, err
}

// Explain replaces the error of an attempt that one of our timeouts has ended.
func (w *Wire) Explain(err error) error {
	if timeout, ok := errors.AsType[*TimeoutError](context.Cause(w.ctx)); ok && !IsEOF(err) {
		return timeout
	}
	return err
}

// Close closes the response's body, if there is one, and frees the context.
func (w *Wire) Close() error {
	defer w.HangUp()
	if w.body == nil {
		return nil
	}
	return w.body.Close()
}

// HangUp frees the attempt's context.
func (w *Wire) HangUp() {
	if w.cancel != nil {
		w.cancel(nil)
	}
}

// IsEOF reports whether a Read has found the proper end of a body.
func IsEOF(err error) bool {
	return err == io.EOF //nolint:errorlint // a wrapped EOF is a body cut short
}
