package sim

import (
	"fmt"
	"maps"
	"math"
	"net/http"
	"strconv"
	"time"

	"github.com/paceline-go/paceline/internal/rig/fakellm"
)

// A trouble is a way in which a world departs from a clean quota and a steady load.
type trouble struct {
	name   string
	limits []limit // with which it can occur
	draw   func(w *world, d dice)
}

var troubles = []trouble{
	{"none", anyLimit, func(*world, dice) {}},
	{"random 429s", anyLimit, randomThrottles},
	{"incident", anyLimit, incident},
	{"degraded", anyLimit, degraded},
	{"outage", anyLimit, outage},
	{"flapping", anyLimit, flapping},
	{"recurring 429s", anyLimit, recurringThrottles},
	{"poisoned request", anyLimit, poisonedRequest},
	{"spent key", anyLimit, spentKey},
	{"stray header", anyLimit, strayHeader},
	{"two upstreams", anyLimit, twoUpstreams},
	{"start in a wait", anyLimit, startInWait},
	{"changed limit", quotaLimits, changedLimit},
	{"neighbour", quotaLimits, noisyNeighbour},
	{"excess gets 5xx", []limit{parallelLimit, parallelLimit, perSecond}, shedding},
	{"models share a quota", quotaLimits, sharedQuota},
	{"tool calls", anyButParallel, toolCalls}, // streams that fill every slot would stop any client
	{"slow pool elsewhere", anyLimit, slowPool},
	{"broken connections", anyLimit, brokenConnections},
	{"hung requests", anyLimit, hungRequests},
	{"turns slow", anyLimit, turnsSlow},
	{"bursts", anyLimit, bursts},
	{"another key's 429s", anyLimit, anotherKey},
	{"hidden rate", []limit{bucketLimit, perSecond}, hiddenLimit},
	{"hidden window", []limit{fixedLimit, slidingLimit}, hiddenLimit},
	{"hidden cap", []limit{parallelLimit}, hiddenLimit},
	{"hidden token limit", []limit{tokenLimit}, hiddenTokenLimit},
	{"enforced by the second", []limit{bucketLimit}, enforcedByTheSecond},
	{"large max_tokens", []limit{tokenLimit}, largeMaxTokens},
}

func (w *world) describe(format string, args ...any) { w.details = fmt.Sprintf(format, args...) }

// throughout makes the trouble last as long as the world.
func (w *world) throughout() { w.from, w.until = 0, worldLength }

// speakOpenAI is for a trouble that has OpenAI's headers or errors.
func (w *world) speakOpenAI() {
	w.call.Dialect = fakellm.OpenAIChat
	if w.limit == tokenLimit {
		w.provider.Quotas[0].Unit = fakellm.Tokens // this dialect has no header for input tokens
	}
}

// strike makes a share of the attempts meet f.
func (w *world) strike(share float64, f fault) {
	w.fault = func(a *attempt) fault {
		if a.dice.chance(share) {
			return f
		}
		return fault{}
	}
}

// recur makes all attempts meet f for a part of each period, until the world ends.
func (w *world) recur(f fault, down, period time.Duration) {
	w.until = worldLength
	w.fault = func(a *attempt) fault {
		if a.sent%period < down {
			return f
		}
		return fault{}
	}
	w.describe("all get a %d for %v in every %v", f.reply.Status, down, period)
}

// throttle returns a 429, with a Retry-After unless wait is 0.
func throttle(wait time.Duration) fault {
	reply := &fakellm.Reply{Status: http.StatusTooManyRequests}
	if wait > 0 {
		reply.Header = http.Header{"Retry-After": {strconv.Itoa(int(math.Ceil(wait.Seconds())))}}
	}
	return fault{reply: reply}
}

// stating puts the headers of a quota on a response.
func stating(limit, remaining int, reset string) fault {
	return fault{header: http.Header{
		"X-Ratelimit-Limit-Requests":     {strconv.Itoa(limit)},
		"X-Ratelimit-Remaining-Requests": {strconv.Itoa(remaining)},
		"X-Ratelimit-Reset-Requests":     {reset},
	}}
}

func serverError(d dice) fault {
	return fault{reply: &fakellm.Reply{Status: oneOf(d, 500, 502, 503, 529)}}
}

func randomThrottles(w *world, d dice) {
	share := d.between(0.01, 0.15)
	wait := oneOf(d, 0, time.Second, 5*time.Second)
	w.throughout()
	w.strike(share, throttle(wait))
	w.describe("%.0f%% get a 429 with a wait of %v", 100*share, wait)
}

func incident(w *world, d dice) {
	share := d.between(0.3, 1)
	wait := oneOf(d, 0, 2*time.Second, 10*time.Second)
	w.strike(share, throttle(wait))
	w.describe("%.0f%% get a 429 with a wait of %v", 100*share, wait)
}

func degraded(w *world, d dice) {
	share := d.between(0.05, 0.4)
	f := serverError(d)
	if d.chance(0.5) {
		w.throughout()
	}
	w.strike(share, f)
	w.describe("%.0f%% get a %d", 100*share, f.reply.Status)
}

func outage(w *world, d dice) {
	f := serverError(d)
	w.until = w.from + d.seconds(3, 120)
	w.strike(1, f)
	w.describe("all get a %d", f.reply.Status)
}

func flapping(w *world, d dice) {
	f := serverError(d)
	down := d.seconds(1, 5)
	period := d.seconds(20, 60)
	w.recur(f, down, period)
}

func recurringThrottles(w *world, d dice) {
	f := throttle(oneOf(d, 0, time.Second))
	down := d.seconds(0.3, 3)
	period := d.seconds(10, 40)
	w.recur(f, down, period)
}

func poisonedRequest(w *world, d dice) {
	f := serverError(d)
	w.throughout()
	w.poisoners = 1 + d.IntN(3)
	w.fault = func(a *attempt) fault {
		if a.call.poisoned {
			return f
		}
		return fault{}
	}
	w.describe("%d callers repeat a request that gets a %d", w.poisoners, f.reply.Status)
}

// spentKey is a gateway that spreads calls over keys, of which one has no credit left.
func spentKey(w *world, d dice) {
	const body = `{"error":{"message":"You exceeded your current quota, please check your plan and billing details.",` +
		`"type":"insufficient_quota","param":null,"code":"insufficient_quota"}}`
	keys := 4 + d.IntN(17)
	w.speakOpenAI()
	w.until = worldLength
	w.strike(1/float64(keys), fault{reply: &fakellm.Reply{Status: http.StatusTooManyRequests, Body: body}})
	w.describe("one key of %d", keys)
}

// strayHeader is one reply that was meant for somebody else.
func strayHeader(w *world, d dice) {
	f := stating(3, 0, oneOf(d, "1m0s", "24h0m0s"))
	w.describe("one reply says %v", f.header)
	if d.chance(0.4) {
		f = throttle(time.Hour)
		w.describe("one 429 asks for an hour")
	}
	w.fault = func(a *attempt) fault {
		if a.first {
			return f
		}
		return fault{}
	}
}

// twoUpstreams is a gateway that passes on the headers of a small key and of a large one.
// Neither is the limit that binds.
func twoUpstreams(w *world, d dice) {
	share := d.between(0.05, 0.4)
	w.throughout()
	w.provider.DisableHeaders = true
	w.fault = func(a *attempt) fault {
		if a.dice.chance(share) {
			return stating(20, a.dice.IntN(10), "40s")
		}
		return stating(50_000, 49_999, "1ms")
	}
	w.describe("%.0f%% of the replies are the small key's", 100*share)
}

func startInWait(w *world, d dice) {
	w.from = 0
	w.until = d.seconds(5, 100)
	w.fault = func(a *attempt) fault { return throttle(w.until - a.sent) }
	w.describe("all get a 429 that names the end")
}

func changedLimit(w *world, d dice) {
	before := w.provider.Quotas[0].Limit
	after := int(float64(before) * oneOf(d, 0.25, 0.5, 2, 4))
	w.begin = func(p *fakellm.Provider) error { return p.SetLimit(0, after) }
	w.end = func(p *fakellm.Provider) error { return p.SetLimit(0, before) }
	if d.chance(0.5) {
		w.until = worldLength
	}
	w.describe("%d instead of %d", after, before)
}

func noisyNeighbour(w *world, d dice) {
	share := d.between(0.2, 0.8)
	taken := share * float64(w.provider.Quotas[0].Limit)
	w.begin = func(p *fakellm.Provider) error { return p.SetNeighbour(0, taken) }
	w.end = func(p *fakellm.Provider) error { return p.SetNeighbour(0, 0) }
	w.describe("takes %.0f%%", 100*share)
}

// shedding is a server, or its proxy, that has no 429 with which to refuse.
func shedding(w *world, d dice) {
	w.throughout()
	w.provider.DisableHeaders = true
	w.shedStatus = oneOf(d, 500, 502, 503, 529)
	w.describe("the excess gets a %d", w.shedStatus)
}

func sharedQuota(w *world, d dice) {
	w.throughout()
	w.models = []string{"small", "medium", "large", "huge"}[:2+d.IntN(3)]
	w.describe("%d models", len(w.models))
}

func toolCalls(w *world, _ dice) {
	w.throughout()
	w.toolCalls = true
	w.call.Stream = true
	w.arrivals /= 2 // each makes two requests, one after the other
	w.timeout *= 2
}

func slowPool(w *world, d dice) {
	w.throughout()
	w.slowCallers = 8 + d.IntN(25)
	w.describe("%d callers", w.slowCallers)
}

func brokenConnections(w *world, d dice) {
	share := d.between(0.02, 0.3)
	reply := &fakellm.Reply{Drop: true, Delay: scale(w.provider.Latency, d.Float64())}
	w.strike(share, fault{reply: reply})
	w.describe("%.0f%% break after %v", 100*share, reply.Delay.Round(time.Millisecond))
}

// hungRequests are never answered, so each holds its slot until its caller gives up.
func hungRequests(w *world, d dice) {
	share := d.between(0.01, 0.1)
	w.timeout = max(w.timeout, time.Minute)
	w.strike(share, fault{reply: &fakellm.Reply{Drop: true, Delay: time.Hour}})
	w.describe("%.0f%% hang", 100*share)
}

func turnsSlow(w *world, d dice) {
	delay := scale(w.provider.Latency, d.between(1, 8))
	w.strike(1, fault{delay: delay})
	w.describe("answers take %v longer", delay.Round(time.Millisecond))
}

func bursts(w *world, d dice) {
	busy := d.seconds(3, 30)
	period := busy + d.seconds(10, 100)
	w.throughout()
	w.workers *= 3
	w.arrivals *= 3
	w.idle = func(t time.Duration) time.Duration {
		if t%period < busy {
			return 0
		}
		return period - t%period
	}
	w.describe("busy for %v in every %v", busy, period)
}

// anotherKey is a gateway that now and then tries a key whose quota is empty, and passes on its 429.
func anotherKey(w *world, d dice) {
	share, limit := d.between(0.01, 0.1), oneOf(d, 20, w.provider.Quotas[0].Limit)
	f := throttle(oneOf(d, 0, 5*time.Second, 20*time.Second))
	header := stating(limit, 0, "1m0s").header
	maps.Copy(header, f.reply.Header)
	f.reply.Header = header
	w.speakOpenAI()
	w.throughout()
	w.strike(share, f)
	w.describe("%.0f%% get a 429 with %v", 100*share, header)
}

// hiddenLimit is a limit that no header states, under a load that is well over it.
func hiddenLimit(w *world, _ dice) {
	w.throughout()
	w.provider.DisableHeaders = true
	w.workers *= 2
	w.arrivals *= 2
}

func hiddenTokenLimit(w *world, d dice) {
	hiddenLimit(w, d)
	w.prompts = []int{200, 300, 500, 500, 6000}
}

// enforcedByTheSecond is a quota that is stated by the minute, but allows no burst.
func enforcedByTheSecond(w *world, d dice) {
	w.speakOpenAI()
	w.throughout()
	w.provider.DisableHeaders = false
	w.provider.Quotas = append(w.provider.Quotas, small(float64(w.provider.Quotas[0].Limit), d.between(1, 3)))
	w.workers *= 2
	w.arrivals *= 2
}

// largeMaxTokens is a max_tokens far above any answer, at a host that may or may not deduct it.
func largeMaxTokens(w *world, d dice) {
	w.speakOpenAI()
	w.throughout()
	w.provider.DisableHeaders = false
	w.call.MaxTokens = oneOf(d, 2048, 8192)
	deducted := d.chance(0.3)
	if deducted {
		w.provider.MaxTokens = fakellm.MaxTokensAdded
	}
	w.describe("%d, deducted %t", w.call.MaxTokens, deducted)
}
