package providerlimits

import (
	"maps"
	"net/url"
	"slices"
	"strings"
	"sync"
	"unicode"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/plain"
)

// builtinNames holds the squashed spellings of every provider that the library knows.
var builtinNames = sync.OnceValue(func() []string {
	var names []string
	for _, p := range providers {
		names = append(names, p.names...)
	}
	return append(names, dialect.ShortNames()...)
})

// products are the names of models that people give in place of their provider's.
var products = map[string]string{"chatgpt": "openai", "claude": "anthropic", "grok": "xai"}

// A speller tells a mistake in a provider's name from a name of the user's own. Any host
// is a provider, and so is any name given to Acquire, so a name that is merely unknown
// passes: only one that points to another is a mistake.
type speller struct {
	table *Table
	own   []string // the names that the user has given to hosts
	known []string // squashed: those, the built-in names, and the hosts of routes
}

// builtinSpeller knows none of the user's names.
func builtinSpeller() speller { return speller{table: new(Table), known: builtinNames()} }

func newSpeller(t *Table) speller {
	var own []string
	for _, hosts := range []map[address]string{t.codeHosts, t.fileHosts} {
		own = slices.AppendSeq(own, maps.Values(hosts))
	}
	names := slices.Clone(own)
	for _, r := range t.declared().Routes {
		for _, target := range r.Targets {
			// A host with dots is never taken for a slip, so only those like "gpu" matter.
			if host := hostIn(target.URL); !strings.Contains(host, ".") {
				names = append(names, host)
			}
		}
	}
	for i := range names {
		names[i] = squash(names[i])
	}
	slices.Sort(names)
	return speller{t, own, slices.Concat(builtinNames(), slices.Compact(names))}
}

// correct returns the name that calls go by, if the user probably meant it by another.
func (s speller) correct(name string) (meant string, ok bool) {
	name = fold(name)
	_, hasPresets := findProvider(name)
	if hasPresets || slices.Contains(builtinNames(), name) || slices.Contains(s.own, name) {
		return "", false
	}
	meant = dialect.ProviderAt(hostIn(name), dialect.Options{ProviderOf: s.table.ProviderOf})
	switch {
	case !slices.Contains(dialect.Names(meant), name): // a URL, or a host that has another name
		return meant, true
	case slices.Contains(builtinNames(), squash(name)): // such as z.ai for zai
		return squash(name), true
	case strings.ContainsAny(name, ".:"):
		return "", false
	}
	return s.nearest(squash(name))
}

// correctWords is correct for a variable, in which nothing shows where the provider ends
// and the model begins. It also returns how many words the provider seems to take.
func (s speller) correctWords(words []string) (meant string, n int, ok bool) {
	if s.startsKnown(words) {
		return "", 0, false
	}
	hosts := s.renamedHosts()
	for n := len(words); n > 0; n-- {
		if meant, ok := hosts[squash(strings.Join(words[:n], ""))]; ok {
			return meant, n, true
		}
	}
	meant, ok = s.nearest(squash(words[0]))
	return meant, 1, ok
}

// startsKnown reports whether some of the first words together make a known name.
func (s speller) startsKnown(words []string) bool {
	for n := range words {
		if slices.Contains(s.known, squash(strings.Join(words[:n+1], ""))) {
			return true
		}
	}
	return false
}

// renamedHosts gives the provider of each squashed host whose calls do not go by it.
func (s speller) renamedHosts() map[string]string {
	var hosts []string
	for _, p := range providers {
		hosts = append(hosts, dialect.MainHost(p.name()))
	}
	for _, declared := range []map[address]string{s.table.fileHosts, s.table.codeHosts} {
		for a := range declared {
			hosts = append(hosts, a.String())
		}
	}
	slices.Sort(hosts)
	renamed := map[string]string{}
	for _, host := range hosts {
		if meant, ok := s.correct(host); ok && host != "" {
			renamed[squash(host)] = meant
		}
	}
	return renamed
}

// nearest returns the known name of which a squashed one seems a slip.
func (s speller) nearest(word string) (string, bool) {
	if slices.Contains(s.known, word) {
		return "", false
	}
	if provider, ok := products[word]; ok {
		return provider, true
	}
	candidates := slices.DeleteFunc(slices.Clone(s.known), func(known string) bool { return !mayBeSlip(word, known) })
	meant, ok := plain.Nearest(word, candidates)
	return settingName(meant), ok
}

// mayBeSlip rules out the names that people choose on purpose: those that start with
// another letter, as llama beside ollama, and those that add a mark, as azure2 and openaieu.
func mayBeSlip(word, known string) bool {
	if word == "" || known == "" || word[0] != known[0] {
		return false
	}
	if strings.TrimRightFunc(word, unicode.IsDigit) == strings.TrimRightFunc(known, unicode.IsDigit) {
		return false
	}
	return !strings.HasPrefix(word, known) || len(word) == len(known)+1
}

// hostIn returns the host of a URL, with or without its scheme. Other text is its own.
func hostIn(text string) string {
	address := text
	if !strings.Contains(text, "://") {
		address = "//" + text
	}
	u, err := url.Parse(address)
	if err != nil || u.Host == "" {
		return text
	}
	return dialect.HostOf(u)
}
