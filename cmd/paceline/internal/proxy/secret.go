package proxy

import (
	"cmp"
	"crypto/subtle"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/paceline-go/paceline/internal/dialect"
)

// keyHeaders are where a client may put the proxy's secret: its own header, or any in
// which an SDK sends its API key.
var keyHeaders = []string{SecretHeader, "Authorization", "X-Api-Key", "Api-Key", "X-Goog-Api-Key"}

// isSecret takes the value of a header or a parameter.
func (p *Proxy) isSecret(value string) bool {
	if scheme, token, ok := strings.Cut(value, " "); ok && strings.EqualFold(scheme, "Bearer") {
		value = token
	}
	return subtle.ConstantTimeCompare([]byte(strings.TrimSpace(value)), []byte(p.Secret)) == 1
}

// admit reports whether a request has the secret, if one is needed. It returns the
// request's URL without the proxy's root.
func (p *Proxy) admit(r *http.Request) (*url.URL, bool) {
	if p.Run != nil {
		root, path := p.root(), r.URL.EscapedPath()
		if subtle.ConstantTimeCompare([]byte(path[:min(len(path), len(root))]), []byte(root)) != 1 {
			return r.URL, false
		}
		rest, ok := cutPath(r.URL, root)
		return cmp.Or(rest, r.URL), ok
	}
	has := func(name string) bool { return slices.ContainsFunc(r.Header[name], p.isSecret) }
	return r.URL, p.Secret == "" || slices.ContainsFunc(keyHeaders, has) || p.isSecret(r.URL.Query().Get("key"))
}

func (p *Proxy) badSecret() problem {
	message := "give the proxy's secret as the API key, or in " + SecretHeader
	if p.Run != nil {
		message = "use the whole base URL that paceline run has set, with its path"
	}
	return problem{Status: http.StatusUnauthorized, Code: "bad_secret", Message: message}
}

// dropSecret keeps the secret from the upstream, wherever the client has put it.
func (p *Proxy) dropSecret(r *http.Request) {
	if p.Secret == "" {
		return
	}
	holds := func(value string) bool { return strings.Contains(value, p.Secret) }
	for name, values := range r.Header {
		if slices.ContainsFunc(values, holds) {
			delete(r.Header, name)
		}
	}
	r.URL.RawQuery = dialect.FilterQuery(r.URL.RawQuery, func(_, value string) bool { return !holds(value) })
}
