package control

import "encoding/json"

// This file carries over what the first release learned, which gave some pools other names.

// stored is a State as it is stored. The first release drops the field that it does not
// know, so the lack of that shows which release wrote last.
type stored struct {
	*State
	Naming int `json:"naming"`
}

const naming = 2

// DecodeOlder is [Decode] for a state that the first release wrote. It reports false for
// any other, which was learned from calls that belong in its pool and no others.
func DecodeOlder(data []byte) (State, bool) {
	var mark struct{ Naming int }
	if json.Unmarshal(data, &mark) != nil || mark.Naming != 0 {
		return State{}, false
	}
	return Decode(data), true
}

// Inherit takes over what was learned of a pool's calls under an older name. The newer
// state wins, so that what has since been lifted or reset does not come back; but a
// server's wait is served to its end.
func (s *State) Inherit(old *State) {
	newer := old.Updated > s.Updated
	pause := old.Pause
	if (newer || pause.Spent == "") && !s.Pause.Endless && (pause.Endless || pause.Until > s.Pause.Until) {
		s.Pause = pause
	}
	if !newer {
		return
	}
	if s.AdaptiveState == (AdaptiveState{}) {
		s.AdaptiveState = old.AdaptiveState
	}
	if s.Quotas == (State{}).Quotas && s.Concurrency == 0 {
		s.Quotas, s.Concurrency = old.Quotas, old.Concurrency
	}
}
