package engine

import "time"

// A job may make a second call while its first is in flight, as an agent does for a tool.
// A standing queue admits the first when little time is left, so the second would miss
// the deadline and waste both. The deadline that they share shows that they are one job.

// jobs holds, by deadline, the arrivals of a pool's calls that are in flight after a
// long wait.
type jobs map[time.Time]arrival

// beginJob notes the deadline of a call that has been admitted from a standing queue.
func (permit *Permit) beginJob(w *waiter, now time.Time) {
	p := permit.pool
	if w.deadline.IsZero() || now.Sub(w.arrival.at) < standingQueue {
		return
	}
	if p.jobs == nil {
		p.jobs = make(jobs)
	}
	permit.deadline, p.jobs[w.deadline] = w.deadline, w.arrival
}

// pastDeadline reports whether the call came from a standing queue, and has run out of time.
func (permit *Permit) pastDeadline(now time.Time) bool {
	return !permit.deadline.IsZero() && !now.Before(permit.deadline)
}

func (permit *Permit) endJob() {
	if !permit.deadline.IsZero() {
		delete(permit.pool.jobs, permit.deadline)
	}
}

// joinJob gives a new call its job's place in the queue, if it has less time left than the
// job has taken so far, and an answer takes. Others keep to the order of arrival, or a batch
// with one deadline would hold up everyone.
func (w *waiter) joinJob(now time.Time) {
	p := w.pool
	first, ok := p.jobs[w.deadline]
	if !ok || w.deadline.Sub(now) > now.Sub(first.at)+p.meter.TimeNeeded() {
		return
	}
	if w.arrival.seq == 0 {
		w.arrival = first
	}
	w.Shed = false // the job's quota is partly spent
}
