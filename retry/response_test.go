package retry_test

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/retry"
)

// response takes its header as pairs of name and value.
func response(status int, body string, header ...string) http.Response {
	resp := http.Response{StatusCode: status, Header: http.Header{}, Body: io.NopCloser(strings.NewReader(body))}
	for i := 0; i < len(header); i += 2 {
		resp.Header.Set(header[i], header[i+1])
	}
	return resp
}

func check(status int, body string, header ...string) error {
	return retry.CheckResponse(new(response(status, body, header...)))
}

func TestClassifyResponse(t *testing.T) {
	const hint = `{"error":{"code":"rate_limit_exceeded","message":"Rate limit reached. Please try again in 4.5s."}}`
	for name, tt := range map[string]struct {
		resp    http.Response
		want    retry.Decision
		limited bool
	}{
		"success":            {response(200, hint, "Retry-After", "3"), final, false},
		"bare 429":           {response(429, ""), throttled, true},
		"fraction":           {response(429, "", "Retry-After", "1.5"), told(1500 * ms), true},
		"nonsense wait":      {response(429, "", "Retry-After", "soon"), throttled, true},
		"milliseconds first": {response(429, hint, "Retry-After-Ms", "250", "Retry-After", "3"), told(250 * ms), true},
		"then Retry-After":   {response(429, hint, "Retry-After", "3"), told(3000 * ms), true},
		"then the body":      {response(429, hint, "X-Rate-Limit-Reset", "9"), told(4500 * ms), true},
		"then a reset":       {response(429, "", "X-Rate-Limit-Reset", "9"), told(9000 * ms), true},
		"503 with a wait":    {response(503, "", "Retry-After", "3"), retry.Decision{Class: retry.Failed, Wait: 3 * time.Second}, false},
		"overloaded 529":     {response(529, `{"type":"error","error":{"type":"overloaded_error"}}`), failed, false},
		"overloaded 429":     {response(429, `{"message":"Service tier capacity exceeded for this model."}`), throttled, true},
		"500, no retry":      {response(500, "", "X-Should-Retry", "false"), final, false},
		"429, no retry":      {response(429, "", "X-Should-Retry", "false", "Retry-After", "3"), final, true},
		"no credit":          {response(429, `{"error":{"type":"insufficient_quota"}}`), final, true},
		"payment required":   {response(402, ""), final, false},
		"never fits":         {response(429, `{"error":{"message":"Request too large for m: Limit 10, Requested 20."}}`), final, true},
		"no header or body":  {http.Response{StatusCode: 502}, failed, false},
	} {
		t.Run(name, func(t *testing.T) {
			assert.Equal(t, tt.want, retry.ClassifyResponse(&tt.resp))
			err := retry.CheckResponse(&tt.resp)
			assert.Equal(t, tt.want, retry.Classify(err))
			assert.Equal(t, tt.limited, retry.IsRateLimit(err))
		})
	}
	assert.Equal(t, final, retry.ClassifyResponse(nil))
}

func TestWaitFromResetHeaders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(time.Unix(1_800_000_000, 0)))
		for want, header := range map[time.Duration][]string{
			30 * time.Second: {"X-Ratelimit-Reset", "1800000030"},
			2500 * ms:        {"X-Ratelimit-Reset", "1800000002500"},
			// The reset is when all 60 are back. This call needs only one.
			time.Second: {"X-Ratelimit-Limit-Requests", "60", "X-Ratelimit-Remaining-Requests", "0", "X-Ratelimit-Reset-Requests", "1m0s"},
		} {
			assert.Equal(t, told(want), retry.Classify(check(429, "", header...)), "%v", header)
		}
	})
}

func TestStatusError(t *testing.T) {
	err := check(503, "the prompt, quoted")
	var status *retry.StatusError
	require.ErrorAs(t, err, &status)
	assert.Equal(t, 503, status.StatusCode)
	assert.EqualError(t, err, "HTTP 503 Service Unavailable")
	assert.EqualError(t, check(529, ""), "HTTP 529")
	assert.Equal(t, throttled, retry.Classify(&retry.StatusError{StatusCode: 429}))
}

type spyBody struct {
	io.Reader
	closed bool
}

func (b *spyBody) Close() error {
	b.closed = true
	return nil
}

func TestBodyIsLeftWhole(t *testing.T) {
	for _, tt := range []struct{ status, size, peeked int }{
		{500, 0, 0}, {500, 100, 100}, {500, 65536, 65536}, {500, 1 << 20, 65536}, {200, 100, 0},
	} {
		content := strings.Repeat("0123456", tt.size)[:tt.size]
		source := strings.NewReader(content)
		body := &spyBody{Reader: source}
		resp := http.Response{StatusCode: tt.status, Body: body}

		retry.ClassifyResponse(&resp)
		assert.Equal(t, tt.peeked, tt.size-source.Len())
		assert.False(t, body.closed)

		got, err := io.ReadAll(resp.Body)
		require.NoError(t, err)
		assert.Equal(t, content, string(got))
		require.NoError(t, resp.Body.Close())
		assert.True(t, body.closed)
	}
}

func TestBodyKeepsItsReadError(t *testing.T) {
	failsOnce := iotest.TimeoutReader(strings.NewReader("half"))
	resp := http.Response{StatusCode: 500, Body: io.NopCloser(failsOnce)}
	assert.Equal(t, failed, retry.ClassifyResponse(&resp))
	got, err := io.ReadAll(resp.Body)
	assert.Equal(t, "half", string(got))
	assert.ErrorIs(t, err, iotest.ErrTimeout)
}
