package control

import (
	"slices"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// A 429 is a surprise if its headers show an empty quota, where earlier replies led us to
// expect room. The first is believed, since another client may have emptied the quota. If
// more come among calls that are accepted, they may as well describe another key behind a
// gateway. So their headers are set aside, and the [Alarm] judges them like any other 429.

// readRefusal is readQuotas for a refusal, whose headers may be in doubt.
func (s *State) readRefusal(f *Feedback, out *Corrections) (empty bool) {
	a := &s.Alarm
	headers := f.Limits[:len(f.Limits)-f.FromBody]
	if !f.is(dialect.Throttled) || !s.surprises(headers, &f.Quote, &f.Stamp) {
		return s.readQuotas(f, out)
	}
	if a.doubts(&f.Stamp) {
		a.Surprised, a.SurprisedAt = max(a.Surprised, f.attempt()-doubtSpan), f.At
		return false
	}
	empty = s.readQuotas(f, out)
	if empty {
		a.Surprised, a.SurprisedAt = f.attempt(), f.At
	}
	return empty
}

// ResetMisleads reports whether a call that got a 429 with these limits may well fit long
// before their reset. It was admitted at the given stamp.
func (s *State) ResetMisleads(limits []dialect.Limit, call *Quote, at *store.Stamp) bool {
	doubted := s.Alarm.doubts(at) && s.surprises(limits, call, at)
	return doubted || s.slides(limits, call)
}

// doubts reports whether there has lately been a surprise, and a call was accepted after it.
func (a *Alarm) doubts(at *store.Stamp) bool {
	attempt := int64(at.Taken[store.Requests])
	sentSince := attempt - a.Surprised - 1
	refusedSince := a.Refused.Between(a.Newest-attempt+1, a.Newest-a.Surprised)
	return at.At.Sub(a.SurprisedAt) < doubtTime && int64(refusedSince) < sentSince
}

// surprises reports whether a 429 with these limits is a surprise.
func (s *State) surprises(limits []dialect.Limit, call *Quote, at *store.Stamp) bool {
	return slices.ContainsFunc(limits, func(limit dialect.Limit) bool {
		if limit.Unit == dialect.Concurrency || !hadNoRoom(&limit, call) {
			return false
		}
		slot := slotOf(&limit)
		q, unit := &s.Quotas[slot], unitOf(slot)
		known := q.inHeaders(at.At) && q.Limit == limit.Limit
		nearlyFull := q.Earlier == Reading{} // no reading is kept of such a quota
		return !known || nearlyFull || q.room(unit, at) > ampleRoom*q.Capacity+call.Cost[unit]
	})
}
