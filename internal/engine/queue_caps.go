package engine

import "math"

// An Operation labels a call.
type Operation uint8

// The operations.
const (
	Direct Operation = iota
	Subagent
	Team
	Teammate
	Orchestration
	Operations = iota
)

// Caps holds a number for each operation, and one for all but Direct together. They are
// limits on an instance's calls in flight, or the calls that count against those.
type Caps struct {
	Each     [Operations]int
	Labelled int
}

// room is how many more calls each lane may admit.
type room [lanes]int

func (c *Caps) room(use *Caps) room {
	r := room{Direct: math.MaxInt32, borrowsTotal: math.MaxInt32, borrowsSlot: math.MaxInt32}
	for op := Direct + 1; op < Operations; op++ {
		r[op] = min(c.Each[op]-use.Each[op], c.Labelled-use.Labelled)
	}
	return r
}

func (c *Caps) add(op Operation, n int) {
	c.Each[op] += n
	if op != Direct {
		c.Labelled += n
	}
}

// External counts the work that the host program does without the library.
type External struct{ LLM, Requests, Subagents, Teams int }

// SetExternal sets, or with nil removes, the function that reports external work.
func (e *Engine) SetExternal(report func() External) {
	if report != nil {
		e.external.Store(&report)
		e.kickLoop() // to begin polling it
		return
	}
	e.external.Store(nil)
	e.noteExternal(External{})
}

// readExternal runs the user's code, so no lock may be held.
func (e *Engine) readExternal() External {
	report := e.external.Load()
	if report == nil {
		return External{}
	}
	x := (*report)()
	sane := func(n int) int { return max(0, min(n, 1<<20)) }
	return External{sane(x.LLM), sane(x.Requests), sane(x.Subagents), sane(x.Teams)}
}

func (e *Engine) pollExternal() {
	if e.external.Load() != nil {
		e.noteExternal(e.readExternal())
	}
}

func (e *Engine) noteExternal(x External) {
	e.mu.Lock()
	q := &e.queue
	news := x != q.external && e.started
	q.external = x
	if news {
		q.mark(&q.heartbeat)
		q.stalls.retry(1)
	}
	e.mu.Unlock()
	if news {
		e.drive()
	}
}
