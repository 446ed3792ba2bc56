package pacelinetest

import (
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/setting"
)

// A Provider is a simulated LLM service that enforces its limits. It speaks OpenAI's chat
// completions, responses and embeddings, Anthropic's messages and Gemini's generateContent,
// plain or streamed, by the path of each request. It accepts any host, key and model, and
// they all share its limits. Answers are filler text, with the usage.
//
// Use it as an [http.RoundTripper], which needs no network and works under synctest, or
// serve it as an [http.Handler].
//
// The zero value has no limits and answers at once. It is safe for concurrent use, and has
// nothing to close. Its fields must not change after its first use; if one is not valid,
// every request fails and says why.
type Provider struct {
	// RPM and TPM are requests and tokens a minute, and Concurrency is calls at once. Zero
	// means no limit. A request past one of them gets a 429 in the provider's own words.
	//
	// The rates start with a minute's worth in hand, and refill steadily. Four characters
	// of a prompt make a token. Input is charged when a call starts, and output when it ends.
	RPM, TPM, Concurrency int

	// Burst is how many requests may come at once under RPM. The default is all of them.
	Burst int

	// Latency is how long an accepted call takes. A stream's events are spread over it.
	Latency time.Duration

	// OutputTokens is the length of an answer, unless the request allows less. The
	// default is 16.
	OutputTokens int

	// HideLimits leaves out the rate-limit headers, and the limit and the time to wait
	// in a 429, as many gateways do.
	HideLimits bool

	// Slots is how many accepted calls are served at once, as by vLLM or Ollama. The others
	// are not refused: they wait in the provider's own queue, in order of arrival. Zero
	// means no limit.
	Slots int

	// PromptCache gives Anthropic's API a prompt cache. A prefix of 1,024 tokens or more that
	// ends at a block with cache_control is cached for 5 minutes, or the mark's hour, from its
	// last use. It can be read once the response that wrote it has begun, and reading it does
	// not count against TPM. With it, a stream begins after a tenth of Latency.
	PromptCache bool

	once sync.Once
	fake *fakellm.Provider
	err  error // what is wrong with the fields
}

// A Reply is an answer that a test dictates.
type Reply struct {
	Status int // the default is 200
	Header http.Header

	// Body defaults, for a status of 400 or more, to the provider's own error for it. That
	// for 402 says that there is no credit.
	Body string
}

// Counts says what a [Provider] has seen. Each request is in one of the first three.
type Counts struct {
	Accepted int // served within the limits
	Refused  int // by a limit
	Stubbed  int // answered by a Reply or an outage, or not understood

	InputTokens, OutputTokens int // of the accepted calls
	PeakInFlight              int // the most accepted calls at once, queued or served

	// CacheReads and CacheWrites are the parts of InputTokens that were read from the prompt
	// cache and written to it.
	CacheReads, CacheWrites int
}

// RoundTrip answers a request in memory.
func (p *Provider) RoundTrip(req *http.Request) (*http.Response, error) {
	p.once.Do(p.start)
	if p.err == nil {
		return p.fake.RoundTrip(req)
	}
	if req.Body != nil {
		req.Body.Close()
	}
	return nil, p.err
}

// ServeHTTP answers a request over a connection.
func (p *Provider) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	p.once.Do(p.start)
	if p.err != nil {
		http.Error(w, p.err.Error(), http.StatusBadRequest) // which clients do not retry
		return
	}
	p.fake.ServeHTTP(w, req)
}

// Script queues replies for the next requests, one each. They come before an outage, and
// use up no limit.
func (p *Provider) Script(replies ...Reply) {
	p.once.Do(p.start)
	for _, r := range replies {
		p.fake.Script(fakellm.Reply{Status: r.Status, Header: r.Header.Clone(), Body: r.Body})
	}
}

// SetOutage answers every request from now on as a [Reply] with that status would. Zero
// restores the service.
func (p *Provider) SetOutage(status int) {
	p.once.Do(p.start)
	p.fake.SetOutage(status)
}

// Counts returns the counts so far.
func (p *Provider) Counts() Counts {
	p.once.Do(p.start)
	s := p.fake.Stats()
	return Counts{
		Accepted: s.Accepted, Refused: s.Refused, Stubbed: s.Scripted + s.Failed,
		InputTokens: s.InputTokens, OutputTokens: s.OutputTokens, PeakInFlight: s.PeakInFlight,
		CacheReads: s.CacheReads, CacheWrites: s.CacheWrites,
	}
}

// start runs at the first use, so that the clock is that of a synctest bubble.
func (p *Provider) start() {
	config := fakellm.Config{
		Concurrency: max(p.Concurrency, 0), Latency: p.Latency, OutputTokens: p.OutputTokens,
		DisableHeaders: p.HideLimits, DisableHints: p.HideLimits,
		Slots: max(p.Slots, 0), Cache: p.PromptCache,
	}
	if p.PromptCache {
		config.FirstByte = 0.1
	}
	if p.RPM > 0 {
		config.Quotas = append(config.Quotas, fakellm.Quota{Unit: fakellm.Requests, Limit: p.RPM, Capacity: min(max(p.Burst, 0), p.RPM)})
	}
	if p.TPM > 0 {
		config.Quotas = append(config.Quotas, fakellm.Quota{Unit: fakellm.Tokens, Limit: p.TPM})
	}
	p.fake, p.err = fakellm.New(config), p.validate()
}

func (p *Provider) validate() error {
	for _, limit := range []struct {
		name  string
		value int
	}{{"RPM", p.RPM}, {"TPM", p.TPM}, {"Concurrency", p.Concurrency}, {"Burst", p.Burst}, {"Slots", p.Slots}} {
		if limit.value < 0 && limit.value != setting.Unlimited {
			return fmt.Errorf("pacelinetest: %s is %d; want a positive number, or 0 for no limit", limit.name, limit.value)
		}
	}
	switch {
	case p.Burst > 0 && p.RPM <= 0:
		return fmt.Errorf("pacelinetest: Burst is %d, but there is no RPM for it to apply to", p.Burst)
	case p.Latency < 0:
		return fmt.Errorf("pacelinetest: Latency is %v; want 0 or more", p.Latency)
	case p.OutputTokens < 0:
		return fmt.Errorf("pacelinetest: OutputTokens is %d; want a positive number, or 0 for the default", p.OutputTokens)
	}
	return nil
}
