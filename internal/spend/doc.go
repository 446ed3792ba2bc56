// Package spend counts what calls use, and holds them to budgets. Each instance has one
// [Tracker]. The rules of the records that instances share are in package accounting.
//
// # One call under a budget
//
//  1. [Tracker.Quote] prices the call's worst case (quote.go), from the request and
//     from what the model's earlier calls have shown (model.go).
//  2. [Tracker.Wait] returns at once if the cached balances have room for that. Otherwise
//     the call queues, holding nothing, until fresh balances have room or show that none
//     will come (wait.go, dispatch.go).
//  3. The call waits in the engine for a permit. If [Tracker.Fits] says that the room has
//     gone when its turn comes, it goes back to step 2. Otherwise [Tracker.Admit] counts it.
//  4. [Tracker.Reserve] asks the store for the worst case, and does not wait for room. If
//     another process was quicker, the engine gives the permit back and returns to step 2.
//  5. When the permit is released, [Tracker.Charge] replaces the reservation by the actual
//     cost, and adds the call to the day's usage (charge.go, usage.go). If the provider goes
//     on with the call, the reservation stays until [Tracker.Polled] has its cost (job.go).
//
// So only a call that is about to be sent has a reservation, and a call that waits for a
// budget takes no slot from other calls. The cache only saves round trips: the store alone
// grants reservations.
//
// # Terms
//
//   - A client holds the instance's state for the budgets in one store (client.go).
//   - An account is the part of that for one budget in one period.
//   - A round is one request to the store (round.go). It carries the spending, lease
//     renewals and reservations of all the calls that have come since the last one.
//
// # Locks and goroutines
//
// The tracker, each client, the queue of jobs and the usage buffer have a lock. These may be
// taken under the engine's, and none is held during I/O. All writes run on a batcher
// (batcher.go), so a caller's wait ends with its context, however slow the store is.
package spend
