package route

import (
	"encoding/json"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/store"
)

func second(n int) store.Time { return store.Time(0).Add(time.Duration(n) * time.Second) }

func TestStrikesAndProbes(t *testing.T) {
	for lost, want := range map[bool][]int{false: {0, 0, 1, 2, 4, 8, 16, 16}, true: {0, 0, 8, 16, 16, 16, 16, 16}} {
		var h Health
		for i, wait := range want {
			now := second(100 * (i + 1))
			h.Strike(Strike{Sent: now, At: now, Lost: lost && i == 0})
			assert.Equal(t, wait > 0, h.Outage == Failing)
			assert.Equal(t, time.Duration(wait)*time.Second, max(0, h.Probe.Sub(now)))
		}
		h.Accept(second(900), second(901))
		h.Answer(second(799), second(902))
		assert.Equal(t, Failing, h.Outage, "neither the start of an answer nor an old one restores it")
		h.Answer(second(900), second(903))
		assert.Equal(t, Health{Since: second(903)}, h)
	}
}

func TestAnAnswerClearsTheStrikes(t *testing.T) {
	var h Health
	for range 5 {
		h.Strike(Strike{})
		h.Strike(Strike{})
		assert.True(t, h.InDoubt())
		h.Answer(0, 0)
		assert.Zero(t, h)
	}
}

func TestAPeersFailureIsForgottenAfterAMinute(t *testing.T) {
	var h Health
	h.Strike(Strike{Sent: second(100), At: second(100)})
	assert.False(t, h.Promising(second(150), second(160)))
	assert.False(t, h.Promising(second(90), second(700)), "it failed while the lost call was waiting")
	assert.True(t, h.Promising(second(150), second(161)))
}

// Released programs read the first four fields, and write no others.
func TestStoredHealth(t *testing.T) {
	var h Health
	require.NoError(t, json.Unmarshal([]byte(`{"outage":"failing","since":1,"probe":2,"strikes":2}`), &h))
	assert.Equal(t, 2*time.Second, h.Backoff())

	h.Strike(Strike{Failure: Failure{Status: 404, Code: "c", Reason: "r"}, Sent: 5, At: 5, Lost: true})
	stored, err := json.Marshal(h)
	require.NoError(t, err)
	assert.JSONEq(t, `{"outage":"failing","since":6,"probe":8000005,"strikes":4,
		"run":1,"costly":true,"last":{"status":404,"code":"c","reason":"r"},"failedAt":5}`, string(stored))
}
