package e2e_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/resolver"
)

// timed makes a call with a deadline.
func (r *rig) timed(timeout time.Duration) result {
	ctx, cancel := context.WithTimeout(r.t.Context(), timeout)
	defer cancel()
	return do(r, chat(ctx))
}

// Two calls of 4 s fit at once, so twice as many come as can be served.
func TestUnderAStandingQueueTheQuotaGoesToCallsThatCanFinish(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, fakellm.New(fakellm.Config{Latency: 4 * time.Second}), resolver.Config{MaxTotalLLM: 2})
		var answered, shed atomic.Int64
		together(200, func(i int) {
			time.Sleep(time.Duration(i) * time.Second)
			began := time.Now()
			err := r.timed(20500 * time.Millisecond).err
			if err == nil {
				answered.Add(1)
				return
			}
			assert.ErrorIs(t, err, context.DeadlineExceeded)
			if refusal, ok := errors.AsType[*resolver.LimitError](err); ok && time.Since(began) < 20*time.Second {
				assert.True(t, refusal.Timeout())
				shed.Add(1)
			}
		})
		assert.Len(t, r.attempts(), 109, "one is sent in vain, when no other could use its turn")
		assert.EqualValues(t, 108, answered.Load(), "both slots are busy for 216 s")
		assert.EqualValues(t, 91, shed.Load())
	})
}

func TestACallIsNotShedWhileThereIsRoomToSendIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		provider := fakellm.New(fakellm.Config{Latency: 10 * time.Second})
		r := newRig(t, provider, resolver.Config{MaxTotalLLM: 3})
		together(9, func(int) { require.Equal(t, 200, r.chat().status) })

		provider.Script(repeat(3, fakellm.Reply{Body: answer})...)
		together(3, func(i int) { assert.Equal(t, 200, r.timed(time.Duration(1+3*i)*time.Second).status) })
	})
}

// Calls come four times as fast as they can be served, and each takes longer than the first in the queue has left.
func TestCallsThatAreCutOffShowHowMuchTimeIsNeeded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		provider := fakellm.New(fakellm.Config{Latency: 8 * time.Second})
		provider.Script(fakellm.Reply{Status: 429, Header: header("Retry-After", "15")})
		r := newRig(t, provider, resolver.Config{MaxTotalLLM: 1})
		var answered atomic.Int64
		together(200, func(i int) {
			time.Sleep(time.Duration(i) * 2 * time.Second)
			if r.timed(20*time.Second+time.Duration(i)*time.Millisecond).err == nil {
				answered.Add(1)
			}
		})
		assert.GreaterOrEqual(t, answered.Load(), int64(45), "of the 50 that there is time for")
	})
}
