package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/paceline-go/paceline/cmd/paceline/internal/batch"
	"github.com/paceline-go/paceline/cmd/paceline/internal/screen"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
)

// useBatchServer points every base URL at a handler, clears the user's keys, and moves to an
// empty directory.
func useBatchServer(tb testing.TB, handler http.Handler) (url string) {
	tb.Helper()
	server := httptest.NewServer(handler)
	tb.Cleanup(server.Close)
	useDirectory(tb)
	tb.Chdir(tb.TempDir())
	for _, entry := range os.Environ() {
		name, _, _ := strings.Cut(entry, "=")
		vendor, _, _ := strings.Cut(name, "_")
		if slices.Contains([]string{"OPENAI", "ANTHROPIC", "GOOGLE", "GEMINI", "AZURE", "AIDER", "LANGSMITH"}, vendor) {
			tb.Setenv(name, "")
		}
	}
	tb.Setenv("OPENAI_BASE_URL", server.URL+"/v1")
	tb.Setenv("ANTHROPIC_BASE_URL", server.URL)
	tb.Setenv("GOOGLE_GEMINI_BASE_URL", server.URL)
	return server.URL
}

func writeBatchFile(tb testing.TB, name string, lines ...string) {
	tb.Helper()
	require.NoError(tb, os.WriteFile(name, []byte(strings.Join(lines, "\n")+"\n"), 0o600))
}

// writeRequests makes in.jsonl. Each prompt is its id, and then some padding.
func writeRequests(tb testing.TB, n, padding int) {
	tb.Helper()
	file, err := os.Create("in.jsonl")
	require.NoError(tb, err)
	w := bufio.NewWriter(file)
	for i := range n {
		fmt.Fprintf(w, `{"custom_id":"id-%d","method":"POST","url":"/v1/chat/completions","body":{"model":"m","max_tokens":10,"messages":[{"role":"user","content":"id-%[1]d%s"}]}}`+"\n",
			i, strings.Repeat(" ", padding))
	}
	require.NoError(tb, errors.Join(w.Flush(), file.Close()))
}

func resultsIn(tb testing.TB, name string) (results []gjson.Result) {
	tb.Helper()
	text, err := os.ReadFile(name)
	require.NoError(tb, err)
	for line := range strings.Lines(string(text)) {
		require.True(tb, gjson.Valid(line), line)
		results = append(results, gjson.Parse(line))
	}
	return results
}

func runBatch(flags ...string) (stdout, stderr string, code int) {
	return cli(append([]string{"batch", "in.jsonl", "out.jsonl"}, flags...)...)
}

func useBatchLimits(t *testing.T, text string) {
	t.Helper()
	writeBatchFile(t, "limits.json", text)
	t.Setenv("PI_PROVIDER_LIMITS_FILE", "limits.json")
}

// A headerLog is a provider that remembers the last headers for each path.
type headerLog struct {
	*fakellm.Provider
	byPath sync.Map
}

func newHeaderLog() *headerLog {
	l := new(headerLog)
	l.Provider = fakellm.New(fakellm.Config{OnRequest: func(e fakellm.Event) { l.byPath.Store(e.Request.URL.Path, e.Request.Header) }})
	return l
}

func (l *headerLog) get(path string, names ...string) (values []string) {
	value, _ := l.byPath.Load(path)
	header, _ := value.(http.Header)
	for _, name := range names {
		values = append(values, header.Get(name))
	}
	return values
}

func TestBatchSpeaksToEachVendor(t *testing.T) {
	provider := newHeaderLog()
	url := useBatchServer(t, provider)
	t.Setenv("ANTHROPIC_BASE_URL", url+"/gateway/v1/")
	t.Setenv("OPENAI_API_KEY", "openai-key\r\n")
	t.Setenv("OPENAI_PROJECT_ID", "project")
	t.Setenv("ANTHROPIC_API_KEY", "anthropic-key")
	t.Setenv("ANTHROPIC_CUSTOM_HEADERS", "anthropic-beta: a,b\n")
	t.Setenv("GEMINI_API_KEY", "gemini-key")
	writeBatchFile(t, "in.jsonl",
		`{"custom_id": "o", "method": "POST", "url": "/v1/chat/completions", "body": {"model": "gpt", "messages": [{"role": "user", "content": "Hi"}]}}`,
		`{"custom_id": "a", "params": {"model": "claude", "max_tokens": 9, "messages": [{"role": "user", "content": "Hi"}]}}`,
		`{"key": "g", "request": {"contents": [{"parts": [{"text": "Hi"}]}]}}`,
		`{"model": "embed", "input": "Hi"}`,
	)
	stdout, stderr, code := runBatch("--model", "flash")
	require.Equal(t, exitOK, code, stderr)
	assert.Regexp(t, `^out.jsonl answers 4 of 4 requests.\nThis run: 4 answers in \d+s, 45 tokens.\n$`, stdout)
	assert.Contains(t, stderr, "Sending 1 request for flash to "+strings.TrimPrefix(url, "http://")+" (generateContent)\n")

	keys := []string{"Authorization", "X-Api-Key", "X-Goog-Api-Key", "Openai-Project", "Anthropic-Version", "Anthropic-Beta"}
	assert.Equal(t, []string{"Bearer openai-key", "", "", "project", "", ""}, provider.get("/v1/chat/completions", keys...))
	assert.Equal(t, []string{"", "anthropic-key", "", "", "2023-06-01", "a,b"}, provider.get("/gateway/v1/messages", keys...))
	assert.Equal(t, []string{"", "", "gemini-key", "", "", ""}, provider.get("/v1beta/models/flash:generateContent", keys...))

	answerAt := map[string]string{
		"o": "response.body.choices.0.message.content", "a": "result.message.content.0.text",
		"g": "response.candidates.0.content.parts.0.text", "request-4": "response.body.data.0.embedding",
	}
	for _, result := range resultsIn(t, "out.jsonl") {
		id := result.Get("custom_id").Str + result.Get("key").Str
		assert.True(t, result.Get(answerAt[id]).Exists(), result.Raw)
		delete(answerAt, id)
	}
	assert.Empty(t, answerAt)

	assert.Equal(t, "out.jsonl answers 4 of 4 requests.\n", output(t, "batch", "--model", "flash", "in.jsonl", "out.jsonl"))
	assert.Equal(t, 4, provider.Stats().Accepted)
}

// These stop before a request is built, so no host is called.
func TestBatchDoesNotGuessAKeysHost(t *testing.T) {
	for _, c := range []struct {
		vendor      batch.Vendor
		name, value string
	}{
		{batch.OpenAI, "OPENAI_API_BASE", "http://127.0.0.1:1/v1"},
		{batch.OpenAI, "AZURE_OPENAI_ENDPOINT", "http://127.0.0.1:1"},
		{batch.Anthropic, "ANTHROPIC_API_URL", "http://127.0.0.1:1"},
		{batch.Gemini, "GEMINI_API_BASE", "http://127.0.0.1:1"},
		{batch.Gemini, "GOOGLE_GENAI_USE_VERTEXAI", "true"},
	} {
		t.Run(c.name, func(t *testing.T) {
			url := useBatchServer(t, http.NotFoundHandler())
			variable := sdkOf(c.vendor).variable
			t.Setenv(c.name, c.value)
			base, err := batchBaseURL(c.vendor)
			require.NoError(t, err)
			assert.Equal(t, url, "http://"+base.Host)

			t.Setenv(variable, "")
			_, err = batchBaseURL(c.vendor)
			assert.ErrorContains(t, err, variable+" is not set, but "+c.name+" is")

			t.Setenv(c.name, "")
			writeBatchFile(t, ".env", c.name+"="+c.value)
			_, err = batchBaseURL(c.vendor)
			assert.ErrorContains(t, err, variable+" is not set, but "+c.name+" in ")
		})
	}
}

func TestBatchNeedsAKeyForAVendorsOwnHost(t *testing.T) {
	useBatchServer(t, http.NotFoundHandler())
	t.Setenv("GOOGLE_GEMINI_BASE_URL", "")
	groups := []*batch.Group{{Vendor: batch.Gemini, Model: "flash"}}
	endpoints, err := batchEndpoints(groups)
	require.NoError(t, err)
	assert.Equal(t, "https://generativelanguage.googleapis.com/v1beta", endpoints[batch.Gemini].URL.String())

	job := batchJob{in: &batch.Input{Groups: groups}, endpoints: endpoints, engine: new(engine.Engine)}
	assert.EqualError(t, job.requireKeys(), "the requests for flash go to generativelanguage.googleapis.com, and GOOGLE_API_KEY is not set")
	t.Setenv("GEMINI_API_KEY", "key")
	assert.NoError(t, job.requireKeys())
}

func TestBatchSignsInWithTheUserOfABaseURL(t *testing.T) {
	provider := newHeaderLog()
	url := useBatchServer(t, provider)
	t.Setenv("OPENAI_BASE_URL", strings.Replace(url, "//", "//me:pw@", 1)+"/v1")
	writeRequests(t, 1, 0)
	_, stderr, code := runBatch()
	require.Equal(t, exitOK, code, stderr)
	assert.Equal(t, []string{"Basic bWU6cHc="}, provider.get("/v1/chat/completions", "Authorization"))
}

func TestBatchDoesNotQuoteBadCustomHeaders(t *testing.T) {
	useBatchServer(t, http.NotFoundHandler())
	writeRequests(t, 1, 0)
	for _, text := range []string{"secret", "Bearer secret: x", `{"a": "secret"}`, "A: secret\x1b."} {
		t.Setenv("OPENAI_CUSTOM_HEADERS", text)
		_, stderr, _ := runBatch()
		assert.Equal(t, `paceline: OPENAI_CUSTOM_HEADERS must have a "Name: value" on each line`+"\n", stderr)
	}
}

func TestBatchFollowsNoRedirect(t *testing.T) {
	elsewhere := fakellm.New(fakellm.Config{})
	other := httptest.NewServer(elsewhere)
	defer other.Close()
	useBatchServer(t, http.RedirectHandler(other.URL+"/v1/chat/completions", http.StatusTemporaryRedirect))
	writeRequests(t, 1, 0)
	stdout, _, code := runBatch()
	assert.Equal(t, exitFailure, code)
	assert.Contains(t, stdout, "HTTP 307")
	assert.Zero(t, elsewhere.Stats())
}

func TestBatchChecksEverythingFirst(t *testing.T) {
	provider := fakellm.New(fakellm.Config{})
	url := useBatchServer(t, provider)
	writeBatchFile(t, "in.jsonl", `{"model": "m", "input": "Hi"}`, "", `{"custom_id": "a", "url": "`+url+`/v1/responses", "body": {"input": "Hi"}}`)
	_, stderr, code := runBatch()
	assert.Equal(t, exitFailure, code)
	assert.Contains(t, stderr, `paceline: in.jsonl:3: "url" must be a plain path`)
	assert.Zero(t, provider.Stats())
	assert.NoFileExists(t, "out.jsonl")

	for flags, want := range map[string]string{
		"--wait -1s":                      "--wait is -1s",
		"--attempt-timeout -1s":           "want a time",
		"--reserve 20":                    "such as 20%",
		"--reserve 20% --priority normal": "only low and background",
		"--endpoint " + url:               "plain path",
	} {
		_, stderr, code := runBatch(strings.Fields(flags)...)
		assert.Equal(t, exitUsage, code, flags)
		assert.Contains(t, stderr, want, flags)
	}
	_, stderr, code = cli("batch", "in.jsonl", "-")
	assert.Equal(t, exitUsage, code)
	assert.Contains(t, stderr, "must be files")
}

func TestBatchSumsUpFailures(t *testing.T) {
	provider := fakellm.New(fakellm.Config{})
	useBatchServer(t, provider)
	writeRequests(t, 5, 0)
	tooLong := fakellm.Reply{Status: 400, Body: `{"error":{"code":"too_long","message":"the secret prompt"}}`}
	provider.Script(tooLong, fakellm.Reply{Status: 404, Body: `{"error":{"code":"\u001b[2J"}}`}, tooLong)

	stdout, stderr, code := runBatch()
	assert.Equal(t, exitFailure, code)
	assert.Regexp(t, `3 requests failed; the errors are in out.failed.jsonl. FAILED FIRST LINE CAUSE 2 \d HTTP 400 too_long 1 \d HTTP 404$`, squeezed(stdout))
	assert.Contains(t, stderr, "run the same command to try the 3 failed requests again")
	assert.NotContains(t, stdout+stderr, "secret")
	assert.Len(t, resultsIn(t, "out.failed.jsonl"), 3)

	_, stderr, code = runBatch()
	assert.Equal(t, exitOK, code)
	assert.Contains(t, stderr, "Resuming: out.jsonl answers 2 of 5 requests.")
	assert.Len(t, resultsIn(t, "out.jsonl"), 5)
	assert.NoFileExists(t, "out.failed.jsonl")
}

func TestBatchSaysHowToGoOnAfterADeadKey(t *testing.T) {
	provider := fakellm.New(fakellm.Config{})
	useBatchServer(t, provider)
	provider.SetOutage(http.StatusUnauthorized)
	writeRequests(t, 1000, 0)
	_, stderr, code := runBatch()
	assert.Equal(t, exitFailure, code)
	assert.Regexp(t, `m stopped: HTTP 401.*\n.*OPENAI_API_KEY\npaceline: 1,000 requests left; run the same command to go on\n$`, stderr)
	assert.NoFileExists(t, "out.failed.jsonl")
}

func TestBatchBudgetIsForOneRun(t *testing.T) {
	url := useBatchServer(t, fakellm.New(fakellm.Config{}))
	useBatchLimits(t, `{"prices": {"`+strings.TrimPrefix(url, "http://")+`": {"m": {"input": 0, "output": 1000}}}}`)
	writeRequests(t, 15, 0) // a cent each

	stdout, stderr, code := runBatch("--budget", "0.10")
	assert.Equal(t, exitFailure, code)
	assert.Regexp(t, `answers 10 of 15 requests.\n.*\$0.10\.\n$`, stdout)
	assert.Contains(t, stderr, "--budget is for one run")

	stdout, stderr, code = runBatch("--budget", "0.10")
	assert.Equal(t, exitOK, code, stderr)
	assert.Contains(t, stdout, "This run: 5 answers")

	t.Setenv("PI_BUDGET_NAME", "evals")
	t.Setenv("PI_BUDGET_DOLLARS", "0.01")
	_, stderr, _ = cli("batch", "--budget", "0.10", "in.jsonl", "other.jsonl")
	assert.Regexp(t, `budget "evals" has spent .*\n.*raise the budget`, stderr)
}

func TestBatchRetriesACallThatHangs(t *testing.T) {
	provider := fakellm.New(fakellm.Config{})
	useBatchServer(t, provider)
	provider.Script(fakellm.Reply{Delay: patience, Body: `{"late": true}`})
	writeRequests(t, 1, 0)
	_, stderr, code := runBatch("--attempt-timeout", "300ms")
	require.Equal(t, exitOK, code, stderr)
	assert.True(t, resultsIn(t, "out.jsonl")[0].Get("response.body.choices").Exists())
}

func TestBatchLeavesTheReserve(t *testing.T) {
	var received atomic.Int64
	useBatchServer(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		received.Add(1)
		w.Header().Set("Anthropic-Ratelimit-Unified-5h-Utilization", "0.85")
		w.Header().Set("Anthropic-Ratelimit-Unified-5h-Reset", fmt.Sprint(time.Now().Add(4*time.Hour).Unix()))
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprint(w, `{"type": "message", "content": [{"type": "text", "text": "Hi"}]}`)
	}))
	t.Setenv("PI_LIMIT_MAX_TOTAL_LLM", "1")
	writeBatchFile(t, "in.jsonl", slices.Repeat([]string{`{"model": "claude", "messages": []}`}, 20)...)

	_, stderr, code := runBatch("--reserve", "20%")
	assert.Equal(t, exitFailure, code)
	assert.Regexp(t, `claude stopped: .*reserve.*\n.*it ends in (3h59m|4h00m).*--wait`, stderr)
	assert.Less(t, received.Load(), int64(5))

	_, stderr, code = runBatch("--reserve", "10%")
	assert.Equal(t, exitOK, code, stderr)
}

func TestBatchDryRun(t *testing.T) {
	provider := fakellm.New(fakellm.Config{})
	host := strings.TrimPrefix(useBatchServer(t, provider), "http://")
	useBatchLimits(t, `{"prices": {"`+host+`": {"m": {"input": 100, "output": 1000}}}}`)
	prompt := strings.Repeat("word", 1000)
	priced := `{"model": "m", "max_output_tokens": 500, "input": "` + prompt + `"}`
	writeBatchFile(t, "in.jsonl", priced, priced, `{"model": "other", "input": "`+prompt+`"}`)

	report := squeezed(output(t, "batch", "--dry-run", "in.jsonl", "out.jsonl"))
	assert.Contains(t, report, "Would send 2 requests for m to "+host+" (/responses)")
	assert.Regexp(t, `m 2 2,0\d\d 1,000 \$0.20 to \$1.20 other 1 1,0\d\d [\d,]+ no price in all 3`, report)
	assert.Contains(t, report, "With no max_tokens in 1 request")
	assert.Zero(t, provider.Stats())
	assert.NoFileExists(t, "out.jsonl")

	writeBatchFile(t, "first.jsonl", priced)
	_, stderr, code := cli("batch", "first.jsonl", "out.jsonl")
	require.Equal(t, exitOK, code, stderr)
	assert.Regexp(t, `^out.jsonl answers 1 of 3 .* \$0.10 to \$0.60 `, squeezed(output(t, "batch", "--dry-run", "in.jsonl", "out.jsonl")))
}

func TestBatchTakesRoutes(t *testing.T) {
	own, target := fakellm.New(fakellm.Config{}), newHeaderLog()
	server := httptest.NewServer(target)
	defer server.Close()
	url := useBatchServer(t, own)
	useBatchLimits(t, fmt.Sprintf(`{
		"routes": [{"url": "%s/v1", "targets": [
			{"name": "east", "url": "%s/v1", "keyEnv": "EAST_KEY", "model": "cheap"},
			{"name": "west", "url": "%[2]s/v1", "keyEnv": "EAST_KEY", "model": "dear"}]}],
		"prices": {%q: {"cheap": {"input": 0, "output": 1000}, "dear": {"input": 0, "output": 3000}}}}`,
		url, server.URL, server.Listener.Addr()))
	t.Setenv("OPENAI_API_KEY", "own-key")
	writeRequests(t, 10, 0)

	_, stderr, code := runBatch()
	assert.Equal(t, exitFailure, code)
	assert.Contains(t, stderr, "EAST_KEY")
	assert.Contains(t, output(t, "batch", "--dry-run", "in.jsonl", "out.jsonl"), "$0.00 to $0.30")

	t.Setenv("EAST_KEY", "east-key")
	_, stderr, code = runBatch()
	require.Equal(t, exitOK, code, stderr)
	assert.Contains(t, stderr, "to east, west")
	assert.Equal(t, []string{"Bearer east-key"}, target.get("/v1/chat/completions", "Authorization"))
	assert.Equal(t, 10, target.Stats().Accepted)
	assert.Zero(t, own.Stats())
}

func TestBatchTakesAnEchoOfASignalForTheSameOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		job, signals := batchJob{view: newBatchView(io.Discard)}, make(chan os.Signal, 1)
		interrupted, interrupt := context.WithCancel(t.Context())
		interrupt()
		for _, after := range []time.Duration{signalEcho - 1, signalEcho + 1} {
			time.AfterFunc(after, func() { signals <- os.Interrupt })
		}
		began := time.Now()
		job.drainOnSignal(interrupted, t.Context(), new(batch.Runner), signals)
		assert.Equal(t, signalEcho+1, time.Since(began))
	})
}

func TestBatchProgress(t *testing.T) {
	var speed speedometer
	start := time.Now()
	assert.Zero(t, speed.measure(start, 0))
	assert.Equal(t, 6000.0, speed.measure(start.Add(30*time.Second), 3000))
	p := batchProgress{
		requests: 50_000, answered: 3590, failed: 10, perMinute: speed.measure(start.Add(90*time.Second), 3600),
		usage: batchUsage{tokens: 1200, money: 1.5e9, priced: 3590}, activity: "12 in flight",
	}
	assert.Equal(t, "3,590 of 50,000 done, 10 failed, 600 a minute, 1,200 tokens, $1.50, 1h17m left; 12 in flight", p.line())
	assert.Equal(t, "███▒······································ 3,590 of 50,000 done, 10 failed", p.bar(screen.New(io.Discard))[0])
}
