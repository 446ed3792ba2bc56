package route

import (
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// A target that is out is probed after firstProbe, and that doubles up to lastProbe.
const (
	firstProbe = time.Second
	lastProbe  = 16 * time.Second
)

// An Outage is why a route's target takes no calls. Its values are stored and shown.
type Outage string

// The outages. A target that has none is healthy.
const (
	KeyRejected Outage = "key_rejected"
	QuotaSpent  Outage = "quota_spent"
	LongPause   Outage = "paused"
	Failing     Outage = "failing"
)

// Health is what the fleet knows of one target of a route. It has a record of its own,
// since several keys may share a pool. The zero value is healthy.
type Health struct {
	Outage  Outage     `json:"outage,omitzero"`
	Since   store.Time `json:"since,omitzero"`   // the last change; attempts from before it are old news
	Probe   store.Time `json:"probe,omitzero"`   // when a call may next try the target
	Strikes int        `json:"strikes,omitzero"` // the failure that took it out, and each failed probe
}

// Fail takes the target out, for an attempt that was sent at the given time.
func (h *Health) Fail(outage Outage, sent, now store.Time) {
	if sent < h.Since {
		return
	}
	h.Outage, h.Since = outage, now+1
	h.Strikes++
	h.Postpone(now)
}

// Hold takes the target out because its pool refuses calls. The pool spaces its own
// probes, and asking it costs the provider nothing, so this wait does not grow.
func (h *Health) Hold(outage Outage, now store.Time) {
	if h.Outage == "" {
		h.Since = now
	}
	h.Outage, h.Probe = outage, now.Add(firstProbe)
}

// Succeed brings the target back, for an attempt that was sent at the given time.
func (h *Health) Succeed(sent, now store.Time) {
	if h.Outage != "" && sent >= h.Since {
		*h = Health{Since: now}
	}
}

// Postpone puts the next probe off, as when one is on its way.
func (h *Health) Postpone(now store.Time) {
	if h.Outage != "" {
		h.Probe = now.Add(h.Backoff())
	}
}

// Backoff returns the time between probes.
func (h *Health) Backoff() time.Duration {
	return min(firstProbe<<min(max(h.Strikes-1, 0), 10), lastProbe)
}

// Hopeless reports whether the target is not worth a call even if there is no other. That
// takes a key that two attempts have found dead: other outages are for its pool to judge.
func (h *Health) Hopeless() bool { return h.Outage == KeyRejected && h.Strikes > 1 }
