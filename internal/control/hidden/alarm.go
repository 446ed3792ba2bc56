package hidden

import (
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/bitmap"
	"github.com/paceline-go/paceline/internal/store"
)

const (
	// alarmThreshold is the log of the odds at which a run of refusals is taken for a
	// limit. Two in a row reach it in a pool that is seldom refused.
	alarmThreshold = 5.5

	// longestRun is the most attempts over which those odds are added up.
	longestRun = bitmap.Size / 2

	// leastBackground is the share of attempts that any provider may refuse by chance.
	leastBackground = 0.02

	// mostBackground is the largest share that is put down to chance. Beyond it, a real
	// limit would pass for background, and never set off an alarm again.
	mostBackground = 1.0 / 3

	// A new pool's background is worked out as if priorAccepted calls had gone before its first.
	priorAccepted = 10

	// quietRun is how many attempts without a refusal by chance show that those are rare.
	quietRun = 100

	// In the usual size of a prompt, all that went before the last alarm weighs as much as
	// earlierPrompts calls.
	earlierPrompts = 10

	// skewWeight is the weight of a new sample in [Alarm.Skew].
	skewWeight = 0.1
)

// An Alarm tells a limit from refusals that come whatever the load. The JSON is a stored format.
//
// It is a CUSUM test over attempts in the order sent, which their stamps number. Only
// refusals are recorded, so a pool that is not refused writes nothing.
type Alarm struct {
	Newest  int64         `json:"newest,omitzero"`  // the last attempt that was refused
	Refused bitmap.Bitmap `json:"refused,omitzero"` // the attempts up to Newest that were

	// Unexplained has those of them that no limit accounts for. 429s and server errors have
	// separate backgrounds, so that a degraded service does not hide a limit.
	Unexplained [kinds]bitmap.Bitmap `json:"unexplained,omitzero"`

	// From is the pool's latest attempt when its limits were last adjusted. The test
	// looks only at later ones.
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

// sentSince returns the calls since the mark that have not been refused so far, and the
// tokens of their prompts.
func (m *Mark) sentSince(latest *store.Stamp) (calls, tokens float64) {
	calls = float64(max(0, latest.Attempt()-m.Attempt-m.Refusals))
	tokens = max(0, latest.Taken[store.InputTokens]-m.Tokens)
	return calls, tokens
}

// ResetIfAhead starts afresh if the alarm knows of later attempts than the pool does, which
// means that the store has lost its counts.
func (a *Alarm) ResetIfAhead(latest *store.Stamp) {
	if max(a.From, a.Newest) > latest.Attempt() {
		*a = Alarm{}
	}
}

// Record notes that an attempt was refused.
func (a *Alarm) Record(r *Refusal) {
	attempt := r.Stamp.Attempt()
	if attempt > a.Newest {
		a.Refused.Shift(attempt - a.Newest)
		for kind := range a.Unexplained {
			a.Unexplained[kind].Shift(attempt - a.Newest)
		}
		a.Newest = attempt
	}
	a.Refused.Set(a.age(r))
	if attempt > a.Last.Attempt {
		a.Last.Refusals++
		a.Last.Tokens += r.PromptTokens
	}
}

// age returns the index of a recorded refusal in the bitmaps.
func (a *Alarm) age(r *Refusal) int64 { return a.Newest - r.Stamp.Attempt() }

// weigh counts a recorded refusal toward the next alarm, unless its cause is known.
func (a *Alarm) weigh(r *Refusal) {
	if r.QuotaEmpty || r.Suspect {
		return
	}
	ownFaultAtProvenLoad := r.OwnFault && r.InFlight <= r.Peak
	if !r.Stale && !ownFaultAtProvenLoad {
		a.Unexplained[r.kind()].Set(a.age(r))
	}
	if r.rateLimited() && a.UsualSize > 0 {
		a.Skew += skewWeight * (r.PromptTokens/a.UsualSize - 1 - a.Skew)
	}
}

// mark remembers a refusal as the last alarm, with the strikes that the limit has after it.
func (a *Alarm) mark(r *Refusal, strikes int) {
	a.Strikes = strikes
	if calls, tokens := a.Last.sentSince(&r.Latest); calls > 0 {
		earlier := min(earlierPrompts, float64(a.Last.Attempt))
		a.UsualSize = (tokens + earlier*a.UsualSize) / (calls + earlier)
	}
	a.Last = Mark{At: r.At, Attempt: r.Latest.Attempt(), Tokens: r.Latest.Taken[store.InputTokens]}
}

func (a *Alarm) clearStrikes() { a.Strikes = 0 }

// restart begins the test anew after an adjustment, which accounts for the refusals among so
// many of the latest attempts, and has paused the pool for a time.
func (a *Alarm) restart(latest *store.Stamp, explained int64, paused time.Duration) {
	for kind := range a.Unexplained {
		for age := range explained {
			a.Unexplained[kind].Clear(age)
		}
	}
	a.Last.Paused += paused
	a.From = latest.Attempt()
}

// restoreBackground puts the refusals that a limit was blamed for back in the background of a kind.
func (a *Alarm) restoreBackground(kind kind) {
	other := &a.Unexplained[kinds-1-kind]
	for i := range a.Refused {
		a.Unexplained[kind][i] = a.Refused[i] &^ other[i]
	}
}

// unusualRun returns the length of the latest stretch of attempts that holds too many unexplained
// refusals of a kind for chance, or 0 if there is none.
func (a *Alarm) unusualRun(kind kind) int64 {
	unexplained := &a.Unexplained[kind]
	known, all := min(a.Newest, bitmap.Size), float64(unexplained.Count())
	refusals, acceptances := 0.0, 0.0
	for age := range min(a.Newest-a.From, longestRun) {
		if !a.Refused.Has(age) {
			acceptances++
		}
		if !unexplained.Has(age) {
			continue
		}
		refusals++
		background := (all - refusals) / float64(known-age+priorAccepted)
		background = min(max(leastBackground, background), mostBackground)
		// The log of the odds that half of what used to be accepted is now refused too.
		logOdds := refusals*math.Log((1+background)/(2*background)) - acceptances*math.Ln2
		if logOdds >= alarmThreshold {
			return age + 1
		}
	}
	return 0
}

// accepted returns how many attempts since the last alarm were not refused.
func (a *Alarm) accepted() float64 {
	return float64(max(0, a.Newest-a.Last.Attempt-a.Last.Refusals))
}

// quiet reports whether no attempt before the newest has lately been refused on its own, as
// happens by chance. A limit refuses the next attempt too.
func (a *Alarm) quiet(kind kind) bool {
	for age := int64(1); age < quietRun; age++ {
		alone := !a.Refused.Has(age-1) && !a.Refused.Has(age+1)
		if alone && a.Unexplained[kind].Has(age) {
			return false
		}
	}
	return true
}

// AllRefused reports whether the limits have been adjusted, and nothing has got through since.
func (a *Alarm) AllRefused() bool {
	for age := range a.Newest - a.From {
		if !a.Refused.Has(age) {
			return false
		}
	}
	return a.From > 0
}

// StillServing reports whether any attempt up to the given one is still in flight. It errs
// toward no, since it takes each later attempt that was not refused to be in flight.
func (a *Alarm) StillServing(attempt int64, latest *store.Stamp) bool {
	attempt = max(attempt, a.Newest-bitmap.Size)
	later := latest.Attempt() - attempt - int64(a.Refused.Between(0, a.Newest-attempt))
	return int64(latest.InFlight) > later
}

// FollowsRefusal reports whether the attempt before the one with this stamp was refused.
func (a *Alarm) FollowsRefusal(admission *store.Stamp) bool {
	return a.Refused.Has(a.Newest - admission.Attempt() + 1)
}

// FailsAlone reports whether a refusal, not yet recorded, seems to concern only its own call. It
// does if the pool's last refusal was of the same call, or if the call has had another server
// error and a different call has got through since.
func (a *Alarm) FailsAlone(r *Refusal) bool {
	switch {
	case r.Previous == 0:
		return false
	case r.Previous == a.Newest:
		return true
	case r.is429():
		return false
	}
	previousAge := a.Newest - r.Previous
	sentBetween := r.Stamp.Attempt() - r.Previous - 1
	refusedBetween := int64(a.Refused.Between(a.age(r)+1, previousAge))
	return a.Refused.Has(previousAge) && refusedBetween < sentBetween
}

// InFlightAt returns the calls that were in flight at an admission, without those that have
// turned out to be refused.
func (a *Alarm) InFlightAt(admission, latest *store.Stamp) int {
	refusedSince := latest.Refused - admission.Refused
	admittedLater := a.Refused.Between(0, a.Newest-admission.Attempt())
	return admission.InFlight - max(0, refusedSince-admittedLater)
}
