package route

import (
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

const (
	// StrikesOut is how many strikes in a row take a target out.
	StrikesOut = 3

	// A target that is out is probed after firstProbe, and that doubles up to lastProbe.
	firstProbe = time.Second
	lastProbe  = 16 * time.Second

	// costlyLevel is the [Health.Level] at which a costly outage starts, for a first probe after 8 s.
	costlyLevel = 4

	// A peer's failure speaks against it for this long. A spare may get no call that would clear it.
	peerMemory = time.Minute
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

// A Failure describes an attempt that a target failed. It holds none of the provider's prose,
// which may quote the prompt.
type Failure struct {
	Status int    `json:"status,omitzero"` // 0 if there was no response
	Code   string `json:"code,omitzero"`   // the provider's
	Reason string `json:"reason,omitzero"` // our own words, where the status does not say it
}

// Health is what the fleet knows of one target of a route. It has a record of its own,
// since several keys may share a pool. The zero value is healthy.
//
// Its JSON is a stored format. Older releases know only the first four fields, and drop
// the others when they write, so each of those must be safe at zero.
type Health struct {
	Outage Outage     `json:"outage,omitzero"`
	Since  store.Time `json:"since,omitzero"`   // the last change; attempts that were sent before it do not count
	Probe  store.Time `json:"probe,omitzero"`   // when a call may next try the target
	Level  int        `json:"strikes,omitzero"` // of the backoff: 1 when it goes out, and 1 more for each failed probe

	Strikes  int        `json:"run,omitzero"`    // since its last whole answer
	Costly   bool       `json:"costly,omitzero"` // one of those lost its call, so a probe may too
	Last     Failure    `json:"last,omitzero"`
	FailedAt store.Time `json:"failedAt,omitzero"`
}

// A Strike is a failure that counts against a target.
type Strike struct {
	Failure
	Sent, At store.Time
	Lost     bool // the call could not go on elsewhere
	Excused  bool // it counts, but does not take the target out
}

// Strike counts a strike. That takes the target out if it is the third, or keeps it out for longer.
func (h *Health) Strike(s Strike) {
	if s.Sent < h.Since {
		return
	}
	h.Strikes = min(h.Strikes+1, StrikesOut)
	h.Costly = h.Costly || s.Lost
	h.Last, h.FailedAt = s.Failure, s.At
	if h.Outage == "" && (h.Strikes < StrikesOut || s.Excused) {
		return
	}
	if h.Costly {
		h.Level = max(h.Level, costlyLevel-1)
	}
	h.TakeOut(Failing, s.Failure, s.Sent, s.At)
}

// TakeOut takes the target out at once, for an attempt that was sent at the given time.
func (h *Health) TakeOut(outage Outage, failure Failure, sent, now store.Time) {
	if sent < h.Since {
		return
	}
	h.Outage, h.Since = outage, now+1
	h.Last, h.FailedAt = failure, now
	h.Level++
	h.Postpone(now)
}

// Hold takes the target out because its pool refuses calls. The pool spaces its own
// probes, and asking it costs the provider nothing, so this wait does not grow.
func (h *Health) Hold(outage Outage, now store.Time) {
	if h.Outage == "" {
		h.Since = now
	}
	if h.Outage != outage {
		h.Last = Failure{} // it was about something else
	}
	h.Outage, h.Probe, h.FailedAt = outage, now.Add(firstProbe), now
}

// Accept notes that an answer has begun, to an attempt that was sent at the given time. That
// shows a good key and quota, but a failing target must give a whole answer.
func (h *Health) Accept(sent, now store.Time) {
	if h.Outage != "" && h.Outage != Failing {
		h.Answer(sent, now)
	}
}

// Answer notes a whole answer, which clears the strikes and brings the target back.
func (h *Health) Answer(sent, now store.Time) {
	switch {
	case h.Outage == "":
		*h = Health{Since: h.Since}
	case sent >= h.Since:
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
	return min(firstProbe<<min(max(h.Level-1, 0), 10), lastProbe)
}

// Hopeless reports whether the target is not worth a call even if there is no other. That
// takes a key that two attempts have found dead: other outages are for its pool to judge.
func (h *Health) Hopeless() bool { return h.Outage == KeyRejected && h.Level > 1 }

// InDoubt reports whether the target has failed since its last whole answer.
func (h *Health) InDoubt() bool { return h.Outage != "" || h.Strikes > 0 }

// Promising reports whether the target may do better than a peer that has lost a call,
// which was sent at the given time.
func (h *Health) Promising(sent, now store.Time) bool {
	return !h.InDoubt() || !h.Hopeless() && h.FailedAt < min(sent, now.Add(-peerMemory))
}
