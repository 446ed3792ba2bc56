package urgent_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/internal/control/urgent"
	"github.com/paceline-go/paceline/internal/store"
)

func at(d time.Duration) store.Time { return store.Time(1).Add(d) }

func tokens(n float64) *store.Cost { return &store.Cost{1, n} }

func TestAPoolWithoutLowCallsWritesNothing(t *testing.T) {
	var s urgent.State
	assert.False(t, s.Note(store.Critical, tokens(100), at(0)))
	assert.Zero(t, s)
}

func TestHeadroomIsTheLargestUrgentCallOfLate(t *testing.T) {
	var s urgent.State
	note := func(after time.Duration, size float64) bool {
		s.Note(store.Background, tokens(1e6), at(after))
		return s.Note(store.Normal, tokens(size), at(after))
	}
	assert.True(t, note(0, 5000))
	assert.False(t, note(time.Second, 5100), "it is not worth a write")
	assert.Equal(t, *tokens(5000), s.Headroom(at(9*time.Minute)))
	assert.Zero(t, s.Headroom(at(11*time.Minute)), "none has come since")

	for minute := range 20 {
		note(time.Duration(minute)*time.Minute, 100)
	}
	assert.Equal(t, *tokens(5000), s.Headroom(at(19*time.Minute)))
	note(20*time.Minute, 100)
	assert.Equal(t, *tokens(100), s.Headroom(at(20*time.Minute)))
}

// queued is a stream that waited half a minute behind 96 calls, on a server with 32 slots.
var queued = urgent.Start{Took: 30 * time.Second, Before: 97, After: 31}

// slotsAfter returns the bound on low calls after some streams.
func slotsAfter(starts ...urgent.Start) int {
	var s urgent.State
	s.Note(store.Low, tokens(1), at(0))
	s.Note(store.High, tokens(1), at(0))
	s.Server.NoteAnswer(time.Second)
	for _, start := range starts {
		s.Server.NoteStart(start, at(0))
	}
	return s.ServerSlots(at(0))
}

func TestServerSlots(t *testing.T) {
	var (
		gaveUp    = urgent.Start{Took: 20 * time.Second, Before: 97, After: 50, GaveUp: true}
		prompt    = urgent.Start{Took: time.Second, Before: 33, After: 33}
		stillLate = urgent.Start{Took: 30 * time.Second, Before: 32, After: 10}
		noneEnded = urgent.Start{Took: 30 * time.Second, Before: 31, After: 31}
		quick     = urgent.Start{Took: 2900 * time.Millisecond, Before: 97, After: 31}
		other     = urgent.Start{Took: 9 * time.Second, Before: 97, After: 70}
	)
	for name, c := range map[string]struct {
		starts []urgent.Start
		want   int
	}{
		"two streams are too few":            {[]urgent.Start{queued, queued}, 0},
		"three that agree":                   {[]urgent.Start{queued, queued, queued}, 31},
		"callers that give up agree":         {[]urgent.Start{queued, gaveUp, gaveUp}, 31},
		"counts that differ":                 {[]urgent.Start{queued, other, queued, other, queued}, 0},
		"late, though no call had to end":    {[]urgent.Start{noneEnded, noneEnded, noneEnded}, 0},
		"not much slower than the quickest":  {[]urgent.Start{quick, quick, quick}, 0},
		"a prompt start shows more slots":    {[]urgent.Start{queued, queued, queued, prompt}, 33},
		"keeping to the count does not help": {[]urgent.Start{queued, queued, queued, stillLate, stillLate}, 0},
		"and is then not tried again soon":   {[]urgent.Start{queued, queued, queued, stillLate, stillLate, queued, queued, queued}, 0},
	} {
		assert.Equal(t, c.want, slotsAfter(c.starts...), name)
	}
}

func TestLowCallsAreHeldOnlyWhileUrgentOnesCome(t *testing.T) {
	s := urgent.State{UrgentAt: at(0), Server: urgent.Server{Slots: 4, Queues: true}}
	assert.Equal(t, 4, s.ServerSlots(at(9*time.Minute)))
	assert.Zero(t, s.ServerSlots(at(11*time.Minute)))
}
