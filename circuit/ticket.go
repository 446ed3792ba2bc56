package circuit

import "time"

// A Ticket is a Breaker's permission for one call. Report the call's outcome
// once, with Success, Failure or Neutral. Neutral does nothing after another
// report, so it can be deferred to cover every other exit.
//
// A report is ignored if the breaker has changed state since it issued the
// Ticket. Reports on the zero Ticket are ignored too.
type Ticket struct {
	breaker *Breaker
	phase   phase
	probe   uint64 // 0 unless the call is a probe
}

// Success reports that the service worked. It ends a run of failures, and from
// a probe it closes the breaker. That holds for a probe past its timeout too,
// or a service with slow answers could never close it.
func (t Ticket) Success() {
	b := t.breaker
	if b == nil || (t.probe == 0 && b.failures.Load() == 0) {
		return
	}
	defer b.unlock(b.lock())
	switch {
	case t.phase != b.current():
	case t.probe == 0:
		b.failures.Store(0)
	default:
		b.enterLocked(Closed)
	}
}

// Failure reports that the service did not work. It opens the breaker if the
// run of failures reaches the threshold, or if the call was a probe that no
// other has replaced.
func (t Ticket) Failure() {
	b := t.breaker
	if b == nil || b.config.Threshold == Unlimited {
		return
	}
	defer b.unlock(b.lock())
	switch {
	case t.phase != b.current():
	case t.probe == 0:
		if b.failures.Add(1) >= int64(b.config.threshold()) {
			b.enterLocked(Open)
		}
	case t.probe == b.probe:
		b.enterLocked(Open)
	}
}

// Neutral reports that the call showed nothing about the service's health, as
// when it was canceled, throttled or malformed. It neither adds to a run of
// failures nor ends one. From a probe, it lets the next call probe.
func (t Ticket) Neutral() {
	if t.probe == 0 {
		return
	}
	b := t.breaker
	defer b.unlock(b.lock())
	if t.phase == b.current() && t.probe == b.probe {
		b.probe++
		b.until = time.Time{}
		b.wakeLocked()
	}
}
