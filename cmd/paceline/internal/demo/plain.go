package demo

import (
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"time"
)

// plainRetries is the default of OpenAI's and Anthropic's SDKs.
const plainRetries = 2

// plainRetry answers a 429 as the official SDKs do: it waits as long as the server
// says, or else backs off from half a second with jitter, and tries twice more.
type plainRetry struct{ base http.RoundTripper }

func (p plainRetry) RoundTrip(req *http.Request) (*http.Response, error) {
	for retries := 0; ; retries++ {
		resp, err := p.base.RoundTrip(req)
		if err != nil || resp.StatusCode != http.StatusTooManyRequests || retries == plainRetries {
			return resp, err
		}
		_, _ = io.Copy(io.Discard, resp.Body) // so that the connection is used again
		resp.Body.Close()

		select {
		case <-req.Context().Done():
			return nil, req.Context().Err()
		case <-time.After(plainDelay(resp.Header, retries)):
		}
		req = req.Clone(req.Context())
		if req.Body, err = req.GetBody(); err != nil {
			return nil, err
		}
	}
}

func plainDelay(h http.Header, retries int) time.Duration {
	if ms, err := strconv.ParseFloat(h.Get("Retry-After-Ms"), 64); err == nil {
		return time.Duration(ms * float64(time.Millisecond))
	}
	if seconds, err := strconv.ParseFloat(h.Get("Retry-After"), 64); err == nil {
		return time.Duration(seconds * float64(time.Second))
	}
	delay := 500 * time.Millisecond << retries
	return delay - rand.N(delay/4)
}
