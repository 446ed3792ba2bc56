package proxy

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
)

const maxRedirects = 10

var errRedirect = errors.New("the upstream's redirect cannot be followed")

// followRedirects sends a request, and follows its redirects as the client would have. The
// client itself would take the proxy's secret along, to whichever host they name.
func followRedirects(transport http.RoundTripper, req *http.Request) (*http.Response, error) {
	client := http.Client{Transport: transport, CheckRedirect: checkRedirect}
	req.RequestURI = ""
	resp, err := client.Do(req)
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		return nil, wrapped.Err // its URL may hold a key
	}
	if err != nil {
		return nil, err
	}
	if resp.StatusCode/100 == 3 && resp.Header.Get("Location") != "" {
		_ = resp.Body.Close() // nobody will read it
		return nil, fmt.Errorf("%w: it is a %d, or the request is too large to send again", errRedirect, resp.StatusCode)
	}
	return resp, nil
}

func checkRedirect(next *http.Request, earlier []*http.Request) error {
	next.Header.Del("Referer") // it has the client's query
	switch {
	case len(earlier) > maxRedirects:
		return fmt.Errorf("%w: there are more than %d", errRedirect, maxRedirects)
	case next.URL.Scheme != "https" && earlier[len(earlier)-1].URL.Scheme == "https":
		return fmt.Errorf("%w: it leaves HTTPS", errRedirect)
	}
	return nil
}
