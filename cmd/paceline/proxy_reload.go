package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"sync"
	"syscall"

	"github.com/paceline-go/paceline/cmd/paceline/internal/proxy"
	"github.com/paceline-go/paceline/resolver"
)

// A reloader gives a proxy a new Resolver for each reading of the limits file. An old one stays
// open for the calls that it has. They share the fleet's state, as two processes would.
type reloader struct {
	proxy *proxy.Proxy
	load  func() (*proxySettings, error)

	closing sync.WaitGroup
}

// proxySettings are what the flags, the environment and the limits file come to.
type proxySettings struct {
	resolver  *resolver.Resolver
	limits    proxy.Limits
	upstreams []proxy.Upstream
	secret    string
}

// use puts settings into effect, and closes their Resolver once it is unused or ctx is done.
func (r *reloader) use(ctx context.Context, s *proxySettings) {
	unused := r.proxy.Use(s.limits)
	r.closing.Go(func() {
		select {
		case <-unused:
		case <-ctx.Done():
		}
		s.resolver.Close()
	})
}

// reloadOn reloads at each hangup until ctx is done. If that is the terminal's, it calls stop.
func (r *reloader) reloadOn(ctx context.Context, hangups <-chan os.Signal, terminalClosed func() bool, stop func()) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-hangups:
		}
		if terminalClosed() {
			stop()
		} else if err := r.reload(ctx); err != nil {
			r.proxy.Logger.Error("the limits file was not reloaded, and the old settings stay", "error", err)
		} else {
			r.proxy.Logger.Info("reloaded the limits file")
		}
	}
}

func (r *reloader) reload(ctx context.Context) error {
	s, err := r.load()
	if err != nil {
		return err
	}
	same := func(a, b proxy.Upstream) bool { return fmt.Sprint(a) == fmt.Sprint(b) }
	if !slices.EqualFunc(s.upstreams, r.proxy.Upstreams, same) {
		s.resolver.Close()
		return errors.New("its routes are for another host, which would get the clients' keys; restart the proxy for that")
	}
	r.use(ctx, s)
	return nil
}

// catchHangups takes SIGHUP away from the handler that ends the program. It also returns a way to
// tell whether the terminal has gone, which still ends a proxy that was not started under nohup.
func catchHangups() (_ chan os.Signal, terminalClosed func() bool) {
	attached := !signal.Ignored(syscall.SIGHUP) && hasTerminal()
	hangups := make(chan os.Signal, 1)
	signal.Reset(syscall.SIGHUP)
	signal.Notify(hangups, syscall.SIGHUP)
	return hangups, func() bool { return attached && !hasTerminal() }
}

func hasTerminal() bool {
	terminal, err := os.Open("/dev/tty")
	if err != nil {
		return false
	}
	terminal.Close()
	return true
}
