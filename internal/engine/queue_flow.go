package engine

import (
	"slices"

	"github.com/paceline-go/paceline/internal/store/ledger"
)

// A tenant's calls in a line are split into flows of calls that are alike. These take turns as
// tenants do (queue_tenant.go), and divide the tenant's share between them. So a small call
// does not wait for all the large ones before it, and large ones still get their share.

const (
	// Calls are alike in size if neither costs more than this many times the other.
	alikeWithin = ledger.PassRatio

	// A flow of warm calls gets this many times the share of another. If they wait until their
	// cache expires, each costs many times as much, and the queue never shortens again.
	warmWeight = 8
)

// A flow is a list of alike calls of one tenant, oldest first.
type flow struct {
	kind
	tenant      *tenantFlows
	front, back *waiter
	start, due  float64 // of front, in virtual time
	finish      float64 // due, unless it is passing
	passing     bool    // see queue_pass.go
	turn        uint64  // when front came to be first, on the scale of arrival.seq
	index       int     // in fairQueue.flows
}

// A kind is what the calls of a flow have in common.
type kind struct {
	warm bool
	size float64 // the cost of the call that began it, which is the same for all unless tokens bind
}

func (k kind) alike(other kind) bool {
	return k.warm == other.warm && max(k.size, other.size) <= alikeWithin*min(k.size, other.size)
}

func (k kind) weight() float64 {
	if k.warm {
		return warmWeight
	}
	return 1
}

// tenantFlows are the flows of one tenant in a line.
type tenantFlows struct {
	first  flow // kept here, so that alike calls allocate nothing
	others []*flow
	weight float64 // of those that have waiters
}

// flowFor returns the flow for a call. If none has calls like it, that is an empty one.
func (t *tenantFlows) flowFor(k kind) *flow {
	if t.first.front != nil && t.first.alike(k) {
		return &t.first
	}
	if i := slices.IndexFunc(t.others, func(f *flow) bool { return f.alike(k) }); i >= 0 {
		return t.others[i]
	}
	f := &t.first
	if f.front != nil {
		f = new(flow)
		t.others = append(t.others, f)
	}
	f.kind, f.tenant = k, t
	t.weight += k.weight()
	return f
}

// drop forgets a flow that has no more waiters.
func (t *tenantFlows) drop(f *flow) {
	t.others = slices.DeleteFunc(t.others, func(other *flow) bool { return other == f })
	t.weight -= f.weight()
}

// span returns how much virtual time one of a flow's calls takes.
func (f *flow) span(w *waiter) float64 { return w.cost() * f.tenant.weight / f.weight() }

func (f *flow) Less(other *flow) bool {
	return f.finish < other.finish || f.finish == other.finish && f.turn < other.turn
}

func (f *flow) HeapIndex() *int { return &f.index }

// gap returns the neighbours of an arrival. It looks from both ends, since a new
// call belongs at the back and a retry near the front.
func (f *flow) gap(seq uint64) (prev, next *waiter) {
	if f.back == nil || f.back.arrival.seq <= seq {
		return f.back, nil
	}
	for early, late := f.front, f.back; ; early, late = early.next, late.prev {
		if early.arrival.seq > seq {
			return early.prev, early
		}
		if late.arrival.seq <= seq {
			return late, late.next
		}
	}
}

func (f *flow) after(w *waiter) **waiter {
	if w == nil {
		return &f.front
	}
	return &w.next
}

func (f *flow) before(w *waiter) **waiter {
	if w == nil {
		return &f.back
	}
	return &w.prev
}
