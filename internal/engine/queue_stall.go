package engine

import (
	"container/heap"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/store"
)

// stalls holds the lines that wait for something that pools share. When some of that
// comes free, only the best few lines ask for it, so the cost does not grow with the
// number of pools.
type stalls struct {
	all   []*stall // a handful: one for each limit, lane and priority in use
	depth int      // how many lines of each stall the next round tries; 0 for none

	// asked holds the pools that the total has stopped since the last retry. The
	// instance has one place in the fleet's line, and any of them may have taken it.
	asked []*pool

	served [priorities]time.Time // when a stalled call of each priority was last admitted
}

// A stall is a heap of the lines that wait for the same thing, by the turns of their first calls.
type stall struct {
	stallKey
	lines indexedHeap[*line]
}

type stallKey struct {
	total    control.Limit // zero if the lines wait only for their lane's cap
	lane     lane
	priority store.Priority
}

// retry has the next round try the stalled lines, now that some slots have come free.
// It tries one line more than that, which keeps the instance's place in line.
func (s *stalls) retry(freed int) {
	if len(s.all) > 0 || len(s.asked) > 0 {
		s.depth = min(max(s.depth, 1)+freed, store.MaxRound/4)
	}
}

// noteAsked notes that the total has stopped a pool.
func (s *stalls) noteAsked(p *pool) {
	if n := len(s.asked); n == 0 || s.asked[n-1] != p {
		s.asked = append(s.asked, p)
	}
}

// holdsOnly reports whether no pool but p is stalled, or may have the instance's place in line.
func (s *stalls) holdsOnly(p *pool) bool {
	for _, st := range s.all {
		if slices.ContainsFunc(st.lines, func(l *line) bool { return l.pool != p }) {
			return false
		}
	}
	return !slices.ContainsFunc(s.asked, func(other *pool) bool { return other != p })
}

// file puts each of a pool's lines in the stall where it belongs, if any.
func (s *stalls) file(p *pool, room *room) {
	for _, l := range p.lines {
		key := stallKey{lane: l.lane, priority: l.priority}
		switch {
		case l.len == 0:
		case l.shut():
			s.remove(l)
		case room[l.lane] <= 0:
			s.put(l, key)
		case p.obstacle == store.FleetFull:
			key.total = l.front.rules.Total
			s.put(l, key)
		default:
			s.remove(l)
		}
	}
}

func (s *stalls) put(l *line, key stallKey) {
	if l.stall != nil && l.stall.stallKey == key {
		return
	}
	s.remove(l)
	i := slices.IndexFunc(s.all, func(st *stall) bool { return st.stallKey == key })
	if i < 0 {
		i = len(s.all)
		s.all = append(s.all, &stall{stallKey: key})
	}
	l.stall = s.all[i]
	heap.Push(&l.stall.lines, l)
}

func (s *stalls) remove(l *line) {
	st := l.stall
	if st == nil {
		return
	}
	l.stall = nil
	heap.Remove(&st.lines, l.index)
	if len(st.lines) == 0 {
		s.all = slices.DeleteFunc(s.all, func(other *stall) bool { return other == st })
	}
}

// fix restores the order after a line's first call has changed.
func (s *stalls) fix(l *line) {
	switch {
	case l.stall == nil:
	case l.len == 0:
		s.remove(l)
	default:
		heap.Fix(&l.stall.lines, l.index)
	}
}

// best calls visit with the first lines of each stall whose lane has room.
func (s *stalls) best(room *room, visit func(*line)) {
	var buffer [store.MaxRound / 4]*line
	for _, st := range s.all {
		first := buffer[:max(0, min(s.depth, room[st.lane], len(st.lines)))]
		for i := range first {
			first[i], _ = heap.Pop(&st.lines).(*line)
		}
		for _, l := range first {
			heap.Push(&st.lines, l)
			visit(l)
		}
	}
}

func (l *line) Less(other *line) bool { return l.front.flow.turn < other.front.flow.turn }
func (l *line) HeapIndex() *int       { return &l.index }
