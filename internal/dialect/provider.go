package dialect

import (
	"strings"
	"time"
)

// A provider is what sets one service apart from the wire format that it
// shares with others. Every field but the name and the hosts is optional.
type provider struct {
	name  string
	hosts []string // a * stands for any text
	rule  Rule

	// resells is set for a cloud that offers other vendors' APIs on their terms.
	resells bool

	// refill is how its quotas come back, where that is known.
	refill refill

	// requestWindow and tokenWindow are what headers that name no window are
	// documented to count over.
	requestWindow, tokenWindow time.Duration

	// sliced is set if a minute's requests are judged ten seconds at a time.
	sliced bool

	// shared is set if a 429 that names no quota means that capacity shared
	// with other customers is busy.
	shared bool
}

// A refill is the way in which a quota comes back.
type refill uint8

const (
	unknownRefill refill = iota
	steadily             // a token bucket: its reset is the time until it is full
	atOnce               // a counter: nothing comes back before its reset
)

var providers = []provider{
	{name: "openai", hosts: []string{"api.openai.com", "*.api.openai.com"}, rule: Rule{upFront: largerOfBoth}, refill: steadily},
	{name: "anthropic", hosts: []string{"api.anthropic.com", "aws-external-anthropic.*.api.aws", "claude.googleapis.com"}, rule: anthropicRule, refill: steadily},
	{name: "gemini", hosts: []string{"generativelanguage.googleapis.com"}, rule: geminiRule},
	{
		name:  "azure",
		hosts: []string{"*.openai.azure.com", "*.services.ai.azure.com", "*.cognitiveservices.azure.com", "*.api.cognitive.microsoft.com", "*.openai.azure.us"},
		rule:  Rule{noRefund: true}, resells: true, refill: atOnce, sliced: true,
	},
	{
		name:  "vertex",
		hosts: []string{"aiplatform.googleapis.com", "*-aiplatform.googleapis.com", "aiplatform.*.rep.googleapis.com"},
		rule:  Rule{upFront: inputOnly}, resells: true, shared: true,
	},
	{
		name:  "bedrock",
		hosts: []string{"bedrock-runtime.*.amazonaws.com", "bedrock-runtime-fips.*.amazonaws.com", "*.bedrock-runtime.*.vpce.amazonaws.com", "bedrock-mantle.*.api.aws"},
		rule:  Rule{freeCache: true},
	},
	{name: "groq", hosts: []string{"api.groq.com"}, rule: Rule{freeCache: true}, refill: steadily, requestWindow: day, tokenWindow: time.Minute},
	{name: "openrouter", hosts: []string{"openrouter.ai", "*.openrouter.ai"}, refill: atOnce},
	{name: "mistral", hosts: []string{"api.mistral.ai", "api.*.mistral.ai", "codestral.mistral.ai"}},
	{name: "deepseek", hosts: []string{"api.deepseek.com"}},
	{name: "cerebras", hosts: []string{"api.cerebras.ai"}, rule: Rule{freeCache: true}},
	{name: "xai", hosts: []string{"api.x.ai", "*.api.x.ai"}, rule: Rule{upFront: inputOnly}},
	{name: "together", hosts: []string{"api.together.xyz", "api.together.ai"}, requestWindow: time.Second},
}

// unknownProvider stands for every service that is not in the table.
var unknownProvider provider

func providerNamed(name string) *provider {
	for i := range providers {
		if providers[i].name == name {
			return &providers[i]
		}
	}
	return &unknownProvider
}

// providerAt takes a lower-case host name with no port.
func providerAt(hostname string) *provider {
	if n := len(hostname); n == 0 || isDigit(hostname[n-1]) {
		return &unknownProvider // an address
	}
	for i := range providers {
		for _, pattern := range providers[i].hosts {
			if matchHost(pattern, hostname) {
				return &providers[i]
			}
		}
	}
	return &unknownProvider
}

func matchHost(pattern, host string) bool {
	prefix, pattern, wild := strings.Cut(pattern, "*")
	host, ok := strings.CutPrefix(host, prefix)
	if !ok || !wild {
		return ok && host == ""
	}
	for {
		part, rest, more := strings.Cut(pattern, "*")
		if !more {
			return strings.HasSuffix(host, part)
		}
		if _, host, ok = strings.Cut(host, part); !ok {
			return false
		}
		pattern = rest
	}
}

// MainHost returns the host that most of a provider's calls go to, or "" if it has
// no such host. An unknown provider may well be a host itself.
func MainHost(provider string) string {
	switch p := providerNamed(provider); {
	case p == &unknownProvider && strings.ContainsAny(provider, ".:"):
		return provider
	case p == &unknownProvider || strings.Contains(p.hosts[0], "*"):
		return ""
	default:
		return p.hosts[0]
	}
}
