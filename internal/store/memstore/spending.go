package memstore

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/accounting"
)

// spending holds a Store's records of budgets and usage, under its lock.
type spending struct {
	accounts map[store.RecordName]accounting.Account
	days     map[store.RecordName]accounting.Day
	notes    map[store.NoteKey]note
}

type note struct {
	text []byte
	put  store.Time
}

// SyncBudgets implements [store.Spending].
func (s *Store) SyncBudgets(_ context.Context, req *store.BudgetRequest) (store.BudgetResult, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.accounts == nil {
		s.accounts = make(map[store.RecordName]accounting.Account)
	}
	accounts := make([]accounting.Account, len(req.Updates))
	for i := range accounts {
		accounts[i] = s.accounts[req.Updates[i].Record]
	}
	res := accounting.Sync(accounts, req, s.wall())
	for i := range accounts {
		if accounts[i].Name != "" {
			s.accounts[req.Updates[i].Record] = accounts[i]
		}
	}
	return res, nil
}

// Balances implements [store.Spending].
func (s *Store) Balances(_ context.Context, budgets []store.RecordName) ([]store.Balance, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	balances := make([]store.Balance, len(budgets))
	for i, name := range budgets {
		account := s.accounts[name]
		balances[i] = account.Balance(s.wall())
	}
	return balances, nil
}

// AddUsage implements [store.Spending].
func (s *Store) AddUsage(_ context.Context, day store.RecordName, rows []store.UsageRow) (first bool, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.days == nil {
		s.days = make(map[store.RecordName]accounting.Day)
	}
	first = s.days[day] == nil
	if first {
		s.days[day] = accounting.Day{}
	}
	s.days[day].AddRows(rows)
	return first, nil
}

// Usage implements [store.Spending].
func (s *Store) Usage(_ context.Context, day store.RecordName) ([]store.UsageRow, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.days[day].Rows(), nil
}

// ListRecords implements [store.Spending].
func (s *Store) ListRecords(context.Context) ([]store.RecordName, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.AppendSeq(slices.Collect(maps.Keys(s.accounts)), maps.Keys(s.days)), nil
}

// DeleteRecords implements [store.Spending].
func (s *Store) DeleteRecords(_ context.Context, names ...store.RecordName) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range names {
		delete(s.accounts, name)
		delete(s.days, name)
	}
	return nil
}

// Time implements [store.Spending].
func (s *Store) Time(context.Context) (time.Time, error) { return time.UnixMicro(int64(s.wall())), nil }

// PutNote implements [store.Spending].
func (s *Store) PutNote(_ context.Context, key store.NoteKey, text []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.notes == nil {
		s.notes = make(map[store.NoteKey]note)
	}
	s.notes[key] = note{slices.Clone(text), s.wall()}
	return nil
}

// Note implements [store.Spending].
func (s *Store) Note(_ context.Context, key store.NoteKey, take bool) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	n := s.notes[key]
	if take {
		delete(s.notes, key)
	}
	return slices.Clone(n.text), nil
}

// DeleteNotes implements [store.Spending].
func (s *Store) DeleteNotes(_ context.Context, before time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.notes, func(_ store.NoteKey, n note) bool { return n.put < store.At(before) })
	return nil
}
