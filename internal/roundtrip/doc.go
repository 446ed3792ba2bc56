// Package roundtrip is the way of one HTTP call: what paceline.Transport does with it.
//
// [Client.RoundTrip] reads the request into a call (call.go), which names its pool and
// its cost. One of two loops then sends it:
//
//   - An ordinary call asks its pool's breaker, and repeats "be admitted, send" until it
//     has an answer or may not retry (retries.go).
//   - A call that a route takes has a router (router.go), with a leg for each target
//     (leg.go). It goes to whichever leg is admitted first, and moves on after a failure.
//     A detour rewrites the request for its target (detour.go), and a witness tells the
//     fleet how the answer ends (route_witness.go).
//
// Both make each attempt in the same way (attempt.go), and get an outcome (outcome.go).
// One function says whose fault that is (outcome_fault.go). If it is a response,
// an exchange outlives RoundTrip (exchange.go): its meter reads the body as the caller does,
// reports to the engine, and frees the slot (meter.go).
//
// Admission is package engine's, the providers' formats are package dialect's, and the
// handling of bodies is package body's.
package roundtrip
