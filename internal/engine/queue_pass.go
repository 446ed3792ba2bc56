package engine

import (
	"math"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/store/ledger"
)

// When its turn has come, a large call may still wait many seconds for its tokens, and would
// hold up its whole line meanwhile. So warm calls pass it, and so do those far smaller. Each
// of the two may take up to half of its cost, which leaves it at least half of the refill. They
// pay that back in later turns. The store lets them pass the calls of other instances likewise.

const (
	// passShare is how much of a call's cost each kind may take by passing it.
	passShare = 0.5

	// A call whose tokens refill sooner than this stays first once it is stopped. If a smaller one
	// took its place, what other instances have kept for it would go to whichever asked next.
	worthPassing = time.Second
)

// An allowance is how many more tokens may pass a waiter: small calls', and warm ones'.
type allowance [2]float64

func (a *allowance) of(f *flow) *float64 {
	if f.warm {
		return &a[1]
	}
	return &a[0]
}

// waitForTokens notes that a bucket has stopped w. If it is behind another instance's call of
// its priority, it does not age: that one does, as the first of a line would. But it ages if its
// own instance has had higher priorities meanwhile, since each of those costs it its place.
func (q *queue) waitForTokens(w *waiter, behind bool, now time.Time) {
	p, l := w.pool, w.line
	outranked := slices.ContainsFunc(p.served[w.Priority+1:], w.arrival.at.Before)
	if behind && !outranked {
		p.served[w.Priority] = now
	}
	if l.stopped != nil {
		return
	}
	refill := time.Duration(w.cost() / p.reason.Limit * float64(p.reason.Per))
	l.brief = refill < worthPassing
	l.stopped, l.allowance = w, allowance{passShare * w.cost(), passShare * w.cost()}
	l.reorderAll(w.flow.tenant)
	q.stalls.fix(l)
}

// letPass moves a flow just ahead of the line's stopped call, if its first call may pass that.
// If the stopped call will wait only briefly, it keeps that one's flow in front of all but warm ones.
func (l *line) letPass(f *flow) {
	f.passing = false
	large := l.stopped
	switch {
	case large == nil:
	case f == large.flow:
		if l.brief {
			f.finish = min(f.finish, l.virtualTime) // no other flow's is so early
		}
	case !l.starved && f.finish >= large.flow.finish && f.front.mayPass() && f.front.cost() <= *l.allowance.of(f):
		f.finish, f.passing = math.Nextafter(large.flow.finish, math.Inf(-1)), true
	}
}

// mayPass reports whether w may pass the stopped call of its line.
func (w *waiter) mayPass() bool {
	if w.flow.warm {
		return ledger.WarmPassRatio*w.cost() < w.line.stopped.cost()
	}
	return !w.line.brief && ledger.PassRatio*w.cost() < w.line.stopped.cost()
}

// noteAging takes a waiter that is about to leave its line with a permit, and whether it got that
// only by aging. Such a line gets one call in minutes, whatever its size. So its flows then go
// one call each: all that wait go before this one's next, and before any new one.
func (l *line) noteAging(w *waiter, aged bool) {
	l.starved = aged
	if !aged {
		return
	}
	for _, f := range l.flows {
		l.virtualTime = max(l.virtualTime, f.due)
	}
	w.flow.start = l.virtualTime
}

// overtakes reports whether w passes the stopped call of its line. That one would never reach
// the front of the fleet's line if each such call cost the instance its place there.
func (w *waiter) overtakes() bool {
	return w.line.stopped != nil && w.mayPass()
}
