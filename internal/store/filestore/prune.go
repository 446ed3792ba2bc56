package filestore

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/ledger"
)

// pruneEvery is how often one instance of the fleet looks through the directory.
const pruneEvery = time.Minute

// Prune implements [store.Store]. It searches without the lock, and takes it for
// one removal at a time. Files of other names, or of a newer format, stay.
func (s *Store) Prune(ctx context.Context) error {
	f, mine, err := s.claimPruning(ctx)
	if err != nil || !mine {
		return err
	}
	entries, err := s.dir.list()
	if err != nil {
		return err
	}
	v := viewer{dir: s.dir, naps: maxNaps} // what looks damaged is read again under the lock
	pools := 0
	for _, entry := range entries {
		err = ctx.Err()
		n, suffix := parseName(entry.Name())
		switch {
		case err != nil:
		case (suffix == instanceSuffix || suffix == socketSuffix) && !s.alive(store.ID(n)):
			err = s.locked(ctx, false, func() error {
				s.survives(store.ID(n)) // which asks again, since it may have been joining
				return nil
			})
		case suffix == poolSuffix:
			p, readErr := v.pool(ctx, entry.Name())
			if errors.Is(readErr, errDamaged) || readErr == nil && s.idle(&p, &f) {
				err = s.locked(ctx, false, func() error { return s.prunePool(store.Key(n)) })
			} else {
				pools++
			}
		case entry.Name() == ratesName:
			err = s.pruneRates(ctx)
		case suffix == poolSuffix+draftSuffix:
			// Drafts are written under the lock, so this one's writer was killed.
			err = s.locked(ctx, false, func() error {
				_ = os.Remove(s.dir.path(entry.Name()))
				return nil
			})
		}
		if err != nil {
			return err
		}
	}
	if pools > store.IndexAbove {
		return s.repairIndex(ctx, pools)
	}
	_ = os.Remove(s.dir.path(indexName)) // usually there is none
	return nil
}

// claimPruning reports whether pruning is due and falls to the caller, who then
// gets a copy of the fleet.
func (s *Store) claimPruning(ctx context.Context) (f store.Fleet, mine bool, err error) {
	wall := s.wall()
	due := func(last store.Time) bool { return wall.Sub(last).Abs() >= pruneEvery }
	if !due(store.Time(s.pruned.Load())) {
		return f, false, nil
	}
	err = s.locked(ctx, false, func() error {
		r := &s.records
		mine = due(r.fleet.pruned)
		if mine {
			r.fleet.pruned, f.Rows = wall, slices.Clone(r.fleet.Rows)
			if err := r.save(); err != nil {
				return err
			}
		}
		s.pruned.Store(int64(r.fleet.pruned))
		return nil
	})
	return f, mine, err
}

func (s *Store) idle(p *store.Pool, f *store.Fleet) bool {
	ledger.AdvancePool(p, f, s.wall())
	return ledger.Idle(p)
}

// prunePool removes a pool if it is still idle, as one that is damaged is.
func (s *Store) prunePool(key store.Key) error {
	r := &s.records
	file, err := r.loadPool(key, &store.Identity{})
	if err != nil || !s.idle(&r.pool, &r.fleet.Fleet) {
		return err
	}
	r.fleet.removals++
	if err := r.save(); err != nil {
		return err
	}
	path := file.path
	r.closePools()
	_ = os.Remove(path) // on Windows, not until the others have closed it too
	return nil
}
