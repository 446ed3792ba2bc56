package sim

import (
	"fmt"
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/rig/fakellm"
)

// worldLength leaves the longest trouble over two minutes in which to be forgotten.
const worldLength = 6 * time.Minute

// A limit is the kind of limit that a world's load comes near.
type limit string

const (
	farOff        limit = "no limit near"
	bucketLimit   limit = "a bucket"
	perSecond     limit = "a bucket of a few seconds"
	fixedLimit    limit = "a fixed window"
	slidingLimit  limit = "a sliding window"
	tokenLimit    limit = "tokens"
	parallelLimit limit = "calls at once"
)

var (
	quotaLimits = []limit{bucketLimit, perSecond, fixedLimit, slidingLimit, tokenLimit}

	// Most programs are nowhere near a limit, so that case is drawn most often.
	anyButParallel = append([]limit{farOff, farOff, farOff}, quotaLimits...)
	anyLimit       = append([]limit{parallelLimit}, anyButParallel...)
)

// A world is a provider, a load and a trouble. It is only a description, which each
// client plays from the start.
type world struct {
	seed uint64

	limit    limit
	rate     float64 // the calls a second that the limit allows, or else that the load asks for
	provider fakellm.Config
	call     fakellm.Call

	instances int
	workers   int           // each makes one call after another
	arrivals  float64       // calls a second, at random times
	timeout   time.Duration // of each call; 0 for none

	// The rest is set by the trouble. Each part is optional.
	details     string
	from, until time.Duration                       // when it strikes
	fault       func(a *attempt) fault              // what befalls an attempt in that time
	begin, end  func(p *fakellm.Provider) error     // what befalls the provider
	idle        func(t time.Duration) time.Duration // how long the load still rests at t
	models      []string                            // which calls take in turn
	prompts     []int                               // their lengths, if those differ widely
	toolCalls   bool                                // each stream waits halfway for another call
	shedStatus  int                                 // replaces the provider's 429s
	poisoners   int                                 // callers that repeat a request which always fails
	slowCallers int                                 // callers of a slow server on another host
}

// newWorld draws the nth world of a trouble.
func newWorld(tr trouble, n int) *world {
	w := &world{seed: seedOf(tr.name, *seed, n)}
	d := newDice(w.seed, 0)
	w.drawProvider(d, tr.limits)
	w.drawLoad(d)
	w.from = d.seconds(40, 100)
	w.until = w.from + d.seconds(30, 120)
	tr.draw(w, d)
	return w
}

func (w *world) drawProvider(d dice, limits []limit) {
	w.limit = oneOf(d, limits...)
	w.rate = d.between(1, 6)
	w.call = fakellm.Call{
		BaseURL: "http://provider.test",
		Dialect: oneOf(d, fakellm.OpenAIChat, fakellm.OpenAIResponses, fakellm.Anthropic, fakellm.Anthropic, fakellm.Gemini),
		Stream:  d.chance(0.3),
	}
	latency := d.seconds(0.5, 10)
	w.provider = fakellm.Config{
		DisableHeaders: w.call.Dialect == fakellm.Gemini || d.chance(0.35),
		DisableHints:   d.chance(0.3),
		CharsPerToken:  charsPerToken,
		Latency:        latency, LatencySpread: latency / 2, FirstByte: 0.2,
		NetworkDelay: networkDelay, NetworkJitter: networkDelay,
		Seed: w.seed,
	}

	quota := fakellm.Quota{Limit: int(60 * w.rate)}
	switch w.limit {
	case farOff:
		quota.Limit *= 50
	case bucketLimit:
	case perSecond:
		quota.Capacity = int(math.Ceil(w.rate * d.between(2, 5)))
	case fixedLimit:
		quota.Shape = fakellm.FixedWindow
		quota.Phase = d.seconds(1, 59)
	case slidingLimit:
		quota.Shape = fakellm.SlidingWindow
	case tokenLimit:
		quota.Unit = fakellm.Tokens
		quota.Limit *= meanPrompt / charsPerToken
		if w.call.Dialect == fakellm.Anthropic {
			quota.Unit = fakellm.InputTokens
		}
	case parallelLimit:
		quota.Limit *= 50
		w.provider.Concurrency = max(2, int(w.rate*latency.Seconds()))
		w.rate = float64(w.provider.Concurrency) / latency.Seconds()
	}
	w.provider.Quotas = []fakellm.Quota{quota}
}

func (w *world) drawLoad(d dice) {
	w.instances = 1 + d.IntN(4)
	demand := w.rate
	if w.limit != farOff {
		demand *= d.between(0.7, 2.5)
	}
	if d.chance(0.5) {
		w.workers = max(2, int(math.Ceil(demand*w.provider.Latency.Seconds())))
		return
	}
	w.arrivals = demand
	w.timeout = max(d.seconds(15, 90), 4*w.provider.Latency)
}

// limitHidden reports whether there is a limit near that no header describes.
func (w *world) limitHidden() bool {
	return w.limit == parallelLimit || w.limit != farOff && w.provider.DisableHeaders
}

func (w *world) String() string {
	load := fmt.Sprintf("%d workers", w.workers)
	if w.arrivals > 0 {
		load = fmt.Sprintf("%.1f arrivals/s", w.arrivals)
	}
	dialect := [...]string{"chat", "responses", "embeddings", "Anthropic", "Gemini"}[w.call.Dialect]
	return fmt.Sprintf("%s, %.1f/s, calls of %v; %s, headers %t, hints %t, stream %t; %s in %d instances, timeout %v; from %v to %v: %s",
		w.limit, w.rate, w.provider.Latency,
		dialect, !w.provider.DisableHeaders, !w.provider.DisableHints, w.call.Stream,
		load, w.instances, w.timeout.Round(time.Second),
		w.from.Round(time.Second), w.until.Round(time.Second), w.details)
}
