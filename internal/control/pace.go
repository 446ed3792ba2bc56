package control

import (
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// One bucket keeps a pool to the lower of two rates: the pace that alarms have measured, and the
// ramp by which it gathers speed at its start and after each alarm.

const (
	// rampGain is the calls a second that each call already sent adds to a ramp. A
	// refusal comes at once and an answer takes long, so silence counts as acceptance.
	// The rate doubles every half second while calls wait for it.
	rampGain = 1.4

	// A pool that was never refused may send coldBurst of its ramp at once.
	coldBurst = 250 * time.Millisecond

	// timerSlack is how late a timer may fire without a call's turn being lost.
	timerSlack = 50 * time.Millisecond

	// A pace on tokens saves up for a prompt of savedPrompts times the usual size.
	savedPrompts = 3
)

// IsPace reports whether a bucket keeps to the pace or the ramp.
func IsPace(bucket uint8) bool { return bucket == paceBucket || bucket == tokenPaceBucket }

// ramp returns the calls a second that a pool may send while it gathers speed.
func (r *Rules) ramp(s *State, at *store.Stamp) float64 {
	sent := max(0, at.Taken[store.Requests]-float64(s.Alarm.From))
	return max(rampGain*(float64(r.guess())+sent), s.RequestRate(at.At), 2*s.Inferred.Rate)
}

// paceQuota describes the bucket. Its rate is 0 if neither the pace nor the ramp is a limit.
func (r *Rules) paceQuota(s *State, at *store.Stamp) store.Quota {
	q := store.Quota{ID: paceBucket, Unit: store.Requests, Rate: r.ramp(s, at), Capacity: 1}
	pace, cold := s.Inferred.Pace(at.At), s.Alarm.From == 0
	switch {
	case pace > 0:
		q.Rate = min(q.Rate, pace)
	case q.Rate >= rampGain*MaxConcurrency:
		return store.Quota{} // the ramp has ended
	case cold && (r.Concurrency.Set || !r.Lifted(s, at.At)):
		return store.Quota{} // a start within a fixed limit needs no ramp
	case cold:
		q.Capacity = max(float64(r.guess()), q.Rate*coldBurst.Seconds())
		return q
	}
	q.Capacity += q.Rate * timerSlack.Seconds()
	if size := s.Inferred.Size; size > 0 && pace > 0 {
		return store.Quota{ID: tokenPaceBucket, Unit: store.InputTokens, Rate: q.Rate * size, Capacity: (q.Capacity + savedPrompts) * size}
	}
	return q
}

// refundRamp gives a finished call's turn back during a ramp, which is there to bound the calls
// whose fate is unknown. It does not at a contended cold start under a stated quota: the other
// instances sleep until their turn, so one would get all the refunds, and the quota with them.
func (r *Rules) refundRamp(s *State, f *Feedback, out *store.Corrections) {
	contendedStart := f.Contended && s.Alarm.From == 0 && s.HasHeaders(f.At)
	if contendedStart || s.Inferred.Pace(f.At) > 0 {
		return
	}
	if r.paceQuota(s, &f.Latest).Rate > 0 {
		out.Settle(paceBucket, -1)
	}
}

// refundPace lets another call go in place of one that was refused by chance, since a
// pace counts the calls that are accepted.
func (s *State) refundPace(f *Feedback, out *store.Corrections) {
	countsTokens := s.Inferred.Size > 0
	switch {
	case s.Inferred.Pace(f.At) == 0:
	case countsTokens && f.got429(): // the engine refunds its tokens
	case countsTokens:
		out.Settle(tokenPaceBucket, -f.promptTokens())
	case f.Previous != 0 && f.got429() && !f.suspect():
		// A retry may need more room than most, and would never get it if another took its turn.
	default:
		out.Settle(paceBucket, -1)
	}
}

// drainPace empties the bucket after an alarm, as the provider's is, but leaves it room for one
// call by the end of a wait that the server named.
func (r *Rules) drainPace(s *State, f *Feedback, out *store.Corrections) {
	at := f.Latest
	at.At = f.At
	q := r.paceQuota(s, &at)
	oneCall, refund := 1.0, 0.0
	if q.ID == tokenPaceBucket {
		oneCall, refund = s.Inferred.Size, f.promptTokens()
	}
	lack := oneCall
	if s.Pause.Until > f.At && !s.Pause.Guessed {
		lack = min(lack, q.Rate*s.Pause.Until.Sub(f.At).Seconds())
	}
	out.SetDebt(q.ID, q.Capacity-oneCall+lack+refund)
}
