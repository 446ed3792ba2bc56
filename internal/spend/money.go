package spend

import (
	"errors"
	"math"
	"strconv"
	"strings"

	"github.com/paceline-go/paceline/internal/store"
)

// dollar is in the unit of store.Amount.Money.
const dollar = 1e9

// Money returns dollars in billionths. No positive sum becomes zero, which means no cap.
func Money(dollars float64) (int64, error) {
	switch {
	case dollars < 0 || math.IsNaN(dollars) || math.IsInf(dollars, 0):
		return 0, errors.New("want a finite number that is not negative")
	case dollars == 0:
		return 0, nil
	}
	return int64(max(1, min(math.Round(dollars*dollar), store.MaxAmount))), nil
}

// Dollars is the inverse of [Money].
func Dollars(money int64) float64 { return float64(money) / dollar }

// FormatDollars returns a sum in cents, such as "$12.35", or one under a dollar to three
// significant digits, such as "$0.000125".
func FormatDollars(dollars float64) string {
	const cents, finest = 2, 9
	places := cents
	for scaled := dollars; 0 < scaled && scaled < 1 && places < finest; scaled *= 10 {
		places++
	}
	text := strconv.FormatFloat(dollars, 'f', places, 64)
	inCents := len(text) - (places - cents)
	return "$" + text[:inCents] + strings.TrimRight(text[inCents:], "0")
}
