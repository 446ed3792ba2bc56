package roundtrip

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/guard"
	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/route"
	"github.com/paceline-go/paceline/internal/store"
)

// doubtfulHold is how long the start of an answer is held back at a target that is in doubt.
// It is longer than usual, so that an error after a slow preamble still lets the call move.
const doubtfulHold = 10 * time.Second

// A router takes one call to the targets of its route, until one of them answers.
//
// Two things decide that calls should stay away. A target's health compares it with its peers
// (see [route.Health]). The breaker, and the retry budget, take the route as one provider.
type router struct {
	reading
	call    call // as the caller made it
	route   *route.Route
	session string
	legs    []leg

	guard    guard.Call
	began    time.Time
	choice   engine.Choice
	attempts int
	latest   *leg // of the last attempt
	kept     *leg // whose response the caller gets
}

func (r *router) run() (_ *http.Response, err error) {
	defer r.end()
	ctx := r.call.req.Context()
	if r.guard, err = r.call.askBreaker(r.breakerPool()); err != nil {
		return r.refuse(ctx, err)
	}
	defer r.tellBreaker()

	r.began = time.Now()
	for {
		l, permit, err := r.acquire(r.call.waitContext())
		switch {
		case errors.Is(err, engine.ErrReview):
		case err != nil:
			return r.giveUp(err)
		case r.attempt(l, permit):
			return r.deliver(l)
		}
	}
}

// breakerPool names the call's breaker. A call that can go to one target only has that of
// the target's pool, as it would without a route.
func (r *router) breakerPool() store.Identity {
	if len(r.legs) == 1 {
		return r.legs[0].ask.Pool
	}
	pool := r.route.Identity(r.call.about.Model)
	pool.Name = r.call.about.Lane
	return pool
}

// acquire waits for whichever leg is admitted first.
func (r *router) acquire(ctx context.Context) (*leg, *engine.Permit, error) {
	if err := r.choose(ctx); err != nil {
		return nil, nil, err
	}
	r.call.stopwatch.Start()
	won, permit, err := r.call.engine.AcquireAny(ctx, &r.choice)
	r.call.stopwatch.Stop()
	if err != nil {
		return nil, nil, err
	}
	return r.legOf(won), permit, nil
}

// attempt sends the call to a leg's target, and reports whether that has ended it.
func (r *router) attempt(l *leg, permit *engine.Permit) (done bool) {
	event := engine.Event{Kind: engine.Routed, Pool: l.ask.Pool, Call: l.ask.EventCall(), Target: l.option.Name}
	if r.latest != nil && r.latest != l {
		event.Previous = r.latest.option.Name
	}
	l.engine.Emit(event)
	r.attempts++
	r.latest = l

	l.payload, l.retries.guard, l.to.hold = r.call.payload.Lend(), &r.guard, 0
	if l.option.InDoubt && len(r.legs) > 1 {
		l.to.hold = doubtfulHold
	}
	l.send(permit)
	if l.resend = l.withdrawOption(permit); l.resend {
		return false
	}

	switch o := &l.last; {
	case o.fault == noFault, o.fault == callersFault:
		return true
	case !l.maySendAgain(o):
		r.reportLoss(l)
		return true
	case o.fault == requestsFault:
		return r.acceptRejection(l)
	}
	l.retries.hasPeer = r.anyLeg(func(other *leg) bool { return other != l && other.isOpen() })
	delay := l.scheduleRetry(permit)

	// A call that has an untried target moves there at once, so it is not reported as retrying.
	fresh := slices.ContainsFunc(r.choice.Options, func(o *engine.Target) bool { return r.legOf(o).retries.attempts == 0 })
	if !l.over && !fresh {
		l.emitRetrying(r.attempts+1, delay, &l.last)
	}
	return false
}

// reportLoss counts a failure after which the call cannot move, if that may be the target's.
// An error that is not known to be the network's does not count: the request may be malformed.
func (r *router) reportLoss(l *leg) {
	o := &l.last
	if o.fault == serversFault || o.fault == unclearFault && (o.resp != nil || judge.NeverSent(o.err)) {
		l.report.Lost(l.failure(), r.peersOf(l))
	}
}

// strikes returns the attempts that have not answered the call, and may count against their targets.
func (r *router) strikes() (strikes []strike) {
	for i := range r.legs {
		if l := &r.legs[i]; l.toBlame {
			strikes = append(strikes, strike{report: l.report, peers: r.peersOf(l), failure: l.failure(), took: l.took})
		}
	}
	return strikes
}

// acceptRejection reports whether a target's word that the request is bad ends the call. If
// not, it leaves the call to the legs whose word is wanted.
func (r *router) acceptRejection(l *leg) bool {
	l.over = true
	tooOften := l.report.Rejected()
	rejectedBefore := false
	for i := range r.legs {
		if other := &r.legs[i]; other != l && other.last.fault == requestsFault {
			rejectedBefore = true
			other.report.Upheld()
			l.report.Upheld()
		}
	}

	// A spare may have a smaller context, or lack a feature. Without it, the call would have waited.
	rank := l.to.target.Rank
	if r.anyLeg(func(other *leg) bool { return other.isOpen() && other.to.target.Rank < rank }) {
		for i := range r.legs {
			r.legs[i].over = r.legs[i].over || r.legs[i].to.target.Rank >= rank
		}
		return false
	}
	doubtful := l.option.InDoubt || tooOften && !rejectedBefore
	return !doubtful || !r.anyLeg((*leg).isOpen)
}

func (r *router) anyLeg(is func(*leg) bool) bool {
	for i := range r.legs {
		if is(&r.legs[i]) {
			return true
		}
	}
	return false
}

func (r *router) legOf(o *engine.Target) *leg {
	i := 0
	for &r.legs[i].option != o {
		i++
	}
	return &r.legs[i]
}

func (r *router) peersOf(l *leg) engine.Peers {
	peers := make(engine.Peers, 0, len(r.legs)-1)
	for i := range r.legs {
		if other := &r.legs[i]; other != l {
			peers = peers.With(&other.option)
		}
	}
	return peers
}

func (r *router) deliver(l *leg) (*http.Response, error) {
	r.kept = l
	if l.last.fault == noFault {
		r.noteRejections(l)
		r.witness(l)
	}
	if l.last.resp != nil {
		l.to.answer(&l.call, &l.last)
	}
	return l.last.deliver()
}

// witness has the answer of a leg judged as the caller reads it.
func (r *router) witness(l *leg) {
	o := &l.last
	w := &witness{
		source: o.resp.Body, x: o.exchange, caller: l.req.Context(), status: o.Status, key: l.to.target.Key,
		report: l.report, peers: r.peersOf(l), strikes: r.strikes(), silence: l.took,
	}
	if w.look(); !w.ended {
		o.resp.Body = w
	}
}

// tellBreaker reports how the call has ended. It has failed only if no target is left that
// might have served it. If that opens the breaker, the targets are shown as failing.
func (r *router) tellBreaker() {
	g := &r.guard
	defer g.End()
	if r.kept != nil && r.kept.last.Kind == dialect.Success {
		g.Succeed()
		return
	}
	failed := func(l *leg) bool { return l.last.fault == serversFault }
	mightServe := func(l *leg) bool { return !failed(l) && l.last.fault != accountsFault && l.option.Outage == "" }
	if !r.anyLeg(failed) || r.anyLeg(mightServe) || r.call.req.Context().Err() != nil {
		return
	}
	g.Fail()
	for i := range r.legs {
		if l := &r.legs[i]; failed(l) && g.Down() {
			l.report.TakeOut(route.Failing, l.failure())
		}
	}
}

// end closes what the legs hold. If the call has failed, it gives the fleet a moment to
// hear why, since a short-lived program may be about to exit.
func (r *router) end() {
	r.call.payload.Close()
	for i := range r.legs {
		if l := &r.legs[i]; l != r.kept {
			l.last.discard()
		}
	}
	if r.latest == nil || r.latest.last.fault == noFault {
		return
	}
	if r.call.req.Context().Err() != nil {
		blameSlowest(r.strikes())
	}
	if r.kept == nil {
		r.latest.last.lastAttempt()
	}
	r.latest.report.Flush(tellFleetWithin)
}
