package redisstore

import (
	"encoding/binary"
	"fmt"
	"net/url"
	"strconv"

	"github.com/paceline-go/paceline/internal/store"
)

// keys holds the names of a fleet's keys.
type keys struct {
	fleet, pools string
	index        string
	origins      string
	pool         string   // lacks the pool's Key
	rate         string   // lacks the rate's Key
	crowd, order string   // see lua/crowd.lua
	round        []string // all that a round uses, besides its pools
	queue        []string // all that the queue's scripts use
	spending     string   // lists the records of spending, whose keys start with it and a colon
}

// newKeys makes the prefix a hash tag, which puts all keys in one slot of a
// Cluster. Escaping keeps braces and control characters out of it.
func newKeys(prefix string) keys {
	tag := "{" + url.PathEscape(prefix) + "}:"
	k := keys{
		fleet: tag + "fleet", pools: tag + "pools", index: tag + "index", pool: tag + "pool:", origins: tag + "origins",
		crowd: tag + "crowd", order: tag + "crowd:order", spending: tag + "spending", rate: tag + "rate:",
	}
	pending, claims := tag+"pending", tag+"claims"
	k.round = []string{k.fleet, k.pools, k.index, k.crowd, k.order, pending, claims}
	k.queue = []string{k.fleet, tag + "tasks", pending, claims, k.crowd, k.order}
	return k
}

func (k *keys) channel(id store.ID) string { return k.fleet + ":" + hex(id) }

// ofPools returns the keys for the entries of the list of pools.
func (k *keys) ofPools(entries []string) []string {
	names := make([]string, 0, len(entries))
	for _, entry := range entries {
		if key, err := strconv.ParseUint(entry, 16, 64); err == nil {
			names = append(names, k.pool+hex(key))
		}
	}
	return names
}

// hex is how an ID or a Key appears in names.
func hex[N ~uint64](n N) string { return fmt.Sprintf("%016x", uint64(n)) }

// idSize is the length of what raw returns.
const idSize = 8

// raw is how it appears in values, since a number in Lua has only 53 bits.
func raw[N ~uint64](n N) string { return string(binary.BigEndian.AppendUint64(nil, uint64(n))) }
