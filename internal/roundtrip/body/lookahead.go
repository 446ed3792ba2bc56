package body

import (
	"context"
	"slices"
	"time"
)

// A response is held back for at most this long and this much, to see whether it
// begins with an error.
const (
	maxHoldTime  = time.Second
	maxHoldBytes = 64 << 10
)

// A Lookahead is a reader whose start can be looked at before it is read.
type Lookahead struct {
	Source Source
	Hold   time.Duration // the longest that Fill reads ahead; 0 for the usual time

	head []byte // read, and not yet passed on
	err  error  // what follows head

	reading bool        // a goroutine is reading into the room after head
	result  chunk       // of that Read, once signals has said that it is done
	signals chan signal // has room for one of each, so that no sender waits
}

// A Source is the body that is being read. Its Read may run on another goroutine; See gets
// each result once, on the caller's.
type Source interface {
	Read(p []byte) (int, error)
	See(p []byte, err error)
}

type signal uint8

const (
	readDone signal = iota
	holdOver
)

// A chunk is the result of a Read on another goroutine.
type chunk struct {
	n        int
	err      error
	panicked any
}

// Fill reads ahead until enough says so, the source ends or a bound is reached.
// The length is that of the source, if it is positive. The error is the context's.
func (l *Lookahead) Fill(ctx context.Context, length int64, enough func() bool) error {
	size := int64(2 << 10)
	if length > 0 {
		size = min(length, maxHoldBytes)
	}
	l.head = make([]byte, 0, size)
	l.signals = make(chan signal, 2)
	timer := time.AfterFunc(max(l.Hold, maxHoldTime), func() { l.signals <- holdOver }) // cheaper than a timer with a channel of its own
	defer timer.Stop()

	// A Read cannot be called off, so each has a goroutine. One that outlasts the
	// hold ends as the caller's own Read would: by data, Close or cancellation.
	for l.err == nil && len(l.head) < maxHoldBytes && !enough() {
		l.head = slices.Grow(l.head, 1)
		l.reading = true
		go l.readInto(l.head[len(l.head):min(cap(l.head), maxHoldBytes)])
		select {
		case s := <-l.signals:
			if s == holdOver {
				return nil
			}
			l.keep()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (l *Lookahead) readInto(p []byte) {
	var c chunk
	defer func() {
		c.panicked = recover()
		l.result = c
		l.signals <- readDone
	}()
	c.n, c.err = l.Source.Read(p)
}

func (l *Lookahead) keep() {
	c := l.result
	l.reading = false
	if c.panicked != nil {
		panic(c.panicked) // where it would have been without us, and can be recovered
	}
	before := len(l.head)
	l.head, l.err = l.head[:before+c.n], c.err
	l.Source.See(l.head[before:], c.err)
}

// Head returns what has been read ahead and not yet passed on. The caller may change it in place.
func (l *Lookahead) Head() []byte { return l.head }

// Read passes on the head, and then the rest of the source.
func (l *Lookahead) Read(p []byte) (n int, err error) {
	for len(l.head) == 0 && l.reading {
		if s := <-l.signals; s == readDone {
			l.keep()
		}
	}
	if len(l.head) == 0 && l.err == nil {
		l.head = nil
		n, err = l.Source.Read(p)
		l.Source.See(p[:n], err)
		return n, err
	}
	n = copy(p, l.head)
	if l.head = l.head[n:]; len(l.head) > 0 {
		return n, nil
	}
	return n, l.err
}
