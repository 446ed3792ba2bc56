package batch

import (
	"context"
	"net"
	"net/http"
	"time"

	"github.com/paceline-go/paceline/internal/handoff"
	"github.com/paceline-go/paceline/retry"
)

// backoff spaces the tries of a request that the Transport has given up on.
var backoff = retry.Policy{BaseDelay: time.Second, MaxDelay: 10 * time.Second}

// A call is one request, from when it is read until it has a result or is left for the next run.
type call struct {
	lane   *lane
	line   Line
	ctx    context.Context
	cancel context.CancelFunc

	// The lane's lock guards these.
	waiting, inFlight bool
	history           history
}

type callKey struct{}

func newCall(ctx context.Context, l *lane, line Line) *call {
	c := &call{lane: l, line: line, history: history{failedBefore: line.failedBefore}}
	c.ctx, c.cancel = context.WithCancel(context.WithValue(ctx, callKey{}, c))
	return c
}

func (c *call) run() {
	for tries := 0; ; tries++ {
		o := c.send()
		if o.kind != answered && c.ctx.Err() != nil {
			return
		}
		next := c.lane.decide(c, &o)
		if next == tryAgain {
			c.lane.land(c, false)
			next = c.awaitTurn(delayAfter(&o, tries))
		}
		switch next {
		case writeAnswer:
			c.lane.runner.recordAnswer(c.lane.out, c.line, &o)
		case writeFailure:
			c.lane.runner.recordFailure(c.lane.out, c.line, &c.history.failure)
		case tryAgain:
			continue
		case leave:
		}
		return
	}
}

// awaitTurn waits for a delay, and then until the lane lets the call try again or gives it up.
func (c *call) awaitTurn(delay time.Duration) step {
	if delay > 0 && !c.sleep(delay, nil) {
		return leave
	}
	for {
		next, wait, recovered := c.lane.takeTurn(c)
		if wait == 0 {
			return next
		}
		if !c.sleep(wait, recovered) {
			return leave
		}
	}
}

// sleep waits for a time, or until wake is closed. It reports false if the call is canceled.
func (c *call) sleep(d time.Duration, wake <-chan struct{}) bool {
	select {
	case <-time.After(d):
	case <-wake:
	case <-c.ctx.Done():
	}
	return c.ctx.Err() == nil
}

// send makes one trip through the Transport. It follows no redirect, which could take the
// key to another host.
func (c *call) send() outcome {
	r := c.lane.runner
	req, err := r.Endpoints[c.line.Vendor].NewRequest(c.ctx, c.line.Request)
	if err != nil {
		return outcomeOfError(err)
	}
	resp, err := r.Transport.RoundTrip(req)
	if err != nil {
		return outcomeOfError(err)
	}
	defer resp.Body.Close()
	return outcomeOfResponse(req, resp)
}

// delayAfter returns the least time before a request's next try. It leaves a spent quota to
// the Transport, which tests now and then whether that has ended early.
func delayAfter(o *outcome, tries int) time.Duration {
	if o.held || o.kind == quotaSpent {
		return 0
	}
	return max(time.Until(o.until), backoff.Delay(tries))
}

// Watch returns the Base for a [Runner]'s Transport. It tells the lanes which calls are in
// flight, so that they know how far to read ahead, and which calls to let end when they stop.
func Watch(base http.RoundTripper) http.RoundTripper { return watcher{base} }

// errNotSent is an error of dialing, so that the Transport knows that nothing was billed.
var errNotSent = &net.OpError{Op: "dial", Net: "tcp", Err: context.Canceled}

type watcher struct{ base http.RoundTripper }

func (w watcher) RoundTrip(req *http.Request) (*http.Response, error) {
	c, ok := req.Context().Value(callKey{}).(*call)
	if !ok {
		return w.base.RoundTrip(req)
	}
	if !c.lane.takeOff(c, handoff.IsRun(req.URL)) {
		_ = req.Body.Close() // as a RoundTripper must
		return nil, errNotSent
	}
	resp, err := c.lane.attempt(w.base, req)
	switch {
	case err != nil:
		c.lane.land(c, true)
	case resp.StatusCode >= http.StatusBadRequest:
		c.lane.land(c, resp.StatusCode != http.StatusTooManyRequests)
	}
	return resp, err
}
