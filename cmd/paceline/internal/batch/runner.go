package batch

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"sync"
	"time"
)

const (
	// syncEvery bounds the results that a power cut can take. A kill takes none.
	syncEvery = time.Second

	// maxCauses bounds the causes of failures. Further ones are summed as one.
	maxCauses = 20
)

// A Runner sends one batch. Its methods may be called while Run is in progress.
type Runner struct {
	Transport http.RoundTripper // a paceline.Transport whose Base is from [Watch]
	Endpoints map[Vendor]Endpoint
	Wait      time.Duration // how long a model may give no answer before its requests are left

	// AttemptTimeout is how long an answer may take to begin, or 0 for no bound. Time behind
	// the batch's own calls, in a server's queue, does not count.
	AttemptTimeout time.Duration

	mu               sync.Mutex // taken before a lane's
	lanes            []*lane
	draining         bool
	answered, failed int
	failures         []Failure
	err              error
}

// A Failure sums up the requests that failed for one cause.
type Failure struct {
	Cause     string
	Count     int
	FirstLine int // in the input
}

// A Stop says why a group's remaining requests were left for the next run.
type Stop struct {
	Group  *Group
	Reason Reason
	Cause  string
	Until  time.Time // when the cause ends; zero if that is not known
}

// A Status says how far a run has come.
type Status struct {
	Answered, Failed  int // in this run
	InFlight, Waiting int // a call that has gone to a "paceline run" is both

	Failures []Failure // the commonest first
	Stops    []Stop

	// Trouble is the last error of the model that has gone longest without an answer, if any.
	Trouble      string
	TroubleSince time.Time
}

// Run sends the requests that have no answer, and writes their results. When ctx ends, it
// cuts off the calls in flight. It fails only if a file does: [Runner.Status] tells the rest.
func (r *Runner) Run(ctx context.Context, in *Input, out *Output) error {
	var lanes sync.WaitGroup
	r.mu.Lock()
	for _, g := range in.Groups {
		if g.Pending() > 0 && !r.draining {
			l := newLane(r, g, out)
			r.lanes = append(r.lanes, l)
			lanes.Go(func() { l.run(ctx, in) })
		}
	}
	r.mu.Unlock()
	defer context.AfterFunc(ctx, r.Drain)()

	var syncing sync.WaitGroup
	done := make(chan struct{})
	syncing.Go(func() { r.syncUntil(done, out) })
	lanes.Wait()
	close(done)
	syncing.Wait()

	r.mu.Lock()
	defer r.mu.Unlock()
	return r.err
}

func (r *Runner) syncUntil(done <-chan struct{}, out *Output) {
	for {
		select {
		case <-done:
			return
		case <-time.After(syncEvery):
		}
		if err := out.answers.sync(); err != nil {
			r.fail(err)
		}
	}
}

// Drain makes Run send nothing more, and return once the calls in flight have ended.
func (r *Runner) Drain() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.draining = true
	for _, l := range r.lanes {
		l.mu.Lock()
		l.stopLocked(nil)
		l.mu.Unlock()
	}
}

// fail stops the run because a file cannot be read or written.
func (r *Runner) fail(err error) {
	r.mu.Lock()
	r.err = cmp.Or(r.err, err)
	r.mu.Unlock()
	r.Drain()
}

func (r *Runner) recordAnswer(out *Output, line Line, o *outcome) {
	if err := out.answers.write(formatResult(line, o)); err != nil {
		r.fail(err)
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.answered++
}

func (r *Runner) recordFailure(out *Output, line Line, o *outcome) {
	if err := out.failures.write(formatResult(line, o)); err != nil {
		r.fail(err)
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failed++
	f := r.failureLocked(o.cause)
	f.Count++
	f.FirstLine = min(cmp.Or(f.FirstLine, line.Number), line.Number)
}

func (r *Runner) failureLocked(cause string) *Failure {
	if i := slices.IndexFunc(r.failures, func(f Failure) bool { return f.Cause == cause }); i >= 0 {
		return &r.failures[i]
	}
	switch {
	case len(r.failures) < maxCauses:
		r.failures = append(r.failures, Failure{Cause: cause})
	case len(r.failures) == maxCauses:
		r.failures = append(r.failures, Failure{Cause: "other causes"})
	}
	return &r.failures[len(r.failures)-1]
}

// Status returns the counts so far.
func (r *Runner) Status() Status {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := Status{Answered: r.answered, Failed: r.failed, Failures: slices.Clone(r.failures)}
	slices.SortFunc(s.Failures, func(a, b Failure) int {
		return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.FirstLine, b.FirstLine))
	})
	for _, l := range r.lanes {
		l.addTo(&s)
	}
	return s
}

func (l *lane) addTo(s *Status) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s.Waiting += l.waiting
	for c := range l.open {
		if c.inFlight {
			s.InFlight++
		}
	}
	if l.stop != nil && l.health.left > 0 {
		s.Stops = append(s.Stops, *l.stop)
	}
	h := &l.health
	if !h.troubleSince.IsZero() && l.waiting > 0 && (s.Trouble == "" || h.troubleSince.Before(s.TroubleSince)) {
		s.Trouble, s.TroubleSince = cmp.Or(h.lastError, h.lastHold), h.troubleSince
	}
}
