package demo

import (
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"time"
)

// plainRetry answers a 429 as the official SDKs do: it waits as long as the server
// says, or else backs off from half a second with jitter.
type plainRetry struct {
	base    http.RoundTripper
	retries int
}

func (p plainRetry) RoundTrip(req *http.Request) (*http.Response, error) {
	for retries := 0; ; retries++ {
		resp, err := p.base.RoundTrip(req)
		if err != nil || resp.StatusCode != http.StatusTooManyRequests || retries == p.retries {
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
	delay := 500 * time.Millisecond << min(retries, 4)
	return delay - rand.N(delay/4)
}
