package store

import (
	"errors"
	"time"
)

// MaxRound is the most requests that one call of [Store.Sync] may carry.
const MaxRound = 64

var errBadRound = errors.New("want a round of 1 to 64 requests and as many results, from one instance, for distinct pools, with consecutive sequence numbers")

// CheckRound returns an error unless its arguments are a round as [Store.Sync]
// describes it.
func CheckRound(requests []SyncRequest, results []SyncResult) error {
	if len(requests) == 0 || len(requests) > MaxRound || len(results) != len(requests) {
		return errBadRound
	}
	for i := 1; i < len(requests); i++ {
		if requests[i].ID != requests[0].ID || requests[i].Seq != requests[i-1].Seq+1 {
			return errBadRound
		}
		for j := range i {
			if requests[j].Key == requests[i].Key {
				return errBadRound
			}
		}
	}
	return nil
}

// A Priority is a waiting call's priority after aging. Higher goes first.
type Priority uint8

// The priorities.
const (
	Background Priority = iota
	Low
	Normal
	High
	Critical
)

// Class returns the index in an [InFlight] under which a call of this priority counts.
func (p Priority) Class() int { return int(min(p, Normal)) }

// InFlight counts calls in flight: background, low, and all the rest.
type InFlight [3]int

// Total returns the sum of the three classes.
func (h InFlight) Total() int { return h[0] + h[1] + h[2] }

// A Unit is what a bucket counts.
type Unit uint8

// The units, in the order of those of package dialect.
const (
	Requests Unit = iota
	Tokens
	InputTokens
	OutputTokens
	Units = iota
)

func (u Unit) String() string {
	return [Units]string{"requests", "tokens", "input tokens", "output tokens"}[u%Units]
}

// A Cost is an amount of each unit.
type Cost [Units]float64

// A SyncRequest is all that an instance has to say and to ask about one pool.
type SyncRequest struct {
	ID ID
	// Seq rises with each request. If the latest round comes again, it is run
	// again without its corrections. An older one fails with [ErrOldRound].
	Seq uint64
	// NoWait asks for [ErrWouldBlock] rather than any wait.
	NoWait bool

	// Heartbeat is how often the instance speaks at least, and Timeout how long
	// it may be silent before it loses its slots. Poll is the longest that it
	// sleeps while calls wait, unless it is far back in the line of a large fleet.
	Heartbeat, Timeout, Poll time.Duration

	Fleet FleetUsage // over all pools

	// Key is zero for a heartbeat, which ends here.
	Key      Key
	Identity Identity
	InFlight InFlight // in this pool
	Queued   int      // calls that wait for this pool

	// Version is that of the state from which the rest was worked out. If it
	// is out of date, the rest is ignored and the result is Stale.
	Version uint64
	// NewVersion, if not zero, replaces the state. It is random and below 2^53.
	NewVersion uint64
	State      []byte

	Plan Plan

	// The corrections, applied in this order.
	Refused      int // calls that the provider turned away since the last request
	Settlements  []Settlement
	Observations []Observation

	// Demands are the calls to admit, best first. A prefix of them is granted, and
	// the instance takes a place in line for the next.
	Demands []Demand
	// Waiting counts the calls that could go now at the first demand's priority.
	Waiting int
}

// A FleetUsage is an instance's part in the fleet's total.
type FleetUsage struct {
	InFlight InFlight
	Guessed  InFlight // the part of InFlight that a guessed cap counts
	Queued   int
	Demand   int // slots that it says it could use

	// Cap is the total that it keeps to; 0 for none. It counts the calls of the
	// instances with the same or a lower Cap, and a higher Cap binds this instance
	// too. Guesses and settings do not count each other, and a guess leaves out the
	// pools that are Lifted.
	Cap   int
	Guess bool

	// CountsAll makes Cap count the calls of all instances, as the limit that is passed to
	// the coordinator's slots does. Guess must then be false, and Setting is the total that
	// the instance's user set, or 0. That total goes on binding it and counting its calls.
	// Without CountsAll, Setting must be 0.
	CountsAll bool
	Setting   int
}

// A Plan is the limits under which a pool admits calls.
type Plan struct {
	// Limit bounds the calls at once of all instances, and is at least 1. It is what the
	// provider is thought to allow, so a user's setting must not lower it. Use [NoCap] for none.
	Limit int
	// Cap is the concurrency that this instance's user set, or a guess that the user told
	// it to hold; 0 for none. It counts the calls of the instances with the same or a lower Cap.
	Cap int

	LowPriorityLimit int  // a further bound on low and background calls together; 0 for none
	LowPriorityTotal int  // they go only while fewer calls than this, of any priority, are in flight; 0 for none
	Lifted           bool // the pool no longer runs on guesses
	Paused           Time // nothing is granted before this
	Buckets          []Quota
}

// A Quota describes a bucket. It refills at Rate or, if Period is set, all at
// once at the end of each period.
type Quota struct {
	ID       uint8
	Unit     Unit
	Capacity float64 // positive; a call that costs more goes when the bucket is full
	Rate     float64 // per second; positive unless Period is set
	Period   time.Duration
	Waived   bool // charge it, but do not wait for it

	// Reserve is what a call must leave in the bucket. It differs between instances, so
	// while the call waits, those behind it keep that for it as well as its cost.
	Reserve float64

	// Set marks an RPM or TPM that this instance's user set, as against one that the
	// provider stated or that was inferred. It needs a Rate, and counts the calls of the
	// instances with the same or a lower Rate. The store keeps a bucket for each distinct
	// Rate and Capacity, so both must follow from the setting alone. Settlements and results
	// go on naming it by ID.
	Set bool
}

// FirstSettingBucket is the lowest of the IDs that a store gives to the buckets of
// settings. The IDs in a [Plan] are below it.
const FirstSettingBucket uint8 = 32

// PassingBucket plus a [Unit] is the ID of the bucket that bounds what calls take by passing
// larger ones. The store makes it when it is needed, so no [Plan] has it.
const PassingBucket uint8 = 12

// A Demand is a call that asks to be admitted.
type Demand struct {
	Priority Priority
	Cost     Cost

	// A call that borrows its place in the total, and perhaps in the pool too,
	// from a call in flight needs no other. It does not stand in line, where it
	// could be behind calls that wait for its lender.
	HasTotal, HasSlot bool

	// Warm marks a call whose prompt is in the provider's cache, which expires while it waits.
	Warm bool
	// Overtakes marks a call that goes before one for which its instance stands in line, in the
	// same turn. The instance keeps its place when it is granted.
	Overtakes bool
}

// A Settlement takes more from a bucket or, if negative, gives some back.
type Settlement struct {
	Bucket uint8
	Amount float64
}

// An Observation is what a response said of a bucket, which was true when its
// request arrived.
type Observation struct {
	Bucket uint8
	Stamp  Stamp // of the call's admission
	Debt   float64
	Reset  Time // when the period ends, for a bucket that has one; 0 if not known
}

// A Stamp is the state of a pool just after some admission.
type Stamp struct {
	Epoch    Time // when the pool's record was made; stamps of different epochs do not compare
	At       Time
	Taken    Cost // by all calls ever admitted; Taken[Requests] orders the stamps
	Refused  int  // how many of those the provider turned away
	InFlight int
}

// An Obstacle is what stands in the way of a call.
type Obstacle uint8

// The obstacles, in the order in which they are looked at. The bucket of a setting
// comes before PoolFull.
const (
	Clear Obstacle = iota
	Paused
	PoolFull
	BucketDry
	FleetFull
)

// A SyncResult is the answer to a [SyncRequest].
type SyncResult struct {
	// Joined and Repaired are the same in all results of a round.
	//
	// Joined is set if the fleet had no row for the instance: it is new, or it
	// was given up for dead, or the state was lost. It should restate its pools.
	Joined bool
	// Repaired is set, for one round of one instance at least, when damaged
	// state had to be thrown away.
	Repaired bool

	// Stale is set if the learned state has changed. State is then the new
	// value, which the caller must not change.
	Stale   bool
	Version uint64
	State   []byte

	Granted int
	Stamp   Stamp // after the last grant

	// Obstacle stopped the next demand, and for BucketDry, Bucket names it. The
	// instance should ask again after Wait, or when woken. Soonest is how long
	// the call would wait even if nobody were ahead of it.
	Obstacle      Obstacle
	Bucket        uint8
	Wait, Soonest time.Duration

	// Behind is set for BucketDry if an instance of the same priority is ahead in line.
	Behind bool

	// Peers and FleetPeers count the instances that hold or want slots in the
	// pool and in the fleet, this one always included.
	Peers, FleetPeers int
	FleetSize         int // counts idle instances too
}
