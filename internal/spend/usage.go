package spend

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/accounting"
)

// writeUsageAfter is how long usage is gathered, so that a call costs the store nothing.
const writeUsageAfter = time.Second

// A usageBuffer gathers an instance's usage, and adds it to the store's. A failure to do so
// stops no call.
type usageBuffer struct {
	store   store.Spending
	logger  *slog.Logger
	writes  batcher
	warning sync.Once
	pruner  pruner
	written bool // by this instance, ever; only write uses it

	mu       sync.Mutex
	days     map[store.RecordName]accounting.Day // yet to be written
	today    accounting.Day                      // one of them, or nil
	midnight time.Time                           // when that ends
}

func (u *usageBuffer) init(c *Config) {
	u.store, u.logger = c.Store, c.Logger
	u.writes.init(c.Timeout, u.write)
	u.pruner.init(c)
}

// add counts a call in its model's row, and again in that of each shared budget's name.
func (u *usageBuffer) add(key store.UsageKey, budgets []Budget, counts *store.Counts, now time.Time) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.today == nil || !now.Before(u.midnight) {
		var day string
		day, u.midnight = Day.At(now)
		u.today = u.dayLocked(store.UsageRecord(day))
		u.writes.schedule(writeUsageAfter)
	}
	u.today.Add(key, counts)
	for i, b := range budgets {
		counted := slices.ContainsFunc(budgets[:i], func(other Budget) bool { return other.Name == b.Name && !other.Private })
		if !b.Private && !counted {
			key.Budget = b.Name
			u.today.Add(key, counts)
		}
	}
}

func (u *usageBuffer) dayLocked(name store.RecordName) accounting.Day {
	if u.days == nil {
		u.days = make(map[store.RecordName]accounting.Day)
	}
	if u.days[name] == nil {
		u.days[name] = accounting.Day{}
	}
	return u.days[name]
}

// write sends the buffer to the store. What fails is kept, and goes with the next call's usage.
func (u *usageBuffer) write(ctx context.Context) {
	u.mu.Lock()
	days := u.days
	u.days, u.today = nil, nil
	u.mu.Unlock()

	for name, day := range days {
		rows := day.Rows()
		first, err := u.store.AddUsage(ctx, name, rows)
		switch {
		case errors.Is(err, store.ErrDamaged), errors.Is(err, store.ErrNewerFormat):
			u.warning.Do(func() { u.logger.Warn("paceline: the day's usage is not being recorded", "error", err) })
		case err != nil && name.Period() >= oldestUsageAt(time.Now()):
			u.mu.Lock()
			u.dayLocked(name).AddRows(rows)
			u.mu.Unlock()
		case first:
			u.pruner.start()
		case !u.written:
			u.pruner.resume(ctx)
		}
		u.written = true
		if err != nil {
			u.logger.Debug("paceline: recording usage failed", "error", err)
		}
	}
}
