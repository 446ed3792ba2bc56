package spend_test

import (
	"math"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
)

func TestMoney(t *testing.T) {
	for dollars, want := range map[float64]int64{0: 0, 0.1 + 0.2: 3e8, 4.35: 435e7, 1e-12: 1, math.MaxFloat64: store.MaxAmount} {
		got, err := spend.Money(dollars)
		require.NoError(t, err)
		assert.Equal(t, want, got, dollars)
	}
	for dollars, want := range map[float64]string{
		0: "$0.00", 5: "$5.00", 1234.56789: "$1234.57", 0.5: "$0.50", 0.99996: "$1.00", 0.123456: "$0.123", 0.01254: "$0.0125", 125e-9: "$0.000000125",
	} {
		assert.Equal(t, want, spend.FormatDollars(dollars))
	}
}

func TestPeriodsAreInUTC(t *testing.T) {
	at := time.Date(2026, time.December, 31, 20, 0, 0, 0, time.FixedZone("", -5*3600))
	for per, want := range map[spend.Period][2]string{
		spend.Forever: {"all", "0001-01-01"}, spend.Day: {"2027-01-01", "2027-01-02"}, spend.Month: {"2027-01", "2027-02-01"},
	} {
		name, end := per.At(at)
		assert.Equal(t, want, [2]string{name, end.Format(time.DateOnly)})
	}
}

func TestNamesThatCannotBeStoredStillDiffer(t *testing.T) {
	names := make(map[string]bool)
	for _, name := range []string{strings.Repeat("x", 999) + "a", strings.Repeat("x", 999) + "b", "\xff", "\xfe"} {
		b, err := spend.NewBudget(name, 1, 0, spend.Day)
		require.NoError(t, err)
		assert.LessOrEqual(t, len(b.Name), store.MaxName)
		names[b.Name] = true
	}
	assert.Len(t, names, 4)
}

func TestNestKeepsTheLowerCaps(t *testing.T) {
	outer := []spend.Budget{{Name: "a", Cap: store.Amount{Money: 5}}}
	got := spend.Nest(outer, spend.Budget{Name: "a", Cap: store.Amount{Money: 9, Tokens: 7}}, spend.Budget{Name: "a", Per: spend.Day})
	assert.Equal(t, []spend.Budget{{Name: "a", Cap: store.Amount{Money: 5, Tokens: 7}}, {Name: "a", Per: spend.Day}}, got)
	assert.Zero(t, outer[0].Cap.Tokens)
}
