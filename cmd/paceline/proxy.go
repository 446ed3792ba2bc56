package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os/signal"
	"strconv"
	"strings"
	"time"

	"github.com/paceline-go/paceline/cmd/paceline/internal/proxy"
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/internal/roundtrip"
	"github.com/paceline-go/paceline/resolver"
)

func proxyCommand() command {
	return command{
		name:    "proxy",
		summary: "Let programs in any language share the limits, through a base URL",
		details: `The proxy forwards to its upstreams and streams the answers. One that is given as
a URL gets every path. Several have names, and each gets the paths under /NAME.
The proxy's own paths are ` + proxy.HealthPath + ` and ` + proxy.MetricsPath + `.

Clients bring their own API keys, and may set the header ` + proxy.PriorityHeader + ` to
background, low, normal, high or critical. They may name their tenant in
` + proxy.TenantHeader + `, and a budget of the limits file in ` + proxy.BudgetHeader + `. On SIGTERM
or Ctrl-C the proxy lets the calls that it has end. On SIGHUP it reads the limits
file again.

It also serves the routes of the limits file. If those hold keys, it needs
` + env.ProxySecret + `, which clients then give as their API key.`,
		examples: []string{
			"paceline proxy --upstream https://api.openai.com",
			"OPENAI_BASE_URL=http://127.0.0.1:8787/v1 python agent.py",
			"paceline proxy --upstream openai --upstream local=http://127.0.0.1:11434",
			"OPENAI_BASE_URL=http://127.0.0.1:8787/openai/v1 python agent.py",
		},
		define: func(flags *flag.FlagSet) action {
			var o proxyOptions
			o.define(flags)
			flags.Func("upstream", "one `URL`, or PROVIDER or NAME=URL for each of several; routes may name it", func(text string) error {
				o.upstreams = append(o.upstreams, text) // checked later, since package flag would quote a key in it
				return nil
			})
			flags.StringVar(&o.listen, "listen", "127.0.0.1:8787", "the `address` to listen on; a port alone means loopback")
			flags.StringVar(&o.label, "label", "paceline proxy", "its `name` in reports")
			flags.IntVar(&o.maxQueue, "max-queue", 10_000, "refuse calls while `N` are waiting")
			flags.DurationVar(&o.drain, "drain", time.Minute, "the `time` that calls get to end, on SIGTERM")
			flags.BoolVar(&o.verbose, "verbose", false, "log each wait, retry and change of limit")
			return func(ctx context.Context, c console, _ []string) error { return o.run(ctx, c) }
		},
	}
}

type proxyOptions struct {
	forwardOptions
	upstreams     []string
	listen, label string
	maxQueue      int
	drain         time.Duration
	verbose       bool
}

func (o *proxyOptions) run(ctx context.Context, c console) error {
	address, err := listenAddress(o.listen)
	switch {
	case err != nil:
		return usagef("--listen is %q; want a port, or a host and port such as 127.0.0.1:8787", o.listen)
	case o.maxQueue < 1:
		return usagef("--max-queue is %d; want at least 1", o.maxQueue)
	case o.drain < 0:
		return usagef("--drain is %v; want 0 or more", o.drain)
	}

	hangups, terminalClosed := catchHangups()
	defer signal.Stop(hangups)
	base := newBase()
	defer base.CloseIdleConnections()
	p := &proxy.Proxy{
		Logger: slog.New(slog.NewTextHandler(c.stderr, nil)), Metrics: new(proxy.Metrics),
		BodyMemory: o.bodyMemory, MaxQueue: o.maxQueue,
	}
	r := reloader{proxy: p, load: func() (*proxySettings, error) { return o.load(p, base) }}
	settings, err := r.load()
	if err != nil {
		return err
	}
	p.Upstreams, p.Secret = settings.upstreams, settings.secret

	// The Resolvers outlast ctx, for the calls that drain.
	open, closeAll := context.WithCancel(context.WithoutCancel(ctx))
	defer r.closing.Wait()
	defer closeAll()
	r.use(open, settings)
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	r.closing.Go(func() { r.reloadOn(open, hangups, terminalClosed, stop) })

	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return err
	}
	if at, ok := listener.Addr().(*net.TCPAddr); ok && !at.IP.IsLoopback() {
		p.Logger.Warn("other machines can reach the proxy, and their keys reach it unencrypted")
	}
	for _, upstream := range p.Upstreams {
		fmt.Fprintf(c, "Forwarding http://%v%s to %s\n", listener.Addr(), p.PathOf(upstream), plain.Text(upstream.URL.String()))
	}
	return p.Serve(ctx, listener, o.drain)
}

// load reads the environment and the limits file. The caller closes the Resolver.
func (o *proxyOptions) load(p *proxy.Proxy, base http.RoundTripper) (*proxySettings, error) {
	config := resolver.Config{MaxQueue: o.maxQueue, Reserve: o.reserve, OnEvent: p.Metrics.Observe}
	config.Coordinator.Label = o.label
	if o.verbose {
		config.OnEvent = func(e resolver.Event) {
			p.Metrics.Observe(e)
			p.Logger.Info(e.String())
		}
	}
	r, err := resolver.New(config)
	if err != nil {
		return nil, err
	}

	s, routes := &proxySettings{resolver: r, limits: o.limits(r, base)}, routesOf(r)
	s.limits.Tenants = roundtrip.ClientOf(r).Engine.Policy.Tenants // a run has none, or "*" would bind every program
	if s.upstreams, err = parseUpstreams(o.upstreams, routes.Origin()); err != nil {
		err = usagef("--upstream %w", err)
	} else {
		s.secret, err = proxySecret(routes)
	}
	if err != nil {
		r.Close()
		return nil, err
	}
	return s, nil
}

// listenAddress puts loopback in place of a missing host, so that only a host that
// is spelled out opens the proxy to the network.
func listenAddress(text string) (string, error) {
	host, port := "", text
	if strings.Contains(text, ":") {
		var err error
		if host, port, err = net.SplitHostPort(text); err != nil {
			return "", err
		}
	}
	_, err := strconv.ParseUint(port, 10, 16)
	return net.JoinHostPort(cmp.Or(host, "127.0.0.1"), port), err
}
