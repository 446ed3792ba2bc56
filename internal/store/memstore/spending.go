package memstore

import (
	"context"
	"maps"
	"slices"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/accounting"
)

// spending holds a Store's records of budgets and usage, under its lock.
type spending struct {
	accounts map[store.RecordName]accounting.Account
	days     map[store.RecordName]accounting.Day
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

// DeleteRecord implements [store.Spending].
func (s *Store) DeleteRecord(_ context.Context, name store.RecordName) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.accounts, name)
	delete(s.days, name)
	return nil
}
