package providerlimits

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/spend"
)

// A Price says what a model's tokens cost, in dollars for a million. The library has no
// prices of its own, but "paceline prices import" stores a catalog's for the models that
// are given none here. A price of zero is a price: the model is free.
type Price struct {
	// Provider is required. It need not be one that has presets.
	Provider string
	// Model is a name or a pattern. Empty means each of the provider's models. A name
	// without a date covers the model's dated versions, unless one has its own price.
	Model string

	Input, Output float64

	// CacheRead and CacheWrite are for the input that is read from a prompt cache, and
	// written to one. Zero means the same as Input.
	CacheRead, CacheWrite float64

	// CacheWriteHour is for a write that lasts an hour or more. Zero means twice Input.
	CacheWriteHour float64

	// AudioInput and AudioOutput are for the tokens that a response reports as audio. Zero
	// means the same as Input and Output.
	AudioInput, AudioOutput float64

	// With either of these, the Price is for some of the model's calls, and the same list must
	// have one with neither for the rest. Above selects the calls whose input, cached or not,
	// has more tokens than that; all of such a call has this price. ServiceTier selects those
	// that are served at a tier or speed such as "priority", "flex" or "fast".
	Above       int
	ServiceTier string
}

// A priced is a model's Prices, once they have been checked.
type priced struct {
	name   string  // as it was given
	models pattern // with its date, if it names one
	price  *spend.Price
}

func newPriced(name string, models pattern, source string) priced {
	price := &spend.Price{Origin: spend.ByName, Source: source}
	if strings.Contains(string(models), "*") {
		price.Origin = spend.ByPattern
	}
	return priced{cmp.Or(strings.TrimSpace(name), string(anyModel)), models, price}
}

// prices holds them by provider, those of the code first.
type prices map[string][]priced

// parsePriced is parsePattern, but keeps a date, since versions differ in price.
func parsePriced(text string) (pattern, bool) {
	models, ok := parsePattern(text)
	if ok && !strings.Contains(string(models), "*") {
		models = pattern(parseModel(text).fullKey)
	}
	return models, ok
}

// find returns the closest price for a model, or nil.
func (ps prices) find(provider, name string) (found *spend.Price) {
	m, best := parseModel(name), 0
	for _, provider := range dialect.Names(provider) {
		for _, p := range ps[settingName(provider)] {
			if fit := p.models.fit(m); fit > best {
				found, best = p.price, fit
			}
		}
	}
	return found
}

func (ps prices) list() (all []spend.NamedPrice) {
	for _, provider := range slices.Sorted(maps.Keys(ps)) {
		for _, p := range ps[provider] {
			all = append(all, spend.NamedPrice{Provider: provider, Model: p.name, Price: p.price})
		}
	}
	return all
}

// add puts the prices of the code before those of the file.
func (ps prices) add(list []Price) error {
	code := prices{}
	for _, conditional := range []bool{false, true} { // a variant may come before its base
		for i, p := range list {
			if conditional != (p.Above != 0 || p.ServiceTier != "") {
				continue
			}
			if err := code.addOne(&p); err != nil {
				return fmt.Errorf("Config.Prices[%d]: %w", i, err)
			}
		}
	}
	for provider, list := range code {
		ps[provider] = append(list, ps[provider]...)
	}
	return nil
}

var errAnotherPrice = errors.New("an earlier entry gives the same model another price")

func (ps prices) addOne(p *Price) error {
	models, variant, err := p.check()
	if err != nil {
		return err
	}
	provider, isBase := settingName(p.Provider), variant.Above == 0 && variant.Tier == ""
	i := slices.IndexFunc(ps[provider], func(other priced) bool { return other.models == models })
	switch {
	case i < 0 && isBase:
		base := newPriced(p.Model, models, "Config.Prices")
		base.price.Rates = variant.Rates
		ps[provider] = append(ps[provider], base)
		return nil
	case i < 0:
		return errors.New("no entry gives the same model a price without Above and ServiceTier")
	}

	price := ps[provider][i].price
	conflicts := func(v spend.Variant) bool {
		return v.Above == variant.Above && v.Tier == variant.Tier && v.Rates != variant.Rates
	}
	if conflicts(spend.Variant{Rates: price.Rates}) || slices.ContainsFunc(price.Variants, conflicts) {
		return errAnotherPrice
	}
	if !isBase {
		price.Variants = append(price.Variants, variant)
	}
	return nil
}

// rateNames are those of the fields of a Price, in the order of [spend.Rates.All].
var rateNames = [...]string{"Input", "Output", "CacheRead", "CacheWrite", "CacheWriteHour", "AudioInput", "AudioOutput"}

func (p *Price) check() (models pattern, v spend.Variant, err error) {
	models, ok := parsePriced(p.Model)
	switch {
	case squash(p.Provider) == "":
		return "", v, fmt.Errorf("the provider is %q; want a name such as \"openai\"", p.Provider)
	case !ok:
		return "", v, fmt.Errorf("the model is %q; want a name, a pattern, or nothing for all models", p.Model)
	case p.Above < 0:
		return "", v, fmt.Errorf("Above is %d; want a number of tokens", p.Above) //nolint:staticcheck // the name of a field
	}
	v.Above = p.Above
	if p.ServiceTier != "" {
		if v.Tier, err = parseServiceTier(p.ServiceTier); err != nil {
			return "", v, fmt.Errorf("ServiceTier is %q; %w", p.ServiceTier, err)
		}
	}
	given := [...]float64{p.Input, p.Output, p.CacheRead, p.CacheWrite, p.CacheWriteHour, p.AudioInput, p.AudioOutput}
	for i, rate := range v.All() {
		if *rate, err = spend.Money(given[i]); err != nil {
			return "", v, fmt.Errorf("%s is %v; %w", rateNames[i], given[i], err)
		}
		if *rate == 0 && rate != &v.Input && rate != &v.Output {
			*rate = spend.Unset
		}
	}
	v.Complete()
	return models, v, nil
}

func parseServiceTier(name string) (string, error) {
	tier := dialect.TierNamed(fold(name))
	if tier == "" || tier == dialect.TierStandard {
		return "", errors.New(`want a tier other than the standard one, such as "priority", "flex" or "fast"`)
	}
	return tier, nil
}

// pricesOf reads one provider's entry of the file's "prices".
func (p *parser) pricesOf(provider string) error {
	if squash(provider) == "" {
		return p.errorf("want a provider's name")
	}
	p.mention(provider, false)
	identity := func(name string) string {
		models, _ := parsePriced(name)
		return string(models)
	}
	return p.object(identity, func(name string) error {
		models, ok := parsePriced(name)
		if !ok {
			return p.errorf(`want a model's name, or a pattern such as "*"`)
		}
		entry := newPriced(name, models, p.place(p.start))
		p.table.prices[settingName(provider)] = append(p.table.prices[settingName(provider)], entry)
		return p.price(entry.price, spend.Variant{})
	})
}

// price reads the rates of one variant of a price, and any variants within it. It wants both
// the input and the output, so that a figure that was left out is not taken for zero.
func (p *parser) price(into *spend.Price, v spend.Variant) error {
	start, isBase := p.offset(), v.Above == 0 && v.Tier == ""
	v.Rates = spend.UnsetRates()
	err := p.object(squash, func(key string) error {
		rate := slices.IndexFunc(rateNames[:], func(name string) bool { return squash(name) == squash(key) })
		switch {
		case rate >= 0:
			return p.rate(v.All()[rate])
		case squash(key) == "above" && v.Above == 0:
			return p.longContextPrices(into, v.Tier)
		case squash(key) == "servicetiers" && isBase:
			return p.serviceTierPrices(into)
		}
		return p.errorf(`unknown key; want "input", "output", "cacheRead", "cacheWrite", "cacheWriteHour", "audioInput", ` +
			`"audioOutput", or "serviceTiers" and then "above"`)
	})
	if err != nil {
		return err
	}
	if min(v.Input, v.Output) == spend.Unset {
		p.start = start
		return p.errorf(`want both "input" and "output", in dollars for a million tokens; write 0 for what is free`)
	}
	v.Complete()
	if isBase {
		into.Rates = v.Rates
	} else {
		into.Variants = append(into.Variants, v)
	}
	return nil
}

func (p *parser) rate(money *int64) error {
	return p.figure(func(text string) error {
		dollars, err := env.ParseDollars(text)
		if err == nil {
			*money, err = spend.Money(dollars)
		}
		return err
	})
}

// longContextPrices reads an "above", whose keys are numbers of tokens.
func (p *parser) longContextPrices(into *spend.Price, tier string) error {
	identity := func(key string) string {
		tokens, _ := env.ParseTokens(key)
		return strconv.FormatInt(tokens, 10)
	}
	return p.object(identity, func(key string) error {
		tokens, err := env.ParseTokens(key)
		if err != nil || tokens <= 0 || tokens > math.MaxInt32 {
			return p.errorf(`want a number of input tokens, such as "200k"`)
		}
		return p.price(into, spend.Variant{Above: int(tokens), Tier: tier})
	})
}

func (p *parser) serviceTierPrices(into *spend.Price) error {
	return p.object(fold, func(name string) error {
		tier, err := parseServiceTier(name)
		if err != nil {
			return p.errorf("%w", err)
		}
		return p.price(into, spend.Variant{Tier: tier})
	})
}

// budget reads one entry of the file's "budgets".
func (p *parser) budget(name string) error {
	var (
		dollars float64
		tokens  int64
		per     spend.Period
		start   = p.start
	)
	err := p.object(squash, func(key string) error {
		switch squash(key) {
		case "dollars":
			return p.figure(into(&dollars, env.ParseBudgetDollars))
		case "tokens":
			return p.figure(into(&tokens, env.ParseTokens))
		case "per":
			return p.figure(into(&per, spend.ParsePeriod))
		}
		return p.errorf(`unknown key; want "dollars", "tokens" or "per"`)
	})
	if err != nil {
		return err
	}
	b, err := spend.NewBudget(name, dollars, tokens, per)
	if err != nil {
		p.start = start
		return p.errorf("%w", err)
	}
	p.table.declared().NamedBudgets[name] = b
	return nil
}

// figure reads a number or a string, and passes it to use unless it is null or blank.
func (p *parser) figure(use func(text string) error) error {
	token, err := p.next()
	text := fmt.Sprint(token)
	if err != nil || token == nil || env.Clean(text) == "" {
		return err
	}
	if err := use(text); err != nil {
		return p.errorf("%s is %w", p.describe(token), err)
	}
	p.record(p.place(p.start), env.Clean(text))
	return nil
}

func into[T any](field *T, parse func(string) (T, error)) func(string) error {
	return func(text string) (err error) {
		*field, err = parse(env.Clean(text))
		return err
	}
}
