package fakellm

import (
	"cmp"
	"hash/maphash"
	"maps"
	"math"
	"time"

	"github.com/tidwall/gjson"
)

// The prompt cache follows Anthropic's documentation. An entry is written at each marked block,
// and can be read once that request's response has begun. A read looks back from each mark for
// an entry. An entry lasts from the start of the last request that wrote or read it.

const (
	cacheLifetime = 5 * time.Minute
	cacheLookBack = 20   // blocks
	minCached     = 1024 // tokens
)

var cacheSeed = maphash.MakeSeed()

// A prefix is a prompt up to the end of one of its blocks.
type prefix struct {
	hash  uint64
	chars int
	keep  time.Duration // 0 unless the block is marked
}

type cacheEntry struct {
	ready, expires time.Time
	keep           time.Duration
}

// readPrefixes returns one for each block of a request to Anthropic's API.
func readPrefixes(body []byte) (all []prefix) {
	var hash maphash.Hash
	hash.SetSeed(cacheSeed)
	root, chars := gjson.ParseBytes(body), 0
	hash.WriteString(root.Get("model").Raw)
	add := func(blocks gjson.Result) {
		for _, block := range blocks.Array() {
			text := block.Raw
			if block.IsObject() {
				text = cmp.Or(block.Get("text").Raw, block.Get("description").Raw, block.Get("content").Raw)
			}
			hash.WriteString(text)
			chars += max(0, countChars([]byte(text))-len(`""`))
			all = append(all, prefix{hash.Sum64(), chars, keepFor(block)})
		}
	}
	add(root.Get("tools"))
	add(root.Get("system"))
	for _, message := range root.Get("messages").Array() {
		add(message.Get("content"))
	}
	if keep := keepFor(root); keep > 0 && len(all) > 0 {
		all[len(all)-1].keep = keep
	}
	return all
}

func keepFor(block gjson.Result) time.Duration {
	switch mark := block.Get("cache_control"); {
	case !mark.IsObject():
		return 0
	case mark.Get("ttl").Str == "1h":
		return time.Hour
	default:
		return cacheLifetime
	}
}

func (p *Provider) tokensIn(chars int) int {
	return int(math.Ceil(float64(chars) / p.cfg.CharsPerToken))
}

// lookUpLocked works out how much of x's prompt would be read from the cache, and written to it.
func (p *Provider) lookUpLocked(x *exchange) {
	for i, mark := range x.prefixes {
		if mark.keep == 0 || p.tokensIn(mark.chars) < minCached {
			continue
		}
		for _, earlier := range x.prefixes[max(0, i-cacheLookBack) : i+1] {
			entry := p.cache[earlier.hash]
			if !x.arrived.Before(entry.ready) && x.arrived.Before(entry.expires) && p.tokensIn(earlier.chars) > x.read {
				x.read, x.hit = min(p.tokensIn(earlier.chars), x.input), earlier.hash
			}
		}
		x.written = max(0, min(p.tokensIn(mark.chars), x.input)-x.read)
	}
}

// storeLocked renews the entry that an accepted call reads, and writes those of its marks.
func (p *Provider) storeLocked(x *exchange) {
	maps.DeleteFunc(p.cache, func(_ uint64, entry cacheEntry) bool { return !x.arrived.Before(entry.expires) })
	ready := x.arrived.Add(p.firstByte(x))
	for _, block := range x.prefixes {
		entry, known := p.cache[block.hash]
		switch {
		case known && (block.keep > 0 || block.hash == x.hit):
			entry.expires = x.arrived.Add(entry.keep)
			p.cache[block.hash] = entry
		case block.keep > 0:
			p.cache[block.hash] = cacheEntry{ready, x.arrived.Add(block.keep), block.keep}
		}
	}
}
