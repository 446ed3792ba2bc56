package catalog

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/spend"
)

// An Import holds the prices of a catalog in the format of models.dev, under the names that
// calls go by.
type Import struct {
	Providers, Models int // that have prices
	Skipped           int // models whose entries make no sense

	prices map[key]*spend.Price
}

type key struct{ provider, model string }

// ourNames gives the providers that the catalog knows by other ids.
var ourNames = map[string]string{
	"google": "gemini", "google-vertex": "vertex", "google-vertex-anthropic": "vertex", "amazon-bedrock": "bedrock",
	"togetherai": "together", "fireworks-ai": "fireworks", "moonshotai": "moonshot", "cloudflare-workers-ai": "cloudflare",
}

// The parts of the catalog's schema that bear on a price.
type (
	devProvider struct {
		API    string                     `json:"api"`
		Models map[string]json.RawMessage `json:"models"`
	}
	devModel struct {
		Cost         *devCost                         `json:"cost"`
		Modalities   struct{ Input, Output []string } `json:"modalities"`
		Experimental json.RawMessage                  `json:"experimental"` // an object, or in older catalogs a flag
	}
	devCost struct {
		Input       *float64  `json:"input"`
		Output      *float64  `json:"output"`
		CacheRead   float64   `json:"cache_read"`
		CacheWrite  float64   `json:"cache_write"`
		InputAudio  float64   `json:"input_audio"`
		OutputAudio float64   `json:"output_audio"`
		Tiers       []devCost `json:"tiers"`
		Tier        struct {
			Type string `json:"type"`
			Size int    `json:"size"`
		} `json:"tier"`
	}
	devMode struct {
		Cost     *devCost `json:"cost"`
		Provider struct {
			Body struct {
				ServiceTier string `json:"service_tier"`
				Speed       string `json:"speed"`
			} `json:"body"`
		} `json:"provider"`
	}
)

// Parse reads a catalog. It fails unless that has some price above zero.
func Parse(text []byte) (*Import, error) {
	var providers map[string]json.RawMessage
	if err := json.Unmarshal(text, &providers); err != nil {
		if _, isJSON := errors.AsType[*json.UnmarshalTypeError](err); isJSON {
			return nil, errors.New("want an object of providers, in the format of models.dev")
		}
		return nil, fmt.Errorf("not valid JSON: %w", err)
	}

	in, byHost := &Import{prices: make(map[key]*spend.Price)}, make(map[string][]priceList)
	anyPaid := false
	for _, id := range slices.Sorted(maps.Keys(providers)) {
		var p devProvider
		if json.Unmarshal(providers[id], &p) != nil || !validName(id) {
			continue
		}
		list := in.read(&p)
		if len(list) == 0 {
			continue
		}
		in.Providers, in.Models, anyPaid = in.Providers+1, in.Models+len(list), anyPaid || list.anyPaid()
		in.add(cmp.Or(ourNames[id], strings.ToLower(id)), list, true)
		if host := hostOf(p.API); host != "" {
			byHost[host] = append(byHost[host], list)
		}
	}
	if !anyPaid {
		return nil, errors.New("it has no prices; want a catalog in the format of models.dev")
	}

	// A subscription lists prices of zero, and may share its host with the paid API, which the
	// catalog need not list. So a host has a free model only if it has one list, with paid ones too.
	for host, lists := range byHost {
		for _, list := range lists {
			in.add(host, list, len(lists) == 1 && list.anyPaid())
		}
	}
	return in, nil
}

// A priceList holds one provider's prices, by model.
type priceList map[string]*spend.Price

func (l priceList) anyPaid() bool {
	return slices.ContainsFunc(slices.Collect(maps.Values(l)), func(p *spend.Price) bool { return !isFree(p) })
}

func isFree(p *spend.Price) bool { return p.Input == 0 && p.Output == 0 }

// add keeps the dearer of two prices for one name.
func (in *Import) add(provider string, list priceList, withFree bool) {
	for _, id := range slices.Sorted(maps.Keys(list)) {
		price := list[id]
		if isFree(price) && !withFree {
			continue
		}
		for _, model := range []string{id, strings.TrimSuffix(id, "@default")} { // Vertex takes either
			k := key{provider, model}
			if old := in.prices[k]; old == nil || old.Input+old.Output < price.Input+price.Output {
				in.prices[k] = price
			}
		}
	}
}

// hostOf returns the provider that calls to a base URL go by, if that is its host. It is empty
// for a host that has a name here, and for a local one, where any server may listen.
func hostOf(base string) string {
	u, err := url.Parse(base)
	if err != nil || !strings.Contains(u.Hostname(), ".") || net.ParseIP(u.Hostname()) != nil {
		return ""
	}
	host := dialect.HostOf(u)
	if dialect.ProviderAt(host, dialect.Options{}) != host || !validName(host) {
		return ""
	}
	return host
}

func validName(name string) bool {
	const longest = 200
	return name != "" && len(name) <= longest && !strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) })
}

func (in *Import) read(p *devProvider) priceList {
	list := priceList{}
	for id, text := range p.Models {
		var m devModel
		err := json.Unmarshal(text, &m)
		if err == nil && m.Cost == nil {
			continue // unknown, which is not free
		}
		var price *spend.Price
		if err == nil {
			price, err = m.price()
		}
		switch {
		case err != nil, !validName(id), len(encode(key{model: id}, price)) > maxLine/2:
			in.Skipped++
		case isFree(price) && !m.isText():
			// Speech and images are billed by the minute or the piece, which the catalog gives as zero.
		default:
			list[id] = price
		}
	}
	return list
}

func (m *devModel) isText() bool {
	hasText := func(kinds []string) bool { return len(kinds) == 0 || slices.Contains(kinds, "text") }
	return hasText(m.Modalities.Input) && hasText(m.Modalities.Output)
}

func (m *devModel) price() (*spend.Price, error) {
	base, err := m.Cost.rates(nil)
	if err != nil {
		return nil, err
	}
	price := &spend.Price{Rates: base}
	err = m.Cost.addTiers(price, "")

	var experimental struct {
		Modes map[string]devMode `json:"modes"`
	}
	if len(m.Experimental) > 0 && m.Experimental[0] == '{' {
		err = errors.Join(err, json.Unmarshal(m.Experimental, &experimental))
	}
	for _, name := range slices.Sorted(maps.Keys(experimental.Modes)) {
		mode := experimental.Modes[name]
		err = errors.Join(err, mode.addTo(price))
	}
	return price, err
}

// addTo adds the variants of a mode, if a service tier or a speed selects it.
func (m *devMode) addTo(price *spend.Price) error {
	body := &m.Provider.Body
	tier := dialect.TierNamed(cmp.Or(body.Speed, body.ServiceTier))
	if m.Cost == nil || tier == "" || tier == dialect.TierStandard {
		return nil
	}
	if body.Speed == "" && tier == dialect.TierFast {
		tier = dialect.TierPriority // under which both of OpenAI's names are found
	}
	rates, err := m.Cost.rates(&price.Rates)
	price.Variants = append(price.Variants, spend.Variant{Tier: tier, Rates: rates})
	return errors.Join(err, m.Cost.addTiers(price, tier))
}

// addTiers adds the rates for long context, which the catalog calls tiers.
func (c *devCost) addTiers(price *spend.Price, serviceTier string) error {
	for _, long := range c.Tiers {
		if cmp.Or(long.Tier.Type, "context") != "context" {
			continue
		}
		rates, err := long.rates(&price.Rates)
		if err != nil || long.Tier.Size < 0 {
			return cmp.Or(err, errors.New("a tier's size is negative"))
		}
		price.Variants = append(price.Variants, spend.Variant{Above: long.Tier.Size, Tier: serviceTier, Rates: rates})
	}
	return nil
}

// rates takes an optional figure of zero for one that was left out. For a variant, such a
// figure keeps the proportion to the input that it has in base.
func (c *devCost) rates(base *spend.Rates) (r spend.Rates, err error) {
	if c.Input == nil || c.Output == nil {
		return r, errors.New("a cost lacks its input or its output")
	}
	given := [...]float64{*c.Input, *c.Output, c.CacheRead, c.CacheWrite, 0, c.InputAudio, c.OutputAudio}
	for i, rate := range r.All() {
		left := given[i] == 0 && rate != &r.Input && rate != &r.Output
		if left && base != nil && base.Input > 0 && rate != &r.AudioOutput {
			given[i], left = *c.Input*float64(*base.All()[i])/float64(base.Input), false
		}
		if *rate, err = spend.Money(given[i]); err != nil {
			return r, err
		}
		if left {
			*rate = spend.Unset
		}
	}
	r.Complete()
	return r, nil
}
