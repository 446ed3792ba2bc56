package main

import (
	"context"
	"net/http"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/resolver"
	"github.com/paceline-go/paceline/retry"
)

func TestLimitsShowsTheCachesHitRate(t *testing.T) {
	useDirectory(t)
	r := join(t, "test")
	finish := func(model string, outcome resolver.Outcome) {
		permit, err := r.Acquire(t.Context(), resolver.Request{Provider: "anthropic", Model: model})
		require.NoError(t, err)
		permit.Finish(outcome)
	}
	finish("claude-sonnet-4-20250514", resolver.Outcome{InputTokens: 10_000, CacheWriteTokens: 9000})
	finish("claude-sonnet-4", resolver.Outcome{InputTokens: 30_000, CacheReadTokens: 29_000})
	finish("claude-haiku-4-5", resolver.Outcome{InputTokens: 500})
	require.NoError(t, r.Close())

	assert.Contains(t, output(t, "limits", "anthropic", "claude-sonnet-4"), "prompt cache: 72% hit rate today (29k of 40k input tokens read, 9,000 written)")
	assert.NotContains(t, output(t, "limits", "anthropic", "claude-haiku-4-5"), "cache")
	pools := decoded[limitsReport](t, "limits", "anthropic", "claude-sonnet-4").Pools
	assert.Equal(t, &cacheReport{HitRate: 0.725, InputTokens: 40_000, ReadTokens: 29_000, WriteTokens: 9000}, pools[0].Cache)
}

func TestReportsShowASubscriptionsWindows(t *testing.T) {
	useDirectory(t)
	r, provider := join(t, "test"), fakellm.New(fakellm.Config{})
	in := func(d time.Duration) []string { return []string{strconv.FormatInt(time.Now().Add(d).Unix(), 10)} }
	const unified = "Anthropic-Ratelimit-Unified-"
	provider.Script(fakellm.Reply{Status: 200, Body: "{}", Header: http.Header{
		unified + "7d-Utilization": {"0.07"}, unified + "7d-Reset": in(76*time.Hour + 30*time.Minute),
		unified + "5h-Utilization": {"0.42"}, unified + "5h-Reset": in(2*time.Hour + 15*time.Minute),
	}})
	_, err := send(t.Context(), &paceline.Transport{Base: provider, Resolver: r}, openAICall)
	require.NoError(t, err)
	require.NoError(t, r.Close())

	assert.Regexp(t, `5h window 100% 42% 58% stated, resets in 2h1\dm 7d window 100% 7% 93% stated, resets in 3d4h`, squeezed(output(t, "limits")))
	assert.Regexp(t, `5h window \S+ 42%, resets in 2h1\dm 7d window \S+ 7%, resets in 3d4h`, squeezed(output(t, "watch", "--count", "1")))
	window := decoded[limitsReport](t, "limits").Pools[0].Windows[0]
	assert.Equal(t, 5*time.Hour, window.Length)
	assert.InDelta(t, 0.42, window.Used, 1e-9)
}

func TestLimitsSaysWhoChoseAPause(t *testing.T) {
	for want, header := range map[string]http.Header{
		"the provider asked to wait": {"Retry-After": {"100"}},
		"waiting for the quota to refill": {
			"X-Ratelimit-Limit-Requests": {"1"}, "X-Ratelimit-Remaining-Requests": {"0"}, "X-Ratelimit-Reset-Requests": {"60s"},
		},
	} {
		useDirectory(t)
		r, provider := join(t, "test"), fakellm.New(fakellm.Config{})
		provider.Script(fakellm.Reply{Status: 429, Header: header, Body: "{}"})
		_, err := send(t.Context(), &paceline.Transport{Base: provider, Resolver: r, Retry: retry.Policy{MaxThrottleRetries: retry.None}}, openAICall)
		require.NoError(t, err)
		require.NoError(t, r.Close())
		assert.Regexp(t, `paused for \w+: `+want, output(t, "limits"))
	}
}

func TestReportsShowCallsThatWaitForARate(t *testing.T) {
	for name, use := range stores {
		t.Run(name, func(t *testing.T) {
			use(t)
			r := join(t, "test")
			var calls sync.WaitGroup
			defer calls.Wait()
			ctx, cancel := context.WithCancel(paceline.WithRate(t.Context(), paceline.Rate{Name: "acme\x1b[2J", RPM: 1}))
			defer cancel()
			for range 4 {
				calls.Go(func() { _, _ = r.Acquire(ctx, gpt4o) })
			}
			const line = `budgets and rates rate "acme\x1b[2J" 3 waiting`
			require.EventuallyWithT(t, func(c *assert.CollectT) { assert.Contains(c, squeezed(output(t, "limits")), line) }, patience, 10*tick)
			watched := squeezed(output(t, "watch", "--count", "1"))
			assert.Contains(t, watched, "in flight, 3 waiting "+line)
		})
	}
}
