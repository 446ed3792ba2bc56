package dialect

import (
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"
)

const (
	day   = 24 * time.Hour
	week  = 7 * day
	month = 30 * day

	maxWait   = 366 * day // longer waits are cut to this, so that sums cannot overflow
	maxNumber = 1e15      // anything larger is a placeholder for "no limit"
)

// first is Header.Get for a name that is already canonical.
func first(h http.Header, name string) string {
	if values := h[name]; len(values) > 0 {
		return strings.TrimSpace(values[0])
	}
	return ""
}

// parseNumber reads a decimal number that is not negative.
func parseNumber(s string) (float64, bool) {
	if s == "" || !isDigit(s[0]) {
		return 0, false
	}
	var whole int64
	for i := range len(s) {
		if !isDigit(s[i]) || i == 15 {
			n, err := strconv.ParseFloat(s, 64)
			return n, err == nil && !strings.ContainsAny(s, "xX_")
		}
		whole = whole*10 + int64(s[i]-'0')
	}
	return float64(whole), true
}

// parseCount reads a limit or a remainder, and gives -1 for anything else.
func parseCount(s string) float64 {
	n, ok := parseNumber(s)
	if !ok {
		// A proxy may join repeated headers, and early IETF drafts append policies.
		if head, _, found := strings.Cut(s, ", "); found {
			n, ok = parseNumber(head)
		}
	}
	if !ok || n > maxNumber {
		return -1
	}
	return n
}

// A span is a length of time and the step in which it was written.
type span struct{ length, grain time.Duration }

func longer(a, b span) span {
	if b.length > a.length {
		return b
	}
	return a
}

func scale(unit time.Duration, n float64) time.Duration {
	return time.Duration(math.Round(min(n*float64(unit), float64(maxWait))))
}

// cutSpan reads a length of time from the start of s: "2m59.5s", "1 minute and
// 5 seconds" or, unless bare is 0, a number in that unit.
func cutSpan(s string, bare time.Duration) (sp span, rest string, ok bool) {
	for rest = s; ; {
		digits, places := countDigits(s), 0
		if fraction, ok := strings.CutPrefix(s[digits:], "."); ok {
			places = countDigits(fraction)
			if places > 0 {
				digits += 1 + places
			}
		}
		n, isNumber := parseNumber(s[:digits])
		if !isNumber {
			return sp, rest, ok
		}
		unit, after := cutUnit(strings.TrimPrefix(s[digits:], " "))
		if unit == 0 {
			if ok || bare == 0 {
				return sp, rest, ok
			}
			unit, after = bare, s[digits:]
		}
		sp.length = min(sp.length+scale(unit, n), maxWait)
		for sp.grain = unit; places > 0 && sp.grain > 1; places-- {
			sp.grain /= 10
		}
		rest, ok = after, true
		if rest == "" {
			return sp, rest, ok
		}
		s = strings.TrimPrefix(strings.TrimPrefix(rest, " "), "and ")
	}
}

func countDigits(s string) (n int) {
	for n < len(s) && isDigit(s[n]) {
		n++
	}
	return n
}

// cutUnit gives 0 if s does not start with a unit of time.
func cutUnit(s string) (unit time.Duration, rest string) {
	n := 0
	for n < len(s) && ('a' <= s[n] && s[n] <= 'z' || s[n] >= 0x80) {
		n++
	}
	switch s[:n] {
	case "ns":
		unit = time.Nanosecond
	case "us", "µs":
		unit = time.Microsecond
	case "ms", "millisecond", "milliseconds":
		unit = time.Millisecond
	case "s", "sec", "secs", "second", "seconds":
		unit = time.Second
	case "m", "min", "mins", "minute", "minutes":
		unit = time.Minute
	case "h", "hr", "hrs", "hour", "hours":
		unit = time.Hour
	case "d", "day", "days":
		unit = day
	case "week", "weeks":
		unit = week
	case "month", "months":
		unit = month
	}
	return unit, s[n:]
}

// A clock turns a server's instants into lengths of time.
type clock struct {
	header    http.Header
	sent, now time.Time
}

// until counts from when the request was sent. If the response's Date shows
// that the two clocks differ, it goes by the server's.
func (c clock) until(t time.Time, grain time.Duration) span {
	const slack = time.Second + 250*time.Millisecond // Date is rounded down, and travels
	from := c.sent
	if value := first(c.header, "Date"); value != "" {
		if date, err := http.ParseTime(value); err == nil && (date.After(c.now) || date.Before(c.sent.Add(-slack))) {
			from, grain = date.Add(c.sent.Sub(c.now)), grain+time.Second
		}
	}
	return span{min(max(t.Sub(from), -maxWait), maxWait), grain}
}

// parse reads every way of saying "when": seconds, a duration, an epoch time in
// seconds or milliseconds, or a date. at is zero unless s names an instant.
func (c clock) parse(s string) (sp span, at time.Time, ok bool) {
	if s == "" {
		return span{}, at, false
	}
	grain := time.Second
	if n, isNumber := parseEpoch(s); isNumber {
		if n < 1e12 {
			n *= 1000
		} else {
			grain = time.Millisecond
		}
		at = time.UnixMilli(int64(math.Ceil(n)))
	} else if sp, rest, ok := cutSpan(s, time.Second); ok && (rest == "" || strings.HasPrefix(rest, ", ")) {
		return sp, at, true
	} else if at, ok = parseDate(s); !ok {
		return span{}, at, false
	}
	return c.until(at, grain), at, true
}

func parseEpoch(s string) (float64, bool) {
	if len(s) < 10 || !isDigit(s[9]) || s[4] == '-' {
		return 0, false
	}
	n, ok := parseNumber(s)
	return n, ok && 1e9 <= n && n <= maxNumber
}

func parseDate(s string) (time.Time, bool) {
	t, err := time.Parse(time.RFC3339, s)
	if err != nil {
		t, err = http.ParseTime(s)
	}
	return t, err == nil
}
