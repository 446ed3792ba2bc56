package control

import (
	"cmp"

	"github.com/paceline-go/paceline/internal/control/stated"
	"github.com/paceline-go/paceline/internal/store"
)

// The IDs of the buckets that stand for no stated quota. They are part of the stored format.
const (
	paceBucket      uint8 = 0
	RPMBucket       uint8 = 1
	TPMBucket       uint8 = 2
	tokenPaceBucket uint8 = 3
)

// A pool without headers reports its guessed rates until it has sent coldCalls calls.
const coldCalls = 10

// Plan works out the limits of a pool whose counters are at. It reuses the memory of plan.
func (r *Rules) Plan(plan *store.Plan, s *State, at *store.Stamp, traffic *stated.Traffic) {
	now, bounds := at.At, r.Bounds(s, at)
	limits := r.Limits(s, bounds, now)
	*plan = store.Plan{
		Limit: limits.Effective, LowPriorityLimit: limits.LowPriority, LowPriorityTotal: s.Urgent.ServerSlots(now),
		Lifted: r.Lifted(s, now), Paused: s.Pause.Until, Buckets: plan.Buckets[:0],
	}
	if r.Concurrency.Set || !plan.Lifted {
		r.splitLimit(plan, s, bounds, now)
	}
	addRate := func(id uint8, unit store.Unit, perMinute Limit, capacity int) {
		if perMinute.Value > 0 && (perMinute.Set || !plan.Lifted) {
			plan.Buckets = append(plan.Buckets, store.Quota{
				ID: id, Unit: unit, Rate: float64(perMinute.Value) / 60, Capacity: float64(max(1, capacity)), Set: true,
				Reserve: min(traffic.Headroom[unit], stated.MostHeadroom*float64(capacity)),
			})
		}
	}
	addRate(RPMBucket, store.Requests, r.RPM, r.Burst)
	addRate(TPMBucket, store.Tokens, r.TPM, r.TPM.Value)
	if !r.Learn {
		return
	}

	if pace := r.paceQuota(s, at); pace.Rate > 0 {
		plan.Buckets = append(plan.Buckets, pace)
	}
	plan.Buckets = s.AppendBuckets(plan.Buckets, at, traffic)
}

// unlearned is the state of a pool that knows nothing. It is never written to.
var unlearned State

// splitLimit moves this instance's own ceiling to plan.Cap, and leaves in plan.Limit what is
// known of the provider. Only the second counts the calls of instances with other settings.
func (r *Rules) splitLimit(plan *store.Plan, s *State, b Bounds, now store.Time) {
	own := r.Limits(&unlearned, Bounds{Guess: b.Guess, Preset: b.Guess, Firm: b.Firm}, now).Effective
	if b.Guess < NoLimit {
		plan.Cap = own
	}
	if plan.Limit < own {
		return
	}
	plan.Limit = store.NoCap
	if r.Learn {
		plan.Limit = min(cmp.Or(s.Concurrency, store.NoCap), cmp.Or(b.Cap, store.NoCap))
	}
}

// AtOnce returns the calls that a plan lets one instance have in flight.
func AtOnce(plan *store.Plan) int { return min(plan.Limit, cmp.Or(plan.Cap, store.NoCap)) }

// Waive lets a call past all rates that were learned, though not past the user's own.
func Waive(plan *store.Plan) {
	for i := range plan.Buckets {
		id := plan.Buckets[i].ID
		plan.Buckets[i].Waived = id != RPMBucket && id != TPMBucket
	}
}

// Rates returns the requests and tokens a minute that a pool may use in the long run,
// with 0 for no limit. For a pool that is still at its start, those are the guesses.
func (r *Rules) Rates(s *State, at *store.Stamp) (rpm, tpm float64) {
	lower := func(least *float64, rate float64) {
		if rate > 0 && (*least == 0 || rate < *least) {
			*least = rate
		}
	}
	cold := !s.HasHeaders(at.At) && at.Taken[store.Requests] < float64(min(r.guess(), coldCalls))
	guessesHold := cold || !r.Lifted(s, at.At)
	if r.RPM.Set || guessesHold {
		lower(&rpm, float64(r.RPM.Value))
	}
	if r.TPM.Set || guessesHold {
		lower(&tpm, float64(r.TPM.Value))
	}
	if !r.Learn {
		return rpm, tpm
	}

	if l := &s.Inferred; l.Size > 0 {
		lower(&tpm, 60*l.Pace(at.At)*l.Size)
	} else {
		lower(&rpm, 60*l.Pace(at.At))
	}
	for unit, least := range [...]*float64{store.Requests: &rpm, store.Tokens: &tpm, store.InputTokens: &tpm} {
		if q := &s.Quotas[unit]; q.Current(at.At) {
			lower(least, 60*q.FleetRate())
		}
	}
	return rpm, tpm
}
