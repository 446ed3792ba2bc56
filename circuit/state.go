package circuit

import (
	"errors"
	"fmt"
	"time"
)

// A State says which calls a Breaker lets through.
type State uint8

// The states.
const (
	Closed   State = iota // all calls
	Open                  // none
	HalfOpen              // one probe at a time
)

// String returns "closed", "open" or "half-open".
func (s State) String() string {
	switch s {
	case Closed:
		return "closed"
	case Open:
		return "open"
	case HalfOpen:
		return "half-open"
	}
	return fmt.Sprintf("State(%d)", uint8(s))
}

// ErrOpen matches, with [errors.Is], every refusal by a Breaker.
var ErrOpen = errors.New("circuit: breaker is open")

// An OpenError is a Breaker's refusal of a call. It matches [ErrOpen].
type OpenError struct {
	// State is Open, or HalfOpen if another call is probing.
	State State

	// Until is when a call may next probe. In the HalfOpen state, the running
	// probe may well end the wait sooner.
	Until time.Time
}

// Error says until when calls are refused.
func (e *OpenError) Error() string {
	until := e.Until.Format(time.RFC3339)
	if e.State == HalfOpen {
		return "circuit: breaker is half-open until its probe reports, or " + until
	}
	return "circuit: breaker is open until " + until
}

// Unwrap returns [ErrOpen].
func (e *OpenError) Unwrap() error { return ErrOpen }
