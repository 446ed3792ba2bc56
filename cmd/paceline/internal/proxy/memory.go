package proxy

import (
	"container/list"
	"context"
	"net/http"
	"sync"

	"github.com/paceline-go/paceline/resolver"
)

var errTooManyWaiting = refusef(http.StatusTooManyRequests, "queue_full", "too many requests are waiting for memory")

// An allowance is a number of bytes that requests share. Those that do not fit wait, by
// priority and then in order of arrival.
//
// A named tenant that holds a quarter of it is passed over. Its calls may be waiting for
// its rate, and would otherwise keep the memory from everyone for as long.
type allowance struct {
	size       int64
	maxWaiting int // of each priority, so that a backlog shuts out no urgent call

	mu       sync.Mutex
	used     int64
	byTenant map[string]int64
	waiting  [resolver.PriorityCritical - resolver.PriorityBackground + 1]list.List // of *claim, the most urgent first
}

// A claim is one request's part of an allowance.
type claim struct {
	bytes    int64
	priority resolver.Priority
	tenant   string

	from    *allowance // nil until it is granted
	granted chan struct{}
}

// take waits until a claim is granted. One larger than the whole allowance goes when it is alone.
func (a *allowance) take(ctx context.Context, c *claim) error {
	level := min(max(c.priority, resolver.PriorityBackground), resolver.PriorityCritical)
	queue := &a.waiting[resolver.PriorityCritical-level]
	c.granted = make(chan struct{})

	a.mu.Lock()
	defer a.mu.Unlock()
	place := queue.PushBack(c)
	a.grantLocked()
	err := errTooManyWaiting
	if c.from == nil && queue.Len() <= a.maxWaiting {
		a.mu.Unlock()
		select {
		case <-c.granted:
		case <-ctx.Done():
		}
		a.mu.Lock()
		err = ctx.Err()
	}
	if c.from != nil {
		return nil
	}
	queue.Remove(place)
	a.grantLocked()
	return err
}

// shrink gives back what a claim holds beyond n bytes.
func (c *claim) shrink(n int64) {
	if c.from == nil || n >= c.bytes {
		return
	}
	c.from.mu.Lock()
	defer c.from.mu.Unlock()
	c.from.chargeLocked(c.tenant, n-c.bytes)
	c.bytes = n
	c.from.grantLocked()
}

func (a *allowance) grantLocked() {
	for i := range a.waiting {
		queue := &a.waiting[i]
		for next := queue.Front(); next != nil; {
			place := next
			next = place.Next()
			c, _ := place.Value.(*claim)
			switch {
			case c.tenant != "" && a.byTenant[c.tenant] > a.size/4:
				continue
			case a.used > 0 && a.used+c.bytes > a.size:
				return
			}
			queue.Remove(place)
			a.chargeLocked(c.tenant, c.bytes)
			c.from = a
			close(c.granted)
		}
	}
}

func (a *allowance) chargeLocked(tenant string, n int64) {
	if a.byTenant == nil {
		a.byTenant = make(map[string]int64)
	}
	a.used += n
	a.byTenant[tenant] += n
	if a.byTenant[tenant] == 0 {
		delete(a.byTenant, tenant)
	}
}
