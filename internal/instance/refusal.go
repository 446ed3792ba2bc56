package instance

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// Why a call is refused. Package resolver exports these, and documents them.
var (
	ErrQuotaSpent = errors.New("quota is spent")
	ErrPaused     = errors.New("paused for longer than a call may wait")
	ErrQueueFull  = errors.New("queue is full")
	ErrNoStore    = errors.New("shared state is out of reach")
	ErrBusy       = errors.New("no permit is free")
)

// A RefusalError is a call's end without admission.
type RefusalError struct {
	Why  error // one of the above, or context.DeadlineExceeded
	Hold Hold
	Pool store.Identity
}

func (r *RefusalError) Error() string {
	text := fmt.Sprintf("paceline: %v: %v", r.Pool, r.Why)
	switch {
	case errors.Is(r.Why, ErrNoStore):
	case errors.Is(r.Why, context.DeadlineExceeded):
		text = fmt.Sprintf("paceline: %v: cannot be admitted before its deadline: waiting for %v", r.Pool, &r.Hold)
	default:
		text += ": " + r.Hold.String()
	}
	if until := r.Hold.Until; !until.IsZero() {
		text += ", until " + until.Round(time.Second).Format(time.RFC3339)
	}
	return text
}

func (r *RefusalError) Unwrap() error { return r.Why }
