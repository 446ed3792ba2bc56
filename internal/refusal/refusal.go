// Package refusal holds the reasons for which a call is refused before it is sent.
// Package resolver exports and documents them, and package retry knows them.
package refusal

import "errors"

// The reasons.
var (
	ErrQuotaSpent = errors.New("quota is spent")
	ErrPaused     = errors.New("paused for longer than a call may wait")
	ErrQueueFull  = errors.New("queue is full")
	ErrNoStore    = errors.New("shared state is out of reach")
	ErrBusy       = errors.New("no permit is free")
)
