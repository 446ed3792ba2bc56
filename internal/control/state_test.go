package control

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestStateSurvivesTheStore(t *testing.T) {
	p := newPool()
	p.reply(p.send(), success, bucketHeaders(600, 300))
	p.hitLimit(0, second)
	assert.False(t, p.Empty())
	assert.Equal(t, p.State, Decode(p.Encode()))
}

func TestNonsenseCountsAsNothingKnown(t *testing.T) {
	for _, data := range []string{
		``, `[]`, `{"limit":-1}`, `{"limit":"3"}`, `{"inferred":{"calls":5}}`, `{"stated":[{"seen":1,"limit":10}]}`,
	} {
		assert.Zero(t, Decode([]byte(data)), data)
	}
}

func TestOnlyAPauseOutlastsADay(t *testing.T) {
	now := newPool().now()
	s := State{Updated: now, TokenRatio: 3, Pause: Pause{Endless: true}}
	s.Expire(now.Add(23 * time.Hour))
	assert.Equal(t, 3.0, s.TokenRatio)
	s.Expire(now.Add(24 * time.Hour))
	assert.Equal(t, State{Pause: Pause{Endless: true}}, s)
}
