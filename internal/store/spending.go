package store

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
)

// Spending is the part of a [Store] that keeps budgets and usage. Unlike the rest, it is
// never pruned unasked, it reports damage instead of starting empty, and budgets are synced
// to disk. It needs no Join. The rules are in package accounting.
type Spending interface {
	// SyncBudgets applies a request atomically. A request that is repeated, or that arrives
	// after a later one, charges nothing twice.
	SyncBudgets(ctx context.Context, req *BudgetRequest) (BudgetResult, error)

	// Balances returns the balances of some budgets. It creates and changes nothing.
	Balances(ctx context.Context, budgets []RecordName) ([]Balance, error)

	// AddUsage adds rows to a day's usage, and reports whether they were its first.
	AddUsage(ctx context.Context, day RecordName, rows []UsageRow) (first bool, err error)

	// Usage returns a day's rows, in no order. It creates and changes nothing.
	Usage(ctx context.Context, day RecordName) ([]UsageRow, error)

	// ListRecords lists the records of budgets and usage, in no order.
	ListRecords(ctx context.Context) ([]RecordName, error)

	// DeleteRecords removes records, even damaged ones. It leaves those of a newer format,
	// and then returns [ErrNewerFormat].
	DeleteRecords(ctx context.Context, names ...RecordName) error

	// Time returns the time by the store's clock, which on a server is not the caller's.
	Time(ctx context.Context) (time.Time, error)

	// PutNote leaves a short text for other instances, for [NoteRetention]. A power cut
	// may lose it.
	PutNote(ctx context.Context, key NoteKey, note []byte) error

	// Note returns a note, or nil if there is none. With take it also deletes the note, and
	// only one of those who try gets it.
	Note(ctx context.Context, key NoteKey, take bool) ([]byte, error)

	// DeleteNotes removes the notes from before a time, in a store that does not do so by itself.
	DeleteNotes(ctx context.Context, before time.Time) error
}

// A NoteKey names a note.
type NoteKey uint64

// NoteRetention is how long a note is kept: as long as OpenAI keeps a response.
const NoteRetention = 30 * 24 * time.Hour

// ErrDamaged reports a record of spending or usage that cannot be decoded. It is left alone.
var ErrDamaged = errors.New("the record is damaged")

// An instance holds its reservations in a budget under a lease, which each update renews.
const (
	// LeaseTimeout is how long after its last renewal a lease expires. Its reservations
	// then count as spent, unless the instance comes back and renews it.
	LeaseTimeout = 5 * time.Second

	// FrozenTimeout replaces it for an instance that the store knows to be alive.
	FrozenTimeout = time.Minute

	// JobsTimeout replaces it for the lease of [JobsID].
	JobsTimeout = 2 * time.Minute

	// LeaseRetention is when an expired lease is deleted, which makes that spending final.
	LeaseRetention = time.Hour

	// EmptyLeaseRetention is the same for a lease with nothing reserved. Such a lease is
	// kept only for its sequence number, by which a repeated update is recognized.
	EmptyLeaseRetention = time.Minute
)

// JobsID holds the lease for a budget's background jobs, which belong to no instance. Any
// instance that starts or polls one renews it.
const JobsID ID = 0

// MaxUsageRows bounds a day's usage. Rows of budgets may fill half of it.
const MaxUsageRows = 2000

// A RecordName names a budget's period or a day's usage. It holds no text from a user, so
// it is fit for a file's name or a Redis key.
type RecordName string

// AllTime is the period of a budget that never renews. The others are months such as
// "2026-12", and days such as "2026-12-23".
const AllTime = "all"

// BudgetRecord returns the name of the record of a budget in one period.
func BudgetRecord(name, period string) RecordName {
	return RecordName(fmt.Sprintf("%016x.%s", uint64(Identity{Name: name}.Key()), period))
}

// UsageRecord returns the name of the record of a day's usage.
func UsageRecord(day string) RecordName { return RecordName("usage." + day) }

// Period returns the period of a record, or "" if n is not the name of one.
func (n RecordName) Period() string {
	owner, period, _ := strings.Cut(string(n), ".")
	isKey := len(owner) == 16 && strings.Trim(owner, "0123456789abcdef") == ""
	if (isKey || owner == "usage") && isPeriod(period) {
		return period
	}
	return ""
}

func isPeriod(text string) bool {
	shape := strings.Map(func(r rune) rune {
		if '0' <= r && r <= '9' {
			return '0'
		}
		return r
	}, text)
	return shape == AllTime || shape == "0000-00" || shape == "0000-00-00"
}

// IsUsage reports whether the record is one of usage.
func (n RecordName) IsUsage() bool { return strings.HasPrefix(string(n), "usage.") }

// An Amount is what calls cost, or what they may. Neither part is negative.
type Amount struct {
	Money  int64 // in billionths of a dollar
	Tokens int64
}

// MaxAmount is where sums stop growing: a billion dollars.
const MaxAmount = 1e18

// Plus returns a+b, saturated.
func (a Amount) Plus(b Amount) Amount {
	return Amount{min(a.Money+b.Money, MaxAmount), min(a.Tokens+b.Tokens, MaxAmount)}
}

// Minus returns a-b, or zero where that is less.
func (a Amount) Minus(b Amount) Amount {
	return Amount{max(a.Money-b.Money, 0), max(a.Tokens-b.Tokens, 0)}
}

// A BudgetRequest reports an instance's spending, and asks for new reservations.
type BudgetRequest struct {
	ID      ID
	Updates []BudgetUpdate // at most one for each record
	Reserve []Reservation  // tried in order, after the updates
}

// A BudgetUpdate is what an instance reports of one budget.
type BudgetUpdate struct {
	Record RecordName
	Name   string // of the budget, at most MaxName bytes
	Cap    Amount // as a caller last gave it, for reports; zero to leave it

	// Spent and Jobs are applied once for each Seq. After a failure the instance sends the
	// same again, and otherwise a higher Seq.
	Seq       uint64
	Spent     Amount
	Estimated Amount // the part of Spent that no provider reported
	Jobs      JobsUpdate

	Reserved Amount // the instance's total, without this request's reservations
	Waiting  Amount // the room that a starved call needs, which other instances should leave
}

// A JobsUpdate changes what is reserved for a budget's background jobs. Unless it is zero,
// it renews their lease.
type JobsUpdate struct {
	Started Amount // is added
	Ended   Amount // is taken out of the lease or, if that has been deleted, out of what is estimated
	Polled  bool   // a job was found to be still running
}

// A Reservation asks for room for one call in all of its budgets, or else in none.
type Reservation struct {
	Min  Amount // must fit beside what is spent
	Max  Amount // is reserved
	Caps []BudgetCap
}

// A BudgetCap is the cap that a caller gives for one budget.
type BudgetCap struct {
	Update int    // the budget's index in BudgetRequest.Updates
	Cap    Amount // a part that is zero is no cap
}

// A BudgetResult answers a [BudgetRequest].
type BudgetResult struct {
	Balances []Balance // for each update, with the reservations that were granted
	Granted  []bool    // for each reservation
}

// A Balance is the state of a budget in one period.
type Balance struct {
	Name string // empty if there is no record
	Cap  Amount // as last given

	Spent     Amount // with the reservations of expired leases
	Estimated Amount // the part of Spent that no provider reported
	Lapsed    Amount // the part of Estimated that is under expired leases, and so may yet be taken back
	Reserved  Amount // under live leases
	Waiting   Amount // the sum of BudgetUpdate.Waiting over the other instances

	Err error // why the record cannot be used; the rest is then zero
}

// A UsageKey says whose calls a [UsageRow] counts. A row without a budget counts all calls
// to the model, and a row with one counts again those that were under it.
type UsageKey struct{ Provider, Model, Budget string }

// OtherModels is the row of the calls for which a day's record has no room.
var OtherModels = UsageKey{Provider: "other"}

// A UsageRow sums up calls.
type UsageRow struct {
	UsageKey
	Counts
}

// Counts holds the figures of a [UsageRow], by the indexes below.
type Counts [counts]int64

// The figures.
const (
	Calls          = iota
	EstimatedCalls // whose usage no provider reported
	UnpricedCalls
	Input // tokens, with those of the cache
	Output
	CacheRead
	CacheWrite
	Money
	counts
)

// Add adds other to c, saturated.
func (c *Counts) Add(other *Counts) {
	for i := range c {
		c[i] = min(c[i]+other[i], MaxAmount)
	}
}
