package spend

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/paceline-go/paceline/internal/store"
)

// A Status is the balance of a budget in its present period.
type Status struct {
	store.Balance
	Record store.RecordName
	Per    Period
	Renews time.Time
}

// A DayUsage is the usage of one day, in UTC.
type DayUsage struct {
	Day  string
	Rows []store.UsageRow
	Err  error // why they are missing
}

// flushSpending writes what is pending for budgets, and returns the context for reading the store.
func (t *Tracker) flushSpending(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithTimeout(ctx, t.config.Timeout)
	t.jobs.runs.flush(ctx)
	t.flushBudgets(ctx)
	return ctx, cancel
}

// flushForReport is flushSpending that also writes the day's usage.
func (t *Tracker) flushForReport(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := t.flushSpending(ctx)
	t.usage.writes.flush(ctx)
	return ctx, cancel
}

// Status returns the balance of one budget's present period. It reads no other record, and
// writes no usage, since a service may ask at each request.
func (t *Tracker) Status(ctx context.Context, b Budget) (Status, error) {
	ctx, cancel := t.flushSpending(ctx)
	defer cancel()
	c, s := &t.shared, Status{Per: b.Per}
	if b.Private {
		c = &t.private
	}
	s.Record, s.Renews = b.Record(time.Now())
	balances, err := c.store.Balances(ctx, []store.RecordName{s.Record})
	if err != nil {
		return Status{}, err
	}
	s.Balance = balances[0]
	return s, s.Err
}

// Statuses returns the balances of all shared budgets that have a record, by name.
func (t *Tracker) Statuses(ctx context.Context) ([]Status, error) {
	records, err := t.listRecords(ctx)
	if err != nil {
		return nil, err
	}
	var all []Status
	var present []store.RecordName
	for per := range Month + 1 {
		period, end := per.At(time.Now())
		for _, record := range records {
			if record.Period() == period && !record.IsUsage() {
				all = append(all, Status{Record: record, Per: per, Renews: end})
				present = append(present, record)
			}
		}
	}
	balances, err := t.balances(ctx, present)
	if err != nil {
		return nil, err
	}
	for i := range all {
		all[i].Balance = balances[i]
	}
	all = slices.DeleteFunc(all, func(s Status) bool { return s.Name == "" && s.Err == nil })
	slices.SortFunc(all, func(a, b Status) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Record, b.Record)) })
	return all, nil
}

func (t *Tracker) listRecords(ctx context.Context) ([]store.RecordName, error) {
	ctx, cancel := t.flushForReport(ctx)
	defer cancel()
	return t.config.Store.ListRecords(ctx)
}

// balances reads records in batches, each with its own timeout, since there may be one for each customer.
func (t *Tracker) balances(ctx context.Context, records []store.RecordName) ([]store.Balance, error) {
	const atOnce = 512
	all := make([]store.Balance, 0, len(records))
	for batch := range slices.Chunk(records, atOnce) {
		ctx, cancel := context.WithTimeout(ctx, t.config.Timeout)
		balances, err := t.config.Store.Balances(ctx, batch)
		cancel()
		if err != nil {
			return nil, err
		}
		all = append(all, balances...)
	}
	return all, nil
}

// Usage returns the usage of those of the last days that have any, oldest first.
func (t *Tracker) Usage(ctx context.Context, days int) ([]DayUsage, error) {
	records, err := t.listRecords(ctx)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, t.config.Timeout)
	defer cancel()
	records = slices.DeleteFunc(records, func(name store.RecordName) bool { return !name.IsUsage() })
	slices.Sort(records)
	oldest, _ := Day.At(time.Now().UTC().AddDate(0, 0, 1-days))
	var all []DayUsage
	for _, record := range records {
		if record.Period() >= oldest {
			day := DayUsage{Day: record.Period()}
			day.Rows, day.Err = t.config.Store.Usage(ctx, record)
			all = append(all, day)
		}
	}
	return all, ctx.Err()
}

// Reset deletes all that the budgets of a name have spent, and reports whether there was
// any record of it. The reservations of calls in flight come back with their next lease renewal.
func (t *Tracker) Reset(ctx context.Context, name string) (found bool, err error) {
	ctx, cancel := t.flushForReport(ctx)
	defer cancel()
	name = store.CleanName(name)
	records, err := t.config.Store.ListRecords(ctx)
	if err != nil {
		return false, err
	}
	prefix := string(store.BudgetRecord(name, ""))
	records = slices.DeleteFunc(records, func(record store.RecordName) bool { return !strings.HasPrefix(string(record), prefix) })
	if len(records) == 0 {
		return false, nil
	}
	return true, t.config.Store.DeleteRecords(ctx, records...)
}
