package pacelineotel_test

import (
	"context"
	"fmt"
	"log"

	"go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/pacelineotel"
	"github.com/paceline-go/paceline/resolver"
)

func Example() {
	ctx := context.Background()
	reader := metric.NewManualReader() // in place of an exporter

	metrics, err := pacelineotel.New(pacelineotel.Config{MeterProvider: metric.NewMeterProvider(metric.WithReader(reader))})
	if err != nil {
		log.Fatal(err)
	}
	r, err := resolver.New(resolver.Config{OnEvent: metrics.OnEvent, Coordinator: coordinator.Config{URL: "memory:"}})
	if err != nil {
		log.Fatal(err)
	}
	defer r.Close()
	if _, err := metrics.Observe(r); err != nil {
		log.Fatal(err)
	}

	// Calls through &paceline.Transport{Resolver: r} count in the same way.
	permit, err := r.Acquire(ctx, resolver.Request{Provider: "openai", Model: "gpt-4o"})
	if err != nil {
		log.Fatal(err)
	}
	defer permit.Release()

	var collected metricdata.ResourceMetrics
	if err := reader.Collect(ctx, &collected); err != nil {
		log.Fatal(err)
	}
	for _, m := range collected.ScopeMetrics[0].Metrics {
		switch data := m.Data.(type) {
		case metricdata.Histogram[float64]:
			fmt.Println(m.Name, "count", data.DataPoints[0].Count)
		case metricdata.Gauge[int64]:
			fmt.Println(m.Name, data.DataPoints[0].Value)
		}
	}
	// Unordered output:
	// paceline.admission.wait count 1
	// paceline.calls.in_flight 1
	// paceline.calls.waiting 0
}
