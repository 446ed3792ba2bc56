package roundtrip

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/route"
)

const (
	// breakerPoll is how often a call that waits for a breaker looks at all its targets.
	breakerPoll = 250 * time.Millisecond

	// longestSpill stands for Unlimited, and leaves room to multiply it by the ranks.
	longestSpill = 365 * 24 * time.Hour
)

// A router takes one call to the targets of its route, until one of them answers.
type router struct {
	reading
	call    call // as the caller made it
	route   *route.Route
	session string
	legs    []leg

	began    time.Time
	choice   engine.Choice
	attempts int
	latest   *leg // of the last attempt
	kept     *leg // whose response the caller gets
}

func (r *router) run() (*http.Response, error) {
	defer r.end()
	ctx := r.call.req.Context()
	r.began = time.Now()
	for {
		l, permit, err := r.acquire(ctx)
		switch {
		case err == nil:
			if r.attempt(l, permit) {
				return r.deliver(l)
			}
		case errors.Is(err, engine.ErrReview):
		case errors.Is(err, engine.ErrAllRefused) && r.waitForBreaker(ctx):
		default:
			return r.giveUp(err)
		}
	}
}

// acquire waits for whichever leg is admitted first.
func (r *router) acquire(ctx context.Context) (*leg, *engine.Permit, error) {
	if err := r.choose(ctx); err != nil {
		return nil, nil, err
	}
	r.call.stopwatch.Start()
	won, permit, err := r.call.engine.AcquireAny(ctx, &r.choice)
	r.call.stopwatch.Stop()
	r.leaveUnused(func(l *leg) bool { return &l.option == won })
	if err != nil {
		return nil, nil, err
	}
	return r.legOf(won), permit, nil
}

// leaveUnused leaves the breakers of legs that have sent nothing and are not about to, since
// each may hold its breaker's one probe.
func (r *router) leaveUnused(wanted func(*leg) bool) {
	for i := range r.legs {
		if l := &r.legs[i]; !l.used && !wanted(l) {
			l.leave()
		}
	}
}

// choose puts the legs that are worth waiting for in the router's choice, the best first.
func (r *router) choose(ctx context.Context) error {
	c := &r.choice
	c.Watch, c.Options = slices.Grow(c.Watch[:0], len(r.legs)), slices.Grow(c.Options[:0], len(r.legs))
	for i := range r.legs {
		c.Watch = append(c.Watch, &r.legs[i].option)
	}
	if err := r.call.engine.Survey(ctx, c.Watch, r.session != "" && len(r.legs) > 1); err != nil {
		return err
	}
	anyHealthy := slices.ContainsFunc(c.Watch, func(o *engine.Target) bool { return o.Outage == "" })
	c.Watch = c.Watch[:0]

	usable, now := make([]*leg, 0, 8), time.Now()
	for i := range r.legs {
		l, o := &r.legs[i], &r.legs[i].option

		// With nowhere better to go, a call does what it would without a route: it leaves the
		// target's pool and breaker to say whether it is sent. Only a dead key needs more.
		lastResort := !anyHealthy && !o.Hopeless
		o.Probing, o.Err = o.Outage != "" && !lastResort, nil
		if err := l.begin(ctx); err != nil {
			return err
		}
		if l.over {
			continue
		}
		c.Watch = append(c.Watch, o)
		tooSoon := o.Probing && now.Before(o.Probe)
		if l.breaker == nil && !tooSoon {
			usable = append(usable, l)
		}
	}
	r.leaveUnused(func(l *leg) bool { return slices.Contains(usable, l) })
	r.order(usable)
	r.setSpills(ctx, usable)
	for _, l := range usable {
		c.Options = append(c.Options, &l.option)
	}
	return nil
}

// order sorts legs, the best first. Which has room is for admission to find out.
func (r *router) order(legs []*leg) {
	if r.session != "" {
		r.score()
	}
	first := func(a, b bool) int {
		if a == b {
			return 0
		} else if a {
			return -1
		}
		return 1
	}
	slices.SortStableFunc(legs, func(a, b *leg) int {
		x, y := &a.option, &b.option
		return cmp.Or(
			cmp.Compare(a.setbacks, b.setbacks), cmp.Compare(a.to.target.Rank, b.to.target.Rank), cmp.Compare(b.score, a.score),
			cmp.Compare(a.retries.attempts, b.retries.attempts), first(x.Probing, y.Probing),
			cmp.Compare(x.Load, y.Load), cmp.Compare(x.LastUsed, y.LastUsed),
		)
	})
}

// score rates the legs for the session. A quota that is not known counts as the mean.
func (r *router) score() {
	var sum, known float64
	for i := range r.legs {
		if weight := r.legs[i].option.Weight; weight > 0 {
			sum, known = sum+weight, known+1
		}
	}
	for i := range r.legs {
		l := &r.legs[i]
		l.score = l.to.target.Score(r.session, cmp.Or(l.option.Weight, sum/max(known, 1), 1))
	}
}

// setSpills says how long each leg leaves the call to those before it: a step for each
// rank, and at least one if the session prefers another. A step is the route's SpillAfter,
// or half the time to the call's deadline if that is less.
func (r *router) setSpills(ctx context.Context, legs []*leg) {
	step := min(r.route.SpillAfter, longestSpill)
	if deadline, ok := ctx.Deadline(); ok && step < longestSpill {
		step = min(step, deadline.Sub(r.began)/2)
	}
	steps := 0
	for i, l := range legs {
		l.option.Spill = time.Time{}
		if i == 0 || l.setbacks > legs[0].setbacks {
			continue
		}
		if l.to.target.Rank > legs[i-1].to.target.Rank {
			steps++
		}
		if steps > 0 || r.session != "" {
			l.option.Spill = r.began.Add(step * time.Duration(max(steps, 1)))
		}
	}
}

// attempt sends the call to a leg's target, and reports whether that has ended it.
func (r *router) attempt(l *leg, permit *engine.Permit) (done bool) {
	event := engine.Event{Kind: engine.Routed, Pool: l.ask.Pool, Target: l.option.Name}
	if r.latest != nil && r.latest != l {
		event.Previous = r.latest.option.Name
	}
	l.engine.Emit(event)
	r.attempts++
	r.latest = l

	l.payload = r.call.payload.Lend()
	l.send(permit)
	if !l.mayMove() {
		return true
	}
	delay := l.scheduleRetry(permit)

	// A call that has an untried target moves there at once, so it is not reported as retrying.
	fresh := slices.ContainsFunc(r.choice.Options, func(o *engine.Target) bool { return r.legOf(o).retries.attempts == 0 })
	if !l.over && !fresh {
		l.emitRetrying(r.attempts+1, delay, &l.last)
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

// waitForBreaker waits a while if the user has asked for that and a breaker is open.
func (r *router) waitForBreaker(ctx context.Context) (waited bool) {
	t := &r.call.config
	open := slices.ContainsFunc(r.choice.Watch, func(o *engine.Target) bool { return r.legOf(o).breaker != nil })
	if !open || !t.WaitForBreaker || t.Fallback != nil {
		return false
	}
	select {
	case <-time.After(breakerPoll):
	case <-ctx.Done(): // which the next wait reports
	}
	return true
}

// giveUp ends a call that no target will take. What a provider said is of more use than
// any error of ours, unless the caller has gone or is out of money.
func (r *router) giveUp(err error) (*http.Response, error) {
	if overrules(err) {
		return nil, err
	}
	var best *leg
	failure, allKeys := &RouteError{URL: r.route.URL}, true
	for i := range r.legs {
		l := &r.legs[i]
		if l.last.resp != nil && (best == nil || l.last.moreUseful(&best.last)) {
			best = l
		}
		state := l.state()
		failure.Targets = append(failure.Targets, state)
		allKeys = allKeys && state.Health == coordinator.KeyRejected

		// A target that refused the call for a reason of the call's own is not out.
		own := l.option.Err != nil && !errors.Is(l.option.Err, judge.ErrQuotaSpent) && !errors.Is(l.option.Err, judge.ErrPaused)
		if own && errors.Is(err, engine.ErrAllRefused) {
			err = l.option.Err
		}
	}
	switch {
	case best != nil && (!best.last.keyRejected || allKeys): // or it would blame the key for another's trouble
		return r.deliver(best)
	case !errors.Is(err, engine.ErrAllRefused):
		return nil, err
	case r.call.config.Fallback != nil && r.attempts == 0:
		return r.call.fallBack()
	}
	return nil, failure
}

func (r *router) deliver(l *leg) (*http.Response, error) {
	r.kept = l
	if l.last.resp != nil {
		l.to.answer(&l.call, &l.last)
	}
	return l.last.deliver()
}

// end closes what the legs hold. If the call has failed, it gives the fleet a moment to
// hear why, since a short-lived program may be about to exit.
func (r *router) end() {
	r.call.payload.Close()
	if r.kept == nil && r.latest != nil {
		r.latest.last.lastAttempt()
	}
	for i := range r.legs {
		l := &r.legs[i]
		if l != r.kept {
			l.last.discard()
		}
		l.leave()
	}
	if r.latest != nil && r.latest.last.Kind != dialect.Success {
		ctx, cancel := context.WithTimeout(r.call.req.Context(), tellFleetWithin)
		defer cancel()
		_ = r.call.engine.Flush(ctx) // the next call would find out again
	}
}
