package proxy

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
)

// An Upstream is a server that the proxy forwards to.
type Upstream struct {
	Name string // the first segment of the paths that go to it; "" for all paths
	URL  *url.URL
}

// ValidName matches the names that an upstream may have.
var ValidName = regexp.MustCompile(`^[A-Za-z0-9][\w.-]*$`)

// ParseUpstream checks the URL of an upstream. Its errors follow the name of the
// setting, and leave out the text, which may hold a key.
func ParseUpstream(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	switch {
	case text == "":
		return nil, errors.New("is required, such as https://api.openai.com")
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "":
		return nil, errors.New("must be an http:// or https:// URL, such as https://api.openai.com")
	case u.User != nil || u.RawQuery != "" || u.Fragment != "":
		return nil, errors.New("must have no user, password, query or fragment, since the proxy adds no credentials but those of routes")
	}
	return u, nil
}

// upstreamOf returns the upstream of a URL, and the URL without that upstream's name.
func (p *Proxy) upstreamOf(u *url.URL) (Upstream, *url.URL, bool) {
	for _, upstream := range p.Upstreams {
		if rest, ok := cutPath(u, upstream.path()); ok {
			return upstream, rest, true
		}
	}
	return Upstream{}, nil, false
}

// path returns what the paths that go to the upstream start with.
func (u Upstream) path() string { return strings.TrimSuffix("/"+u.Name, "/") }

// cutPath returns a URL without the first segments of its path, if it has them.
func cutPath(u *url.URL, segments string) (*url.URL, bool) {
	if segments == "" {
		return u, true
	}
	escaped, ok := strings.CutPrefix(u.EscapedPath(), segments)
	if !ok || escaped != "" && escaped[0] != '/' {
		return nil, false
	}
	rest := *u
	rest.Path, rest.RawPath = u.Path[len(segments):], escaped
	return &rest, true
}

func (p *Proxy) unknownUpstream() problem {
	var paths []string
	for _, upstream := range p.Upstreams {
		paths = append(paths, upstream.path()+"/")
	}
	message := fmt.Sprintf("the path must start with the name of an upstream: %s", strings.Join(paths, ", "))
	return problem{Status: http.StatusNotFound, Code: "unknown_upstream", Message: message}
}

// linkHeaders are those of a response that hold the URL of the client's next request.
// Google's SDKs put the host of their base URL in the second, and keep its path.
var linkHeaders = []string{"Location", "X-Goog-Upload-Url"}

// relink makes a response's links to the upstream lead through base, its URL at the proxy.
func (u Upstream) relink(h http.Header, base *url.URL) {
	for _, name := range linkHeaders {
		link, err := url.Parse(h.Get(name))
		if err != nil || !strings.HasPrefix(link.Path, "/") || link.Host != "" && link.Host != u.URL.Host {
			continue
		}
		rest, ok := cutPath(link, strings.TrimSuffix(u.URL.Path, "/"))
		if !ok {
			continue
		}
		through := *base
		through.Path, through.RawPath = base.Path+rest.Path, base.Path+rest.EscapedPath()
		through.RawQuery = link.RawQuery
		h.Set(name, through.String())
	}
}
