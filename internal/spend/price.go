package spend

import (
	"math"
	"math/bits"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// pricedPer is the number of tokens that a rate is for.
const pricedPer = 1e6

// A Price is what a model's calls cost. It does not change once it is made.
type Price struct {
	Rates
	Variants []Variant

	Origin Origin
	Source string // where it was given, for reports
}

// A NamedPrice is a price with the provider, and the model or pattern, that it was given for.
type NamedPrice struct {
	Provider, Model string
	*Price
}

// An Origin says how deliberately a price was given for a model, the least first.
type Origin uint8

// The origins.
const (
	Imported Origin = iota
	ByPattern
	ByName
)

// Rates are the money for a million tokens of each kind.
type Rates struct {
	Input, Output                         int64
	CacheRead, CacheWrite, CacheWriteHour int64
	AudioInput, AudioOutput               int64
}

// Unset stands for a rate that was left out, until [Rates.Complete].
const Unset = -1

// UnsetRates returns Rates that are all [Unset].
func UnsetRates() Rates { return Rates{Unset, Unset, Unset, Unset, Unset, Unset, Unset} }

// All returns the rates in the order of their fields.
func (r *Rates) All() [7]*int64 {
	return [...]*int64{&r.Input, &r.Output, &r.CacheRead, &r.CacheWrite, &r.CacheWriteHour, &r.AudioInput, &r.AudioOutput}
}

// Complete gives the unset rates their defaults, which follow from Input and Output.
func (r *Rates) Complete() {
	defaults := Rates{r.Input, r.Output, r.Input, r.Input, min(2*r.Input, store.MaxAmount), r.Input, r.Output}
	for i, rate := range r.All() {
		if *rate == Unset {
			*rate = *defaults.All()[i]
		}
	}
}

// A Variant replaces a price's rates for some calls.
type Variant struct {
	Above int    // it is for calls with more input than this
	Tier  string // and, unless this is empty, for one service tier
	Rates
}

// ratesFor returns the rates of a call. A tier that has no rates for a long input is raised
// in the same proportion as the standard one. A tier that has none at all gets the standard ones.
func (p *Price) ratesFor(input int, tier string) Rates {
	standard, _ := p.variant(input, "")
	if tier == "" || len(p.Variants) == 0 {
		return standard.Rates
	}
	own, ok := p.variant(input, tier)
	if !ok && tier == dialect.TierFast {
		own, ok = p.variant(input, dialect.TierPriority) // OpenAI takes either name
	}
	switch {
	case !ok:
		return standard.Rates
	case own.Above >= standard.Above:
		return own.Rates
	}
	short, _ := p.variant(own.Above+1, "")
	for i, rate := range own.All() {
		if from := *short.All()[i]; from > 0 {
			*rate = scale(*rate, float64(*standard.All()[i])/float64(from))
		}
	}
	return own.Rates
}

// variant returns a tier's variant for the longest inputs that include one, or else the base rates.
func (p *Price) variant(input int, tier string) (best Variant, found bool) {
	best.Rates = p.Rates
	for _, v := range p.Variants {
		if v.Tier == tier && max(input, 1) > v.Above && v.Above >= best.Above {
			best, found = v, true
		}
	}
	return best, found
}

func scale(n int64, by float64) int64 { return int64(min(math.Round(float64(n)*by), store.MaxAmount)) }

// amount returns the cost of a part, whose figures must be in range.
func (p *Price) amount(part dialect.Part, tier string) store.Amount {
	input := part.Input
	if part.Prompt > 0 {
		input = part.Prompt
	}
	rates := p.ratesFor(input, tier)
	return rates.amount(part)
}

// amount rounds the money up. The sum has 128 bits, since tokens times a rate can overflow 64.
func (r *Rates) amount(p dialect.Part) store.Amount {
	tokens := [...]int{ // in the order of All
		p.Input - p.Cached - p.Written - p.AudioInput, p.Output - p.AudioOutput,
		p.Cached, p.Written - p.WrittenLong, p.WrittenLong, p.AudioInput, p.AudioOutput,
	}
	var high, low uint64 = 0, pricedPer - 1
	for i, rate := range r.All() {
		h, l := bits.Mul64(uint64(max(0, tokens[i])), uint64(*rate))
		var carry uint64
		low, carry = bits.Add64(low, l, 0)
		high += h + carry
	}
	sum := store.Amount{Money: store.MaxAmount, Tokens: int64(p.Input) + int64(p.Output)}
	if high < pricedPer {
		money, _ := bits.Div64(high, low, pricedPer)
		sum.Money = int64(min(money, store.MaxAmount))
	}
	return sum
}

// worstCase returns the cost of some usage if all its input is of the dearest kind that the
// call allows. longest is the most that the input may come to, which selects the rates.
func (p *Price) worstCase(u dialect.Usage, longest int, terms *dialect.Terms) store.Amount {
	r := p.ratesFor(longest, terms.Tier)
	r.Input = max(r.Input, r.CacheRead, r.CacheWrite)
	if terms.LongCache {
		r.Input = max(r.Input, r.CacheWriteHour)
	}
	return r.amount(dialect.Part{Usage: dialect.Usage{Input: u.Input, Output: u.Output}})
}
