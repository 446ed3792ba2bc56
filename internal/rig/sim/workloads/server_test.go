package workloads

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/resolver"
)

// chatBesideBatch has users chat through one process while another runs a batch in the background.
func chatBesideBatch(calls, workers, chats int, every time.Duration) func(*stage) {
	return func(s *stage) {
		background := paceline.WithPriority(s.t.Context(), resolver.PriorityBackground)
		s.batch(background, s.process(), calls, workers, func() fakellm.Call { return fakellm.Call{BaseURL: ownServer} })
		s.users(s.t.Context(), s.process(), chats, every, fakellm.Call{BaseURL: ownServer, Stream: true})
	}
}

func TestABatchStaysOutOfAServersQueue(t *testing.T) {
	for _, c := range []struct {
		slots, calls, workers, chats int
		every, wait                  time.Duration
	}{
		{32, 1500, 128, 150, 3 * time.Second, 2 * time.Second},
		{2, 300, 24, 50, 25 * time.Second, 6 * time.Second}, // it waits for one of two calls to end
	} {
		t.Run(fmt.Sprint(c.slots, " slots"), func(t *testing.T) {
			server := fakellm.Config{Slots: c.slots, Latency: 10 * time.Second, LatencySpread: 6 * time.Second, FirstByte: 0.03}
			ours, sdk := compare(t, server, chatBesideBatch(c.calls, c.workers, c.chats, c.every))
			assert.Less(t, ours.p50, c.wait)
			assert.Greater(t, sdk.p50, 25*time.Second)
			assert.Less(t, ours.took.Seconds(), 1.08*sdk.took.Seconds())
		})
	}
}

// The model serves any number of calls at once, so holding the batch back would only slow it.
func TestAModelThatIsSlowToBeginHoldsNothingBack(t *testing.T) {
	testproc.SkipIfShort(t)
	for name, model := range map[string]fakellm.Config{
		"always":       {Latency: 20 * time.Second, LatencySpread: 2 * time.Second, FirstByte: 0.8},
		"now and then": {Latency: 20 * time.Second, LatencySpread: 19500 * time.Millisecond, FirstByte: 0.8},
	} {
		t.Run(name, func(t *testing.T) {
			ours := play(t, model, true, chatBesideBatch(2000, 96, 150, 2*time.Second))
			alone := play(t, model, true, chatBesideBatch(2000, 96, 0, 0))
			assert.Less(t, ours.took.Seconds(), 1.03*alone.took.Seconds())
		})
	}
}
