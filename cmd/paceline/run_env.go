package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/paceline-go/paceline/cmd/paceline/internal/proxy"
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/handoff"
	"github.com/paceline-go/paceline/internal/plain"
)

// An sdkVariable is the one from which a provider's own SDKs take their base URL.
type sdkVariable struct {
	variable, name string

	// byDefault is empty where the URL depends on the customer or the region.
	byDefault string

	// older are the names that LiteLLM, LangChain and LlamaIndex read. Clients disagree on
	// which name wins, so each that is set keeps an upstream of its own.
	older []string

	// overrules are the variables that some client ignores, or rejects, once this one is set.
	overrules []string
}

var sdkVariables = []sdkVariable{
	{
		variable: "OPENAI_BASE_URL", name: "openai", byDefault: "https://api.openai.com/v1",
		older: []string{"OPENAI_API_BASE"},
		overrules: []string{
			"OPENAI_API_BASE", "AIDER_OPENAI_API_BASE", langSmithGateway,
			"AZURE_OPENAI_ENDPOINT", "AZURE_OPENAI_API_KEY", "OPENAI_API_VERSION", // Node's Azure client
		},
	},
	{
		variable: anthropicBaseURL, name: "anthropic", byDefault: "https://api.anthropic.com",
		older:     []string{"ANTHROPIC_API_BASE", "ANTHROPIC_API_URL"},
		overrules: []string{langSmithGateway},
	},
	{
		variable: geminiBaseURL, name: "gemini", byDefault: "https://generativelanguage.googleapis.com",
		older: []string{"GEMINI_API_BASE"},
	},
	{variable: "GOOGLE_VERTEX_BASE_URL", name: "vertex"},
	{variable: "AZURE_OPENAI_ENDPOINT", name: "azure", older: []string{"AZURE_API_BASE"}},
}

const (
	anthropicBaseURL = "ANTHROPIC_BASE_URL"
	geminiBaseURL    = "GOOGLE_GEMINI_BASE_URL"
	langSmithGateway = "LANGSMITH_GATEWAY"
)

// parseProviders reads the value of --providers.
func parseProviders(text string) (chosen []sdkVariable, _ error) {
	var known []string
	for _, sdk := range sdkVariables {
		known = append(known, sdk.name)
	}
	want := "want some of " + strings.Join(known, ", ")
	names := strings.Fields(strings.ToLower(strings.ReplaceAll(env.Clean(text), ",", " ")))
	if len(names) == 0 {
		return nil, errors.New(want)
	}
	for _, name := range names {
		if name == "google" {
			name = "gemini"
		}
		i := slices.Index(known, name)
		if i < 0 {
			return nil, errors.New(want + didYouMean(name, known))
		}
		chosen = append(chosen, sdkVariables[i])
	}
	return chosen, nil
}

// A baseURL is a variable that a run sets.
type baseURL struct {
	variable string
	value    *url.URL       // without the run
	upstream proxy.Upstream // that value's scheme and host
}

type baseURLs []baseURL

// readBaseURLs returns the variables to set for a command, and warns of those that it leaves alone.
func readBaseURLs(providers []sdkVariable, command []string, warnings io.Writer) (bases baseURLs, _ error) {
	for _, sdk := range providers {
		text := env.Clean(os.Getenv(sdk.variable))
		if text == "" && sdk.byDefault != "" {
			if setting := sdk.overruledSetting(command); setting != "" {
				fmt.Fprintf(warnings, "paceline: %s stays unset, since it would overrule %s; clients that read no other name are not limited\n", sdk.variable, plain.Text(setting))
			} else {
				text = sdk.byDefault
			}
		}
		if err := bases.add(sdk.variable, sdk.name, text); err != nil {
			return nil, fmt.Errorf("%w, or not be set", err)
		}
		for _, variable := range sdk.older {
			name := strings.ToLower(strings.ReplaceAll(variable, "_", "-"))
			if err := bases.add(variable, name, env.Clean(os.Getenv(variable))); err != nil {
				fmt.Fprintf(warnings, "paceline: %v for its calls to be limited\n", err)
			}
		}
	}
	return bases, nil
}

// add serves a variable under a name, unless its text is empty or it is served already.
func (bases *baseURLs) add(variable, name, text string) error {
	if text == "" || bases.has(variable) {
		return nil
	}
	u, err := parseBaseURL(variable, text)
	if err != nil {
		return err
	}
	origin := &url.URL{Scheme: u.Scheme, Host: u.Host}
	*bases = append(*bases, baseURL{variable, u, proxy.Upstream{Name: name, URL: origin}})
	return nil
}

// parseBaseURL reads a variable's value. Its error leaves out the text, which may hold a key.
func parseBaseURL(variable, text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, fmt.Errorf("%s must be an http:// or https:// URL", variable)
	}
	return u, nil
}

func (bases baseURLs) has(variable string) bool {
	return slices.ContainsFunc(bases, func(b baseURL) bool { return b.variable == variable })
}

func (bases baseURLs) upstreams() (upstreams []proxy.Upstream) {
	for _, b := range bases {
		upstreams = append(upstreams, b.upstream)
	}
	return upstreams
}

func (bases baseURLs) variables() string {
	var names []string
	for _, b := range bases {
		names = append(names, b.variable)
	}
	return strings.Join(names, ", ")
}

// nested reports whether another run has set all the variables.
func (bases baseURLs) nested() bool {
	return !slices.ContainsFunc(bases, func(b baseURL) bool { return !handoff.IsRun(b.value) })
}

// changes returns what to add to the environment of a program whose calls go to a proxy. Each
// URL keeps its path, since clients look at that to decide whether to add a "/v1".
func (bases baseURLs) changes(p *proxy.Proxy, address net.Addr) (variables []string) {
	for _, b := range bases {
		u, prefix := *b.value, p.PathOf(b.upstream)
		u.Scheme, u.Host = "http", address.String()
		u.Path, u.RawPath = prefix+b.value.Path, prefix+b.value.EscapedPath()
		variables = append(variables, b.variable+"="+u.String())
	}
	if bases.has(geminiBaseURL) {
		variables = append(variables, keepGeminiCLIOnItsKey()...)
	}
	return append(variables, exemptFromProxies()...)
}

// exemptFromProxies returns the variables that keep calls to the run away from the user's
// HTTP proxy, which would see their keys and could not deliver them.
func exemptFromProxies() (variables []string) {
	isSet := func(name string) bool { return os.Getenv(name)+os.Getenv(strings.ToLower(name)) != "" }
	if !slices.ContainsFunc([]string{"HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY"}, isSet) {
		return nil
	}
	for _, name := range []string{"NO_PROXY", "no_proxy"} {
		hosts := cmp.Or(os.Getenv(name), os.Getenv("NO_PROXY"), os.Getenv("no_proxy"))
		if hosts != "*" { // which some clients know only by itself
			variables = append(variables, name+"="+strings.TrimPrefix(hosts+","+handoff.Host, ","))
		}
	}
	return variables
}
