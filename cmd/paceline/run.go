package main

import (
	"context"
	"crypto/rand"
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

	"github.com/paceline-go/paceline/cmd/paceline/internal/child"
	"github.com/paceline-go/paceline/cmd/paceline/internal/proxy"
	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
	"github.com/paceline-go/paceline/internal/engine"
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
variable that is already set, or an older name such as OPENAI_API_BASE, says where
its calls go from there. None is set where it would overrule a setting of yours.

The terminal, signals and exit code are the program's. At the end, one line on
standard error sums up the calls.`,
		examples: []string{
			"paceline run -- python agent.py",
			"paceline run --priority background --budget 5 -- node batch.mjs",
			"paceline run --providers anthropic -- node realtime.mjs",
		},
		define: func(flags *flag.FlagSet) action {
			o := runOptions{providers: sdkVariables}
			o.define(flags)
			flags.Func("providers", "serve only this `list`, of openai, anthropic, gemini, vertex and azure", func(text string) (err error) {
				o.providers, err = parseProviders(text)
				return err
			})
			flags.TextVar(&o.priority, "priority", resolver.PriorityNormal, "the `level`: background, low, normal, high or critical")
			flags.Func("budget", "the most `dollars` that this run may spend", budgetFlag(&o.dollars))
			return o.run
		},
	}
}

type runOptions struct {
	forwardOptions
	providers []sdkVariable
	priority  resolver.Priority
	dollars   float64 // 0 for no budget
}

func (o *runOptions) run(ctx context.Context, c console, command []string) error {
	// A signal is the program's to handle, and it may need calls to do so.
	ctx = context.WithoutCancel(ctx)
	signals := child.CatchSignals()

	bases, err := readBaseURLs(o.providers, command, c.stderr)
	if err != nil {
		return err
	}
	metrics := new(proxy.Metrics)
	config := resolver.Config{Reserve: o.reserve, OnEvent: metrics.Observe}
	config.Coordinator.Label = "run " + filepath.Base(command[0]) // its arguments may hold a key
	r, err := resolver.New(config)
	if err != nil {
		return err
	}
	defer r.Close()
	policy := &roundtrip.ClientOf(r).Engine.Policy
	budgets, err := privateBudget(o.dollars, policy)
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
		Upstreams: bases.upstreams(), Metrics: metrics,
		Logger: slog.New(slog.DiscardHandler), // the terminal is the program's, which gets each error in an answer
		Secret: rand.Text(), BodyMemory: o.bodyMemory,
		Run: &proxy.Run{Priority: o.priority, Budgets: budgets, Direct: base},
	}
	p.Use(o.limits(r, base))
	stop := serveUntilStopped(ctx, p, listener)
	changes := bases.changes(p, listener.Addr())
	exit, err := child.Run(command, append(os.Environ(), changes...), signals) // the last value of a name wins
	stop()
	if err != nil {
		return exitError{exit, err}
	}
	totals := metrics.Totals()
	if totals.TLS {
		fmt.Fprintln(c.stderr, "paceline: the program tried TLS on the run's http:// URL, as clients that insist on wss:// do; leave its provider out with --providers")
	}
	if totals.Calls == 0 && exit.Failed() && len(bases) > 0 {
		fmt.Fprintln(c.stderr, "paceline:", failureHint(changes))
	} else {
		fmt.Fprintln(c.stderr, "paceline:", summary(totals, bases))
	}
	return exitError{Exit: exit}
}

// privateBudget returns the budget of --budget, which is kept in this process alone.
func privateBudget(dollars float64, policy *engine.Policy) ([]spend.Budget, error) {
	if dollars == 0 {
		return nil, nil
	}
	if err := checkAnyPrices(policy); err != nil {
		return nil, err
	}
	// The name tells it from the budget of a run around this one.
	budget, err := spend.NewBudget(fmt.Sprint("run ", os.Getpid()), dollars, 0, spend.Forever)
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

// failureHint returns the last line of a run whose program has failed without making a call.
func failureHint(changes []string) string {
	var names []string
	for _, change := range changes {
		name, _, _ := strings.Cut(change, "=")
		names = append(names, name)
	}
	return "no call came through this run before the program failed. The run had set " + strings.Join(names, ", ") +
		"; if the program works without it, leave a provider out with --providers"
}

// summary returns the last line of any other run.
func summary(t proxy.Totals, bases baseURLs) string {
	if len(bases) == 0 {
		return "no call came through this run, since it had no base URL to serve"
	}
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
