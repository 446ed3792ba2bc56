package spend

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/store"
)

const (
	// defaultOutput is the tokens that are assumed for the answer to a call without
	// max_tokens, unless the model has lately given a longer one.
	defaultOutput = 4096

	// Until a model has answered, nothing corrects the estimates, and one wave of calls can
	// reserve a whole budget. So those calls reserve more than they are expected to use.
	coldOutput     = 16384 // tokens, in place of defaultOutput
	coldInputRatio = 1.5   // times an input that was estimated from its length

	// decay is the weight that a model's history keeps at each new call.
	decay = 0.99

	// maxInputRatio bounds the correction of estimated input. A higher ratio more likely
	// comes from something that the request does not show, such as an earlier response.
	maxInputRatio = 8

	// maxModels bounds the models that a Tracker remembers.
	maxModels = 1024

	// maxTokens is beyond any real call, and small enough that sums of such cannot overflow.
	maxTokens = 1 << 28
)

// A Call is what a request says about its cost.
type Call struct {
	Provider, Model string
	Estimate        dialect.Estimate
	NoOutput        bool // it generates no tokens, as with embeddings
	RoughInput      bool // its input was estimated from the request, and not given by the user
}

// CallOf returns what a request is priced as: the zero Call, unless it is a call to a model.
func CallOf(about *dialect.Call) Call {
	if !about.Billed() {
		return Call{}
	}
	return Call{
		Provider: about.Provider, Model: about.Model, Estimate: about.Estimate,
		RoughInput: true, NoOutput: about.API == dialect.Embeddings,
	}
}

func (c *Call) input() int { return clamp(c.Estimate.Text) + clamp(c.Estimate.Media) }

func clamp(tokens int) int { return max(0, min(tokens, maxTokens)) }

// A model holds a model's price, and the history that corrects the estimates for its calls.
type model struct {
	key    store.UsageKey
	price  Price
	priced bool

	// These decay.
	estimatedInput, reportedInput float64 // sums over the same calls
	longestOutput                 float64
}

func (t *Tracker) modelLocked(c *Call) *model {
	name := store.UsageKey{Provider: c.Provider, Model: c.Model}
	if m := t.models[name]; m != nil {
		return m
	}
	m := &model{key: store.UsageKey{Provider: store.CleanName(c.Provider), Model: store.CleanName(c.Model)}}
	if t.config.Price != nil {
		m.price, m.priced = t.config.Price(c.Provider, c.Model)
	}
	if len(t.models) >= maxModels {
		clear(t.models)
	}
	t.models[name] = m
	return m
}

// observe adds a finished call to the model's history.
func (m *model) observe(c *Call, o *Outcome, u dialect.Usage) {
	if o.Reported && c.input() > 0 && u.Input > 0 {
		m.estimatedInput = decay*m.estimatedInput + float64(c.input())
		m.reportedInput = decay*m.reportedInput + float64(u.Input)
	}
	// An answer that was cut off might have been of any length.
	if output := cmp.Or(u.Output, o.SeenOutput); output > 0 && (o.Reported || o.Complete) {
		m.longestOutput = max(decay*m.longestOutput, float64(output))
	}
}

// usageOf returns three sizes for a call: the one that the request itself states, that with
// the history's corrections, and that with a margin if there is no history.
func (m *model) usageOf(c *Call) (stated, expected, reserved dialect.Usage) {
	stated = dialect.Usage{Input: c.input(), Output: clamp(c.Estimate.MaxOutput)}
	expected = stated
	if m.reportedInput > m.estimatedInput {
		ratio := min(m.reportedInput/m.estimatedInput, maxInputRatio)
		expected.Input = int(min(math.Round(ratio*float64(stated.Input)), maxTokens))
	}
	uncapped := stated.Output == 0 && stated.Input > 0 && !c.NoOutput
	if uncapped {
		stated.Output = 1
		expected.Output = max(defaultOutput, int(m.longestOutput))
	}

	reserved = expected
	if c.RoughInput && m.reportedInput == 0 {
		reserved.Input = int(coldInputRatio * float64(stated.Input))
	}
	if uncapped && m.longestOutput == 0 {
		reserved.Output = coldOutput
	}
	return stated, expected, reserved
}

// A Quote is the worst case of a call's cost.
type Quote struct {
	minCost store.Amount  // going by the request alone; a budget with less left refuses the call
	maxCost store.Amount  // with the guesses; this is reserved
	usage   dialect.Usage // that is charged if none is reported
}

// Quote prices a call. It fails if a budget in dollars needs a price that the user has
// not given.
func (t *Tracker) Quote(c *Call, budgets []Budget, caller *Caller) (Quote, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	m := t.modelLocked(c)
	inDollars := slices.IndexFunc(budgets, func(b Budget) bool { return b.Cap.Money > 0 })
	if inDollars >= 0 && !m.priced {
		name := budgets[inDollars].Name
		text := fmt.Sprintf("budget %q is in dollars, and model %q of %q has no price; give it one, even of 0, in Prices or in the limits file",
			name, m.key.Model, m.key.Provider)
		return Quote{}, &RefusalError{Why: judge.ErrNoPrice, Budget: name, Text: text}
	}

	stated, expected, reserved := m.usageOf(c)
	if caller.reserveMin {
		expected, reserved = stated, stated
	}
	if stated == (dialect.Usage{}) {
		stated.Output = 1 // a call of unknown size reserves nothing, but a spent budget stops it
	}
	price := m.price.worstCase()
	return Quote{minCost: price.amount(stated), maxCost: price.amount(reserved), usage: expected}, nil
}

// Range returns what a call costs with no answer, and with the longest that it allows or,
// if it sets no bound, a usual one. It does no I/O on the store.
func (t *Tracker) Range(c *Call) (least, most store.Amount, priced bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	m := t.modelLocked(c)
	stated, expected, _ := m.usageOf(c)
	return m.price.amount(dialect.Usage{Input: stated.Input}), m.price.worstCase().amount(expected), m.priced
}

// Max returns what the call reserves.
func (q *Quote) Max() store.Amount { return q.maxCost }

// Cheaper reports whether q would fit in less money than other.
func (q *Quote) Cheaper(other *Quote) bool { return q.minCost.Money < other.minCost.Money }
