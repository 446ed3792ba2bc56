package control

import (
	"cmp"
	"strings"
	"time"

	"github.com/paceline-go/paceline/internal/control/hidden"
	"github.com/paceline-go/paceline/internal/control/stated"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// These tests state their figures as numbers, and not by the constants' names, so that
// they notice a change to one. How well the rules do together is for internal/rig/sim.

const (
	ms     = time.Millisecond
	second = time.Second
)

// plainAdaptive stands in for package adaptive, which imports this one.
type plainAdaptive struct{}

func (plainAdaptive) Limits(_ *AdaptiveState, b Bounds, _ store.Time) AdaptiveLimits {
	limit := min(b.Preset, cmp.Or(b.Cap, NoLimit))
	return AdaptiveLimits{Learned: limit, Effective: limit}
}

func (plainAdaptive) Count429(s *AdaptiveState, _ store.Time)                   { s.Total++ }
func (plainAdaptive) Penalize(s *AdaptiveState, _ Bounds, _ bool, _ store.Time) { s.Penalty++ }
func (plainAdaptive) Succeed(*AdaptiveState, Bounds, store.Time)                {}
func (plainAdaptive) Predict(*Entry) Prediction                                 { return Prediction{} }

// A pool passes replies to the rules, as the engine does.
type pool struct {
	State
	rules    Rules
	observer hidden.Observer
	traffic  stated.Traffic
	stamp    store.Stamp
	out      store.Corrections // of the last reply

	// These go into each attempt.
	inFlight, peak int
	idle           bool
	size           float64 // of the prompt, in tokens
}

func newPool() *pool {
	start := store.At(time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC))
	return &pool{
		rules:    Rules{Concurrency: Limit{Value: 8}, Learn: true, Probe: true, Adaptive: plainAdaptive{}},
		stamp:    store.Stamp{Epoch: start, At: start},
		inFlight: 2, peak: 100,
	}
}

func (p *pool) now() store.Time { return p.stamp.At }

func (p *pool) wait(d time.Duration) { p.stamp.At = p.stamp.At.Add(d) }

// send admits an attempt.
func (p *pool) send() *Feedback {
	cost := store.Cost{store.Requests: 1, store.InputTokens: p.size}
	p.stamp.Taken[store.Requests]++
	p.stamp.Taken[store.InputTokens] += p.size
	p.observer.Admitted(&p.stamp)
	return &Feedback{
		Stamp: p.stamp, Quote: Quote{Cost: cost}, From: p.Alarm.From,
		InFlight: p.inFlight, Peak: p.peak, Idle: p.idle, BusySince: p.stamp.Epoch,
	}
}

// reply ends an attempt.
func (p *pool) reply(f *Feedback, verdict dialect.Verdict, limits ...dialect.Limit) {
	f.Report = Report{Judged: true, Verdict: verdict, Release: true, HasHeaders: true, Limits: limits, PassedOver: f.PassedOver, Allowances: f.Allowances}
	f.At, f.Latest, f.Latency = p.now(), p.stamp, p.traffic.Latency
	f.UsualRate = p.observer.UsualRate(&p.stamp)
	p.out = store.Corrections{}
	p.Expire(f.At)
	p.rules.Apply(&p.State, f, &p.out)
	p.stamp.Refused += p.out.Refused
}

var (
	success   = dialect.Verdict{Kind: dialect.Success}
	throttled = dialect.Verdict{Kind: dialect.Throttled}
	failed    = dialect.Verdict{Kind: dialect.Failed}
)

func throttledFor(wait time.Duration) dialect.Verdict {
	return dialect.Verdict{Kind: dialect.Throttled, Wait: wait}
}

// play makes a call for each letter, after the given gap: '.' is answered, 'x' gets a 429
// and 'f' a server error.
func (p *pool) play(gap time.Duration, calls string) {
	for _, c := range calls {
		p.wait(gap)
		p.reply(p.send(), map[rune]dialect.Verdict{'.': success, 'x': throttled, 'f': failed}[c])
	}
}

func answers(n int) string { return strings.Repeat(".", n) }

// hitLimit has so many calls answered over a span, and then sets off an alarm.
func (p *pool) hitLimit(calls int, span time.Duration) {
	p.play(0, answers(calls))
	p.wait(span)
	for before := p.Alarm.From; p.Alarm.From == before; {
		p.play(0, "x")
	}
}

// atLimit returns a pool that has just had its first alarm.
func atLimit() *pool {
	p := newPool()
	p.hitLimit(300, time.Minute)
	return p
}

func (p *pool) plan() *store.Plan {
	var plan store.Plan
	p.rules.Plan(&plan, &p.State, &p.stamp, &p.traffic)
	return &plan
}

// bucket returns one of the plan's buckets, or zero.
func (p *pool) bucket(id uint8) store.Quota {
	for _, b := range p.plan().Buckets {
		if b.ID == id {
			return b
		}
	}
	return store.Quota{}
}

func (p *pool) paused() time.Duration { return max(0, p.Pause.Until.Sub(p.now())) }

// bucketHeaders describes a minute's bucket of requests.
func bucketHeaders(limit, remaining float64) dialect.Limit {
	return dialect.Limit{Limit: limit, Remaining: remaining, Window: time.Minute, Reset: seconds(60 * (limit - remaining) / limit)}
}

// slidingHeaders describes a sliding minute of 600 requests, just after a call.
func slidingHeaders(remaining float64) dialect.Limit {
	return dialect.Limit{Limit: 600, Remaining: remaining, Window: time.Minute, Reset: time.Minute}
}

func seconds(s float64) time.Duration { return time.Duration(s * float64(time.Second)) }
