package sim

import (
	"flag"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/rig/testproc"
)

const defaultSeed = 1

var (
	whole = flag.Bool("grid", false, "run the whole grid, which takes about half an hour")
	seed  = flag.Uint64("seed", defaultSeed, "of worlds, jobs, latencies, network delays and prompts")
)

func TestMain(m *testing.M) { os.Exit(testproc.Main(m, nil)) }

const (
	brief = 50 * time.Millisecond
	usual = 2 * time.Second
	slow  = 30 * time.Second
	epic  = 5 * time.Minute

	bucket, fixed, sliding = fakellm.TokenBucket, fakellm.FixedWindow, fakellm.SlidingWindow
)

// grid returns every cell. Fleets take turns over the cells rather than multiply
// them, and the high rates, at which an hour is millions of calls, are sampled.
func grid() (cells []cell) {
	add := func(c cell) {
		c.instances = []int{1, 4, 16, 2, 64}[len(cells)%5]
		cells = append(cells, c)
	}
	shapes, signals := []fakellm.Shape{bucket, fixed, sliding}, []signal{both, headers, hints, silent}
	for _, signal := range signals {
		for _, shape := range shapes {
			for _, rpm := range []int{5, 60, 600} {
				for _, latency := range []time.Duration{brief, usual, slow, epic} {
					add(cell{rpm: rpm, latency: latency, shape: shape, signal: signal, twist: plain})
				}
			}
			for _, twist := range []twist{charged, daily, halved, doubled, neighbour, input, output} {
				add(cell{rpm: 20, latency: usual, shape: shape, signal: signal, twist: twist})
				add(cell{rpm: 300, latency: 10 * time.Second, shape: shape, signal: signal, twist: twist})
			}
		}
		for _, rpm := range []int{60, 600} {
			add(cell{rpm: rpm, latency: usual, signal: signal, twist: sliced})
		}
	}
	for _, latency := range []time.Duration{usual, slow} {
		for _, rpm := range []int{60, 600} {
			add(cell{rpm: rpm, latency: latency, signal: silent, twist: slots})
		}
	}
	return append(cells,
		cell{5000, brief, bucket, both, 64, plain},
		cell{5000, usual, fixed, both, 4, plain},
		cell{5000, slow, sliding, headers, 16, plain},
		cell{5000, usual, bucket, both, 4, neighbour},
		cell{5000, usual, bucket, hints, 4, halved},
		cell{5000, usual, fixed, silent, 16, plain},
		cell{30000, brief, bucket, both, 4, plain},
		cell{30000, usual, bucket, both, 64, plain},
		cell{30000, epic, bucket, both, 16, plain},
		cell{30000, usual, bucket, silent, 1, plain},
	)
}

// sample returns the cells that have a bound. High rates and large fleets are what
// make the whole grid slow, so it has neither.
func sample() (cells []cell) {
	const (
		stride        = 7 // shares no factor with the grid's dimensions, so it meets all their values
		mostRPM       = 600
		mostInstances = 4
	)
	for i, c := range grid() {
		if c.rpm <= mostRPM && (i%stride == 0 || c.twist == slots && c.rpm < mostRPM) {
			c.instances = min(c.instances, mostInstances)
			cells = append(cells, c)
		}
	}
	return cells
}

// sampleLength gives slow cells time to learn, and spares fast ones most of their calls.
// Its halves and thirds are whole windows, as the twists need.
func (c cell) sampleLength() time.Duration {
	if c.rpm <= 60 || c.latency == epic {
		return 18 * time.Minute
	}
	return 6 * time.Minute
}

// TestGrid holds a sample of the grid to its bounds: the share of the quota that is used,
// the refusals for each accepted call, and the share of calls that are lost.
func TestGrid(t *testing.T) {
	var trials []trial
	for _, c := range sample() {
		play := func(t *testing.T, luck uint64) score { return c.run(t, c.sampleLength(), luck) }
		trials = append(trials, trial{c.String(), play})
	}
	baseline{file: "testdata/grid.txt", slack: score{used: 0.02, refused: 0.01}}.check(t, trials)
}

// About 52 cells of the whole grid miss their aim, give or take a few that are near it;
// see docs/benchmarks.md. It takes a regression for more than mostMisses to do so.
const mostMisses = 65

// TestWholeGrid plays each cell for an hour, and reports on it.
func TestWholeGrid(t *testing.T) {
	if !*whole {
		t.Skip("needs -grid")
	}
	var played, missed int
	for _, c := range grid() {
		t.Run(c.String(), func(t *testing.T) {
			s := c.run(t, time.Hour, *luck)
			played++
			verdict := "ok  "
			if !s.meets(c.aim()) {
				verdict = "MISS"
				missed++
			}
			t.Logf("%s %v  %v", verdict, s, c)
		})
	}
	t.Logf("%d of %d cells miss their aim", missed, played)
	assert.LessOrEqual(t, missed, mostMisses, "cells that miss their aim")
}

// TestQuick holds a cell of each kind to its aim, from both sides.
func TestQuick(t *testing.T) {
	cells := []cell{
		{300, usual, bucket, both, 4, plain},
		{120, slow, fixed, headers, 2, plain},
		{120, usual, sliding, both, 2, plain},
		{60, epic, bucket, both, 2, plain},
		{120, usual, bucket, both, 2, neighbour},
		{120, 10 * time.Second, bucket, both, 2, halved},
		{120, usual, bucket, headers, 2, doubled},
		{120, usual, fixed, both, 2, daily},
		{300, usual, bucket, both, 2, sliced},
		{120, usual, bucket, headers, 2, sliced},
		{120, usual, bucket, both, 2, input},
		{120, usual, bucket, both, 2, output},
		{300, brief, bucket, hints, 2, charged},
		{120, usual, bucket, silent, 2, halved},
		{120, usual, fixed, hints, 1, plain},
		{300, usual, bucket, silent, 2, slots},
	}
	if testing.Short() {
		cells = cells[:3]
	}
	for _, c := range cells {
		t.Run(c.String(), func(t *testing.T) {
			s := c.run(t, 12*time.Minute, *luck)
			assert.True(t, s.meets(c.aim()), "%v; want at least %v", s, c.aim())
		})
	}
}
