package env

import (
	"errors"
	"fmt"
	"strings"
)

// A Share is a part of a whole, from 0 up to but not including 1.
type Share float64

// String returns a percentage such as "20%", or "" for none.
func (s Share) String() string {
	if s == 0 {
		return ""
	}
	return fmt.Sprintf("%.6g%%", 100*float64(s))
}

// ParseShare reads a percentage such as 20%, or a fraction such as 0.2. A bare 20 or 1 is an
// error, since 1 could mean a hundredth or all.
func ParseShare(text string) (Share, error) {
	number, percent := strings.CutSuffix(strings.ToLower(Clean(text)), "%")
	n, err := parseAmount(strings.TrimSpace(number))
	if percent {
		n /= 100
	}
	switch {
	case err != nil:
		return 0, fmt.Errorf("%w: want a share such as 20%% or 0.2", err)
	case n >= 1 && percent:
		return 0, errors.New("too large: want a share below 100%, such as 20%")
	case n >= 1:
		return 0, fmt.Errorf("%w: want a share such as 20%% or 0.2", errAmbiguous)
	}
	return Share(n), nil
}
