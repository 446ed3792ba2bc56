package roundtrip

import (
	"io"
	"sync"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/roundtrip/body"
	"github.com/paceline-go/paceline/internal/spend"
)

// watchPoll has the answer to a request for an earlier response read for that one's cost. The
// request itself needs no budget: the store knows which budgets the response was under.
func (c *call) watchPoll(o *outcome) {
	id, api := dialect.PolledJob(c.req)
	if id == 0 || !o.answered() {
		return
	}
	p := &poll{ReadCloser: o.resp.Body, engine: c.engine, id: id}
	p.watch.Start(&dialect.Call{Provider: c.about.Provider, API: api}, o.resp.Header, time.Now())
	o.resp.Body = p
}

// A poll is the body of such an answer. It has a watch of its own, since a stream that a GET
// has opened outlasts its permit and the meter.
type poll struct {
	io.ReadCloser
	engine *engine.Engine
	id     dialect.ObjectID

	mu    sync.Mutex
	watch body.Watch // released once the engine has been told
}

func (p *poll) Read(b []byte) (int, error) {
	n, err := p.ReadCloser.Read(b)
	p.see(b[:n], err)
	return n, err
}

func (p *poll) Close() error {
	err := p.ReadCloser.Close()
	p.see(nil, errAbandoned)
	return err
}

func (p *poll) see(b []byte, err error) {
	cost, known := p.read(b, err)
	if known {
		p.engine.Polled(p.id, cost)
	}
}

// read takes the result of a Read. Once, when no more is to be learned, it returns what the
// body has shown of the job.
func (p *poll) read(b []byte, err error) (cost spend.Outcome, known bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	w := p.watch.Watcher()
	if w == nil {
		return cost, false
	}
	p.watch.Write(b)
	if err == nil && !w.Whole() {
		return cost, false
	}
	defer p.watch.Release()
	partial := w.Partial()
	p.watch.End(body.IsEOF(err))
	readCost(&cost, w)

	// Without usage, the text of a job leaves out its reasoning, and one that failed is not billed.
	cost.Complete, cost.Cut, cost.NotRun = false, !cost.Reported, cost.Bill.Job == dialect.JobFailed
	return cost, cost.Bill.Job == dialect.JobRunning || cost.Bill.Job != dialect.NoJob && !partial
}
