package instance

import (
	"context"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/learn"
	"github.com/paceline-go/paceline/internal/memstore"
	"github.com/paceline-go/paceline/internal/store"
)

// link is an Instance's connection to its store. While that is out of reach, steps
// go to a store in memory instead, under limits narrowed to the last known share.
type link struct {
	joined     bool // the store in use has the Member as it is now
	seq        uint64
	lost       error       // why the store is out of reach
	standIn    store.Store // while it is
	fleetPeers int         // 0 until the store has answered
	skew       time.Duration
	warned     map[string]time.Time
}

func (in *Instance) storeLocked() store.Store {
	if in.lost != nil {
		return in.standIn
	}
	return in.Store
}

// outsideLock runs fn, a call to the store, without the lock.
func (in *Instance) outsideLock(fn func() error) error {
	in.stepping = true
	in.mu.Unlock()
	defer func() {
		in.mu.Lock()
		in.stepping = false
		in.rested.Broadcast()
	}()
	return fn()
}

func (in *Instance) memberLocked() store.Member {
	member := in.Member
	member.Models = slices.Clone(member.Models)
	return member
}

func (in *Instance) joinLocked() {
	s, member := in.storeLocked(), in.memberLocked()
	in.joined = true
	err := in.outsideLock(func() error {
		ctx, cancel := context.WithTimeout(in.ctx, in.patience())
		defer cancel()
		return s.Join(ctx, member, in.wake)
	})
	if err != nil {
		in.loseLocked(err)
	}
}

// patience bounds a call to the store. It is a little over the lock timeout, so
// that a store which has its own words for that gets to say them.
func (in *Instance) patience() time.Duration { return in.LockTimeout + in.LockTimeout/20 }

func (in *Instance) syncLocked() error {
	s := in.storeLocked()
	err := in.outsideLock(func() error {
		if in.step.NoWait {
			return s.Sync(in.ctx, &in.step, &in.result)
		}
		ctx, cancel := context.WithTimeout(in.ctx, in.patience())
		defer cancel()
		return s.Sync(ctx, &in.step, &in.result)
	})
	if err != nil || s != in.Store {
		return err
	}
	if in.result.Repaired {
		in.warnLocked("paceline: shared state was damaged or deleted, and is being rebuilt", "store", in.Store.String())
	}
	if (in.result.Joined || in.result.Repaired) && in.fleetPeers > 0 {
		in.Logger.Debug("paceline: rejoining the fleet")
		in.joined = false
		in.restateLocked()
	}
	in.fleetPeers = max(1, in.result.FleetPeers)
	return nil
}

// warnLocked logs a warning, unless it has just done so.
func (in *Instance) warnLocked(message string, args ...any) {
	const quiet = 10 * time.Minute
	if last, ok := in.warned[message]; ok && time.Since(last) < quiet {
		return
	}
	if in.warned == nil {
		in.warned = make(map[string]time.Time)
	}
	in.warned[message] = time.Now()
	in.events = append(in.events, Event{Kind: warning, message: message, args: args})
}

func (in *Instance) loseLocked(err error) {
	if in.closed || in.lost != nil {
		return
	}
	skew := in.skew
	in.lost, in.joined = err, false
	in.standIn = &memstore.Store{Now: func() time.Time { return time.Now().Add(skew) }}
	outcome := "calls go on under local limits"
	if in.FailClosed {
		outcome = "calls are refused"
	}
	in.warnLocked("paceline: shared state is out of reach; "+outcome+" until it is back", "store", in.Store.String(), "error", err)
	in.events = append(in.events, Event{Kind: StoreLost, Err: err})
	in.restateLocked()
	in.done.Go(in.rejoin)
}

// rejoin tries the store until it answers. It does so beside the calls, which
// therefore wait out a timeout only once.
func (in *Instance) rejoin() {
	var (
		step   store.Step
		result store.Result
	)
	for delay := 100 * time.Millisecond; ; delay = min(2*delay, 2*time.Second) {
		select {
		case <-in.ctx.Done():
			return
		case <-time.After(delay):
		}
		in.mu.Lock()
		member := in.memberLocked()
		in.pulseLocked(&step)
		in.mu.Unlock()

		ctx, cancel := context.WithTimeout(in.ctx, in.patience())
		err := in.Store.Join(ctx, member, in.wake)
		if err == nil {
			err = in.Store.Sync(ctx, &step, &result)
		}
		cancel()
		if err == nil {
			break
		}
		in.Logger.Debug("paceline: shared state is still out of reach", "error", err)
	}

	in.mu.Lock()
	defer in.unlock()
	for in.stepping {
		in.rested.Wait()
	}
	in.lost, in.standIn, in.joined = nil, nil, false
	in.events = append(in.events, Event{Kind: StoreBack})
	in.restateLocked()
	in.driveLocked()
}

// narrowLocked cuts limits down to the instance's last known share. With none
// known, a cap that was set allows one call, since others may hold the rest.
func (in *Instance) narrowLocked(id store.Identity, rules *learn.Rules, plan *store.Plan, fleet *store.Holding) {
	share := func(limit int, set bool, peers int) int {
		if peers == 0 && set {
			return 1
		}
		return max(1, limit/max(1, peers))
	}
	peers := in.fleetPeers
	if p := in.pools[id]; p != nil && p.peers > 0 {
		peers = p.peers
	}
	plan.Limit = share(plan.Limit, rules.Concurrency.Set && rules.Concurrency.Value > 0, peers)
	if fleet.Cap > 0 {
		fleet.Cap = share(fleet.Cap, !fleet.Guess, in.fleetPeers)
	}
	for i := range plan.Buckets {
		q := &plan.Buckets[i]
		q.Rate /= float64(max(1, peers))
		if q.ID <= learn.TPMBucket { // a mirror's level is still corrected by responses
			q.Capacity = max(1, q.Capacity/float64(max(1, peers)))
		}
	}
}
