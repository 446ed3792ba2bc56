package e2e_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/resolver"
	"github.com/paceline-go/paceline/retry"
)

var (
	errRefused = &net.OpError{Op: "dial", Err: syscall.ECONNREFUSED}
	errReset   = &net.OpError{Op: "read", Err: syscall.ECONNRESET}
	errTimeout = &net.OpError{Op: "read", Err: os.ErrDeadlineExceeded}
)

// failing returns a base that fails n times, and then serves.
func failing(n int32, err error) http.RoundTripper {
	var calls atomic.Int32
	provider := fakellm.New(fakellm.Config{})
	return roundTripFunc(func(req *http.Request) (*http.Response, error) {
		if calls.Add(1) <= n {
			return nil, err
		}
		return provider.RoundTrip(req)
	})
}

func TestWhatIsRetried(t *testing.T) {
	for _, status := range []int{408, 429, 500, 502, 503, 504, 529} {
		virtually(t, fmt.Sprint(status), func(t *testing.T) {
			r, _ := scripted(t, fakellm.Reply{Status: status})
			assert.Equal(t, 200, r.chat().status)
			assert.Len(t, r.attempts(), 2)
			assert.Zero(t, r.held())
		})
	}
	for _, status := range []int{400, 401, 403, 404, 422, 501, 505} {
		virtually(t, fmt.Sprint(status), func(t *testing.T) {
			r, _ := scripted(t, fakellm.Reply{Status: status, Body: "as sent"})
			got := r.chat()
			assert.Equal(t, status, got.status)
			assert.Equal(t, "as sent", got.body)
			assert.Len(t, r.attempts(), 1)
			assert.Zero(t, r.held())
		})
	}
	for _, err := range []error{errTimeout, errRefused, errReset, io.ErrUnexpectedEOF} {
		virtually(t, err.Error(), func(t *testing.T) {
			r := newRig(t, failing(1, err), resolver.Config{})
			assert.Equal(t, 200, r.chat().status)
			assert.Len(t, r.attempts(), 2)
		})
	}
	virtually(t, "an unknown error", func(t *testing.T) {
		r := newRig(t, failing(1, assert.AnError), resolver.Config{})
		assert.Same(t, assert.AnError, r.chat().err)
		assert.Zero(t, r.held())
	})
}

func TestGivingUp(t *testing.T) {
	for name, c := range map[string]struct {
		reply    fakellm.Reply
		attempts int
		mark     string
	}{
		"failures":        {fakellm.Reply{Status: 500}, 4, "false"},
		"throttles":       {fakellm.Reply{Status: 429}, 6, "false"},
		"told to retry":   {fakellm.Reply{Status: 503, Header: header("X-Should-Retry", "true")}, 4, "false"},
		"told not to":     {fakellm.Reply{Status: 503, Header: header("X-Should-Retry", "false")}, 1, "false"},
		"no credit":       {fakellm.Reply{Status: 429, Body: noCredit}, 1, "false"},
		"too long a wait": {fakellm.Reply{Status: 429, Header: header("Retry-After", "121")}, 1, "false"},
		"not implemented": {fakellm.Reply{Status: 501}, 1, "false"},
		"inside a 200":    {fakellm.Reply{Body: overload}, 4, "false"},
		"a bad request":   {fakellm.Reply{Status: 400}, 1, ""},
		"a success":       {fakellm.Reply{Body: answer}, 1, ""},
	} {
		virtually(t, name, func(t *testing.T) {
			r, _ := scripted(t, repeat(10, c.reply)...)
			got := r.chat()
			require.NoError(t, got.err)
			assert.Len(t, r.attempts(), c.attempts)
			assert.Equal(t, c.mark, got.header.Get("X-Should-Retry"))
			assert.NotEmpty(t, got.body)
			assert.Zero(t, r.held())
		})
	}
}

func TestTheLastResponseIsWhole(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		last := strings.Repeat("0123456789", 20_000)
		r, _ := scripted(t, append(repeat(3, fakellm.Reply{Status: 500}), fakellm.Reply{Status: 502, Body: last})...)
		got := r.chat()
		assert.Equal(t, 502, got.status)
		assert.Equal(t, last, got.body)
	})
}

func TestARetryThatIsRefusedLeavesTheLastResponse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, _ := scripted(t, fakellm.Reply{Status: 500, Body: "first"}, fakellm.Reply{Status: 429, Body: noCredit})
		time.AfterFunc(time.Millisecond, func() { r.chat() })
		got := r.chat()
		assert.Equal(t, "first", got.body)
		assert.Equal(t, "false", got.header.Get("X-Should-Retry"))
		assert.Len(t, r.attempts(), 2)
	})
}

func TestRetryAfter(t *testing.T) {
	const wait = 20 * time.Second
	for form, value := range map[string]func() string{
		"seconds": func() string { return "20" },
		"date":    func() string { return time.Now().Add(wait).UTC().Format(http.TimeFormat) },
	} {
		for name, reply := range map[string]fakellm.Reply{
			"429": {Status: 429}, "503": {Status: 503}, "overload": {Status: 429, Body: overload}, "200": {Body: throttle},
		} {
			for _, rigid := range []bool{false, true} {
				virtually(t, fmt.Sprint(form, "/", name, "/DisableAdaptive=", rigid), func(t *testing.T) {
					provider := fakellm.New(fakellm.Config{})
					reply.Header = header("Retry-After", value())
					provider.Script(reply)
					r := newRig(t, provider, resolver.Config{DisableAdaptive: rigid})
					assert.Equal(t, 200, r.chat().status)
					require.Len(t, r.attempts(), 2)
					assert.GreaterOrEqual(t, r.attempts()[1], wait)
					assert.LessOrEqual(t, r.attempts()[1], wait*105/100)
				})
			}
		}
	}
}

func TestTheResetOfASlidingWindowIsNotWaitedFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		provider := fakellm.New(fakellm.Config{Quotas: []fakellm.Quota{{Limit: 600, Shape: fakellm.SlidingWindow}}})
		r := newRig(t, provider, resolver.Config{})
		for range 3 {
			require.Equal(t, 200, r.chat().status)
			time.Sleep(5 * time.Second)
		}
		provider.Script(fakellm.Reply{Status: 429, Header: http.Header{
			"X-Ratelimit-Limit-Requests":     {"600"},
			"X-Ratelimit-Remaining-Requests": {"0"},
			"X-Ratelimit-Reset-Requests":     {"45s"},
		}})
		began := time.Now()
		assert.Equal(t, 200, r.chat().status)
		assert.Len(t, r.attempts(), 5)
		assert.LessOrEqual(t, time.Since(began), time.Second)
	})
}

func TestAWaitPastTheDeadlineIsNotSlept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, _ := scripted(t, fakellm.Reply{Status: 429, Header: header("Retry-After", "20")})
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		defer cancel()
		assert.Equal(t, 429, do(r, chat(ctx)).status)
		assert.ErrorIs(t, do(r, chat(ctx)).err, context.DeadlineExceeded)
		assert.Zero(t, r.elapsed())
		assert.Len(t, r.attempts(), 1)
	})
}

func TestAnSDKsOwnRetryGetsOneAttempt(t *testing.T) {
	for count, attempts := range map[string]int{"0": 4, "1": 1, "2": 1} {
		virtually(t, count, func(t *testing.T) {
			r := newRig(t, failing(10, errReset), resolver.Config{})
			req := chat(t.Context())
			req.Header.Set("X-Stainless-Retry-Count", count)
			assert.ErrorIs(t, do(r, req).err, syscall.ECONNRESET)
			assert.Len(t, r.attempts(), attempts)
		})
	}
}

// Each of these is retried by the Transport or by the SDK, and never by both or neither.
func TestWhoRetriesAnSDKsOwnRetry(t *testing.T) {
	stainless, aws := header("X-Stainless-Retry-Count", "1"), header("Amz-Sdk-Request", "attempt=2; max=3")
	for name, tt := range map[string]struct {
		sdk         http.Header
		reply       fakellm.Reply
		status      int
		shouldRetry string
	}{
		"a throttle":                     {stainless, fakellm.Reply{Status: 429, Header: header("Retry-After", "1")}, 200, ""},
		"a server error":                 {stainless, fakellm.Reply{Status: 500}, 500, ""},
		"a throttle, if it cannot stop":  {aws, fakellm.Reply{Status: 429}, 429, ""},
		"a wait too long to leave to it": {stainless, fakellm.Reply{Status: 503, Header: header("Retry-After", "3600")}, 503, "false"},
	} {
		virtually(t, name, func(t *testing.T) {
			r, _ := scripted(t, tt.reply)
			req := chat(t.Context())
			req.Header = tt.sdk
			got := do(r, req)
			assert.Equal(t, tt.status, got.status)
			assert.Equal(t, tt.shouldRetry, got.header.Get("X-Should-Retry"))
		})
	}
}

func TestAtMostOnce(t *testing.T) {
	replying := func(reply fakellm.Reply) func() http.RoundTripper {
		return func() http.RoundTripper {
			provider := fakellm.New(fakellm.Config{})
			provider.Script(reply)
			return provider
		}
	}
	for kind, build := range map[string]func(context.Context) *http.Request{
		"files":       func(ctx context.Context) *http.Request { return post(ctx, host+"/v1/files", "{}") },
		"batches":     func(ctx context.Context) *http.Request { return post(ctx, host+"/v1/messages/batches", "{}") },
		"fine-tuning": func(ctx context.Context) *http.Request { return post(ctx, host+"/v1/fine_tuning/jobs", "{}") },
		"asked for":   func(ctx context.Context) *http.Request { return chat(paceline.WithAtMostOnce(ctx)) },
	} {
		for name, c := range map[string]struct {
			base     func() http.RoundTripper
			attempts int
		}{
			"429":     {replying(fakellm.Reply{Status: 429}), 2},
			"refused": {func() http.RoundTripper { return failing(1, errRefused) }, 2},
			"500":     {replying(fakellm.Reply{Status: 500}), 1},
			"reset":   {func() http.RoundTripper { return failing(1, errReset) }, 1},
			"timeout": {func() http.RoundTripper { return failing(1, errTimeout) }, 1},
		} {
			virtually(t, kind+"/"+name, func(t *testing.T) {
				r := newRig(t, c.base(), resolver.Config{})
				do(r, build(t.Context()))
				assert.Len(t, r.attempts(), c.attempts)
			})
		}
	}
}

func TestIdempotencyKey(t *testing.T) {
	keys := func(t *testing.T, disable bool, requests ...*http.Request) (seen []string) {
		t.Helper()
		r := newRig(t, roundTripFunc(func(req *http.Request) (*http.Response, error) {
			seen = append(seen, strings.Join(append(req.Header.Values("Idempotency-Key"), req.Header["idempotency-key"]...), ",")) //nolint:staticcheck // both spellings are sent
			return nil, errReset
		}), resolver.Config{})
		r.DisableIdempotencyKey, r.Retry.MaxRetries = disable, 1
		for _, req := range requests {
			do(r, req)
		}
		return seen
	}
	virtually(t, "one for each call", func(t *testing.T) {
		seen := keys(t, false, chat(t.Context()), request(t.Context(), http.MethodPatch, host, nil))
		assert.Equal(t, []string{seen[0], seen[0], seen[2], seen[2]}, seen)
		assert.Len(t, seen[0], 36)
		assert.Len(t, seen[2], 36)
		assert.NotEqual(t, seen[0], seen[2])
	})
	virtually(t, "the caller's", func(t *testing.T) {
		req := chat(t.Context())
		req.Header.Set("Idempotency-Key", "mine")
		assert.Equal(t, []string{"mine", "mine"}, keys(t, false, req))
	})
	virtually(t, "none", func(t *testing.T) {
		assert.Equal(t, []string{"", ""}, keys(t, true, chat(t.Context())))
		assert.Equal(t, []string{"", ""}, keys(t, false, request(t.Context(), http.MethodGet, host, nil)))
	})
}

// The server commits, then drops a connection that has been used before, which is
// when net/http would send a keyed request again by itself.
func TestACommitThenADroppedConnection(t *testing.T) {
	for _, c := range []struct {
		name, body string
		wrapped    bool
	}{{"direct", "{}", false}, {"wrapped", "{}", true}, {"direct, no body", "", false}, {"wrapped, no body", "", true}} {
		t.Run(c.name, func(t *testing.T) {
			var mu sync.Mutex
			arrivals := map[string]int{}
			server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) {
				mu.Lock()
				defer mu.Unlock()
				if key := req.Header.Get("Idempotency-Key"); req.Method == http.MethodPost {
					if arrivals[key]++; arrivals[key] == 1 {
						panic(http.ErrAbortHandler)
					}
				}
			}))
			defer server.Close()
			r := newRig(t, server.Client().Transport, resolver.Config{})
			if r.Retry = (retry.Policy{BaseDelay: retry.None, Jitter: retry.None}); !c.wrapped {
				r.Base = server.Client().Transport
			}

			require.Equal(t, 200, do(r, request(t.Context(), http.MethodGet, server.URL, nil)).status)
			require.Equal(t, 200, do(r, post(t.Context(), server.URL+"/orders", c.body)).status)

			mu.Lock()
			defer mu.Unlock()
			require.Len(t, arrivals, 1, "orders created")
			for key, n := range arrivals {
				assert.NotEmpty(t, key)
				assert.Equal(t, 2, n)
			}
			assert.Len(t, eventsOf[resolver.Admitted](r), 3, "each arrival was admitted")
		})
	}
}

func TestRetryingEvents(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, _ := scripted(t, fakellm.Reply{Status: 500}, fakellm.Reply{Drop: true}, fakellm.Reply{Status: 429, Header: header("Retry-After", "12")})
		r.Retry.Jitter = retry.None
		require.Equal(t, 200, r.chat().status)
		pool := eventsOf[resolver.Admitted](r)[0].Pool
		assert.Equal(t, "llm.test/fake-model", pool.String())
		assert.Equal(t, []resolver.Retrying{
			{Pool: pool, Attempt: 2, Delay: 500 * time.Millisecond, Status: 500},
			{Pool: pool, Attempt: 3, Delay: time.Second},
			{Pool: pool, Attempt: 4, Delay: 12 * time.Second, Status: 429, Throttled: true},
		}, eventsOf[resolver.Retrying](r))
	})
}
