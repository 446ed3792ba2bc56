package dialect

import (
	"net/netip"
	"net/url"
	"slices"
	"strings"
)

const (
	ollama     = "ollama"
	ollamaPort = ":11434"
)

// localOllama holds the spellings of one server. Its pools go by the first.
var localOllama = []string{
	"localhost" + ollamaPort, "127.0.0.1" + ollamaPort, "[::1]" + ollamaPort,
	"0.0.0.0" + ollamaPort, "[::]" + ollamaPort, "localhost." + ollamaPort,
}

// A hostPattern is one of a provider's hosts.
type hostPattern struct {
	pattern  string
	provider *provider
}

// Every call looks its provider up, so the table is indexed.
var providerByName, patternsByDomain = indexProviders()

func indexProviders() (map[string]*provider, map[string][]hostPattern) {
	byName, byDomain := make(map[string]*provider), make(map[string][]hostPattern)
	for i := range providers {
		p := &providers[i]
		byName[p.name] = p
		for _, pattern := range p.hosts {
			domain := domainOf(pattern)
			byDomain[domain] = append(byDomain[domain], hostPattern{pattern, p})
		}
	}
	return byName, byDomain
}

// domainOf returns the last two labels of a host name.
func domainOf(hostname string) string {
	last := max(strings.LastIndexByte(hostname, '.'), 0)
	return hostname[strings.LastIndexByte(hostname[:last], '.')+1:]
}

// providerNamed takes a Call's Provider, which may be a host.
func providerNamed(name string) *provider {
	if p, ok := providerByName[name]; ok {
		return p
	}
	if p := providerAt(name); p.byHost {
		return p
	}
	return &unknownProvider
}

// providerAt takes a Call's Host.
func providerAt(host string) *provider {
	if name, ok := strings.CutSuffix(host, ollamaPort); ok && isLoopback(name) {
		return providerByName[ollama]
	}
	hostname, _, _ := strings.Cut(host, ":")
	for _, h := range patternsByDomain[domainOf(hostname)] {
		if matchHost(h.pattern, hostname) {
			return h.provider
		}
	}
	return &unknownProvider
}

// providerOfPath returns nil unless the path is one provider's own.
func providerOfPath(path string) *provider {
	for i := range providers {
		for _, part := range providers[i].paths {
			if strings.Contains(path, part) {
				return &providers[i]
			}
		}
	}
	return nil
}

func isLoopback(hostname string) bool {
	if address, err := netip.ParseAddr(strings.Trim(hostname, "[]")); err == nil {
		return address.IsLoopback() || address.IsUnspecified()
	}
	hostname = strings.TrimSuffix(hostname, ".")
	return hostname == "localhost" || strings.HasSuffix(hostname, ".localhost")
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
		_, host, ok = strings.Cut(host, part)
		if !ok {
			return false
		}
		pattern = rest
	}
}

// HostOf returns the host of a URL as a Call has it: in lower case, with no default port.
func HostOf(u *url.URL) string {
	host := strings.ToLower(u.Host)
	switch u.Scheme {
	case "https":
		host = strings.TrimSuffix(host, ":443")
	case "http":
		host = strings.TrimSuffix(host, ":80")
	}
	return strings.TrimSuffix(host, ".")
}

// PoolHost returns the spelling of a lower-case host that its pools go by.
func PoolHost(host string) string {
	if strings.HasSuffix(host, ollamaPort) && slices.Contains(localOllama, host) {
		return localOllama[0]
	}
	return host
}

// Names returns the names that stand for a pool's provider in settings, the most
// exact first: its own, other spellings of its host, and a short one such as "cohere".
func Names(provider string) []string {
	names := []string{provider}
	if provider == localOllama[0] {
		names = slices.Clone(localOllama)
	}
	if short := providerNamed(provider).name; short != "" && short != provider {
		names = append(names, short)
	}
	return names
}

// ShortNames returns the providers that go by their hosts, but have a name in settings.
func ShortNames() []string {
	var names []string
	for i := range providers {
		if providers[i].byHost {
			names = append(names, providers[i].name)
		}
	}
	return names
}

// ProviderAt returns the Provider of a call to a host.
func ProviderAt(host string, opts Options) string {
	name, _ := opts.provider(host, PoolHost(host))
	return name
}

// MainHost returns the host that most of a provider's calls go to, or "" if it has
// no such host. An unknown provider may well be a host itself.
func MainHost(provider string) string {
	switch p := providerNamed(provider); {
	case p.byHost && strings.ContainsAny(provider, ".:"):
		return provider
	case p.byHost || strings.Contains(p.hosts[0], "*"):
		return ""
	default:
		return p.hosts[0]
	}
}
