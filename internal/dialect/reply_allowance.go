package dialect

import (
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
)

// The headers in which Claude's and Codex's subscriptions state their windows, in canonical
// case. Neither vendor documents them, so a window with a missing or odd value is left out.
const (
	claudePrefix, claudeUsed = "Anthropic-Ratelimit-Unified-", "-Utilization"
	codexPrefix, codexUsed   = "X-Codex-", "-Used-Percent"
)

const (
	// MaxAllowances is the most windows that are read from one response.
	MaxAllowances = 6

	maxAllowanceName = 40 // bytes

	// A window may be overdrawn up to mostUsed. A larger share is more likely in another unit.
	mostUsed = 2

	// A reset may be up to resetSlack further off than the window is long, since it is rounded.
	resetSlack = time.Hour
)

// An Allowance is a window of a subscription, such as five hours or a week. The provider
// states what share of it is used, but not its size.
type Allowance struct {
	Name   string // such as "5h" or "7d_oi"; only lower-case letters, digits, '_' and '-'
	Length time.Duration
	Used   float64       // from 0 to 1
	Reset  time.Duration // from the request's departure until the window ends; positive
}

// ReadAllowances returns the windows that a response's headers state, in order of name. Of more
// than [MaxAllowances] it keeps the fullest. The request left at sent and the headers came at now.
func ReadAllowances(h http.Header, sent, now time.Time) []Allowance {
	var all []Allowance
	for name := range h {
		if a, ok := readAllowance(name, clock{h, sent, now}); ok && a.plausible() {
			a.Used = min(a.Used, 1)
			all = append(all, a)
		}
	}
	if len(all) == 0 || isCached(h) {
		return nil
	}
	// Of two with one name, the fuller comes first and is kept.
	byName := func(a, b Allowance) int { return cmp.Or(strings.Compare(a.Name, b.Name), cmp.Compare(b.Used, a.Used)) }
	slices.SortFunc(all, byName)
	all = slices.CompactFunc(all, func(a, b Allowance) bool { return a.Name == b.Name })
	if len(all) > MaxAllowances {
		slices.SortStableFunc(all, func(a, b Allowance) int { return cmp.Compare(b.Used, a.Used) })
		all = all[:MaxAllowances]
		slices.SortFunc(all, byName)
	}
	return all
}

// readAllowance reads the window whose use the named header states, if it is such a header.
func readAllowance(header string, clk clock) (Allowance, bool) {
	if window, ok := between(header, claudePrefix, claudeUsed); ok {
		return readClaudeWindow(window, clk), true
	}
	if window, ok := between(header, codexPrefix, codexUsed); ok {
		return readCodexWindow(window, clk), true
	}
	return Allowance{}, false
}

// readClaudeWindow reads a window such as 5h or 7d_oi. One whose name starts with no length,
// such as paid overage, gets a Length of 0.
func readClaudeWindow(window string, clk clock) Allowance {
	stem, name := claudePrefix+window, strings.ToLower(window)
	length, _, _ := cutSpan(name, 0)
	reset := clk.untilUnix(first(clk.header, stem+"-Reset"))
	return Allowance{Name: name, Length: length.length, Used: parseCount(first(clk.header, stem+claudeUsed)), Reset: reset}
}

// readCodexWindow reads a window such as Primary or Spark-Secondary. It is named by its length,
// since the primary one is five hours on some plans and a week on others.
func readCodexWindow(window string, clk clock) Allowance {
	value := func(suffix string) string { return first(clk.header, codexPrefix+window+suffix) }
	reset := clk.untilUnix(value("-Reset-At"))
	if reset <= 0 {
		reset = scale(time.Second, parseCount(value("-Reset-After-Seconds")))
	}
	length := scale(time.Minute, parseCount(value("-Window-Minutes")))

	name := nameOfLength(length)
	if i := strings.LastIndexByte(window, '-'); i >= 0 {
		name += "_" + strings.ToLower(window[:i])
	}
	return Allowance{Name: name, Length: length, Used: parseCount(value(codexUsed)) / 100, Reset: reset}
}

// untilUnix returns the time until an instant in Unix seconds, or 0 if s is none.
func (c clock) untilUnix(s string) time.Duration {
	seconds := parseCount(s)
	if seconds < 0 {
		return 0
	}
	return c.until(time.Unix(int64(seconds), 0), time.Second).length
}

func nameOfLength(d time.Duration) string {
	switch {
	case d%day == 0:
		return fmt.Sprintf("%dd", d/day)
	case d%time.Hour == 0:
		return fmt.Sprintf("%dh", d/time.Hour)
	default:
		return fmt.Sprintf("%dm", d/time.Minute)
	}
}

func (a *Allowance) plausible() bool {
	const letters = "abcdefghijklmnopqrstuvwxyz0123456789_-"
	named := len(a.Name) <= maxAllowanceName && strings.Trim(a.Name, letters) == ""
	sized := a.Length >= time.Minute && a.Length <= month+day
	ends := a.Reset > 0 && a.Reset <= a.Length+resetSlack
	return named && sized && ends && a.Used >= 0 && a.Used <= mostUsed
}

func between(s, prefix, suffix string) (middle string, ok bool) {
	if middle, ok = strings.CutPrefix(s, prefix); !ok {
		return "", false
	}
	return strings.CutSuffix(middle, suffix)
}

// isCached reports whether the headers show that the response is a stored one.
func isCached(h http.Header) bool {
	for name, values := range h {
		if len(values) > 0 && fromCache(name, values[0]) {
			return true
		}
	}
	return false
}
