package main

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/paceline-go/paceline/internal/rig/fakellm"
)

// An echoServer answers each request with its prompt.
type echoServer struct {
	gate     chan struct{} // if it is not nil, each answer takes a value from it
	latency  time.Duration
	received atomic.Int64

	mu       sync.Mutex
	process  string          // the header X-Process of the latest; a killed one's requests may come late
	answered map[string]bool // the prompts that it must not send again
	repeated []string
	killAt   int64 // the request at which kill is called
	kill     func()
}

func (s *echoServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return
	}
	prompt := gjson.GetBytes(body, "messages.0.content")
	s.mu.Lock()
	if s.answered[prompt.Str] && r.Header.Get("X-Process") == s.process {
		s.repeated = append(s.repeated, prompt.Str)
	}
	if s.received.Add(1) == s.killAt {
		s.kill()
	}
	s.mu.Unlock()

	time.Sleep(s.latency)
	if s.gate != nil {
		select {
		case <-s.gate:
		case <-r.Context().Done():
			return
		}
	}
	w.Header().Set("Content-Type", "application/json")
	fmt.Fprintf(w, `{"choices":[{"message":{"content":%s}}],"usage":{"prompt_tokens":5,"completion_tokens":5}}`, prompt.Raw)
}

func (s *echoServer) awaitRequests(tb testing.TB, n int64) {
	tb.Helper()
	require.Eventually(tb, func() bool { return s.received.Load() >= n }, patience, time.Millisecond)
}

// resume starts a batch, and has the server note any request that a whole line of the output
// answers. Unless killAfter is 0, the server kills the batch at that request, and so no later
// on a busy machine.
func (s *echoServer) resume(tb testing.TB, killAfter int64) *program {
	tb.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	text, _ := os.ReadFile("out.jsonl") // there is none at first
	s.answered = make(map[string]bool)
	for line := range bytes.Lines(text) {
		s.answered[gjson.GetBytes(line, "custom_id").Str] = gjson.ValidBytes(line)
	}
	s.process += "i"
	tb.Setenv("OPENAI_CUSTOM_HEADERS", "X-Process: "+s.process)
	p := startBatch(tb)
	s.killAt, s.kill = s.received.Load()+killAfter, func() { assert.NoError(tb, p.Process.Kill()) }
	return p
}

func startBatch(tb testing.TB) *program {
	tb.Helper()
	p := newProgram(tb, "batch", "in.jsonl", "out.jsonl")
	require.NoError(tb, p.Start())
	return p
}

// requireEchoes checks that the output has each of n ids once, with its own answer.
func requireEchoes(tb testing.TB, n int) {
	tb.Helper()
	var got, want []string
	for i := range n {
		want = append(want, fmt.Sprint("id-", i))
	}
	for _, result := range resultsIn(tb, "out.jsonl") {
		got = append(got, result.Get("custom_id").Str)
		require.Equal(tb, result.Get("custom_id").Str, strings.TrimSpace(result.Get("response.body.choices.0.message.content").Str))
	}
	slices.Sort(got)
	slices.Sort(want)
	require.Equal(tb, want, got)
}

// killRepeatedly runs a batch to its end, over 20 kills. It returns how many requests were sent again.
func killRepeatedly(tb testing.TB, lines int) (again int) {
	tb.Helper()
	const kills = 20
	server := &echoServer{latency: 5 * time.Millisecond}
	useBatchServer(tb, server)
	tb.Setenv("PI_LIMIT_MAX_TOTAL_LLM", "16")
	writeRequests(tb, lines, 0)

	dice := rand.New(rand.NewPCG(20, 20))
	for range kills {
		p := server.resume(tb, 1+dice.Int64N(int64(lines/kills/2)))
		require.Equal(tb, -1, p.exitCode(), &p.stderr)
	}
	p := server.resume(tb, 0)
	require.Equal(tb, exitOK, p.exitCode(), p.stderr.String())
	requireEchoes(tb, lines)
	server.mu.Lock()
	defer server.mu.Unlock()
	require.Empty(tb, server.repeated)
	return int(server.received.Load()) - lines
}

func TestBatchSurvivesKills(t *testing.T) { killRepeatedly(t, 600) }

// holdCalls starts a batch of 100 requests, and returns once 3 are in flight and the others wait.
func holdCalls(t *testing.T) (*program, *echoServer) {
	t.Helper()
	server := &echoServer{gate: make(chan struct{})}
	useBatchServer(t, server)
	t.Setenv("PI_LIMIT_MAX_TOTAL_LLM", "4") // of which low priority gets 3
	writeRequests(t, 100, 0)
	p := startBatch(t)
	server.awaitRequests(t, 3)
	return p, server
}

func TestBatchDrainsOnASignal(t *testing.T) {
	for _, sig := range []os.Signal{os.Interrupt, syscall.SIGTERM} {
		p, server := holdCalls(t)
		require.NoError(t, p.Process.Signal(sig))
		p.stderr.await(t, "Stopping after 3 calls in flight.")
		close(server.gate)
		assert.Equal(t, exitFailure, p.exitCode())
		assert.Contains(t, p.stderr.String(), "97 requests left; run the same command to go on")
		assert.Len(t, resultsIn(t, "out.jsonl"), 3)
		assert.EqualValues(t, 3, server.received.Load())
	}
}

func TestBatchStopsAtOnceOnASecondSignal(t *testing.T) {
	p, server := holdCalls(t)
	require.NoError(t, p.Process.Signal(os.Interrupt))
	p.stderr.await(t, "Ctrl-C again")
	require.NoError(t, p.Process.Signal(os.Interrupt))
	assert.Equal(t, exitFailure, p.exitCode())
	assert.Contains(t, p.stderr.String(), "100 requests left")
	assert.NoFileExists(t, "out.failed.jsonl")

	close(server.gate)
	assert.Equal(t, exitOK, startBatch(t).exitCode())
	requireEchoes(t, 100)
}

func TestTwoBatchesCannotWriteOneOutput(t *testing.T) {
	first, server := holdCalls(t)
	second := startBatch(t)
	assert.Equal(t, exitFailure, second.exitCode())
	assert.Contains(t, second.stderr.String(), "another paceline batch is writing out.jsonl")

	close(server.gate)
	assert.Equal(t, exitOK, first.exitCode())
	requireEchoes(t, 100)
	assert.EqualValues(t, 100, server.received.Load())
}

// It runs under "paceline run", so it also shows that a batch can leave its calls to one.
func TestBatchDrawsABarOnATerminal(t *testing.T) {
	server := &echoServer{gate: make(chan struct{})}
	useBatchServer(t, server)
	t.Setenv("PI_LIMIT_MAX_TOTAL_LLM", "4")
	writeRequests(t, 10, 0)
	self, err := os.Executable()
	require.NoError(t, err)
	p, term := startInTerminal(t, "run", "--", "sh", "-c", `exec "$0" batch in.jsonl out.jsonl 2>&1`, self)
	server.gate <- struct{}{}
	term.shown.await(t, " 1 of 10 done, 0 failed")
	close(server.gate)
	assert.Equal(t, exitOK, p.exitCode())
	term.shown.await(t, "\x1b[3A\r\x1b[Jout.jsonl answers 10 of 10 requests.")
	requireEchoes(t, 10)
}

func TestBatchDrawsNoBarOverAnotherJob(t *testing.T) {
	useBatchServer(t, &echoServer{latency: 2 * redrawEvery})
	writeRequests(t, 1, 0)
	self, err := os.Executable()
	require.NoError(t, err)
	p, term := startInTerminal(t, "run", "--", "sh", "-c", `exec 2>&1; set -m; "$0" batch in.jsonl out.jsonl & wait $!`, self)
	term.shown.await(t, "out.jsonl answers 1 of 1")
	assert.NotContains(t, term.shown.String(), "\x1b[K")
	assert.Equal(t, exitOK, p.exitCode())
}

func TestBatchUnderARunSaysWhatItDrains(t *testing.T) {
	server := &echoServer{gate: make(chan struct{})}
	useBatchServer(t, server)
	writeRequests(t, 2, 0)
	p := newProgram(t, words(t, "run -- paceline batch in.jsonl out.jsonl")...)
	require.NoError(t, p.Start())
	server.awaitRequests(t, 2)
	require.NoError(t, p.Process.Signal(syscall.SIGTERM))
	p.stderr.await(t, "Stopping after 2 calls in flight.")
	close(server.gate)
	assert.Equal(t, exitOK, p.exitCode())
	assert.Contains(t, p.stdout.String(), "tokens counted by the run")
}

func TestBatchStopsForTheBudgetOfARun(t *testing.T) {
	for model, want := range map[string]string{
		"m":     `m stopped: .*budget "run \d+" has spent .*\n.*raise the budget`,
		"other": `m stopped: .*\n.*needs each model's price`,
	} {
		url := useBatchServer(t, fakellm.New(fakellm.Config{}))
		useBatchLimits(t, fmt.Sprintf(`{"prices": {%q: {%q: {"input": 0, "output": 1000}}}}`, strings.TrimPrefix(url, "http://"), model))
		writeRequests(t, 5, 0) // a cent each
		p := newProgram(t, words(t, "run --budget 0.02 -- paceline batch in.jsonl out.jsonl")...)
		require.Error(t, p.Run())
		assert.Regexp(t, want, p.stderr.String())
		assert.NoFileExists(t, "out.failed.jsonl")
	}
}

// BenchmarkBatchKills fails if an id is missing or doubled.
func BenchmarkBatchKills(b *testing.B) {
	for b.Loop() {
		b.ReportMetric(float64(killRepeatedly(b, 20_000))/20, "resent/kill")
	}
}

// BenchmarkBatchQuota divides the least time that a stated quota allows by the time from the
// process's start to its end.
func BenchmarkBatchQuota(b *testing.B) {
	const (
		lines, perSecond = 2500, 50
		latency          = time.Second
	)
	for b.Loop() {
		provider := fakellm.New(fakellm.Config{
			Quotas:  []fakellm.Quota{{Unit: fakellm.Requests, Limit: 60 * perSecond, Capacity: perSecond}},
			Latency: latency, LatencySpread: latency / 2,
		})
		useBatchServer(b, provider)
		writeRequests(b, lines, 1000)
		start := time.Now()
		require.Equal(b, exitOK, startBatch(b).exitCode())
		least := (lines-perSecond)*time.Second/perSecond + latency
		b.ReportMetric(100*least.Seconds()/time.Since(start).Seconds(), "%quota")
		b.ReportMetric(float64(provider.Stats().Refused), "refusals")
	}
}

// BenchmarkBatchMemory gives the peak of the process's resident memory. Requests and answers
// have 1 KB each.
func BenchmarkBatchMemory(b *testing.B) {
	for _, lines := range []int{50_000, 500_000} {
		b.Run(fmt.Sprint(lines), func(b *testing.B) {
			for b.Loop() {
				useBatchServer(b, &echoServer{latency: 20 * time.Millisecond})
				writeRequests(b, lines, 1000)
				self, err := os.Executable()
				require.NoError(b, err)
				p := exec.CommandContext(b.Context(), self, "batch", "in.jsonl", "out.jsonl")
				p.Env = append(os.Environ(), asProgram+"=1")
				printed, err := p.CombinedOutput()
				require.NoError(b, err, string(printed))
				usage, _ := p.ProcessState.SysUsage().(*syscall.Rusage)
				b.ReportMetric(float64(usage.Maxrss)*1024/1e6, "peak-MB")
			}
		})
	}
}
