package instance

import (
	"context"
	"fmt"
	"time"

	"github.com/paceline-go/paceline/internal/learn"
	"github.com/paceline-go/paceline/internal/refusal"
	"github.com/paceline-go/paceline/internal/scheduler"
	"github.com/paceline-go/paceline/internal/store"
)

// settleWaitersLocked sees to the calls that a step has left waiting.
func (in *Instance) settleWaitersLocked(p *pool, now time.Time, outdated bool) {
	r := &in.result
	in.describeLocked(p, now)
	p.obstacle, p.bucket, p.reported = r.Obstacle, r.Bucket, in.step.Queued-r.Granted
	if outdated {
		p.obstacle = store.Clear
	}

	// If the step was not the last word on the calls that remain, another follows.
	unfinished := outdated || p.obstacle == store.Clear && in.more
	if p.queue.Len() > 0 && !unfinished {
		in.tellAllLocked(p, now)
	}
	if unfinished || p.queue.Len() < p.reported {
		in.markLocked(p)
	}
	p.forgetSettled()

	in.stallLocked(p, now, unfinished)
	switch {
	case p.queue.Len() == 0:
		p.obstacle = store.Clear
		p.sleep()
	case p.obstacle == store.Clear:
		in.alarmLocked(p, in.Poll)
	case p.bucket == learn.PaceBucket && p.obstacle == store.BucketDry && p.knowledge.Pace.Rate == 0:
		in.alarmLocked(p, min(r.Wait, max(learn.RampStep, r.Wait/4)))
	default:
		in.alarmLocked(p, r.Wait)
	}
}

// forgetSettled drops the leading calls in p.fresh that have had their answer.
func (p *pool) forgetSettled() {
	done := 0
	for done < len(p.fresh) && (p.fresh[done].state != waiting || p.fresh[done].told) {
		done++
	}
	if clear(p.fresh[:done]); done == len(p.fresh) {
		p.fresh = p.fresh[:0]
	} else {
		p.fresh = p.fresh[done:] // moving the rest down would cost a burst its square
	}
}

// tellAllLocked tells new waiters why they wait, and refuses all those for whom a
// new pause, a spent quota or the loss of the store makes waiting useless.
func (in *Instance) tellAllLocked(p *pool, now time.Time) {
	if in.lost != nil && in.FailClosed {
		for w := range p.waiters {
			in.refuseLocked(w, fmt.Errorf("%w: %w", refusal.ErrNoStore, in.lost), Hold{Cause: Unreachable})
		}
		return
	}
	room := in.roomLocked()
	for _, w := range p.fresh[:in.fresh] {
		if w.state == waiting && !w.told {
			in.tellLocked(w, &room, now)
		}
	}

	// Going through the whole queue is slow, so it is done only when there is news.
	switch {
	case p.obstacle == store.Paused && p.checked != p.knowledge.Pause:
		p.checked = p.knowledge.Pause
	case p.hold.daily && p.hold.Until.Sub(p.checkedUntil).Abs() > time.Second:
		p.checkedUntil = p.hold.Until
	default:
		return
	}
	for w := range p.waiters {
		if w.told {
			in.turnAwayLocked(w, now)
		}
	}
}

// tellLocked deals with a call that has been found unable to go at once.
func (in *Instance) tellLocked(w *Permit, room *scheduler.Room, now time.Time) {
	switch {
	case in.turnAwayLocked(w, now):
	case w.try:
		in.refuseLocked(w, refusal.ErrBusy, in.holdLocked(w, room))
	default:
		w.told = true
		in.told++
		if in.trimLocked(w); w.state == waiting && in.observed() {
			in.events = append(in.events, Event{Kind: Queued, Pool: w.pool.id, Priority: w.entry.Priority, Hold: in.holdLocked(w, room)})
		}
	}
}

// turnAwayLocked refuses a call for which waiting is surely no use.
func (in *Instance) turnAwayLocked(w *Permit, now time.Time) bool {
	p := w.pool
	hold, until := p.hold, p.hold.Until
	switch {
	case hold.Cause == Spent:
		in.refuseLocked(w, refusal.ErrQuotaSpent, hold)
	case !hold.certain:
		return false
	case hold.Cause == Pause && until.Sub(now) > w.maxWait:
		in.refuseLocked(w, refusal.ErrPaused, hold)
	case hold.Cause != Pause && hold.unit != store.Requests && w.estimate.Text < hold.size:
		return false // a smaller call may fit sooner
	case hold.daily && until.Sub(now) > w.maxWait:
		in.refuseLocked(w, refusal.ErrQuotaSpent, hold)
	case !w.deadline.IsZero() && w.deadline.Before(until):
		in.refuseLocked(w, context.DeadlineExceeded, hold)
	default:
		return false
	}
	return true
}

// trimLocked keeps the queue within its bound, now that w has joined it, by
// refusing the newest call of the lowest priority.
func (in *Instance) trimLocked(w *Permit) {
	for in.told > in.Policy.MaxQueue {
		least := &w.entry
		for p := range in.allPools {
			// A call that has not been told yet may be free to go, unless it is behind w.
			e := p.queue.Least()
			if e != nil && (e.Value.told || p == w.pool && p.obstacle != store.Clear) && e.Lesser(least) {
				least = e
			}
		}
		in.refuseLocked(least.Value, refusal.ErrQueueFull, Hold{Cause: Queue, Limit: float64(in.Policy.MaxQueue)})
	}
}
