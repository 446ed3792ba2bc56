package hidden

import (
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
)

const (
	// Alarms that are further apart than alarmMemory have nothing to do with each other.
	// It is about the longest that a limit on the rate counts over.
	alarmMemory = 70 * time.Second

	// helpfulRun is how many accepted calls between two alarms show that a limit helped.
	helpfulRun = 10

	// A pool that had to be paused for longPause is known to be slow, and a second
	// refusal would show nothing that the first has not.
	longPause = 6 * time.Second

	// A pool that takes no call in the time of overdueCalls is down, and not at its rate.
	overdueCalls = 2
)

// An Estimator is what refusals have shown of one pool. The zero value knows nothing.
// The JSON is a stored format.
type Estimator struct {
	Alarm    Alarm    `json:"alarm,omitzero"`
	Inferred Inferred `json:"inferred,omitzero"`
	Window   Window   `json:"window,omitzero"`
}

// A Mode is the kind of limit that the last alarm left. It is worked out from the stored fields.
// In each mode the limit loosens by the clock, and is gone unless an alarm renews it.
type Mode uint8

// The modes.
const (
	Free      Mode = iota // no limit
	Suspected             // a cap, and no rate measured yet
	AsStated              // a pace at the rate that headers state
	Paced                 // a measured pace, and a cap
	Capped                // a cap alone
	Windowed              // a pace that spreads a minute's quota over the minute
	Suspended             // no limit, because keeping to one did not prevent alarms
)

// Mode returns the estimator's mode.
func (e *Estimator) Mode() Mode {
	switch l := &e.Inferred; {
	case l.Hold == 0 && e.Alarm.Strikes >= maxStrikes:
		return Suspended
	case l.Hold == 0:
		return Free
	case l.CapOnly:
		return Capped
	case l.AsStated:
		return AsStated
	case l.Calls == 0:
		return Suspected
	case e.Window.Confirmed:
		return Windowed
	default:
		return Paced
	}
}

// Valid reports whether a stored Estimator makes sense.
func (e *Estimator) Valid() bool { return e.Inferred.valid() && e.Window.valid() }

// ForgetLimits drops what has been measured, as when the provider has raised its quota.
func (e *Estimator) ForgetLimits() { e.Inferred, e.Window = Inferred{}, Window{} }

// Weigh counts a refusal that the alarm has recorded toward the next alarm. A stale one instead
// corrects the last measurement, which counted its call as accepted.
func (e *Estimator) Weigh(r *Refusal) {
	e.Alarm.weigh(r)
	if !r.Stale || r.OwnFault {
		return
	}
	e.Inferred.withdrawFromCap(r.InFlight)
	if last := &e.Alarm.Last; r.Stamp.Attempt() <= last.Attempt {
		e.Inferred.withdrawFromRate()
		e.Window.withdraw(last.At)
	}
}

// AlarmRun returns over how many of the latest attempts a weighed refusal sets off an alarm,
// or 0 if it sets off none.
func (e *Estimator) AlarmRun(r *Refusal) int64 {
	if run := e.Alarm.unusualRun(r.kind()); run > 0 {
		return run
	}
	if e.expected(r) {
		return e.Alarm.age(r) + 1
	}
	return 0
}

// expected reports whether a refusal came just where a limit would put it, so that one is
// enough for an alarm.
func (e *Estimator) expected(r *Refusal) bool {
	if r.Verdict.Kind == dialect.QuotaSpent {
		return false
	}
	a, exceeded := &e.Alarm, e.Inferred.exceededBy(r)
	overCap := exceeded && e.Mode() == Capped && r.InFlight > r.Peak
	firstAfterPause := r.AfterPauses && a.AllRefused()
	switch {
	case overCap, firstAfterPause && r.rateLimited():
		return true
	case !a.quiet(r.kind()):
		return false // it may be one more refusal by chance
	case firstAfterPause, exceeded && a.accepted() >= helpfulRun:
		return true
	default:
		knownSlow := e.recentAlarm(r) && a.Last.Paused >= longPause
		return r.rateLimited() && (knownSlow || a.AllRefused())
	}
}

// recentAlarm reports whether the last alarm bears on the present. After a rest it does
// not, since few calls accepted in a long time would pass for a low limit.
func (e *Estimator) recentAlarm(r *Refusal) bool {
	last := &e.Alarm.Last
	busySince := r.BusySince <= last.At && r.At.Sub(last.At)-last.Paused < alarmMemory
	return busySince || e.Inferred.factor(r.At) > 0
}

// NoteOutage takes an alarm in a pool that accepts nothing. It reports whether that is a new
// episode, with no recent alarm before it.
func (e *Estimator) NoteOutage(r *Refusal) (fresh bool) {
	fresh = !e.recentAlarm(r)
	if fresh {
		e.mark(r)
		e.Window = Window{}
	}
	shutFor := r.At.Sub(e.Alarm.Last.At)
	rateDoesNotExplain := r.is429() && e.Alarm.accepted() == 0 && e.overdue(r, shutFor)
	if rateDoesNotExplain && e.Inferred.Calls > 0 && !e.Window.Confirmed {
		e.Inferred.drop()
	}
	return fresh
}

// overdue reports whether the rate would have made room for the call well within a wait.
// A large prompt may need the room of several.
func (e *Estimator) overdue(r *Refusal, wait time.Duration) bool {
	calls := 1.0
	if usual := e.Alarm.UsualSize; usual > 0 {
		calls = max(1, r.PromptTokens/usual)
	}
	return e.Inferred.Rate*wait.Seconds() > overdueCalls*calls
}

// Restart begins a new test after the limits or the pause were adjusted for a refusal. That
// accounts for the refusals among so many of the latest attempts, and has added paused to the pause.
func (e *Estimator) Restart(r *Refusal, explained int64, paused time.Duration) {
	e.Alarm.restart(&r.Latest, explained, paused)
	e.Window.addPause(paused)
	e.Inferred.addPause(paused)
}
