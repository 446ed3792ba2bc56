package e2e_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/resolver"
)

func TestMain(m *testing.M) {
	code := testproc.Main(m, roles)
	if r, err := resolver.Default(); err == nil {
		_ = r.Close() // some tests have used it
	}
	if err := goleak.Find(); err != nil && code == 0 {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

// The host is served in memory, and is no provider that has presets.
const (
	host    = "http://llm.test"
	chatURL = host + "/v1/chat/completions"
	prompt  = `{"model":"fake-model","messages":[{"role":"user","content":"Hello"}]}`
	answer  = `{"choices":[{"message":{"content":"Hi"}}],"usage":{"prompt_tokens":9,"completion_tokens":1}}`

	contentEvent  = `data: {"choices":[{"delta":{"content":"Hi"}}]}` + "\n\n"
	pingEvent     = ": ping\n\n"
	throttle      = `{"error":{"code":"rate_limit_exceeded","message":"Rate limit reached."}}`
	overload      = `{"type":"error","error":{"type":"overloaded_error","message":"Overloaded"}}`
	noCredit      = `{"error":{"code":"insufficient_quota","message":"You exceeded your current quota."}}`
	throttleEvent = "data: " + throttle + "\n\n"
	overloadEvent = "event: error\ndata: " + overload + "\n\n"
)

type roundTripFunc func(*http.Request) (*http.Response, error)

func (f roundTripFunc) RoundTrip(req *http.Request) (*http.Response, error) { return f(req) }

// virtually runs a subtest in virtual time, which also fails it if a goroutine leaks.
func virtually(t *testing.T, name string, test func(*testing.T)) {
	t.Helper()
	t.Run(name, func(t *testing.T) { synctest.Test(t, test) })
}

// A rig is a Transport on a store of its own, and a record of what it did.
type rig struct {
	*paceline.Transport
	t     *testing.T
	start time.Time

	mu     sync.Mutex
	sent   []time.Duration // when each attempt reached the base
	events []resolver.Event
	log    bytes.Buffer
}

func newRig(t *testing.T, base http.RoundTripper, config resolver.Config) *rig {
	t.Helper()
	r := &rig{t: t, start: time.Now()}
	if config.Coordinator.Path+config.Coordinator.URL == "" && config.Coordinator.Store == nil {
		config.Coordinator.Store = coordinator.NewMemoryStore()
	}
	config.Coordinator.Logger = slog.New(slog.NewTextHandler(r, &slog.HandlerOptions{Level: slog.LevelDebug}))
	config.OnEvent = func(e resolver.Event) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.events = append(r.events, e)
	}
	res, err := resolver.New(config)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, res.Close()) })
	r.Transport = &paceline.Transport{Resolver: res, Base: roundTripFunc(func(req *http.Request) (*http.Response, error) {
		r.mu.Lock()
		r.sent = append(r.sent, time.Since(r.start))
		r.mu.Unlock()
		return base.RoundTrip(req)
	})}
	return r
}

// scripted returns a rig whose provider gives the replies, and then serves.
func scripted(t *testing.T, replies ...fakellm.Reply) (*rig, *fakellm.Provider) {
	t.Helper()
	provider := fakellm.New(fakellm.Config{})
	provider.Script(replies...)
	return newRig(t, provider, resolver.Config{}), provider
}

func (r *rig) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(p)
}

func (r *rig) logged() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.String()
}

func (r *rig) attempts() []time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.sent)
}

func (r *rig) elapsed() time.Duration { return time.Since(r.start) }

func eventsOf[E resolver.Event](r *rig) (events []E) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, e := range r.events {
		if e, ok := e.(E); ok {
			events = append(events, e)
		}
	}
	return events
}

func (r *rig) status() coordinator.Status {
	r.t.Helper()
	status, err := r.Resolver.Coordinator().Status(context.Background())
	require.NoError(r.t, err)
	return status
}

// held returns how many slots are taken, once all has come to rest in virtual time.
func (r *rig) held() int {
	r.t.Helper()
	synctest.Wait()
	return r.status().InFlight
}

// A result is a response that has been read, or the error in getting or reading it.
type result struct {
	status int
	header http.Header
	body   string
	err    error
}

func do(transport http.RoundTripper, req *http.Request) result {
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return result{err: err}
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return result{resp.StatusCode, resp.Header, string(body), err}
}

func (r *rig) chat() result { return do(r, chat(r.t.Context())) }

// open makes a call, and leaves its body to the test.
func (r *rig) open(ctx context.Context) io.ReadCloser {
	r.t.Helper()
	resp, err := r.RoundTrip(chat(ctx))
	require.NoError(r.t, err)
	return resp.Body
}

func request(ctx context.Context, method, url string, body io.Reader) *http.Request {
	req, err := http.NewRequestWithContext(ctx, method, url, body)
	if err != nil {
		panic(err)
	}
	if body != nil {
		req.Header.Set("Content-Type", "application/json")
	}
	return req
}

func post(ctx context.Context, url, body string) *http.Request {
	return request(ctx, http.MethodPost, url, strings.NewReader(body))
}

func chat(ctx context.Context) *http.Request { return post(ctx, chatURL, prompt) }

func header(pairs ...string) http.Header {
	h := make(http.Header)
	for pair := range slices.Chunk(pairs, 2) {
		h.Add(pair[0], pair[1])
	}
	return h
}

func repeat(n int, reply fakellm.Reply) []fakellm.Reply {
	return slices.Repeat([]fakellm.Reply{reply}, n)
}

// together runs n calls at once, and waits for them.
func together(n int, call func(i int)) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { call(i) })
	}
	wg.Wait()
}

// answering returns a base whose every response is a 200 with a body from open.
func answering(h http.Header, open func(*http.Request) io.ReadCloser) http.RoundTripper {
	return roundTripFunc(func(req *http.Request) (*http.Response, error) {
		if req.Body != nil {
			_ = req.Body.Close()
		}
		return &http.Response{StatusCode: http.StatusOK, Header: h.Clone(), ContentLength: -1, Body: open(req)}, nil
	})
}

// A step is one thing that a streamed body does, after a pause.
type step struct {
	after  time.Duration
	text   string
	err    error
	panics bool
}

const never = 1000 * time.Hour

// streaming returns a base whose nth response plays the nth script, or the last.
func streaming(scripts ...[]step) http.RoundTripper {
	var mu sync.Mutex
	return answering(header("Content-Type", "text/event-stream"), func(req *http.Request) io.ReadCloser {
		mu.Lock()
		defer mu.Unlock()
		s := &stream{steps: slices.Clone(scripts[0])}
		if s.ctx, s.cancel = context.WithCancel(req.Context()); len(scripts) > 1 {
			scripts = scripts[1:]
		}
		return s
	})
}

// A stream is a body that, like net/http's, is interrupted by Close and by its context.
type stream struct {
	ctx    context.Context
	cancel context.CancelFunc
	steps  []step
}

func (s *stream) Read(p []byte) (int, error) {
	if len(s.steps) == 0 {
		return 0, io.EOF
	}
	next := &s.steps[0]
	select {
	case <-time.After(next.after):
	case <-s.ctx.Done():
	}
	if err := s.ctx.Err(); err != nil {
		return 0, err
	} else if next.panics {
		panic("the body broke")
	}
	n := copy(p, next.text)
	if next.after, next.text = 0, next.text[n:]; next.text == "" && next.err == nil {
		s.steps = s.steps[1:]
	}
	return n, next.err
}

func (s *stream) Close() error {
	s.cancel()
	return nil
}
