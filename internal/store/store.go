// Package store is the contract between an instance and the state that it
// shares with others: in memory, in a directory or on Redis.
//
// Shared data is of two kinds. Counters (slots, buckets, who waits) change with
// every call, by the rules in package ledger. A pool's learned state (limits,
// pauses) changes seldom, and to a store it is only a versioned value.
//
// One operation, [Store.Sync], does all the work of admission. An instance
// always states its calls in flight as absolute numbers, never as a change. So a
// round that is repeated, or whose answer is lost, cannot take or free a slot
// twice, and counters that were wiped fill up again by themselves.
package store

import (
	"context"
	"errors"
	"time"
)

// A Store holds the shared state of a fleet. It is safe for concurrent use and
// serves any number of instances. Making one changes nothing and uses no network.
type Store interface {
	// Join makes an instance known, or updates what is known of it. From then
	// until Leave, the store can tell that it is alive and calls wake, without
	// any lock held, when its turn in a pool may have come (in any pool, for
	// the zero Key). Wake-ups may be lost.
	Join(ctx context.Context, member Member, wake func(Key)) error

	// Sync applies a round of requests from one joined instance, atomically and in
	// order, and overwrites results. It keeps no reference to either. An instance
	// runs one round at a time.
	//
	// A round has 1 to [MaxRound] requests and as many results. Its requests have
	// distinct Keys, and Seq rises by one from each to the next. The first request
	// speaks for the instance: of the others, NoWait, the durations, and all of
	// Fleet but Cap, Guess, CountsAll and Setting are ignored. Each request counts what
	// the earlier ones were granted against the fleet's total.
	//
	// After an error the results mean nothing.
	Sync(ctx context.Context, requests []SyncRequest, results []SyncResult) error

	// Leave frees all that an instance holds, and wakes whoever is next. Even if
	// it fails, the instance no longer passes for alive.
	Leave(ctx context.Context, id ID) error

	// Snapshot returns the live instances and the pools for which keep is true,
	// as of now. It creates and changes nothing, and leaves no goroutine.
	Snapshot(ctx context.Context, keep func(Identity) bool) (Snapshot, error)

	// Latest returns the fleet and, of the pools that match a query, the one that was used
	// last, or nil. Both are as in a Snapshot, and the cost does not grow with the number
	// of pools. Among more than [IndexAbove] pools, uses less than [IndexResolution] apart
	// may be misordered, and those of an older release may go unseen for [IndexLifetime].
	// It changes nothing unless an instance has joined through this Store.
	Latest(ctx context.Context, query Identity) (Fleet, *Pool, error)

	// LatestPool is Latest without the fleet, and so without the pool's Rows. It probes
	// no instance, which is most of what Latest costs in a large fleet.
	LatestPool(ctx context.Context, query Identity) (*Pool, error)

	// Prune deletes what is left of dead instances and idle pools. Every instance calls
	// it after its first round and at each heartbeat, so it should usually cost little.
	Prune(ctx context.Context) error

	Queue
	Origins
	Rates
	Spending

	// Close frees what the Store opened for itself, once all have left.
	Close() error

	// String says where the state is, without any password.
	String() string
}

// A Warner is a [Store] that can work, and yet not do what its user probably meant.
type Warner interface {
	// Warning says what is amiss and names the remedy, or returns nil. It changes nothing.
	Warning() error
}

var (
	// ErrWouldBlock is the answer to a [SyncRequest] with NoWait that would have to
	// wait for a lock or the network. Nothing was done.
	ErrWouldBlock = errors.New("the store would block")

	// ErrOldRound is the answer to a round that arrives after a later one of the
	// same instance. Nothing was done.
	ErrOldRound = errors.New("a later round has already been applied")

	// ErrNewerFormat reports state that a later release wrote. It is left alone.
	ErrNewerFormat = errors.New("the state was written by a newer release")

	// ErrUnusable reports a directory that this process cannot use until somebody changes
	// it, such as one that is read-only. The error that wraps it names the remedy.
	ErrUnusable = errors.New("the state directory cannot be used")

	// ErrTooManyTasks reports that an owner would have more than [MaxTasks].
	ErrTooManyTasks = errors.New("too many tasks are pending")
)

// An ID names an instance. It is random, and never zero or used again.
type ID uint64

// A Member is what an instance says about itself.
type Member struct {
	ID      ID        `json:"-"`
	Label   string    `json:"label"`
	Host    string    `json:"host"`
	PID     int       `json:"pid"`
	Dir     string    `json:"dir"`
	Started time.Time `json:"started"`
	Models  []string  `json:"models"` // used lately, as "provider/model"

	// Waits lists the calls that wait before they reach a pool, which no row counts.
	Waits []Wait `json:"waits,omitempty"`
}

// A Wait counts an instance's calls that wait for one budget or rate.
type Wait struct {
	Limit string `json:"limit"` // "budget" or "rate"
	Name  string `json:"name"`  // empty for all those that are not listed
	Calls int    `json:"calls"`
}

// A Snapshot is a copy of the shared state.
type Snapshot struct {
	Fleet   Fleet
	Members map[ID]Member // may lack an instance that is just joining
	Pools   []Pool
}

// A Time is a reading of a record's [Clock], in microseconds. It starts out as
// Unix time.
type Time int64

// At returns a wall-clock time as a Time.
func At(t time.Time) Time { return Time(t.UnixMicro()) }

// Add returns t+d, rounded up so that no wait comes out short.
func (t Time) Add(d time.Duration) Time {
	us := d / time.Microsecond
	if d%time.Microsecond > 0 {
		us++
	}
	return t + Time(us)
}

// Sub returns t-u, saturated at about a century either way.
func (t Time) Sub(u Time) time.Duration {
	const century = 100 * 365 * 24 * Time(time.Hour/time.Microsecond)
	return time.Duration(max(-century, min(t-u, century))) * time.Microsecond
}
