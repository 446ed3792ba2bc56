package store_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/internal/store"
)

func TestLinkIsRenewedHourlyAndEndsInHalfADay(t *testing.T) {
	now := store.At(time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC))
	l := store.Link{Quota: store.Key(1), Seen: now}
	assert.True(t, l.Fresh(1, now.Add(59*time.Minute)))
	assert.False(t, l.Fresh(1, now.Add(time.Hour)))
	assert.False(t, l.Fresh(2, now))
	assert.True(t, l.Current(now.Add(11*time.Hour)))
	assert.False(t, l.Current(now.Add(12*time.Hour)))
}
