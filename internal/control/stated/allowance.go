package stated

import (
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// Each change of an allowance is a write to the store. So its use is kept in usedSteps steps,
// and resets that are under resetTolerance apart count as the same.
const (
	usedSteps      = 1000
	resetTolerance = 30 * time.Second
)

// An Allowance is the last reading of a subscription's window. The JSON is a stored format.
type Allowance struct {
	Name   string        `json:"name,omitzero"` // such as "5h" or "7d"
	Length time.Duration `json:"length,omitzero"`
	Used   float64       `json:"used,omitzero"`  // from 0 to 1
	Reset  store.Time    `json:"reset,omitzero"` // when the window ends, and the reading with it
	Since  store.Time    `json:"since,omitzero"` // the admission of the call that first gave this reading
}

// Current reports whether the reading's window has yet to end.
func (a *Allowance) Current(now store.Time) bool { return now < a.Reset }

// Allowances are the windows of a pool's subscription. Slots that are not in use are zero.
//
// The provider states no size, so they get no bucket, and hold calls only under a reserve.
type Allowances [dialect.MaxAllowances]Allowance

// Read takes in the windows that were stated in the reply to a call admitted at the given time.
// A window that the reply leaves out keeps its reading.
func (as *Allowances) Read(windows []dialect.Allowance, admitted store.Time) {
	for _, w := range windows {
		next := Allowance{
			Name: w.Name, Length: w.Length, Used: math.Floor(w.Used*usedSteps+1e-9) / usedSteps,
			Reset: admitted.Add(w.Reset), Since: admitted,
		}
		if a := as.slotFor(w.Name); a.Name != w.Name || a.replacedBy(&next) {
			*a = next
		}
	}
}

// slotFor returns the slot that has a name, or else a free one, or else the least used.
func (as *Allowances) slotFor(name string) *Allowance {
	spare := &as[0]
	for i := range as {
		switch a := &as[i]; {
		case a.Name == name:
			return a
		case spare.Name == "":
		case a.Name == "", a.Used < spare.Used:
			spare = a
		}
	}
	return spare
}

// replacedBy reports whether another reading of the window is news. Replies come in any
// order, so one whose call was admitted no later is news only if it shows more use.
func (a *Allowance) replacedBy(next *Allowance) bool {
	sameWindow := next.Reset.Sub(a.Reset).Abs() < resetTolerance
	if next.Since <= a.Since {
		return sameWindow && next.Used > a.Used
	}
	return !sameWindow || next.Used != a.Used
}

// Expire drops the readings whose windows have ended.
func (as *Allowances) Expire(now store.Time) {
	for i := range as {
		if a := &as[i]; a.Name != "" && !a.Current(now) {
			*a = Allowance{}
		}
	}
}
