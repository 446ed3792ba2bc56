package providerlimits

import (
	"cmp"
	_ "embed"
	"encoding/csv"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/paceline-go/paceline/internal/env"
)

// Preset is one row of the built-in table. A figure of 0 means that no limit
// is known.
type Preset struct {
	Provider string `json:"provider"`
	Tier     string `json:"tier"`
	// Plans holds the provider's own names for Tier, if they differ.
	Plans []string `json:"plans,omitempty"`
	// Models holds names and patterns. The provider's default row has "*".
	Models []string `json:"models"`

	RPM int `json:"rpm"`
	TPM int `json:"tpm"`
	// Concurrency is this project's guess, 1 for the free tier, 8 for max and
	// otherwise 4, except for DeepSeek, which publishes it.
	Concurrency int `json:"concurrency"`

	// Guess marks a row that is this project's own, with no published figure
	// behind it.
	Guess bool `json:"guess"`
	// Source is the page that gave the figures, or says that they are a guess.
	Source string `json:"source"`
	// Date is the day or month of the source, or "undated"; "" for a guess.
	Date string `json:"date,omitempty"`
}

// Presets returns a copy of the built-in table.
func Presets() []Preset {
	rows := builtin().rows
	presets := make([]Preset, len(rows))
	for i, r := range rows {
		presets[i] = r.Preset
		presets[i].Plans = slices.Clone(r.Plans)
		presets[i].Models = slices.Clone(r.Models)
	}
	return presets
}

func (p Preset) citation() string {
	if p.Guess {
		return p.Source
	}
	return p.Source + " (" + p.Date + ")"
}

//go:embed presets.csv
var presetsCSV string

var builtin = sync.OnceValue(func() *catalog {
	c, err := parseCatalog(presetsCSV)
	if err != nil {
		panic("providerlimits: embedded presets.csv: " + err.Error())
	}
	return c
})

type catalog struct {
	rows  []row
	tiers []string // every name that some provider has, sorted
}

type row struct {
	Preset
	patterns []pattern
}

func parseCatalog(text string) (*catalog, error) {
	reader := csv.NewReader(strings.NewReader(text))
	reader.Comment = '#'
	reader.FieldsPerRecord = 8
	records, err := reader.ReadAll()
	if err != nil {
		return nil, err
	}
	var c catalog
	for _, record := range records {
		for tier := range strings.FieldsSeq(record[1]) {
			r, err := parseRow(record, tier)
			if err != nil {
				return nil, fmt.Errorf("row %q: %w", record, err)
			}
			c.rows = append(c.rows, r)
			c.tiers = append(append(c.tiers, tier), r.Plans...)
		}
	}
	slices.Sort(c.tiers)
	c.tiers = slices.Compact(c.tiers)
	return &c, nil
}

func parseRow(record []string, tier string) (row, error) {
	r := row{Preset: Preset{Provider: record[0], Tier: tier, Models: strings.Fields(record[2]), Source: record[6], Date: record[7]}}
	for i, figure := range []*int{&r.RPM, &r.TPM, &r.Concurrency} {
		var err error
		if *figure, err = strconv.Atoi(cmp.Or(record[3+i], "0")); err != nil {
			return row{}, err
		}
	}
	r.Concurrency = cmp.Or(r.Concurrency, guessConcurrency(tier))
	if r.Source == "guess" {
		r.Guess, r.Source = true, "Paceline's own guess"
	}
	p, _ := findProvider(r.Provider)
	for _, plan := range slices.Sorted(maps.Keys(p.plans)) {
		if p.plans[plan] == tier {
			r.Plans = append(r.Plans, plan)
		}
	}
	for _, name := range r.Models {
		pat, _ := parsePattern(name)
		r.patterns = append(r.patterns, pat)
	}
	return r, nil
}

func guessConcurrency(tier string) int {
	switch tier {
	case tierFree:
		return 1
	case tierMax:
		return 8
	}
	return 4
}

// find returns the row that fits m best. Each tier has a default row, so it
// reports false only if the provider lacks the tier.
func (c *catalog) find(provider, tier string, m model) (Preset, bool) {
	var (
		found Preset
		best  int
	)
	for i := range c.rows {
		r := &c.rows[i]
		if r.Provider != provider || r.Tier != tier && !slices.Contains(r.Plans, tier) {
			continue
		}
		for _, p := range r.patterns {
			if fit := p.fit(m); fit > best {
				found, best = r.Preset, fit
			}
		}
	}
	return found, best > 0
}

// parseTier returns a tier's name as the catalog spells it, so "Tier 1" and
// "1" give "tier1".
func parseTier(text string) (string, error) {
	tiers := builtin().tiers
	key := squash(text)
	for _, name := range []string{key, "tier" + key} {
		if slices.Contains(tiers, name) && !strings.HasPrefix(env.Clean(text), "-") {
			return name, nil
		}
	}
	return "", fmt.Errorf("want one of the tiers %s", strings.Join(tiers, ", "))
}
