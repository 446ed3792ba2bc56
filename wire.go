package paceline

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"
)

// A wire is the network's side of one attempt, under the Transport's timeouts.
type wire struct {
	ctx    context.Context
	cancel context.CancelCauseFunc // nil without timeouts
	body   io.ReadCloser           // the response's, once there is one

	stall time.Duration
	timer *time.Timer // runs during each Read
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

func (w *wire) start(ctx context.Context, t *Transport) {
	if w.ctx, w.stall = ctx, t.StallTimeout; t.AttemptTimeout > 0 || t.StallTimeout > 0 {
		w.ctx, w.cancel = context.WithCancelCause(ctx)
	}
}

// send waits for the response to req, whose context must come from the wire's.
func (w *wire) send(base http.RoundTripper, req *http.Request, timeout time.Duration) (*http.Response, error) {
	if timeout > 0 {
		defer w.expire("AttemptTimeout", timeout).Stop()
	}
	resp, err := base.RoundTrip(req)
	if err != nil {
		return nil, w.explain(err)
	} else if resp == nil {
		return nil, fmt.Errorf("paceline: %T returned neither a response nor an error", base)
	}
	if w.body = resp.Body; w.body == nil {
		w.body = http.NoBody
	}
	return resp, nil
}

func (w *wire) expire(setting string, after time.Duration) *time.Timer {
	return time.AfterFunc(after, func() { w.cancel(&timeoutError{setting, after}) })
}

func (w *wire) Read(p []byte) (int, error) {
	if w.stall > 0 {
		if w.timer == nil {
			w.timer = w.expire("StallTimeout", w.stall)
		}
		w.timer.Reset(w.stall)
		defer w.timer.Stop()
	}
	n, err := w.body.Read(p)
	if err != nil {
		err = w.explain(err)
	}
	return n, err
}

// explain replaces the error of an attempt that one of our timeouts has ended.
func (w *wire) explain(err error) error {
	if timeout, ok := errors.AsType[*timeoutError](context.Cause(w.ctx)); ok && !isEOF(err) {
		return timeout
	}
	return err
}

func (w *wire) Close() error {
	defer w.hangUp()
	if w.body == nil {
		return nil
	}
	return w.body.Close()
}

// hangUp frees the attempt's context.
func (w *wire) hangUp() {
	if w.cancel != nil {
		w.cancel(nil)
	}
}

func isEOF(err error) bool {
	return err == io.EOF //nolint:errorlint // a wrapped EOF is a body cut short
}
