package control

import (
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

const (
	// A pause that the server did not name doubles from shortestPause to longestPause.
	shortestPause = 500 * time.Millisecond
	longestPause  = 16 * time.Second

	// outagePatience is how long server errors go on pausing a pool. After that, calls are
	// better served by failing, which the circuit breaker sees to.
	outagePatience = 6 * time.Second

	// ProbeEvery is how often one call tests a pause that is too long to wait for.
	ProbeEvery = 30 * time.Second
)

// A Pause stops a pool in every instance.
type Pause struct {
	Until store.Time `json:"until,omitzero"`
	Set   store.Time `json:"set,omitzero"`
	Probe store.Time `json:"probe,omitzero"` // when a call may next test a pause that is too long to wait for

	// Spent says why the quota is used up, if it is, and Endless that nobody knows
	// for how long.
	Spent   string `json:"spent,omitzero"`
	Endless bool   `json:"endless,omitzero"`

	// Began is the start of a series of pauses after which nothing was accepted.
	Began store.Time `json:"began,omitzero"`
	// Guessed is set if we chose Until, and not the server.
	Guessed bool `json:"guessed,omitzero"`
	// Inferred is set, for reports, if the server named no wait and Until is a quota's reset.
	Inferred bool `json:"inferred,omitzero"`
}

// Closed reports whether a call that waits at most longest is refused instead.
func (p *Pause) Closed(now store.Time, longest time.Duration) bool {
	from := now
	if p.Guessed && p.Began != 0 {
		from = p.Began
	}
	return p.Endless || p.Until > now && (p.Spent != "" || p.Until.Sub(from) > longest)
}

// obey pauses as a reply asks.
func (p *Pause) obey(v *dialect.Verdict, now store.Time) {
	before := p.Until
	if v.Kind == dialect.QuotaSpent {
		p.spend(v.Reason, v.Wait, now)
	} else {
		p.extend(v.Wait, false, now)
	}
	if p.Until != before {
		p.Inferred = v.Inferred
	}
}

// backOff adds a pause to the series, for a refusal in a pool that accepts nothing. It lasts as
// long as the reply asks. If that names no wait, or the series has outlasted two such waits,
// each pause is twice the last.
func (p *Pause) backOff(v *dialect.Verdict, now store.Time) {
	if p.Began == 0 {
		p.Began = now
	}
	p.obey(v, now)
	lasted := now.Sub(p.Began)
	waitIsCredible := v.Wait > 0 && lasted < 2*v.Wait
	leftToBreaker := !is429(v.Kind) && lasted >= outagePatience
	if !waitIsCredible && !leftToBreaker {
		p.extend(min(lasted+shortestPause, longestPause), true, now)
	}
}

// keepOpen stops a series from growing so long that calls give up. It is for a provider that is
// serving a call of ours: that is not down, and may only take few calls at once.
func (p *Pause) keepOpen(now store.Time) {
	if p.Began != 0 {
		p.Began = max(p.Began, now.Add(-longestPause))
	}
}

// endSeries makes the next pause that we choose a short one again.
func (p *Pause) endSeries() { p.Began = 0 }

// extend pauses for wait from now, unless the pause already ends later.
func (p *Pause) extend(wait time.Duration, guessed bool, now store.Time) {
	until := now.Add(wait)
	if until <= max(p.Until, now) {
		return
	}
	if p.Until <= now && !p.Endless {
		p.Spent = ""
	}
	p.Until, p.Guessed = until, guessed
	p.Set, p.Probe = now, now.Add(ProbeEvery)
}

// spend pauses for a quota that is used up until after wait, or for good if that is 0.
func (p *Pause) spend(reason string, wait time.Duration, now store.Time) {
	if wait == 0 && p.Spent != "" && p.Until > now {
		return // an earlier refusal has said more
	}
	p.extend(wait, false, now)
	p.Spent, p.Endless = reason, wait == 0
	p.Set, p.Probe = now, now.Add(ProbeEvery)
}

// lift ends the pause if a call that was admitted during it has succeeded.
func (p *Pause) lift(admitted store.Time) {
	if admitted > p.Set && (p.Endless || admitted < p.Until) {
		*p = Pause{}
	}
}
