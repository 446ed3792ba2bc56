package learn

import "github.com/paceline-go/paceline/internal/store"

// Climb is the search for a limit on calls at once that no header shows.
type Climb struct {
	Served  int `json:"served,omitzero"`  // the most calls in flight that went well
	Failed  int `json:"failed,omitzero"`  // the fewest that were too many; 0 if none is known
	Refused int `json:"refused,omitzero"` // how many were in flight at the last refusal

	// Failed is tried again once the pool has admitted Trial calls. Rounds is the
	// distance between trials, in multiples of the limit.
	Trial  float64 `json:"trial,omitzero"`
	Rounds int     `json:"rounds,omitzero"`
}

// climb raises the limit by one for a success while it is in use: freely up to
// just under the level that failed, and to that level only now and then.
func (r *Rules) climb(k *Knowledge, l *Lesson) {
	limit, c := r.Learned(k, l.At), &k.Climb
	if limit >= r.Ceiling(k, l.At) || l.Obstacle != store.PoolFull && l.Stamp.InFlight < limit {
		return
	}
	if c.Failed == 0 || limit+1 < c.Failed || limit+1 == c.Failed && l.Stamp.Taken[store.Requests] >= c.Trial {
		r.setLimit(k, limit+1, l.At)
	}
}

// served notes a call during whose whole life nothing was refused.
func (c *Climb) served(inFlight int) {
	if c.Failed > 0 && inFlight >= c.Failed {
		c.Failed, c.Rounds = 0, 0
	}
	if inFlight > c.Served+c.Served/32 { // each change is a write to the store
		c.Served = inFlight
	}
}

// failed notes that a level was too high, and puts off its next trial.
func (c *Climb) failed(level int, l *Lesson) {
	c.Failed, c.Served = level, min(c.Served, level-1)
	c.Rounds = min(max(4, 2*c.Rounds), 64)
	c.Trial = l.Stamp.Taken[store.Requests] + float64(c.Rounds*max(level, 4))
}
