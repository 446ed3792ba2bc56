// Package overhead holds the benchmarks of what Paceline itself costs. They use the
// public API, need a Unix system, and take a minute or two:
//
//	go test -run '^$' -bench . ./internal/bench/overhead
//
// Where two things are compared they take turns in one benchmark, so that noise
// falls on both, and the metric "ratio" is the first divided by the second.
// Benchmarks that need redis-server are skipped without it.
package overhead
