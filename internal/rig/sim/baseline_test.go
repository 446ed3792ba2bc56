package sim

import (
	"flag"
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/jitter"
)

var (
	update = flag.Bool("update", false, "measure the bounds in testdata anew")
	luck   = flag.Uint64("luck", 0, "seed of the jitter of retries")
)

// simulate runs a simulation in virtual time, with seeded jitter. On one processor goroutines run
// in nearly the same order each time, so it nearly always ends the same. Both settings are the
// process's, so no test that calls it may be parallel.
func simulate(t *testing.T, luck uint64, run func(t *testing.T)) {
	t.Helper()
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	defer jitter.Seed(luck)()
	synctest.Test(t, run)
}

// Any change to the code may change the luck of a play. So a case's bound is the worst of
// spreadPlays plays with other luck, moved out by their range and by the baseline's slack.
const spreadPlays = 6

const baselineHead = `# The worst that each case may score, in percent. For the meaning of the columns, see %[1]s.
# Each bound is the worst of %[2]d plays, moved out by their range and a fixed slack.
# To measure them anew: go test ./internal/rig/sim -run '%[1]s$' -update
#
# case                                             used refused   lost
`

// A trial is a case with a bound.
type trial struct {
	name string // with no spaces
	play func(t *testing.T, luck uint64) score
}

// A baseline is a file of bounds.
type baseline struct {
	file  string
	slack score
}

// check plays each trial once, and holds it to its bound. With -update it rewrites the bounds.
func (b baseline) check(t *testing.T, trials []trial) {
	t.Helper()
	switch {
	case *seed != defaultSeed:
		t.Skip("the bounds are for the default seed")
	case testing.Short() && !*update:
		t.Skip("takes some seconds")
	}
	bounds := b.read(t)
	if *update {
		b.update(t, trials, bounds)
		return
	}
	assert.Len(t, bounds, len(trials), "the cases have changed; run with -update")
	for _, c := range trials {
		t.Run(c.name, func(t *testing.T) {
			bound, ok := bounds[c.name]
			require.True(t, ok, "no bound; run with -update")
			s := c.play(t, *luck)
			t.Log(s)
			assert.True(t, s.meets(bound), "%v; the bound is %v", s, bound)
		})
	}
}

// measure returns a trial's bound.
func (b baseline) measure(t *testing.T, c trial) score {
	t.Helper()
	worst := c.play(t, 1)
	best := worst
	for luck := uint64(2); luck <= spreadPlays; luck++ {
		s := c.play(t, luck)
		best, worst = better(best, s), worse(worst, s)
	}
	t.Logf("%s: from %v to %v", c.name, best, worst)
	return score{
		used:    worst.used - (best.used - worst.used) - b.slack.used,
		refused: worst.refused + (worst.refused - best.refused) + b.slack.refused,
		lost:    worst.lost + (worst.lost - best.lost) + b.slack.lost,
	}
}

// update measures the trials that -run selects, and keeps the bounds of the others.
func (b baseline) update(t *testing.T, trials []trial, bounds map[string]score) {
	t.Helper()
	text := fmt.Appendf(nil, baselineHead, t.Name(), spreadPlays)
	for _, c := range trials {
		t.Run(c.name, func(t *testing.T) { bounds[c.name] = b.measure(t, c) })
		if s, ok := bounds[c.name]; ok {
			text = fmt.Appendf(text, "%-48s %6.1f %7.1f %6.2f\n", c.name, 100*s.used, 100*s.refused, 100*s.lost)
		}
	}
	require.NoError(t, os.WriteFile(b.file, text, 0o644))
}

func (b baseline) read(t *testing.T) map[string]score {
	t.Helper()
	data, err := os.ReadFile(b.file)
	require.NoError(t, err)
	bounds := make(map[string]score)
	for line := range strings.Lines(string(data)) {
		if strings.HasPrefix(line, "#") {
			continue
		}
		var (
			name string
			s    score
		)
		_, err := fmt.Sscan(line, &name, &s.used, &s.refused, &s.lost)
		require.NoError(t, err, line)
		bounds[name] = score{s.used / 100, s.refused / 100, s.lost / 100}
	}
	return bounds
}

func trialName(words string) string { return strings.ReplaceAll(words, " ", "_") }
