package control

import (
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// An Alarm tells a limit from refusals that come whatever the load.
//
// It is a CUSUM test over attempts in the order sent, which their stamps number. Only
// refusals are recorded, so a pool that is not refused writes nothing.
type Alarm struct {
	Newest  int64  `json:"newest,omitzero"`  // the last attempt that was refused
	Refused Bitmap `json:"refused,omitzero"` // the attempts up to Newest that were

	// Unexplained has those of them that no limit accounts for. 429s and server errors have
	// separate backgrounds, so that a degraded service does not hide a limit.
	Unexplained [kinds]Bitmap `json:"unexplained,omitzero"`

	// From is the last attempt that was known of when we last acted. The refusal of any
	// that was admitted before then is old news.
	From int64 `json:"from,omitzero"`

	Last    Mark `json:"last,omitzero"`
	Strikes int  `json:"strikes,omitzero"` // the evidence so far that keeping to limits does not prevent alarms

	// Surprised is the last attempt whose 429 showed an empty quota that earlier replies had
	// not led us to expect. While such 429s keep coming, it trails the newest by doubtSpan.
	Surprised   int64      `json:"surprised,omitzero"`
	SurprisedAt store.Time `json:"surprisedAt,omitzero"` // the time of the newest

	// These are running means.
	UsualSize float64 `json:"usualSize,omitzero"` // the tokens of an accepted prompt, up to the last alarm
	Skew      float64 `json:"skew,omitzero"`      // the share by which those that got a 429 were larger
}

// A Mark is a refusal that set off an alarm: a moment at which the provider had no room.
type Mark struct {
	At       store.Time    `json:"at,omitzero"`
	Attempt  int64         `json:"attempt,omitzero"`  // the last that had been sent
	Paused   time.Duration `json:"paused,omitzero"`   // how long the pool has been since
	Refusals int64         `json:"refusals,omitzero"` // of later attempts, so far
	Tokens   float64       `json:"tokens,omitzero"`   // of all prompts that had been sent, plus those of Refusals
}

// accepted returns how many attempts since the mark were not refused.
func (a *Alarm) accepted() float64 {
	return float64(max(0, a.Newest-a.Last.Attempt-a.Last.Refusals))
}

// sentSince returns the calls since the mark that have not been refused so far, and the
// tokens of their prompts.
func (m *Mark) sentSince(f *Feedback) (calls, tokens float64) {
	return float64(max(0, f.sent()-m.Attempt-m.Refusals)), max(0, f.Latest.Taken[store.InputTokens]-m.Tokens)
}

// inVain reports whether keeping to limits has long failed to prevent alarms.
func (a *Alarm) inVain() bool {
	return a.Strikes >= maxStrikes && float64(a.Last.Refusals) <= mostUnrelated*a.accepted()
}

// level returns the calls that were in flight at an admission, without those that have
// turned out to be refused.
func (a *Alarm) level(admission, latest *store.Stamp) int {
	later := a.Refused.Between(0, a.Newest-int64(admission.Taken[store.Requests]))
	return admission.InFlight - max(0, latest.Refused-admission.Refused-later)
}

// record notes a refusal.
func (a *Alarm) record(f *Feedback) {
	attempt := f.attempt()
	if attempt > a.Newest {
		a.Refused.Shift(attempt - a.Newest)
		for kind := range a.Unexplained {
			a.Unexplained[kind].Shift(attempt - a.Newest)
		}
		a.Newest = attempt
	}
	a.Refused.Set(a.Newest - attempt)
	if attempt > a.Last.Attempt {
		a.Last.Refusals++
		a.Last.Tokens += f.size()
	}
}

// recordSize notes the size of a prompt that got a 429.
func (a *Alarm) recordSize(tokens float64) {
	if a.UsualSize > 0 {
		a.Skew += meanWeight * (tokens/a.UsualSize - 1 - a.Skew)
	}
}

// run returns the length of the latest stretch of attempts that holds too many unexplained
// refusals of a kind for chance, or 0 if there is none.
func (a *Alarm) run(kind kind) int64 {
	unexplained := &a.Unexplained[kind]
	known, all := min(a.Newest, BitmapSize), float64(unexplained.Count())
	refusals, acceptances := 0.0, 0.0
	for age := range min(a.Newest-a.From, BitmapSize/2) {
		if !a.Refused.Has(age) {
			acceptances++
		}
		if !unexplained.Has(age) {
			continue
		}
		refusals++
		// The log of the odds that half of what used to be accepted is now refused too. A new
		// pool gets the benefit of the doubt, as if it had begun with a clean run.
		background := min(max(leastBackground, (all-refusals)/float64(known-age+cleanRun)), mostBackground)
		if refusals*math.Log((1+background)/(2*background))-acceptances*math.Ln2 >= alarmThreshold {
			return age + 1
		}
	}
	return 0
}

// quiet reports whether no attempt before the newest has lately been refused on its own, as
// happens by chance. A limit refuses the next attempt too.
func (a *Alarm) quiet(kind kind) bool {
	for age := int64(1); age < quietRun; age++ {
		if a.Unexplained[kind].Has(age) && !a.Refused.Has(age-1) && !a.Refused.Has(age+1) {
			return false
		}
	}
	return true
}

// allRefused reports whether nothing that was sent since we last acted got through.
func (a *Alarm) allRefused() bool {
	for age := range a.Newest - a.From {
		if !a.Refused.Has(age) {
			return false
		}
	}
	return a.From > 0
}

// followsRefusal reports whether the attempt before this one was refused.
func (a *Alarm) followsRefusal(f *Feedback) bool {
	return a.Refused.Has(a.Newest - f.attempt() + 1)
}

// failsAlone reports whether this call was refused before, and another has got through since.
func (a *Alarm) failsAlone(f *Feedback) bool {
	age, previousAge := a.Newest-f.attempt(), a.Newest-f.Previous
	sentSince := f.attempt() - f.Previous - 1
	return f.Previous != 0 && a.Refused.Has(previousAge) && int64(a.Refused.Between(age+1, previousAge)) < sentSince
}

// explain takes the refusals of the latest attempts out of the background.
func (a *Alarm) explain(attempts int64) {
	for kind := range a.Unexplained {
		for age := range attempts {
			a.Unexplained[kind].Clear(age)
		}
	}
}

// unexplain puts the refusals that a limit was blamed for back in the background of a kind.
func (a *Alarm) unexplain(kind kind) {
	other := &a.Unexplained[kinds-1-kind]
	for i := range a.Refused {
		a.Unexplained[kind][i] = a.Refused[i] &^ other[i]
	}
}
