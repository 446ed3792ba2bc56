package main

import (
	"cmp"
	"errors"
	"flag"
	"net"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/cmd/paceline/internal/proxy"
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/roundtrip"
	"github.com/paceline-go/paceline/resolver"
	"github.com/paceline-go/paceline/retry"
)

// forwardOptions are the flags that run and proxy share.
type forwardOptions struct {
	attemptTimeout, stallTimeout time.Duration
	bodyMemory                   int64
	reserve                      float64 // as resolver.Config takes it
}

func (o *forwardOptions) define(flags *flag.FlagSet) {
	flags.Func("attempt-timeout", "retry an attempt whose answer has not begun in this `time`", timeoutFlag(&o.attemptTimeout))
	flags.Func("stall-timeout", "end an answer that is silent for this `time`", timeoutFlag(&o.stallTimeout))
	flags.Func("body-memory", "the `size` that the bodies of waiting calls share (default 256MB)", func(text string) (err error) {
		o.bodyMemory, err = parseMemory(text)
		return err
	})
	flags.Func("reserve", "the `share` of each stated window, such as 20%, that low and background calls leave", reserveFlag(&o.reserve))
}

func timeoutFlag(timeout *time.Duration) func(string) error {
	return func(text string) (err error) {
		*timeout, err = time.ParseDuration(env.Clean(text))
		if err != nil || *timeout < 0 {
			return errors.New("want a time such as 90s or 10m, or 0 for none")
		}
		return nil
	}
}

func reserveFlag(reserve *float64) func(string) error {
	return func(text string) error {
		share, err := env.ParseShare(text)
		*reserve = cmp.Or(float64(share), resolver.None) // so that 0 overrules the variable
		return err
	}
}

func budgetFlag(dollars *float64) func(string) error {
	return func(text string) (err error) {
		*dollars, err = env.ParseBudgetDollars(text)
		return err
	}
}

var memoryText = regexp.MustCompile(`^([1-9]\d{0,5}) ?([mg])(?:i?b)?$`)

// parseMemory reads whole megabytes or gigabytes, which are powers of two however they are spelled.
func parseMemory(text string) (int64, error) {
	parts := memoryText.FindStringSubmatch(strings.ToLower(env.Clean(text)))
	if parts == nil {
		return 0, errors.New("want a size such as 256MB or 2GB")
	}
	n, err := strconv.ParseInt(parts[1], 10, 64)
	if parts[2] == "g" {
		n <<= 10
	}
	return n << 20, err
}

// limits returns what a proxy needs of a Resolver.
func (o *forwardOptions) limits(r *resolver.Resolver, base http.RoundTripper) proxy.Limits {
	transport := func(policy retry.Policy) *paceline.Transport {
		return &paceline.Transport{
			Base: base, Resolver: r, Retry: policy, RespondToRefusals: true,
			AttemptTimeout: o.attemptTimeout, StallTimeout: o.stallTimeout,
		}
	}
	policy := &roundtrip.ClientOf(r).Engine.Policy
	return proxy.Limits{
		Transport: transport(retry.Policy{}),
		NoRetries: transport(retry.Policy{MaxRetries: retry.None, MaxThrottleRetries: retry.None}),
		Budgets:   policy.NamedBudgets,
		Budgeted:  len(policy.Budgets) > 0,
	}
}

// newBase returns the transport to a command's upstreams.
func newBase() *http.Transport {
	return &http.Transport{
		Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true, HTTP2: roundtrip.WithPings(nil),
		DialContext: (&net.Dialer{Timeout: 30 * time.Second}).DialContext, TLSHandshakeTimeout: 10 * time.Second,
		MaxIdleConnsPerHost: 256, IdleConnTimeout: 90 * time.Second,
	}
}
