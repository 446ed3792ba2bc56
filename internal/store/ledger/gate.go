package ledger

import (
	"cmp"
	"math"
	"slices"

	"github.com/paceline-go/paceline/internal/store"
)

// A gate limits calls at once among the instances of one record. A call passes two:
// its pool's and the fleet's.
//
// Its limit counts the calls of all instances. An instance's own setting counts only
// those of instances with the same or a lower one, so the limits nest, as tiers. With
// settings of 2 and 5 under a limit of 8, the first instance may hold 2, the first
// two together 5, and all together 8.
type gate struct {
	rows             []store.Row
	now              store.Time
	limit            int
	lowPriorityLimit int // as in store.Plan
	lowPriorityTotal int // likewise

	passed []store.ID // whom the call in hand passes, and so keeps no slot for

	// In the fleet, guessed totals and set ones do not count each other's instances,
	// so each kind has a gate of its own.
	fleet, guessed bool
}

// A tier is one limit of a gate, with the calls that count against it.
type tier struct {
	limit            int
	lowPriorityLimit int
	lowPriorityTotal int
	use              store.InFlight

	// For the priority that allocate has reached.
	reserved int // slots that its calls could use beyond their first
	share    int // 0 until it is needed
}

func poolGate(p *store.Pool, plan *store.Plan) gate {
	return gate{rows: p.Rows, now: p.Now, limit: plan.Limit, lowPriorityLimit: plan.LowPriorityLimit, lowPriorityTotal: plan.LowPriorityTotal}
}

func fleetGate(f *store.Fleet, usage *store.FleetUsage) gate {
	g := gate{rows: f.Rows, now: f.Now, limit: store.NoCap, fleet: true, guessed: usage.Guess}
	if usage.CountsAll {
		g.limit = cmp.Or(usage.Cap, store.NoCap)
	}
	return g
}

// setting returns an instance's own limit at this gate. In a pool 0 is unknown, which
// sorts below every setting and so counts against all of them.
func (g *gate) setting(r *store.Row) int {
	if g.fleet && (r.Limit == 0 || r.Guess != g.guessed) {
		return store.NoCap
	}
	return r.Limit
}

// inFlight returns the calls of one instance that count at this gate.
func (g *gate) inFlight(r *store.Row) *store.InFlight {
	if g.guessed {
		return &r.Guessed
	}
	return &r.InFlight
}

// tiers appends the gate's tiers to an empty buffer, by rising limit. The last one
// counts everybody.
func (g *gate) tiers(tiers []tier) []tier {
	tiers = append(tiers, tier{limit: g.limit, lowPriorityLimit: g.lowPriorityLimit, lowPriorityTotal: g.lowPriorityTotal})
	for i := range g.rows {
		r := &g.rows[i]
		setting, at := g.setting(r), g.tierOf(tiers, r)
		if setting > 0 && setting < tiers[at].limit {
			tiers = slices.Insert(tiers, at, tier{limit: setting})
		}
	}
	for i := range g.rows {
		r := &g.rows[i]
		for k := g.tierOf(tiers, r); k < len(tiers); k++ {
			for class, n := range g.inFlight(r) {
				tiers[k].use[class] += n
			}
		}
	}
	return tiers
}

// tierOf returns the index of the lowest tier that binds an instance. All later
// ones bind it too.
func (g *gate) tierOf(tiers []tier, r *store.Row) int {
	setting, k := g.setting(r), 0
	for k < len(tiers)-1 && tiers[k].limit < setting {
		k++
	}
	return k
}

// priorityRoom returns how many more calls their priority allows. Low and background
// calls together may hold three quarters of the limit and background calls half,
// which keeps room for interactive work.
func (t *tier) priorityRoom(priority store.Priority) int {
	if priority >= store.Normal {
		return math.MaxInt32
	}
	limit := t.limit - t.limit/4
	if t.lowPriorityLimit > 0 {
		limit = min(limit, t.lowPriorityLimit)
	}
	room := limit - t.use[store.Low] - t.use[store.Background]
	if t.lowPriorityTotal > 0 {
		room = min(room, t.lowPriorityTotal-t.use.Total())
	}
	if priority == store.Background {
		room = min(room, t.limit-t.limit/2-t.use[store.Background])
	}
	return room
}

// fairShare returns the most that one instance may hold of the tier all[last]: the
// max-min fair division of its limit, rounded up so that no slot stays empty.
func (g *gate) fairShare(all []tier, last int, priority store.Priority) int {
	limit := all[last].limit
	for share := 1; ; {
		// used is what the instances would hold with this share, and unsatisfied counts
		// those that would take more. A full tier can take no more.
		used, unsatisfied := 0, 0
		for k := 0; k <= last; k++ {
			for i := range g.rows {
				r := &g.rows[i]
				if g.tierOf(all, r) != k {
					continue
				}
				demand := g.demand(r, priority)
				used += min(demand, share)
				if demand > share {
					unsatisfied++
				}
			}
			if used >= all[k].limit {
				used, unsatisfied = all[k].limit, 0
			}
		}
		switch {
		case used == limit:
			return share
		case unsatisfied == 0:
			return limit
		}
		share += ceilDiv(limit-used, unsatisfied)
	}
}

func ceilDiv(a, b int) int { return (a-1)/b + 1 }

// demand returns the slots that an instance asks for. Against a call of higher
// priority, only what it already holds counts.
func (g *gate) demand(r *store.Row, priority store.Priority) int {
	demand := g.inFlight(r).Total()
	if g.inLine(r) && r.Place.Priority >= priority {
		demand += r.Place.Waiting
	}
	if priority <= store.Normal {
		demand = max(demand, r.Demand)
	}
	return demand
}

// peers counts the instances that hold or want a slot, and self in any case. Those that
// are late for their turn count too, since a slow store makes all of them late.
func (g *gate) peers(self store.ID) int {
	peers := 1
	for i := range g.rows {
		r := &g.rows[i]
		if r.ID != self && (r.Queued > 0 || r.Demand > 0 || g.inFlight(r).Total() > 0) {
			peers++
		}
	}
	return peers
}

// inLine reports whether an instance waits at this gate and is not overdue. One that
// is, being frozen perhaps, keeps its ticket but is passed over.
func (g *gate) inLine(r *store.Row) bool {
	return r.Place.Waiting > 0 && g.now <= r.Place.Due.Add(Grace) && (!g.fleet || g.setting(r) != store.NoCap)
}

// allocate works out who in line would get the free slots, without granting any: by
// priority, and within a priority one each by ticket. What a priority could use beyond
// that is reserved before the next gets any. It calls visit for each row that gets a
// slot, with how many it could use, until visit returns false.
func (g *gate) allocate(visit func(r *store.Row, room int) bool) {
	line := make([]*store.Row, 0, 16)
	for i := range g.rows {
		if r := &g.rows[i]; g.inLine(r) && !slices.Contains(g.passed, r.ID) {
			line = append(line, r)
		}
	}
	if len(line) == 0 {
		return
	}
	tiers := g.tiers(make([]tier, 0, 4))
	if !slices.ContainsFunc(line, func(r *store.Row) bool { return hasRoom(tiers[g.tierOf(tiers, r):]) }) {
		return // as it usually is when the line is long, which spares the sorting
	}
	slices.SortFunc(line, func(a, b *store.Row) int { return order(&a.Place, &b.Place) })

	for i, r := range line {
		priority := r.Place.Priority
		if i > 0 && priority != line[i-1].Place.Priority {
			for k := range tiers {
				t := &tiers[k]
				t.use[store.Normal] += t.reserved
				t.reserved, t.share = 0, 0
			}
		}
		room := g.room(tiers, r)
		if room <= 0 {
			continue
		}
		if !visit(r, room) {
			return
		}
		for k := g.tierOf(tiers, r); k < len(tiers); k++ {
			tiers[k].use[priority.Class()]++
			tiers[k].reserved += room - 1
		}
	}
}

// room returns how many of an instance's waiting calls all of its tiers allow.
func (g *gate) room(tiers []tier, r *store.Row) int {
	room, priority, held := r.Place.Waiting, r.Place.Priority, g.inFlight(r).Total()
	for k := g.tierOf(tiers, r); k < len(tiers); k++ {
		t := &tiers[k]
		room = min(room, t.limit-t.use.Total(), t.priorityRoom(priority))
		if room <= 0 || held+room <= ceilDiv(t.limit, len(g.rows)) { // no share is smaller
			continue
		}
		if t.share == 0 {
			t.share = g.fairShare(tiers, k, priority)
		}
		room = min(room, t.share-held)
	}
	return room
}

// turn reports whether a free slot falls to me, and appends the claims of those ahead.
func (g *gate) turn(me *store.Row, ahead []claim) (_ []claim, mine bool) {
	g.allocate(func(r *store.Row, room int) bool {
		switch {
		case r == me:
			mine = true
		case r.Place.Priority > me.Place.Priority:
			ahead = append(ahead, claim{r, room})
		default:
			ahead = append(ahead, claim{r, 1})
		}
		return !mine
	})
	return ahead, mine
}

// hasFreeSlot reports whether me could take a slot if it did not have to stand in line.
func (g *gate) hasFreeSlot(me *store.Row) bool {
	tiers := g.tiers(make([]tier, 0, 4))
	return hasRoom(tiers[g.tierOf(tiers, me):])
}

// hasRoom reports whether none of some tiers is full.
func hasRoom(tiers []tier) bool {
	for k := range tiers {
		if tiers[k].use.Total() >= tiers[k].limit {
			return false
		}
	}
	return true
}

// isFirst reports whether nobody in line comes before me.
func (g *gate) isFirst(me *store.Row) bool {
	for i := range g.rows {
		if r := &g.rows[i]; g.inLine(r) && order(&r.Place, &me.Place) < 0 {
			return false
		}
	}
	return true
}

func order(a, b *store.Place) int {
	return cmp.Or(cmp.Compare(b.Priority, a.Priority), cmp.Compare(a.Ticket, b.Ticket))
}

// add returns a + n×b.
func add(a, b store.Cost, n float64) store.Cost {
	for unit := range a {
		a[unit] += n * b[unit]
	}
	return a
}
