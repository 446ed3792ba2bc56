// Package learn holds the control rules: what responses teach about a pool, and
// the limits that follow from it.
//
// Everything is a function of [Rules], [Knowledge] and the time. Nothing here
// reads a clock or does I/O, so the same code serves every store, and time-based
// recovery runs no faster for N processes than for one.
package learn

import (
	"encoding/json"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// forgetAfter is how long knowledge lasts if nothing confirms it.
const forgetAfter = 24 * time.Hour

// Knowledge is what the fleet has learned about one pool. The zero value knows
// nothing. It is comparable, so that a caller can see whether a lesson changed
// it, and its JSON is a stored format. Times are on the pool's clock.
type Knowledge struct {
	Updated store.Time `json:"updated,omitzero"`

	// Generation rises whenever a refusal is acted on. The refusal of a call that
	// was admitted in an earlier one is old news.
	Generation int     `json:"generation,omitzero"`
	Admitted   float64 `json:"admitted,omitzero"` // calls by then
	Accepted   float64 `json:"accepted,omitzero"` // those of them that are not known to have been refused

	Limit       int           `json:"limit,omitzero"` // calls at once as of Since; 0 for the starting value
	Since       store.Time    `json:"since,omitzero"`
	Streak      int           `json:"streak,omitzero"`
	Total       int           `json:"total,omitzero"`
	History     History       `json:"history,omitzero"`
	Penalty     float64       `json:"penalty,omitzero"`
	PenaltyBase int           `json:"penaltyBase,omitzero"` // what Penalty divides, if below the limit
	Latency     time.Duration `json:"latency,omitzero"`

	Climb Climb `json:"climb,omitzero"`
	Pace  Pace  `json:"pace,omitzero"`
	Pause Pause `json:"pause,omitzero"`

	Stated      [2 * store.Units]Stated `json:"stated,omitzero"`      // for each unit, a short window and a long one
	Concurrency int                     `json:"concurrency,omitzero"` // as the provider stated it
	Stretch     float64                 `json:"stretch,omitzero"`     // how far probing has widened the guessed rates
	Ratio       float64                 `json:"ratio,omitzero"`       // tokens charged for each one estimated
}

// History holds the times of the latest 429s, newest first, and then zeros.
type History [50]store.Time

// Len returns the number of 429s in h.
func (h *History) Len() int {
	n := 0
	for n < len(h) && h[n] != 0 {
		n++
	}
	return n
}

// Decode reads stored knowledge. What makes no sense counts as nothing known.
func Decode(data []byte) Knowledge {
	var k Knowledge
	if json.Unmarshal(data, &k) != nil || !k.valid() {
		return Knowledge{}
	}
	return k
}

func (k *Knowledge) valid() bool {
	for i := range k.Stated {
		if s := &k.Stated[i]; s.Seen != 0 && (s.Limit <= 0 || s.Capacity <= 0 || s.Window <= 0 || s.Neighbour < 0 || s.Neighbour >= s.rate()) {
			return false
		}
	}
	return min(k.Limit, k.Streak, k.Total, k.PenaltyBase, k.Concurrency) >= 0 &&
		min(k.Penalty, k.Pace.Ramp, k.Pace.Rate, k.Stretch, k.Ratio) >= 0
}

// Encode returns k in its stored form.
func (k *Knowledge) Encode() []byte {
	data, err := json.Marshal(k)
	if err != nil { // a NaN, which no rule should make
		return []byte("{}")
	}
	return data
}

// Reset forgets everything. Refusals of calls already in flight stay old news.
func (k *Knowledge) Reset() { *k = Knowledge{Generation: k.Generation + 1} }

// Empty reports whether k is as good as reset.
func (k *Knowledge) Empty() bool {
	return *k == Knowledge{Generation: k.Generation, Updated: k.Updated}
}

// Expire forgets knowledge that has been left alone for a day, but for a pause.
// Call it before any other use.
func (k *Knowledge) Expire(now store.Time) {
	if k.Updated != 0 && now.Sub(k.Updated) >= forgetAfter {
		*k = Knowledge{Generation: k.Generation, Pause: k.Pause}
	}
}
