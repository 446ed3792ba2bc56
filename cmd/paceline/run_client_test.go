package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/resolver"
)

// sigUser1 is SIGUSR1 where there is one.
var sigUser1 os.Signal = syscall.SIGALRM

// asClient, as the first argument, makes the test binary a program to put under a run.
const asClient = "client"

// client calls each provider that it is told to in turn, and prints the statuses.
func client(args []string) error {
	flags := flag.NewFlagSet(asClient, flag.ExitOnError)
	embeds := flags.Bool("embeds", false, "use a Transport")
	permit := flags.Bool("permit", false, "call under a permit")
	tokens := flags.Int("tokens", 0, "a budget of its own")
	signals := flags.Bool("signals", false, "print each signal, until SIGTERM")
	_ = flags.Parse(args) // it exits
	if *signals {
		printSignals()
	}

	ctx, transport := context.Background(), http.DefaultTransport
	if *embeds {
		transport = &paceline.Transport{}
	}
	if *tokens > 0 {
		ctx = paceline.WithBudget(ctx, resolver.Budget{Name: "own", Tokens: *tokens})
	}
	if *permit {
		r, err := resolver.Default()
		if err != nil {
			return err
		}
		held, err := r.Acquire(ctx, gpt4o)
		if err != nil {
			return err
		}
		ctx = resolver.WithPermit(ctx, held)
	}
	calls := map[string]fakellm.Call{
		"openai":    {BaseURL: strings.TrimSuffix(os.Getenv("OPENAI_BASE_URL"), "/v1")},
		"older":     {BaseURL: strings.TrimSuffix(os.Getenv("OPENAI_API_BASE"), "/v1")},
		"secure":    {BaseURL: strings.Replace(os.Getenv("OPENAI_BASE_URL"), "http:", "https:", 1)},
		"anthropic": {BaseURL: os.Getenv("ANTHROPIC_BASE_URL"), Dialect: fakellm.Anthropic},
		"gemini":    {BaseURL: os.Getenv("GOOGLE_GEMINI_BASE_URL"), Dialect: fakellm.Gemini},
	}
	for _, name := range flags.Args() {
		call := calls[name]
		call.MaxTokens = 16
		got, err := send(ctx, transport, call)
		if err != nil {
			return err
		}
		fmt.Print(got.status, " ")
	}
	return nil
}

// printSignals prints each signal. For SIGUSR1 it names the one before, on standard error.
func printSignals() {
	caught := make(chan os.Signal, 8)
	signal.Notify(caught, os.Interrupt, syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGTERM, sigUser1)
	fmt.Println("ready")
	var last os.Signal
	for s := range caught {
		if s == sigUser1 {
			fmt.Fprintln(os.Stderr, "after", last)
			continue
		}
		last = s
		_, _ = io.WriteString(os.Stdout, s.String()+"\n")
		if s == syscall.SIGTERM {
			return
		}
	}
}
