package urgent

import (
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// A server such as vLLM, llama.cpp or Ollama serves so many calls at once, and keeps the rest
// in order of arrival. When a stream begins there, the calls that were sent before it and have
// not ended are being served, so they count its slots.
//
// A hosted model that is slow to begin also has calls end meanwhile. What sets a queue apart is
// that the same server has been much quicker, that the count is the same however long the
// wait, and that streams begin promptly once the count is kept to.

const (
	// A stream is late if it takes lateAfter to begin, and lateFactor times the quickest call.
	lateAfter  = 2 * time.Second
	lateFactor = 3

	// Keeping to the count has helped a stream that begins this many times sooner than before.
	helpFactor = 4

	// Two counts agree if they differ by at most one call, or by this share of the slots or of
	// the calls that ended during the wait. Those may have ended while the prompt was being read.
	tolerance = 0.125

	// A stream that fits a queue scores 1, and one that does not loses misfitCost. The server
	// is taken to queue from a score of convinced until it falls below zero.
	misfitCost = 2
	convinced  = 2
	bestScore  = 8

	// At worstScore, or when keeping to the count has not helped, no stream is judged for restFor.
	worstScore = -12
	restFor    = 10 * time.Minute
)

// Server is what is known of a server's own queue.
type Server struct {
	Quickest time.Duration `json:"quickest,omitzero"` // about the least time in which an answer has begun
	Slots    int           `json:"slots,omitzero"`    // the latest count
	Waited   time.Duration `json:"waited,omitzero"`   // by the stream that showed the queue
	Score    int           `json:"score,omitzero"`
	Queues   bool          `json:"queues,omitzero"`
	RestEnds store.Time    `json:"restEnds,omitzero"`
}

// A Start is how an urgent stream began, or how far it had come when its caller gave up.
type Start struct {
	Took   time.Duration
	Before int  // the calls in flight when it was sent, itself included
	After  int  // those of them that were still in flight
	GaveUp bool // so the server has fewer slots than After
}

// NoteAnswer takes the time in which an answer of any priority began. Since each change is a
// write to the store, only one that is clearly quicker counts.
func (s *Server) NoteAnswer(took time.Duration) {
	if s.Quickest == 0 || took < s.Quickest*2/3 && lateFactor*s.Quickest > lateAfter {
		s.Quickest = max(1, took)
	}
}

// NoteStart judges whether the server has a queue by the start of an urgent stream.
func (s *Server) NoteStart(start Start, now store.Time) {
	if s.Quickest == 0 || now < s.RestEnds {
		return
	}
	late := start.Took > max(lateAfter, lateFactor*s.Quickest)
	helped := s.Queues && helpFactor*start.Took < s.Waited
	switch {
	case !late && !s.Queues, start.GaveUp && (helped || !late):
		// It shows nothing.
	case helped, !late, s.fitsQueue(start):
		s.fit(start)
	default:
		s.misfit(start, now)
	}
}

func (s *Server) fit(start Start) {
	if !start.GaveUp {
		s.Slots = max(s.Slots, start.After) // a count can only be too low, by the calls that end meanwhile
	}
	s.Score = min(s.Score+1, bestScore)
	if !s.Queues && s.Score >= convinced {
		s.Queues, s.Waited = true, start.Took
	}
}

// fitsQueue reports whether a late start is as a queue would have it.
func (s *Server) fitsQueue(start Start) bool {
	ended := start.Before - start.After
	slack := max(1, int(tolerance*float64(max(s.Slots, ended))))
	switch {
	case s.Slots == 0:
		return false
	case start.GaveUp:
		return start.After > s.Slots-slack
	}
	return ended > 0 && start.After > 0 && max(start.After-s.Slots, s.Slots-start.After) <= slack
}

func (s *Server) misfit(start Start, now store.Time) {
	if s.Slots > 0 {
		s.Score -= misfitCost
	}
	switch {
	case s.Queues && s.Score < 0, s.Score <= worstScore:
		*s = Server{Quickest: s.Quickest, RestEnds: now.Add(restFor)}
	case !s.Queues:
		s.Slots = max(0, start.After)
	}
}
