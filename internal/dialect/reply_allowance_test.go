package dialect

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func epochIn(d time.Duration) string { return fmt.Sprint(noon.Add(d).Unix()) }

func claudeWindow(name, used, reset string) []string {
	const prefix = "anthropic-ratelimit-unified-"
	return []string{prefix + name + "-utilization: " + used, prefix + name + "-reset: " + reset}
}

func codexWindow(name, percent, minutes, reset string) []string {
	prefix := "x-codex-" + name
	return []string{prefix + "-used-percent: " + percent, prefix + "-window-minutes: " + minutes, prefix + "-reset-at: " + reset}
}

func TestReadAllowances(t *testing.T) {
	const hour = time.Hour
	soon := epochIn(hour)
	for name, tt := range map[string]struct {
		header [][]string
		want   []Allowance
	}{
		"Claude": {
			[][]string{
				claudeWindow("7d_oi", "0.07", epochIn(3*day)), claudeWindow("7d", "0.5", epochIn(2*day)), claudeWindow("5h", "0.42", soon),
				claudeWindow("overage", "0.9", soon), {"anthropic-ratelimit-unified-overage-status: rejected"},
			},
			[]Allowance{{"5h", 5 * hour, 0.42, hour}, {"7d", week, 0.5, 2 * day}, {"7d_oi", week, 0.07, 3 * day}},
		},
		"Codex": {
			[][]string{codexWindow("primary", "12.5", "300", soon), codexWindow("secondary", "100", "10080", epochIn(day))},
			[]Allowance{{"5h", 5 * hour, 0.125, hour}, {"7d", week, 1, day}},
		},
		"Codex with only a week, and a further limit": {
			[][]string{codexWindow("primary", "3", "10080", soon), codexWindow("secondary", "0", "0", ""), codexWindow("spark-primary", "50", "90", soon)},
			[]Allowance{{"7d", week, 0.03, hour}, {"90m_spark", 90 * minute, 0.5, hour}},
		},
		"Codex with no time of day": {
			[][]string{codexWindow("primary", "0", "300", ""), {"x-codex-primary-reset-after-seconds: 600"}},
			[]Allowance{{"5h", 5 * hour, 0, 10 * minute}},
		},
		"two of one name": {
			[][]string{codexWindow("primary", "10", "300", soon), codexWindow("secondary", "20", "300", soon)},
			[]Allowance{{"5h", 5 * hour, 0.2, hour}},
		},
		"overdrawn": {[][]string{claudeWindow("5h", "1.04", soon)}, []Allowance{{"5h", 5 * hour, 1, hour}}},

		"none":                      {},
		"a percentage for a share":  {header: [][]string{claudeWindow("5h", "42", soon)}},
		"no numbers":                {header: [][]string{claudeWindow("5h", "NaN", soon), claudeWindow("7d", "-0.1", soon), codexWindow("primary", "", "300", soon)}},
		"no reset":                  {header: [][]string{claudeWindow("5h", "0.9", ""), codexWindow("primary", "90", "300", "soon")}},
		"a reset that has passed":   {header: [][]string{claudeWindow("5h", "0.9", epochIn(-minute))}},
		"a reset beyond its window": {header: [][]string{claudeWindow("5h", "0.9", epochIn(day))}},
		"no length":                 {header: [][]string{codexWindow("primary", "90", "", soon), codexWindow("secondary", "90", "9e99", soon)}},
		"odd names":                 {header: [][]string{claudeWindow("5h`x`y", "0.9", soon), claudeWindow("5h_"+strings.Repeat("x", 40), "0.9", soon)}},
		"cached":                    {header: [][]string{claudeWindow("5h", "0.9", soon), {"Age: 30"}}},
	} {
		t.Run(name, func(t *testing.T) {
			var lines []string
			for _, window := range tt.header {
				lines = append(lines, window...)
			}
			assert.Equal(t, tt.want, ReadAllowances(header(lines...), noon, noon.Add(2*sec)))
		})
	}
}

func TestTheFullestAllowancesAreKept(t *testing.T) {
	var lines []string
	for days := 1; days <= 9; days++ {
		lines = append(lines, claudeWindow(fmt.Sprint(days, "d"), fmt.Sprint("0.", days), epochIn(time.Hour))...)
	}
	got := ReadAllowances(header(lines...), noon, noon)
	require.Len(t, got, 6)
	assert.Equal(t, "4d", got[0].Name)
	assert.Equal(t, "9d", got[5].Name)
}

func FuzzAllowances(f *testing.F) {
	f.Add(strings.Join(append(claudeWindow("7d_oi", "0.4", epochIn(day)), codexWindow("a-primary", "12", "300", epochIn(minute))...), "\n"))
	f.Fuzz(func(t *testing.T, lines string) {
		for _, a := range ReadAllowances(header(strings.Split(lines, "\n")...), noon, noon) {
			require.Regexp(t, `^[a-z0-9_-]{2,40}$`, a.Name)
			require.True(t, 0 <= a.Used && a.Used <= 1, a)
			require.True(t, 0 < a.Reset && a.Reset <= 32*day, a)
		}
	})
}
