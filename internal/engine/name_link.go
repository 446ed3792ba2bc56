package engine

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// Several pools may turn out to be one quota: those of a family of models, and those
// whose responses name one owner. The first of them to say so gets the quota's claim,
// which is a record of its own in the store, and the others are linked to it. So a
// pool that shares with no other keeps its key, and all that it has learned.

const (
	// claimEvery spaces a pool's claims, should they fail or its responses disagree.
	claimEvery = time.Minute

	// claimWait is how long a response waits for its claim. A short-lived program
	// may exit as soon as it has the response.
	claimWait = 200 * time.Millisecond

	// maxLinks is the longest chain: a model to its family, and that to its owner.
	maxLinks = 2

	// maxOlderNames bounds the older names that one pool looks up.
	maxOlderNames = 32
)

// errMoved ends a waiter's wait in a pool that has turned out to be part of another.
var errMoved = errors.New("the call belongs in another pool")

// links is what an instance has done to find a pool's quota.
type links struct {
	family    string
	older     []store.Identity // the names that have been looked up
	lookingUp chan struct{}    // closed when the lookup in progress ends
	joinedAt  time.Time        // the last attempt at the family's claim
	ownedAt   time.Time        // when the owner that a response named was last checked
}

// destinationLocked returns the pool that admits a call, given the call's own.
func (n *Namer) destinationLocked(w *waiter, now time.Time) *pool {
	p := w.own
	unlinked := w.Shared == "" && p.state.Link.Seen == 0
	if w.alone || unlinked || p.state.KeepsCalls(p.clock(now)) {
		return p
	}
	return n.followLocked(n.declaredLocked(w, now), now)
}

// declaredLocked returns a call's pool as far as the user has declared it.
func (n *Namer) declaredLocked(w *waiter, now time.Time) *pool {
	if w.Shared == "" {
		return w.own
	}
	id := w.own.id
	id.Account = w.Shared
	return n.engine.poolLocked(id, now)
}

// followLocked returns the pool at the end of p's links.
func (n *Namer) followLocked(p *pool, now time.Time) *pool {
	for range maxLinks {
		target, ok := linkedTo(p.id, &p.state, p.clock(now))
		if !ok {
			break
		}
		p = n.engine.poolLocked(target, now)
	}
	return p
}

// linkedTo returns the other pool to which a pool sends its calls, if there is one.
func linkedTo(id store.Identity, s *control.State, now store.Time) (target store.Identity, ok bool) {
	target = s.Link.Target(id)
	return target, s.Link.Current(now) && target != id && !s.KeepsCalls(now)
}

// redirectLocked sends on the waiters of a pool whose link has changed.
func (n *Namer) redirectLocked(p *pool, now time.Time) {
	for _, w := range p.waiters() {
		if n.destinationLocked(w, now) != p {
			n.engine.queue.dismiss(w, errMoved)
		}
	}
}

// lookUpLocked starts to find out what must be known before a call is first admitted:
// its family's pool, and what was learned under its older name. It returns a channel
// that is closed when that is done, or nil if there is nothing to find out.
func (n *Namer) lookUpLocked(w *waiter, now time.Time) <-chan struct{} {
	e := n.engine
	if e.Closed() {
		return nil // Close may be past its wait for goroutines
	}
	p := n.declaredLocked(w, now)
	if p.lookingUp != nil {
		return p.lookingUp
	}
	join := p.family != "" && !p.state.Link.Current(p.clock(now)) && now.Sub(p.joinedAt) >= claimEvery
	inherit := w.Older.Provider != "" && len(p.older) < maxOlderNames && !slices.Contains(p.older, w.Older)
	if !join && !inherit {
		return nil
	}
	if join {
		p.joinedAt = now
	}
	if inherit {
		p.older = append(p.older, w.Older)
	}

	done, older := make(chan struct{}), clean(w.Older)
	p.lookingUp = done
	e.busy.Go(func() {
		// Whatever fails, the call is only left in its own pool. Admission reports the store.
		ctx, cancel := e.session.timeout(e.ctx)
		defer cancel()
		if join {
			_ = n.joinFamily(ctx, p.id)
		}
		if inherit {
			_ = n.inherit(ctx, p.id, older)
		}
		e.mu.Lock()
		p.lookingUp = nil
		e.mu.Unlock()
		close(done)
	})
	return done
}

// inherit gives a pool what the first release learned under an older name.
func (n *Namer) inherit(ctx context.Context, id, older store.Identity) error {
	e := n.engine
	if _, err := e.Shared(ctx); err != nil {
		return err
	}
	record, err := e.session.current().LatestPool(ctx, older)
	if err != nil || record == nil || record.Identity != older {
		return err
	}
	old, ok := control.DecodeOlder(record.State)
	if !ok {
		return nil
	}
	old.Expire(record.Now)
	return e.Edit(ctx, id, func(_ control.Rules, s *control.State, _ *store.Stamp) { s.Inherit(&old) })
}

// quotaOf returns the name of the claim on the quota that a pool's calls draw on.
func quotaOf(id store.Identity, owner string) store.Key {
	id.Account = owner
	if family := dialect.Family(id.Provider, id.Model); family != "" {
		id.Model = family
	}
	return id.Key()
}

// joinFamily links a pool to its family's, unless it has a link that still holds.
func (n *Namer) joinFamily(ctx context.Context, id store.Identity) error {
	link, now, err := n.linkOf(ctx, id)
	if err != nil || link.Current(now) {
		return err
	}
	return n.claim(ctx, id, id, id.Account)
}

// claim links a pool to the one that has the claim on an owner's quota. If none has,
// the candidate gets it.
func (n *Namer) claim(ctx context.Context, id, candidate store.Identity, owner string) error {
	e := n.engine
	quota := quotaOf(id, owner)
	record := store.ClaimRecord(quota)
	err := e.Edit(ctx, record, func(_ control.Rules, s *control.State, at *store.Stamp) {
		if s.Link.Seen == 0 {
			s.Link = store.Link{Account: candidate.Account, Model: candidate.Model}
		}
		s.Link.Seen = at.At
	})
	if err != nil {
		return err
	}
	first, _, err := n.linkOf(ctx, record)
	if err != nil || first.Seen == 0 {
		return err
	}
	return e.Edit(ctx, id, func(_ control.Rules, s *control.State, at *store.Stamp) {
		s.Link = store.Link{Account: first.Account, Model: first.Model, Quota: quota, Seen: at.At, Apart: s.Link.Apart}
	})
}

// linkOf returns a pool's link and its clock, from the store if that was never asked.
func (n *Namer) linkOf(ctx context.Context, id store.Identity) (store.Link, store.Time, error) {
	e := n.engine
	var flushed []chan struct{}
	e.mu.Lock()
	p, err := e.editableLocked(id)
	if err == nil && p.stamp.Epoch == 0 {
		flushed = append(flushed, e.queue.flush(p))
	}
	e.mu.Unlock()
	if err == nil {
		err = e.await(ctx, flushed...)
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	return p.state.Link, p.clock(time.Now()), err
}

// OwnedBy says whose quota a successful response has named.
func (permit *Permit) OwnedBy(owner dialect.Scope) {
	e := permit.engine
	e.mu.Lock()
	done := permit.claimLocked(owner)
	e.mu.Unlock()
	if done == nil {
		return
	}

	timer := time.NewTimer(claimWait)
	defer timer.Stop()
	select {
	case <-done:
	case <-timer.C:
	}
}

// claimLocked starts to link the call's pool to its owner's. It returns a channel that is
// closed when that is done, or nil if there is no need.
func (permit *Permit) claimLocked(owner dialect.Scope) <-chan struct{} {
	e, p, now := permit.engine, permit.own, permit.admitted
	if e.Closed() || now.Sub(p.ownedAt) < claimEvery {
		return nil
	}
	p.ownedAt = now
	account := owner.Account("")
	if p.state.Link.Fresh(quotaOf(p.id, account), p.clock(now)) {
		return nil
	}

	// A pool that has changed its owner must not bring the last one's pool along.
	candidate := p.id
	if p.state.Link.Quota == quotaOf(p.id, p.id.Account) {
		candidate = permit.pool.id // its family's, which has the calls so far
	}
	done := make(chan struct{})
	e.busy.Go(func() {
		defer close(done)
		ctx, cancel := e.session.timeout(e.ctx)
		defer cancel()
		_ = e.Namer.claim(ctx, p.id, candidate, account) // a later response tries again
	})
	return done
}

// keepApartLocked sees that an allowance which may be one key's or one model's closes no
// other's pool. It reports whether the verdict is to be kept from the permit's pool.
func (permit *Permit) keepApartLocked(kind dialect.Kind) (withheld bool) {
	guest := permit.pool != permit.own
	switch {
	case guest && kind == dialect.QuotaSpent:
		permit.engine.Namer.setApartLocked(permit.own.id, true)
		return true
	case !guest && kind == dialect.Success && permit.own.state.Link.Apart:
		permit.engine.Namer.setApartLocked(permit.own.id, false)
	}
	return false
}

// setApartLocked has a pool keep its own calls in spite of its link, or cease to.
func (n *Namer) setApartLocked(id store.Identity, apart bool) {
	e := n.engine
	p, err := e.editableLocked(id)
	if err != nil {
		return // without rules the pool can admit no call of its own
	}
	edit := func(_ control.Rules, s *control.State, _ *store.Stamp) { s.Link.Apart = apart }
	p.feedback = append(p.feedback, feedback{edit: edit})
	e.queue.mark(p)
}
