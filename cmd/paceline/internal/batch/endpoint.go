package batch

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"
)

// A Vendor is a format of lines and results, and the API that goes with it.
type Vendor uint8

// The vendors.
const (
	OpenAI Vendor = iota
	Anthropic
	Gemini
)

const messagesPath = "/messages"

// String returns the provider's name, such as "openai".
func (v Vendor) String() string { return [...]string{"openai", "anthropic", "gemini"}[v] }

// An Endpoint is where one vendor's requests go.
type Endpoint struct {
	URL    *url.URL    // up to and including the API's version
	Header http.Header // with the key
}

// URLOf returns the URL for a [Request]'s path.
func (e Endpoint) URLOf(path string) *url.URL {
	u := *e.URL
	u.Path = cmp.Or(u.Path, "/") // or the result would be relative
	return u.JoinPath(path)
}

// NewRequest returns the HTTP request for a line.
func (e Endpoint) NewRequest(ctx context.Context, r *Request) (*http.Request, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, e.URLOf(r.Path).String(), strings.NewReader(r.Body))
	if err != nil {
		return nil, fmt.Errorf("the base URL for %v is not valid", r.Vendor) // err would quote it, with any password
	}
	req.Header = e.Header.Clone()
	if user := e.URL.User; user != nil && req.Header.Get("Authorization") == "" { // as an http.Client would
		password, _ := user.Password()
		req.SetBasicAuth(user.Username(), password)
	}
	return req, nil
}
