package hidden

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/internal/bitmap"
	"github.com/paceline-go/paceline/internal/store"
)

// These test the parts by themselves. The tests of package control play whole series of replies.

func TestHeavyBackgroundDoesNotHideALimit(t *testing.T) {
	var a Alarm
	refuse := func(attempt int64) {
		a.Record(&Refusal{Stamp: store.Stamp{Taken: store.Cost{float64(attempt)}}})
		a.Unexplained[throttles].Set(0)
	}
	for attempt := int64(1); attempt <= 300; attempt++ {
		if attempt%3 != 0 {
			refuse(attempt)
		}
	}
	a.From = 300
	refusals := int64(0)
	for a.unusualRun(throttles) == 0 {
		refusals++
		refuse(300 + refusals)
	}
	assert.EqualValues(t, 8, refusals)
}

func TestGivingUpALimitKeepsTheBackgroundsApart(t *testing.T) {
	a := Alarm{Refused: bitmap.Bitmap{0b111}, Unexplained: [kinds]bitmap.Bitmap{failures: {0b010}}}
	a.restoreBackground(throttles)
	assert.Equal(t, [kinds]bitmap.Bitmap{throttles: {0b101}, failures: {0b010}}, a.Unexplained)
}

func TestFewCallsOnlyNudgeARate(t *testing.T) {
	l := Inferred{Rate: 1, Calls: 100}
	l.measureRate(span{calls: 3, elapsed: 2 * time.Second})
	assert.InDelta(t, 10.0/9, l.Rate, 1e-9, "the last seven calls make up the ten")
}

func TestLimitIsKeptWhileNearlyAllIsRefused(t *testing.T) {
	for refusals, kept := range map[int64]bool{6: false, 7: true} {
		a := Alarm{Newest: refusals + 2, Last: Mark{Refusals: refusals}}
		assert.Equal(t, kept, a.nearlyAllRefused(), "%d refusals for 2 calls", refusals)
	}
}

func TestCapBesideAPaceHoldsNoLongerThanAWindow(t *testing.T) {
	l := Inferred{Hold: 10 * time.Minute, Rate: 10, Calls: 600, Level: 40, AsStated: true}
	assert.Equal(t, 40, l.Cap(l.Since.Add(20*time.Second)))
	assert.Equal(t, 80, l.Cap(l.Since.Add(70*time.Second)))
	assert.Zero(t, l.Cap(l.Since.Add(140*time.Second)))
	assert.InDelta(t, 9.8, l.Pace(l.Since.Add(140*time.Second)), 1e-9)
}

func TestLargePromptIsOverdueLater(t *testing.T) {
	e := Estimator{Inferred: Inferred{Rate: 1}, Alarm: Alarm{UsualSize: 100}}
	large := &Refusal{PromptTokens: 300}
	assert.False(t, e.overdue(large, 5*time.Second))
	assert.True(t, e.overdue(large, 7*time.Second))
}
