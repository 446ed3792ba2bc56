package bitmap

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestBitmapForgetsOldAttempts(t *testing.T) {
	var b Bitmap
	b.Set(0)
	b.Shift(255)
	assert.True(t, b.Has(255))
	assert.Equal(t, 1, b.Between(200, 1000))
	b.Shift(1)
	assert.Zero(t, b.Count())
}
