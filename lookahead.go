package paceline

import (
	"fmt"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
)

// A response is held back for at most this long and this much, to see whether it
// begins with an error.
const (
	maxHoldTime  = time.Second
	maxHoldBytes = 64 << 10
)

// lookahead is the start of a body, read before the caller has the response. A
// Read cannot be called off, so a goroutine does it; that ends with its last Read,
// which Close and cancellation interrupt. The body's lock guards the fields.
type lookahead struct {
	head    []byte        // read, and not yet passed on
	err     error         // what follows head
	reading chan struct{} // closed when the goroutine ends; nil once that has been seen

	hadContent bool
	early      dialect.Verdict // on an error before any content, within the bounds
	delivered  bool            // the response has been let go
	closed     bool
}

// lookAhead reads until there is content or an error, or a bound is reached.
func (b *body) lookAhead(length int64) {
	reading := make(chan struct{})
	b.reading = reading
	go func() {
		defer close(reading)
		b.readHead(length)
	}()
	timer := time.NewTimer(maxHoldTime)
	defer timer.Stop()
	select {
	case <-reading:
	case <-timer.C:
	case <-b.ctx.Done():
		select { // a Read that heeds the context is about to return
		case <-reading:
		case <-time.After(10 * time.Millisecond):
		}
	}
}

func (b *body) readHead(length int64) {
	size := 2 << 10
	if length >= 0 {
		size = int(min(length, maxHoldBytes-1)) + 1 // one more, to meet the end in the same Read
	}
	defer func() {
		// On this goroutine a panic would end the program, which the caller's might not.
		if cause := recover(); cause != nil {
			b.mu.Lock()
			defer b.mu.Unlock()
			b.err = fmt.Errorf("paceline: reading the response's body panicked: %v", cause)
		}
	}()

	buffer := make([]byte, 0, size)
	for more := true; more; {
		buffer = slices.Grow(buffer, 1)
		fresh := buffer[len(buffer):min(cap(buffer), maxHoldBytes)]
		n, err := b.readSource(fresh)
		buffer = buffer[:len(buffer)+n]
		if err == nil && int64(len(buffer)) == length {
			// Only the end is left, so this does not wait, and the slot is free the sooner.
			buffer = slices.Grow(buffer, 1)
			var extra int
			extra, err = b.readSource(buffer[len(buffer) : len(buffer)+1])
			buffer, n = buffer[:len(buffer)+extra], n+extra
		}
		more = b.keep(buffer, n, err)
	}
}

// keep takes the n bytes at the end of buffer, and reports whether to read on.
func (b *body) keep(buffer []byte, n int, err error) (more bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return false
	}
	b.head, b.err = buffer[len(buffer)-n-len(b.head):], err
	b.watch.write(buffer[len(buffer)-n:])
	b.noteLocked()
	if err != nil {
		b.finishLocked(err)
	}
	return err == nil && !b.delivered && len(buffer) < maxHoldBytes && (b.refusal || !b.hadContent && b.early.Kind == dialect.Success)
}

// noteLocked records what the watcher has made of the body so far.
func (b *body) noteLocked() {
	if !b.delivered && !b.refusal {
		if b.hadContent = b.watch.content(); !b.hadContent {
			b.early = b.watch.verdict()
		}
	}
}

// readAhead serves a Read from what was read ahead, unless that is used up.
func (b *body) readAhead(p []byte) (n int, done bool, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if reading := b.reading; len(b.head) == 0 && reading != nil && !b.closed {
		b.mu.Unlock()
		<-reading
		b.mu.Lock()
		b.reading = nil
	}
	n = copy(p, b.head)
	if b.head = b.head[n:]; len(b.head) > 0 {
		return n, true, nil
	}
	return n, n > 0 || b.err != nil, b.err
}
