package main

import (
	"context"
	"flag"
	"fmt"
	"strings"

	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/resolver"
)

func resetCommand() command {
	return command{
		name: "reset", operands: "[PROVIDER [MODEL]]", max: 2,
		summary: "Forget learned limits, 429s and pauses",
		details: `Use it after a payment or a change of plan. Running processes notice, and calls
in flight are not disturbed. With no argument it resets every pool.`,
		examples: []string{"paceline reset openai gpt-4o", "paceline reset anthropic", "paceline reset"},
		define: func(flags *flag.FlagSet) action {
			asJSON := jsonFlag(flags)
			return func(ctx context.Context, c console, operands []string) error {
				return withResolver(func(r *resolver.Resolver) error { return reset(ctx, c, r, operands, *asJSON) })
			}
		},
	}
}

// A scope is the optional operands PROVIDER and MODEL.
type scope []string

func (s scope) parts() (provider, model string) {
	var parts [2]string
	copy(parts[:], s)
	return parts[0], parts[1]
}

// phrase returns a preposition and the scope, such as " for openai/gpt-4o", or "" for all.
func (s scope) phrase(preposition string) string {
	if len(s) == 0 {
		return ""
	}
	return " " + preposition + " " + plain.Text(strings.Join(s, "/"))
}

func reset(ctx context.Context, c console, r *resolver.Resolver, of scope, asJSON bool) error {
	status, err := readStatus(ctx, r)
	if err != nil {
		return err
	}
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
	default:
		fmt.Fprintf(c, "Reset %s%s in %s.\n", screen.Count(pools, "pool"), of.phrase("of"), plain.Text(status.Store))
	}
	return nil
}
