package dialect

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// KeyHeader returns the header in which a request's provider expects an API key.
// A host that is not known is taken to expect what the API's own vendor does.
func KeyHeader(req *http.Request, key string, opts Options) (name, value string) {
	spelled, path := HostOf(req.URL), req.URL.Path
	_, p := opts.provider(spelled, PoolHost(spelled))
	unknown := p == &unknownProvider
	api := endpointAt(req.Method, path, !unknown).api
	anthropicAPI := api == Messages || len(req.Header["Anthropic-Version"]) > 0
	token := strings.HasPrefix(key, "eyJ") || strings.HasPrefix(key, "ya29.") || strings.HasPrefix(key, "sk-ant-oat")

	name = "Authorization"
	switch {
	case token:
	case p.name == "anthropic" && api != ChatCompletions, anthropicAPI && (unknown || p.name == "azure"):
		name = "X-Api-Key"
	case p.name == "azure", unknown && strings.Contains(path, "/openai/deployments/"):
		name = "Api-Key"
	case p.name == "gemini" && !strings.Contains(path, "/openai/"), p.name == "vertex", unknown && isGoogleAPI(req, api):
		name = "X-Goog-Api-Key"
	}
	if name == "Authorization" {
		key = "Bearer " + key
	}
	return name, key
}

// SetCredential gives an account to a call that was identified without a key or
// a scope. Google's paths name their project, which then stands.
func (c *Call) SetCredential(account string) {
	if c.Credential == "" {
		c.Credential, c.Account, c.Older.Account = account, account, account
	}
}

func isGoogleAPI(req *http.Request, api API) bool {
	dir, last := splitPath(req.URL.Path)
	return api == Interactions || googleEndpoint(dir, last).usesModel || len(req.Header["X-Goog-Api-Client"]) > 0
}

// Gateways name their own headers, so it is words that mark a credential, or a choice of
// account. The exceptions are in IsCredential.
var credentialWords = []string{
	"auth", "key", "token", "secret", "passw", "credential", "cookie", "signature", "jwt",
	"organization", "org-id", "project", "workspace", "account", "tenant", "subscription",
}

// IsCredential reports whether a header or a query's parameter, by its name, may say who
// the caller is or who pays.
func IsCredential(name string) bool {
	if strings.HasPrefix(name, "X-Stainless-") || strings.HasPrefix(name, "Content-") { // most of an SDK's
		return false
	}
	name = strings.ToLower(name)
	switch name {
	case "idempotency-key", "x-idempotency-key", "pagetoken", "page_token", "sec-websocket-key":
		return false
	}
	return name == "sig" || containsAny(name, credentialWords...)
}

// minSecret is the length under which a credential is a placeholder, such as "x" or
// "unused", which other values may hold by chance.
const minSecret = 8

// WithoutCredentials returns a request's headers and query without anything that says who
// the caller is. The headers' values are shared with the request.
func WithoutCredentials(req *http.Request) (header http.Header, query string) {
	secret := credentialOf(req)
	repeats := func(value string) bool { return len(secret) >= minSecret && strings.Contains(value, secret) }
	header = make(http.Header, len(req.Header))
	for name, values := range req.Header {
		if !IsCredential(name) && !slices.ContainsFunc(values, repeats) {
			header[name] = values
		}
	}
	return header, FilterQuery(req.URL.RawQuery, func(name, value string) bool { return !IsCredential(name) && !repeats(value) })
}

// FilterQuery keeps some of a query's parameters, in their order and spelling.
func FilterQuery(query string, keep func(name, value string) bool) string {
	if query == "" {
		return ""
	}
	kept := slices.DeleteFunc(strings.Split(query, "&"), func(pair string) bool {
		if text, err := url.QueryUnescape(pair); err == nil {
			pair = text
		}
		name, value, _ := strings.Cut(pair, "=")
		return !keep(name, value)
	})
	return strings.Join(kept, "&")
}

// IsSigned reports whether a request has a signature, which holds for its URL alone.
func IsSigned(req *http.Request) bool {
	return strings.HasPrefix(first(req.Header, "Authorization"), "AWS4-") || len(req.Header["Signature"]) > 0 ||
		strings.Contains(req.URL.RawQuery, "X-Amz-Signature=") || strings.Contains(req.URL.RawQuery, "X-Goog-Signature=")
}

// The codes, and the openings of messages, with which a key is refused under another
// status than 401. Only a message's start counts, for the rest may quote the prompt.
var (
	deadKeyCodes = []string{
		"invalid_api_key", "account_deactivated", "organization_deactivated", "access_terminated", "authentication_error", "InvalidApiKey",
		"API_KEY_INVALID", "API_KEY_EXPIRED", "API_KEY_SERVICE_BLOCKED", "CONSUMER_SUSPENDED", "SERVICE_DISABLED", "UNAUTHENTICATED",
		"UnrecognizedClientException", "ExpiredTokenException", "AuthenticationTypeDisabled",
	}
	deadKeyOpenings = []string{
		"api key not valid", "api key expired", "incorrect api key", "invalid api key",
		"your api key was reported as leaked", "this organization has been disabled",
	}
)

// RejectsKey reports whether an error response says that it is about the credential. A bare
// 403 does not: it may as well be about the request.
func RejectsKey(status int, h http.Header, body []byte) bool {
	if status != http.StatusBadRequest && status != http.StatusForbidden {
		return status == http.StatusUnauthorized
	}
	f := readFault(body, false)
	f.addCode(first(h, "X-Amzn-Errortype"))
	opens := func(words string) bool { return strings.HasPrefix(f.prose, words) }
	return slices.ContainsFunc(deadKeyCodes, f.hasCode) || slices.ContainsFunc(deadKeyOpenings, opens)
}
