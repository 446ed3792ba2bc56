package main

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/paceline-go/paceline/cmd/paceline/internal/batch"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/env"
	"github.com/paceline-go/paceline/internal/route"
)

// A headerVariable is a variable that an SDK sends in a header.
type headerVariable struct{ variable, header, prefix string }

// An sdkHeaders says what a vendor's own SDKs put in a request's headers.
type sdkHeaders struct {
	keys   []headerVariable // the first that is set wins
	others []headerVariable
	custom string // a variable with a "Name: value" on each line
	fixed  map[string]string
}

var headersOf = map[batch.Vendor]sdkHeaders{
	batch.OpenAI: {
		keys:   []headerVariable{{"OPENAI_API_KEY", "Authorization", "Bearer "}},
		others: []headerVariable{{"OPENAI_ORG_ID", "OpenAI-Organization", ""}, {"OPENAI_PROJECT_ID", "OpenAI-Project", ""}},
		custom: "OPENAI_CUSTOM_HEADERS",
	},
	batch.Anthropic: {
		keys:   []headerVariable{{"ANTHROPIC_API_KEY", "X-Api-Key", ""}, {"ANTHROPIC_AUTH_TOKEN", "Authorization", "Bearer "}},
		custom: "ANTHROPIC_CUSTOM_HEADERS",
		fixed:  map[string]string{"Anthropic-Version": "2023-06-01"},
	},
	batch.Gemini: {
		keys: []headerVariable{{"GOOGLE_API_KEY", "X-Goog-Api-Key", ""}, {"GEMINI_API_KEY", "X-Goog-Api-Key", ""}},
	},
}

// headerLine matches a header that net/http will send.
var headerLine = regexp.MustCompile(`^([\w.-]+)\s*:\s*([\t\P{Cc}]*)$`)

func getenv(name string) string { return env.Clean(os.Getenv(name)) }

// key returns the variable that holds the key, or the first and false if none is set.
func (h sdkHeaders) key() (headerVariable, bool) {
	for _, key := range h.keys {
		if getenv(key.variable) != "" {
			return key, true
		}
	}
	return h.keys[0], false
}

func (h sdkHeaders) read() (http.Header, error) {
	header := http.Header{"Content-Type": {"application/json"}, "User-Agent": {"paceline-batch"}}
	for name, value := range h.fixed {
		header.Set(name, value)
	}
	key, _ := h.key()
	for _, v := range append([]headerVariable{key}, h.others...) {
		value := getenv(v.variable)
		if strings.ContainsFunc(value, unicode.IsControl) {
			return nil, fmt.Errorf("%s has a line break or another control character in it", v.variable)
		}
		if value != "" {
			header.Set(v.header, v.prefix+value)
		}
	}
	for line := range strings.Lines(getenv(h.custom)) {
		line = strings.TrimSpace(line)
		if parts := headerLine.FindStringSubmatch(line); parts != nil {
			header.Set(parts[1], parts[2])
		} else if line != "" {
			return nil, fmt.Errorf(`%s must have a "Name: value" on each line`, h.custom) // it may hold a key
		}
	}
	return header, nil
}

// batchEndpoints returns where the vendors' own SDKs would send these requests.
func batchEndpoints(groups []*batch.Group) (map[batch.Vendor]batch.Endpoint, error) {
	endpoints := make(map[batch.Vendor]batch.Endpoint)
	for _, g := range groups {
		if _, known := endpoints[g.Vendor]; known {
			continue
		}
		base, err := batchBaseURL(g.Vendor)
		if err != nil {
			return nil, err
		}
		header, err := headersOf[g.Vendor].read()
		if err != nil {
			return nil, err
		}
		endpoints[g.Vendor] = batch.Endpoint{URL: withVersion(base, g.Vendor), Header: header}
	}
	return endpoints, nil
}

func sdkOf(vendor batch.Vendor) sdkVariable {
	return sdkVariables[slices.IndexFunc(sdkVariables, func(sdk sdkVariable) bool { return sdk.name == vendor.String() })]
}

// batchBaseURL returns the base URL of a vendor's own SDKs. It does not fall back on the
// vendor's host while another setting suggests that the key is for somewhere else.
func batchBaseURL(vendor batch.Vendor) (*url.URL, error) {
	sdk := sdkOf(vendor)
	if text := getenv(sdk.variable); text != "" {
		return parseBaseURL(sdk.variable, text)
	}
	sdk.overrules = slices.Concat(sdk.older, sdk.overrules) // a batch reads none of them
	if vendor == batch.Gemini {
		sdk.overrules = append(sdk.overrules, "GOOGLE_GENAI_USE_VERTEXAI", "GOOGLE_GENAI_USE_ENTERPRISE")
	}
	if setting := sdk.overruledSetting(nil); setting != "" {
		return nil, fmt.Errorf("%s is not set, but %s is, so it is not clear which host your key is for\nset %[1]s to that host's URL, or to %[3]s", sdk.variable, setting, sdk.byDefault)
	}
	return url.Parse(sdk.byDefault)
}

// withVersion adds the API's version to a base URL, as the SDKs do. OpenAI's has it already,
// and so may Anthropic's, since some clients want that.
func withVersion(base *url.URL, vendor batch.Vendor) *url.URL {
	version := map[batch.Vendor]string{batch.Anthropic: "v1", batch.Gemini: cmp.Or(getenv("GOOGLE_GENAI_API_VERSION"), "v1beta")}[vendor]
	if version == "" || strings.HasSuffix(strings.TrimSuffix(base.Path, "/"), "/"+version) {
		return base
	}
	return batch.Endpoint{URL: base}.URLOf(version)
}

// requireKeys fails if requests would go to a vendor's own host without a key. Another server
// may need none, and a route has its own.
func (j *batchJob) requireKeys() error {
	for _, g := range j.in.Groups {
		endpoint := j.endpoints[g.Vendor]
		if r := j.routeOf(g); r != nil {
			if r.Unset != nil {
				return r.Unset
			}
			continue
		}
		key, isSet := headersOf[g.Vendor].key()
		if !isSet && endpoint.URL.Hostname() == dialect.MainHost(g.Vendor.String()) {
			return fmt.Errorf("the requests for %s go to %s, and %s is not set", groupName(g), endpoint.URL.Hostname(), key.variable)
		}
	}
	return nil
}

// routeOf returns the route that takes a group's requests, or nil.
func (j *batchJob) routeOf(g *batch.Group) *route.Route {
	return j.engine.Policy.Routes.Under(j.endpoints[g.Vendor].URLOf(g.Path)).For(g.Model)
}
