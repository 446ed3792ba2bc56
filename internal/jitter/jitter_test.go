package jitter

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestDrawsRepeatOnlyWhileSeeded(t *testing.T) {
	draws := func() (during, after time.Duration) {
		restore := Seed(7)
		during = UpTo(time.Hour)
		restore()
		return during, UpTo(time.Hour)
	}
	first, firstAfter := draws()
	second, secondAfter := draws()
	assert.Equal(t, first, second)
	assert.NotEqual(t, firstAfter, secondAfter)
}

func TestDrawIsUnderItsBound(t *testing.T) {
	for _, d := range []time.Duration{-time.Second, 0, 1} {
		assert.Zero(t, UpTo(d))
	}
}
