package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/opaque"
	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/internal/roundtrip"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
)

func doctorCommand() command {
	return command{
		name:    "doctor",
		summary: "Check the settings and the shared state",
		details: `Lists each setting in effect and where it came from, names those that are bad or
match nothing, and tries the shared state by joining it for a moment. It exits
with 1 if something is wrong. Run it with the same environment as your program;
it cannot see what a program sets in code.`,
		examples: []string{"paceline doctor", "PI_PROVIDER_LIMITS_FILE=limits.json paceline doctor --json"},
		define: func(flags *flag.FlagSet) action {
			asJSON := jsonFlag(flags)
			return func(ctx context.Context, c console, _ []string) error { return doctor(ctx, c, *asJSON) }
		},
	}
}

// A checkup is what doctor has found.
type checkup struct {
	Settings []checkedSetting `json:"settings"`
	Store    checkedStore     `json:"store"`
	Problems []string         `json:"problems"`
	Warnings []string         `json:"warnings"` // which do not make doctor fail
}

type checkedSetting struct {
	Name  string `json:"name"`
	Value string `json:"value"`
	From  string `json:"from"`
	Note  string `json:"note,omitempty"` // why it may have no effect, though it is no mistake
}

type checkedStore struct {
	Name   string `json:"name"` // "" if the settings are too bad to say
	Usable bool   `json:"usable"`
}

func doctor(ctx context.Context, c console, asJSON bool) error {
	found := checkup{Problems: []string{}, Warnings: []string{}}
	settings := found.checkSettings()
	pools := found.checkStore(ctx)
	found.checkBudgets(ctx)
	if err := ctx.Err(); err != nil {
		return err
	}
	for _, s := range settings {
		found.Settings = append(found.Settings, checkedSetting{s.Name, s.Value, s.From, noteOn(s, pools)})
	}

	if !asJSON {
		found.print(c)
	} else if err := c.printJSON(found); err != nil {
		return err
	}
	if n := len(found.Problems); n > 0 {
		return errors.New("found " + screen.Count(n, "problem"))
	}
	return nil
}

// quiet is for the parts that doctor tries, whose warnings it gives itself.
var quiet = slog.New(slog.DiscardHandler)

// checkSettings reads each part alone, since a Resolver stops at the first that is bad.
func (k *checkup) checkSettings() []env.Setting {
	settings, err := env.Source{}.Settings()
	k.addError(err)
	_, err = readSecret()
	k.addError(err)
	strays := env.Source{}.Strays()

	table, err := providerlimits.New(providerlimits.Config{})
	k.addError(err)
	if err == nil {
		given := opaque.Of[*env.Declared](table)
		settings, strays = append(settings, given.List()...), append(strays, given.Strays...)
		for _, r := range given.Routes {
			k.addError(r.Unset)
		}
	}
	for _, stray := range strays {
		k.Problems = append(k.Problems, stray.String())
	}
	return settings
}

// checkBudgets finds what would have all of a budget's calls refused. It follows checkStore.
func (k *checkup) checkBudgets(ctx context.Context) {
	r, err := resolver.New(resolver.Config{Logger: quiet})
	if err != nil {
		k.addError(err)
		return
	}
	defer r.Close()
	e := roundtrip.ClientOf(r).Engine

	problems, warnings := checkPrices(&e.Policy)
	k.Problems, k.Warnings = append(k.Problems, problems...), append(k.Warnings, warnings...)

	if !k.Store.Usable {
		return
	}
	statuses, err := e.Spend.Statuses(ctx)
	if err != nil {
		k.addError(fmt.Errorf("the budgets cannot be read: %w", err))
	}
	for _, s := range statuses {
		if s.Err != nil {
			k.addError(fmt.Errorf("a budget's calls are refused: %w", s.Err))
		}
	}
}

// checkStore writes to the store as well as reading it, and returns its pools.
func (k *checkup) checkStore(ctx context.Context) []coordinator.PoolStatus {
	c, err := coordinator.New(coordinator.Config{Label: "paceline doctor", Logger: quiet})
	if err != nil {
		k.addError(err)
		return nil
	}
	defer c.Close()
	shared := opaque.Of[*engine.Engine](c).Config.Store
	k.Store.Name = shared.String()
	if warner, ok := shared.(store.Warner); ok {
		k.addError(warner.Warning())
	}

	var status coordinator.Status
	err = c.Register(ctx)
	if err == nil {
		status, err = c.Status(ctx)
	}
	if err != nil {
		k.addError(fmt.Errorf("the shared state cannot be used: %w", err))
	}
	k.Store.Usable = err == nil
	return status.Pools
}

// addError adds each line of an error that another part has not already given.
func (k *checkup) addError(err error) {
	if err == nil {
		return
	}
	for line := range strings.SplitSeq(err.Error(), "\n") {
		line = strings.TrimPrefix(line, "providerlimits: ")
		if !slices.Contains(k.Problems, line) {
			k.Problems = append(k.Problems, line)
		}
	}
}

// noteOn says why a setting may have no effect. Only the calls that have been made can
// show whether a model, or a provider of the user's own, is spelled as they spell it.
func noteOn(s env.Setting, pools []coordinator.PoolStatus) string {
	switch {
	case s.OverriddenBy != "":
		return "overridden by " + s.OverriddenBy
	case s.Name == env.MaxTotalLLM && s.From == env.FromDefault:
		return "a guess, where a pool starts"
	case s.Applies == nil, slices.ContainsFunc(pools, func(p coordinator.PoolStatus) bool { return s.Applies(p.Provider, p.Model) }):
		return ""
	case s.UnknownProvider:
		return "matches no known provider, and no recent call"
	case len(pools) > 0:
		return "matches no recent call"
	}
	return ""
}

func (k *checkup) print(c console) {
	rows := [][]string{{"SETTING", "VALUE", "FROM"}}
	for _, s := range k.Settings {
		from := plain.Text(s.From)
		if s.From == env.FromDefault {
			from = c.Paint(screen.Dim, from)
		}
		if s.Note != "" {
			from += c.Paint(screen.Yellow, " ("+plain.Text(s.Note)+")")
		}
		rows = append(rows, []string{plain.Text(s.Name), plain.Text(s.Value), from})
	}
	c.Print(c.Table("lll", rows)...)

	switch state := "The shared state in " + plain.Text(k.Store.Name); {
	case k.Store.Name == "":
		c.Print("", "The shared state was not tried, since one of its settings is bad.")
	case k.Store.Usable:
		c.Print("", state+c.Paint(screen.Green, " can be read and written."))
	default:
		c.Print("", state+c.Paint(screen.Red, " cannot be used."))
	}
	for _, warning := range k.Warnings {
		c.Print(c.Paint(screen.Yellow, "Warning: ") + plain.Text(warning))
	}
	if len(k.Problems) == 0 {
		c.Print("No problems found.")
		return
	}
	c.Print("", c.Paint(screen.Bold, "Problems"))
	for _, problem := range k.Problems {
		c.Print("  " + plain.Text(problem))
	}
}
