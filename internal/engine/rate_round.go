package engine

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/memstore"
)

// retryRatesAfter is how long the store is left alone after it has failed a round of rates.
const retryRatesAfter = 5 * time.Second

// rateRounds is the state of the goroutine that talks to the store about rates. That runs only
// while a line is dirty, and lets a caller's wait end with its context however slow the store is.
type rateRounds struct {
	running chan struct{} // closed when the goroutine ends; nil if there is none

	// These belong to the goroutine.
	fallback *memstore.Store // while the store is out of reach
	failure  error
	failedAt time.Time
	warning  rate.Sometimes
}

// A ratePart is what a round asks for one line.
type ratePart struct {
	line    *rateLine
	recheck *booking  // if set, the one demand asks whether this is due sooner
	askers  []*waiter // or else these have Count demands each
}

func (r *rates) startRoundsLocked() {
	if r.running == nil && !r.engine.Closed() {
		r.running = make(chan struct{})
		r.engine.busy.Go(r.runRounds)
	}
}

func (r *rates) runRounds() {
	r.engine.mu.Lock()
	defer r.engine.mu.Unlock()
	for len(r.queue.dirty) > 0 && !r.engine.Closed() {
		parts, requests := r.prepare(time.Now())
		r.engine.mu.Unlock()
		waits, err := r.sync(requests)
		r.engine.mu.Lock()
		for i, now := 0, time.Now(); i < len(parts); i++ {
			if err == nil {
				r.commitLocked(&parts[i], &requests[i], waits[i], now)
			} else {
				r.failLocked(parts[i].line, err)
			}
			parts[i].line.inRound = false
			r.tendLocked(parts[i].line)
		}
		r.engine.unlock()
		r.engine.mu.Lock()
	}
	close(r.running)
	r.running = nil
}

// flush waits, while ctx lasts, until the store has heard what calls have used.
func (r *rates) flush(ctx context.Context) {
	r.engine.mu.Lock()
	running := r.running
	r.engine.mu.Unlock()
	if running != nil {
		select {
		case <-running:
		case <-ctx.Done():
		}
	}
}

// prepare works out the requests of the lines that have been dirty the longest.
func (r *rates) prepare(now time.Time) ([]ratePart, []store.RateRequest) {
	q := &r.queue
	n := min(len(q.dirty), store.MaxRound)
	parts, requests := make([]ratePart, n), make([]store.RateRequest, n)
	for i, p := range q.dirty[:n] {
		l := r.lines[p.key]
		parts[i], requests[i] = ratePart{line: l, recheck: l.booking}, store.RateRequest{Key: l.key, Settle: l.settle}
		l.dirty, l.inRound, l.settle = false, true, store.Refill{}
		if l.booking == nil {
			parts[i].askers, requests[i].Demands = r.demands(l, now)
		} else {
			requests[i].Demands = []store.RateDemand{{Capacity: l.booking.Capacity}}
		}
	}
	q.dirty = dropFirst(q.dirty, n)
	return parts, requests
}

// demands returns the best of a line's calls, and their demands.
func (r *rates) demands(l *rateLine, now time.Time) (askers []*waiter, demands []store.RateDemand) {
	advanced := l.advanced
	for c := l.cursor(nil); len(demands) < maxDemands; {
		var w *waiter
		w, c = r.queue.next(c, &anyRoom, now)
		if w == nil {
			break
		}
		cost := w.Ticket.advance(w.Ticket.rate, 1)
		hasty := store.RateDemand{Cost: cost, Capacity: w.Ticket.rate.capacity(cost)}
		first := hasty
		first.Patience = w.patience(advanced, now)

		// A batch waits only for its first turn.
		askers = append(askers, w)
		demands = append(append(demands, first), slices.Repeat([]store.RateDemand{hasty}, w.Count-1)...)
		advanced += cost.Tokens
	}
	return askers, demands
}

// patience returns the longest wait for a rate that may be of use to a call. That for tokens
// is longer by those which calls in flight have paid in advance, and may yet give back.
func (w *waiter) patience(advanced time.Duration, now time.Time) store.Refill {
	left := store.MaxRefill
	if w.Try {
		return store.Refill{}
	}
	if !w.admitBy.IsZero() {
		left = max(0, min(left, w.admitBy.Sub(now)))
	}
	return store.Refill{Requests: left, Tokens: left}.Plus(store.Refill{Tokens: advanced})
}

// commitLocked acts on the store's answer about one line.
func (r *rates) commitLocked(part *ratePart, request *store.RateRequest, waits []store.Refill, now time.Time) {
	l, demands := part.line, request.Demands
	if b := part.recheck; b != nil && b == l.booking && len(waits) > 0 {
		b.due = sooner(b.due, now.Add(waits[0].Longest()))
		b.soonest = sooner(b.due, now.Add(max(waits[0].Requests, waits[0].Tokens-l.advanced)))
	}
	for _, w := range part.askers {
		tried := min(w.Count, len(waits))
		if tried == 0 {
			break
		}
		r.answerLocked(l, w, demands[0], waits[:tried], now)
		waits, demands = waits[tried:], demands[tried:]
	}

	if l.booking == nil {
		l.arrivals = slices.DeleteFunc(l.arrivals, func(w *waiter) bool { return w.done })
		return
	}
	setTimer(&l.timer, l.booking.due.Sub(now), func() { r.redeem(l) })
	for _, w := range l.arrivals {
		if !w.done {
			r.holdLocked(l, w, now)
		}
	}
	l.arrivals = nil
}

// answerLocked acts on the waits of one waiter's demands, of which demand is the first.
func (r *rates) answerLocked(l *rateLine, w *waiter, demand store.RateDemand, waits []store.Refill, now time.Time) {
	free := 0
	for free < len(waits) && waits[free].Longest() == 0 {
		free++
	}
	wait := waits[0]
	due, forTokens := now.Add(wait.Longest()), wait.Tokens > wait.Requests
	switch {
	case free > 0 && w.done: // it left while we asked
		for range free {
			l.settle = l.settle.Minus(demand.Cost)
		}
	case free > 0:
		r.grantLocked(l, w, free, now)
	case wait.Within(demand.Patience):
		soonest := now.Add(max(wait.Requests, wait.Tokens-l.advanced))
		l.booking = &booking{RateDemand: demand, waiter: w, due: due, soonest: soonest, forTokens: forTokens}
	case !w.done:
		r.refuseLocked(w, w.impatience(), w.Ticket.rate.reason(forTokens, due))
	}
}

// failLocked refuses a line's calls because the store is out of reach.
func (r *rates) failLocked(l *rateLine, lost error) {
	for _, w := range l.waiters() {
		r.refuseLocked(w, fmt.Errorf("%w: %w", judge.ErrNoStore, lost), WaitReason{Cause: Unreachable})
	}
	l.arrivals = nil
}

// sync sends a round to the store. While that is out of reach, the instance keeps to its
// share of each rate in memory, unless the user wants calls refused.
func (r *rates) sync(requests []store.RateRequest) (waits [][]store.Refill, err error) {
	if r.failure == nil || time.Since(r.failedAt) >= retryRatesAfter {
		r.failure = r.engine.WithStore(r.engine.ctx, func(ctx context.Context, s store.Store) (err error) {
			waits, err = s.SyncRates(ctx, requests)
			return err
		})
		r.failedAt = time.Now()
	}
	switch {
	case r.failure == nil:
		r.fallback = nil
		return waits, nil
	case r.engine.Config.FailClosed || r.engine.Closed():
		return nil, r.failure
	}
	r.warning.Do(func() {
		log(r.engine.Config.Logger, slog.LevelWarn, "paceline: cannot share rates, so this instance keeps to its part of each", "error", r.failure)
	})
	if r.fallback == nil {
		r.fallback = new(memstore.Store)
	}
	return r.fallback.SyncRates(r.engine.ctx, shareOf(requests, r.engine.session.status().fleetPeers))
}

// shareOf returns the requests as they would be under rates that are divided among peers.
func shareOf(requests []store.RateRequest, peers int) []store.RateRequest {
	scale := func(a store.Refill) store.Refill {
		times := func(d time.Duration) time.Duration {
			return time.Duration(max(-float64(store.MaxRefill), min(float64(d)*float64(max(1, peers)), float64(store.MaxRefill))))
		}
		return store.Refill{Requests: times(a.Requests), Tokens: times(a.Tokens)}
	}
	shares := slices.Clone(requests)
	for i := range shares {
		share := &shares[i]
		share.Settle, share.Demands = scale(share.Settle), slices.Clone(share.Demands)
		for j := range share.Demands {
			d := &share.Demands[j]
			d.Cost = scale(d.Cost)
			d.Capacity = store.Refill{Requests: max(d.Capacity.Requests, d.Cost.Requests), Tokens: max(d.Capacity.Tokens, d.Cost.Tokens)}
		}
	}
	return shares
}
