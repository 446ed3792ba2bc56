package e2e_test

import (
	"context"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/resolver"
	"github.com/paceline-go/paceline/retry"
)

// A tracked body cannot be replayed, and counts what is done to it.
type tracked struct {
	io.Reader
	read, closes atomic.Int64
}

func (b *tracked) Read(p []byte) (int, error) {
	n, err := b.Reader.Read(p)
	b.read.Add(int64(n))
	return n, err
}

func (b *tracked) Close() error {
	b.closes.Add(1)
	return nil
}

// recording returns a base that fails once, and notes each body that it is sent.
func recording(bodies *[]string) http.RoundTripper {
	return roundTripFunc(func(req *http.Request) (*http.Response, error) {
		defer req.Body.Close()
		body, err := io.ReadAll(req.Body)
		resp := &http.Response{StatusCode: http.StatusOK}
		if *bodies = append(*bodies, string(body)); len(*bodies) == 1 {
			resp.StatusCode = http.StatusInternalServerError
		}
		return resp, err
	})
}

func TestTheRequestIsUntouched(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		next := failing(1, errReset)
		r := newRig(t, roundTripFunc(func(req *http.Request) (*http.Response, error) {
			assert.Equal(t, []string{"Bearer key"}, req.Header["Authorization"])
			req.Header["Authorization"][0] = "changed by a careless base"
			return next.RoundTrip(req)
		}), resolver.Config{})
		r.AttemptTimeout = time.Minute
		req := chat(t.Context())
		req.Header.Set("Authorization", "Bearer key")
		before := req.Clone(req.Context())

		resp, err := r.RoundTrip(req)
		require.NoError(t, err)
		defer resp.Body.Close()
		assert.Same(t, req, resp.Request)
		require.NotNil(t, req.GetBody)
		before.GetBody, req.GetBody = nil, nil // functions cannot be compared
		assert.Equal(t, before, req)
	})
}

func TestTheRequestsBodyIsClosedOnce(t *testing.T) {
	for name, c := range map[string]struct {
		arrange func(*rig, *http.Request)
		err     string
	}{
		"sent":           {arrange: func(*rig, *http.Request) {}},
		"not buffered":   {arrange: func(r *rig, _ *http.Request) { r.MaxBuffer = paceline.None }},
		"past the bound": {arrange: func(r *rig, _ *http.Request) { r.MaxBuffer = 10 }},
		"no URL":         {func(_ *rig, req *http.Request) { req.URL = nil }, "no URL"},
		"AttemptTimeout": {func(r *rig, _ *http.Request) { r.AttemptTimeout = -time.Second }, "AttemptTimeout is -1s"},
		"StallTimeout":   {func(r *rig, _ *http.Request) { r.StallTimeout = -time.Second }, "StallTimeout is -1s"},
		"MaxBuffer":      {func(r *rig, _ *http.Request) { r.MaxBuffer = -3 }, "MaxBuffer is -3"},
		"Retry":          {func(r *rig, _ *http.Request) { r.Retry = retry.Policy{MaxRetries: -3} }, "MaxRetries is -3"},
		"Breaker":        {func(r *rig, _ *http.Request) { r.Breaker = circuit.Config{Threshold: -3} }, "Threshold is -3"},
		"zero Resolver":  {func(r *rig, _ *http.Request) { r.Resolver = new(resolver.Resolver) }, "use resolver.New"},
		"closed":         {func(r *rig, _ *http.Request) { r.MaxBuffer, _ = 10, r.Resolver.Close() }, "closed"},
		"unreadable": {func(_ *rig, req *http.Request) {
			req.Body.(*tracked).Reader = iotest.ErrReader(assert.AnError)
		}, "reading the request's body"},
		"canceled": {func(_ *rig, req *http.Request) {
			ctx, cancel := context.WithCancel(req.Context())
			cancel()
			*req = *req.WithContext(ctx)
		}, "context canceled"},
	} {
		virtually(t, name, func(t *testing.T) {
			r := newRig(t, recording(new([]string)), resolver.Config{})
			body := &tracked{Reader: strings.NewReader(prompt)}
			req := request(t.Context(), http.MethodPost, chatURL, body)
			c.arrange(r, req)
			if err := do(r, req).err; c.err == "" {
				assert.NoError(t, err)
			} else {
				assert.ErrorContains(t, err, c.err)
			}
			synctest.Wait()
			assert.EqualValues(t, 1, body.closes.Load())
		})
	}
}

func TestReplay(t *testing.T) {
	text := prompt + strings.Repeat(" ", 100_000)
	size := int64(len(text))
	for name, c := range map[string]struct {
		getBody  bool
		bound    int64
		kind     string
		attempts int
	}{
		"GetBody":                 {getBody: true, attempts: 2},
		"GetBody, past the bound": {getBody: true, bound: 10, attempts: 2},
		"GetBody, no buffer":      {getBody: true, bound: paceline.None, attempts: 2},
		"GetBody, an upload":      {getBody: true, kind: "audio/wav", attempts: 2},
		"buffered":                {attempts: 2},
		"at the bound":            {bound: size, attempts: 2},
		"no bound":                {bound: paceline.Unlimited, attempts: 2},
		"past the bound":          {bound: size - 1, attempts: 1},
		"no buffer":               {bound: paceline.None, attempts: 1},
		"gRPC":                    {kind: "application/grpc+proto", attempts: 1},
	} {
		virtually(t, name, func(t *testing.T) {
			var bodies []string
			r := newRig(t, recording(&bodies), resolver.Config{})
			r.MaxBuffer = c.bound
			req := request(t.Context(), http.MethodPost, chatURL, &tracked{Reader: strings.NewReader(text)})
			if c.getBody {
				req = post(t.Context(), chatURL, text)
			}
			req.Header.Set("Content-Type", c.kind)
			require.NoError(t, do(r, req).err)
			assert.Equal(t, []string{text, text}[:c.attempts], bodies)
		})
	}
}

func TestHowMuchOfARequestIsBuffered(t *testing.T) {
	for name, c := range map[string]struct{ bound, length, stated, read int64 }{
		"32 MiB":            {length: 32 << 20, stated: 32 << 20, read: 32 << 20},
		"a byte more":       {length: 32<<20 + 1, stated: 32<<20 + 1, read: 64<<10 + 1},
		"of unknown length": {bound: 1000, length: 1 << 40, read: 1001},
	} {
		virtually(t, name, func(t *testing.T) {
			r := newRig(t, answering(nil, func(*http.Request) io.ReadCloser { return http.NoBody }), resolver.Config{})
			body := &tracked{Reader: io.LimitReader(endless(" "), c.length)}
			req := request(t.Context(), http.MethodPut, host, body)
			r.MaxBuffer, req.ContentLength, req.Header = c.bound, c.stated, nil
			require.NoError(t, do(r, req).err)
			assert.Equal(t, c.read, body.read.Load())
		})
	}
}

func TestAGetBodyThatFails(t *testing.T) {
	for name, c := range map[string]struct {
		bound int64
		err   error
	}{"within the bound": {0, nil}, "past it": {10, assert.AnError}} {
		virtually(t, name, func(t *testing.T) {
			var bodies []string
			r := newRig(t, recording(&bodies), resolver.Config{})
			req := chat(t.Context())
			r.MaxBuffer, req.GetBody = c.bound, func() (io.ReadCloser, error) { return nil, assert.AnError }
			assert.ErrorIs(t, do(r, req).err, c.err)
			assert.JSONEq(t, prompt, bodies[0])
			assert.Zero(t, r.held())
		})
	}
}

func TestARewrittenBodyIsWhatIsSent(t *testing.T) {
	for _, rewritten := range []string{strings.Replace(prompt, "Hello", "*****", 1), prompt[:20], prompt + "\n"} {
		virtually(t, rewritten, func(t *testing.T) {
			var bodies []string
			r := newRig(t, recording(&bodies), resolver.Config{})
			req := chat(t.Context())
			req.Body, req.ContentLength = io.NopCloser(strings.NewReader(rewritten)), int64(len(rewritten))
			require.NoError(t, do(r, req).err)
			assert.Equal(t, []string{rewritten, rewritten}, bodies)
		})
	}
}

func TestEveryWaitEndsOnCancellation(t *testing.T) {
	plain := func(r *rig, _ *fakellm.Provider) (*rig, io.Reader) { return r, strings.NewReader(prompt) }
	for name, arrange := range map[string]func(*testing.T) (*rig, io.Reader){
		"for the request's body": func(t *testing.T) (*rig, io.Reader) {
			t.Helper()
			r, _ := scripted(t)
			body, w := io.Pipe()
			t.Cleanup(func() { _ = w.Close() })
			return r, io.NopCloser(body) // so Close does not interrupt it
		},
		"for the breaker": func(t *testing.T) (*rig, io.Reader) {
			t.Helper()
			r, provider := tripped(t)
			r.WaitForBreaker = true
			return plain(r, provider)
		},
		"for a pause": func(t *testing.T) (*rig, io.Reader) {
			t.Helper()
			return plain(scripted(t, fakellm.Reply{Status: 429, Header: header("Retry-After", "60")}))
		},
		"for a backoff": func(t *testing.T) (*rig, io.Reader) {
			t.Helper()
			return plain(scripted(t, fakellm.Reply{Status: 500}))
		},
		"for the response": func(t *testing.T) (*rig, io.Reader) {
			t.Helper()
			return plain(scripted(t, fakellm.Reply{Delay: never}))
		},
		"for content": func(t *testing.T) (*rig, io.Reader) {
			t.Helper()
			return plain(newRig(t, streaming([]step{{after: never}}), resolver.Config{}), nil)
		},
	} {
		virtually(t, name, func(t *testing.T) {
			r, body := arrange(t)
			ctx, cancel := context.WithCancel(t.Context())
			time.AfterFunc(100*time.Millisecond, cancel)
			assert.ErrorIs(t, do(r, request(ctx, http.MethodPost, chatURL, body)).err, context.Canceled)
			assert.Equal(t, 100*time.Millisecond, r.elapsed())
			assert.Zero(t, r.held())
		})
	}
	virtually(t, "for a slot", func(t *testing.T) {
		r := newRig(t, streaming([]step{{text: contentEvent}}), resolver.Config{MaxTotalLLM: 1})
		defer r.open(t.Context()).Close()
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, cancel)
		assert.ErrorIs(t, do(r, chat(ctx)).err, context.Canceled)
		assert.Equal(t, time.Second, r.elapsed())
		assert.Equal(t, 1, r.held())
		assert.Zero(t, r.status().Waiting)
	})
}
