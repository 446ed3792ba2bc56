package proxy

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/resolver"
	"github.com/paceline-go/paceline/retry"
)

// A rig is a whole proxy in virtual time. Its connections are pipes, which buffer nothing.
type rig struct {
	*Proxy
	t     *testing.T
	conns chan net.Conn
	close func()
}

func (r *rig) Accept() (net.Conn, error) {
	if conn, open := <-r.conns; open {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (r *rig) Close() error   { r.close(); return nil }
func (r *rig) Addr() net.Addr { return &net.TCPAddr{} }

// An upstreamFunc is a provider in memory, which has read the request's body.
type upstreamFunc func(req *http.Request, body string) *http.Response

func (f upstreamFunc) RoundTrip(req *http.Request) (*http.Response, error) {
	var body []byte
	if req.Body != nil {
		body, _ = io.ReadAll(req.Body)
		req.Body.Close()
	}
	resp := f(req, string(body))
	resp.Request = req
	return resp, nil
}

func respond(status int, body string, header ...string) *http.Response {
	resp := &http.Response{StatusCode: status, Header: http.Header{}, ContentLength: int64(len(body)), Body: io.NopCloser(strings.NewReader(body))}
	for i := 0; i < len(header); i += 2 {
		resp.Header.Set(header[i], header[i+1])
	}
	return resp
}

// slow returns an upstream that takes a time to answer.
func slow(latency time.Duration) upstreamFunc {
	return func(req *http.Request, _ string) *http.Response {
		select {
		case <-time.After(latency):
		case <-req.Context().Done():
		}
		return respond(http.StatusOK, "{}")
	}
}

// withRig runs a test against a proxy that has one slot.
func withRig(t *testing.T, upstream upstreamFunc, test func(*testing.T, *rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		res, err := resolver.New(resolver.Config{MaxTotalLLM: 1, Coordinator: coordinator.Config{Store: coordinator.NewMemoryStore()}})
		require.NoError(t, err)
		defer res.Close()
		r := &rig{Proxy: newProxy(t, "https://a.test", nil), t: t, conns: make(chan net.Conn)}
		r.close = sync.OnceFunc(func() { close(r.conns) })
		once := retry.Policy{MaxRetries: retry.None, MaxThrottleRetries: retry.None}
		r.Use(Limits{
			Transport: &paceline.Transport{Resolver: res, Base: upstream, RespondToRefusals: true},
			NoRetries: &paceline.Transport{Resolver: res, Base: upstream, RespondToRefusals: true, Retry: once},
		})
		ctx, stop := context.WithCancel(t.Context())
		var serving sync.WaitGroup
		serving.Go(func() { _ = r.Serve(ctx, r, 0) })
		test(t, r)
		stop()
		serving.Wait()
		time.Sleep(time.Minute) // for the server's own goroutines
	})
}

// A client is one request on a connection of its own.
type client struct {
	net.Conn
	t    *testing.T
	sent chan struct{} // closed once the proxy has read the whole request
}

func (r *rig) send(text string) *client {
	ours, theirs := net.Pipe()
	r.t.Cleanup(func() { ours.Close() })
	r.conns <- theirs
	c := &client{ours, r.t, make(chan struct{})}
	go func() {
		_, _ = io.WriteString(ours, text)
		close(c.sent)
	}()
	synctest.Wait()
	return c
}

func head(lines ...string) string {
	return strings.Join(append([]string{"POST /v1/chat/completions HTTP/1.1", "Host: proxy"}, lines...), "\r\n") + "\r\n\r\n"
}

func (r *rig) post(body string, lines ...string) *client {
	return r.send(head(append(lines, fmt.Sprint("Content-Length: ", len(body)))...) + body)
}

func (c *client) wasRead() bool {
	select {
	case <-c.sent:
		return true
	default:
		return false
	}
}

type result struct {
	status, interims int
	header           http.Header
	body             string
}

func (c *client) read() (got result) {
	for lines := bufio.NewReader(c); ; got.interims++ {
		resp, err := http.ReadResponse(lines, nil)
		require.NoError(c.t, err)
		body, err := io.ReadAll(resp.Body)
		require.NoError(c.t, err)
		resp.Body.Close()
		if resp.StatusCode != http.StatusProcessing {
			return result{resp.StatusCode, got.interims, resp.Header, string(body)}
		}
	}
}

// The call is queued for 305 s, and then is with the provider for as long again.
func TestOnlyFetchIsToldThatItsCallIsQueued(t *testing.T) {
	for header, want := range map[string]int{
		"Sec-Fetch-Mode: cors":                              11,
		"User-Agent: python-requests/2.34.2":                0,
		"Sec-Fetch-Mode: cors\r\nX-Forwarded-For: 10.0.0.1": 0,
	} {
		withRig(t, slow(305*time.Second), func(t *testing.T, r *rig) {
			go io.Copy(io.Discard, r.post("{}")) //nolint:errcheck // it only holds the slot
			got := r.post("{}", header).read()
			assert.Equal(t, http.StatusOK, got.status)
			assert.Equal(t, want, got.interims, header)
		})
	}
}

func TestAClientThatStopsReadingMakesWayAfterAMinute(t *testing.T) {
	long := strings.Repeat("data: abc\n\n", 100_000)
	withRig(t, func(*http.Request, string) *http.Response { return respond(http.StatusOK, long) }, func(t *testing.T, r *rig) {
		paused := r.post("{}")
		time.Sleep(59 * time.Second)
		assert.Len(t, paused.read().body, len(long))

		r.post("{}")
		began := time.Now()
		assert.Len(t, r.post("{}").read().body, len(long))
		assert.InDelta(t, 60, time.Since(began).Seconds(), 1)
	})
}

func TestASlowReaderIsNotCutOff(t *testing.T) {
	withRig(t, func(*http.Request, string) *http.Response { return respond(http.StatusOK, strings.Repeat("a", 1000)) }, func(t *testing.T, r *rig) {
		c := r.post("{}")
		for range 20 {
			time.Sleep(50 * time.Second)
			_, err := io.ReadFull(c, make([]byte, 50))
			require.NoError(t, err)
		}
	})
}

func TestBodiesWaitUnreadBeyondTheMemory(t *testing.T) {
	var order []string
	upstream := func(req *http.Request, body string) *http.Response {
		order = append(order, body[:1])
		return slow(100*time.Second)(req, body)
	}
	withRig(t, upstream, func(t *testing.T, r *rig) {
		r.BodyMemory, r.MaxQueue = 4<<20, 2 // which leaves 3 MB for large ones
		large := func(letter string) string { return strings.Repeat(letter, 2<<20) }
		a, b, c := r.post(large("a")), r.post(large("b")), r.post(large("c"))
		assert.Contains(t, r.post(large("x")).read().body, "queue_full")
		urgent, small := r.post(large("u"), "Paceline-Priority: high"), r.post("s")
		assert.Equal(t, []bool{true, false, false, false, true}, []bool{a.wasRead(), b.wasRead(), c.wasRead(), urgent.wasRead(), small.wasRead()})

		results := make(chan result)
		for _, each := range []*client{a, b, c, urgent, small} {
			go func() { results <- each.read() }()
		}
		var last result
		for range 5 {
			last = <-results
			assert.Equal(t, http.StatusOK, last.status)
		}
		assert.Equal(t, []string{"a", "b", "c"}, []string{order[0], order[3], order[4]})
		assert.Equal(t, "400000", last.header.Get(QueuedHeader), "the wait for memory counts")
		assert.Zero(t, r.memory.large.used+r.memory.small.used)
	})
}

func TestABodyOfUnknownLengthArrivesWhole(t *testing.T) {
	for size, attempts := range map[int]int{1: 2, smallBody: 2, smallBody + 1: 2, largestBody + 2: 1} {
		text, seen := strings.Repeat("a", size-1)+"z", 0
		withRig(t, func(_ *http.Request, body string) *http.Response {
			assert.Zero(t, strings.Compare(text, body), size)
			seen++
			return respond([]int{http.StatusInternalServerError, http.StatusOK}[seen-1], "{}")
		}, func(t *testing.T, r *rig) {
			r.BodyMemory = 1 << 20
			r.send(head("Transfer-Encoding: chunked") + fmt.Sprintf("%x\r\n%s\r\n0\r\n\r\n", size, text)).read()
			assert.Equal(t, attempts, seen, size)
			assert.Zero(t, r.memory.large.used+r.memory.small.used)
		})
	}
}

func TestAClientThatStopsSendingGivesItsMemoryBack(t *testing.T) {
	withRig(t, slow(0), func(t *testing.T, r *rig) {
		r.BodyMemory = 1 << 20
		stalled, began := r.send(head("Content-Length: 700000")+"{"), time.Now()
		assert.Equal(t, http.StatusOK, r.post(strings.Repeat("a", 700_000)).read().status)
		assert.InDelta(t, 60, time.Since(began).Seconds(), 1)
		assert.Contains(t, stalled.read().body, "bad_body")
	})
}

func TestACanceledClaimLetsOthersGo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a := allowance{size: 10, maxWaiting: 5}
		require.NoError(t, a.take(t.Context(), &claim{bytes: 6}))
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		go func() { assert.ErrorIs(t, a.take(ctx, &claim{bytes: 6}), context.DeadlineExceeded) }()
		synctest.Wait()
		began := time.Now()
		require.NoError(t, a.take(t.Context(), &claim{bytes: 4}))
		assert.Equal(t, time.Second, time.Since(began), "a smaller claim does not pass")
		assert.EqualValues(t, 10, a.used)
	})
}

func TestOneTenantCannotTakeAllTheMemory(t *testing.T) {
	withRig(t, slow(time.Minute), func(t *testing.T, r *rig) {
		r.BodyMemory, r.MaxQueue = 4<<20, 3
		large := strings.Repeat("a", 500_000)
		var read []bool
		for _, tenant := range []string{"heavy", "heavy", "heavy", "heavy", "heavy", "light"} {
			read = append(read, r.post(large, TenantHeader+": "+tenant).wasRead())
		}
		assert.Equal(t, []bool{true, true, false, false, false, true}, read)
	})
}

func TestAClientsRepeatIsSentOnce(t *testing.T) {
	for status, full := range map[int]int{http.StatusInternalServerError: 4, http.StatusTooManyRequests: 6} {
		attempts := 0
		withRig(t, func(*http.Request, string) *http.Response { attempts++; return respond(status, "{}") }, func(t *testing.T, r *rig) {
			call := func(body string, lines ...string) (int, string) {
				attempts = 0
				got := r.post(body, lines...).read()
				assert.Equal(t, status, got.status)
				return attempts, got.header.Get(shouldRetry)
			}
			sent, told := call(`{"a":1}`, "X-Request-Id: 1")
			assert.Equal(t, full, sent)
			assert.Equal(t, "false", told)
			for range 2 {
				time.Sleep(100 * time.Second)
				sent, told = call(`{"a":1}`, "X-Request-Id: 2")
				assert.Equal(t, 1, sent)
				assert.Empty(t, told, "a client that obeys it gets its own retries")
			}

			sent, _ = call(`{"a":1}`, "X-Api-Key: another")
			assert.Equal(t, full, sent)
			time.Sleep(repeatWithin + time.Second)
			sent, _ = call(`{"a":1}`, "X-Api-Key: another")
			assert.Greater(t, sent, 1, "it is too late to be a repeat")
		})
	}
}

func TestEachFailureMarksOneRepeat(t *testing.T) {
	var f failures
	f.add(1)
	f.add(1)
	assert.Equal(t, []bool{false, true, true, false}, []bool{f.take(2), f.take(1), f.take(1), f.take(1)})
	for i := range uint64(2 * maxFailures) {
		f.add(i)
	}
	assert.LessOrEqual(t, len(f.recent), maxFailures)
}

func TestWithASecretTheProxyFollowsRedirectsItself(t *testing.T) {
	const secret = "the-secret-0123456789"
	for location, want := range map[string]string{
		"https://other.test/x": `POST other.test {"a":1}`,
		"/x":                   `POST a.test {"a":1}`,
		"http://other.test/x":  "it leaves HTTPS",
		"/v1/chat/completions": "more than 10",
	} {
		withRig(t, func(req *http.Request, body string) *http.Response {
			assert.NotContains(t, fmt.Sprint(req.URL, req.Header), secret)
			assert.Empty(t, req.Referer())
			if req.URL.Path != "/x" {
				return respond(http.StatusTemporaryRedirect, "", "Location", location)
			}
			return respond(http.StatusOK, req.Method+" "+req.URL.Host+" "+body)
		}, func(t *testing.T, r *rig) {
			r.Secret = secret
			got := r.post(`{"a":1}`, "X-Api-Key: "+secret).read()
			assert.Contains(t, got.body, want)
			assert.Empty(t, got.header.Get("Location"))
		})
	}
}

func TestAnOfferOfHTTP2IsNotForwarded(t *testing.T) {
	withRig(t, func(req *http.Request, _ string) *http.Response {
		return respond(http.StatusOK, req.Header.Get("Upgrade")+req.Header.Get("Connection")+req.Header.Get("Http2-Settings"))
	}, func(t *testing.T, r *rig) {
		got := r.post("{}", "Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AA").read()
		assert.Equal(t, http.StatusOK, got.status)
		assert.Empty(t, got.body)
	})
}

func TestReplacedLimitsLastAsLongAsTheirCalls(t *testing.T) {
	withRig(t, nil, func(t *testing.T, r *rig) {
		unused := r.Use(Limits{Transport: slow(time.Minute)})
		first, began := r.post("{}"), time.Now()
		r.Use(Limits{Transport: echo{}})
		assert.Equal(t, "https://a.test/v1/chat/completions", r.post("{}").read().body)
		go first.read()
		<-unused
		assert.Equal(t, time.Minute, time.Since(began))
	})
}
