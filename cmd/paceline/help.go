package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"io"
	"runtime"
	"runtime/debug"
	"strings"
	"text/tabwriter"
)

func helpCommand() command {
	return command{
		name: "help", operands: "[COMMAND]", max: 1,
		summary:  "Show a command's flags and examples",
		examples: []string{"paceline help explain"},
		define: func(*flag.FlagSet) action {
			return func(_ context.Context, c console, operands []string) error {
				if len(operands) == 0 {
					printOverview(c)
					return nil
				}
				cmd, err := find(operands[0])
				if err == nil {
					printHelp(c, cmd)
				}
				return err
			}
		},
	}
}

func versionCommand() command {
	return command{
		name:     "version",
		summary:  "Print the version",
		examples: []string{"paceline version"},
		define: func(*flag.FlagSet) action {
			return func(_ context.Context, c console, _ []string) error {
				var version string
				if info, ok := debug.ReadBuildInfo(); ok {
					version = info.Main.Version
				}
				fmt.Fprintf(c, "paceline %s %s %s/%s\n", cmp.Or(version, "(devel)"), runtime.Version(), runtime.GOOS, runtime.GOARCH)
				return nil
			}
		},
	}
}

func printOverview(w io.Writer) {
	fmt.Fprint(w, `Paceline lets every process that uses an LLM API key share its rate limits.

Usage:
  paceline COMMAND [flags]

Commands:
`)
	for _, cmd := range commands() {
		fmt.Fprintf(w, "  %-10s %s\n", cmd.name, cmd.summary)
	}
	fmt.Fprint(w, `
Examples:
  paceline demo
  paceline run -- python agent.py
  paceline batch requests.jsonl results.jsonl
  paceline explain openai gpt-4o
  paceline proxy --upstream https://api.openai.com

The shared state is in ~/.pi-coordinator, or the directory PI_COORDINATOR_PATH,
or the Redis at PI_COORDINATOR_URL.
`)
}

func printHelp(w io.Writer, cmd command) {
	fmt.Fprintf(w, "%s.\n\n", cmd.summary)
	if cmd.details != "" {
		fmt.Fprintf(w, "%s\n\n", cmd.details)
	}

	var list strings.Builder
	table := tabwriter.NewWriter(&list, 0, 0, 2, ' ', 0)
	flags := flag.NewFlagSet(cmd.name, flag.ContinueOnError)
	cmd.define(flags)
	flags.VisitAll(func(f *flag.Flag) {
		value, usage := flag.UnquoteUsage(f)
		if f.DefValue != "" && f.DefValue != "false" && f.DefValue != "0" {
			usage += " (default " + f.DefValue + ")"
		}
		fmt.Fprintf(table, "  --%s %s\t%s\n", f.Name, strings.ToUpper(value), usage)
	})
	_ = table.Flush() // a strings.Builder does not fail

	usage := strings.TrimSpace(cmd.name + " " + cmd.operands)
	switch {
	case cmd.verbatim:
		usage = cmd.name + " [flags] -- " + cmd.operands
	case list.Len() > 0:
		usage += " [flags]"
	}
	fmt.Fprintf(w, "Usage:\n  paceline %s\n", usage)
	if list.Len() > 0 {
		fmt.Fprintf(w, "\nFlags:\n%s", &list)
	}
	fmt.Fprintf(w, "\nExamples:\n  %s\n", strings.Join(cmd.examples, "\n  "))
}
