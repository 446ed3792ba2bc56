// Package dialect knows each provider's wire format: which pool a request
// belongs to, what it will cost, and what a response says about limits.
//
// Everything here is a function of its arguments. Nothing reads the clock,
// changes a request or returns any part of a prompt, an answer or a credential.
package dialect

import "time"

// A Call is what a request says about itself.
type Call struct {
	Provider string // a canonical name such as "openai"; for a service without presets, its Host
	Host     string // lower case, with the port unless that is the scheme's default
	Account  string // a truncated hash of what is stable in the credential, within Scope
	Model    string // as it is requested; empty if the request names none
	API      API

	// Lane tells apart quotas that share a model, such as counting tokens
	// and generating them. It is empty for ordinary inference.
	Lane string

	// MaybeLong marks a call so near to LaneLong that the provider may count it there.
	MaybeLong bool

	Credential string // Account, had the request selected no Scope
	Scope      Scope
	Older      Name // the pool in which the first release put the call

	// Creates marks an endpoint that makes something each time it runs, so
	// that it may be sent again only when it surely did not run.
	Creates bool

	Estimate Estimate
	Terms

	// AskUsage makes a chat stream report its usage. It is zero if the request is none, or asks already.
	AskUsage Edit

	byPath     *provider // whose own path this is, on another's host
	namesOwner bool
	media      bool // it calls a model that has no API here, such as one for images or speech
	free       bool // it has a prompt, and costs nothing
}

// Billed reports whether the request is a call to a model, and not one that counts tokens
// or manages something.
func (c *Call) Billed() bool {
	return (c.API != Other || c.media) && !c.free && c.Lane != laneCount && c.Lane != laneBatches
}

// An API is a family of endpoints with one request and response format.
type API uint8

// The APIs. Other is any request that is not a call to a model.
const (
	Other API = iota
	ChatCompletions
	Responses
	Embeddings
	Messages
	GenerateContent
	Interactions
	BedrockRuntime
	Native // a provider's own way to call a model, such as Cohere's or Ollama's
)

// An Estimate is the size of a request before it is sent, in tokens.
type Estimate struct {
	Text      int // prompt, tools and other text, judged by length
	Media     int // images, audio and files, each at a bounded charge
	MaxOutput int // the request's cap on its answers; 0 if it sets none
}

// An Edit replaces the bytes of a request's body from From up to To. The zero value changes nothing.
type Edit struct {
	From, To int
	Text     string
}

// Usage is what a provider reported that a call used, in tokens.
type Usage struct {
	Input   int // all of it, cached or not
	Cached  int // the part of Input that was read from a cache
	Written int // the part of Input that was written to one
	Output  int // reasoning included
}

// A Charge is what a call takes from each of a pool's token quotas.
type Charge struct {
	Total, Input, Output int
}

// A Unit is what a Limit counts.
type Unit uint8

// The units.
const (
	Requests Unit = iota
	Tokens
	InputTokens
	OutputTokens
	Concurrency
)

// A Limit is one quota as a response stated it.
type Limit struct {
	Unit      Unit
	Limit     float64       // positive
	Remaining float64       // negative if not stated
	Grain     float64       // Remaining was rounded to the nearest multiple of this; 0 if it was not
	Window    time.Duration // what Limit is counted over: the best reading of this response; 0 for Concurrency
	Assumed   bool          // nothing stated or confirmed Window; it is only the family's usual one

	Reset      time.Duration // from the request's arrival until the quota is whole again; negative if not stated
	ResetGrain time.Duration // how far Reset may be off through rounding

	// AtEnd is set if the figures may be as of the answer's end, and not of the request's
	// arrival. Reset counts from the arrival all the same.
	AtEnd bool
}

// A Kind is the meaning of a response.
type Kind uint8

// The kinds.
const (
	Success    Kind = iota
	Throttled       // the account went too fast: wait and send again
	Overloaded      // the provider is busy, which says nothing of the account's limit
	QuotaSpent      // no call will succeed until a reset, a payment or a change of plan
	TooLarge        // this request can never fit; the pool is healthy
	Failed          // a server error or a timeout that another attempt may cure
	Final           // an error that another attempt would only repeat
)

// A Verdict is what a response means for its call and for its pool.
type Verdict struct {
	Kind Kind

	// Wait is how long the server asked for, counted from the response; 0 if
	// it did not say. For QuotaSpent it is the time until the quota resets,
	// and 0 if that is not known.
	Wait time.Duration

	// WaitGrain is how much too long Wait may be through rounding up.
	WaitGrain time.Duration

	// Inferred is set if the server named no wait, and Wait was worked out from
	// its limits.
	Inferred bool

	// NoRetry is set when the server said not to send the request again.
	NoRetry bool

	// Reason is a short phrase in this package's own words, such as "no
	// credit left". It never quotes the provider, who may quote the prompt.
	Reason string
}
