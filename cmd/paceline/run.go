package main

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"math"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/cmd/paceline/internal/child"
	"github.com/paceline-go/paceline/cmd/paceline/internal/proxy"
	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/handoff"
	"github.com/paceline-go/paceline/internal/roundtrip"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/resolver"
)

// lastCallsWithin is how long the calls of a program that has ended get to be counted.
const lastCallsWithin = 250 * time.Millisecond

func runCommand() command {
	return command{
		name: "run", operands: "COMMAND [ARGUMENT...]", min: 1, max: math.MaxInt, verbatim: true,
		summary: "Run a program in any language under the shared limits",
		details: `It serves the providers on a loopback port for as long as the program runs, and
sets OPENAI_BASE_URL, ANTHROPIC_BASE_URL and GOOGLE_GEMINI_BASE_URL to that. A
variable that is already set says where its calls go from there.

The terminal, signals and exit code are the program's. At the end, one line on
standard error sums up the calls.`,
		examples: []string{
			"paceline run -- python agent.py",
			"paceline run --priority background --budget 5 -- node batch.mjs",
		},
		define: func(flags *flag.FlagSet) action {
			var o runOptions
			flags.TextVar(&o.priority, "priority", resolver.PriorityNormal, "the `level`: background, low, normal, high or critical")
			flags.Func("budget", "the most `dollars` that this run may spend", func(text string) (err error) {
				o.dollars, err = env.ParseBudgetDollars(text)
				return err
			})
			return o.run
		},
	}
}

type runOptions struct {
	priority resolver.Priority
	dollars  float64 // 0 for no budget
}

func (o *runOptions) run(ctx context.Context, c console, command []string) error {
	// A signal is the program's to handle, and it may need calls to do so.
	ctx = context.WithoutCancel(ctx)
	signals := child.CatchSignals()

	bases, err := readBaseURLs(c.stderr)
	if err != nil {
		return err
	}
	metrics := new(proxy.Metrics)
	config := resolver.Config{OnEvent: metrics.Observe}
	config.Coordinator.Label = "run " + filepath.Base(command[0]) // its arguments may hold a key
	r, err := resolver.New(config)
	if err != nil {
		return err
	}
	defer r.Close()
	policy := &roundtrip.ClientOf(r).Engine.Policy
	budgets, err := o.budgets(policy)
	if err != nil {
		return err
	}

	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", handoff.Host+":0")
	if err != nil {
		return err
	}
	base := newBase()
	defer base.CloseIdleConnections()
	p := &proxy.Proxy{
		Upstreams: bases.upstreams(), Transport: &paceline.Transport{Base: base, Resolver: r}, Metrics: metrics,
		Logger: slog.New(slog.DiscardHandler), // the terminal is the program's, which gets each error in an answer
		Secret: rand.Text(), Budgets: policy.NamedBudgets,
		Run: &proxy.Run{Priority: o.priority, Budgets: budgets, Direct: base},
	}
	stop := serveUntilStopped(ctx, p, listener)
	exit, err := child.Run(command, bases.environment(p, listener.Addr()), signals)
	stop()
	if err != nil {
		return exitError{exit, err}
	}
	fmt.Fprintln(c.stderr, "paceline:", summary(metrics.Totals(), bases))
	return exitError{Exit: exit}
}

// budgets returns that of --budget, which is kept in this process alone.
func (o *runOptions) budgets(policy *engine.Policy) ([]spend.Budget, error) {
	if o.dollars == 0 {
		return nil, nil
	}
	if policy.Price == nil {
		return nil, errors.New(`--budget needs the prices of models, and there are none; list them under "prices" in a file, and name that in PI_PROVIDER_LIMITS_FILE`)
	}
	// The name tells it from the budget of a run around this one.
	budget, err := spend.NewBudget(fmt.Sprint("run ", os.Getpid()), o.dollars, 0, spend.Forever)
	if err != nil {
		return nil, usagef("--budget: %w", err)
	}
	budget.Private = true
	return []spend.Budget{budget}, nil
}

// serveUntilStopped returns a function that waits for the proxy to stop.
func serveUntilStopped(ctx context.Context, p *proxy.Proxy, listener net.Listener) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var serving sync.WaitGroup
	serving.Go(func() {
		_ = p.Serve(ctx, listener, lastCallsWithin) // a call that is cut off had nobody to answer
	})
	return func() {
		cancel()
		serving.Wait()
	}
}

// summary returns the last line of a run.
func summary(t proxy.Totals, bases baseURLs) string {
	if t.Calls == 0 {
		return "no call came through this run, so none was limited by it; does the program ignore " + bases.variables() + "?"
	}
	if bases.nested() {
		return screen.Count(t.Calls, "call") + ", counted by the run around this one"
	}
	waits := screen.Count(t.Waits, "wait")
	if t.Waits > 0 {
		waits += fmt.Sprintf(" (up to %.1fs a call)", t.Longest.Seconds())
	}
	refusals := screen.Count(t.Refusals, "refusal")
	if t.OwnRefusals > 0 {
		refusals += fmt.Sprintf(" (%s by Paceline)", screen.Number(t.OwnRefusals))
	}
	parts := []string{screen.Count(t.Calls, "call"), waits, refusals, screen.Count(t.Tokens, "token")}
	if t.Dollars > 0 {
		parts = append(parts, spend.FormatDollars(t.Dollars))
	}
	return strings.Join(parts, ", ")
}
