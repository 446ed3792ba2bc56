package control

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/internal/control/hidden"
)

func TestDiagnose(t *testing.T) {
	for name, c := range map[string]struct {
		facts facts
		want  cause
	}{
		"one refusal in a busy pool":          {facts{freshCall: true}, chance},
		"one in an idle pool":                 {facts{idle: true, freshCall: true}, idlePool},
		"a retry's in an idle pool":           {facts{idle: true}, chance},
		"no alarm, whatever went before":      {facts{allRefused: true, throttlingHasNotHelped: true}, chance},
		"an empty quota":                      {facts{quotaEmpty: true, idle: true, freshCall: true}, quotaEmpty},
		"a sliding window that stays empty":   {facts{quotaEmpty: true, slidingStaysEmpty: true}, nothingAccepted},
		"an alarm":                            {facts{run: 2}, overLimit},
		"an alarm in an idle pool":            {facts{run: 2, idle: true, freshCall: true}, nothingAccepted},
		"an alarm with nothing accepted":      {facts{run: 1, allRefused: true, throttlingHasNotHelped: true}, nothingAccepted},
		"an alarm that limits do not prevent": {facts{run: 2, throttlingHasNotHelped: true}, unrelatedToLoad},
	} {
		assert.Equal(t, c.want, diagnose(c.facts), name)
	}
}

// TestModes follows the arrows that doc.go draws.
func TestModes(t *testing.T) {
	assert.Equal(t, hidden.Free, newPool().Mode())

	p := atLimit()
	assert.Equal(t, hidden.Suspected, p.Mode())
	p.peak = 120
	p.hitLimit(50, 5*second)
	assert.Equal(t, hidden.Paced, p.Mode())
	p.inFlight = 121
	p.hitLimit(50, 5*second)
	assert.Equal(t, hidden.Capped, p.Mode())
	p.hitLimit(50, time.Hour)
	assert.Equal(t, hidden.Suspected, p.Mode(), "the earlier alarms are too old to count")
	p.inFlight = 2
	for range 7 {
		p.hitLimit(3, 100*ms)
	}
	assert.Equal(t, hidden.Suspended, p.Mode())

	assert.Equal(t, hidden.Windowed, inWindow(t, 120).Mode())

	p = newPool()
	p.reply(p.send(), success, bucketHeaders(600, 599))
	p.hitLimit(0, 0)
	assert.Equal(t, hidden.AsStated, p.Mode())
	for range 2 {
		p.reply(p.send(), success, bucketHeaders(6000, 5999))
	}
	assert.Equal(t, hidden.Free, p.Mode())
}
