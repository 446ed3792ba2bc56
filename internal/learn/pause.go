package learn

import (
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// ProbeEvery is how often one call goes through while a pool is closed.
const ProbeEvery = 30 * time.Second

// A Pause stops a pool in every instance.
type Pause struct {
	Until store.Time `json:"until,omitzero"`
	Set   store.Time `json:"set,omitzero"`
	Probe store.Time `json:"probe,omitzero"` // when a call may next test a pause too long to wait for

	// Spent says why the quota is used up, if it is, and Endless that nobody knows
	// for how long.
	Spent   string `json:"spent,omitzero"`
	Endless bool   `json:"endless,omitzero"`
}

// Closed reports whether calls are refused rather than wait the pause out.
func (p *Pause) Closed(now store.Time, longest time.Duration) bool {
	return p.Endless || p.Until > now && (p.Spent != "" || p.Until.Sub(now) > longest)
}

// Extend pauses for wait from now, unless the pause already ends later.
func (p *Pause) Extend(wait time.Duration, now store.Time) {
	if p.Until <= now && !p.Endless {
		*p = Pause{}
	}
	if until := now.Add(wait); until > p.Until {
		p.Until, p.Set, p.Probe = until, now, now.Add(ProbeEvery)
	}
}

// Spend pauses for a quota that is used up until after wait, or for good if that is 0.
func (p *Pause) Spend(reason string, wait time.Duration, now store.Time) {
	if wait == 0 && p.Spent != "" && p.Until > now {
		return // an earlier refusal has said more
	}
	p.Extend(wait, now)
	p.Spent, p.Endless, p.Set, p.Probe = reason, wait == 0, now, now.Add(ProbeEvery)
}

// passed ends the pause if a call that was admitted during it has succeeded.
func (p *Pause) passed(admitted store.Time) {
	if admitted > p.Set && (p.Endless || admitted < p.Until) {
		*p = Pause{}
	}
}
