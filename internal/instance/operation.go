package instance

import (
	"math"

	"github.com/paceline-go/paceline/internal/scheduler"
)

// An Operation labels a call. Each has its own lane in the queue.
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

// Outside counts the work that the host program does without the library.
type Outside struct{ LLM, Requests, Subagents, Teams int }

// SetOutside sets, or with nil removes, the function that reports outside work.
func (in *Instance) SetOutside(report func() Outside) {
	if report != nil {
		in.outside.Store(&report)
		select {
		case in.nudge <- struct{}{}:
		default:
		}
		return
	}
	in.outside.Store(nil)
	in.noteOutside(Outside{})
}

// Outside returns the outside work at this moment.
func (in *Instance) Outside() Outside {
	report := in.outside.Load()
	if report == nil {
		return Outside{}
	}
	o := (*report)()
	sane := func(n int) int { return max(0, min(n, 1<<20)) }
	return Outside{sane(o.LLM), sane(o.Requests), sane(o.Subagents), sane(o.Teams)}
}

// lookOutside asks for the outside work. That runs the user's code, so it is done
// before any lock is taken or step begun.
func (in *Instance) lookOutside() {
	if in.outside.Load() != nil {
		in.noteOutside(in.Outside())
	}
}

func (in *Instance) noteOutside(o Outside) {
	in.mu.Lock()
	defer in.unlock()
	if o == in.elsewise {
		return
	}
	if in.elsewise = o; in.started {
		in.markLocked(&in.pulse)
		in.retryStalledLocked()
		in.driveLocked()
	}
}

// Use is how many calls count against the caps of operations.
type Use struct {
	Active   [Operations]int
	Labelled int
}

func use(active [Operations]int, outside Outside) Use {
	u := Use{Active: active, Labelled: outside.Requests}
	for _, n := range active[Direct+1:] {
		u.Labelled += n
	}
	u.Active[Subagent] += outside.Subagents
	u.Active[Team] += outside.Teams
	return u
}

// room returns how many more calls of each operation the caps allow.
func (policy *Policy) room(u *Use) scheduler.Room {
	room := scheduler.Room{Direct: math.MaxInt32, scheduler.Express: math.MaxInt32, scheduler.Foremost: math.MaxInt32}
	for op := Direct + 1; op < Operations; op++ {
		room[op] = min(policy.Caps[op]-u.Active[op], policy.Labelled-u.Labelled)
	}
	return room
}

func (in *Instance) roomLocked() scheduler.Room {
	u := use(in.active, in.elsewise)
	return in.Policy.room(&u)
}
