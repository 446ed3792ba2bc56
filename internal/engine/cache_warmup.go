package engine

import (
	"context"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// A provider's cache has a prefix only once the first response with it has begun. Calls that
// are sent before that each pay to write it, which costs twelve times as much as a read. So of
// the calls that mark one new prefix, the first leads a warm-up, and the others wait for it.

const (
	// A call waits for warmUpWait at most. A long prefix takes longer to be read in, and gets
	// a second for each prefillRate tokens, up to longestWarmUp.
	warmUpWait    = 5 * time.Second
	prefillRate   = 15_000
	longestWarmUp = 15 * time.Second

	// A call waits for at most this share of the time until its deadline.
	warmUpShare = 0.25

	// minWarmUp is the fewest new tokens that are worth waiting for.
	minWarmUp = 1024

	// Nor does a call wait for a prefix that is under this many times as long as one which the
	// provider has not cached.
	alikeLength = 1.25

	// No call waits in a pool whose cache is doubted more than this.
	mostDoubt = 0.5
)

// A warmUp is a call on its way to write prefixes to the provider's cache.
type warmUp struct {
	keys     []uint64 // of those prefixes
	priority store.Priority
	admitted time.Time // zero while it is in the queue

	done   chan struct{} // closed when its response begins, or it fails
	served bool          // the former
}

// awaitWarmUps waits while other calls write a request's new prefixes. If some are still new
// after that, it returns a warm-up for the request to lead.
func (e *Engine) awaitWarmUps(ctx context.Context, req *Request, began time.Time) *warmUp {
	if req.Prefixes == nil || e.Policy.NoWarmUp || req.arrival.seq != 0 {
		return nil
	}
	for {
		e.mu.Lock()
		keys, tokens := e.newPrefixesLocked(req)
		leader := e.queue.leaderFor(keys, req.Priority)
		if leader == nil {
			defer e.mu.Unlock()
			return e.queue.beginWarmUp(keys, req.Priority)
		}
		until := warmUpEnd(ctx, sooner(leader.admitted, began), tokens)
		e.mu.Unlock()
		if req.tries() || !e.follow(ctx, leader, until) {
			return nil
		}
	}
}

// newPrefixesLocked returns the keys of a request's marked prefixes that are worth a warm-up,
// and the new tokens in the longest.
func (e *Engine) newPrefixesLocked(req *Request) (keys []uint64, tokens float64) {
	now := time.Now()
	own := e.poolLocked(req.Pool, now)
	if own.cacheDoubt > mostDoubt {
		return nil, 0
	}
	cached := e.queue.prefixes.guess(own, req.Prefixes, now)
	for i := range req.Prefixes.Marks {
		mark := &req.Prefixes.Marks[i]
		whole := float64(req.Estimate.Text + req.Estimate.Media)
		tokens = (mark.Share - cached.share) * whole
		if tokens >= minWarmUp && mark.Share*whole > alikeLength*own.uncached {
			keys = append(keys, prefixKey(own, mark))
		}
	}
	return keys, tokens
}

// leaderFor returns the warm-up of the longest of some prefixes that has one, or nil. It skips
// one that is still queued at a lower priority, since the caller would be admitted first.
func (q *queue) leaderFor(keys []uint64, priority store.Priority) (leader *warmUp) {
	for _, key := range keys {
		if u := q.warmUps[key]; u != nil && (u.priority >= priority || !u.admitted.IsZero()) {
			leader = u
		}
	}
	return leader
}

// warmUpEnd returns until when a call waits for a warm-up of so many tokens.
func warmUpEnd(ctx context.Context, from time.Time, tokens float64) time.Time {
	wait := min(max(warmUpWait, time.Duration(tokens/prefillRate*float64(time.Second))), longestWarmUp)
	if deadline, ok := ctx.Deadline(); ok {
		wait = min(wait, time.Duration(warmUpShare*float64(deadline.Sub(from))))
	}
	return from.Add(wait)
}

// follow waits for a warm-up, and reports whether its response began in time.
func (e *Engine) follow(ctx context.Context, leader *warmUp, until time.Time) bool {
	timer := time.NewTimer(time.Until(until))
	defer timer.Stop()
	select {
	case <-leader.done:
		return leader.served
	case <-timer.C:
	case <-ctx.Done():
	case <-e.closing.Done():
	}
	return false
}

func (q *queue) beginWarmUp(keys []uint64, priority store.Priority) *warmUp {
	if len(keys) == 0 {
		return nil
	}
	u := &warmUp{keys: keys, priority: priority, done: make(chan struct{})}
	for _, key := range keys {
		q.warmUps[key] = u
	}
	return u
}

// handOverWarmUp leaves a warm-up to its leader's permit, or ends it if that got none.
func (e *Engine) handOverWarmUp(u *warmUp, w *waiter, err error) {
	if u == nil {
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if err != nil {
		e.queue.endWarmUp(u, false)
		return
	}
	w.permit.warmUp, u.admitted = u, w.permit.admitted
}

// endWarmUp frees the calls that wait for a warm-up.
func (q *queue) endWarmUp(u *warmUp, served bool) {
	for _, key := range u.keys {
		if q.warmUps[key] == u {
			delete(q.warmUps, key)
		}
	}
	u.served = served
	close(u.done)
}
