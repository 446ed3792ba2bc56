package roundtrip

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/roundtrip/body"
	"github.com/paceline-go/paceline/internal/route"
)

// longSilence is how long a caller must have waited for content, for its giving up to count
// against the target.
const longSilence = 5 * time.Second

// The reasons of a [route.Failure].
const (
	reasonNoResponse  = "no response"
	reasonSilent      = "no answer in time"
	reasonEmpty       = "empty answer"
	reasonErrorInside = "error in the answer"
	reasonCut         = "answer cut short"
)

// A strike is an attempt that did not answer its call. It counts once another target does.
type strike struct {
	report  engine.Attempt
	peers   engine.Peers
	failure route.Failure
	took    time.Duration
}

// blameSlowest takes the attempts of a call whose caller has given up without content. The one
// that kept it waiting longest has lost the call: a slow failure leaves a healthy peer too little time.
func blameSlowest(strikes []strike) {
	if len(strikes) == 0 {
		return
	}
	s := slices.MaxFunc(strikes, func(a, b strike) int { return cmp.Compare(a.took, b.took) })
	if s.took >= longSilence {
		s.report.Lost(s.failure, s.peers)
	}
}

// A witness follows a routed answer as the caller reads it, and tells the fleet how it ends.
type witness struct {
	source io.ReadCloser
	x      *exchange
	caller context.Context
	status int
	key    string // the target's

	report  engine.Attempt
	peers   engine.Peers
	strikes []strike

	mu           sync.Mutex
	pieces       int           // of the answer, when it last made progress
	silence      time.Duration // that the caller has waited since then, without the Read in progress
	readingSince time.Time     // zero between Reads
	begun, ended bool          // and reported
}

// A sighting is what a meter has seen of a body.
type sighting struct {
	dialect.Progress
	begun   bool  // it has shown content
	faulted bool  // it has shown an error, or stalled
	err     error // why no more is coming
}

func (m *meter) sighting() sighting {
	m.mu.Lock()
	defer m.mu.Unlock()
	s := sighting{Progress: m.shown, faulted: m.faulted, err: m.err}
	if m.permit != nil {
		s.Progress = m.watch.Progress()
	}
	s.begun = m.served && !s.Empty
	return s
}

func (w *witness) Read(p []byte) (int, error) {
	w.mu.Lock()
	w.readingSince = time.Now()
	w.mu.Unlock()
	defer w.look()
	return w.source.Read(p)
}

func (w *witness) Close() error {
	defer w.look()
	return w.source.Close()
}

// look reports whatever is new since it was last called.
func (w *witness) look() {
	s := w.x.meter.sighting()
	begins, ends, silence := w.advance(&s)
	if begins {
		w.report.Accepted()
		for i := range w.strikes {
			w.strikes[i].report.Strike(w.strikes[i].failure)
		}
	}
	if !ends {
		return
	}
	stopped := w.caller.Err() != nil || w.x.closed.Load() || errors.Is(s.err, errAbandoned)
	failure := route.Failure{Status: w.status, Code: withoutKey(s.Code, w.key), Reason: s.reasonLost(stopped, silence)}
	switch {
	case stopped && !s.begun && !s.faulted && !s.Empty:
		blameSlowest(append(w.strikes, strike{report: w.report, peers: w.peers, failure: failure, took: silence}))
	case failure.Reason != "":
		w.report.Lost(failure, w.peers)
	default:
		w.report.Answered()
		return
	}
	w.report.Flush(tellFleetWithin)
}

// advance takes in a sighting. It reports whether the answer has just begun or ended, and for
// how long the caller has waited since it last made progress.
func (w *witness) advance(s *sighting) (begins, ends bool, silence time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.readingSince.IsZero() {
		w.silence += time.Since(w.readingSince)
		w.readingSince = time.Time{}
	}
	if s.begun && (!w.begun || s.Pieces != w.pieces) {
		w.pieces, w.silence = s.Pieces, 0
	}
	begins, ends = s.begun && !w.begun, (s.faulted || s.err != nil) && !w.ended
	w.begun, w.ended = w.begun || begins, w.ended || ends
	return begins, ends, w.silence
}

// reasonLost says how an answer that has ended has failed its caller, or "" if it has not. One
// that the caller has stopped while it was flowing is as whole as the caller wanted.
func (s *sighting) reasonLost(stopped bool, silence time.Duration) string {
	whole := body.IsEOF(s.err)
	switch {
	case s.faulted && s.Failing:
		return reasonErrorInside
	case s.faulted, !whole && stopped && silence >= longSilence:
		return reasonSilent
	case s.Empty:
		return reasonEmpty
	case s.Cut, !whole && !stopped:
		return reasonCut
	}
	return ""
}
