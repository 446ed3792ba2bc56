package engine

import (
	"context"
	"log/slog"
	"runtime/debug"
	"time"

	"github.com/paceline-go/paceline/internal/route"
	"github.com/paceline-go/paceline/internal/store"
)

// warnEvery is how often a warning is repeated at most.
const warnEvery = 10 * time.Minute

// An EventKind says what happened.
type EventKind uint8

// The kinds.
const (
	Queued EventKind = iota + 1
	Admitted
	Retrying
	LimitChanged
	BreakerChanged
	StoreLost
	StoreBack
	Routed
	TargetChanged
	Finished

	warning // only for the log
)

// An Event is something that a user may want to see.
type Event struct {
	Kind     EventKind
	Pool     store.Identity
	Priority store.Priority
	Call     EventCall     // in the events that are about one
	Reason   WaitReason    // Queued
	Delay    time.Duration // Admitted, Retrying and Finished
	Usage    *Usage        // Finished

	// Retrying.
	Attempt, Status int
	Throttled       bool

	From, To int   // LimitChanged, and BreakerChanged as a circuit.State
	Err      error // StoreLost

	Target, Previous string        // Routed; and Target for TargetChanged
	Outage           route.Outage  // TargetChanged
	Failure          route.Failure // likewise

	message string
	args    []any
}

// An EventCall says which call an event is about.
type EventCall struct {
	ID    string // as the user gave it
	Model string // as it was requested
}

// EventCall returns what the request's events say of it.
func (r *Request) EventCall() EventCall { return EventCall{r.CallID, r.Call.Model} }

// Emit delivers an event. No lock may be held.
func (e *Engine) Emit(event Event) {
	switch {
	case event.Kind == warning:
		log(e.Config.Logger, slog.LevelWarn, event.message, event.args...)
	case e.Policy.OnEvent != nil:
		defer e.recoverHook()
		e.Policy.OnEvent(event)
	}
}

// Debug logs an error that harms no call.
func (e *Engine) Debug(message string, err error) {
	log(e.Config.Logger, slog.LevelDebug, message, "error", err)
}

// log writes to a logger. A panic in the user's handler is dropped, for want of a place to report it.
func log(logger *slog.Logger, level slog.Level, message string, args ...any) {
	defer func() { _ = recover() }()
	logger.Log(context.Background(), level, message, args...)
}

// recoverHook stops a panic in the user's hook. The goroutine that delivers an
// event is often working for other calls, whose slots would be lost with it.
func (e *Engine) recoverHook() {
	cause := recover()
	if cause == nil {
		return
	}
	first := false
	e.hookWarning.Do(func() { first = true })
	if first {
		log(e.Config.Logger, slog.LevelWarn, "paceline: OnEvent panicked", "panic", cause, "stack", string(debug.Stack()))
	}
}

// emitLocked keeps an event for unlock to deliver.
func (e *Engine) emitLocked(event Event) {
	if e.Policy.OnEvent != nil {
		e.events = append(e.events, event)
	}
}

// warnLocked keeps a warning for unlock to log, since a log handler is a hook too.
func (e *Engine) warnLocked(message string, args ...any) {
	e.events = append(e.events, Event{Kind: warning, message: message, args: args})
}

// unlock releases the lock and then delivers the events that arose under it.
func (e *Engine) unlock() {
	events := e.events
	e.events = nil
	e.mu.Unlock()
	for _, event := range events {
		e.Emit(event)
	}
}
