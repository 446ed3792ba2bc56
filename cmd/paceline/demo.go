package main

import (
	"context"
	"flag"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/paceline-go/paceline/cmd/paceline/internal/demo"
	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
)

func demoCommand() command {
	return command{
		name:    "demo",
		summary: "Run one job with plain retry and with Paceline, and compare",
		details: `Four processes call a simulated provider on loopback, for about 20 seconds. The
demo needs no key and no network, and ignores your PI_* variables and state.`,
		examples: []string{"paceline demo", "paceline demo --retries 10", "paceline demo --calls 100 --json"},
		define: func(flags *flag.FlagSet) action {
			var config demo.Config
			flags.IntVar(&config.Calls, "calls", 280, "make `N` calls in each run")
			flags.IntVar(&config.RPM, "rpm", 1200, "the provider allows `N` requests a minute")
			flags.IntVar(&config.Retries, "retries", 2, "plain retry tries `N` more times")
			asJSON := jsonFlag(flags)

			return func(ctx context.Context, c console, _ []string) error {
				switch {
				case config.Calls < 4 || config.Calls > 1_000_000:
					return usagef("--calls is %d; want 4 to 1,000,000", config.Calls)
				case config.RPM < 60 || config.RPM > 60_000:
					return usagef("--rpm is %d; want 60 to 60,000", config.RPM)
				case config.Retries < 0:
					return usagef("--retries is %d; want 0 or more", config.Retries)
				}
				// A closed pipe is to be an error, so that there is a chance to clean up.
				pipe := make(chan os.Signal, 1)
				signal.Notify(pipe, syscall.SIGPIPE)
				defer signal.Stop(pipe)

				view := &demo.View{Screen: c.Screen}
				if *asJSON {
					view.Screen = screen.New(io.Discard)
				}
				report, err := demo.Run(ctx, config, view)
				if err == nil && *asJSON {
					return c.printJSON(report)
				}
				return err
			}
		},
	}
}
