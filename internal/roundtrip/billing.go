package roundtrip

import (
	"context"
	"net/http/httptrace"
	"sync/atomic"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/roundtrip/body"
	"github.com/paceline-go/paceline/internal/spend"
)

// billedCall returns what a request is priced as.
func billedCall(about *dialect.Call) spend.Call { return spend.CallOf(about) }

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
	cost, w := &m.cost, m.watch.Watcher()
	if w == nil {
		return
	}
	failed := w.Verdict().Kind != dialect.Success
	cost.Usage, cost.Reported = w.Usage()
	cost.Reported = cost.Reported && !w.Partial()
	cost.SeenOutput = w.SeenOutput()
	cost.Complete = !failed && (body.IsEOF(m.err) || w.Stopped())
	cost.NotRun = cost.NotRun || failed && !w.Content()
}
