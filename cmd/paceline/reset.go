package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"strings"

	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/internal/roundtrip"
	"github.com/paceline-go/paceline/resolver"
)

func resetCommand() command {
	return command{
		name: "reset", operands: "[PROVIDER [MODEL]]", max: 2,
		summary: "Forget learned limits, 429s and pauses, or a budget's spending",
		details: `Use it after a payment or a change of plan. Running processes notice, and calls
in flight are not disturbed. With no argument it resets every pool.

With --budget it starts that budget again from zero, and resets no pool.`,
		examples: []string{"paceline reset openai gpt-4o", "paceline reset anthropic", "paceline reset", "paceline reset --budget nightly"},
		define: func(flags *flag.FlagSet) action {
			asJSON := jsonFlag(flags)
			var budget string
			flags.Func("budget", "the `name` of a budget to reset", func(name string) error {
				budget = name
				if strings.TrimSpace(name) == "" {
					return errors.New("want a name") // an unset shell variable must not reset every pool
				}
				return nil
			})
			return func(ctx context.Context, c console, operands []string) error {
				if budget != "" && len(operands) > 0 {
					return usagef("--budget takes no provider or model")
				}
				return withResolver(func(r *resolver.Resolver) error {
					if budget != "" {
						return resetBudget(ctx, c, r, budget, *asJSON)
					}
					return reset(ctx, c, r, operands, *asJSON)
				})
			}
		},
	}
}

func reset(ctx context.Context, c console, r *resolver.Resolver, operands []string, asJSON bool) error {
	status, err := readStatus(ctx, r)
	if err != nil {
		return err
	}
	of := scopeOf(operands, status.Pools)
	provider, model := of.parts()
	pools, err := r.Adaptive().Reset(ctx, provider, model)
	switch {
	case err != nil:
		return err
	case asJSON:
		return c.printJSON(struct {
			Store string `json:"store"`
			Pools int    `json:"pools"`
		}{status.Store, pools})
	case pools == 0:
		fmt.Fprintf(c, "Nothing to reset%s in %s.\n", of.phrase("for"), plain.Text(status.Store))
		of.printHint(c, status.Pools)
	default:
		fmt.Fprintf(c, "Reset %s%s in %s.\n", screen.Count(pools, "pool"), of.phrase("of"), plain.Text(status.Store))
	}
	return nil
}

func resetBudget(ctx context.Context, c console, r *resolver.Resolver, name string, asJSON bool) error {
	e := roundtrip.ClientOf(r).Engine
	found, err := e.Spend.Reset(ctx, name)
	switch where := e.Config.Store.String(); {
	case err != nil:
		return fmt.Errorf("cannot reset budget %q: %w", name, err)
	case asJSON:
		return c.printJSON(struct {
			Store  string `json:"store"`
			Budget string `json:"budget"`
			Found  bool   `json:"found"`
		}{where, name, found})
	case found:
		fmt.Fprintf(c, "Reset budget %q in %s.\n", name, plain.Text(where))
	default:
		fmt.Fprintf(c, "Nothing to reset for budget %q in %s.\n", name, plain.Text(where))
	}
	return nil
}
