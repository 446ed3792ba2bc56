package engine

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/memstore"
)

const (
	// The longest pause between two tries of a store that is out of reach starts at
	// rejoinEvery, or at rejoinPerInstance for each instance of a large fleet. It doubles
	// whenever a try is slow to fail, up to rejoinSlowest.
	rejoinEvery       = time.Second / 2
	rejoinPerInstance = 5 * time.Millisecond
	rejoinSlowest     = 10 * time.Second

	// A recovery lasts for the longest pause and recoveryMargin, which outlasts restateEvery.
	// By its end every instance has told a store that is back what it holds.
	recoveryMargin = 3 * time.Second / 2
)

// errSwitched fails a round that was prepared for the fallback, now that the store is back.
var errSwitched = errors.New("the store is back")

// A session is an instance's connection to its store. While that is out of reach, rounds
// go to a fallback in memory, and a goroutine tries the store until it answers.
type session struct {
	config *Config
	wake   func(store.Key)
	prober sync.WaitGroup

	lostWarning, damageWarning rate.Sometimes
	warned                     bool // see newWarning

	mu         sync.Mutex
	models     []string
	waits      []store.Wait
	joined     bool // the store in use knows the instance as it is now
	contacted  bool // the store may know it at all
	seq        uint64
	usage      store.FleetUsage // as last stated
	skew       time.Duration    // of the store's clock from ours
	fleetPeers int              // 0 until the store has answered
	fleetSize  int

	lost     error           // why the store is out of reach
	fallback *memstore.Store // while it is
	back     bool            // it has answered again
	pause    time.Duration   // the longest between two tries, until the recovery is over

	recoveryEnd time.Time // zero if there is no recovery
	turns       turns     // nil unless the store is lost or there is a recovery
}

// A sessionStatus says under which conditions calls are admitted.
type sessionStatus struct {
	lost       error // why the store is out of reach
	alone      bool  // and it can be no other instance's either
	refusing   bool  // and the user wants calls refused meanwhile
	recovering bool  // the store may not know yet all that the others hold
	fleetPeers int
	fleetSize  int

	recoveryEnd time.Time
	turns       turns
}

// A sessionChange is what a round has found out about the store.
type sessionChange struct {
	lost      error
	back      bool
	forgotten bool // it no longer knew this instance
	repaired  bool
}

func (s *session) init(config *Config, wake func(store.Key)) {
	s.config, s.wake = config, wake
	s.lostWarning.Interval = warnEvery
	s.damageWarning.Interval = warnEvery
}

func (s *session) status() sessionStatus {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.lost == nil && !s.recoveryEnd.IsZero() && !time.Now().Before(s.recoveryEnd) {
		s.recoveryEnd, s.pause, s.turns = time.Time{}, 0, nil
	}
	status := sessionStatus{lost: s.lost, fleetPeers: s.fleetPeers, fleetSize: s.fleetSize, recoveryEnd: s.recoveryEnd, turns: s.turns}
	if s.lost == nil {
		status.recovering = !s.recoveryEnd.IsZero()
	} else {
		status.alone = s.fleetPeers == 0 && errors.Is(s.lost, store.ErrUnusable)
		status.refusing = s.config.FailClosed
	}
	return status
}

// beginRecovery keeps the instance to its last known share a little longer.
func (s *session) beginRecovery() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.beginRecoveryLocked()
}

func (s *session) beginRecoveryLocked() {
	s.keepToShareLocked()
	s.recoveryEnd = time.Now().Add(s.pause + recoveryMargin)
}

// keepToShareLocked sets up what an outage and a recovery have in common. An outage that
// interrupts a recovery goes on with the same pause and turns.
func (s *session) keepToShareLocked() {
	if s.turns == nil {
		s.turns = make(turns)
		s.pause = min(max(rejoinEvery, time.Duration(s.fleetSize)*rejoinPerInstance), rejoinSlowest)
	}
}

// resumeInFallback lets a pool go on from the counters that the store last gave it. With
// counters at zero, the pool would start again from its guessed limits.
func (s *session) resumeInFallback(id store.Identity, last *store.Stamp) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fallback != nil && last.Epoch != 0 {
		s.fallback.Resume(id, last)
	}
}

// current returns the store in use.
func (s *session) current() store.Store {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.lost != nil {
		return s.fallback
	}
	return s.config.Store
}

// newWarning returns the store's warning, the first time that it has one. Only the
// engine's goroutine calls it.
func (s *session) newWarning() (err error) {
	if warner, ok := s.config.Store.(store.Warner); ok && !s.warned {
		err = warner.Warning()
		s.warned = err != nil
	}
	return err
}

// clock returns about what a new pool's clock in the store would read.
func (s *session) clock(now time.Time) store.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	return store.At(now).Add(s.skew)
}

func (s *session) addModel(name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if name != "" && len(s.models) < maxModels && !slices.Contains(s.models, name) {
		s.models, s.joined = append(slices.Clip(s.models), name), false
	}
}

func (s *session) setModels(names []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.Equal(names, s.models) {
		s.models, s.joined = names, false
	}
}

// setWaits reports whether it has changed the registration.
func (s *session) setWaits(waits []store.Wait) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if slices.Equal(waits, s.waits) {
		return false
	}
	s.waits, s.joined = waits, false
	return true
}

// storeTimeout bounds a call to the store. It is a little over the lock timeout, so that a
// store which has its own words for that gets to say them.
func (c *Config) storeTimeout() time.Duration { return c.LockTimeout + c.LockTimeout/20 }

func (s *session) timeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, s.config.storeTimeout())
}

// signLocked fills in what a round's requests say about the instance.
func (s *session) signLocked(requests []store.SyncRequest, mayWait bool) {
	c := s.config
	for i := range requests {
		s.seq++
		req := &requests[i]
		req.ID, req.Seq, req.NoWait = c.Member.ID, s.seq, !mayWait
		req.Heartbeat, req.Timeout, req.Poll = c.Heartbeat, c.Timeout, c.Poll
	}
}

// member returns the instance's registration.
func (s *session) member() store.Member {
	s.mu.Lock()
	defer s.mu.Unlock()
	member := s.config.Member
	member.Models, member.Waits = s.models, s.waits
	return member
}

// sync sends a round to the store in use, and joins that first if need be.
func (s *session) sync(ctx context.Context, requests []store.SyncRequest, results []store.SyncResult, mayWait bool) (sessionChange, error) {
	s.mu.Lock()
	if s.back {
		s.lost, s.fallback, s.back, s.joined = nil, nil, false, false
		s.beginRecoveryLocked()
		s.mu.Unlock()
		return sessionChange{back: true}, errSwitched
	}
	if !s.joined && !mayWait {
		s.mu.Unlock()
		return sessionChange{}, store.ErrWouldBlock
	}
	target, shared, join := s.config.Store, s.lost == nil, !s.joined
	if !shared {
		target = s.fallback
	}
	s.signLocked(requests, mayWait)
	s.usage, s.joined, s.contacted = requests[0].Fleet, true, true
	s.mu.Unlock()

	var err error
	if mayWait {
		err = s.send(ctx, target, join, requests, results)
	} else {
		err = target.Sync(ctx, requests, results)
	}
	switch {
	case !shared, errors.Is(err, store.ErrWouldBlock), err != nil && ctx.Err() != nil:
		return sessionChange{}, err
	case err != nil:
		s.lose(ctx, err, requests)
		return sessionChange{lost: err}, err
	default:
		return s.heard(&results[len(results)-1]), nil
	}
}

func (s *session) send(ctx context.Context, to store.Store, join bool, requests []store.SyncRequest, results []store.SyncResult) error {
	ctx, cancel := s.timeout(ctx)
	defer cancel()
	if join {
		if err := to.Join(ctx, s.member(), s.wake); err != nil {
			return err
		}
	}
	return to.Sync(ctx, requests, results)
}

// heard takes note of what a result says of the store and the fleet.
func (s *session) heard(res *store.SyncResult) sessionChange {
	s.mu.Lock()
	defer s.mu.Unlock()
	change := sessionChange{repaired: res.Repaired, forgotten: (res.Joined || res.Repaired) && s.fleetPeers > 0}
	if change.forgotten {
		s.joined = false
		s.beginRecoveryLocked()
	}
	if s.recoveryEnd.IsZero() || s.fleetPeers == 0 { // or peers may just not have rejoined yet
		s.fleetPeers, s.fleetSize = max(1, res.FleetPeers), res.FleetSize
	}
	return change
}

func (s *session) setSkew(skew time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.skew = skew
}

// lose switches to the fallback, after a round has failed.
func (s *session) lose(ctx context.Context, err error, failed []store.SyncRequest) {
	// The probe is about the same pools, since the trouble may lie in one record alone.
	// No state has its version, so it admits nothing.
	const noVersion = 1 << 53
	probe := make([]store.SyncRequest, len(failed))
	for i := range failed {
		req := &failed[i]
		probe[i] = store.SyncRequest{Key: req.Key, Identity: req.Identity, InFlight: req.InFlight, Version: noVersion, Plan: store.Plan{Limit: 1}}
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	skew := s.skew
	s.lost, s.joined = err, false
	s.keepToShareLocked()
	s.fallback = &memstore.Store{Now: func() time.Time { return time.Now().Add(skew) }}
	s.prober.Go(func() { s.rejoin(ctx, probe) })
}

// rejoin tries the store until it answers. It does so beside the calls, which therefore
// wait out a timeout only once.
func (s *session) rejoin(ctx context.Context, probe []store.SyncRequest) {
	results := make([]store.SyncResult, len(probe))
	for slow := false; s.backOff(ctx, slow); {
		s.mu.Lock()
		s.signLocked(probe, true)
		for i := range probe {
			probe[i].Fleet = s.usage
		}
		s.mu.Unlock()

		began := time.Now()
		err := s.send(ctx, s.config.Store, true, probe, results)
		slow = time.Since(began) >= rejoinEvery
		if err != nil {
			log(s.config.Logger, slog.LevelDebug, "paceline: shared state is still out of reach", "error", err)
			continue
		}
		s.mu.Lock()
		s.back = true
		s.mu.Unlock()
		s.wake(0)
		return
	}
}

// backOff sleeps before a try of the store, and reports false if ctx ends first. The sleep
// is random, since the whole fleet may have lost the store at the same moment.
func (s *session) backOff(ctx context.Context, lastWasSlow bool) bool {
	s.mu.Lock()
	if lastWasSlow {
		s.pause = min(2*s.pause, rejoinSlowest)
	}
	timer := time.NewTimer(s.pause/2 + rand.N(s.pause/2))
	s.mu.Unlock()

	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}

// close leaves the fleet. No round may be running, and its context must have ended.
func (s *session) close() (err error) {
	s.prober.Wait()
	s.mu.Lock()
	contacted, lost := s.contacted, s.lost != nil && !s.back
	s.mu.Unlock()

	if contacted {
		ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
		defer cancel()
		if lost {
			cancel() // with the store out of reach, Leave only stops showing us as alive
		}
		err = s.config.Store.Leave(ctx, s.config.Member.ID)
	}
	if lost {
		err = nil // that was reported when it happened
	}
	if s.config.OwnsStore {
		err = errors.Join(err, s.config.Store.Close())
	}
	return err
}
