package proxy

import (
	"cmp"
	"net/http"
	"sync"
	"time"

	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/resolver"
)

// statusCanceled counts a request that ended before it had an answer, as nginx does.
const statusCanceled = 499

// queueBounds are the upper bounds of the histogram of waits, in seconds.
var queueBounds = [...]float64{0.001, 0.01, 0.1, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300}

// Metrics count what a proxy does. The zero value is ready to use. They are kept by upstream,
// provider and target, which clients cannot add to, and not by model or tenant, which they can.
type Metrics struct {
	mu        sync.Mutex
	upstreams map[string]*upstreamCounts
	providers map[string]*providerCounts
	targets   map[string]*targetCounts
	storeLost bool
	tls       bool
}

type upstreamCounts struct {
	active   int
	statuses map[int]int
	problems map[string]int // by code

	throttled int // answered with the upstream's 429
	refused   int // by the proxy

	queued      time.Duration
	longest     time.Duration
	queuedUnder [len(queueBounds)]int
	answers     int
}

type providerCounts struct {
	waits, throttled, failed int
	input, output            int
	dollars                  float64
}

type targetCounts struct {
	attempts int
	out      bool // at its last change, for any model
}

func (m *Metrics) upstreamLocked(u Upstream) *upstreamCounts {
	name := cmp.Or(u.Name, u.URL.Host)
	if m.upstreams == nil {
		m.upstreams = make(map[string]*upstreamCounts)
	}
	if m.upstreams[name] == nil {
		m.upstreams[name] = &upstreamCounts{statuses: make(map[int]int), problems: make(map[string]int)}
	}
	return m.upstreams[name]
}

func (m *Metrics) providerLocked(pool resolver.Pool) *providerCounts {
	if m.providers == nil {
		m.providers = make(map[string]*providerCounts)
	}
	if m.providers[pool.Provider] == nil {
		m.providers[pool.Provider] = new(providerCounts)
	}
	return m.providers[pool.Provider]
}

func (m *Metrics) targetLocked(name string) *targetCounts {
	if m.targets == nil {
		m.targets = make(map[string]*targetCounts)
	}
	if m.targets[name] == nil {
		m.targets[name] = new(targetCounts)
	}
	return m.targets[name]
}

// begin counts a request as active until end is called.
func (m *Metrics) begin(u Upstream) (end func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	counts := m.upstreamLocked(u)
	counts.active++
	return func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		counts.active--
	}
}

// answered counts a response. Its code is empty unless it is a problem of the proxy's own.
func (m *Metrics) answered(u Upstream, status int, code string, queued time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	counts := m.upstreamLocked(u)
	counts.answers++
	counts.statuses[status]++
	if code != "" {
		counts.problems[code]++
	}
	switch {
	case code == "" && status == http.StatusTooManyRequests:
		counts.throttled++
	case code != "" && status != http.StatusBadGateway:
		counts.refused++
	}
	counts.queued += queued
	counts.longest = max(counts.longest, queued)
	for i, bound := range queueBounds {
		if queued.Seconds() <= bound {
			counts.queuedUnder[i]++
		}
	}
}

func (m *Metrics) sawTLS() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.tls = true
}

// Observe counts an event of the proxy's Resolver.
func (m *Metrics) Observe(event resolver.Event) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch e := event.(type) {
	case resolver.Queued:
		m.providerLocked(e.Pool).waits++
	case resolver.Retrying:
		if e.Throttled {
			m.providerLocked(e.Pool).throttled++
		} else {
			m.providerLocked(e.Pool).failed++
		}
	case resolver.Finished:
		counts := m.providerLocked(e.Pool)
		counts.input += e.InputTokens
		counts.output += e.OutputTokens
		counts.dollars += e.Dollars
	case resolver.Routed:
		m.targetLocked(e.Target).attempts++
	case resolver.TargetChanged:
		m.targetLocked(e.Target).out = e.Health != coordinator.Healthy
	case resolver.StoreLost:
		m.storeLost = true
	case resolver.StoreBack:
		m.storeLost = false
	}
}

// Totals sum the metrics over all upstreams.
type Totals struct {
	Calls, Waits int
	Longest      time.Duration // that a call was queued
	Refusals     int           // 429s from providers, and OwnRefusals
	OwnRefusals  int           // calls that the proxy would not send
	Tokens       int
	Dollars      float64
	TLS          bool // a client has tried to speak it, which the proxy does not
}

// Totals returns the sums so far.
func (m *Metrics) Totals() (t Totals) {
	m.mu.Lock()
	defer m.mu.Unlock()
	t.TLS = m.tls
	for _, counts := range m.upstreams {
		t.Calls += counts.answers
		t.Longest = max(t.Longest, counts.longest)
		t.Refusals += counts.throttled + counts.refused
		t.OwnRefusals += counts.refused
	}
	for _, counts := range m.providers {
		t.Waits += counts.waits + counts.throttled + counts.failed // a retry waits in the queue too
		t.Refusals += counts.throttled
		t.Tokens += counts.input + counts.output
		t.Dollars += counts.dollars
	}
	return t
}
