package instance

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/paceline-go/paceline/internal/refusal"
	"github.com/paceline-go/paceline/internal/store"
)

// A RefusalError is a call's end without admission.
type RefusalError struct {
	Why  error // from package refusal, or context.DeadlineExceeded
	Hold Hold
	Pool store.Identity
}

func (r *RefusalError) Error() string {
	text := fmt.Sprintf("paceline: %v: %v", r.Pool, r.Why)
	switch {
	case errors.Is(r.Why, refusal.ErrNoStore):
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
