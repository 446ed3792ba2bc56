package learn

import "github.com/paceline-go/paceline/internal/store"

// Climb is the search for a limit on calls at once that no header shows.
type Climb struct {
	Served  int `json:"served,omitzero"`  // the most calls in flight that went well, and have not been refused since
	Failed  int `json:"failed,omitzero"`  // the fewest that were too many; 0 if none is known
	Refused int `json:"refused,omitzero"` // how many were in flight at the last refusal

	// Failed is tried again once the pool has admitted Trial calls. Rounds is the
	// distance between trials, in multiples of the limit or of 25 calls if that is less.
	Trial  float64 `json:"trial,omitzero"`
	Rounds int     `json:"rounds,omitzero"`

	Back int  `json:"back,omitzero"` // the limit to return to after a cut
	Moot bool `json:"moot,omitzero"` // refusals have been shown not to depend on the calls in flight
}

// climb raises the limit by one for a success while it is in use: freely up to
// just under the level that failed, and to that level only now and then.
func (r *Rules) climb(k *Knowledge, l *Lesson) {
	limit, c := r.Learned(k, l.At), &k.Climb
	switch {
	case limit >= r.Ceiling(k, l.At), l.Obstacle != store.PoolFull && l.Stamp.InFlight < limit:
	case c.Failed == 0:
		step := 1
		if !l.Finished {
			step = 2 // a stream that has begun frees no slot, so one more would not double a round
		}
		r.setLimit(k, max(limit+step, min(2*limit, c.Back)), l.At)
	case limit+1 < c.Failed:
		r.setLimit(k, limit+1, l.At)
	case limit+1 == c.Failed && l.Stamp.Taken[store.Requests] >= c.Trial:
		r.setLimit(k, limit+1, l.At)
		if l.Latency > 0 {
			// Two calls at one instant could trip a rate limit, and so confirm a mistake.
			k.Pace.setRamp((float64(limit)+0.5)/l.Latency.Seconds(), l.At, l)
		}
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
	c.Failed, c.Back = level, level-1
	c.Rounds = min(max(4, 2*c.Rounds), 64)
	c.Trial = l.Stamp.Taken[store.Requests] + float64(c.Rounds*min(max(level, 4), 25))
}

// tooMany diagnoses a refusal at a level: was it for too many calls at once?
//
// Not if that level has been served. And if there is other reason to suspect a
// rate, only when it strikes at the same level again, which a rate seldom does.
func (c *Climb) tooMany(level int, suspectRate, again bool) bool {
	served := level <= max(1, c.Served)
	if served && c.Refused > 0 && level >= c.Refused {
		c.Moot = true
	}
	tooMany := !served && !c.Moot && (!suspectRate || again && level == c.Refused)
	c.Refused, c.Served = level, min(c.Served, level-1)
	return tooMany
}
