package e2e_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/resolver"
	"github.com/paceline-go/paceline/retry"
)

// A caller uses the zero Transport. Told a number, it makes that many calls at
// once, and tells what came of each.
var roles = map[string]func(*testproc.Child) error{"talker": talker, "ratedCaller": ratedCaller, "caller": func(c *testproc.Child) error {
	c.Send("ready")
	n, err := strconv.Atoi(c.ReadLine())
	together(n, func(int) {
		got := do(&paceline.Transport{}, post(context.Background(), os.Getenv("URL")+"/v1/chat/completions", prompt))
		if refusal, ok := errors.AsType[*resolver.LimitError](got.err); ok {
			c.Sendf("%d %v", refusal.Until.Unix(), refusal)
		} else {
			c.Sendf("%d %v", got.status, got.err)
		}
	})
	return err
}}

// fleet serves provider, and returns a way to start callers that share a directory.
func fleet(t *testing.T, provider *fakellm.Provider, env ...string) (start func() *testproc.Process) {
	t.Helper()
	server := httptest.NewServer(provider)
	t.Cleanup(server.Close)
	env = append(env, "URL="+server.URL, "PI_COORDINATOR_PATH="+filepath.Join(t.TempDir(), "state"))
	return func() *testproc.Process {
		p := testproc.Start(t, "caller", env...)
		p.Expect("ready")
		return p
	}
}

func TestEightProcessesKeepToOneCap(t *testing.T) {
	provider := fakellm.New(fakellm.Config{Latency: 20 * time.Millisecond})
	start := fleet(t, provider, "PI_LIMIT_MAX_TOTAL_LLM=3")
	var callers []*testproc.Process
	for range 8 {
		callers = append(callers, start())
	}
	for _, p := range callers {
		p.Send("12")
	}
	for _, p := range callers {
		for range 12 {
			p.Expect("200 <nil>")
		}
	}
	assert.Equal(t, 96, provider.Stats().Accepted)
	assert.Equal(t, 3, provider.Stats().PeakInFlight)
}

func TestAKilledProcessGivesUpItsSlots(t *testing.T) {
	provider := fakellm.New(fakellm.Config{Latency: time.Hour})
	start := fleet(t, provider, "PI_LIMIT_MAX_TOTAL_LLM=3", "PI_HEARTBEAT_TIMEOUT_MS=3600000")
	accepted := func(n int) func() bool { return func() bool { return provider.Stats().Accepted >= n } }
	victim, heir := start(), start()
	victim.Send("3")
	require.Eventually(t, accepted(3), 20*time.Second, time.Millisecond)
	heir.Send("5")
	require.Never(t, accepted(4), 300*time.Millisecond, time.Millisecond)

	victim.Kill()
	require.Eventually(t, accepted(6), 20*time.Second, time.Millisecond)
	require.Never(t, accepted(7), 100*time.Millisecond, time.Millisecond)
	heir.Kill()
}

func TestASpentQuotaRefusesCallsInAnotherProcess(t *testing.T) {
	provider := fakellm.New(fakellm.Config{})
	provider.Script(fakellm.Reply{
		Status: 429, Header: header("Retry-After", "7200"),
		Body: `{"error":{"code":"rate_limit_exceeded","message":"Rate limit reached on requests per day (RPD): Limit 200, Used 200, Requested 1."}}`,
	})
	start := fleet(t, provider)
	first, second := start(), start()
	first.Send("1")
	first.Expect("429 <nil>")
	first.Wait()

	second.Send("1")
	until, text, _ := strings.Cut(second.ReadLine(), " ")
	seconds, err := strconv.ParseInt(until, 10, 64)
	require.NoError(t, err)
	assert.WithinDuration(t, time.Now().Add(2*time.Hour), time.Unix(seconds, 0), time.Minute)
	assert.Regexp(t, `quota is spent: .*daily.*, until 2\d\d\d-`, text)
	assert.Zero(t, provider.Stats().Accepted)
}

func TestSecretsReachNoStateLogOrError(t *testing.T) {
	const secret = "XYZZY"
	provider := fakellm.New(fakellm.Config{})
	provider.Script(
		fakellm.Reply{Body: strings.Replace(answer, "Hi", secret, 1)},
		fakellm.Reply{Body: strings.Replace(overload, "Overloaded", secret, 1)},
		fakellm.Reply{Status: 429, Header: header("Retry-After-Ms", "1"), Body: strings.Replace(throttle, "reached", secret, 1)},
	)
	provider.Script(repeat(6, fakellm.Reply{Status: 429, Body: strings.Replace(noCredit, "exceeded", secret, 1)})...)
	dir := filepath.Join(t.TempDir(), "state")
	r := newRig(t, provider, resolver.Config{Coordinator: coordinator.Config{Path: dir}})
	r.Retry = retry.Policy{BaseDelay: retry.None, Jitter: retry.None}
	var last result
	for range 8 {
		req := post(t.Context(), "http://user:"+secret+"@llm.test/v1/chat/completions?key="+secret, strings.Replace(prompt, "Hello", secret, 1))
		req.Header.Set("Authorization", "Bearer sk-"+secret)
		last = do(r, req)
	}
	require.ErrorIs(t, last.err, resolver.ErrQuotaSpent)

	seen := map[string]string{"error": last.err.Error(), "log": r.logged(), "status": fmt.Sprintf("%+v", r.status())}
	require.NoError(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			var content []byte
			content, err = os.ReadFile(path)
			seen["state"] += path + string(content)
		}
		return err
	}))
	require.Len(t, seen, 4)
	for place, text := range seen {
		assert.Contains(t, text, "fake-model", place)
		assert.NotContains(t, strings.ToUpper(text), secret, place)
	}
}

func TestInPlaceOfTheDefaultTransport(t *testing.T) {
	r, url := serve(t, false, resolver.Config{MaxTotalLLM: 1}, func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusAccepted)
	})
	installed, another := &paceline.Transport{Resolver: r.Resolver}, &paceline.Transport{Resolver: r.Resolver}
	original := http.DefaultTransport
	http.DefaultTransport = installed
	defer func() { http.DefaultTransport = original }()
	defer installed.CloseIdleConnections()

	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	for _, transport := range []*paceline.Transport{installed, another} {
		assert.Equal(t, 202, do(transport, request(ctx, http.MethodGet, url, nil)).status)
	}
	assert.Len(t, eventsOf[resolver.Admitted](r), 2)
}

func TestARequestIsAdmittedOnceHoweverManyTransportsItMeets(t *testing.T) {
	r, url := serve(t, false, resolver.Config{MaxTotalLLM: 1}, func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusAccepted)
	})
	over := func(base http.RoundTripper) *paceline.Transport {
		return &paceline.Transport{Base: base, Resolver: r.Resolver}
	}
	original, installed := http.DefaultTransport, over(over(nil))
	http.DefaultTransport = roundTripFunc(installed.RoundTrip) // as under middleware
	defer func() { http.DefaultTransport = original }()
	defer installed.CloseIdleConnections()

	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	defer cancel()
	for _, transport := range []*paceline.Transport{over(over(original)), installed, over(nil)} {
		assert.Equal(t, 202, do(transport, request(ctx, http.MethodGet, url, nil)).status)
	}
	assert.Len(t, eventsOf[resolver.Admitted](r), 3)
}

func TestABadVariableFailsTheRequest(t *testing.T) {
	caller := fleet(t, fakellm.New(fakellm.Config{}), "PI_LIMIT_MAX_TOTAL_LLM=lots")()
	caller.Send("1")
	assert.Regexp(t, `^0 .*PI_LIMIT_MAX_TOTAL_LLM.*lots`, caller.ReadLine())
}

func TestWhatAProgramLinks(t *testing.T) {
	if _, err := exec.LookPath("go"); err != nil {
		t.Skip("the go command is not here, as under Wine")
	}
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", "-f", "{{with .Module}}{{.Path}}{{end}}", "github.com/paceline-go/paceline").Output()
	require.NoError(t, err)
	modules := strings.Fields(string(out))
	assert.Contains(t, modules, "github.com/gofrs/flock")
	for _, module := range modules {
		assert.Regexp(t, `^(github\.com/(paceline-go/paceline|gofrs/flock|google/uuid|tidwall/\w+)|golang\.org/x/(sys|text|time))$`, module)
	}
}
