package control

import (
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// A 429 is a surprise if its headers show an empty quota, where earlier replies led us to
// expect room. The first is believed, since another client may have emptied the quota. If
// more come among calls that are accepted, they may as well describe another key behind a
// gateway. So their headers are set aside, and the alarm judges them like any other 429.

// readRefusal is readHeaders for a refusal, whose headers may be in doubt.
func (s *State) readRefusal(f *Feedback, out *store.Corrections) (empty bool) {
	headers := f.Limits[:len(f.Limits)-f.FromBody]
	if !f.is(dialect.Throttled) || !s.Surprises(headers, &f.Quote, &f.Stamp) {
		return s.readHeaders(f, out)
	}
	doubted := s.Alarm.Doubts(&f.Stamp)
	empty = !doubted && s.readHeaders(f, out)
	if doubted || empty {
		s.Alarm.NoteSurprise(f.Stamp.Attempt(), doubted, f.At)
	}
	return empty
}

// ResetMisleads reports whether a call that got a 429 with these limits may well fit long
// before their reset. It was admitted at the given stamp.
func (s *State) ResetMisleads(limits []dialect.Limit, call *Quote, at *store.Stamp) bool {
	doubted := s.Alarm.Doubts(at) && s.Surprises(limits, call, at)
	return doubted || s.OnlySlidingEmpty(limits, call)
}
