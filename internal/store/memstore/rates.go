package memstore

import (
	"context"

	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/internal/store/ledger"
)

// rates holds the records of the rates whose buckets are not full.
type rates struct {
	records map[store.Key]store.RateRecord
	pruneAt int // the number of records at which they are next pruned
}

// SyncRates implements [store.Rates]. It never fails.
func (s *Store) SyncRates(_ context.Context, requests []store.RateRequest) ([][]store.Refill, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	wall := s.wall()
	if len(s.rates.records) >= s.rates.pruneAt {
		s.rates.prune(wall)
	}
	waits := make([][]store.Refill, len(requests))
	for i := range requests {
		request := &requests[i]
		record := s.rates.records[request.Key]
		waits[i] = ledger.Draw(&record, request, wall)
		s.rates.records[request.Key] = record
	}
	return waits, nil
}

// prune drops the records of full buckets. It copies the others, since a map does not shrink.
func (r *rates) prune(wall store.Time) {
	kept := make(map[store.Key]store.RateRecord)
	for key, record := range r.records {
		if !ledger.AdvanceRate(&record, wall) {
			kept[key] = record
		}
	}
	r.records, r.pruneAt = kept, max(1024, 2*len(kept))
}
