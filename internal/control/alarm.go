package control

import (
	"math"
	"math/bits"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// An Alarm tells a limit from refusals that come whatever the load.
//
// It is a CUSUM test over attempts in the order sent, which their stamps number. Only
// refusals are recorded, so a pool that is not refused writes nothing.
type Alarm struct {
	Newest    int64  `json:"newest,omitzero"`    // the last attempt that was refused
	Refused   Bitmap `json:"refused,omitzero"`   // the attempts up to Newest that were
	Failed    Bitmap `json:"failed,omitzero"`    // those of them that got a server error, and no 429
	Explained Bitmap `json:"explained,omitzero"` // those that a limit accounts for

	// From is the last attempt that was sent before we last acted. The refusals of it
	// and those before it are old news.
	From int64 `json:"from,omitzero"`

	Strikes int  `json:"strikes,omitzero"` // alarms in a row that keeping to the limits did not prevent
	Last    Mark `json:"last,omitzero"`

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
	return a.Strikes >= maxStrikes && a.accepted() < cleanRun && float64(a.Last.Refusals) <= mostUnrelated*a.accepted()
}

// level returns the calls that were in flight at an admission, without those that have
// turned out to be refused.
func (a *Alarm) level(admission, latest *store.Stamp) int {
	later := a.Refused.Between(0, a.Newest-int64(admission.Taken[store.Requests]))
	return admission.InFlight - max(0, latest.Refused-admission.Refused-later)
}

// record notes a refusal. One that is explained is evidence of nothing more.
func (a *Alarm) record(f *Feedback, explained bool) {
	attempt := f.attempt()
	if attempt > a.Newest {
		a.Refused.Shift(attempt - a.Newest)
		a.Failed.Shift(attempt - a.Newest)
		a.Explained.Shift(attempt - a.Newest)
		a.Newest = attempt
	}
	a.Refused.Set(a.Newest - attempt)
	if !f.is(dialect.Throttled) {
		a.Failed.Set(a.Newest - attempt)
	}
	if explained {
		a.Explained.Set(a.Newest - attempt)
	}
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

// unexplained returns the refusals of one kind that no limit accounts for. The kinds have
// separate backgrounds, so that a degraded service does not hide a limit.
func (a *Alarm) unexplained(failed bool) (b Bitmap) {
	for i := range b {
		kind := a.Failed[i]
		if !failed {
			kind = ^kind
		}
		b[i] = a.Refused[i] &^ a.Explained[i] & kind
	}
	return b
}

// run returns the length of the latest stretch of attempts that holds too many of the
// given refusals for chance, or 0 if there is none.
func (a *Alarm) run(unexplained *Bitmap) int64 {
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
func (a *Alarm) quiet(unexplained *Bitmap) bool {
	for age := int64(1); age < quietRun; age++ {
		if unexplained.Has(age) && !a.Refused.Has(age-1) && !a.Refused.Has(age+1) {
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
	for age := range attempts {
		if a.Refused.Has(age) {
			a.Explained.Set(age)
		}
	}
}

// BitmapSize is the number of attempts that a [Bitmap] covers.
const BitmapSize = 256

// A Bitmap has a bit for each of the latest attempts, indexed by age. Older and
// newer ones read as not set.
type Bitmap [BitmapSize / 64]uint64

// Set sets a bit.
func (b *Bitmap) Set(age int64) {
	if age < BitmapSize {
		b[age/64] |= 1 << (age % 64)
	}
}

// Has reports whether a bit is set.
func (b *Bitmap) Has(age int64) bool {
	return age >= 0 && age < BitmapSize && b[age/64]&(1<<(age%64)) != 0
}

// Between returns the number of bits that are set from one age up to, but without, another.
func (b *Bitmap) Between(from, to int64) (n int) {
	for age := max(0, from); age < min(to, BitmapSize); age++ {
		if b.Has(age) {
			n++
		}
	}
	return n
}

// Count returns the number of bits that are set.
func (b *Bitmap) Count() (n int) {
	for _, word := range b {
		n += bits.OnesCount64(word)
	}
	return n
}

// Shift ages every bit by n attempts.
func (b *Bitmap) Shift(n int64) {
	old := *b
	*b = Bitmap{}
	for age := range BitmapSize - n {
		if old.Has(age) {
			b.Set(age + n)
		}
	}
}
