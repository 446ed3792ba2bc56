package spend

import (
	"slices"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

const (
	// unknownChain is the input that is reserved for an id whose size is not known, in tokens.
	unknownChain = 200_000

	// thresholdMargin multiplies an estimated input when it selects the rates for long
	// context, since a small error there changes the price of the whole call.
	thresholdMargin = 1.2

	// maxOverrun bounds the factor by which a model's reservations are raised.
	maxOverrun = 1000

	// maxTokens is beyond any real call, and small enough that sums of such cannot overflow.
	maxTokens = 1 << 28
)

// A Call is what a request says about its cost.
type Call struct {
	Provider, Model string
	Estimate        dialect.Estimate
	dialect.Terms
	NoOutput   bool // it generates no tokens, as with embeddings
	RoughInput bool // its input was estimated from the request, and not given by the user

	model, other *model // set by Quote; other is that of OtherModel
}

// CallOf returns what a request is priced as: the zero Call, unless it is a call to a model.
func CallOf(about *dialect.Call) Call {
	if !about.Billed() {
		return Call{}
	}
	return Call{
		Provider: about.Provider, Model: about.Model, Estimate: about.Estimate, Terms: about.Terms,
		RoughInput: true, NoOutput: about.API == dialect.Embeddings,
	}
}

func (c *Call) input() int { return clamp(c.Estimate.Text) + clamp(c.Estimate.Media) }

func clamp(tokens int) int { return max(0, min(tokens, maxTokens)) }

// unbounded reports whether the request leaves the length of the answer open. A permit that
// gives no sizes at all is not taken to.
func (m *model) unbounded(c *Call) bool {
	open := c.Estimate.MaxOutput <= 0 || c.LooseCap || m.looseCap
	return open && !c.NoOutput && (c.RoughInput || c.input() > 0)
}

// A Quote is the worst case of a call's cost.
type Quote struct {
	minCost store.Amount // going by the request alone; a budget with less left refuses the call
	maxCost store.Amount // with the guesses; this is reserved

	expected  dialect.Usage // the likely input, and the answer that is assumed if nothing is known of it
	maxAnswer int           // tokens that are reserved for the answer
}

// Quote prices a call. It fails if a budget in dollars needs a price that the model lacks.
// It may read the imported prices, so no lock may be held.
func (t *Tracker) Quote(c *Call, budgets []Budget, caller *Caller) (Quote, error) {
	inDollars := slices.IndexFunc(budgets, func(b Budget) bool { return b.Cap.Money > 0 })
	t.findModels(c, inDollars >= 0)
	t.mu.Lock()
	defer t.mu.Unlock()
	if inDollars >= 0 && c.model.price == noPrice {
		return Quote{}, noPriceFor(c.model.key, budgets[inDollars].Name)
	}
	return t.quoteLocked(c, caller.reserveMin), nil
}

// Requote prices a call again after [Tracker.Quote], by what has been learned since. It does no I/O.
func (t *Tracker) Requote(c *Call, caller *Caller) Quote {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.quoteLocked(c, caller.reserveMin)
}

func (t *Tracker) findModels(c *Call, needsPrice bool) {
	c.model = t.model(c.Provider, c.Model, needsPrice)
	if c.OtherModel != "" {
		c.other = t.model(c.Provider, c.OtherModel, false)
	}
}

// quoteLocked leaves out the guesses if statedOnly is set.
func (t *Tracker) quoteLocked(c *Call, statedOnly bool) Quote {
	m := c.model
	stated := dialect.Usage{Input: c.input(), Output: clamp(c.Estimate.MaxOutput)}
	if m.unbounded(c) {
		stated.Output = max(stated.Output, 1)
	}
	q := Quote{expected: stated, maxAnswer: stated.Output}
	q.minCost = m.price.worstCase(stated, stated.Input, &c.Terms)
	q.maxCost = q.minCost
	if !statedOnly {
		t.addGuessesLocked(&q, c)
		// The price may not cover all that calls cost, as with tools that the provider runs.
		raised := scale(q.maxCost.Money, min(max(m.overrun.or(1), 1), maxOverrun))
		if raised == 0 {
			raised = int64(m.cost.or(0))
		}
		q.maxCost.Money = raised
	}

	// A call of unknown size reserves nothing, but a spent budget stops it.
	if stated == (dialect.Usage{}) {
		q.minCost = m.price.worstCase(dialect.Usage{Output: 1}, 0, &c.Terms)
	}
	q.minCost.Money = max(q.minCost.Money, min(q.maxCost.Money, 1))
	return q
}

// addGuessesLocked raises a quote by what the request does not show.
func (t *Tracker) addGuessesLocked(q *Quote, c *Call) {
	m := c.model
	q.expected.Input = m.correctInput(c.input())
	most := q.expected
	if c.RoughInput && !m.inputRatio.known() {
		most.Input = int(coldInputRatio * float64(c.input()))
	}
	if size, known := t.chains.get(c.Chain); known {
		q.expected.Input, most.Input = q.expected.Input+size, most.Input+size
	} else if c.Chain != 0 {
		usual := int(m.chain.or(0))
		q.expected.Input, most.Input = q.expected.Input+usual, most.Input+max(unknownChain, usual)
	}
	if m.unbounded(c) {
		q.expected.Output = max(q.expected.Output, defaultAnswer, int(m.longestAnswer))
		most.Output = max(most.Output, m.unboundedAnswer())
	}

	longest := most.Input
	if c.RoughInput {
		longest = max(longest, int(thresholdMargin*float64(q.expected.Input)))
	}
	q.maxAnswer, q.maxCost = most.Output, m.price.worstCase(most, longest, &c.Terms)
	if c.other != nil {
		most.Output = max(most.Output, m.unboundedAnswer()) // max_tokens does not bound an advisor
		q.maxCost = q.maxCost.Plus(c.other.priceOr(m.price).worstCase(most, longest, &c.Terms))
	}
}

func (m *model) priceOr(other *Price) *Price {
	if m.price == noPrice {
		return other
	}
	return m.price
}

// Range returns what a call costs with no answer, and with the longest that it allows or,
// if it sets no bound, a usual one. It does no I/O on the store.
func (t *Tracker) Range(c *Call) (least, most store.Amount, priced bool) {
	t.findModels(c, false)
	t.mu.Lock()
	defer t.mu.Unlock()
	price, expected := c.model.price, t.quoteLocked(c, false).expected
	least = price.amount(dialect.Part{Usage: dialect.Usage{Input: c.input()}}, c.Tier)
	return least, price.worstCase(expected, expected.Input, &c.Terms), price != noPrice
}

// UsualTokens returns a call's input, and the usual length of its answer.
func (t *Tracker) UsualTokens(c *Call) int {
	if c.NoOutput {
		return c.input()
	}
	m := t.model(c.Provider, c.Model, false)
	t.mu.Lock()
	defer t.mu.Unlock()
	if m.unbounded(c) {
		return c.input() + m.meanAnswer()
	}
	return c.input() + min(m.meanAnswer(), clamp(c.Estimate.MaxOutput))
}

// Max returns what the call reserves.
func (q *Quote) Max() store.Amount { return q.maxCost }

// Cheaper reports whether q would fit in less money than other.
func (q *Quote) Cheaper(other *Quote) bool { return q.minCost.Money < other.minCost.Money }
