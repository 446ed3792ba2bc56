package store

import "time"

// A link is confirmed again after linkRenewal, and ends after linkLife. That is half as long as
// a pool's learned state lasts, so the record of which pool came first outlasts all links to it.
const (
	linkRenewal = time.Hour
	linkLife    = 12 * time.Hour
)

// A Link says that a pool's calls draw on the quota of the pool with another account or
// model. The first pool that was seen to draw on a quota is linked to itself.
//
// It is stored in the pool's learned state.
type Link struct {
	Account string `json:"account,omitzero"`
	Model   string `json:"model,omitzero"`
	Quota   Key    `json:"quota,omitzero"` // a hash of what showed it
	Seen    Time   `json:"seen,omitzero"`

	// Apart keeps the pool's calls in it, linked or not, until one succeeds. One of them
	// has found its allowance spent, and the others of the quota may still have theirs.
	Apart bool `json:"apart,omitzero"`
}

// Current reports whether the link holds.
func (l *Link) Current(now Time) bool { return l.Seen != 0 && now.Sub(l.Seen) < linkLife }

// Fresh reports whether the link stands for a quota, and needs no renewal yet.
func (l *Link) Fresh(quota Key, now Time) bool {
	return l.Quota == quota && now.Sub(l.Seen) < linkRenewal
}

// Target returns the pool that a link of the pool id leads to.
func (l *Link) Target(id Identity) Identity {
	id.Account, id.Model = l.Account, l.Model
	return id
}
