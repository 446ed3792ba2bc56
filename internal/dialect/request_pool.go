package dialect

import (
	"bytes"
	"cmp"
	"net/http"
	"strings"
)

// This file says what one quota covers, where that is not just a key and a model.

// A Name is what a pool goes by. Its fields are those of a [Call].
type Name struct {
	Provider, Host, Account, Model, Lane string
}

// A Scope is the part of a provider's customers whose quota a call draws on. A request
// may select it, and a response may name it. Neither field may be stored as it is.
type Scope struct {
	Organization, Project string
}

// scopeIn reads the same headers in a request and in a response.
func scopeIn(h http.Header) Scope {
	s := Scope{first(h, "Openai-Organization"), first(h, "Openai-Project")}
	if s == (Scope{}) {
		s = Scope{first(h, "Anthropic-Organization-Id"), first(h, "Anthropic-Workspace-Id")}
	}
	return s
}

// Account returns the account that another has within s.
func (s Scope) Account(account string) string {
	if s == (Scope{}) {
		return account
	}
	return digest("scope " + account + "\n" + s.Organization + "\n" + s.Project)
}

// OwnerOf returns whose quota a response says that its call drew on, or the zero Scope.
// A gateway is not believed: it may pass these headers on, yet limit each key by itself.
func OwnerOf(c *Call, h http.Header) Scope {
	if !c.namesOwner {
		return Scope{}
	}
	s := scopeIn(h)
	if s == (Scope{}) || len(h["Anthropic-Ratelimit-Unified-Status"]) > 0 { // a subscription is one person's
		return Scope{}
	}
	return Scope{cmp.Or(s.Organization, c.Scope.Organization), cmp.Or(s.Project, c.Scope.Project)}
}

// IgnoresKey reports whether all keys share their quotas at a host. At Azure they do
// if the host is one resource's, and not a region's or a gateway's.
func IgnoresKey(provider, host string) bool {
	return provider == "azure" && (host == "" || providerAt(host).name == provider && !strings.Contains(host, ".api.cognitive."))
}

// Undated returns a model's name without the date of its snapshot, if the provider
// limits the two together.
func Undated(provider, model string) string {
	for _, form := range [...]string{"-20dd-dd-dd", "-20dddddd", "@20dddddd"} {
		cut := len(model) - len(form)
		if cut > 0 && hasForm(model[cut:], form) && !providerNamed(provider).datesDiffer {
			return model[:cut]
		}
	}
	return model
}

// hasForm takes a form as long as the text, in which d stands for any digit.
func hasForm(text, form string) bool {
	for i := range len(form) {
		if form[i] == 'd' && !isDigit(text[i]) || form[i] != 'd' && form[i] != text[i] {
			return false
		}
	}
	return true
}

// Family names the models that a provider limits together with an undated one, or
// returns "" if there are none.
func Family(provider, model string) string {
	if provider != "anthropic" {
		return ""
	}
	switch model {
	case "claude-opus-4-5", "claude-opus-4-6", "claude-opus-4-7", "claude-opus-4-8":
		return "Opus 4"
	case "claude-sonnet-4-5", "claude-sonnet-4-6":
		return "Sonnet 4"
	case "claude-fable-5", "claude-fable-5-1":
		return "Fable 5"
	case "claude-mythos-5", "claude-mythos-5-1":
		return "Mythos 5"
	}
	return ""
}

// longContextFrom returns the size of a prompt above which OpenAI counts a model's
// requests apart, or 0.
func longContextFrom(p *provider, model string) int {
	switch {
	case p.name != "openai" && p != &unknownProvider, !strings.HasPrefix(model, "gpt-"):
		return 0
	case strings.HasPrefix(model, "gpt-4.1"):
		return 128_000
	default:
		return 272_000
	}
}

// chooseLane gives an ordinary call to a model the lane that its body asks for.
func (c *Call) chooseLane(p *provider, r *request) {
	size, long := c.Estimate.Text+c.Estimate.Media, longContextFrom(p, c.Model)
	switch {
	case c.Lane != "":
	case r.flex:
		c.Lane = laneFlex
	case long == 0:
	case size > long:
		c.Lane = LaneLong
	case size > long-long/10:
		c.MaybeLong = true
	}
}

// RefusedAsLong reports whether the body of a refusal shows that the provider took the
// call for a long one, although it is in the ordinary lane.
func RefusedAsLong(c *Call, status int, body []byte) bool {
	return c.Lane == "" && status == http.StatusTooManyRequests && bytes.Contains(body, []byte("-long-context)"))
}

// olderName returns the pool in which the first release put a call that has no lane by
// its size or tier yet. It knew fewer hosts and paths.
func (c *Call) olderName(spelled string, e *endpoint) Name {
	name := Name{c.Provider, spelled, c.Credential, c.Model, c.Lane}
	newHost := c.Provider == "bedrock" && strings.HasPrefix(spelled, "bedrock-runtime") && !strings.Contains(spelled+":", ".amazonaws.com:")
	if newHost || c.Provider == c.Host {
		name.Provider = spelled
	}
	if e.api == Native || e.twoWay {
		name.Model = ""
	}
	return name
}
