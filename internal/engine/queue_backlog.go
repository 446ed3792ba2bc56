package engine

import (
	"cmp"
	"container/heap"
	"container/list"
)

// A backlog holds the calls of one priority that MaxQueue bounds, by tenant, so that a full
// queue can drop from the tenant that has the most.
type backlog struct {
	tenants  map[string]*tenant
	heaviest indexedHeap[*tenant]
	len      int
}

type tenant struct {
	waiters list.List // in order of arrival
	index   int       // in backlog.heaviest
}

func (t *tenant) newest() *waiter { return waiterAt(t.waiters.Back()) }

// Less puts the tenant with the most waiters first and, among equals, that with the newest.
func (t *tenant) Less(other *tenant) bool {
	return cmp.Or(cmp.Compare(t.waiters.Len(), other.waiters.Len()), cmp.Compare(t.newest().arrival.seq, other.newest().arrival.seq)) > 0
}

func (t *tenant) HeapIndex() *int { return &t.index }

func waiterAt(e *list.Element) *waiter {
	w, _ := e.Value.(*waiter)
	return w
}

func (b *backlog) add(w *waiter) {
	if b.tenants == nil {
		b.tenants = make(map[string]*tenant)
	}
	t := b.tenants[w.Tenant]
	if t == nil {
		t = new(tenant)
		b.tenants[w.Tenant] = t
		b.heaviest.add(t)
	}
	w.bounded = insertInOrder(&t.waiters, w)
	b.len++
	heap.Fix(&b.heaviest, t.index)
}

func (b *backlog) remove(w *waiter) {
	t := b.tenants[w.Tenant]
	b.len--
	switch {
	case b.len == 0 && cap(b.heaviest) > 1:
		*b = backlog{} // a map does not shrink
	case t.waiters.Len() == 1:
		heap.Remove(&b.heaviest, t.index)
		delete(b.tenants, w.Tenant)
	default:
		t.waiters.Remove(w.bounded)
		heap.Fix(&b.heaviest, t.index)
	}
}

// insertInOrder looks from both ends, as [flow.gap] does.
func insertInOrder(waiters *list.List, w *waiter) *list.Element {
	for early, late := waiters.Front(), waiters.Back(); late != nil; early, late = early.Next(), late.Prev() {
		if waiterAt(late).arrival.seq <= w.arrival.seq {
			return waiters.InsertAfter(w, late)
		}
		if waiterAt(early).arrival.seq > w.arrival.seq {
			return waiters.InsertBefore(w, early)
		}
	}
	return waiters.PushBack(w)
}
