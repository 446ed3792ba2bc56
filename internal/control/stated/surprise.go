package stated

import (
	"slices"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// ampleRoom is the share of a quota that must have been left for an empty one to be a surprise.
const ampleRoom = 0.25

// Surprises reports whether a 429's limits show an empty quota where earlier replies showed room.
func (l *Limits) Surprises(limits []dialect.Limit, call *Quote, at *store.Stamp) bool {
	return slices.ContainsFunc(limits, func(limit dialect.Limit) bool {
		if limit.Unit == dialect.Concurrency || !hadNoRoom(&limit, call) {
			return false
		}
		slot := slotOf(&limit)
		q, unit := &l.Quotas[slot], unitOf(slot)
		known := q.inHeaders(at.At) && q.Limit == limit.Limit
		nearlyFull := q.Earlier == Reading{} // no reading is kept of such a quota
		return !known || nearlyFull || q.room(unit, at) > ampleRoom*q.Capacity+call.Cost[unit]
	})
}
