//go:build unix

package faults

import (
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/resolver"
)

// These benchmarks run each fleet for a fixed time, so give them -benchtime 1x.
var (
	fleetSizes = flag.String("instances", "", "the sizes of the fleets in benchmarks, such as 16,1000")
	fleetRPM   = flag.Int("rpm", 30_000, "the calls a minute of the fleets on Redis")
	window     = flag.Duration("window", 5*time.Second, "how long each fleet is measured")
)

func sizes(b *testing.B, usual ...int) []int {
	b.Helper()
	if *fleetSizes == "" {
		return usual
	}
	var chosen []int
	for text := range strings.SplitSeq(*fleetSizes, ",") {
		n, err := strconv.Atoi(text)
		require.NoError(b, err)
		chosen = append(chosen, n)
	}
	return chosen
}

// newCaller returns the client of a new instance, and counts in lost how often that loses its store.
func newCaller(s *setup, llm *fakellm.Provider, lost *atomic.Int64) (*http.Client, *resolver.Resolver, error) {
	config := s.config()
	config.Logger = slog.New(slog.DiscardHandler)
	config.OnEvent = func(e resolver.Event) {
		if _, ok := e.(resolver.StoreLost); ok {
			lost.Add(1)
		}
	}
	r, err := resolver.New(config)
	return &http.Client{Transport: &paceline.Transport{Resolver: r, Base: llm}}, r, err
}

// BenchmarkFleetOnRedis gives Redis's CPU time for a call as the fleet grows. The instances
// share this process, and each has connections of its own. Calls last 200 ms.
func BenchmarkFleetOnRedis(b *testing.B) {
	for _, load := range []string{"free", "waiting"} {
		for _, n := range sizes(b, 16, 64, 256, 1000) {
			b.Run(fmt.Sprintf("%s/%d", load, n), func(b *testing.B) { benchmarkRedis(b, n, load == "waiting") })
		}
	}
}

// benchmarkRedis offers calls at a steady rate. Or, with waiting, every instance always has
// a call waiting, and a cap on calls at once sets the rate.
func benchmarkRedis(b *testing.B, instances int, waiting bool) {
	b.Helper()
	const latency = 200 * time.Millisecond
	server, llm := testproc.Redis(b, "--tcp-backlog", "4096"), fakellm.New(fakellm.Config{Latency: latency})
	// With so many instances in one process, a short timeout would measure this process and not Redis.
	s := setup{URL: server.URL + "?read_buffer_size=4096&write_buffer_size=4096&read_timeout=1m&dial_timeout=1m", LockTimeout: time.Minute}
	if waiting {
		s.Pool = int(float64(*fleetRPM) * latency.Minutes())
	}

	var (
		lost    atomic.Int64
		running sync.WaitGroup
		clients []*http.Client
	)
	ctx, stop := context.WithCancel(b.Context())
	defer running.Wait()
	defer stop()
	for range instances {
		client, r, err := newCaller(&s, llm, &lost)
		require.NoError(b, err)
		require.NoError(b, r.Coordinator().Register(ctx))
		b.Cleanup(func() { _ = r.Close() })
		clients = append(clients, client)
	}

	if waiting {
		for i := range max(instances, 3*s.Pool) {
			running.Go(func() {
				time.Sleep(rand.N(2 * time.Second))
				for ctx.Err() == nil {
					_ = post(ctx, clients[i%instances], openAI, "", false) // failures show in the rate
				}
			})
		}
	} else {
		running.Go(func() {
			for next := time.Now(); ctx.Err() == nil; next = next.Add(time.Minute / time.Duration(*fleetRPM)) {
				time.Sleep(time.Until(next))
				running.Go(func() { _ = post(ctx, clients[rand.N(instances)], openAI, "", false) })
			}
		})
	}
	time.Sleep(5 * time.Second)

	cpu, calls, began := -server.CPU(), -llm.Stats().Accepted, time.Now()
	time.Sleep(*window)
	cpu, calls = cpu+server.CPU(), calls+llm.Stats().Accepted
	took := time.Since(began)
	report(b, took, cpu, calls, lost.Load())
	b.ReportMetric(100*cpu.Seconds()/took.Seconds(), "%core")
	b.ReportMetric(float64(llm.Stats().PeakInFlight), "peak")
}

func report(b *testing.B, took, cpu time.Duration, calls int, lost int64) {
	b.Helper()
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(1000*cpu.Seconds()/float64(calls), "cpu-ms/call")
	b.ReportMetric(float64(calls)/took.Minutes(), "calls/min")
	b.ReportMetric(float64(lost), "stores-lost")
}

// BenchmarkFleetOnADirectory gives the CPU time that all processes together spend on a call.
// Each always has one waiting for a cap of 4, and calls last 50 ms.
func BenchmarkFleetOnADirectory(b *testing.B) {
	for _, n := range sizes(b, 16, 200) {
		b.Run(strconv.Itoa(n), func(b *testing.B) {
			text, err := json.Marshal(setup{Path: filepath.Join(b.TempDir(), "state"), Total: 4})
			require.NoError(b, err)
			var callers []*testproc.Process
			for range n {
				callers = append(callers, testproc.Start(b, "caller", setupVariable+"="+string(text)))
			}
			read := func() (sum callerUsage) {
				for _, p := range callers {
					p.Send("usage")
				}
				for _, p := range callers {
					var u callerUsage
					require.NoError(b, json.Unmarshal([]byte(p.ReadLine()), &u))
					sum = callerUsage{sum.CPU + u.CPU, sum.Calls + u.Calls, sum.Lost + u.Lost}
				}
				return sum
			}
			read()
			time.Sleep(3 * time.Second)
			before, began := read(), time.Now()
			time.Sleep(*window)
			after := read()
			report(b, time.Since(began), after.CPU-before.CPU, after.Calls-before.Calls, after.Lost)
		})
	}
}

// A callerUsage is what a process has done since it started.
type callerUsage struct {
	CPU   time.Duration
	Calls int
	Lost  int64
}

// callInALoop is a process that makes one call after another, and answers each line with its usage.
func callInALoop(parent *testproc.Child) error {
	var (
		s    setup
		lost atomic.Int64
	)
	if err := json.Unmarshal([]byte(os.Getenv(setupVariable)), &s); err != nil {
		return err
	}
	llm := fakellm.New(fakellm.Config{Latency: 50 * time.Millisecond})
	client, _, err := newCaller(&s, llm, &lost)
	if err != nil {
		return err
	}
	go func() {
		for post(context.Background(), client, openAI, "", false) == nil { //nolint:revive // the call is all the work
		}
	}()
	for {
		parent.ReadLine()
		var used syscall.Rusage
		if err := syscall.Getrusage(syscall.RUSAGE_SELF, &used); err != nil {
			return err
		}
		text, err := json.Marshal(callerUsage{time.Duration(used.Utime.Nano() + used.Stime.Nano()), llm.Stats().Accepted, lost.Load()})
		if err != nil {
			return err
		}
		parent.Send(string(text))
	}
}
