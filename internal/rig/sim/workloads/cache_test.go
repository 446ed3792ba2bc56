package workloads

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/internal/rig/fakellm"
)

// cached is Anthropic's API with a quota of input tokens a minute.
func cached(inputTokens int) fakellm.Config {
	return fakellm.Config{
		Cache: true, Latency: 6 * time.Second, LatencySpread: 2 * time.Second, FirstByte: 0.25, OutputTokens: 300,
		Quotas: []fakellm.Quota{{Unit: fakellm.Requests, Limit: 1000}, {Unit: fakellm.InputTokens, Limit: inputTokens}},
	}
}

// To read all the histories in takes longer than the cache lasts. If warm steps waited behind
// them, each would find its cache expired, and the job would cost several times as much.
func TestAgentsResume(t *testing.T) {
	ours, sdk := compare(t, cached(250_000), func(s *stage) {
		for i := range 40 {
			s.agent(s.process(), uint64(i), 30_000+1000*i, 12)
		}
	})
	assert.Less(t, ours.dollars, 1.05*sdk.dollars)
	assert.Less(t, ours.took.Seconds(), 1.15*sdk.took.Seconds())
	assert.Less(t, ours.refused, sdk.refused/10)
}

func TestAgentsBesideABatch(t *testing.T) {
	ours, sdk := compare(t, cached(250_000), func(s *stage) {
		via, dice := s.process(), rand.New(rand.NewPCG(1, 1))
		for i := range 4 {
			s.agent(via, uint64(i), 40_000, 40)
		}
		time.Sleep(40 * time.Second)
		s.batch(s.t.Context(), via, 300, 32, func() fakellm.Call {
			return fakellm.Call{BaseURL: anthropic, Dialect: fakellm.Anthropic, PromptChars: charsPerToken * logNormal(dice, 3000, 50_000)}
		})
	})
	assert.Less(t, ours.p50, sdk.p50+time.Second/2)
	assert.Less(t, ours.p95, sdk.p95+5*time.Second)
	assert.Less(t, ours.dollars, 1.02*sdk.dollars)
	assert.Less(t, ours.took.Seconds(), 1.15*sdk.took.Seconds(), "nine plays took 1.01 to 1.07 times as long")
}

// Twelve sub-agents get the same new 50,000 tokens: one write and eleven reads, or twelve writes.
func TestFanOut(t *testing.T) {
	ours, sdk := compare(t, cached(2_000_000), func(s *stage) {
		via := s.process()
		for i := range 12 {
			prompt := []fakellm.Block{{Chars: charsPerToken * 50_000, Mark: true}, {ID: i, Chars: 1200}}
			s.jobs.Go(func() {
				s.attend(s.t.Context(), via, fakellm.Call{BaseURL: anthropic, Dialect: fakellm.Anthropic, Prompt: prompt, Stream: true})
			})
		}
	})
	assert.InDelta(t, 0.417, ours.dollars, 0.001)
	assert.InDelta(t, 2.315, sdk.dollars, 0.001)
	assert.Less(t, ours.took, sdk.took+4*time.Second)
}
