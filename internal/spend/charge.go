package spend

import (
	"cmp"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// An Outcome is what is known of an attempt's cost once it is over. The zero value means
// that it may have run, and that nothing more is known.
type Outcome struct {
	NotRun   bool // the provider surely billed nothing beyond Usage
	Reported bool // Usage is final
	Complete bool // the answer came to its end, and SeenOutput is its length
	Cut      bool // the call was given up or broke, or its answer could not be read

	Usage      dialect.Usage
	Bill       dialect.Bill
	SeenOutput int           // the tokens of the answer that arrived, estimated from its length
	Elapsed    time.Duration // since it was admitted
}

// A Charge is what a call is taken to have used.
type Charge struct {
	dialect.Usage
	Money             int64
	Priced, Estimated bool

	// Deferred is set if the provider is still at work on the call. The rest is then zero,
	// and [Tracker.Polled] gives it later.
	Deferred bool
}

// Charge settles a call's reservation, which may be nil, and records its usage. It waits for
// the store only to leave a background job there. No lock may be held.
func (t *Tracker) Charge(c *Call, budgets []Budget, r *Reservation, o *Outcome, now time.Time) Charge {
	if o.goesOn(c) {
		t.startJob(c, r, o.Bill.ID)
		return Charge{Deferred: true}
	}
	var q *Quote
	if r != nil {
		q = &r.quote
	}
	charge := t.charge(c, q, o, budgets, now)
	if r != nil {
		t.settle(r, charge.spending())
	}
	return charge
}

// goesOn reports whether the call has become a job, which a later request can read.
func (o *Outcome) goesOn(c *Call) bool {
	running := o.Bill.Job == dialect.JobRunning && !o.NotRun && o.Bill.ID != 0
	return running && (c.Background || !c.Stream && !o.Reported)
}

// charge works out what a call has used, learns from it, and adds it to the day's usage. The
// quote is nil for a call without a budget.
func (t *Tracker) charge(call *Call, q *Quote, o *Outcome, budgets []Budget, now time.Time) Charge {
	c := *call
	t.findModels(&c, false)
	answer, others := t.partsOf(&c, o)

	t.mu.Lock()
	charge := priceLocked(&c, q, o, answer, others)
	if !o.NotRun {
		t.learnLocked(&c, q, o, &charge)
	}
	t.mu.Unlock()

	if !o.NotRun || charge.spending().spent != zero {
		counts := charge.counts()
		t.usage.add(c.model.key, budgets, &counts, now)
	}
	return charge
}

// A servedPart is a part of a bill, with the model that it names.
type servedPart struct {
	dialect.Part
	model *model
}

// partsOf returns the usage of the answer and, if the bill splits that up, the parts that replace it.
func (t *Tracker) partsOf(c *Call, o *Outcome) (answer servedPart, parts []servedPart) {
	answer = servedPart{sanitize(dialect.Part{Usage: o.Usage, Breakdown: o.Bill.Breakdown}), c.model}
	if name := answer.Model; name != "" && name != c.Model {
		answer.model = t.model(c.Provider, name, false)
	}
	for _, p := range o.Bill.Parts {
		part := servedPart{sanitize(p), answer.model}
		if p.Model != "" && p.Model != answer.Model {
			part.model = t.model(c.Provider, p.Model, false)
		}
		parts = append(parts, part)
	}
	return answer, parts
}

func priceLocked(c *Call, q *Quote, o *Outcome, answer servedPart, parts []servedPart) Charge {
	// The name in a response is often only another for the model that was asked for, such as
	// that behind a deployment. So its price must have been given at least as deliberately.
	price := c.model.price
	if served := answer.model.priceOr(price); served.Origin >= price.Origin || answer.model == c.other {
		price = served
	}
	tier := cmp.Or(o.Bill.Tier, c.Tier)
	charge := Charge{Priced: price != noPrice}

	switch {
	case o.Reported && len(parts) > 0:
		for _, p := range parts {
			own := price
			if p.model != answer.model {
				own = p.model.priceOr(price)
			}
			charge.add(p.Usage, own.amount(p.Part, tier))
		}
	case o.NotRun, o.Reported && (answer.Input > 0 || c.input() == 0):
		charge.add(answer.Usage, price.amount(answer.Part, tier))
	case q == nil || o.Reported || o.Complete || o.Cut:
		answer.Usage, charge.Estimated = c.model.estimate(c, q, o, answer.Usage), true
		charge.add(answer.Usage, price.amount(answer.Part, tier))
	default: // nothing says that it cost less than it might
		charge.Estimated = true
		charge.add(q.expected, price.worstCase(q.expected, q.expected.Input, &c.Terms))
	}

	if money, err := Money(o.Bill.Dollars); err == nil && o.Bill.Stated && !o.Cut {
		charge.Money, charge.Priced = money, true
	}
	return charge
}

// estimate fills in what a response has not reported, from what was seen of it and from the
// model's history. Without a quote it goes by what was seen alone.
func (m *model) estimate(c *Call, q *Quote, o *Outcome, u dialect.Usage) dialect.Usage {
	switch {
	case u.Input > 0:
	case q == nil || o.Reported:
		u.Input = c.input()
	default:
		u.Input = q.expected.Input
		u.Cached = int(m.cachedShare.or(0) * float64(u.Input))
	}
	if !o.Reported && !c.NoOutput {
		u.Output = max(u.Output, clamp(o.SeenOutput))
	}
	if o.Cut && !o.Reported && q != nil {
		u.Output = max(u.Output, min(m.cutAnswer(c.Stream && !c.Background, o.Elapsed), q.maxAnswer))
	}
	return u
}

// learnLocked adds a call to its model's history. Only a whole answer says how long answers are.
func (t *Tracker) learnLocked(c *Call, q *Quote, o *Outcome, charge *Charge) {
	m, u := c.model, sanitize(dialect.Part{Usage: o.Usage}).Usage
	if u.Input > 0 {
		m.observeInput(c, u)
	}
	if !o.Reported && !o.Complete {
		return
	}
	if o.Reported {
		const slack = 2 // providers add a few tokens of their own, or run a tool's turns apart
		bound := c.Estimate.MaxOutput
		m.looseCap = m.looseCap || bound > 0 && u.Output > slack*bound+100
	} else {
		u = charge.Usage
	}
	m.observeAnswer(u.Output, o.Elapsed)
	if q == nil {
		return // the rest serves only reservations
	}

	// A conversation grows by each call. A response does not, but its next call is of about that size.
	t.chains.set(c.Chain, u.Input+u.Output)
	t.chains.set(o.Bill.ID, u.Input+u.Output)
	covered := Quote{expected: dialect.Usage{Output: clamp(c.Estimate.MaxOutput)}}
	t.addGuessesLocked(&covered, c)
	m.overrun.add(float64(charge.Money), float64(covered.maxCost.Money))
	m.cost.add(float64(charge.Money), 1)
}

// sanitize brings figures from a provider or a user into range.
func sanitize(p dialect.Part) dialect.Part {
	p.Input, p.Output = clamp(p.Input), clamp(p.Output)
	p.Cached = min(clamp(p.Cached), p.Input)
	p.Written = min(clamp(p.Written), p.Input-p.Cached)
	p.WrittenLong = min(clamp(p.WrittenLong), p.Written)
	p.AudioInput = min(clamp(p.AudioInput), p.Input-p.Cached-p.Written)
	p.AudioOutput = min(clamp(p.AudioOutput), p.Output)
	return p
}

func (c *Charge) add(u dialect.Usage, cost store.Amount) {
	c.Input, c.Output = clamp(c.Input+u.Input), clamp(c.Output+u.Output)
	c.Cached, c.Written = clamp(c.Cached+u.Cached), clamp(c.Written+u.Written)
	c.Money = min(c.Money+cost.Money, store.MaxAmount)
}

func (c *Charge) spending() spending {
	s := spending{spent: store.Amount{Money: c.Money, Tokens: int64(c.Input) + int64(c.Output)}}
	if c.Estimated {
		s.estimated = s.spent
	}
	return s
}

func (c *Charge) counts() store.Counts {
	counts := store.Counts{
		store.Calls: 1, store.Input: int64(c.Input), store.Output: int64(c.Output),
		store.CacheRead: int64(c.Cached), store.CacheWrite: int64(c.Written), store.Money: c.Money,
	}
	if c.Estimated {
		counts[store.EstimatedCalls] = 1
	}
	if !c.Priced {
		counts[store.UnpricedCalls] = 1
	}
	return counts
}
