package resolver_test

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/resolver"
)

func BenchmarkAcquireAndRelease(b *testing.B) {
	r, ctx := open(b, resolver.Config{Coordinator: alone()}), b.Context()
	b.ReportAllocs()
	for b.Loop() {
		p, err := r.Acquire(ctx, local)
		if err != nil {
			b.Fatal(err)
		}
		p.Release()
	}
}

// A crowd is callers that queue for one slot, each again as soon as it has had it.
type crowd struct {
	r       *resolver.Resolver
	permit  *resolver.Permit
	permits chan *resolver.Permit
	callers sync.WaitGroup
	cancel  context.CancelFunc
}

// newCrowd returns a crowd of n, and the heap that their waiting takes.
func newCrowd(b *testing.B, n int) (c *crowd, bytes float64) {
	b.Helper()
	var queued atomic.Int64
	config := resolver.Config{MaxTotalLLM: 1, Coordinator: coordinator.Config{Store: coordinator.NewMemoryStore()}, OnEvent: func(e resolver.Event) {
		if _, ok := e.(resolver.Queued); ok {
			queued.Add(1)
		}
	}}
	ctx, cancel := context.WithCancel(b.Context())
	c = &crowd{r: open(b, config), permits: make(chan *resolver.Permit, 1), cancel: cancel}
	var err error
	c.permit, err = c.r.Acquire(ctx, local)
	require.NoError(b, err)

	gate := make(chan struct{})
	for range n {
		c.callers.Go(func() {
			for <-gate; ; {
				p, err := c.r.Acquire(ctx, local)
				if err != nil {
					return
				}
				c.permits <- p
			}
		})
	}
	before := liveHeap()
	close(gate)
	require.Eventually(b, func() bool { return queued.Load() == int64(n) }, time.Minute, time.Millisecond)
	return c, liveHeap() - before
}

func liveHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// serve returns the nanoseconds that one admission takes, and sends the crowd home.
func (c *crowd) serve() float64 {
	const admissions = 100_000
	start := time.Now()
	for range admissions {
		c.permit.Release()
		c.permit = <-c.permits
	}
	took := time.Since(start)
	c.cancel()
	c.callers.Wait()
	return float64(took) / admissions
}

// BenchmarkLongQueue compares 100,000 waiting calls, the default bound, with 100.
func BenchmarkLongQueue(b *testing.B) {
	for b.Loop() {
		few, _ := newCrowd(b, 100)
		short := few.serve()
		many, bytes := newCrowd(b, 100_000)
		_, err := many.r.Acquire(b.Context(), local)
		require.ErrorIs(b, err, resolver.ErrQueueFull)
		long := many.serve()

		b.ReportMetric(short, "ns/admission-of-100")
		b.ReportMetric(long, "ns/admission-of-100k")
		b.ReportMetric(long/short, "ratio")
		b.ReportMetric(bytes/1e6, "MB/100k")
	}
}
