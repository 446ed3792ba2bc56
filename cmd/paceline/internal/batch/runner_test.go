package batch

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"net"
	"net/http"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/pacelinetest"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
)

const testKey = "sk-of-the-test"

// A fault answers a request in the provider's place, unless it returns two nils.
type fault func(prompt, model string) (*http.Response, error)

// A world is a provider in virtual time, and the files and shared state of a user's runs.
type world struct {
	t        *testing.T
	provider *pacelinetest.Provider
	resolver *resolver.Resolver
	input    string
	output   string
	fault    fault
	wait     time.Duration
	timeout  time.Duration // of an attempt
	ctx      context.Context
	during   func(*Runner) // runs beside the batch
	attempts atomic.Int64
	hang     atomic.Bool // the next attempt gets no answer
}

func inWorld(t *testing.T, provider *pacelinetest.Provider, input string, test func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) {
		prices := []providerlimits.Price{{Provider: "llm.test", Model: "m", Input: 0, Output: 1000}}
		r := pacelinetest.NewResolver(t, resolver.Config{ProviderLimits: providerlimits.Config{Prices: prices}})
		test(t, &world{
			t: t, provider: provider, resolver: r, input: input, output: filepath.Join(t.TempDir(), "out.jsonl"),
			wait: time.Hour, ctx: t.Context(),
		})
	})
}

func (w *world) RoundTrip(req *http.Request) (*http.Response, error) {
	w.attempts.Add(1)
	body, err := io.ReadAll(req.Body)
	if err != nil {
		return nil, err
	}
	if w.hang.CompareAndSwap(true, false) {
		<-req.Context().Done()
		return nil, req.Context().Err()
	}
	if w.fault != nil {
		resp, err := w.fault(gjson.GetBytes(body, "messages.0.content").Str, gjson.GetBytes(body, "model").Str)
		if resp != nil || err != nil {
			time.Sleep(20 * time.Millisecond)
			return resp, err
		}
	}
	req = req.WithContext(req.Context())
	req.Body = io.NopCloser(bytes.NewReader(body))
	return w.provider.RoundTrip(req)
}

func (w *world) newRunner() *Runner {
	return &Runner{
		Transport: &paceline.Transport{Base: Watch(w), Resolver: w.resolver}, Wait: w.wait, AttemptTimeout: w.timeout,
		Endpoints: map[Vendor]Endpoint{OpenAI: {
			URL:    &url.URL{Scheme: "https", Host: "llm.test", Path: "/v1"},
			Header: http.Header{"Authorization": {"Bearer " + testKey}},
		}},
	}
}

// run makes one run, and returns how it ended and how long it took.
func (w *world) run() (Status, time.Duration) {
	w.t.Helper()
	in := checked(w.t, w.input)
	out, err := OpenOutput(w.ctx, w.output, in)
	require.NoError(w.t, err)
	runner := w.newRunner()
	var beside sync.WaitGroup
	defer beside.Wait()
	if during := w.during; during != nil {
		w.during = nil
		beside.Go(func() { during(runner) })
	}
	start := time.Now()
	require.NoError(w.t, errors.Join(runner.Run(w.ctx, in, out), out.Close()))
	return runner.Status(), time.Since(start)
}

// requireComplete checks that the output has each id once, and that no failure is on file.
func (w *world) requireComplete() {
	w.t.Helper()
	ids := idsIn(w.t, w.output)
	slices.Sort(ids)
	require.Len(w.t, ids, strings.Count(w.input, "\n"))
	require.Len(w.t, slices.Compact(ids), len(ids))
	require.NoFileExists(w.t, sibling(w.output, "failed"))
}

func replying(status int, body string, header ...string) fault {
	return func(string, string) (*http.Response, error) {
		h := http.Header{"Content-Type": {"application/json"}}
		for pair := range slices.Chunk(header, 2) {
			h.Set(pair[0], pair[1])
		}
		return &http.Response{StatusCode: status, Header: h, ContentLength: int64(len(body)), Body: io.NopCloser(strings.NewReader(body))}, nil
	}
}

func failing(err error) fault {
	return func(string, string) (*http.Response, error) { return nil, err }
}

func (f fault) when(applies func(prompt, model string) bool) fault {
	return func(prompt, model string) (*http.Response, error) {
		if applies(prompt, model) {
			return f(prompt, model)
		}
		return nil, nil
	}
}

// between applies a fault for a span of time from now.
func (f fault) between(from, to time.Duration) fault {
	start := time.Now()
	return f.when(func(string, string) bool { return from <= time.Since(start) && time.Since(start) < to })
}

// forBad applies a fault to the prompts that start with "bad".
func (f fault) forBad() fault {
	return f.when(func(prompt, _ string) bool { return strings.HasPrefix(prompt, "bad") })
}

const forever = 1000 * time.Hour

var (
	refused  = failing(&net.OpError{Op: "dial", Net: "tcp", Err: syscall.ECONNREFUSED})
	noHost   = failing(&net.DNSError{Err: "no such host", Name: "llm.test", IsNotFound: true})
	noCredit = replying(429, `{"error":{"code":"insufficient_quota","message":"You exceeded your current quota."}}`)
	deadKey  = replying(401, `{"error":{"code":"invalid_api_key","message":"Incorrect API key: `+testKey+`"}}`)
)

func steady() *pacelinetest.Provider {
	return &pacelinetest.Provider{RPM: 600, Burst: 10, Latency: time.Second}
}

func TestABatchUsesTheQuota(t *testing.T) {
	testproc.SkipIfShort(t)
	for name, c := range map[string]struct {
		provider *pacelinetest.Provider
		lines    int
		best     time.Duration
	}{
		"requests": {steady(), 1000, 100 * time.Second},
		"tokens":   {&pacelinetest.Provider{TPM: 1700, Latency: time.Second}, 500, 4 * time.Minute},
		// This takes 500 calls at once, far more than wait in a lane.
		"slow answers": {&pacelinetest.Provider{RPM: 500, Burst: 10, Latency: time.Minute}, 2000, 5 * time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, c.provider, chatLines("", "m", c.lines), func(t *testing.T, w *world) {
				_, took := w.run()
				w.requireComplete()
				assert.Greater(t, c.best.Seconds()/took.Seconds(), 0.95)
				assert.Equal(t, c.lines, w.provider.Counts().Accepted)
				assert.Less(t, w.provider.Counts().Refused, c.lines/100)
			})
		})
	}
}

func TestAnOutageIsWaitedOut(t *testing.T) {
	for name, f := range map[string]fault{
		"500": replying(500, "{}"), "503": replying(503, "<html>"), "529": replying(529, "{}"),
		"no connection": refused, "no network": noHost, "resets": failing(io.ErrUnexpectedEOF),
		"an error in a 200": replying(200, `{"error":{"code":502,"message":"Provider returned error"}}`),
		"half an answer":    replying(200, `{"choices":[`),
	} {
		for _, length := range []time.Duration{15 * time.Second, 7 * time.Minute} {
			t.Run(name+" for "+length.String(), func(t *testing.T) {
				if name != "500" {
					testproc.SkipIfShort(t)
				}
				inWorld(t, steady(), chatLines("", "m", 400), func(t *testing.T, w *world) {
					w.fault = f.between(5*time.Second, 5*time.Second+length)
					_, took := w.run()
					w.requireComplete()
					assert.Less(t, took, length+90*time.Second)
					assert.Less(t, w.attempts.Load(), int64(1000), "a provider that is down is spared")
				})
			})
		}
	}
}

func TestTimeInAServersOwnQueueIsNoTimeout(t *testing.T) {
	server := &pacelinetest.Provider{Slots: 1, Latency: 4 * time.Second, HideLimits: true}
	inWorld(t, server, chatLines("", "m", 40), func(t *testing.T, w *world) {
		w.timeout = 30 * time.Second
		w.run()
		w.requireComplete()
		assert.EqualValues(t, 40, w.attempts.Load())
	})
}

func TestACallThatIsPassedOverTimesOut(t *testing.T) {
	inWorld(t, &pacelinetest.Provider{RPM: 30, Burst: 1, Latency: time.Second}, chatLines("", "m", 45), func(t *testing.T, w *world) {
		w.timeout = time.Minute
		w.during = func(*Runner) {
			time.Sleep(10 * time.Second)
			w.hang.Store(true)
		}
		_, took := w.run()
		w.requireComplete()
		assert.Less(t, took, 140*time.Second, "its minute does not start at the last answer, after 90 s")
	})
}

func TestALongWaitIsObeyedOrReported(t *testing.T) {
	throttle := replying(429, `{"error":{"code":"rate_limit_exceeded"}}`, "Retry-After", "600")
	inWorld(t, steady(), chatLines("", "m", 100), func(t *testing.T, w *world) {
		w.fault = throttle.between(time.Second, 2*time.Second)
		_, took := w.run()
		w.requireComplete()
		assert.InDelta(t, 610, took.Seconds(), 10)
	})
	inWorld(t, steady(), chatLines("", "m", 100), func(t *testing.T, w *world) {
		w.fault, w.wait = throttle, 5*time.Minute
		s, took := w.run()
		require.Len(t, s.Stops, 1)
		assert.Equal(t, Outage, s.Stops[0].Reason)
		assert.InDelta(t, 600, time.Until(s.Stops[0].Until).Seconds(), 5)
		assert.Less(t, took, 5*time.Second)
	})
}

func TestAFlakyProviderLosesNothing(t *testing.T) {
	testproc.SkipIfShort(t)
	inWorld(t, steady(), chatLines("", "m", 1000), func(_ *testing.T, w *world) {
		// A quarter of the attempts fail. Each request's are fixed, so the order of calls has no say.
		var mu sync.Mutex
		failures := make(map[string]int)
		for i := 1; i <= 1000; i++ {
			failures[fmt.Sprint(i)] = bits.TrailingZeros(uint(i)) / 2
		}
		w.fault = replying(500, "{}").when(func(prompt, _ string) bool {
			mu.Lock()
			defer mu.Unlock()
			failures[prompt]--
			return failures[prompt] >= 0
		})
		w.run()
		w.requireComplete()
	})
}

func TestAStrayDenialStopsNothing(t *testing.T) {
	for _, f := range []fault{deadKey, noCredit} {
		inWorld(t, steady(), chatLines("", "m", 200), func(_ *testing.T, w *world) {
			var once atomic.Bool
			w.fault = f.when(func(prompt, _ string) bool { return prompt == "100" && !once.Swap(true) })
			w.run()
			w.requireComplete()
		})
	}
}

func TestBadRequestsFailAndAreTriedByTheNextRun(t *testing.T) {
	for cause, c := range map[string]struct {
		fault
		within time.Duration
	}{
		"HTTP 400 too_long": {replying(400, `{"error":{"code":"too_long","message":"secret"}}`), 0},
		"HTTP 403":          {replying(403, `the secret of `+testKey), 0},
		"HTTP 307":          {replying(307, "", "Location", "https://elsewhere.test"), 0},
		"HTTP 500":          {replying(500, "{}"), time.Minute},
		"HTTP 504":          {replying(504, "<html>"), time.Minute},

		"HTTP 200, with an answer that is not JSON": {replying(200, "<html>"), 0},
		"the server closed the connection":          {failing(io.EOF), time.Minute},
	} {
		t.Run(cause, func(t *testing.T) {
			input := chatLines("a", "m", 20) + chatLines("bad", "m", 4) + chatLines("b", "m", 100) + chatLine("bad-last", "m")
			inWorld(t, steady(), input, func(t *testing.T, w *world) {
				w.fault = c.forBad()
				s, took := w.run()
				assert.Equal(t, []Failure{{cause, 5, 21}}, s.Failures)
				assert.Empty(t, s.Stops)
				assert.Less(t, took, 15*time.Second+c.within)
				assert.Len(t, idsIn(t, w.output), 120)
				assert.ElementsMatch(t, []string{"bad1", "bad2", "bad3", "bad4", "bad-last"}, idsIn(t, sibling(w.output, "failed")))
				assert.NotContains(t, readFile(t, sibling(w.output, "failed")), testKey)

				s, _ = w.run()
				assert.Equal(t, 5, s.Failed)
				assert.Len(t, idsIn(t, sibling(w.output, "failed")), 5)

				w.fault = nil
				w.run()
				w.requireComplete()
				assert.Equal(t, 125, w.provider.Counts().Accepted)
			})
		})
	}
}

func TestManyRequestsThatBreakTheServerDoNotPassForAnOutage(t *testing.T) {
	testproc.SkipIfShort(t)
	var input strings.Builder
	for i := range 100 {
		input.WriteString(chatLines(fmt.Sprint(i, "-"), "m", 4) + chatLine(fmt.Sprint("bad", i), "m"))
	}
	input.WriteString(chatLines("last", "m", 50))
	for status, within := range map[int]time.Duration{500: 4 * time.Minute, 503: 10 * time.Minute} {
		inWorld(t, steady(), input.String(), func(t *testing.T, w *world) {
			w.fault = replying(status, "{}").forBad()
			for range 2 {
				s, took := w.run()
				w.resolver = pacelinetest.NewResolver(t, resolver.Config{}) // a new process has a new breaker
				assert.Equal(t, 100, s.Failed, status)
				assert.Less(t, took, within, status)
			}
		})
	}
}

func TestAStopFailsNoRequest(t *testing.T) {
	for name, c := range map[string]struct {
		fault
		from, within time.Duration
		reason       Reason
		cause        string
	}{
		"a dead key": {deadKey, 5 * time.Second, 10 * time.Second, KeyRejected, "HTTP 401 invalid_api_key"},
		"no credit":  {noCredit, 0, 5 * time.Second, QuotaSpent, "no credit left (HTTP 429 insufficient_quota)"},
		// Calls in flight are still answered, so this may take the test that comes after 30 s.
		"credit runs out":  {noCredit, 5 * time.Second, 7*time.Second + recheckWithin + longestTurn, QuotaSpent, "no credit left (HTTP 429 insufficient_quota)"},
		"an unknown host":  {noHost, 0, time.Second, Misdirected, "lookup llm.test: no such host"},
		"an endless break": {refused, 5 * time.Second, 6 * time.Minute, Outage, "dial tcp: " + syscall.ECONNREFUSED.Error()},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, steady(), chatLines("", "m", 400), func(t *testing.T, w *world) {
				w.fault, w.wait = c.between(c.from, forever), 5*time.Minute
				s, took := w.run()
				require.Len(t, s.Stops, 1)
				assert.Equal(t, c.reason, s.Stops[0].Reason)
				assert.Equal(t, c.cause, s.Stops[0].Cause)
				assert.Zero(t, s.Failed)
				assert.Less(t, took, c.within)
				assert.Equal(t, w.provider.Counts().Accepted, s.Answered, "calls in flight end")

				w.fault = nil // and the shared state may still say otherwise
				w.run()
				w.requireComplete()
				assert.Equal(t, 400, w.provider.Counts().Accepted)
			})
		})
	}
}

func TestASpentBudgetStops(t *testing.T) {
	input := strings.ReplaceAll(chatLines("", "m", 100), `"messages"`, `"max_tokens":10,"messages"`) // a cent each
	inWorld(t, steady(), input, func(t *testing.T, w *world) {
		w.ctx = paceline.WithBudget(w.ctx, resolver.Budget{Name: "b", Dollars: 0.40})
		s, _ := w.run()
		require.Len(t, s.Stops, 1)
		assert.Equal(t, BudgetSpent, s.Stops[0].Reason)
		assert.Equal(t, 40, s.Answered)
		assert.Zero(t, s.Failed)
	})
}

func TestModelsDoNotHoldUpOneAnother(t *testing.T) {
	input := chatLines("a", "down", 400) + chatLines("b", "unknown", 400) + chatLines("c", "m", 50)
	inWorld(t, &pacelinetest.Provider{Latency: time.Second}, input, func(t *testing.T, w *world) {
		faults := map[string]fault{"down": replying(503, "{}"), "unknown": replying(404, `{"error":{"code":"model_not_found"}}`)}
		w.fault = func(prompt, model string) (*http.Response, error) {
			if f := faults[model]; f != nil {
				return f(prompt, model)
			}
			return nil, nil
		}
		w.wait = time.Minute
		w.during = func(r *Runner) {
			time.Sleep(30 * time.Second)
			assert.Equal(t, 50, r.Status().Answered)
			assert.Equal(t, "HTTP 503", r.Status().Trouble)
		}
		s, _ := w.run()
		require.Len(t, s.Stops, 2)
		assert.Equal(t, []Reason{Outage, Misdirected}, []Reason{s.Stops[0].Reason, s.Stops[1].Reason})
		assert.GreaterOrEqual(t, s.Failed, 50)
		assert.Less(t, s.Failed, 200, "only the calls in flight at the stop fail with those")
	})
}

func TestDrainLetsCallsInFlightEnd(t *testing.T) {
	inWorld(t, &pacelinetest.Provider{RPM: 600, Burst: 10, Latency: 5 * time.Second}, chatLines("", "m", 600), func(t *testing.T, w *world) {
		var sent int64
		w.during = func(r *Runner) {
			time.Sleep(20*time.Second + 33*time.Millisecond)
			assert.Equal(t, 256, r.Status().Waiting, "the rest of the file is still unread")
			r.Drain()
			sent = w.attempts.Load()
			assert.Greater(t, r.Status().InFlight, 20)
		}
		s, took := w.run()
		assert.InDelta(t, 25, took.Seconds(), 0.2)
		assert.Equal(t, sent, w.attempts.Load())
		assert.Equal(t, w.provider.Counts().Accepted, s.Answered)
		assert.Equal(t, Status{Answered: s.Answered}, s)
	})
}

func TestCancellationFailsNoRequest(t *testing.T) {
	inWorld(t, &pacelinetest.Provider{Latency: time.Minute}, chatLines("", "m", 600), func(t *testing.T, w *world) {
		ctx, cancel := context.WithTimeout(w.ctx, time.Second)
		defer cancel()
		w.ctx = ctx
		s, took := w.run()
		assert.Equal(t, time.Second, took)
		assert.Equal(t, Status{}, s)
	})
}

func TestAnOutputThatCannotBeWrittenStopsTheRun(t *testing.T) {
	inWorld(t, steady(), "", func(t *testing.T, w *world) {
		in := checked(t, chatLines("", "m", 600))
		out, err := OpenOutput(w.ctx, w.output, in)
		require.NoError(t, err)
		defer out.Close()
		out.answers.err = syscall.ENOSPC
		runner := w.newRunner()
		require.ErrorIs(t, runner.Run(w.ctx, in, out), syscall.ENOSPC)
		assert.Zero(t, runner.Status().Answered)
		assert.Less(t, w.attempts.Load(), int64(30))
	})
}
