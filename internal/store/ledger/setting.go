package ledger

import (
	"math"
	"slices"

	"github.com/paceline-go/paceline/internal/store"
)

// Each distinct RPM or TPM setting has a bucket of its own. A call is charged to, and
// waits for, that of its instance's setting and those of all higher ones.

// settingID returns the ID of the bucket for a setting: the one that it has, or else
// a free one. If all are taken, it shares the bucket that the plan names.
func settingID(p *store.Pool, q *store.Quota) uint8 {
	for i := range p.Buckets {
		b := &p.Buckets[i]
		if b.IsSetting() && b.Unit == q.Unit && b.Rate == q.Rate && b.Capacity == q.Capacity {
			return b.ID
		}
	}
	for id := int(store.FirstSettingBucket); id <= math.MaxUint8; id++ {
		if bucket(p, uint8(id)) == nil {
			return uint8(id)
		}
	}
	return q.ID
}

// binds reports whether a bucket limits the calls that a quota of a plan covers. Older
// releases keep their setting under the plan's ID, so that bucket counts as one too.
func binds(b *store.Bucket, q *store.Quota) bool {
	if !q.Set {
		return b.ID == q.ID
	}
	return (b.IsSetting() || b.ID == q.ID) && b.Unit == q.Unit && b.Rate >= q.Rate
}

// waitForSetting takes a place out of the pool's line, where it would keep slots and
// tokens from instances that the setting does not bind, and puts it in line for that
// one bucket. It keeps its ticket.
//
// The stored format has no field for the bucket, so the ID goes in the low byte of
// Due, which is negated. Older releases take the place for overdue and pass it over.
func waitForSetting(place *store.Place, id uint8) {
	place.Due = -(place.Due&^math.MaxUint8 | store.Time(id))
}

// dueAndBucket undoes [waitForSetting]. The ID is 0 for a place in the pool's line.
func dueAndBucket(place *store.Place) (due store.Time, id uint8) {
	if place.Due >= 0 {
		return place.Due, 0
	}
	return -place.Due, uint8(-place.Due & math.MaxUint8)
}

// aheadForSetting appends the claims of those before me that wait for a setting's bucket.
func aheadForSetting(p *store.Pool, b *store.Bucket, me *store.Place, ahead []claim) []claim {
	for i := range p.Rows {
		place := &p.Rows[i].Place
		due, id := dueAndBucket(place)
		if id == b.ID && p.Now <= due.Add(Grace) && order(place, me) < 0 {
			ahead = append(ahead, claim{&p.Rows[i], 1})
		}
	}
	slices.SortFunc(ahead, byOrder)
	return ahead
}
