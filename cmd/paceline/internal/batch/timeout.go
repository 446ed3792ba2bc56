package batch

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"
)

// A silenceError ends an attempt whose answer has not begun. As a timeout, it is retried.
type silenceError time.Duration

func (e silenceError) Error() string {
	return fmt.Sprint("no answer began within ", time.Duration(e))
}

func (silenceError) Unwrap() error { return context.DeadlineExceeded }

// attempt sends a request under [Runner.AttemptTimeout].
//
// The Transport's own timeout would not do. A server such as vLLM takes thousands of calls into
// a queue of its own, and each that timed out there would go to the back of it again.
func (l *lane) attempt(base http.RoundTripper, req *http.Request) (*http.Response, error) {
	timeout := l.runner.AttemptTimeout
	if timeout == 0 {
		return base.RoundTrip(req)
	}
	ctx, cancel := context.WithCancelCause(req.Context()) // after an answer, it ends with the call
	sent, begun := time.Now(), make(chan struct{})
	defer close(begun)
	go func() {
		for wait := timeout; wait > 0; wait = l.extension(sent, timeout) {
			select {
			case <-begun:
				return
			case <-time.After(wait):
			}
		}
		cancel(silenceError(timeout))
	}()

	resp, err := base.RoundTrip(req.WithContext(ctx))
	if silence, ok := errors.AsType[silenceError](context.Cause(ctx)); ok && err != nil {
		return nil, silence
	}
	return resp, err
}

// extension returns how much longer an overdue attempt may wait. Its time starts again at each
// answer, until the server has answered a later call and so has passed this one over.
func (l *lane) extension(sent time.Time, timeout time.Duration) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.health.lastGoodSend.Sub(sent) > timeout/10 { // calls that are sent together arrive in any order
		return 0
	}
	return time.Until(l.health.lastAnswer.Add(timeout))
}
