package store

// Attempt returns the number of the latest attempt that the stamp counts. In the stamp of an
// admission, that is the admitted one. A pool numbers its attempts from 1.
func (s *Stamp) Attempt() int64 { return int64(s.Taken[Requests]) }

// Accepted returns what the fleet has taken of a unit, without what the provider refused.
// The tokens of a refused call are refunded, so only requests need the subtraction.
func (s *Stamp) Accepted(unit Unit) float64 {
	if unit == Requests {
		return s.Taken[unit] - float64(s.Refused)
	}
	return s.Taken[unit]
}
