package control

import (
	"encoding/json"
	"time"

	"github.com/paceline-go/paceline/internal/control/hidden"
	"github.com/paceline-go/paceline/internal/control/stated"
	"github.com/paceline-go/paceline/internal/control/urgent"
	"github.com/paceline-go/paceline/internal/route"
	"github.com/paceline-go/paceline/internal/store"
)

// forgetAfter is how long a state lasts if nothing changes it.
const forgetAfter = 24 * time.Hour

// State is what the fleet has learned about one pool. The zero value knows nothing.
// Times are on the pool's clock.
//
// Its JSON is a stored format, which older releases share. They drop the fields that
// they do not know, so the zero value of each estimator must be safe at any time.
type State struct {
	Updated store.Time `json:"updated,omitzero"`

	AdaptiveState

	hidden.Estimator // the limits that refusals have shown

	Pause  Pause        `json:"pause,omitzero"`
	Link   store.Link   `json:"link,omitzero"`
	Health route.Health `json:"health,omitzero"`

	stated.Limits // the limits that replies have stated

	Urgent urgent.State `json:"urgent,omitzero"` // what low calls leave to the others

	TokenRatio float64 `json:"ratio,omitzero"` // tokens charged for each one estimated
	stated.Deduction

	Allowances stated.Allowances `json:"allowances,omitzero"` // the windows of a subscription
}

// AdaptiveState is the part of a [State] that package adaptive works on.
type AdaptiveState struct {
	Limit   int           `json:"limit,omitzero"` // calls at once as of Since; 0 for the preset
	Since   store.Time    `json:"since,omitzero"`
	Streak  int           `json:"streak,omitzero"`
	Total   int           `json:"total,omitzero"`
	History History       `json:"history,omitzero"`
	Latency time.Duration `json:"latency,omitzero"`

	Penalty      float64    `json:"penalty,omitzero"`
	PenaltyBase  int        `json:"penaltyBase,omitzero"`  // what Penalty divides, if that is below the limit
	PenaltyUntil store.Time `json:"penaltyUntil,omitzero"` // 0 if only successes end it
}

// History holds the times of the latest 429s, newest first, and then zeros.
type History [50]store.Time

// Decode reads a stored State. One that makes no sense counts as nothing known.
func Decode(data []byte) State {
	var s State
	if json.Unmarshal(data, &s) != nil || !s.valid() {
		return State{}
	}
	return s
}

func (s *State) valid() bool {
	counts := min(s.Limit, s.Streak, s.Total, s.PenaltyBase) >= 0
	ratios := min(s.Penalty, s.TokenRatio) >= 0
	return counts && ratios && s.Limits.Valid() && s.Estimator.Valid() && s.Urgent.Valid()
}

// Encode returns s in its stored form.
func (s *State) Encode() []byte {
	data, err := json.Marshal(stored{s, naming})
	if err != nil { // a NaN, which no rule should make
		return []byte("{}")
	}
	return data
}

// Empty reports whether nothing is known.
func (s *State) Empty() bool { return *s == State{Updated: s.Updated} }

// Expire forgets what has run out. Call it before any other use.
func (s *State) Expire(now store.Time) {
	if s.Updated != 0 && now.Sub(s.Updated) >= forgetAfter {
		*s = State{Pause: s.Pause, Allowances: s.Allowances} // these name their own ends
	}
	s.Allowances.Expire(now)
	if s.PenaltyUntil != 0 && now >= s.PenaltyUntil {
		s.Penalty, s.PenaltyBase, s.PenaltyUntil = 0, 0, 0
	}
}

// KeepsCalls reports whether a pool's calls must not follow its link to another, since they
// would leave its pause behind.
func (s *State) KeepsCalls(now store.Time) bool {
	return s.Link.Apart || s.Pause.Endless || s.Pause.Until > now
}

// ReservedUntil returns until when a reserve of the given share holds all low and background calls
// of a pool whose counters are at, or 0. The quotas' mirrors may hold them too; see ReserveIn.
func (s *State) ReservedUntil(share float64, at *store.Stamp) store.Time {
	until := s.SlidingReservedUntil(share, at)
	if a := s.Allowances.Reserved(share, at.At); a != nil {
		until = max(until, a.Reset)
	}
	return until
}
