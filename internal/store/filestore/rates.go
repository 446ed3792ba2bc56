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

// The file of rates is a hash table, as that of origins is. Its first block holds the preamble
// and the time by which all its buckets are full. Blocks that were never written read as
// zeros, and take no room on most file systems.
const (
	ratesName  = "rates"
	ratesMagic = "PLra"

	rateBlocks    = 16384
	rateEntrySize = 32 // the Key, the record's time and its two debts
	rateBlockSize = 32 * rateEntrySize
)

// A rateTable is the open file. Only the holder of the lock uses it.
type rateTable struct {
	file
	fullAt store.Time
}

// SyncRates implements [store.Rates].
func (s *Store) SyncRates(ctx context.Context, requests []store.RateRequest) ([][]store.Refill, error) {
	waits := make([][]store.Refill, len(requests))
	err := s.locked(ctx, false, func() error {
		table, err := openRates(s.dir)
		if err != nil {
			return err
		}
		defer table.close()
		wall := s.wall()
		for i := range requests {
			waits[i], err = table.draw(&requests[i], wall)
			if err != nil {
				return unwritable(err)
			}
		}
		return nil
	})
	return waits, err
}

// pruneRates deletes the file once all its buckets are full.
func (s *Store) pruneRates(ctx context.Context) error {
	return s.locked(ctx, false, func() error {
		table, err := openRates(s.dir)
		if err != nil {
			return nil //nolint:nilerr // a file of a newer format stays, and so does one that cannot be opened
		}
		table.close()
		if left := table.fullAt.Sub(s.wall()); left <= 0 || left > 2*store.MaxRefill { // the second is damage
			_ = os.Remove(table.path) // or the next pruning does
		}
		return nil
	})
}

// openRates opens the table. A file that is new or damaged starts empty.
func openRates(dir directory) (*rateTable, error) {
	f, err := openFile(dir.path(ratesName), os.O_RDWR|os.O_CREATE)
	if err != nil {
		return nil, unwritable(err)
	}
	header := make([]byte, preambleSize+8)
	_, err = f.read(header, 0)
	if err == nil {
		err = checkPreamble(header, ratesMagic, f.path)
	}
	if errors.Is(err, errDamaged) {
		clear(header)
		err = errors.Join(f.truncate(0), f.write(appendPreamble(nil, ratesMagic), 0))
	}
	if err != nil {
		f.close()
		return nil, err
	}
	return &rateTable{f, store.Time(le.Uint64(header[preambleSize:]))}, nil
}

// draw applies a request to the entry of its rate.
func (t *rateTable) draw(request *store.RateRequest, wall store.Time) ([]store.Refill, error) {
	var block [rateBlockSize]byte
	start := int64(1+request.Key>>1%rateBlocks) * rateBlockSize // a Key's lowest bit is always set
	if _, err := t.read(block[:], start); err != nil {
		return nil, err
	}
	entry, record := findRate(block[:], request.Key, wall)
	waits := ledger.Draw(&record, request, wall)
	putRate(entry, request.Key, record)

	// The header goes first, so that a kill between the writes cannot get a debt pruned.
	if fullAt := wall.Add(record.Debt.Longest()); fullAt > t.fullAt {
		t.fullAt = fullAt
		if err := t.write(le.AppendUint64(nil, uint64(fullAt)), preambleSize); err != nil {
			return nil, err
		}
	}
	return waits, t.write(block[:], start)
}

// findRate returns a block's entry for a Key, and its record. For a Key that has none, that is
// the entry with the least debt. It also refills every entry, which frees those that are full.
func findRate(block []byte, key store.Key, wall store.Time) (found []byte, own store.RateRecord) {
	least := store.MaxRefill + 1
	for entry := range slices.Chunk(block, rateEntrySize) {
		its := store.Key(le.Uint64(entry))
		record := store.RateRecord{
			At:   store.Time(le.Uint64(entry[8:])),
			Debt: store.Refill{Requests: time.Duration(le.Uint64(entry[16:])), Tokens: time.Duration(le.Uint64(entry[24:]))},
		}
		ledger.AdvanceRate(&record, wall)
		putRate(entry, its, record)
		switch debt := record.Debt.Longest(); {
		case its == key:
			found, own, least = entry, record, 0
		case debt < least:
			found, least = entry, debt
		}
	}
	return found, own
}

// putRate writes an entry, or zeros for a rate whose buckets are full.
func putRate(entry []byte, key store.Key, record store.RateRecord) {
	if record.Debt == (store.Refill{}) {
		clear(entry)
		return
	}
	le.PutUint64(entry, uint64(key))
	le.PutUint64(entry[8:], uint64(record.At))
	le.PutUint64(entry[16:], uint64(record.Debt.Requests))
	le.PutUint64(entry[24:], uint64(record.Debt.Tokens))
}
