package filestore

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/accounting"
)

// SyncBudgets implements [store.Spending]. A kill between two of its writes leaves a
// reservation in some of a call's budgets, which expires with the lease.
func (s *Store) SyncBudgets(ctx context.Context, req *store.BudgetRequest) (res store.BudgetResult, err error) {
	sd := &s.spending
	err = sd.locked(ctx, func() error {
		accounts, records := make([]accounting.Account, len(req.Updates)), make([]record, len(req.Updates))
		for i := range accounts {
			a := &accounts[i]
			a.Alive = s.alive
			records[i], a.Err = sd.load(req.Updates[i].Record, budgetMagic, func(body []byte) error { return decodeAccount(body, a) })
		}
		res = accounting.Sync(accounts, req, s.wall())
		bodies := make([][]byte, len(accounts))
		for i := range accounts {
			if a := &accounts[i]; a.Err == nil && a.Name != "" {
				bodies[i] = encodeAccount(a)
			}
		}
		return sd.saveAll(records, bodies)
	})
	return res, err
}

// Balances implements [store.Spending].
func (s *Store) Balances(ctx context.Context, budgets []store.RecordName) ([]store.Balance, error) {
	balances := make([]store.Balance, len(budgets))
	reader, alive := &viewer{dir: s.spending.dir}, remember(s.alive)
	for i, name := range budgets {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		a := accounting.Account{Alive: alive}
		a.Err = reader.spending(ctx, name, budgetMagic, func(body []byte) error { return decodeAccount(body, &a) })
		balances[i] = a.Balance(s.wall())
	}
	return balances, ctx.Err()
}

// AddUsage implements [store.Spending].
func (s *Store) AddUsage(ctx context.Context, name store.RecordName, rows []store.UsageRow) (first bool, err error) {
	sd := &s.spending
	err = sd.locked(ctx, func() error {
		day := accounting.Day{}
		r, err := sd.load(name, usageMagic, func(body []byte) error { return decodeDay(body, day) })
		if err != nil {
			return err
		}
		first = len(day) == 0
		day.AddRows(rows)
		return sd.save(&r, encodeDay(day))
	})
	return first, err
}

// Usage implements [store.Spending].
func (s *Store) Usage(ctx context.Context, name store.RecordName) ([]store.UsageRow, error) {
	day := accounting.Day{}
	reader := &viewer{dir: s.spending.dir}
	err := reader.spending(ctx, name, usageMagic, func(body []byte) error { return decodeDay(body, day) })
	if err != nil {
		return nil, err
	}
	return day.Rows(), nil
}

// ListRecords implements [store.Spending].
func (s *Store) ListRecords(context.Context) (names []store.RecordName, err error) {
	err = s.dir.check()
	var entries []os.DirEntry
	if err == nil {
		entries, err = s.spending.dir.list()
	}
	for _, entry := range entries {
		if name := store.RecordName(entry.Name()); name.Period() != "" {
			names = append(names, name)
		}
	}
	return names, unlessMissing(err)
}

// DeleteRecords implements [store.Spending].
func (s *Store) DeleteRecords(ctx context.Context, names ...store.RecordName) error {
	return s.spending.locked(ctx, func() (err error) {
		for _, name := range names {
			err = errors.Join(err, s.spending.delete(name))
		}
		return err
	})
}

// Time implements [store.Spending].
func (s *Store) Time(context.Context) (time.Time, error) { return time.UnixMicro(int64(s.wall())), nil }

func unlessMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (e *encoder) sum(n int64) { e.uvarint(uint64(n)) }

func (d *decoder) sum() int64 {
	n := d.uvarint()
	d.require(n <= store.MaxAmount)
	return int64(n)
}

func (e *encoder) amounts(amounts ...store.Amount) {
	for _, a := range amounts {
		e.sum(a.Money)
		e.sum(a.Tokens)
	}
}

func (d *decoder) amounts(amounts ...*store.Amount) {
	for _, a := range amounts {
		a.Money, a.Tokens = d.sum(), d.sum()
	}
}

// encodeAccount returns a body that follows room for its header, as does encodeDay.
func encodeAccount(a *accounting.Account) []byte {
	e := encoder{b: make([]byte, headerSize, 512)}
	e.text(a.Name)
	e.amounts(a.Cap, a.Spent, a.Estimated)
	e.count(len(a.Leases))
	for _, l := range a.Leases {
		e.fixed(uint64(l.ID))
		e.uvarint(l.Seq)
		e.time(l.Renewed)
		e.amounts(l.Reserved, l.Waiting)
	}
	return e.b
}

func decodeAccount(body []byte, a *accounting.Account) error {
	d := decoder{b: body}
	d.text(&a.Name)
	d.amounts(&a.Cap, &a.Spent, &a.Estimated)
	a.Leases = make([]accounting.Lease, d.upTo(d.left()))
	for i := range a.Leases {
		l := &a.Leases[i]
		l.ID, l.Seq, l.Renewed = store.ID(d.fixed()), d.uvarint(), d.time()
		d.amounts(&l.Reserved, &l.Waiting)
	}
	return d.end()
}

func encodeDay(day accounting.Day) []byte {
	e := encoder{b: slices.Grow(make([]byte, headerSize), 64*len(day))}
	e.count(len(day))
	for key, counts := range day {
		e.text(key.Provider)
		e.text(key.Model)
		e.text(key.Budget)
		for _, n := range counts {
			e.sum(n)
		}
	}
	return e.b
}

func decodeDay(body []byte, day accounting.Day) error {
	d := decoder{b: body}
	for range d.upTo(d.left()) {
		key, counts := store.UsageKey{}, new(store.Counts)
		d.text(&key.Provider)
		d.text(&key.Model)
		d.text(&key.Budget)
		for i := range counts {
			counts[i] = d.sum()
		}
		day[key] = counts
	}
	return d.end()
}
