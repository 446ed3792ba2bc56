package workloads

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/resolver"
)

func tokenLimited(perMinute int) fakellm.Config {
	return fakellm.Config{Latency: 200 * time.Millisecond, OutputTokens: 1, Quotas: []fakellm.Quota{{Unit: fakellm.Tokens, Limit: perMinute}}}
}

func embedding(tokens int) fakellm.Call {
	return fakellm.Call{BaseURL: "https://api.openai.com", Dialect: fakellm.OpenAIEmbeddings, PromptChars: charsPerToken * tokens}
}

func TestQueriesBesideBulkEmbeddings(t *testing.T) {
	for name, apart := range map[string]bool{"in one process": false, "in two": true} {
		t.Run(name, func(t *testing.T) {
			ours, sdk := compare(t, tokenLimited(300_000), func(s *stage) {
				via, dice := s.process(), rand.New(rand.NewPCG(2, 2))
				s.batch(s.t.Context(), via, 100, 8, func() fakellm.Call { return embedding(logNormal(dice, 10_000, 80_000)) })
				if apart {
					via = s.process()
				}
				s.users(s.t.Context(), via, 200, time.Second, embedding(20))
			})
			assert.Less(t, ours.p95, time.Second)
			assert.Less(t, ours.took.Seconds(), 1.15*sdk.took.Seconds(), "twenty plays took 1.01 to 1.07 times as long")
		})
	}
}

// The bucket refills at the same rate whatever its level, so the room costs the batch next to nothing.
func TestABatchLeavesRoomForTheNextCall(t *testing.T) {
	ours, sdk := compare(t, tokenLimited(300_000), func(s *stage) {
		background := paceline.WithPriority(s.t.Context(), resolver.PriorityBackground)
		s.batch(background, s.process(), 1500, 20, func() fakellm.Call { return embedding(2000) })
		s.users(s.t.Context(), s.process(), 21, 20*time.Second, embedding(20_000))
	})
	assert.Less(t, ours.p50, time.Second/2, "its tokens alone take 4 s")
	assert.Less(t, ours.took.Seconds(), 1.05*sdk.took.Seconds())
}

// A source is a worker in a loop, whose calls are all alike.
type source struct {
	instance, tokens int
	priority         resolver.Priority
	tenant           string
}

// Whatever the others do, each call is admitted within a bound, which follows from the rules:
//   - In a round of the fleet's line each source has one call. That takes its cost, half as much
//     held back and a burst of those that pass, and all of it twice, since they take half of the refill.
//   - An instance has one call in each round, so a call needs a round for each source of its
//     instance, and one for the calls that pass it there.
//   - Below the highest priority in use, each source of that priority may first have to age to the top.
func TestNoMixStarvesACall(t *testing.T) {
	const tokensPerMinute = 60_000
	seeds := uint64(24)
	if testing.Short() {
		seeds = 4
	}
	for seed := range seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			dice := rand.New(rand.NewPCG(seed, 3))
			sources, instances, levels := make([]source, 3+dice.IntN(8)), 1+dice.IntN(4), 1+dice.IntN(3)
			peers, top, allTokens := map[resolver.Priority]int{}, resolver.PriorityBackground, 0
			neighbors := make([]int, instances)
			for i := range sources {
				src := source{
					instance: dice.IntN(instances), tokens: 300 << dice.IntN(7), tenant: strconv.Itoa(dice.IntN(3)),
					priority: []resolver.Priority{resolver.PriorityNormal, resolver.PriorityBackground, resolver.PriorityCritical}[dice.IntN(levels)],
				}
				sources[i], top, allTokens = src, max(top, src.priority), allTokens+src.tokens
				peers[src.priority]++
				neighbors[src.instance]++
			}
			round := 4 * time.Duration(allTokens) * time.Minute / tokensPerMinute

			play(t, tokenLimited(tokensPerMinute), true, func(s *stage) {
				vias := make([]http.RoundTripper, instances)
				for i := range vias {
					vias[i] = s.process()
				}
				// The load goes on until every source has had two calls answered.
				var answered sync.WaitGroup
				load, stop := context.WithCancel(context.Background())
				for _, src := range sources {
					bound := round * time.Duration(neighbors[src.instance]+1)
					if src.priority < top {
						bound += time.Duration(peers[src.priority]) * (round + 4*time.Minute)
					}
					ctx := paceline.WithTenant(paceline.WithPriority(s.t.Context(), src.priority), src.tenant)
					answered.Add(1)
					s.jobs.Go(func() {
						for n := 1; load.Err() == nil; n++ {
							ctx, cancel := context.WithTimeout(ctx, bound)
							assert.Less(t, s.send(ctx, vias[src.instance], embedding(src.tokens)), bound, "%+v among %+v", src, sources)
							if cancel(); n == 2 {
								answered.Done()
							}
						}
					})
				}
				answered.Wait()
				stop()
			})
		})
	}
}

// Each process has the same mix of sizes, so none should get through it much sooner. The first
// to finish takes 0.95 of the time of the last on average, give or take 0.01.
func TestProcessesShareTokensEvenly(t *testing.T) {
	testproc.SkipIfShort(t)
	quota := fakellm.Config{Latency: 600 * time.Millisecond, LatencySpread: 300 * time.Millisecond, Quotas: []fakellm.Quota{{Unit: fakellm.Tokens, Limit: 2_000_000, Used: 1_900_000}}}
	sizes := []int{350, 900, 9000, 250, 2200}
	const plays = 8
	fairness := 0.0
	for seed := range uint64(plays) {
		quota.Seed = seed
		var took [4]time.Duration
		play(t, quota, true, func(s *stage) {
			began := time.Now()
			for i := range took {
				own, n := &stage{t: s.t}, 0
				own.batch(s.t.Context(), s.process(), 100, 16, func() fakellm.Call {
					n++
					return embedding(sizes[n%len(sizes)])
				})
				s.jobs.Go(func() {
					own.jobs.Wait()
					took[i] = time.Since(began)
				})
			}
		})
		fairness += slices.Min(took[:]).Seconds() / slices.Max(took[:]).Seconds() / plays
	}
	assert.Greater(t, fairness, 0.91)
}
