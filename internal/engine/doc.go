// Package engine admits the calls of one process. It queues them, asks the store which
// may go, and tells the store what came of them.
//
// # Parts
//
// The files are named by subject:
//
//   - queue_*: who waits, in which order, and who holds what. The queue does no I/O.
//   - round_*: the exchanges with the store, and the fallback while that is out of reach.
//   - cache_*: what the provider's prompt cache holds, and the warm-up of a new prefix.
//   - route_*: calls that may go to any of several targets, and those targets' health.
//   - budget_* and rate_*: the waits for a budget and for a named rate, which come first.
//   - name_*: which pool a call belongs to.
//
// What the limits are is for package control to say, and whether a call fits under them is
// for the store, since only it sees all processes.
//
// # Terms
//
//   - A pool is one quota: a provider, host, account and model. A call names its own pool
//     (name.go), which may turn out to be part of another (name_link.go).
//   - The total is the cap on calls in flight over all pools and processes.
//   - A waiter is a call in the queue. A [Permit] is a call in flight.
//   - A line holds a pool's waiters of one lane and priority. There is a
//     lane for each [Operation], so that a call held by its own cap blocks no others.
//   - A flow holds one tenant's alike waiters in a line, oldest first (queue_flow.go). Flows take
//     turns (queue_tenant.go), and may pass a large call that waits for its tokens (queue_pass.go).
//   - A call is warm if most of its prompt is in the provider's cache (cache_prefix.go).
//   - A class says what a call must leave in the pool's buckets (round_class.go).
//   - A [Ticket] follows a call with a rate or a queue timeout over all its attempts (rate_ticket.go).
//   - A call under a budget waits for room in that before it queues, and reserves its cost
//     once it has a permit (budget_wait.go).
//   - A pool is dirty when it has something to tell or ask the store.
//   - A pool is blocked when the store has stopped its first waiter. It has a timer, and
//     the store may wake it sooner.
//   - A line is stalled when it waits for something that pools share: the total, or an
//     operation's cap. Stalled lines are kept in heaps and have no timers, so thousands
//     of them cost no more than one.
//   - A loan lets a call that is made under a permit run on that permit's slot.
//   - A job is the calls that share a deadline. A later one may take the first's place (queue_job.go).
//   - A bare slot counts toward the total and toward no pool's limit.
//   - A stamp is a pool's clock and counters as the store had them, say at an admission.
//   - To recover is to wait for the other instances to rejoin a store that has lost its data.
//   - A round is one call of [store.Store.Sync], with a request for each of up to 64 pools.
//
// # One call
//
// Say that a pool allows 2 calls at once, and has both in flight.
//
//  1. [Engine.Acquire] adds a waiter, marks the pool dirty and calls drive.
//  2. The round is prepared: "we hold 2, the limit is 2, may one more go?"
//  3. The store grants nothing, and gives this instance a place in the fleet's line.
//     The commit records the obstacle, sends a Queued event and sets the pool's timer.
//  4. Another call ends. [Permit.Report] frees its slot, keeps its headers as feedback,
//     marks the pool dirty and calls drive.
//  5. This round applies the feedback to a copy of the pool's [control.State], and says
//     "we hold 1". If another process has changed the state since, the store answers
//     Stale with the new one, and the round is prepared again.
//  6. The store grants the call. The commit keeps the copy, drops the feedback, makes a
//     Permit and wakes the waiter.
//
// Preparing consumes none of a pool's news, and requests state absolute counts. So a round
// that fails is simply prepared again, and no slot is taken or freed twice.
//
// # Routes
//
// A call that may go to several targets is a group (route_choice.go), with a waiter in the pool
// of each. A round asks for at most one of them, and the first to be admitted ends the
// others' wait. Each target's health is the state of a record of its own (route_target.go). When
// that changes, the groups that wait go back to their callers to choose again (route_review.go).
//
// # Locks and goroutines
//
// Engine.mu guards the queue and all its pools, waiters and permits. The session has a
// lock of its own, which may be taken under Engine.mu. Neither is held during I/O or
// while a user's hook runs: events collect under the lock, and unlock delivers them, so
// use that after anything that may emit one. A function whose name ends in Locked needs
// the lock and keeps it.
//
// One round runs at a time. Whoever makes a pool dirty runs it, so an uncontended call
// switches no goroutine. A round that would have to wait for a file lock or the network
// is left to the engine's own goroutine, so that a caller's wait ends with its context.
//
// # Adding to it
//
//   - Something that a call asks for goes in [Request], which resolver's acquire fills in.
//   - A check on arrival goes in enqueueLocked. One for a call that has been found unable
//     to go at once goes in holdLocked. Both may call refuseLocked once the waiter is queued.
//   - The reasons for a refusal are the errors of package judge; resolver/errors.go exports them.
//   - The order of waiters is queue.before.
//   - Something to learn from a reply goes in [control.Report].
//   - A new [EventKind] needs its public type in resolver/event.go.
//
// TestRandomTraffic checks that no cap is passed, that no slot idles, and that nothing is kept
// once all calls have ended.
package engine
