package fakellm

import (
	"cmp"
	"errors"
	"fmt"
	"time"
)

// Config describes a provider. The zero Config has no limits and answers at once.
type Config struct {
	// Quotas must all have room for a request to be accepted. They are shared by every
	// model, key and dialect. Methods of Provider name a quota by its index here.
	Quotas []Quota
	// Concurrency is the most calls in flight. The default is no limit.
	Concurrency int
	// Slots is how many accepted calls are served at once, as on one's own server. The rest
	// wait their turn there, and count as in flight. The default is all of them.
	Slots int
	// Cache gives Anthropic's API a prompt cache. What is read from it uses no quota.
	Cache bool
	// ChargeRefused makes a refused request count against each request quota, as far as
	// that quota has anything left.
	ChargeRefused bool

	// DisableHeaders drops the rate-limit headers, and the same figures from error bodies.
	DisableHeaders bool
	// DisableHints drops every wait hint, from headers and error bodies alike.
	DisableHints bool

	// CharsPerToken turns the characters of a prompt into input tokens, rounding up.
	// The default is 4.
	CharsPerToken float64
	// OutputTokens is the length of an answer that max_tokens does not cut short.
	// The default is 16.
	OutputTokens int
	// MaxTokens says whether a request's max_tokens is charged up front.
	MaxTokens MaxTokensRule
	// Settle corrects a charge that was based on max_tokens to the real usage when the
	// call ends. By default that charge stands.
	Settle bool

	// Latency is the mean time for which an accepted call is served, to its last byte.
	// Errors are answered at once.
	Latency time.Duration
	// LatencySpread makes each latency uniform within Latency ± LatencySpread.
	LatencySpread time.Duration
	// FirstByte is the part of its latency, from 0 to 1, before a stream's headers come.
	FirstByte float64
	// NetworkDelay is how long a request takes to arrive through [Provider.RoundTrip].
	NetworkDelay time.Duration
	// NetworkJitter adds a uniform delay of up to this much to NetworkDelay.
	NetworkJitter time.Duration
	// Seed fixes the sequence of latencies and of network delays.
	Seed uint64

	// OnRequest is told the fate of each request as it arrives. It runs on the request's
	// goroutine with no lock held, so it may be called concurrently.
	OnRequest func(Event)
}

// A Quota allows Limit units in each Window.
type Quota struct {
	Unit  Unit
	Limit int
	// Window defaults to a minute. A day or more makes a daily cap, which is refused with
	// the dialect's daily-quota error. Anthropic has none, so its spend-cap error stands in.
	Window time.Duration
	Shape  Shape
	// Capacity is the most that a TokenBucket holds. The default is Limit.
	Capacity int
	// Phase is how much of a FixedWindow has already passed at the start.
	Phase time.Duration
	// Used is taken from the quota at the instant of the start.
	Used int
	// Hidden keeps the quota's figures out of headers and error bodies. Headers describe
	// the first quota of each unit that is not hidden.
	Hidden bool
}

// A Unit is what a quota counts.
type Unit int

// The units of a quota.
const (
	Requests Unit = iota
	Tokens        // input and output together
	InputTokens
	OutputTokens
	unitCount
)

// A Shape is the way in which a quota comes back.
type Shape int

// The shapes of a quota.
const (
	TokenBucket   Shape = iota // refills continuously
	FixedWindow                // comes back whole when each window ends
	SlidingWindow              // each charge comes back exactly one window later
)

// A MaxTokensRule says what token quotas are charged when a request arrives.
type MaxTokensRule int

const (
	// MaxTokensIgnored charges the input on arrival and the output when the call ends, as
	// Anthropic does. Output can put a quota in debt, which later requests wait out. A
	// request without max_tokens is charged in this way under every rule.
	MaxTokensIgnored MaxTokensRule = iota
	// MaxTokensAdded charges the input plus max_tokens, as Azure and Groq do.
	MaxTokensAdded
	// MaxTokensIfLarger charges the larger of the input and max_tokens, as OpenAI documents
	// and its legacy completions did.
	MaxTokensIfLarger
	// MaxTokensAndOutputFree charges a quota of Tokens the input alone. That is all that
	// OpenAI's headers are recorded to show.
	MaxTokensAndOutputFree
)

// Validate reports the first thing that is wrong with c.
func (c Config) Validate() error {
	switch {
	case c.Concurrency < 0:
		return fmt.Errorf("fakellm: Concurrency %d is negative", c.Concurrency)
	case c.Slots < 0:
		return fmt.Errorf("fakellm: Slots %d is negative", c.Slots)
	case c.OutputTokens < 0:
		return fmt.Errorf("fakellm: OutputTokens %d is negative", c.OutputTokens)
	case !(c.CharsPerToken >= 0):
		return fmt.Errorf("fakellm: CharsPerToken %v is not positive", c.CharsPerToken)
	case c.MaxTokens < MaxTokensIgnored || c.MaxTokens > MaxTokensAndOutputFree:
		return fmt.Errorf("fakellm: unknown MaxTokens rule %d", c.MaxTokens)
	case c.LatencySpread < 0 || c.LatencySpread > c.Latency:
		return fmt.Errorf("fakellm: Latency %v ± LatencySpread %v is negative", c.Latency, c.LatencySpread)
	case !(c.FirstByte >= 0 && c.FirstByte <= 1):
		return fmt.Errorf("fakellm: FirstByte %v is not from 0 to 1", c.FirstByte)
	case c.NetworkDelay < 0 || c.NetworkJitter < 0:
		return fmt.Errorf("fakellm: NetworkDelay %v or NetworkJitter %v is negative", c.NetworkDelay, c.NetworkJitter)
	}
	for i, q := range c.Quotas {
		if err := q.withDefaults().validate(); err != nil {
			return fmt.Errorf("fakellm: quota %d: %w", i, err)
		}
	}
	return nil
}

func (q Quota) withDefaults() Quota {
	q.Window = cmp.Or(q.Window, time.Minute)
	q.Capacity = cmp.Or(q.Capacity, q.Limit)
	return q
}

func (q Quota) validate() error {
	switch {
	case q.Unit < Requests || q.Unit >= unitCount:
		return fmt.Errorf("unknown Unit %d", q.Unit)
	case q.Shape < TokenBucket || q.Shape > SlidingWindow:
		return fmt.Errorf("unknown Shape %d", q.Shape)
	case q.Limit <= 0:
		return fmt.Errorf("a Limit of %d is not positive", q.Limit)
	case q.Window < time.Millisecond:
		return fmt.Errorf("a Window of %v is under a millisecond", q.Window)
	case q.Capacity != q.Limit && q.Shape != TokenBucket:
		return errors.New("only a TokenBucket has a Capacity")
	case q.Capacity < 0 || q.Capacity > q.Limit:
		return fmt.Errorf("a Capacity of %d is not between 1 and the Limit, %d", q.Capacity, q.Limit)
	case q.Phase != 0 && q.Shape != FixedWindow:
		return errors.New("only a FixedWindow has a Phase")
	case q.Phase < 0 || q.Phase >= q.Window:
		return fmt.Errorf("a Phase of %v is not within the Window, %v", q.Phase, q.Window)
	case q.Used < 0 || q.Used > q.Capacity:
		return fmt.Errorf("a Used of %d is not between 0 and %d", q.Used, q.Capacity)
	}
	return nil
}

func (q Quota) daily() bool { return q.Window >= 24*time.Hour }
