package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/internal/roundtrip"
	"github.com/paceline-go/paceline/internal/route"
	"github.com/paceline-go/paceline/resolver"
)

// shortestSecret keeps a secret from being guessed, or met by chance in a header.
const shortestSecret = 16

// mostUnsetShown is how many routes an error names for lacking their keys.
const mostUnsetShown = 20

// routesOf returns the routes of the limits file.
func routesOf(r *resolver.Resolver) route.Table { return roundtrip.ClientOf(r).Engine.Policy.Routes }

// proxySecret returns what the proxy's clients must present, or "" if nothing. It fails
// unless the routes have all their keys, and a secret to guard them.
func proxySecret(routes route.Table) (string, error) {
	var errs []error
	holdsKeys := false
	for _, r := range routes {
		if r.Unset != nil && len(errs) < mostUnsetShown {
			errs = append(errs, r.Unset)
		}
		holdsKeys = holdsKeys || slices.ContainsFunc(r.Targets, func(t *route.Target) bool { return t.Key != "" })
	}
	secret, err := readSecret()
	if secret == "" && holdsKeys {
		err = fmt.Errorf("the routes hold API keys, which anyone who can reach the proxy could use; set %s, and give it to clients as their API key", env.ProxySecret)
	}
	return secret, errors.Join(append(errs, err)...)
}

// readSecret returns the proxy's secret, or "" if none is set.
func readSecret() (string, error) {
	secret := env.Clean(os.Getenv(env.ProxySecret))
	if secret != "" && len(secret) < shortestSecret {
		return secret, fmt.Errorf("%s is too short; want at least %d characters", env.ProxySecret, shortestSecret)
	}
	return secret, nil
}

// targetLines returns a heading and a line for each target, or nothing if there are none.
func targetLines(s *screen.Screen, targets []coordinator.TargetStatus, now time.Time) []string {
	if len(targets) == 0 {
		return nil
	}
	var rows [][]string
	for _, t := range targets {
		health := s.Paint(screen.Green, t.Health.String())
		if t.Health != coordinator.Healthy {
			health = s.Paint(screen.Red, t.Health.String()+nextProbe(t, now))
		}
		pool := resolver.Pool{Provider: t.Provider, Model: t.Model, Lane: t.Lane}
		rows = append(rows, []string{"  " + plain.Text(t.Name), health, pool.String(), whyOut(t)})
	}
	slices.SortStableFunc(rows, func(a, b []string) int { return strings.Compare(a[0], b[0]) })
	return append([]string{s.Paint(screen.Bold, "targets")}, s.Table("llll", rows)...)
}

func whyOut(t coordinator.TargetStatus) string {
	if t.Health == coordinator.Healthy {
		return ""
	}
	return t.LastFailure.String()
}

func nextProbe(t coordinator.TargetStatus, now time.Time) string {
	if !t.NextProbe.After(now) {
		return ", probe due"
	}
	return fmt.Sprintf(", probe in %v", max(time.Second, t.NextProbe.Sub(now).Round(time.Second)))
}
