package roundtrip

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/guard"
	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/retry"
)

// A leg is a routed call as one target sees it. It has its own breaker and its own count
// of retries, so moving between legs uses up neither.
type leg struct {
	call
	to     detour
	option engine.Target
	score  float64 // for the call's session

	entered *guard.Guard // nil unless the breaker has let the call in
	breaker error        // why it has not
	used    bool         // an attempt has been sent since it did

	retries  retries
	last     outcome
	sent     time.Time // when the last attempt was admitted
	broke    bool      // the last attempt ended in a server or network error
	setbacks int       // failed attempts, other than throttles that said how long to wait
	over     bool      // there will be no more
}

// begin asks the leg's breaker, unless that has let the call in already. It binds only while
// the target is out: another process may since have found that it is back.
//
// A breaker allows one probe at a time, and a call may wait long for another target. So a
// leg that is probing holds the breaker's ticket only from its attempt until the next begin.
func (l *leg) begin(ctx context.Context) error {
	if l.option.Probing {
		l.leave()
	}
	if l.entered != nil || l.over {
		return nil
	}
	g, err := l.client.guards.Get(l.ask.Pool, l.config.Breaker)
	if err != nil {
		return err
	}
	l.guard, l.breaker = g.Begin(ctx, l.fingerprint, false)
	if l.breaker == nil || l.option.Outage == "" {
		l.entered, l.breaker, l.used = g, nil, false
	}
	if l.option.Probing {
		l.guard.End()
	}
	return nil
}

// leave tells the breaker how the call has ended here.
func (l *leg) leave() {
	if l.entered == nil {
		return
	}
	l.entered = nil
	defer l.guard.End()
	if !l.used {
		return
	}
	if l.last.Kind == dialect.Success && l.last.resp != nil {
		l.guard.Succeed()
		return
	}
	l.guard.Forgo()
	if !l.broke || l.req.Context().Err() != nil {
		return
	}
	l.guard.Fail()
	if l.guard.Opened() {
		l.engine.Judge(&l.option, control.Failing, l.sent)
	}
}

// send makes an attempt, and tells the fleet what that shows of the target's health.
func (l *leg) send(permit *engine.Permit) {
	if l.option.Probing {
		l.guard, _ = l.entered.Begin(l.req.Context(), l.fingerprint, false) // begin found that it may go
	}
	l.used = true
	l.retries.count(l.config.Retry, &l.entered.Budget)
	l.sent = permit.Admitted()
	l.last = l.guardedAttempt(permit, &l.last)
	o := &l.last
	if o.err != nil {
		o.err = l.to.hideKeyInError(o.err)
	}

	// A name that does not resolve is not worth a retry, but another target may be.
	l.broke = l.req.Context().Err() == nil && (o.failed() || o.err != nil)
	if l.broke && !o.failed() {
		l.guard.Failed(time.Since(l.sent))
	}
	if o.Kind == dialect.Success {
		l.leave() // first, since the calls that hear of a recovery ask the breaker
	}
	wasOut := l.option.Outage != ""
	switch {
	case o.keyRejected:
		l.engine.Judge(&l.option, control.KeyRejected, l.sent)
	case o.Kind == dialect.QuotaSpent:
		l.engine.Judge(&l.option, control.QuotaSpent, l.sent)
	case o.Kind == dialect.Throttled && o.Wait > max(l.ask.MaxWait, control.ProbeEvery):
		l.engine.Judge(&l.option, control.LongPause, l.sent)
	case l.broke && (wasOut || l.retries.attempts == 1 && l.guard.Down()):
		l.engine.Judge(&l.option, control.Failing, l.sent)
	case o.Kind == dialect.Success && wasOut:
		l.engine.Judge(&l.option, "", l.sent)
	}
}

// mayMove reports whether the last attempt leaves the call free to go on, here or elsewhere.
// An answer does not, and nor does a fault in the request itself.
func (l *leg) mayMove() bool {
	o := &l.last
	targetsFault := l.broke || o.keyRejected || o.resp != nil && o.Kind != dialect.Success && o.Kind != dialect.Final
	return targetsFault && l.maySendAgain(o)
}

// scheduleRetry sets the earliest time of the leg's next attempt, or else ends the leg.
func (l *leg) scheduleRetry(permit *engine.Permit) time.Duration {
	delay, again := l.next(&l.retries, &l.last, permit)
	if !again {
		l.over = true
		l.leave()
		return 0
	}
	permit.Retry(&l.ask, time.Now().Add(delay))
	if l.last.decision().Class != retry.Throttled || l.last.Wait == 0 {
		l.setbacks++
	}
	return delay
}

// moreUseful reports whether a refusal tells the caller more than another does: first one
// that waiting cures, and the sooner the better; last one that is about a target's key.
func (o *outcome) moreUseful(than *outcome) bool {
	order := func(o *outcome) int {
		switch {
		case o.keyRejected:
			return 4
		case o.Kind == dialect.QuotaSpent:
			return 3
		case o.Kind == dialect.TooLarge:
			return 2
		case o.Status != http.StatusTooManyRequests:
			return 1
		}
		return 0
	}
	return cmp.Or(cmp.Compare(order(o), order(than)), cmp.Compare(o.Wait, than.Wait)) < 0
}

// state says why a leg did not serve the call.
func (l *leg) state() TargetState {
	s := TargetState{Name: l.option.Name, Health: coordinator.Health(l.option.Outage), Err: cmp.Or(l.last.err, l.option.Err, l.breaker)}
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
