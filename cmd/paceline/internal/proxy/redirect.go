package proxy

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
)

const maxRedirects = 10

func badRedirect(why string) error {
	return refusef(http.StatusBadGateway, "bad_redirect", "the upstream's redirect cannot be followed: %s", why)
}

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
		return nil, badRedirect("its status is unusual, or the request is too large to send again")
	}
	return resp, nil
}

func checkRedirect(next *http.Request, earlier []*http.Request) error {
	next.Header.Del("Referer") // it has the client's query
	switch {
	case len(earlier) > maxRedirects:
		return badRedirect(fmt.Sprint("there are more than ", maxRedirects))
	case next.URL.Scheme != "https" && earlier[len(earlier)-1].URL.Scheme == "https":
		return badRedirect("it leaves HTTPS")
	}
	return nil
}
