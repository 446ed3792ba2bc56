//go:build unix

package faults

import (
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/memstore"
	"github.com/paceline-go/paceline/resolver"
)

// A slowStore is a store in memory whose rounds can be made to time out after 2 s.
type slowStore struct {
	memstore.Store
	slow     atomic.Bool
	timeouts atomic.Int64
}

func (s *slowStore) Sync(ctx context.Context, requests []store.SyncRequest, results []store.SyncResult) error {
	switch {
	case !s.slow.Load():
		return s.Store.Sync(ctx, requests, results)
	case requests[0].NoWait:
		return store.ErrWouldBlock
	}
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	<-ctx.Done()
	s.timeouts.Add(1)
	return ctx.Err()
}

// outage runs a fleet whose instances always have a call waiting, and makes its store slow
// for two minutes. It returns the calls that were made meanwhile.
func outage(t *testing.T, instances int, config resolver.Config, llm *fakellm.Provider) (calls int) {
	t.Helper()
	s := new(slowStore)
	for range instances {
		keepBusy(t, connect(t, s, llm, config), 1)
	}
	time.Sleep(10 * time.Second)
	before := llm.Stats().Accepted
	s.slow.Store(true)
	time.Sleep(2 * time.Minute)
	s.slow.Store(false)
	calls = llm.Stats().Accepted - before

	assert.Less(t, int(s.timeouts.Load()), 20*instances, "tries back off, and do not follow one another every 2 s")
	time.Sleep(25 * time.Second)
	return calls
}

func TestACapHoldsAmongMoreInstancesThanSlots(t *testing.T) {
	const instances, limit, latency = 150, 30, 2 * time.Second
	for name, caps := range map[string]setup{"total": {Total: limit}, "pool": {Pool: limit}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			synctest.Test(t, func(t *testing.T) {
				llm := fakellm.New(fakellm.Config{Latency: latency, LatencySpread: latency / 2})
				calls := outage(t, instances, caps.config(), llm)
				assert.InDelta(t, limit/2, float64(calls)*latency.Seconds()/120, 3, "the mean of the calls in flight")

				// The turns are random, so they can pass the cap briefly, but never by much.
				synctest.Wait()
				assert.LessOrEqual(t, llm.Stats().PeakInFlight, limit*4/3)
				assert.Equal(t, limit, llm.Stats().InFlight, "the whole cap is in use again")
			})
		})
	}
}

func TestARateHoldsAmongMoreInstancesThanItsBurst(t *testing.T) {
	testproc.SkipIfShort(t)
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		config := new(setup).config()
		config.ProviderLimits.Overrides[0].RPM, config.ProviderLimits.Overrides[0].Burst = 60, 4
		llm := fakellm.New(fakellm.Config{Latency: time.Second})
		assert.InDelta(t, 120, outage(t, 100, config, llm), 25)
		assert.Less(t, llm.Stats().PeakInFlight, 20, "the instances do not all begin with a call")
	})
}

// A fleet that has found a provider roomy must not fall back to its first guesses.
func TestAnOutageKeepsWhatProbingHasReached(t *testing.T) {
	testproc.SkipIfShort(t)
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		const instances, latency = 50, 2 * time.Second
		calls := outage(t, instances, resolver.Config{}, fakellm.New(fakellm.Config{Latency: latency}))
		assert.Greater(t, calls, instances*120/2*9/10)
	})
}

// A watchedStore is a store in memory that counts the writes of learned state.
type watchedStore struct {
	memstore.Store
	writes atomic.Int64
}

func (s *watchedStore) Sync(ctx context.Context, requests []store.SyncRequest, results []store.SyncResult) error {
	err := s.Store.Sync(ctx, requests, results)
	if err == nil && requests[0].NewVersion != 0 && !results[0].Stale {
		s.writes.Add(1)
	}
	return err
}

// Each write costs every other instance a round.
func TestALargeFleetAtItsQuotaSeldomWritesWhatItLearns(t *testing.T) {
	testproc.SkipIfShort(t)
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		const instances, rpm, seconds = 400, 3000, 20
		s := new(watchedStore)
		llm := fakellm.New(fakellm.Config{Latency: 50 * time.Millisecond, Quotas: []fakellm.Quota{{Limit: rpm, Capacity: rpm / 60}}})
		for range instances {
			keepBusy(t, connect(t, s, llm, resolver.Config{}), 1)
		}
		time.Sleep(10 * time.Second)
		writes, calls := s.writes.Load(), llm.Stats().Accepted
		time.Sleep(seconds * time.Second)
		assert.LessOrEqual(t, int(s.writes.Load()-writes), seconds/2+1, "one in 2 s")
		assert.InEpsilon(t, rpm*seconds/60, llm.Stats().Accepted-calls, 0.05)
	})
}

// A slowLink is a way to Redis that can delay its answers. It counts connections.
type slowLink struct {
	url    string
	delay  atomic.Int64
	dialed atomic.Int64
}

func newSlowLink(t *testing.T, server *testproc.RedisServer) *slowLink {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	l := &slowLink{url: "redis://" + listener.Addr().String()}
	var wg sync.WaitGroup
	t.Cleanup(func() {
		listener.Close()
		wg.Wait()
	})
	wg.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			l.dialed.Add(1)
			wg.Go(func() { l.serve(client, server.Addr) })
		}
	})
	return l
}

func (l *slowLink) serve(client net.Conn, addr string) {
	defer client.Close()
	redis, err := new(net.Dialer).DialContext(context.Background(), "tcp", addr)
	if err != nil {
		return
	}
	go func() {
		defer redis.Close()
		_, _ = io.Copy(redis, client) // until either side hangs up
	}()
	for buffer := make([]byte, 4096); err == nil; {
		var n int
		n, err = redis.Read(buffer)
		time.Sleep(time.Duration(l.delay.Load()))
		_, _ = client.Write(buffer[:n]) // a client that has gone ends the reads too
	}
}

func TestASlowRedisDoesNotLiftTheCap(t *testing.T) {
	const instances, limit, slowFor = 100, 10, 6 * time.Second
	testproc.SkipIfShort(t)
	t.Parallel()
	link := newSlowLink(t, testproc.Redis(t))
	llm := fakellm.New(fakellm.Config{Latency: 200 * time.Millisecond})
	var lost, back atomic.Int64
	for i := range instances {
		config := (&setup{Name: strconv.Itoa(i), Pool: limit, URL: link.url + "?read_timeout=1s"}).config()
		config.Logger = slog.New(slog.DiscardHandler)
		config.OnEvent = func(e resolver.Event) {
			switch e.(type) {
			case resolver.StoreLost:
				lost.Add(1)
			case resolver.StoreBack:
				back.Add(1)
			}
		}
		r, err := resolver.New(config)
		require.NoError(t, err)
		t.Cleanup(func() { _ = r.Close() })
		keepBusy(t, &http.Client{Transport: &paceline.Transport{Resolver: r, Base: llm}}, 1)
	}
	require.Eventually(t, func() bool { return llm.Stats().Accepted > 2*instances }, patience, 10*time.Millisecond)

	dialed, accepted := link.dialed.Load(), llm.Stats().Accepted
	link.delay.Store(int64(1500 * time.Millisecond))
	time.Sleep(slowFor)
	link.delay.Store(0)
	dialed, accepted = link.dialed.Load()-dialed, llm.Stats().Accepted-accepted
	require.Eventually(t, func() bool { return back.Load() == lost.Load() }, patience, 10*time.Millisecond)

	peak := llm.Stats().PeakInFlight
	t.Logf("%d instances lost Redis, dialed it %d times and made %d calls, at most %d at once", lost.Load(), dialed, accepted, peak)
	assert.Greater(t, int(lost.Load()), instances/2)
	assert.Positive(t, accepted)
	assert.LessOrEqual(t, peak, 2*limit, "one call for each instance would be ten times the cap")
	assert.LessOrEqual(t, int(dialed), 4*instances)
}
