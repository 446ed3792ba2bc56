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
	answered map[string]bool // the prompts that must not come again
	repeated []string
}

func (s *echoServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return
	}
	prompt := gjson.GetBytes(body, "messages.0.content")
	s.mu.Lock()
	if s.answered[prompt.Str] {
		s.repeated = append(s.repeated, prompt.Str)
	}
	s.mu.Unlock()
	s.received.Add(1)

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

// expectNoRepeatOf has the server note any request that a whole line of an output answers.
func (s *echoServer) expectNoRepeatOf(tb testing.TB, name string) {
	tb.Helper()
	text, err := os.ReadFile(name)
	require.NoError(tb, err)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.answered = make(map[string]bool)
	for line := range bytes.Lines(text) {
		s.answered[gjson.GetBytes(line, "custom_id").Str] = gjson.ValidBytes(line)
	}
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
		killAt := server.received.Load() + 1 + dice.Int64N(int64(lines/kills/2))
		p := startBatch(tb)
		server.awaitRequests(tb, killAt)
		require.NoError(tb, p.Process.Kill())
		require.Equal(tb, -1, p.exitCode(), p.stderr.String())
		server.expectNoRepeatOf(tb, "out.jsonl")
	}
	p := startBatch(tb)
	require.Equal(tb, exitOK, p.exitCode(), p.stderr.String())
	requireEchoes(tb, lines)
	server.mu.Lock()
	defer server.mu.Unlock()
	require.Empty(tb, server.repeated)
	return int(server.received.Load()) - lines
}

func TestBatchSurvivesKills(t *testing.T) { killRepeatedly(t, 1500) }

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
		time.Sleep(time.Millisecond)
		require.NoError(t, p.Process.Signal(sig)) // as timeout does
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
