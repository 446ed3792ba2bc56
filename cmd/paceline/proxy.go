package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/paceline-go/paceline"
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
or Ctrl-C the proxy lets the calls that it has end.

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

	logger := slog.New(slog.NewTextHandler(c.stderr, nil))
	metrics := new(proxy.Metrics)
	config := resolver.Config{MaxQueue: o.maxQueue, OnEvent: metrics.Observe}
	config.Coordinator.Label = o.label
	if o.verbose {
		config.OnEvent = func(e resolver.Event) {
			metrics.Observe(e)
			logger.Info(e.String())
		}
	}
	r, err := resolver.New(config)
	if err != nil {
		return err
	}
	defer r.Close()

	routes := routesOf(r)
	upstreams, err := parseUpstreams(o.upstreams, routes.Origin())
	if err != nil {
		return usagef("--upstream %w", err)
	}
	secret, err := proxySecret(routes)
	if err != nil {
		return err
	}

	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return err
	}
	if at, ok := listener.Addr().(*net.TCPAddr); ok && !at.IP.IsLoopback() {
		logger.Warn("other machines can reach the proxy, and their keys reach it unencrypted")
	}

	base := newBase()
	defer base.CloseIdleConnections()
	p := proxy.Proxy{
		Upstreams: upstreams, Transport: &paceline.Transport{Base: base, Resolver: r}, Logger: logger, Metrics: metrics,
		Secret: secret, Budgets: roundtrip.ClientOf(r).Engine.Policy.NamedBudgets,
	}
	for _, upstream := range upstreams {
		fmt.Fprintf(c, "Forwarding http://%v%s to %s\n", listener.Addr(), p.PathOf(upstream), plain.Text(upstream.URL.String()))
	}
	return p.Serve(ctx, listener, o.drain)
}

// newBase returns the transport to a proxy's upstreams.
func newBase() *http.Transport {
	return &http.Transport{
		Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true,
		DialContext: (&net.Dialer{Timeout: 30 * time.Second}).DialContext, TLSHandshakeTimeout: 10 * time.Second,
		MaxIdleConnsPerHost: 256, IdleConnTimeout: 90 * time.Second,
	}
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
