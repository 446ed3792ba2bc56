package engine

import (
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/dialect"
)

// An agent's step may have a prompt of 100,000 tokens, of which 98,000 are in the provider's
// cache. The instance remembers which prefixes its calls have left there, so it can tell such
// a call from a cold one: it quotes only the rest, where the provider does not count cached
// tokens, and lets it go sooner, before the cache expires.

const (
	// maxPrefixes bounds the memory. At that size it holds about 2 MB.
	maxPrefixes = 1 << 16

	// cacheMargin is taken off each lifetime, for the time that a request takes to arrive.
	cacheMargin = 5 * time.Second

	// A call is warm if more than this share of its prompt is cached.
	warmShare = 0.5

	// minCached is the fewest tokens that any model's cache can be relied on to keep.
	minCached = 4096

	// A guess fails if the usage shows less than hitShare of the cached tokens that it expected.
	// Each failure moves the pool's doubt toward 1 by missWeight, and each success halves it.
	hitShare   = 0.5
	missWeight = 0.25
)

// A prefixMemory holds when each prefix expires from a provider's cache.
type prefixMemory struct {
	expires map[uint64]time.Time
	sweepAt int // the size at which those that have expired are dropped
}

// A cacheGuess is what a call is expected to find in the provider's cache.
type cacheGuess struct {
	key   uint64  // of the longest prefix that is there
	share float64 // of the prompt; 0 if none is
}

// prefixKey tells a prefix from the same one under another key, host or model.
func prefixKey(own *pool, prefix *dialect.Prefix) uint64 { return prefix.Hash ^ uint64(own.key) }

// guess returns the longest of a request's prefixes that is cached.
func (m *prefixMemory) guess(own *pool, prefixes *dialect.Prefixes, now time.Time) (longest cacheGuess) {
	for _, list := range [...][]dialect.Prefix{prefixes.Blocks, prefixes.Marks} {
		for i := len(list) - 1; i >= 0 && list[i].Share > longest.share; i-- {
			if key := prefixKey(own, &list[i]); m.expires[key].After(now) {
				longest = cacheGuess{key, list[i].Share}
			}
		}
	}
	return longest
}

// keep notes that a prefix is cached until some time at least.
func (m *prefixMemory) keep(key uint64, until, now time.Time) {
	if len(m.expires) >= m.sweepAt {
		m.sweep(now)
	}
	m.expires[key] = later(m.expires[key], until)
}

// sweep drops the prefixes that have expired and, if that leaves too many, any others.
func (m *prefixMemory) sweep(now time.Time) {
	const fewest = 256
	kept := make(map[uint64]time.Time) // a map does not shrink
	for key, expires := range m.expires {
		if expires.After(now) && len(kept) < maxPrefixes/2 {
			kept[key] = expires
		}
	}
	m.expires, m.sweepAt = kept, max(fewest, 2*len(kept))
}

// guessCache works out what a waiter would now find in the provider's cache.
func (q *queue) guessCache(w *waiter, now time.Time) {
	if w.Prefixes != nil {
		w.cached = q.prefixes.guess(w.own, w.Prefixes, now)
	}
}

// cachedShare returns the share of a waiter's prompt that it can be trusted to find cached.
func (w *waiter) cachedShare() float64 { return w.cached.share * (1 - w.own.cacheDoubt) }

func (w *waiter) warm() bool { return w.cachedShare() > warmShare }

// quote prices a waiter's call.
func (w *waiter) quote(s *control.State) control.Quote {
	return w.pool.meter.Quote(s, w.Rule, w.charged())
}

// charged returns the part of a waiter's estimate that uses the quota. Where cached tokens use
// none, that is the rest of the prompt.
func (w *waiter) charged() dialect.Estimate {
	estimate := w.Estimate
	if w.cached.share > 0 && w.Rule.CacheIsFree() && !w.priceWhole {
		cold := float64(estimate.Text+estimate.Media) * (1 - w.cachedShare())
		estimate.Text, estimate.Media = 1+int(cold), 0
	}
	return estimate
}

// wantedWhole reports whether a 429 may mean that the provider wants room for the cached tokens
// too before it admits a call. It does not if it shows no room even for the rest.
func (permit *Permit) wantedWhole(limits []dialect.Limit) bool {
	return !slices.ContainsFunc(limits, func(l dialect.Limit) bool {
		return l.Unit != dialect.Concurrency && l.Remaining >= 0 && l.Remaining-l.Grain < permit.quote.Cost[l.Unit]
	})
}

// permitCache is what a permit keeps of its call's use of the cache.
type permitCache struct {
	prefixes *dialect.Prefixes // nil if the request marks none
	cached   cacheGuess        // as of its admission
	warmUp   *warmUp           // that it leads, until its response begins
}

// rememberPrefixes notes that the provider has cached a call's marked prefixes, and renewed the
// one that it read. Their lifetimes run from the start of the request.
func (permit *Permit) rememberPrefixes(now time.Time) {
	memory, start := &permit.engine.queue.prefixes, permit.admitted.Add(-cacheMargin)
	marks := permit.prefixes.Marks
	for i := range marks {
		memory.keep(prefixKey(permit.own, &marks[i]), start.Add(marks[i].Lifetime), now)
	}
	if permit.cached.share > 0 {
		memory.keep(permit.cached.key, start.Add(marks[len(marks)-1].Lifetime), now)
	}
}

// checkCacheGuess compares what was expected of the cache with a call's usage.
func (permit *Permit) checkCacheGuess(usage *dialect.Usage) {
	marks, doubt := permit.prefixes.Marks, &permit.own.cacheDoubt
	marked := marks[len(marks)-1].Share * float64(permit.estimate.Text+permit.estimate.Media)
	expected := permit.cached.share * float64(usage.Input)
	ignored := usage.Cached+usage.Written == 0 // it is too short for the model, or a gateway drops the marks
	if !ignored && marked <= permit.own.uncached {
		permit.own.uncached = 0
	}
	if ignored {
		permit.own.uncached = max(permit.own.uncached, marked)
		expected = marks[len(marks)-1].Share * float64(usage.Input)
		for i := range marks {
			delete(permit.engine.queue.prefixes.expires, prefixKey(permit.own, &marks[i]))
		}
	}
	switch {
	case expected < minCached:
	case float64(usage.Cached) < hitShare*expected:
		*doubt += missWeight * (1 - *doubt)
	default:
		*doubt /= 2
	}
}
