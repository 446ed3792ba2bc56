package proxy

import (
	"container/list"
	"context"
	"errors"
	"sync"

	"github.com/paceline-go/paceline/resolver"
)

var errTooManyWaiting = errors.New("too many requests are waiting for memory")

// An allowance is a number of bytes that requests share. Those that do not fit wait, by
// priority and then in order of arrival.
type allowance struct {
	size       int64
	maxWaiting int // of each priority, so that a backlog shuts out no urgent call

	mu      sync.Mutex
	used    int64
	waiting [resolver.PriorityCritical - resolver.PriorityBackground + 1]list.List // of *claim, the most urgent first
}

type claim struct {
	bytes   int64
	granted chan struct{}
}

// take waits for n bytes. A claim larger than the whole allowance goes when it is alone.
func (a *allowance) take(ctx context.Context, n int64, priority resolver.Priority) error {
	priority = min(max(priority, resolver.PriorityBackground), resolver.PriorityCritical)
	queue, c := &a.waiting[resolver.PriorityCritical-priority], &claim{n, make(chan struct{})}

	a.mu.Lock()
	if queue.Len() >= a.maxWaiting {
		a.mu.Unlock()
		return errTooManyWaiting
	}
	place := queue.PushBack(c)
	a.grantLocked()
	a.mu.Unlock()

	select {
	case <-c.granted:
		return nil
	case <-ctx.Done():
	}

	a.mu.Lock()
	defer a.mu.Unlock()
	select {
	case <-c.granted:
		a.used -= n
	default:
		queue.Remove(place)
	}
	a.grantLocked()
	return ctx.Err()
}

// give returns bytes that were taken.
func (a *allowance) give(n int64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.used -= n
	a.grantLocked()
}

func (a *allowance) grantLocked() {
	for i := range a.waiting {
		for queue := &a.waiting[i]; queue.Len() > 0; queue.Remove(queue.Front()) {
			c, _ := queue.Front().Value.(*claim)
			if a.used > 0 && a.used+c.bytes > a.size {
				return
			}
			a.used += c.bytes
			close(c.granted)
		}
	}
}
