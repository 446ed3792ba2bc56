package workloads

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"math"
	"math/rand/v2"
	"net/http"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/jitter"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/resolver"
)

const (
	anthropic = "https://api.anthropic.com"
	ownServer = "http://gpu.test:8000"

	charsPerToken = 4
)

// A stage is one play of a workload, by one kind of client.
type stage struct {
	t        *testing.T
	provider *fakellm.Provider
	process  func() http.RoundTripper // starts one
	jobs     sync.WaitGroup

	mu    sync.Mutex
	waits []time.Duration
}

// A score is how a play went.
type score struct {
	took     time.Duration
	p50, p95 time.Duration // until the answer began, of the calls that someone waits for
	dollars  float64       // at $3 a million tokens in, $3.75 written, $0.30 read and $15 out
	refused  int
}

func (s score) String() string {
	return fmt.Sprintf("%5.0f s, $%6.2f, waits of %4.1f s (median) and %4.1f s (p95), %5d refusals",
		s.took.Seconds(), s.dollars, s.p50.Seconds(), s.p95.Seconds(), s.refused)
}

// compare plays a workload with Paceline, and with the SDK.
func compare(t *testing.T, config fakellm.Config, workload func(*stage)) (ours, sdk score) {
	testproc.SkipIfShort(t)
	ours, sdk = play(t, config, true, workload), play(t, config, false, workload)
	t.Logf("\nPaceline %v\nSDK      %v", ours, sdk)
	return ours, sdk
}

// play plays a workload in virtual time. With seeded jitter and on one processor, it nearly always
// ends the same. Both settings are the process's, so no test that calls it may be parallel.
func play(t *testing.T, config fakellm.Config, paced bool, workload func(*stage)) (result score) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	defer jitter.Seed(1)()
	synctest.Test(t, func(t *testing.T) {
		config.NetworkDelay, config.NetworkJitter = 20*time.Millisecond, 20*time.Millisecond
		s, shared, began := &stage{t: t, provider: fakellm.New(config)}, coordinator.NewMemoryStore(), time.Now()
		s.process = func() http.RoundTripper {
			if !paced {
				return tirelessSDK{s.provider}
			}
			r, err := resolver.New(resolver.Config{
				IgnoreEnvironment: true, Coordinator: coordinator.Config{Store: shared, Logger: slog.New(slog.DiscardHandler)},
			})
			require.NoError(t, err)
			t.Cleanup(func() { assert.NoError(t, r.Close()) })
			return &paceline.Transport{Base: s.provider, Resolver: r}
		}
		workload(s)
		s.jobs.Wait()

		used := s.provider.Stats()
		plain := used.InputTokens - used.CacheReads - used.CacheWrites
		result = score{
			took: time.Since(began), refused: used.Refused,
			dollars: (3*float64(plain) + 3.75*float64(used.CacheWrites) + 0.3*float64(used.CacheReads) + 15*float64(used.OutputTokens)) / 1e6,
		}
		if slices.Sort(s.waits); len(s.waits) > 0 {
			result.p50, result.p95 = s.waits[len(s.waits)/2], s.waits[len(s.waits)*95/100]
		}
	})
	return result
}

// send makes a call that must succeed, and returns how long its answer took to begin.
func (s *stage) send(ctx context.Context, via http.RoundTripper, call fakellm.Call) time.Duration {
	began := time.Now()
	req, err := fakellm.NewRequest(ctx, call)
	require.NoError(s.t, err)
	resp, err := via.RoundTrip(req)
	if !assert.NoError(s.t, err) {
		return math.MaxInt64
	}
	defer resp.Body.Close()
	waited := time.Since(began)
	_, err = io.Copy(io.Discard, resp.Body)
	assert.NoError(s.t, err)
	assert.Equal(s.t, http.StatusOK, resp.StatusCode)
	return waited
}

// attend is send for a call that someone waits for.
func (s *stage) attend(ctx context.Context, via http.RoundTripper, call fakellm.Call) {
	waited := s.send(ctx, via, call)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.waits = append(s.waits, waited)
}

// batch makes n calls, so many at a time.
func (s *stage) batch(ctx context.Context, via http.RoundTripper, n, workers int, draw func() fakellm.Call) {
	calls := make(chan fakellm.Call, n)
	for range n {
		calls <- draw()
	}
	close(calls)
	for range workers {
		s.jobs.Go(func() {
			for call := range calls {
				s.send(ctx, via, call)
			}
		})
	}
}

// users makes n attended calls, one in each period.
func (s *stage) users(ctx context.Context, via http.RoundTripper, n int, period time.Duration, call fakellm.Call) {
	for i := range n {
		s.jobs.Go(func() {
			time.Sleep(time.Duration(i+1) * period)
			s.attend(ctx, via, call)
		})
	}
}

// agent holds a conversation that begins with a history of so many tokens. Each step adds a
// tool's result to the prompt, and moves the cache's mark there.
func (s *stage) agent(via http.RoundTripper, seed uint64, history, steps int) {
	dice := rand.New(rand.NewPCG(seed, 0))
	s.jobs.Go(func() {
		time.Sleep(time.Duration(dice.Int64N(int64(30 * time.Second))))
		prompt := []fakellm.Block{{ID: dice.Int(), Chars: charsPerToken * history}}
		for range steps {
			prompt = append(prompt, fakellm.Block{ID: dice.Int(), Chars: charsPerToken * logNormal(dice, 800, 20_000), Mark: true})
			s.attend(s.t.Context(), via, fakellm.Call{BaseURL: anthropic, Dialect: fakellm.Anthropic, Prompt: prompt, Stream: true})
			prompt[len(prompt)-1].Mark = false
			time.Sleep(time.Duration(logNormal(dice, 1000, 60_000)) * time.Millisecond)
		}
	})
}

func logNormal(dice *rand.Rand, median, most float64) int {
	return int(min(most, 1+median*math.Exp(dice.NormFloat64())))
}

// A tirelessSDK retries a 429 as the official SDKs do, but without limit.
type tirelessSDK struct{ base http.RoundTripper }

func (c tirelessSDK) RoundTrip(req *http.Request) (*http.Response, error) {
	for backoff := 500 * time.Millisecond; ; backoff = min(2*backoff, 8*time.Second) {
		attempt := req.Clone(req.Context())
		attempt.Body, _ = req.GetBody() // it is in memory
		resp, err := c.base.RoundTrip(attempt)
		if err != nil || resp.StatusCode != http.StatusTooManyRequests {
			return resp, err
		}
		resp.Body.Close()
		wait := backoff
		if seconds, _ := strconv.Atoi(resp.Header.Get("Retry-After")); seconds > 0 && seconds <= 60 {
			wait = time.Duration(seconds) * time.Second
		}
		time.Sleep(wait)
	}
}
