package spend

import (
	"cmp"
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// What is assumed of a model's answers until it has given one, in tokens.
const (
	defaultAnswer = 4096  // their mean length
	coldAnswer    = 65536 // the longest
	defaultSpeed  = 100   // a second
)

const (
	// warmAnswer is the least that is reserved for an answer without a bound, however short
	// the recent ones were. One wave of long answers could otherwise spend many budgets.
	warmAnswer = 16384

	// coldInputRatio multiplies an input that was estimated from its length, until the model
	// has reported what such a length comes to.
	coldInputRatio = 1.5

	// maxInputRatio bounds the correction of estimated input. A higher ratio more likely
	// comes from something that only some requests bring in, such as a search's results.
	maxInputRatio = 8

	// decay is the weight that a model's history keeps at each new call.
	decay = 0.99

	// maxModels bounds the models that a Tracker remembers.
	maxModels = 1024

	// repriceAfter is how long a price is kept before it is looked up again, so that a
	// running program gets the prices that are imported later.
	repriceAfter = time.Minute
)

// A model holds a model's price, and the history that corrects the estimates for its calls.
// The tracker's lock guards all but its key.
type model struct {
	key      store.UsageKey
	price    *Price // noPrice if it has none
	pricedAt time.Time

	inputRatio  mean // reported input for each estimated token
	cachedShare mean // cached input for each token of input
	chain       mean // input that a call brings in by an id
	answer      mean // tokens of an answer
	speed       mean // tokens of an answer for each second of its call
	cost        mean // money for each call
	overrun     mean // money that was spent for each unit that its tokens would reserve

	longestAnswer float64 // decays
	looseCap      bool    // an answer has been longer than its request allowed
}

// noPrice counts tokens and no money.
var noPrice = new(Price)

// A mean is the ratio of two sums, in which older terms count for less.
type mean struct{ sum, weight float64 }

func (m *mean) add(value, weight float64) {
	m.sum, m.weight = decay*m.sum+value, decay*m.weight+weight
}

func (m *mean) known() bool { return m.weight > 0 }

// or returns the mean, or unknown if there is none.
func (m *mean) or(unknown float64) float64 {
	if !m.known() {
		return unknown
	}
	return m.sum / m.weight
}

// model returns what is known of a model. It looks up a price that is old or, if needed is
// set, missing. That may read a file, so no lock may be held.
func (t *Tracker) model(provider, name string, needed bool) *model {
	key, now := store.UsageKey{Provider: provider, Model: name}, time.Now()
	t.mu.Lock()
	defer t.mu.Unlock()
	m := t.models[key]
	if m == nil {
		if len(t.models) >= maxModels {
			clear(t.models)
		}
		m = &model{key: store.UsageKey{Provider: store.CleanName(provider), Model: store.CleanName(name)}, price: noPrice}
		t.models[key] = m
	}
	fresh := now.Sub(m.pricedAt) < repriceAfter && (m.price != noPrice || !needed)
	if fresh || t.config.Price == nil {
		return m
	}

	t.mu.Unlock()
	price := t.config.Price(provider, name)
	t.mu.Lock()
	m.price, m.pricedAt = cmp.Or(price, m.price), now // the calls in flight still need one that has gone
	return m
}

// observeInput adds the input that a call has reported to the history.
func (m *model) observeInput(c *Call, u dialect.Usage) {
	m.cachedShare.add(float64(u.Cached), float64(u.Input))
	switch {
	case c.Chain != 0:
		m.chain.add(float64(max(0, u.Input-c.input())), 1)
	case c.input() > 0:
		m.inputRatio.add(float64(u.Input), float64(c.input()))
	}
}

// observeAnswer adds a whole answer to the history. elapsed is zero if it is not known.
func (m *model) observeAnswer(tokens int, elapsed time.Duration) {
	m.answer.add(float64(tokens), 1)
	m.longestAnswer = max(decay*m.longestAnswer, float64(tokens))
	if elapsed > 0 {
		m.speed.add(float64(tokens), elapsed.Seconds())
	}
}

// correctInput returns what the provider is expected to count for an estimated input.
func (m *model) correctInput(estimate int) int {
	ratio := min(max(m.inputRatio.or(1), 1), maxInputRatio)
	return clamp(int(math.Round(ratio * float64(estimate))))
}

// unboundedAnswer returns the tokens to reserve for an answer that nothing bounds.
func (m *model) unboundedAnswer() int {
	if !m.answer.known() {
		return coldAnswer
	}
	return max(warmAnswer, int(m.longestAnswer))
}

func (m *model) meanAnswer() int { return int(math.Round(m.answer.or(defaultAnswer))) }

// cutAnswer returns the tokens that a call is taken to have been billed, if it was given up
// after some time. A provider stops a stream then, and finishes any other answer.
func (m *model) cutAnswer(stream bool, elapsed time.Duration) int {
	const shortest = 1 // second; a speed over less is mostly noise
	measured := m.speed.weight >= shortest
	speed := float64(defaultSpeed)
	if measured {
		speed = m.speed.or(0)
	}
	soFar := int(min(speed*elapsed.Seconds(), maxTokens))
	switch {
	case stream:
		return soFar
	case measured:
		return max(m.meanAnswer(), soFar)
	default:
		return m.meanAnswer()
	}
}

// maxChains is how many sizes each generation of a chainSizes holds.
const maxChains = 8192

// chainSizes remembers how much input the ids of recent responses and conversations bring in.
// It drops the older of its two generations when the newer is full.
type chainSizes struct{ newer, older map[dialect.ObjectID]int32 }

func (s *chainSizes) set(id dialect.ObjectID, tokens int) {
	if id == 0 {
		return
	}
	if s.newer == nil || len(s.newer) >= maxChains {
		s.newer, s.older = make(map[dialect.ObjectID]int32), s.newer
	}
	s.newer[id] = int32(clamp(tokens))
}

func (s *chainSizes) get(id dialect.ObjectID) (tokens int, known bool) {
	size, known := s.newer[id]
	if !known {
		size, known = s.older[id]
	}
	return int(size), known
}
