package store

import (
	"strconv"
	"strings"
)

// A Kind says what a stored [Pool] stands for. Some facts that the fleet shares are kept
// in records of that form, though they are no quota. The stored format has no field for
// the kind, so it is encoded in the [Identity], here and nowhere else.
type Kind uint8

// The kinds.
const (
	KindPool   Kind = iota // a provider's quota
	KindSlots              // slots that are taken without a Resolver
	KindClaim              // which pool was the first to draw on a quota
	KindTarget             // the health of a route's target
)

const (
	slotsName  = "slots"
	claimName  = "claim"
	targetMark = "@"
)

// Kind returns the kind of the record that id names.
func (id Identity) Kind() Kind {
	switch {
	case strings.Contains(id.Name, targetMark):
		return KindTarget
	case id.Provider == "" && id.Name == slotsName:
		return KindSlots
	case id.Provider == "" && id.Name == claimName:
		return KindClaim
	default:
		return KindPool
	}
}

// IsPool reports whether id names a provider's quota.
func (id Identity) IsPool() bool { return id.Kind() == KindPool }

// SlotsRecord names the record of the slots that are taken under a limit. Each limit has
// its own, so that a caller under a low one holds up none under a higher.
func SlotsRecord(limit int) Identity {
	return Identity{Host: strconv.Itoa(limit), Name: slotsName}
}

// ClaimRecord names the record of the claim on a quota.
func ClaimRecord(quota Key) Identity {
	return Identity{Account: strconv.FormatUint(uint64(quota), 16), Name: claimName}
}

// TargetRecord names the record of a target's health. The credential is a hash, which
// tells the target from others that share its pool.
func TargetRecord(pool Identity, name, credential string) Identity {
	pool.Account = credential
	pool.Name += targetMark + name
	return pool
}

// Target splits the name of a [KindTarget] record into its pool's and its target's.
func (id Identity) Target() (pool Identity, name string) {
	id.Name, name, _ = strings.Cut(id.Name, targetMark)
	return id, name
}
