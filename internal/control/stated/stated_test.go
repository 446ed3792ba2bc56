package stated

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/store"
)

// These test the parts by themselves. The tests of package control play whole series of replies.

func TestWindowsHaveASlotEach(t *testing.T) {
	assert.Equal(t, 0, slotOf(&dialect.Limit{Window: 10 * time.Minute}))
	assert.Equal(t, store.Units, slotOf(&dialect.Limit{Window: 15 * time.Minute}))
}

func TestLongCallsCountInPartBeforeTheyAreBilled(t *testing.T) {
	q := Quote{Cost: store.Cost{store.OutputTokens: 300}}
	assert.InDelta(t, 3000, q.unbilled(store.OutputTokens, 10, 5*time.Second), 1e-9)
	assert.InDelta(t, 1000, q.unbilled(store.OutputTokens, 10, time.Minute), 1e-9)
}
