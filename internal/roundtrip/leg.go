package roundtrip

import (
	"cmp"
	"errors"
	"time"

	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/route"
)

// A leg is a routed call as one target sees it. It has its own count of retries, so moving
// between legs uses up none.
type leg struct {
	call
	to     detour
	option engine.Target
	score  float64 // for the call's session

	retries   retries
	last      outcome
	report    engine.Attempt // takes what the last attempt shows of the target
	took      time.Duration  // the last attempt
	rejection rejection      // of the option that asks for usage, by an earlier attempt
	setbacks  int            // failed attempts, other than throttles that said how long to wait
	toBlame   bool           // the last attempt is a strike if another target answers the call, or if it was slow and none does
	resend    bool           // the last attempt asked for usage and was rejected, so the target has yet to see the caller's request
	over      bool           // there will be no more
}

// send makes an attempt, and tells the fleet of a failure that needs no peer to confirm it.
func (l *leg) send(permit *engine.Permit) {
	l.report = l.option.Attempt(permit)
	l.last = l.guardedAttempt(&l.retries, permit, &l.last)
	l.took = time.Since(permit.Admitted())
	o := &l.last
	if o.err != nil {
		o.err = hideKeyInError(o.err, l.to.target.Key)
	}

	switch o.fault {
	case noFault, accountsFault:
		l.toBlame = false
	case limitsFault:
		l.toBlame = l.report.Throttled(permit)
	default:
		l.toBlame = true
	}
	switch {
	case o.keyRejected:
		l.report.TakeOut(route.KeyRejected, l.failure())
	case o.fault == accountsFault:
		l.report.TakeOut(route.QuotaSpent, l.failure())
	case o.Kind == dialect.Throttled && o.Wait > max(l.ask.MaxWait, control.ProbeEvery):
		l.report.TakeOut(route.LongPause, l.failure())
	case l.option.Outage != "" && (o.fault == serversFault || o.fault == unclearFault):
		l.report.Strike(l.failure()) // a probe has failed
	}
}

// isOpen reports whether the target is healthy, and may still get the call.
func (l *leg) isOpen() bool { return !l.over && l.option.Outage == "" }

// failure describes the last attempt for the fleet.
func (l *leg) failure() route.Failure {
	o := &l.last
	f := route.Failure{Status: o.Status, Code: withoutKey(o.code, l.to.target.Key)}
	switch {
	case o.fault == callersFault, o.resp == nil && o.TimedOut:
		f.Reason = reasonSilent
	case o.resp == nil:
		f.Reason = reasonNoResponse
	case o.empty:
		f.Reason = reasonEmpty
	case o.Status < 300:
		f.Reason = reasonErrorInside
	}
	return f
}

// scheduleRetry sets the earliest time of the leg's next attempt, or else ends the leg.
func (l *leg) scheduleRetry(permit *engine.Permit) time.Duration {
	delay, again := l.next(&l.retries, &l.last, permit)
	if !again {
		l.over = true
		return 0
	}
	permit.Retry(&l.ask, time.Now().Add(delay))
	if l.last.fault != limitsFault || l.last.Wait == 0 {
		l.setbacks++
	}
	return delay
}

// state says why a leg did not serve the call.
func (l *leg) state() TargetState {
	s := TargetState{Name: l.option.Name, Health: coordinator.Health(l.option.Outage), Err: cmp.Or(l.last.err, l.option.Err)}
	switch {
	case s.Health != "":
		s.NextProbe = l.option.Probe
	case errors.Is(s.Err, judge.ErrQuotaSpent):
		s.Health = coordinator.QuotaSpent
	case errors.Is(s.Err, judge.ErrPaused):
		s.Health = coordinator.Paused
	case errors.Is(s.Err, circuit.ErrOpen), l.last.err != nil:
		s.Health = coordinator.Failing
	default:
		s.Health = coordinator.Healthy
	}
	return s
}
