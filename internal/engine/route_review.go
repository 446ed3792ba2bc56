package engine

import (
	"cmp"
	"slices"
	"time"
)

// A group's options depend on its targets' health. When a target comes back, each waiting
// group ends with ErrReview, and its caller chooses again. Only reviewsAtOnce do so right
// away, and then one more as each call leaves, since rejoining a long line in the middle is slow.
const reviewsAtOnce = 32

// targetOut removes the waiting calls from the pool of a target that is out. A call with no
// other target stays, as it would without a route, unless the target is hopeless.
func (q *queue) targetOut(p *pool) {
	for g := range q.watchers[p] {
		others, mine := len(g.Options)-len(g.waiters), (*waiter)(nil)
		for _, w := range g.waiters {
			switch {
			case w == nil || w.done || w.pool == nil:
			case w.permit != nil: // the round in progress is about to admit it
			case clean(w.target.record) == p.id:
				mine = w
			default:
				others++
			}
		}
		if mine != nil && (others > 0 || p.target.health.Hopeless()) {
			q.dismiss(mine, ErrReview)
		}
	}
}

// targetBack has the calls that wait choose again.
func (q *queue) targetBack(p *pool) {
	q.reviews = slices.DeleteFunc(q.reviews, func(g *group) bool { return g.done })
	for g := range q.watchers[p] {
		if !g.listed {
			g.listed, q.reviews = true, append(q.reviews, g)
		}
	}
	slices.SortFunc(q.reviews, func(a, b *group) int {
		return cmp.Or(cmp.Compare(b.priority, a.priority), cmp.Compare(a.arrival.seq, b.arrival.seq))
	})
	q.review(reviewsAtOnce)
}

// review sends back the next n of the groups that are to choose again.
func (q *queue) review(n int) {
	for n > 0 && len(q.reviews) > 0 {
		g := q.reviews[0]
		q.reviews = dropFirst(q.reviews, 1)
		if !g.done {
			q.end(g, ErrReview)
			n--
		}
	}
}

// watchTargetsLocked has a group that must wait told of changes in its targets' health.
func (e *Engine) watchTargetsLocked(g *group, now time.Time) {
	q := &e.queue
	if g.watched != nil {
		return
	}
	g.priority = g.first().Priority
	for _, t := range g.Watch {
		p := e.recordLocked(t.record, now)
		recovered := p.target.health.Outage == "" && t.Outage != ""
		if recovered || e.worsenedLocked(t, now) {
			q.end(g, ErrReview)
			return
		}
		if q.watchers[p] == nil {
			q.watchers[p] = make(map[*group]struct{})
		}
		q.watchers[p][g] = struct{}{}
		g.watched = append(g.watched, p)
	}
	if !e.polling {
		e.polling = true
		setTimer(&e.healthTimer, healthPoll, e.pollTargets)
	}
}

func (q *queue) unwatch(g *group) {
	for _, p := range g.watched {
		delete(q.watchers[p], g)
		if len(q.watchers[p]) == 0 {
			delete(q.watchers, p)
		}
	}
}

// pollTargets reads the health of the targets that calls wait for. No new call may come
// to probe one that is out, so it also has one of those that wait choose again.
func (e *Engine) pollTargets() {
	e.mu.Lock()
	q, now := &e.queue, time.Now()
	q.review(reviewsAtOnce)
	for p, groups := range q.watchers {
		p.used = now
		q.mark(p)
		if p.target.health.Outage == "" || now.Before(p.probeTime()) {
			continue
		}
		for g := range groups {
			q.end(g, ErrReview)
			break
		}
	}
	e.polling = len(q.watchers) > 0 && !e.Closed()
	if e.polling {
		e.healthTimer.Reset(healthPoll)
	}
	e.mu.Unlock()
	e.drive()
}
