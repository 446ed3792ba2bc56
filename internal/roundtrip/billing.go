package roundtrip

import (
	"context"
	"io"
	"net/http"
	"net/http/httptrace"
	"sync"
	"sync/atomic"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/roundtrip/body"
	"github.com/paceline-go/paceline/internal/spend"
)

// budgeted reports whether the request is under a budget.
func (c *call) budgeted() bool { return len(c.ask.Budgets)+len(c.engine.Policy.Budgets) > 0 }

// budgetNeedsBody reports whether all of the body must be read whatever its type, since the
// model's name may follow a long file.
func (c *call) budgetNeedsBody() bool { return c.budgeted() && dialect.CallsModel(c.req) }

// checkMetered refuses a request whose cost its budgets could not count.
func (c *call) checkMetered() error {
	if !c.budgeted() {
		return nil
	}
	if kind := dialect.Unmetered(c.req, &c.about); kind != "" {
		return c.engine.RefuseUnmetered(&c.ask, &c.about, kind)
	}
	return nil
}

// billedAttempt is [call.attempt], with what it takes to learn the real cost.
func (c *call) billedAttempt(permit *engine.Permit, previous *outcome, suspect bool) outcome {
	if !permit.Budgeted() {
		o := c.attempt(permit, previous, suspect)
		c.watchPoll(&o)
		return o
	}
	o := c.attemptAskingUsage(permit, previous, suspect)
	if !o.answered() {
		return o
	}
	o.resp.Body = &usageReader{ReadCloser: o.resp.Body, meter: &o.exchange.meter}
	if c.asksUsage() && !body.IsCompressed(o.resp.Header) {
		o.resp.Body, o.resp.ContentLength = body.HideUsage(o.resp.Body), -1
		delete(o.resp.Header, "Content-Length")
	}
	return o
}

// answered reports whether the attempt has got a success whose body may show usage.
func (o *outcome) answered() bool {
	return o.resp != nil && o.Kind == dialect.Success && o.resp.StatusCode < http.StatusMultipleChoices && o.hasBody()
}

// usageWithin is how long Close waits for usage that is about to come.
const usageWithin = 250 * time.Millisecond

// A usageReader is a body under a budget. If it is closed between the end of the answer and
// its usage, as by a caller that stops at the finish reason, it reads on for a moment.
type usageReader struct {
	io.ReadCloser
	meter   *meter
	reading sync.Mutex
}

func (u *usageReader) Read(p []byte) (int, error) {
	u.reading.Lock()
	defer u.reading.Unlock()
	return u.ReadCloser.Read(p)
}

func (u *usageReader) Close() error {
	// A Close during a Read is meant to interrupt it.
	if u.meter.usageIsNext() && u.reading.TryLock() {
		done := make(chan struct{})
		go func() { // closing the body ends its Read
			defer close(done)
			defer u.reading.Unlock()
			u.readToUsage()
		}()
		timer := time.NewTimer(usageWithin)
		defer timer.Stop()
		select {
		case <-done:
		case <-timer.C:
		}
	}
	return u.ReadCloser.Close()
}

func (u *usageReader) readToUsage() {
	block := make([]byte, 32<<10)
	for err := error(nil); err == nil && u.meter.usageIsNext(); {
		_, err = u.ReadCloser.Read(block)
	}
}

func (m *meter) usageIsNext() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	w := m.watch.Watcher()
	return w != nil && w.UsageIsNext()
}

// A connTrace shows whether a request was given up before net/http could send it, which
// the error of a cancellation does not.
type connTrace struct{ requested, connected atomic.Bool }

func (c *connTrace) attach(ctx context.Context) context.Context {
	return httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GetConn: func(string) { c.requested.Store(true) },
		GotConn: func(httptrace.GotConnInfo) { c.connected.Store(true) },
	})
}

func (c *connTrace) neverConnected() bool { return c.requested.Load() && !c.connected.Load() }

// finishCostLocked adds what the body has shown to the attempt's cost, now that it is over.
func (m *meter) finishCostLocked() {
	m.cost.Cut = true
	w := m.watch.Watcher()
	if w != nil {
		readCost(&m.cost, w)
	}
	// No model is behind a web page, or a body that is empty. One may be behind a stream that breaks off.
	shown, noBody := m.watch.Progress(), w == nil && m.following && body.IsEOF(m.err)
	m.cost.NotRun = m.cost.NotRun || noBody || shown.Empty && !shown.Cut
	if !m.following {
		m.cost.Bill.Job = dialect.NoJob // the caller has not got its id, so no poll will come
	}
}

// readCost fills in what a body has shown of its cost.
func readCost(cost *spend.Outcome, w *dialect.Watcher) {
	failed := w.Verdict().Kind != dialect.Success
	cost.Usage, cost.Bill = w.Bill()
	cost.Reported = cost.Usage != dialect.Usage{} && !w.Partial()

	var measured bool
	cost.SeenOutput, measured = w.SeenOutput()
	cost.Complete = !failed && w.Whole() && measured
	cost.Cut = !cost.Complete && !cost.Reported
	cost.NotRun = cost.NotRun || failed && !w.Content()
}
