// Package sim has only tests. They drive the real Transport, resolver and control
// rules against the simulated provider in virtual time.
//
// There are three kinds of case:
//
//   - A world is six minutes of a provider, a load and a trouble, all drawn from a seed.
//     Paceline and a plain client each play it.
//   - A cell of the grid keeps a quota busy.
//   - A job is 25 seconds of work for a fleet that knows nothing yet.
//
// TestTroubles, TestGrid and TestJobs play a sample of each once, with seeded jitter, and hold the
// scores to the bounds in testdata. To see whether a failure is bad luck, play the case with other
// jitter. To accept a change, measure the bounds of that case or of all anew, and read the diff:
//
//	go test ./internal/rig/sim -run 'TestTroubles/outage' -luck 11 -v
//	go test ./internal/rig/sim -run 'TestTroubles/outage' -update
//	go test ./internal/rig/sim -run 'Test(Troubles|Grid|Jobs)$' -update -timeout 1h
//
// For a table of more worlds, one world step by step, and all cells and many jobs:
//
//	go test ./internal/rig/sim -run TroubleTable -worlds 20 -v
//	go test ./internal/rig/sim -run 'TroubleTable/outage/^7$' -worlds 20 -trace -v
//	go test ./internal/rig/sim -run 'WholeGrid|ManyJobs' -grid -timeout 2h -v
package sim
