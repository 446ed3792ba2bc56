package main

import (
	"context"
	"flag"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
	"github.com/paceline-go/paceline/internal/plain"
	"github.com/paceline-go/paceline/internal/spend"
)

const importHint = `run "paceline prices import", or list them under "prices" in the file that PI_PROVIDER_LIMITS_FILE names`

func pricesCommand() command {
	return command{
		name: "prices", operands: "[[PROVIDER] MODEL | import [FILE or URL]]", max: 2,
		summary: "Show what models cost, or import a catalog of prices",
		details: `"import" reads a catalog in the format of models.dev, by default from
` + catalogURL + `, and stores it in the state directory, where all of
your programs find it. Nothing is downloaded at any other time.

Your own prices win over the catalog's. A model's id must match the catalog's
exactly. The command cannot see the prices that a program sets in code.`,
		examples: []string{"paceline prices import", "paceline prices gpt-4o", "paceline prices anthropic --json"},
		define: func(flags *flag.FlagSet) action {
			asJSON := jsonFlag(flags)
			return func(ctx context.Context, c console, operands []string) error {
				if len(operands) > 0 && operands[0] == "import" {
					return importPrices(ctx, c, append(operands, catalogURL)[1], *asJSON)
				}
				return showPrices(c, operands, *asJSON)
			}
		},
	}
}

// A pricesReport is what the command shows.
type pricesReport struct {
	Imported *importedPrices `json:"imported"` // null if there are none
	Prices   []priceLine     `json:"prices"`
}

type importedPrices struct {
	Source string    `json:"source"`
	Date   time.Time `json:"date"`
	Models int       `json:"models"`
	Path   string    `json:"path"`
}

// A priceLine is one variant of a price, in dollars for a million tokens.
type priceLine struct {
	Provider       string  `json:"provider"`
	Model          string  `json:"model"`
	Above          int     `json:"above,omitempty"`
	ServiceTier    string  `json:"serviceTier,omitempty"`
	Input          float64 `json:"input"`
	Output         float64 `json:"output"`
	CacheRead      float64 `json:"cacheRead"`
	CacheWrite     float64 `json:"cacheWrite"`
	CacheWriteHour float64 `json:"cacheWriteHour"`
	AudioInput     float64 `json:"audioInput"`
	AudioOutput    float64 `json:"audioOutput"`
	From           string  `json:"from"`
}

func showPrices(c console, operands []string, asJSON bool) error {
	book, err := openPriceBook()
	defer book.close()
	if err != nil {
		return err
	}
	prices := book.own.Prices
	if len(operands) > 0 {
		if prices, err = book.search(operands); err != nil {
			return err
		}
		if len(prices) == 0 {
			return book.notFound(operands)
		}
	}

	report := pricesReport{Prices: []priceLine{}}
	if f := book.imported; f != nil {
		report.Imported = &importedPrices{f.Source, f.Imported, f.Models, f.Path}
	}
	for _, p := range prices {
		report.add(p)
	}
	if asJSON {
		return c.printJSON(report)
	}
	report.print(c.Screen)
	return nil
}

func (b *priceBook) notFound(operands []string) error {
	name := strings.Join(operands, "/")
	if b.imported == nil {
		return fmt.Errorf("%q has no price, and none have been imported; %s", name, importHint)
	}
	all, _ := b.list() // without them there is only no hint
	models := make([]string, len(all))
	for i, p := range all {
		models[i] = p.Model
	}
	model, hint := operands[len(operands)-1], ""
	if !slices.Contains(models, model) {
		hint = didYouMean(model, models)
	}
	return fmt.Errorf("%q has no price, so a budget in dollars refuses its calls%s", name, hint)
}

func (r *pricesReport) add(p spend.NamedPrice) {
	for _, v := range append([]spend.Variant{{Rates: p.Rates}}, p.Variants...) {
		r.Prices = append(r.Prices, priceLine{
			Provider: p.Provider, Model: p.Model, Above: v.Above, ServiceTier: v.Tier, From: p.Source,
			Input: spend.Dollars(v.Input), Output: spend.Dollars(v.Output),
			CacheRead: spend.Dollars(v.CacheRead), CacheWrite: spend.Dollars(v.CacheWrite), CacheWriteHour: spend.Dollars(v.CacheWriteHour),
			AudioInput: spend.Dollars(v.AudioInput), AudioOutput: spend.Dollars(v.AudioOutput),
		})
	}
}

func (r *pricesReport) print(s *screen.Screen) {
	if len(r.Prices) > 0 {
		rows := [][]string{{"MODEL", "INPUT", "OUTPUT", "CACHE READ", "WRITE", "WRITE 1H", "FROM"}}
		for _, l := range r.Prices {
			rows = append(rows, l.rows()...)
		}
		s.Print(s.Table("lrrrrrl", rows)...)
		s.Print("", "Prices are in dollars for a million tokens.")
	}
	if in := r.Imported; in != nil {
		s.Print(fmt.Sprintf("The prices of %s were imported from %s on %s.", screen.Count(in.Models, "model"), plain.Text(in.Source), in.Date.Format(time.DateOnly)))
	} else {
		s.Print(`No prices have been imported. To do so: paceline prices import`)
	}
}

// rows has a second row for audio, if that has a price of its own.
func (l *priceLine) rows() [][]string {
	name, from := plain.Text(l.Provider+"/"+l.Model), plain.Text(l.From)
	var conditions []string
	if l.ServiceTier != "" {
		conditions = append(conditions, plain.Text(l.ServiceTier))
	}
	if l.Above > 0 {
		conditions = append(conditions, "input above "+screen.Number(l.Above))
	}
	if len(conditions) > 0 {
		name, from = "  "+strings.Join(conditions, ", "), ""
	}
	rows := [][]string{{name, rate(l.Input), rate(l.Output), rate(l.CacheRead), rate(l.CacheWrite), rate(l.CacheWriteHour), from}}
	if l.AudioInput != l.Input || l.AudioOutput != l.Output {
		rows = append(rows, []string{"    audio", rate(l.AudioInput), rate(l.AudioOutput), "", "", "", ""})
	}
	return rows
}

// rate shows cents, and any further digits up to four places.
func rate(dollars float64) string {
	text := strconv.FormatFloat(dollars, 'f', 4, 64)
	return strings.TrimSuffix(strings.TrimSuffix(text, "0"), "0")
}
