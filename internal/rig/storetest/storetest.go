// Package storetest holds every [store.Store] to one contract: by examples in
// [Run], and by comparison with the memory store in [Differential].
package storetest

import (
	"testing"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// Start is what the wall clock of a new [Harness] reads.
var Start = time.Date(2030, time.March, 4, 5, 6, 7, 123456000, time.UTC)

// A Harness gives access to one empty shared state.
type Harness struct {
	// Open returns another handle on the state, as another process would have.
	// The suite closes it.
	Open func() store.Store

	// Advance moves the wall clock of all handles, also backwards. It does not
	// move otherwise.
	Advance func(time.Duration)

	// Kill makes an instance that joined through s look dead, with no Leave.
	Kill func(s store.Store, id store.ID)

	// WithoutIndex runs do with the index out of its sight, as it is for an older
	// release. It is nil for a store that no other release can share.
	WithoutIndex func(do func())

	// Polls says that one handle cannot wake another's instances, and has them ask again sooner.
	Polls bool
}

// A check is one example of the contract.
type check struct {
	name string
	run  func(*world)
}

// Run checks the whole contract, each example on a Harness of its own.
func Run(t *testing.T, newHarness func(t *testing.T) Harness) {
	t.Helper()
	for _, group := range []struct {
		name   string
		checks []check
	}{
		{"slots", slotChecks},
		{"turns", turnChecks},
		{"wake-ups", wakeChecks},
		{"buckets", bucketChecks},
		{"claims", claimChecks},
		{"settings", settingChecks},
		{"steps", stepChecks},
		{"rounds", roundChecks},
		{"lives", lifeChecks},
		{"records", recordChecks},
		{"latest", latestChecks},
		{"queue", queueChecks},
		{"origins", originChecks},
		{"rates", rateChecks},
		{"spending", spendingChecks},
	} {
		t.Run(group.name, func(t *testing.T) {
			for _, c := range group.checks {
				t.Run(c.name, func(t *testing.T) { c.run(&world{T: t, Harness: newHarness(t)}) })
			}
		})
	}
}
