package main

import (
	"context"
	"errors"
	"flag"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/cmd/paceline/internal/batch"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/handoff"
	"github.com/paceline-go/paceline/internal/labels"
	"github.com/paceline-go/paceline/internal/roundtrip"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/resolver"
)

// signalEcho is how soon a second signal counts as the same one. Programs such as timeout
// send one to the process, and then to its group.
const signalEcho = 100 * time.Millisecond

func batchCommand() command {
	return command{
		name: "batch", operands: "IN.jsonl OUT.jsonl", min: 2, max: 2,
		summary: "Send a file of requests as fast as the limits allow",
		details: `Each line of IN is a request in the batch format of OpenAI, Anthropic or Gemini,
or a bare body such as {"model": "gpt-4o", "messages": [...]}. Answers go to OUT
in the same vendor's format, and failures to OUT.failed.jsonl. Keys and base
URLs come from the SDKs' variables, such as OPENAI_API_KEY and OPENAI_BASE_URL.

Run it again to resume: it sends only what OUT does not answer. The first Ctrl-C
lets the calls in flight end, and the second stops at once. The exit code is 0
only if every request has an answer.`,
		examples: []string{
			"paceline batch requests.jsonl results.jsonl",
			"paceline batch --dry-run requests.jsonl results.jsonl",
			"paceline batch --budget 20 --model gemini-2.5-flash in.jsonl out.jsonl",
		},
		define: func(flags *flag.FlagSet) action {
			o := new(batchOptions)
			o.define(flags)
			return o.run
		},
	}
}

type batchOptions struct {
	defaults batch.Defaults
	priority resolver.Priority
	dollars  float64 // 0 for no budget
	reserve  float64 // as in resolver.Config
	dryRun   bool

	wait, attemptTimeout, stallTimeout time.Duration
}

func (o *batchOptions) define(flags *flag.FlagSet) {
	flags.BoolVar(&o.dryRun, "dry-run", false, "send nothing, and show the calls, tokens and cost")
	flags.StringVar(&o.defaults.Model, "model", "", "the `name` of the model for lines that have none")
	flags.Func("endpoint", "the `path` for bare bodies, such as /v1/embeddings", func(text string) (err error) {
		o.defaults.Path, err = batch.ParsePath(text)
		return err
	})
	flags.TextVar(&o.priority, "priority", resolver.PriorityLow, "the `level`, from background to critical")
	flags.Func("budget", "the most `dollars` that this run may spend", budgetFlag(&o.dollars))
	flags.Func("reserve", "the `share` of each stated window to leave, such as 20%", reserveFlag(&o.reserve))
	flags.DurationVar(&o.wait, "wait", time.Hour, "the `time` to wait out an outage")

	o.attemptTimeout, o.stallTimeout = 30*time.Minute, 10*time.Minute
	flags.Func("attempt-timeout", "the `time` for an answer to begin (default 30m)", timeoutFlag(&o.attemptTimeout))
	flags.Func("stall-timeout", "the `time` an answer may be silent (default 10m)", timeoutFlag(&o.stallTimeout))
}

func (o *batchOptions) run(ctx context.Context, c console, operands []string) error {
	switch {
	case slices.Contains(operands, "-"):
		return usagef("IN and OUT must be files, since a batch reads them again to resume")
	case o.wait < 0:
		return usagef("--wait is %v; want 0 or more", o.wait)
	case o.reserve > 0 && o.priority > resolver.PriorityLow:
		return usagef("--reserve binds only low and background calls, and --priority is %v", o.priority)
	}

	view := newBatchView(c.stderr)
	config := resolver.Config{Reserve: o.reserve, OnEvent: view.observe}
	config.Coordinator.Label = "batch " + filepath.Base(operands[0])
	config.Logger = slog.New(slog.NewTextHandler(view, nil))
	r, err := resolver.New(config)
	if err != nil {
		return err
	}
	defer r.Close()

	in, err := batch.Check(ctx, operands[0], o.defaults)
	if err != nil {
		return err
	}
	defer in.Close()
	endpoints, err := batchEndpoints(in.Groups)
	if err != nil {
		return err
	}
	job := &batchJob{options: o, resolver: r, engine: roundtrip.ClientOf(r).Engine, view: view, in: in, endpoints: endpoints}
	if o.dryRun {
		return job.dryRun(ctx, c, operands[1])
	}
	return job.run(ctx, c, operands[1])
}

// A batchJob is one run of the command, over an input that has been checked.
type batchJob struct {
	options  *batchOptions
	resolver *resolver.Resolver
	engine   *engine.Engine
	view     *batchView
	in       *batch.Input

	endpoints map[batch.Vendor]batch.Endpoint
}

func (j *batchJob) run(ctx context.Context, c console, output string) error {
	budgets, err := privateBudget(j.options.dollars, &j.engine.Policy)
	if err != nil {
		return err
	}
	if err := j.requireKeys(); err != nil {
		return err
	}
	out, err := batch.OpenOutput(ctx, output, j.in)
	if err != nil {
		return err
	}
	j.announce(out)
	for _, endpoint := range j.endpoints {
		if handoff.IsRun(endpoint.URL) {
			j.view.leaveCountingToRun()
		}
	}

	base := newBase()
	defer base.CloseIdleConnections()
	runner := &batch.Runner{
		Endpoints: j.endpoints, Wait: j.options.wait, AttemptTimeout: j.options.attemptTimeout,
		Transport: &paceline.Transport{
			Base: batch.Watch(base), Resolver: j.resolver,
			StallTimeout: j.options.stallTimeout, MaxBuffer: paceline.Unlimited,
		},
	}
	started := time.Now()
	err = errors.Join(j.send(ctx, runner, out, budgets), out.Close())
	return j.conclude(c, out, runner.Status(), time.Since(started), err)
}

// send runs the batch and shows its progress. The end of ctx drains it, and a further signal
// cuts off the calls in flight.
func (j *batchJob) send(ctx context.Context, runner *batch.Runner, out *batch.Output, budgets []spend.Budget) error {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	defer signal.Stop(signals)

	calls, cutOff := context.WithCancel(context.WithoutCancel(ctx))
	var helpers sync.WaitGroup
	defer helpers.Wait()
	defer cutOff()

	helpers.Go(func() { j.view.follow(calls, j.in, runner) })
	helpers.Go(func() {
		defer cutOff()
		j.drainOnSignal(ctx, calls, runner, signals)
	})

	labelled := labels.With(calls, func(l *labels.Labels) { l.Priority, l.Budgets = int(j.options.priority), budgets })
	return runner.Run(labelled, j.in, out)
}

// drainOnSignal drains the runner when ctx ends. It returns at the next signal after that, or
// when running ends.
func (j *batchJob) drainOnSignal(ctx, running context.Context, runner *batch.Runner, signals <-chan os.Signal) {
	select {
	case <-ctx.Done():
		runner.Drain()
	case <-running.Done():
		return
	}
	var again <-chan os.Signal // nil while a signal is taken for an echo of the first
	echoesOver := time.After(signalEcho)
	for {
		select {
		case <-echoesOver:
			for len(signals) > 0 {
				<-signals
			}
			again = signals
			j.view.draining(runner.Status().InFlight)
		case <-again:
			return
		case <-running.Done():
			return
		}
	}
}
