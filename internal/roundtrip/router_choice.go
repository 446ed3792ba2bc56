package roundtrip

import (
	"cmp"
	"context"
	"slices"
	"time"
)

// longestSpill stands for Unlimited, and leaves room to multiply it by the ranks.
const longestSpill = 365 * 24 * time.Hour

// survey finds out what the fleet knows of each leg's target.
func (r *router) survey(ctx context.Context) error {
	c := &r.choice
	c.Watch = slices.Grow(c.Watch[:0], len(r.legs))
	for i := range r.legs {
		c.Watch = append(c.Watch, &r.legs[i].option)
	}
	return r.call.engine.Survey(ctx, c.Watch, r.session != "" && len(r.legs) > 1)
}

// choose puts the legs that are worth waiting for in the router's choice, the best first.
func (r *router) choose(ctx context.Context) error {
	if err := r.survey(ctx); err != nil {
		return err
	}
	anyHealthy := r.anyLeg(func(l *leg) bool { return l.option.Outage == "" })
	healthyLeft := r.anyLeg((*leg).isOpen)

	c, usable, now := &r.choice, make([]*leg, 0, 8), time.Now()
	c.Watch, c.Options = c.Watch[:0], slices.Grow(c.Options[:0], len(r.legs))
	for i := range r.legs {
		l, o := &r.legs[i], &r.legs[i].option
		if l.over {
			continue
		}
		// A target that is out gets only probes, unless the call has nowhere else to go. Even
		// then, an error from a healthy target is better than a wait at one that loses calls.
		lastResort := !o.Hopeless && (!anyHealthy || !healthyLeft && o.LostAt == 0)
		o.Probing, o.Err = o.Outage != "" && !lastResort && !l.resend, nil // a resend finishes its probe
		c.Watch = append(c.Watch, o)
		if !o.Probing || !now.Before(o.Probe) {
			usable = append(usable, l)
		}
	}
	r.order(usable, anyHealthy)
	r.setSpills(ctx, usable)
	for _, l := range usable {
		c.Options = append(c.Options, &l.option)
	}
	return nil
}

// order sorts legs, the best first. Which has room is for admission to find out.
func (r *router) order(legs []*leg, anyHealthy bool) {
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
		byLosses := 0
		if !anyHealthy { // so a target that hangs is the last to be tried, whatever its rank
			byLosses = cmp.Compare(x.LostAt, y.LostAt)
		}
		return cmp.Or(
			cmp.Compare(a.setbacks, b.setbacks), byLosses,
			cmp.Compare(a.to.target.Rank, b.to.target.Rank), cmp.Compare(b.score, a.score),
			first(a.resend, b.resend), cmp.Compare(a.retries.attempts, b.retries.attempts), first(x.Probing, y.Probing),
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
