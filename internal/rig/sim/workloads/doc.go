// Package workloads tests the library on calls that are not alike: agents with prompt caches,
// fan-outs, small calls beside large ones, and servers with a queue of their own. Each plays
// in virtual time against a simulated provider, beside an SDK that retries without limit.
// With -v the tests print their figures:
//
//	go test -v ./internal/rig/sim/workloads
package workloads
