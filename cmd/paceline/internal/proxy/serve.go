package proxy

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
)

// Serve answers requests until ctx is done. It then takes no more, and gives those
// that it has, queued ones too, the time of drain to end.
func (p *Proxy) Serve(ctx context.Context, listener net.Listener, drain time.Duration) error {
	calls, cancelCalls := context.WithCancel(context.WithoutCancel(ctx))
	defer cancelCalls()
	var handlers sync.WaitGroup // unlike Shutdown, it counts upgraded connections
	var active atomic.Int64
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			handlers.Add(1)
			defer handlers.Done()
			active.Add(1)
			defer active.Add(-1)
			p.ServeHTTP(w, r)
		}),
		BaseContext:       func(net.Listener) context.Context { return calls },
		ReadHeaderTimeout: 30 * time.Second,
		IdleTimeout:       5 * time.Minute,
		ErrorLog:          slog.NewLogLogger(p.Logger.Handler(), slog.LevelWarn),
	}
	defer server.Close()

	failed := make(chan error, 1)
	go func() { failed <- server.Serve(clientListener{listener, p.Metrics}) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}

	p.Logger.Info("draining; a second signal ends the proxy at once", "timeout", drain)
	drained := make(chan struct{})
	go func() {
		defer close(drained)
		if server.Shutdown(context.WithoutCancel(ctx)) == nil { // server.Close bounds it
			handlers.Wait()
		}
	}()
	select {
	case <-drained:
		return nil
	case <-time.After(drain):
	}

	left := active.Load()
	p.cutOff.Store(true)
	cancelCalls()
	select {
	case <-drained:
	case <-time.After(time.Second): // for the calls that were queued to get their answer
	}
	if left == 0 { // there were only connections that had sent nothing
		return nil
	}
	return fmt.Errorf("cut off %s that had not ended within %v", screen.Count(int(left), "call"), drain)
}
