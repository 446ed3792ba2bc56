package store

import "math"

// A Clock follows the wall clock forward and ignores its steps back.
type Clock struct {
	Wall Time // the last reading
	Now  Time
}

// A Fleet is the one record of all instances.
type Fleet struct {
	Clock
	Swept   Time   // when dead instances were last looked for
	Tickets uint64 // the last place in line that was handed out
	Rows    []Row  // one for each instance, by rising ID
}

// A Pool is the record of one quota.
type Pool struct {
	Clock
	Identity Identity
	Epoch    Time
	Used     Time // the wall time of the last admission or change of State

	Version uint64 // 0 if there is no State
	State   []byte // never changed in place

	Limit   int // of the last plan
	Taken   Cost
	Refused int
	Buckets []Bucket
	Rows    []Row // one for each instance that holds or wants something, by rising ID
}

// A Row is one instance's entry in a [Fleet] or a [Pool].
type Row struct {
	ID       ID
	InFlight InFlight
	Queued   int

	// Limit is the instance's own cap. In a Fleet, 0 is none. In a Pool that is [NoCap],
	// and 0 is unknown: its last request was stale, or an older release cleared the field.
	Limit int

	Place Place

	// Only in a Fleet.
	Guessed InFlight
	Guess   bool // Limit is a guess
	Demand  int
	Seq     uint64
	Expires Time
}

// NoCap is the Limit in a pool's [Row] of an instance that has no cap of its own.
const NoCap = math.MaxInt32

// A Place is an instance's place in line. The zero Place is none.
type Place struct {
	Waiting  int // at Priority; positive
	Priority Priority
	Ticket   uint64
	Due      Time // when it has promised to be back; negative while it waits for a setting's bucket
	Parked   bool // it waits to be woken, not for a time

	Cost Cost // only in a Pool: of its first call, with the Reserve that it must leave
	Pool Key  // only in a Fleet: the pool of that call
}

// A Bucket is a [Quota] and how much of it is used.
type Bucket struct {
	Quota // as last described; Waived, Reserve and Set are not kept

	Debt     float64 // what it lacks to be full
	Full     Time    // when Debt was last zero
	Reset    Time    // when the period ends, if there is one
	Observed float64 // Taken[Requests] of the last observation applied
}

// IsSetting reports whether the bucket stands for some instance's RPM or TPM setting.
// There is one for each distinct value.
func (b *Bucket) IsSetting() bool { return b.ID >= FirstSettingBucket }
