package fakellm

import (
	"time"
)

// An exchange is one request and what the provider decided about it.
type exchange struct {
	request
	input, output int    // tokens
	read, written int    // the parts of input that meet the cache
	hit           uint64 // the prefix that is read
	arrived       time.Time
	began         time.Time // to be served
	hasSlot       bool
	outcome       Outcome

	gauges  [unitCount]gauge // if accepted or refused
	id      int              // if accepted
	latency time.Duration    // if accepted
	refusal refusal          // if refused
	reply   Reply            // if failed or scripted

	ended bool // guarded by Provider.mu
}

// A gauge is what headers say of one quota. The zero gauge says nothing.
type gauge struct {
	limit, remaining int
	reset            time.Duration // from the request's arrival
}

// A refusal says why a request was turned away.
type refusal struct {
	cause                  cause
	quota                  Quota
	limit, used, requested int
	wait                   time.Duration
}

type cause int

const (
	noCause cause = iota
	overQuota
	tooLarge // for the quota even when it is whole
	tooManyAtOnce
)

// admit decides the fate of a request that has just arrived. If it is accepted, the caller
// must see that end is called.
func (p *Provider) admit(req request) *exchange {
	x := &exchange{request: req, input: p.tokensIn(req.chars)}
	if req.dialect != OpenAIEmbeddings {
		x.output = p.cfg.OutputTokens
	}
	if req.maxTokens > 0 {
		x.output = min(x.output, req.maxTokens)
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	x.arrived = p.start.Add(p.advanceLocked())
	switch {
	case len(p.script) > 0:
		x.outcome, x.reply = Scripted, p.script[0]
		p.script = p.script[1:]
		p.stats.Scripted++
	case p.outage != 0:
		x.outcome, x.reply = Failed, Reply{Status: p.outage}
		p.stats.Failed++
	case req.badStatus != 0:
		x.outcome, x.reply = Failed, Reply{Status: req.badStatus}
		p.stats.Failed++
	default:
		p.lookUpLocked(x)
		if p.refusalLocked(x).cause == noCause {
			p.acceptLocked(x)
		} else {
			p.refuseLocked(x)
		}
		for unit := range unitCount {
			x.gauges[unit] = p.gaugeLocked(unit)
		}
	}
	return x
}

// reserves reports whether x's max_tokens is charged up front.
func (p *Provider) reserves(x *exchange) bool {
	return (p.cfg.MaxTokens == MaxTokensAdded || p.cfg.MaxTokens == MaxTokensIfLarger) && x.maxTokens > 0
}

// cost is what x is charged on arrival.
func (p *Provider) cost(x *exchange, unit Unit) int {
	input := x.input - x.read
	switch {
	case !p.reserves(x):
		return unit.count(input, 0)
	case unit == Tokens && p.cfg.MaxTokens == MaxTokensIfLarger:
		return max(input, x.maxTokens)
	default:
		return unit.count(input, x.maxTokens)
	}
}

// count measures one call in u.
func (u Unit) count(input, output int) int {
	switch u {
	case Tokens:
		return input + output
	case InputTokens:
		return input
	case OutputTokens:
		return output
	default:
		return 1
	}
}

// refusalLocked finds the limit that keeps x out for longest, if any. It changes nothing.
func (p *Provider) refusalLocked(x *exchange) refusal {
	var worst refusal
	for i := range p.meters {
		m := &p.meters[i]
		need := p.cost(x, m.Unit)
		if m.Unit.count(x.input, x.output) > 0 {
			need = max(need, 1) // output that is charged later still needs a quota that is not spent
		}
		if float64(need) > m.capacity {
			return refusal{cause: tooLarge, quota: m.Quota, limit: int(m.capacity), requested: need}
		}
		if wait := m.until(float64(need)); wait > worst.wait {
			limit := int(m.limit)
			worst = refusal{overQuota, m.Quota, limit, limit - m.remaining(), need, wait}
		}
	}
	if worst.cause == noCause && p.cfg.Concurrency > 0 && p.stats.InFlight >= p.cfg.Concurrency {
		worst.cause = tooManyAtOnce
	}
	return worst
}

func (p *Provider) acceptLocked(x *exchange) {
	for i := range p.meters {
		m := &p.meters[i]
		m.take(float64(p.cost(x, m.Unit)))
	}
	p.stats.Accepted++
	p.stats.InputTokens += x.input
	p.stats.CacheReads += x.read
	p.stats.CacheWrites += x.written
	p.stats.InFlight++
	p.stats.PeakInFlight = max(p.stats.PeakInFlight, p.stats.InFlight)

	spread := p.cfg.LatencySpread
	x.outcome, x.id = Accepted, p.stats.Accepted
	x.latency = p.cfg.Latency - spread + time.Duration(p.latencies.Int64N(int64(2*spread)+1))
	p.storeLocked(x)
}

func (p *Provider) refuseLocked(x *exchange) {
	p.stats.Refused++
	for i := range p.meters {
		if m := &p.meters[i]; p.cfg.ChargeRefused && m.Unit == Requests {
			m.takeUpTo(1)
		}
	}
	// Worked out after that charge, which the hint must allow for.
	x.outcome, x.refusal = Refused, p.refusalLocked(x)
}

// gaugeLocked reads the first quota of a unit that is not hidden.
func (p *Provider) gaugeLocked(unit Unit) gauge {
	for i := range p.meters {
		if m := &p.meters[i]; m.Unit == unit && !m.Hidden && !p.cfg.DisableHeaders {
			return gauge{int(m.limit), m.remaining(), m.untilWhole()}
		}
	}
	return gauge{}
}

// end takes an accepted call out of flight and charges its output. Only the first end counts.
func (p *Provider) end(x *exchange, abandoned bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if x.ended {
		return
	}
	x.ended = true

	arrived := x.arrived.Sub(p.start)
	ran := p.advanceLocked() - arrived
	output := x.output
	if served := ran - x.began.Sub(x.arrived); served < x.latency {
		output = int(float64(output) * float64(served) / float64(x.latency))
	}
	if x.hasSlot {
		<-p.slots
	}
	if abandoned {
		p.stats.Abandoned++
	}
	p.stats.InFlight--
	p.stats.OutputTokens += output

	if !p.reserves(x) || p.cfg.Settle {
		p.settleLocked(x, output, arrived)
	}
	if x.dialect == Anthropic && !x.stream {
		// Its headers leave with the answer, and give the output as it is by then.
		x.gauges[OutputTokens] = p.gaugeLocked(OutputTokens)
		x.gauges[OutputTokens].reset += ran
	}
}

// settleLocked corrects what x was charged on arrival to what it used.
func (p *Provider) settleLocked(x *exchange, output int, arrived time.Duration) {
	for i := range p.meters {
		m := &p.meters[i]
		if m.Unit == Tokens && p.cfg.MaxTokens == MaxTokensAndOutputFree {
			continue
		}
		if owed := m.Unit.count(x.input-x.read, output) - p.cost(x, m.Unit); owed >= 0 {
			m.take(float64(owed))
		} else {
			m.refund(float64(-owed), arrived)
		}
	}
}
