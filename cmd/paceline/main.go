// Paceline shows and steers the rate limits that programs share through the Paceline
// library, and lets programs in other languages join them.
//
// Run "paceline help" for the commands.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/redis/go-redis/v9/logging"

	"github.com/paceline-go/paceline/cmd/paceline/internal/child"
	"github.com/paceline-go/paceline/cmd/paceline/internal/demo"
	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
	_ "github.com/paceline-go/paceline/coordinator/redisstore" // for PI_COORDINATOR_URL
	"github.com/paceline-go/paceline/internal/plain"
)

// The exit codes.
const (
	exitOK = iota
	exitFailure
	exitUsage
)

func main() {
	logging.Disable() // go-redis would repeat on standard error what our errors say

	endings := []os.Signal{os.Interrupt, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		endings = append(endings, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(context.Background(), endings...)
	context.AfterFunc(ctx, stop) // a second signal ends the program at once
	os.Exit(run(ctx, os.Args[1:], os.Stdout, os.Stderr))
}

// A command is one verb of the program.
type command struct {
	name     string
	operands string // such as "PROVIDER MODEL"
	min, max int    // how many of them
	verbatim bool   // they are a command line, with flags of its own
	summary  string
	details  string
	examples []string

	// define declares the flags, and returns what to do once they are parsed.
	define func(*flag.FlagSet) action
}

type action func(ctx context.Context, c console, operands []string) error

// A console is where a command writes.
type console struct {
	*screen.Screen
	stderr io.Writer
}

func commands() []command {
	return []command{
		demoCommand(), runCommand(), batchCommand(), instancesCommand(), limitsCommand(), explainCommand(), usageCommand(),
		pricesCommand(), resetCommand(), watchCommand(), proxyCommand(), doctorCommand(), helpCommand(), versionCommand(),
	}
}

// A usageError is a mistake in the arguments.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// An exitError ends the program as another has ended.
type exitError struct {
	child.Exit
	cause error // nil if it ran
}

func (e exitError) Error() string { return fmt.Sprint("exit code ", e.Code) }

// run is the program, and returns its exit code.
func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	if len(args) == 0 {
		printOverview(stderr)
		return exitUsage
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	out := &checkedWriter{w: stdout, failed: cancel}
	c := console{screen.New(stdout), stderr}
	c.Writer = out

	topic, err := dispatch(ctx, c, args[0], args[1:])
	exit, passedOn := errors.AsType[exitError](err)
	switch {
	case passedOn:
		if exit.cause != nil {
			fmt.Fprintln(stderr, "paceline:", plain.Text(exit.cause.Error()))
		}
		exit.Raise()
		return exit.Code
	case errors.Is(out.err, syscall.EPIPE): // the reader has seen enough
		return exitFailure
	case out.err != nil:
		err = out.err
	case err == nil:
		return exitOK
	case errors.Is(err, context.Canceled):
		err = errors.New("interrupted")
	}
	for line := range strings.SplitSeq(err.Error(), "\n") {
		fmt.Fprintln(stderr, "paceline:", plain.Text(strings.TrimPrefix(line, "paceline: ")))
	}
	if errors.As(err, new(usageError)) {
		fmt.Fprintf(stderr, "Run '%s' for usage.\n", strings.TrimSpace("paceline help "+topic))
		return exitUsage
	}
	return exitFailure
}

// dispatch runs a command, and returns the help topic that goes with its error.
func dispatch(ctx context.Context, c console, name string, args []string) (topic string, err error) {
	switch name {
	case demo.WorkerCommand:
		return "", demo.Work(args)
	case "-h", "-help", "--help":
		name = "help"
	case "-version", "--version":
		name = "version"
	}
	cmd, err := find(name)
	if err != nil {
		return "", err
	}

	flags := flag.NewFlagSet(name, flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	act := cmd.define(flags)
	operands, err := cmd.parse(flags, args)
	switch {
	case errors.Is(err, flag.ErrHelp):
		printHelp(c, cmd)
		return name, nil
	case err != nil:
		return name, usagef("%w%s", err, nearestFlag(flags, err))
	case len(operands) < cmd.min:
		return name, usagef("%s needs %s", name, cmd.operands)
	case len(operands) > cmd.max:
		return name, usagef("unexpected argument %q", operands[cmd.max])
	case !cmd.verbatim && slices.ContainsFunc(operands, func(s string) bool { return strings.TrimSpace(s) == "" }):
		// An unset shell variable must not stand for every provider.
		return name, usagef("an argument is empty")
	}
	return name, act(ctx, c, operands)
}

func find(name string) (command, error) {
	var names []string
	for _, cmd := range commands() {
		if cmd.name == name {
			return cmd, nil
		}
		names = append(names, cmd.name)
	}
	return command{}, usagef("unknown command %q%s", name, didYouMean(name, names))
}

func (cmd command) parse(flags *flag.FlagSet, args []string) (operands []string, err error) {
	if cmd.verbatim {
		err = flags.Parse(args)
		return flags.Args(), err
	}
	return parse(flags, args)
}

// parse reads flags before, between and after the operands, up to any "--".
func parse(flags *flag.FlagSet, args []string) (operands []string, err error) {
	for {
		if err := flags.Parse(args); err != nil {
			return nil, err
		}
		rest := flags.Args()
		if used := len(args) - len(rest); len(rest) == 0 || used > 0 && args[used-1] == "--" {
			return append(operands, rest...), nil
		}
		operands, args = append(operands, rest[0]), rest[1:]
	}
}

// A checkedWriter keeps its first error, so that a report that was cut short does
// not pass for a success.
type checkedWriter struct {
	w      io.Writer
	failed func()
	err    error
}

func (c *checkedWriter) Write(p []byte) (n int, err error) {
	if c.err == nil {
		if n, c.err = c.w.Write(p); c.err != nil {
			c.failed()
		}
	}
	return n, c.err
}
