package main

import (
	"slices"
	"strings"

	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/providerlimits"
)

// A scope is the optional operands PROVIDER and MODEL.
type scope []string

// scopeOf also takes them as one operand, PROVIDER/MODEL, as reports print them. A pool
// that the user has named may have a slash in its provider.
func scopeOf(operands []string, pools []coordinator.PoolStatus) scope {
	if len(operands) != 1 || slices.Contains(providersOf(pools), providerlimits.Canonical(operands[0])) {
		return operands
	}
	provider, model, _ := strings.Cut(operands[0], "/")
	if strings.TrimSpace(provider) == "" || strings.TrimSpace(model) == "" { // which would stand for all
		return operands
	}
	return scope{provider, model}
}

func providersOf(pools []coordinator.PoolStatus) (names []string) {
	for _, p := range pools {
		names = append(names, p.Provider)
	}
	return names
}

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

// meantProvider returns the provider that the scope's is probably a slip for, or "" if it
// is known or like no other. Any name may be a provider's, such as that of a local server.
func (s scope) meantProvider(pools []coordinator.PoolStatus) string {
	provider, _ := s.parts()
	provider = providerlimits.Canonical(provider)
	known := append(presetProviders(), providersOf(pools)...)
	if provider == "" || slices.Contains(known, provider) {
		return ""
	}
	if i := slices.IndexFunc(known, func(name string) bool { return dialect.MainHost(name) == provider }); i >= 0 {
		return known[i]
	}
	if nearest, ok := plain.Nearest(provider, append(known, "google")); ok {
		return nearest
	}
	return ""
}

// printHint follows a report that has found nothing in the scope.
func (s scope) printHint(c console, pools []coordinator.PoolStatus) {
	if meant := s.meantProvider(pools); meant != "" {
		c.Print("Did you mean " + plain.Text(meant) + "?")
	}
}
