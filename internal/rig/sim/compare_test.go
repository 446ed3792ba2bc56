package sim

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

var (
	worlds = flag.Int("worlds", 0, "for TestTroubleTable, play this many worlds of each trouble")
	trace  = flag.Bool("trace", false, "log each job, and each world step by step")
)

// The marks that a world must reach to pass.
const (
	// Paceline's answers, as a share of the plain client's. A client that ignores
	// refusals gets all of a limit, and one that has to measure it cannot.
	leastAnswers       = 0.93
	leastAnswersHidden = 0.85

	// The share of its requests that the real limit refuses.
	mostRefused       = 0.03
	mostRefusedHidden = 0.10

	// It may lose lossFactor times the plain client's calls, and lossMargin of all calls.
	lossFactor = 1.25
	lossMargin = 0.01

	// Its requests that bring no answer may exceed the plain client's by this share of
	// all that the plain client sends.
	mostExtra = 0.15
)

// TestTroubles plays defaultWorlds worlds of each trouble. In each, Paceline must get leastInWorld
// of the plain client's answers.
const (
	defaultWorlds = 4
	leastInWorld  = 0.75
)

// tellingWorlds have bounds of their own, since each needs a rule that the default worlds do not.
var tellingWorlds = map[string]int{
	"stray header":       8,  // it takes two replies to change a limit
	"poisoned request":   9,  // a request that fails alone sets off no alarm
	"recurring 429s":     6,  // a limit that does not help is suspended
	"another key's 429s": 12, // a second surprising 429 is doubted
}

// A comparison is the outcome of one world.
type comparison struct {
	world        *world
	ours, theirs tally
}

// answerShare returns Paceline's answers as a share of the plain client's.
// Under a limit on tokens they count by their size, since a client that has its large
// calls refused fits in more small ones.
func (c *comparison) answerShare() float64 {
	if c.world.limit == tokenLimit {
		return share(c.ours[answeredChars], c.theirs[answeredChars])
	}
	return share(c.ours[answers], c.theirs[answers])
}

func (c *comparison) score() score {
	turnedAway := c.ours[refused] + c.ours[injected]
	return score{used: c.answerShare(), refused: share(turnedAway, c.ours[requests]), lost: c.ours.lostShare()}
}

// misses names the marks that Paceline did not reach.
func (c *comparison) misses() (names []string) {
	miss := func(name string, missed bool) {
		if missed {
			names = append(names, name)
		}
	}
	least, most := leastAnswers, mostRefused
	if c.world.limitHidden() {
		least, most = leastAnswersHidden, mostRefusedHidden
	}
	calls := c.ours[answers] + c.ours[lost]
	extra := c.wasted(&c.ours) - c.wasted(&c.theirs)

	miss("answers", c.answerShare() < least)
	miss("lost", float64(c.ours[lost]) > lossFactor*float64(c.theirs[lost])+lossMargin*float64(calls))
	miss("refused", c.ours.refusedShare() > most)
	miss("extra", share(extra, c.theirs[requests]) > mostExtra)
	miss("early", c.ours[early] > 0)
	return names
}

// wasted returns the requests that brought no answer.
func (c *comparison) wasted(t *tally) int {
	if c.world.toolCalls {
		return t[requests] - 2*t[answers]
	}
	return t[requests] - t[answers]
}

// compare plays a world with each client.
func compare(t *testing.T, w *world, luck uint64) *comparison {
	t.Helper()
	ours := w.play(t, pacelineClient, luck)
	theirs := w.play(t, plainClient, luck)
	c := &comparison{world: w, ours: ours.total, theirs: theirs.total}

	misses := c.misses()
	if len(misses) > 0 || *trace {
		t.Logf("misses %v with %.0f%% of the answers\n%v\nPaceline %v\nplain    %v", misses, 100*c.answerShare(), w, &c.ours, &c.theirs)
	}
	if *trace {
		t.Log(sideBySide(ours, theirs))
	}
	return c
}

// A summary sums up the comparisons of a trouble, or of all.
type summary struct {
	passed       int
	answerShares []float64
	ours, theirs tally
}

func (s *summary) add(c *comparison) {
	if len(c.misses()) == 0 {
		s.passed++
	}
	s.answerShares = append(s.answerShares, c.answerShare())
	s.ours.add(c.ours)
	s.theirs.add(c.theirs)
}

func (s *summary) worlds() int { return len(s.answerShares) }

func (s *summary) median() float64 {
	sorted := slices.Sorted(slices.Values(s.answerShares))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

const tableHead = `| Trouble | Worlds passed | Median answers | Worst answers | Calls lost: Paceline | plain | Requests refused: Paceline | plain |
|---|---|---|---|---|---|---|---|
`

func (s *summary) row(name string) string {
	return fmt.Sprintf("| %s | %d of %d | %.0f%% | %.0f%% | %.1f%% | %.1f%% | %.1f%% | %.1f%% |\n",
		name, s.passed, s.worlds(), 100*s.median(), 100*slices.Min(s.answerShares),
		100*s.ours.lostShare(), 100*s.theirs.lostShare(), 100*s.ours.refusedShare(), 100*s.theirs.refusedShare())
}

// play returns the mean score of so many worlds of the trouble.
func (tr trouble) play(t *testing.T, worlds int, luck uint64) (mean score) {
	t.Helper()
	for n := range worlds {
		c := compare(t, newWorld(tr, n), luck)
		assert.Zero(t, c.ours[early], "world %d: retries before their Retry-After", n)
		assert.GreaterOrEqual(t, c.answerShare(), leastInWorld, "world %d: share of the plain client's answers", n)
		mean = mean.plus(c.score(), 1/float64(worlds))
	}
	return mean
}

// TestTroubles holds the mean of each trouble's worlds to its bounds: the answers as a share of the
// plain client's, the share of requests that the limit or the trouble turns away, and the share
// of calls that are lost.
func TestTroubles(t *testing.T) {
	var trials []trial
	for _, tr := range troubles {
		play := func(t *testing.T, luck uint64) score { return tr.play(t, defaultWorlds, luck) }
		trials = append(trials, trial{trialName(tr.name), play})
		if n, ok := tellingWorlds[tr.name]; ok {
			play := func(t *testing.T, luck uint64) score { return compare(t, newWorld(tr, n), luck).score() }
			trials = append(trials, trial{trialName(fmt.Sprint(tr.name, " world ", n)), play})
		}
	}
	baseline{file: "testdata/troubles.txt", slack: score{used: 0.015, refused: 0.01, lost: 0.01}}.check(t, trials)
}

// TestTroubleTable plays more worlds, and prints how many reach the marks.
func TestTroubleTable(t *testing.T) {
	if *worlds <= 0 {
		t.Skip("needs -worlds")
	}
	var (
		all   summary
		table strings.Builder
	)
	for _, tr := range troubles {
		t.Run(tr.name, func(t *testing.T) {
			var s summary
			for n := range *worlds {
				t.Run(fmt.Sprint(n), func(t *testing.T) {
					c := compare(t, newWorld(tr, n), *luck)
					assert.Zero(t, c.ours[early], "retries before their Retry-After")
					s.add(c)
					all.add(c)
				})
			}
			if s.worlds() > 0 {
				table.WriteString(s.row(tr.name))
			}
		})
	}
	if all.worlds() > 0 {
		fmt.Fprint(t.Output(), tableHead, table.String(), all.row("**All**"))
	}
}
