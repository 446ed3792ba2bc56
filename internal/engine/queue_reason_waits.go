package engine

import (
	"cmp"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// A call that waits for a budget or a rate is in no pool, so no row of the store counts it.
// The instance lists such calls in its registration instead, for reports.

const (
	// listedWaits is how many budgets and rates a registration names.
	listedWaits = 16

	// The registration is rewritten at most once in waitsEvery and, in a large fleet, once in
	// waitsEveryPeer for each instance.
	waitsEvery     = 500 * time.Millisecond
	waitsEveryPeer = 10 * time.Millisecond
)

// waitCounts counts the calls that wait for each budget and rate.
type waitCounts struct {
	calls   map[store.Wait]int // by a Wait whose Calls is 0
	changed bool               // since they were published, so timer is set
	timer   *time.Timer
}

var waitLimits = map[Cause]string{Budget: "budget", NamedRate: "rate"}

// countWait counts a call that waits for a budget or a rate, or with -1 one that no longer does.
func (e *Engine) countWait(cause Cause, name string, n int) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.countWaitLocked(cause, name, n)
}

func (e *Engine) countWaitLocked(cause Cause, name string, n int) {
	c, key := &e.waits, store.Wait{Limit: waitLimits[cause], Name: name}
	if c.calls == nil {
		c.calls = make(map[store.Wait]int)
	}
	c.calls[key] += n
	if c.calls[key] == 0 {
		delete(c.calls, key)
	}
	if len(c.calls) == 0 {
		c.calls = nil // a map does not shrink
	}
	if !c.changed && !e.Closed() {
		c.changed = true
		peers := e.session.status().fleetPeers
		setTimer(&c.timer, max(waitsEvery, time.Duration(peers)*waitsEveryPeer), e.PublishWaits)
	}
}

// PublishWaits brings the list of waits in the instance's registration up to date.
func (e *Engine) PublishWaits() {
	e.mu.Lock()
	e.waits.changed = false
	changed := e.session.setWaits(e.waits.list())
	if changed {
		e.queue.mark(&e.queue.heartbeat)
	}
	e.mu.Unlock()
	if changed {
		e.drive()
	}
}

// list returns the longest waits, and the sums of the rest.
func (c *waitCounts) list() []store.Wait {
	var longest []store.Wait
	rest := make(map[string]int)
	for wait, calls := range c.calls {
		wait.Calls = calls
		i, _ := slices.BinarySearchFunc(longest, wait, CompareWaits)
		longest = slices.Insert(longest, i, wait)
		if len(longest) > listedWaits {
			last := longest[listedWaits]
			longest = longest[:listedWaits]
			rest[last.Limit] += last.Calls
		}
	}
	for limit, calls := range rest {
		longest = append(longest, store.Wait{Limit: limit, Calls: calls})
	}
	slices.SortFunc(longest, CompareWaits)
	return longest
}

// CompareWaits puts the wait with the most calls first.
func CompareWaits(a, b store.Wait) int {
	return cmp.Or(cmp.Compare(b.Calls, a.Calls), cmp.Compare(a.Limit, b.Limit), cmp.Compare(a.Name, b.Name))
}
