// Package labels holds what a context says about the calls made under it.
package labels

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/setting"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/providerlimits"
)

// Labels are what a context says about the calls made under it.
type Labels struct {
	Priority  int // as in package resolver, where 0 is normal
	Operation int
	Pool      string
	Session   string
	Once      bool // send again only if it surely did not run

	Tenant  string
	Budgets []spend.Budget
	Rates   []engine.Rate
	Invalid error // of a budget or a rate; it fails every call, so that none goes without that

	CallID       string
	QueueTimeout time.Duration // as paceline.WithQueueTimeout takes it

	Queued *Stopwatch // for the waits of the context's one request; may be nil
}

// A Stopwatch adds up spans of time, for one goroutine. A nil one does nothing.
type Stopwatch struct {
	Total   time.Duration
	started time.Time
	clicks  atomic.Uint32
}

// Start begins a span.
func (s *Stopwatch) Start() {
	if s != nil {
		s.started = time.Now()
		s.clicks.Add(1)
	}
}

// Stop adds the span to Total.
func (s *Stopwatch) Stop() {
	if s != nil {
		s.Total += time.Since(s.started)
		s.clicks.Add(1)
	}
}

// Clicks counts the starts and stops, so it is odd during a span. Any goroutine may call it.
func (s *Stopwatch) Clicks() uint32 { return s.clicks.Load() }

type labelsKey struct{}

// From returns the labels of a context.
func From(ctx context.Context) Labels {
	if labels, ok := ctx.Value(labelsKey{}).(*Labels); ok {
		return *labels
	}
	return Labels{}
}

// With returns a context whose labels have been changed by edit.
func With(ctx context.Context, edit func(*Labels)) context.Context {
	labels := From(ctx)
	edit(&labels)
	return context.WithValue(ctx, labelsKey{}, &labels)
}

// Terms returns what the labels say about a call as a whole.
func (l *Labels) Terms() engine.Terms {
	return engine.Terms{
		Rates:        l.Rates,
		QueueTimeout: max(0, l.QueueTimeout),
		NoWait:       l.QueueTimeout < 0 && l.QueueTimeout != setting.Unlimited,
	}
}

// Fill puts the labels' priority, operation, tenant, budgets, call ID and any pool in req.
func (l *Labels) Fill(req *engine.Request) error {
	switch level := l.Priority + int(store.Normal); {
	case level < int(store.Background) || level > int(store.Critical):
		return fmt.Errorf("paceline: the priority is %d; want one of the resolver.Priority constants", l.Priority)
	case l.Operation < 0 || l.Operation >= engine.Operations:
		return fmt.Errorf("paceline: the operation type is %d; want one of the resolver.Operation constants", l.Operation)
	case l.Invalid != nil:
		return fmt.Errorf("paceline: %w", l.Invalid)
	default:
		req.Tenant, req.Budgets, req.CallID = l.Tenant, l.Budgets, l.CallID
		req.Priority, req.Operation = store.Priority(level), engine.Operation(l.Operation)
	}
	if l.Pool != "" {
		name := providerlimits.Canonical(l.Pool)
		req.Pool = store.Identity{Provider: name, Host: dialect.MainHost(name)}
	}
	return nil
}
