package engine

import (
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/control/urgent"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// A pool that may be the user's own server is watched for a queue of that server's, while it
// has low-priority calls. See [urgent.Server].

// A start is the beginning of an answer, or the end of a stream that never began. It waits
// for the pool's next round, which brings the count of the fleet's calls in flight.
type start struct {
	stamp        store.Stamp // of the call's admission
	took         time.Duration
	urgentStream bool
	released     bool
	gaveUp       bool
}

// noteStart takes the first news of an attempt's fate.
func (permit *Permit) noteStart(r *control.Report, now time.Time) {
	p := permit.pool
	at := p.clock(now)
	if !p.selfHosted || !p.state.Urgent.HasLow(at) || p.state.HasHeaders(at) {
		return
	}
	gaveUp := !r.Judged || r.TimedOut || r.Verdict.Kind == dialect.Final
	if permit.served || gaveUp && permit.urgentStream {
		p.starts = append(p.starts, start{permit.stamp, now.Sub(permit.admitted), permit.urgentStream, r.Release, !permit.served})
	}
}

// judgeStarts passes on the starts that a round has covered, now that the pool's stamp is fresh.
func (q *queue) judgeStarts(p *pool, n int) {
	for _, s := range p.starts[:n] {
		sentSince := int(p.stamp.Taken[store.Requests] - s.stamp.Taken[store.Requests])
		seen := urgent.Start{Took: s.took, Before: s.stamp.InFlight, After: p.stamp.InFlight - sentSince, GaveUp: s.gaveUp}
		if s.released {
			seen.After++
		}
		judge := func(server *urgent.Server, now store.Time) {
			if !s.gaveUp {
				server.NoteAnswer(s.took)
			}
			if s.urgentStream && s.stamp.Epoch == p.stamp.Epoch {
				server.NoteStart(seen, now)
			}
		}

		// Most starts change nothing, and need no further round.
		server := p.state.Urgent.Server
		if judge(&server, p.stamp.At); server != p.state.Urgent.Server {
			edit := func(_ control.Rules, state *control.State, at *store.Stamp) { judge(&state.Urgent.Server, at.At) }
			p.feedback = append(p.feedback, feedback{edit: edit})
			q.mark(p)
		}
	}
	p.starts = dropFirst(p.starts, n)
}
