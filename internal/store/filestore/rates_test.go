package filestore

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/store"
)

// debtOf charges a rate, and returns its debt of requests.
func debtOf(t *testing.T, s *Store, key store.Key, charge time.Duration) time.Duration {
	t.Helper()
	waits, err := s.SyncRates(t.Context(), []store.RateRequest{{Key: key, Settle: store.Refill{Requests: charge}, Demands: make([]store.RateDemand, 1)}})
	require.NoError(t, err)
	return waits[0][0].Requests
}

// ratesAt returns a Store whose clock reads *now, and the path of its file of rates.
func ratesAt(t *testing.T, now *time.Time) (*Store, string) {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "state")
	s := New(Config{Dir: dir, Now: func() time.Time { return *now }})
	t.Cleanup(func() { assert.NoError(t, s.Close()) })
	return s, filepath.Join(dir, ratesName)
}

func TestFileOfRatesGoesWhenAllAreFull(t *testing.T) {
	now := time.Now()
	s, path := ratesAt(t, &now)
	debtOf(t, s, 1, 3*time.Minute)
	debtOf(t, s, 3, time.Second)

	now = now.Add(2 * time.Minute)
	require.NoError(t, s.Prune(t.Context()))
	assert.Equal(t, time.Minute, debtOf(t, s, 1, 0))

	now = now.Add(2 * time.Minute)
	require.NoError(t, s.Prune(t.Context()))
	assert.NoFileExists(t, path)
}

func TestFullBlockOfRatesGivesUpTheLeastDebt(t *testing.T) {
	now := time.Now()
	s, _ := ratesAt(t, &now)
	key := func(i int) store.Key { return store.Key(2*i*rateBlocks + 1) }
	const entries = rateBlockSize / rateEntrySize
	for i := range entries + 1 {
		debtOf(t, s, key(i), time.Duration(100-i)*time.Second)
	}
	assert.Equal(t, 100*time.Second, debtOf(t, s, key(0), 0))
	assert.Equal(t, (100-entries)*time.Second, debtOf(t, s, key(entries), 0))
	assert.Zero(t, debtOf(t, s, key(entries-1), 0))
}

func TestDamagedRatesStartFullAndNewerOnesStay(t *testing.T) {
	now := time.Now()
	s, path := ratesAt(t, &now)
	debtOf(t, s, 1, time.Minute)
	require.NoError(t, os.WriteFile(path, []byte("not a table"), 0o600))
	assert.Equal(t, time.Second, debtOf(t, s, 1, time.Second))

	require.NoError(t, os.WriteFile(path, le.AppendUint32([]byte(ratesMagic), formatVersion+1), 0o600))
	_, err := s.SyncRates(t.Context(), []store.RateRequest{{Key: 1}})
	require.ErrorIs(t, err, store.ErrNewerFormat)
	require.NoError(t, s.Prune(t.Context()))
	assert.FileExists(t, path)
}
