// Package fakellm simulates an LLM provider that enforces its limits.
//
// A [Provider] speaks the OpenAI, Anthropic and Gemini dialects, chosen by the path of each
// request. Serve it as an [http.Handler] for real processes, or use it as an in-memory
// [http.RoundTripper], which also works in virtual time.
//
// Its replies are truthful. Rate-limit headers describe the moment just after the request
// arrived and was charged. A reset is the time until the quota is whole again, and a hint is
// the time until the refused request fits. Both assume that nobody else takes anything
// meanwhile, and are rounded up to what the dialect can express.
package fakellm

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"net/http"
	"sync"
	"time"
)

// A Provider is a simulated LLM service. It is safe for concurrent use and runs no goroutine
// of its own, so there is nothing to close.
type Provider struct {
	cfg   Config
	err   error // what is wrong with cfg
	start time.Time
	slots chan struct{} // holds one for each call that is served; nil without Config.Slots

	mu        sync.Mutex
	meters    []meter
	script    []Reply
	outage    int
	cache     map[uint64]cacheEntry
	stats     Stats
	latencies *rand.Rand
	delays    *rand.Rand
}

// Stats counts what a provider has seen. Each request that arrives is counted in exactly one
// of Accepted, Refused, Failed and Scripted.
type Stats struct {
	Accepted int
	Refused  int // by a quota or the concurrency limit
	Failed   int // by an outage, an unknown path or an oversized body
	Scripted int

	// Abandoned counts the accepted calls whose client left before the end.
	Abandoned int
	// InputTokens is counted when a call is accepted, and OutputTokens when it ends. An
	// abandoned call has produced output in proportion to the time that it ran.
	InputTokens, OutputTokens int
	// CacheReads and CacheWrites are the parts of InputTokens that met the cache.
	CacheReads, CacheWrites int

	// InFlight counts accepted calls until just before their last byte is written, or until
	// their client leaves. So a client that keeps to a cap is never seen above it.
	InFlight     int
	PeakInFlight int
}

// An Outcome is the fate of a request.
type Outcome int

// The outcomes, as counted in [Stats].
const (
	Accepted Outcome = iota
	Refused
	Failed
	Scripted
)

// An Event describes the arrival of one request.
type Event struct {
	Time        time.Time
	Outcome     Outcome
	Model       string
	InputTokens int
	// Wait is the time until a request refused by a quota fits, whether or not it was told.
	Wait time.Duration
	// Request has had its body read, and must not be changed.
	Request *http.Request
}

// A Reply is a scripted answer. It is sent whatever the path, and charges no quota.
type Reply struct {
	// Status defaults to 200.
	Status int
	// Header gains a Content-Type of application/json if it has none.
	Header http.Header
	// Body defaults, for a status of 400 or more, to the dialect's error for that status.
	Body string
	// Delay passes before anything is sent.
	Delay time.Duration
	// Drop breaks the connection: after the Status and Body if either is set, and
	// otherwise before any answer.
	Drop bool
}

// New returns a provider whose quotas start now; under testing/synctest, call it inside the
// bubble. If cfg is not valid, every request fails with the error from [Config.Validate].
func New(cfg Config) *Provider {
	p := &Provider{
		cfg:       cfg,
		err:       cfg.Validate(),
		start:     time.Now(),
		latencies: rand.New(rand.NewPCG(cfg.Seed, 1)),
		delays:    rand.New(rand.NewPCG(cfg.Seed, 2)),
	}
	p.cfg.CharsPerToken = cmp.Or(cfg.CharsPerToken, 4)
	p.cfg.OutputTokens = cmp.Or(cfg.OutputTokens, 16)
	p.cache = make(map[uint64]cacheEntry)
	if cfg.Slots > 0 {
		p.slots = make(chan struct{}, cfg.Slots)
	}
	if p.err == nil {
		for _, q := range cfg.Quotas {
			p.meters = append(p.meters, newMeter(q))
		}
	}
	return p
}

// Stats returns the counts so far.
func (p *Provider) Stats() Stats {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.stats
}

// ResetPeak starts PeakInFlight again from the calls now in flight.
func (p *Provider) ResetPeak() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stats.PeakInFlight = p.stats.InFlight
}

// Script queues replies for the next requests, one each, ahead of outages and normal service.
func (p *Provider) Script(replies ...Reply) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.script = append(p.script, replies...)
}

// SetOutage answers every new request with status and the dialect's error body for it.
// Zero restores service.
func (p *Provider) SetOutage(status int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.outage = status
}

// SetLimit changes the limit of a quota from now on. A window keeps what was used. A bucket's
// capacity changes in proportion, and it keeps what it holds as far as that fits.
func (p *Provider) SetLimit(quota, limit int) error {
	if limit <= 0 {
		return fmt.Errorf("fakellm: a limit of %d is not positive", limit)
	}
	return p.adjust(quota, func(m *meter) { m.setLimit(limit) })
}

// SetNeighbour adds an uncoordinated client that takes perWindow units of a quota in each of
// its windows, evenly. It goes without while the quota is empty, and does not catch up later.
// Zero removes it.
func (p *Provider) SetNeighbour(quota int, perWindow float64) error {
	if !(perWindow >= 0) || math.IsInf(perWindow, 0) {
		return fmt.Errorf("fakellm: %v is not a rate for a neighbour", perWindow)
	}
	return p.adjust(quota, func(m *meter) { m.neighbour = perWindow })
}

func (p *Provider) adjust(quota int, change func(*meter)) error {
	if p.err != nil {
		return p.err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if quota < 0 || quota >= len(p.meters) {
		return fmt.Errorf("fakellm: no quota %d among the %d configured", quota, len(p.meters))
	}
	p.advanceLocked()
	change(&p.meters[quota])
	return nil
}

// advanceLocked brings the meters up to date. Reading the clock under the lock keeps them
// from ever seeing it go back.
func (p *Provider) advanceLocked() time.Duration {
	now := time.Since(p.start)
	for i := range p.meters {
		p.meters[i].advance(now)
	}
	return now
}
