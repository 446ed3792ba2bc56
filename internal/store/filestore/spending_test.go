package filestore

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/rig/storetest"
	"github.com/paceline-go/paceline/internal/store"
)

func withSpendingFixture(t *testing.T) *Store {
	t.Helper()
	dir := stateDir(t)
	require.NoError(t, os.Mkdir(dir, dirMode))
	require.NoError(t, os.CopyFS(filepath.Join(dir, spendingName), os.DirFS(filepath.Join("..", "..", "..", "testdata", "spending-v1"))))
	return open(t, Config{Dir: dir, Now: func() time.Time { return storetest.Start }})
}

func TestOpensSpendingVersion1(t *testing.T) {
	storetest.CheckSpendingFixture(t, withSpendingFixture(t))
}

func TestDamagedSpendingIsLeftAlone(t *testing.T) {
	for name, tt := range map[string]struct {
		change func([]byte) []byte
		want   error
	}{
		"empty":   {func([]byte) []byte { return nil }, store.ErrDamaged},
		"cut":     {func(b []byte) []byte { return b[:len(b)-1] }, store.ErrDamaged},
		"zeros":   {func(b []byte) []byte { return make([]byte, len(b)) }, store.ErrDamaged},
		"one bit": {func(b []byte) []byte { b[len(b)/2] ^= 1; return b }, store.ErrDamaged},
		"newer":   {func(b []byte) []byte { b[4] = 2; return b }, store.ErrNewerFormat},
	} {
		t.Run(name, func(t *testing.T) {
			s, left := withSpendingFixture(t), make(map[string][]byte)
			for _, record := range storetest.SpendingFixture {
				path := s.spending.dir.path(string(record))
				edit(t, path, tt.change)
				left[path] = slices.Clone(readFile(t, path))
			}
			storetest.CheckUnusableSpending(t, s, tt.want, func() {
				for path, content := range left {
					assert.Equal(t, string(content), string(readFile(t, path)))
				}
			})
		})
	}
}

func TestReadingSpendingMakesNoFile(t *testing.T) {
	dir := stateDir(t)
	s := open(t, Config{Dir: dir})
	_, err := s.ListRecords(t.Context())
	require.NoError(t, err)
	balances, err := s.Balances(t.Context(), storetest.SpendingFixture[:1])
	require.NoError(t, err)
	assert.Equal(t, []store.Balance{{}}, balances)
	assert.NoDirExists(t, dir)
}

func TestARecordWithManyLeases(t *testing.T) {
	s := open(t, Config{Dir: stateDir(t), Now: new(clock).now})
	for id := range store.ID(400) { // their leases fill more than a page
		res, err := s.SyncBudgets(t.Context(), &store.BudgetRequest{ID: id + 1, Updates: []store.BudgetUpdate{storetest.BudgetUpdate("a", 1, 0, 1)}})
		require.NoError(t, err)
		require.Equal(t, store.Balance{Name: "a", Reserved: store.Amount{Tokens: int64(id + 1)}}, res.Balances[0])
	}
}

// Pages of one file reach the disk in any order, so a record of several must never be
// changed in place.
func TestALargeRecordIsReplacedWhole(t *testing.T) {
	s := open(t, Config{Dir: stateDir(t), Now: new(clock).now})
	name := store.UsageRecord("2030-03-04")
	var rows []store.UsageRow
	for i := range 200 {
		rows = append(rows, store.UsageRow{UsageKey: store.UsageKey{Provider: "acme", Model: fmt.Sprint("a model ", i)}})
	}
	_, err := s.AddUsage(t.Context(), name, rows)
	require.NoError(t, err)
	path, old := s.spending.dir.path(string(name)), filepath.Join(t.TempDir(), "old")
	require.NoError(t, os.Link(path, old))
	before := readFile(t, old)
	require.Greater(t, len(before), pageSize)

	_, err = s.AddUsage(t.Context(), name, []store.UsageRow{{UsageKey: store.OtherModels}})
	require.NoError(t, err)
	assert.Equal(t, before, readFile(t, old))
	rows, err = s.Usage(t.Context(), name)
	require.NoError(t, err)
	assert.Len(t, rows, 201)
}

func TestOldNotesAreDeleted(t *testing.T) {
	s := open(t, Config{Dir: stateDir(t)})
	require.NoError(t, s.PutNote(t.Context(), 7, []byte("text")))
	require.NoError(t, s.DeleteNotes(t.Context(), time.Now().Add(time.Hour)))
	note, err := s.Note(t.Context(), 7, false)
	require.NoError(t, err)
	assert.Nil(t, note)
}
