package dialect

// A Rule is how a provider counts a call's tokens against its quotas. The zero
// Rule is the one to use when in doubt: it reserves the input and the cap on
// the output, and settles to all that was used.
type Rule struct {
	upFront    upFront
	freeCache  bool // input read from a cache does not count
	freeOutput bool // output does not count toward the total
	noRefund   bool // the charge at admission stands, whatever was used
}

// upFront is what a provider charges before it has answered.
type upFront uint8

const (
	sumOfBoth upFront = iota
	inputOnly
)

var (
	anthropicRule = Rule{upFront: inputOnly, freeCache: true}
	geminiRule    = Rule{upFront: inputOnly, freeOutput: true}
)

// RuleFor returns a provider's rule for one of its APIs. An unknown provider is
// taken to count as the API's inventor does, except on OpenAI's APIs, which too
// many services imitate for that to be a good guess.
func RuleFor(provider string, api API) Rule {
	p := providerNamed(provider)
	unknown := p.byHost && p.rule == Rule{}
	switch {
	case api == Messages && (unknown || p.resells):
		return anthropicRule
	case unknown && (api == GenerateContent || api == Interactions):
		return geminiRule
	case unknown && api == BedrockRuntime:
		return providerNamed("bedrock").rule
	}
	return p.rule
}

// MayBeSelfHosted reports whether a provider may be the user's own server.
func MayBeSelfHosted(provider string) bool {
	p := providerNamed(provider)
	return p == &unknownProvider || p.name == ollama
}

// CacheIsFree reports whether input that is read from a cache uses no quota.
func (r Rule) CacheIsFree() bool { return r.freeCache }

// Reserve returns what the provider charges when it admits a call.
func (r Rule) Reserve(input, maxOutput int) Charge {
	input, maxOutput = clampTokens(input), clampTokens(maxOutput)
	if r.upFront == inputOnly {
		return Charge{Total: input, Input: input}
	}
	return Charge{Total: input + maxOutput, Input: input, Output: maxOutput}
}

// Deducting returns the rule of a provider that has been seen to deduct max_tokens, or
// not to, whatever it is said to do.
func (r Rule) Deducting(maxTokens bool) Rule {
	r.upFront = inputOnly
	if maxTokens {
		r.upFront = sumOfBoth
	}
	return r
}

// Settle returns the final charge for a call, given what Reserve returned for it.
func (r Rule) Settle(reserved Charge, u Usage) Charge {
	input, output := clampTokens(u.Input), clampTokens(u.Output)
	switch {
	case input == 0:
		input = reserved.Input // no call is without input, so it went unreported
	case r.freeCache:
		input -= min(clampTokens(u.Cached), input)
	}
	if r.noRefund {
		output = max(output, reserved.Output)
	}
	if r.freeOutput {
		return Charge{Total: input, Input: input, Output: output}
	}
	return Charge{Total: input + output, Input: input, Output: output}
}

// maxTokens is beyond any real call, and small enough that a few such counts
// add up within 32 bits.
const maxTokens = 1 << 28

func clampTokens(n int) int { return min(max(n, 0), maxTokens) }
