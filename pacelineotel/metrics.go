// Package pacelineotel reports a Resolver's work as OpenTelemetry metrics. It is a
// module of its own, so that other programs link no OpenTelemetry code.
//
// [Metrics.OnEvent] feeds these instruments:
//
//	paceline.admission.wait   histogram  seconds until an attempt was admitted  pool, priority
//	paceline.queued           counter    attempts that could not go at once     pool, priority, limit
//	paceline.retries          counter    attempts after the first               pool, cause
//	paceline.calls.finished   counter    calls that have ended                  pool, labels, estimated
//	paceline.tokens           counter    tokens used, each under one type       pool, labels, estimated, type
//	paceline.cost             counter    dollars, of the models with a price    pool, labels, estimated
//	paceline.limit            gauge      calls at once, as last changed         pool
//	paceline.breaker.changes  counter    changes of a circuit breaker           pool, state
//	paceline.store.lost       gauge      1 when the store is lost, 0 once back
//	paceline.target.attempts  counter    attempts sent to a route's target      pool, target, moved
//	paceline.target.changes   counter    changes of a target's health           pool, target, health
//	paceline.target.healthy   gauge      0 when a target goes out, 1 once back  pool, target
//
// and [Metrics.Observe] adds these, which sum over processes to the fleet's totals:
//
//	paceline.calls.in_flight  gauge      calls that this instance holds
//	paceline.calls.waiting    gauge      calls in this instance's queue
//
// The attributes are:
//
//	pool      gen_ai.provider.name and gen_ai.request.model
//	priority  paceline.priority: a [resolver.Priority], such as "high"
//	labels    the priority, and paceline.operation: a [resolver.OperationType]
//	estimated paceline.estimated: whether the provider left the usage unreported
//	type      paceline.token.type: "input", "cache_read", "cache_write" or "output"
//	limit     paceline.limit: a [resolver.Limit], such as "tokens"
//	cause     paceline.cause: "throttled", "failed" or "no_response"
//	state     paceline.state: the state that the breaker has entered
//	target    paceline.target: the target's name
//	moved     paceline.moved: whether the attempt before went to another target
//	health    paceline.health: a [coordinator.Health], such as "key_rejected"
//
// A provider has OpenTelemetry's own name if there is one, such as "aws.bedrock" or
// "gcp.gemini", and otherwise the pool's.
//
// The model is the one that a call requested, exactly as it was named, or its target's if it
// was routed. The limit, the breaker and a target's health belong to no one call, so they have
// the pool's model, which has no date and may stand for a family.
//
// The account is never an attribute, so all keys of one model are reported together.
// Nor is a tenant or a budget, of which there may be any number.
package pacelineotel

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/resolver"
)

// None as MaxModels reports every pool as "other".
const None = resolver.None

// Config holds the settings of [Metrics]. Zero fields take their defaults.
type Config struct {
	// MeterProvider makes the instruments. The default is the global one.
	MeterProvider metric.MeterProvider

	// MaxModels bounds the series, since names come from requests. Once so many
	// pairs of provider and model have been seen, any new pair is reported with
	// "other" for both. The default is 50; None is accepted.
	MaxModels int
}

// Metrics holds the instruments. Make one with [New]. It is safe for concurrent use.
type Metrics struct {
	meter metric.Meter

	wait                     metric.Float64Histogram
	queued, retries, breaker metric.Int64Counter
	limit, storeLost         metric.Int64Gauge
	inFlight, waiting        metric.Int64ObservableGauge

	finished, tokens metric.Int64Counter
	cost             metric.Float64Counter

	targetAttempts, targetChanges metric.Int64Counter
	targetHealthy                 metric.Int64Gauge

	maxModels int
	mu        sync.Mutex
	named     map[name]bool
}

type name struct{ provider, model string }

// wellKnown holds the values of gen_ai.provider.name that OpenTelemetry's semantic
// conventions prescribe, where they differ from a pool's provider.
var wellKnown = map[string]string{
	"azure":             "azure.ai.openai",
	"bedrock":           "aws.bedrock",
	"gemini":            "gcp.gemini",
	"vertex":            "gcp.vertex_ai",
	"mistral":           "mistral_ai",
	"xai":               "x_ai",
	"api.cohere.com":    "cohere",
	"api.cohere.ai":     "cohere",
	"api.perplexity.ai": "perplexity",
	"moonshot":          "moonshot_ai",
	"api.moonshot.ai":   "moonshot_ai",
	"api.moonshot.cn":   "moonshot_ai",
	"api.kimi.com":      "moonshot_ai",
}

// New makes the instruments.
func New(config Config) (*Metrics, error) {
	if config.MaxModels < 0 && config.MaxModels != None {
		return nil, fmt.Errorf("pacelineotel: MaxModels is %d; want a positive number, None, or 0 for the default", config.MaxModels)
	}
	if config.MeterProvider == nil {
		config.MeterProvider = otel.GetMeterProvider()
	}
	meter := config.MeterProvider.Meter("github.com/paceline-go/paceline/pacelineotel")
	m := &Metrics{meter: meter, maxModels: cmp.Or(config.MaxModels, 50), named: make(map[name]bool)}

	var errs [14]error
	unit, about := metric.WithUnit, metric.WithDescription
	m.wait, errs[0] = meter.Float64Histogram("paceline.admission.wait", unit("s"), about("Time until an attempt was admitted."),
		metric.WithExplicitBucketBoundaries(0.001, 0.01, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 120, 300))
	m.queued, errs[1] = meter.Int64Counter("paceline.queued", unit("{attempt}"), about("Attempts that could not go at once."))
	m.retries, errs[2] = meter.Int64Counter("paceline.retries", unit("{attempt}"), about("Attempts after the first."))
	m.limit, errs[3] = meter.Int64Gauge("paceline.limit", unit("{call}"), about("The limit on calls at once, as last changed."))
	m.breaker, errs[4] = meter.Int64Counter("paceline.breaker.changes", unit("{change}"), about("Changes of a circuit breaker's state."))
	m.storeLost, errs[5] = meter.Int64Gauge("paceline.store.lost", about("1 when the shared state is out of reach, and 0 once it is back."))
	m.inFlight, errs[6] = meter.Int64ObservableGauge("paceline.calls.in_flight", unit("{call}"), about("Calls that this instance holds."))
	m.waiting, errs[7] = meter.Int64ObservableGauge("paceline.calls.waiting", unit("{call}"), about("Calls in this instance's queue."))
	m.targetAttempts, errs[8] = meter.Int64Counter("paceline.target.attempts", unit("{attempt}"), about("Attempts sent to a route's target."))
	m.targetChanges, errs[9] = meter.Int64Counter("paceline.target.changes", unit("{change}"), about("Changes of a target's health."))
	m.targetHealthy, errs[10] = meter.Int64Gauge("paceline.target.healthy", about("0 when a route's target goes out, and 1 once it is back."))
	m.finished, errs[11] = meter.Int64Counter("paceline.calls.finished", unit("{call}"), about("Calls to a model that have ended."))
	m.tokens, errs[12] = meter.Int64Counter("paceline.tokens", unit("{token}"), about("Tokens that calls have used."))
	m.cost, errs[13] = meter.Float64Counter("paceline.cost", unit("{USD}"), about("What calls have cost, by the user's prices."))
	if err := errors.Join(errs[:]...); err != nil {
		return nil, fmt.Errorf("pacelineotel: %w", err)
	}
	return m, nil
}

// OnEvent records an event. It is a value for [resolver.Config.OnEvent].
func (m *Metrics) OnEvent(event resolver.Event) {
	ctx := context.Background()
	switch e := event.(type) {
	case resolver.Admitted:
		m.wait.Record(ctx, e.Waited.Seconds(), m.labels(requested(e.Pool, e.Model), priority(e.Priority)))
	case resolver.Queued:
		m.queued.Add(ctx, 1, m.labels(requested(e.Pool, e.Model), priority(e.Priority), attribute.String("paceline.limit", string(e.Limit))))
	case resolver.Finished:
		m.recordUsage(ctx, &e)
	case resolver.Retrying:
		m.retries.Add(ctx, 1, m.labels(requested(e.Pool, e.Model), cause(e)))
	case resolver.LimitChanged:
		m.limit.Record(ctx, int64(e.To), m.labels(e.Pool))
	case resolver.BreakerChanged:
		m.breaker.Add(ctx, 1, m.labels(e.Pool, attribute.Stringer("paceline.state", e.To)))
	case resolver.Routed:
		m.targetAttempts.Add(ctx, 1, m.labels(requested(e.Pool, e.Model), target(e.Target), attribute.Bool("paceline.moved", e.From != "")))
	case resolver.TargetChanged:
		var healthy int64
		if e.Health == coordinator.Healthy {
			healthy = 1
		}
		m.targetHealthy.Record(ctx, healthy, m.labels(e.Pool, target(e.Target)))
		m.targetChanges.Add(ctx, 1, m.labels(e.Pool, target(e.Target), attribute.String("paceline.health", string(e.Health))))
	case resolver.StoreLost:
		m.storeLost.Record(ctx, 1)
	case resolver.StoreBack:
		m.storeLost.Record(ctx, 0)
	}
}

func (m *Metrics) recordUsage(ctx context.Context, e *resolver.Finished) {
	labels := m.labels(requested(e.Pool, e.Model), priority(e.Priority), attribute.Stringer("paceline.operation", e.OperationType), attribute.Bool("paceline.estimated", e.Estimated))
	m.finished.Add(ctx, 1, labels)
	if e.Priced {
		m.cost.Add(ctx, e.Dollars, labels)
	}
	for _, part := range [...]struct {
		kind   string
		tokens int
	}{
		{"input", e.InputTokens - e.CacheReadTokens - e.CacheWriteTokens}, {"output", e.OutputTokens},
		{"cache_read", e.CacheReadTokens}, {"cache_write", e.CacheWriteTokens},
	} {
		if part.tokens > 0 {
			m.tokens.Add(ctx, int64(part.tokens), labels, metric.WithAttributes(attribute.String("paceline.token.type", part.kind)))
		}
	}
}

// requested returns a pool under the model that a call asked for. The pool's own may be
// another: one without its date, or that of a family which shares the quota.
func requested(pool resolver.Pool, model string) resolver.Pool {
	pool.Model = cmp.Or(model, pool.Model)
	return pool
}

func priority(p resolver.Priority) attribute.KeyValue {
	return attribute.Stringer("paceline.priority", p)
}

func target(name string) attribute.KeyValue { return attribute.String("paceline.target", name) }

func cause(e resolver.Retrying) attribute.KeyValue {
	const key = attribute.Key("paceline.cause")
	switch {
	case e.Throttled:
		return key.String("throttled")
	case e.Status == 0:
		return key.String("no_response")
	default:
		return key.String("failed")
	}
}

func (m *Metrics) labels(pool resolver.Pool, more ...attribute.KeyValue) metric.MeasurementOption {
	n := m.nameOf(pool)
	more = append(more, attribute.String("gen_ai.provider.name", n.provider), attribute.String("gen_ai.request.model", n.model))
	return metric.WithAttributeSet(attribute.NewSet(more...))
}

func (m *Metrics) nameOf(pool resolver.Pool) name {
	n := name{cmp.Or(wellKnown[pool.Provider], pool.Provider), pool.Model}
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.named[n] {
		if len(m.named) >= m.maxModels {
			return name{"other", "other"}
		}
		m.named[n] = true
	}
	return n
}

// Observe reports the calls that r has in flight and waiting, until r is closed or
// the Registration is ended. Each collection reads the shared state once. The
// gauges do not tell Resolvers apart, so observe one at a time.
func (m *Metrics) Observe(r *resolver.Resolver) (metric.Registration, error) {
	if r == nil {
		return nil, errors.New("pacelineotel: the Resolver is nil")
	}
	c := r.Coordinator()
	return m.meter.RegisterCallback(func(ctx context.Context, o metric.Observer) error {
		status, err := c.Status(ctx)
		if errors.Is(err, resolver.ErrClosed) {
			return nil
		} else if err != nil {
			// Returned, it would stop a periodic reader from exporting any metric.
			otel.Handle(fmt.Errorf("pacelineotel: %w", err))
			return nil
		}
		var inFlight, waiting int // an instance is not listed until its first call
		for _, instance := range status.Instances {
			if instance.ID == c.ID() {
				inFlight, waiting = instance.InFlight, instance.Waiting
			}
		}
		o.ObserveInt64(m.inFlight, int64(inFlight))
		o.ObserveInt64(m.waiting, int64(waiting))
		return nil
	}, m.inFlight, m.waiting)
}
