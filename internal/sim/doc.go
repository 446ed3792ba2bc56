// Package sim has only tests. They drive the real Transport, resolver and control
// rules against the simulated provider in virtual time, over a grid of quotas,
// call lengths, fleets and mishaps.
//
// By default a few cells run for ten simulated minutes each. For the whole grid,
// an hour a cell, and a table of the results:
//
//	go test ./internal/sim -run Grid -grid -timeout 1h -v
package sim
