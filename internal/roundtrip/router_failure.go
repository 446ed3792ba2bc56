package roundtrip

import (
	"cmp"
	"context"
	"errors"
	"net/http"

	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/judge"
)

// refuse ends a call that the breaker has not let in.
func (r *router) refuse(ctx context.Context, err error) (*http.Response, error) {
	if !errors.Is(err, circuit.ErrOpen) {
		return nil, err
	}
	_ = r.survey(ctx) // without it the error says less
	for i := range r.legs {
		r.legs[i].option.Err = err
	}
	return r.fail()
}

// giveUp ends a call that no target will take. What a provider said is of more use than
// any error of ours, unless the caller has gone or is out of money.
func (r *router) giveUp(err error) (*http.Response, error) {
	if overrules(err) {
		return nil, err
	}
	var best *leg
	for i := range r.legs {
		l := &r.legs[i]
		if l.last.resp != nil && (best == nil || l.saysMore(best)) {
			best = l
		}
		// A target that refused the call for a reason of the call's own is not out.
		own := l.option.Err != nil && !errors.Is(l.option.Err, judge.ErrQuotaSpent) && !errors.Is(l.option.Err, judge.ErrPaused)
		if own && errors.Is(err, engine.ErrAllRefused) {
			err = l.option.Err
		}
	}
	otherTrouble := r.anyLeg(func(l *leg) bool { return l.state().Health != coordinator.KeyRejected })
	switch {
	case best != nil && (!best.last.keyRejected || !otherTrouble): // or it would blame the key for that
		return r.deliver(best)
	case !errors.Is(err, engine.ErrAllRefused):
		return nil, err
	}
	return r.fail()
}

// saysMore reports whether a leg's response is of more use to the caller than another's.
func (l *leg) saysMore(than *leg) bool {
	return cmp.Or(cmp.Compare(l.usefulness(), than.usefulness()), cmp.Compare(than.last.Wait, l.last.Wait)) > 0
}

// usefulness ranks the responses of a call that got no answer, by how much they tell the caller.
// One that waiting cures is the best, and those that are about one target the worst.
func (l *leg) usefulness() int {
	switch o := &l.last; {
	case o.keyRejected:
		return 0
	case o.fault == accountsFault:
		return 1
	case o.Kind == dialect.TooLarge:
		return 2
	case o.Status == http.StatusTooManyRequests:
		return 7
	case l.option.Outage != "":
		return 3
	case o.fault == unclearFault:
		return 4
	case o.fault == requestsFault:
		return 6
	default:
		return 5
	}
}

// fail ends a call that has no response worth returning.
func (r *router) fail() (*http.Response, error) {
	if r.call.config.Fallback != nil && r.attempts == 0 {
		return r.call.fallBack()
	}
	failure := &RouteError{URL: r.route.URL}
	for i := range r.legs {
		failure.Targets = append(failure.Targets, r.legs[i].state())
	}
	return nil, failure
}
