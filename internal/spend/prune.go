package spend

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

const (
	// KeepDays is how many days of usage are kept, with today. It covers any month.
	KeepDays = 35

	// keepBudgetDays is how long a budget's record outlasts its period, for clocks that differ.
	keepBudgetDays = 2

	// Records are deleted this many at a time, with a pause in which calls get the store.
	pruneAtOnce = 128
	prunePause  = 2 * time.Millisecond

	// pruneAtClose is how long Close waits for a pruning that is under way.
	pruneAtClose = time.Second

	// pruningNote is in the store while a pruning is unfinished. The keys of jobs are odd.
	pruningNote store.NoteKey = 2
)

// A pruner deletes old records in the background. The instance that writes a day's first
// usage starts it, and if that one exits too soon, those that start later go on.
type pruner struct {
	store  store.Spending
	logger *slog.Logger
	runs   batcher
	busy   atomic.Bool

	expired    []store.RecordName // yet to be deleted; nil before they are listed
	oldestNote time.Time          // that is kept
}

func (p *pruner) init(c *Config) {
	p.store, p.logger = c.Store, c.Logger
	p.runs.init(c.Timeout, p.run)
}

func (p *pruner) start() {
	p.busy.Store(true)
	p.runs.schedule(0)
}

// resume starts if another instance has not finished.
func (p *pruner) resume(ctx context.Context) {
	if note, _ := p.store.Note(ctx, pruningNote, false); note != nil {
		p.start()
	}
}

// run takes one step, each with a timeout of its own.
func (p *pruner) run(ctx context.Context) {
	if !p.busy.Load() {
		return
	}
	done, err := p.step(ctx)
	if err != nil {
		p.logger.Debug("paceline: deleting old records failed", "error", err)
	}
	if done || err != nil {
		p.expired = nil
		p.busy.Store(false)
		return
	}
	p.runs.schedule(prunePause)
}

func (p *pruner) step(ctx context.Context) (done bool, err error) {
	if p.expired == nil {
		if err := p.list(ctx); err != nil {
			return false, err
		}
	}
	if batch := p.expired[:min(len(p.expired), pruneAtOnce)]; len(batch) > 0 {
		p.expired = p.expired[len(batch):]
		if err := p.store.DeleteRecords(ctx, batch...); err != nil && !errors.Is(err, store.ErrNewerFormat) {
			return false, err
		}
	}
	if len(p.expired) > 0 {
		return false, nil
	}
	// The notes go last, so that trouble with them keeps no record.
	_, err = p.store.Note(ctx, pruningNote, true)
	return true, errors.Join(err, p.store.DeleteNotes(ctx, p.oldestNote))
}

// list finds the expired records, and the time before which notes have expired.
func (p *pruner) list(ctx context.Context) error {
	_ = p.store.PutNote(ctx, pruningNote, []byte("pruning")) // on a full disk, pruning is all the more use
	names, err := p.store.ListRecords(ctx)
	if err != nil {
		return err
	}
	storeTime, err := p.store.Time(ctx)
	if err != nil {
		return err
	}
	now := slices.MinFunc([]time.Time{time.Now(), storeTime, latestProvenDay(names)}, time.Time.Compare)
	oldestBudget, _ := Day.At(now.UTC().AddDate(0, 0, -keepBudgetDays))
	oldestUsage := oldestUsageAt(now)
	p.expired = slices.DeleteFunc(names, func(name store.RecordName) bool {
		period, oldest := name.Period(), oldestBudget
		if name.IsUsage() {
			oldest = oldestUsage
		}
		return period == store.AllTime || period >= oldest[:len(period)]
	})
	// Each instance begins elsewhere, so that those which go on side by side share the work.
	rand.Shuffle(len(p.expired), func(i, j int) { p.expired[i], p.expired[j] = p.expired[j], p.expired[i] })
	p.oldestNote = now.Add(-store.NoteRetention)
	return nil
}

func oldestUsageAt(now time.Time) string {
	day, _ := Day.At(now.UTC().AddDate(0, 0, 1-KeepDays))
	return day
}

// latestProvenDay returns how far the records of usage show that time has come: the day
// that they reach if the last three are consecutive. A clock that is far ahead adds one
// such record a day, and so deletes nothing until it has been wrong on three.
func latestProvenDay(names []store.RecordName) time.Time {
	const witnesses = keepBudgetDays + 1
	var days []time.Time
	for _, name := range names {
		if !name.IsUsage() {
			continue
		}
		if day, err := time.Parse(time.DateOnly, name.Period()); err == nil {
			days = append(days, day)
		}
	}
	if len(days) < witnesses {
		return time.Unix(0, 0)
	}
	slices.SortFunc(days, time.Time.Compare)
	return days[len(days)-witnesses].AddDate(0, 0, witnesses-1)
}

// close goes on with a pruning for a short while, so that short programs finish one between them.
func (p *pruner) close(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, pruneAtClose)
	defer cancel()
	for p.busy.Load() && ctx.Err() == nil && p.runs.ctx.Err() == nil {
		p.runs.flush(ctx)
	}
	p.runs.close()
}
