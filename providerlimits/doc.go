// Package providerlimits says what an LLM provider allows before the provider
// has said so itself: requests and tokens a minute, and calls at once.
//
// [ResolveLimits] starts from a built-in preset for the provider, tier and
// model, and applies the user's overrides. Each figure carries its [Origin],
// because a preset is only a guess and an override is a hard cap. A provider
// without presets gets no guess, but overrides can name it.
//
// # Providers without presets
//
// Such a provider goes by its host, such as api.cohere.com. Overrides may also use
// one of these short names, which covers each of the provider's hosts: alibaba,
// cloudflare, cohere, fireworks, huggingface, minimax, moonshot, ollama (loopback
// at port 11434), perplexity, voyage and zai. Where both name the same models, the
// host wins.
//
// # Tiers
//
// Every provider with presets has the tiers free, pro (the lowest paid plan,
// and the default) and max (the highest published), and answers to its own
// names too, such as OpenAI's launch or Anthropic's scale. The first of these
// that is set chooses the tier: the argument, [Config.Tier],
// PI_<PROVIDER>_TIER, PI_PROVIDER_TIER. A name that no provider has is an
// error. A provider that lacks the tier uses pro, and sets [Limits.MissingTier].
//
// # Model names
//
// Case, punctuation and a dated suffix make no difference, so claude-3.5-sonnet
// and Claude-3-5-Sonnet-20241022 are one model. Otherwise a name stands for
// itself alone: gpt-4o does not cover gpt-4o-mini. In a pattern such as gpt-4o*
// the star stands for any text. A name beats a pattern, and a longer pattern a
// shorter. Figures hold for each matching model, not for their sum, unless the
// models share a quota: see [SharedQuota].
//
// # Overrides
//
// For each quantity, [Config.Overrides] beats the environment, which beats the
// file. Variables spell names in upper-case letters and digits; see [Variable].
// One that names no model covers all of the provider's.
//
//	PI_PROVIDER_LIMIT_OPENAI_GPT4O_RPM=5000
//	PI_PROVIDER_LIMIT_OPENAI_GPT4O_TPM=800k
//	PI_PROVIDER_LIMIT_OPENAI_GPT4O_BURST=1
//	PI_PROVIDER_LIMIT_ANTHROPIC_CONCURRENCY=unlimited
//
// A name that seems a mistake, such as opnai or api.openai.com for openai, is not an
// error. [ResolveLimits] and resolver.New log a warning with the likely spelling.
//
// # The limits file
//
// [Config.File] or PI_PROVIDER_LIMITS_FILE names a JSON file of up to 1 MiB, in
// UTF-8 or UTF-16. It may hold // and /* */ comments, trailing commas, and a "$schema",
// which is ignored. Every key is optional and may be in any case.
//
//	{
//	  "hosts": {"llm.example.com": "openai", "gpu.example.com:11434": "ollama"},
//	  "limits": {
//	    "openai": {
//	      "gpt-4o": {"rpm": 5000, "tpm": "800k", "burst": 1},
//	      "*": {"concurrency": 16}
//	    },
//	    "ollama": {"*": {"concurrency": 2}}
//	  },
//	  "shared": [{"provider": "groq", "accounts": ["*"], "models": ["llama-*"]}]
//	}
//
// Under "hosts", a gateway's host or host:port is given the name of a provider.
// Under "limits" come providers, then models or patterns, then "rpm", "tpm",
// "concurrency" and "burst". A limit is a whole number of at least 1, or a
// string such as "30,000", "30k" or "unlimited"; null and "" set nothing.
// Each entry under "shared" has the fields of a [SharedQuota].
// Under "prices" come providers, then models or patterns, then the figures of a [Price].
// Under "budgets" come names, then "dollars", "tokens" and "per". Those are for
// PI_BUDGET_NAME and the proxy's clients to select.
// Under "tenants" come names, or "*" for each of the others, then "rpm", "tpm", "burst",
// "dollars", "tokens" and "per". The proxy holds each of its tenants to those.
// Each entry under "routes" has the fields of a paceline.Route, with "keyEnv", the name of a
// variable, in place of a target's key.
// Anything else, an unknown key or a repeated one is a [*FileError].
package providerlimits
