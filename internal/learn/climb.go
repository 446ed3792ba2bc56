package learn

import (
	"math"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// Climb is the search for a limit on calls at once that no header shows.
type Climb struct {
	Served  int `json:"served,omitzero"`  // the most calls in flight that went well, and have not been refused since
	Failed  int `json:"failed,omitzero"`  // the fewest that were too many; 0 if none is known
	Refused int `json:"refused,omitzero"` // how many were in flight at the last refusal
	Repeats int `json:"repeats,omitzero"` // refusals in a row before it at the same level

	// Failed is tried again once the pool has admitted Trial calls. Rounds is the
	// distance between trials, in rounds of about as many calls as the limit.
	Trial  float64 `json:"trial,omitzero"`
	Rounds int     `json:"rounds,omitzero"`
	Tried  float64 `json:"tried,omitzero"` // the call that was refused, if the last event was a trial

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

// served notes a call whose count of calls in flight held none that was refused.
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
	round := min(max(level, 4), 25)
	if l.Latency > 10*time.Second {
		round = 5 // or a mistake would last for hours
	}
	c.Trial = l.Stamp.Taken[store.Requests] + float64(c.Rounds*round)
}

// surely returns a level that the provider has surely served. It counts fewer calls
// than we do, since some are on their way there or back.
func (c *Climb) surely(latency time.Duration) int {
	underWay := min(0.25, lateness.Seconds()/latency.Seconds())
	return max(1, c.Served-int(math.Round(underWay*float64(c.Served))))
}

// tooMany diagnoses a refusal at a level: was it for too many calls at once?
//
// Not if that level has been served. And if there is other reason to suspect a
// rate, only when it strikes at the same level again, which a rate seldom does.
func (c *Climb) tooMany(level int, latency time.Duration, suspectRate, again bool) bool {
	c.Served = max(c.Served, c.Failed-1)
	served := level <= c.surely(latency)
	if served && c.Refused > 0 && level >= c.Refused {
		c.Moot = true
	}
	if c.Repeats++; !again || level != c.Refused {
		c.Repeats = 0
	}
	tooMany := !served && (c.Repeats >= 3 || !c.Moot && (!suspectRate || c.Repeats > 0))
	c.Moot = c.Moot && !tooMany
	if c.Refused = level; !tooMany {
		c.Served = min(c.Served, level-1)
	}
	return tooMany
}
