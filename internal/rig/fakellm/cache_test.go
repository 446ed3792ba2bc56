package fakellm_test

import (
	"io"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/paceline-go/paceline/internal/rig/fakellm"
)

// cacheUse sends a prompt, and returns the uncached, read and written tokens of its usage.
func cacheUse(t *testing.T, p *fakellm.Provider, prompt ...fakellm.Block) [3]int64 {
	req, err := fakellm.NewRequest(t.Context(), fakellm.Call{BaseURL: "http://llm.test", Dialect: fakellm.Anthropic, Prompt: prompt})
	require.NoError(t, err)
	resp, err := p.RoundTrip(req)
	require.NoError(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	usage := gjson.GetBytes(body, "usage")
	return [3]int64{usage.Get("input_tokens").Int(), usage.Get("cache_read_input_tokens").Int(), usage.Get("cache_creation_input_tokens").Int()}
}

func TestPromptCache(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := fakellm.New(fakellm.Config{
			Cache: true, Latency: 2 * time.Second, FirstByte: 0.5, Quotas: []fakellm.Quota{{Unit: fakellm.InputTokens, Limit: 25_000}},
		})
		first, marked, next := fakellm.Block{ID: 1, Chars: 40_000}, fakellm.Block{ID: 1, Chars: 40_000, Mark: true}, fakellm.Block{ID: 2, Chars: 400, Mark: true}

		var wg sync.WaitGroup
		for range 2 {
			wg.Go(func() { assert.Equal(t, [3]int64{0, 0, 10_000}, cacheUse(t, p, marked), "neither has begun") })
		}
		wg.Wait()
		assert.Equal(t, [3]int64{0, 10_000, 100}, cacheUse(t, p, first, next), "the mark has moved, and a read uses no quota")
		time.Sleep(4 * time.Minute)
		assert.Equal(t, [3]int64{10, 10_000, 0}, cacheUse(t, p, marked, fakellm.Block{ID: 3, Chars: 40}))
		time.Sleep(4 * time.Minute)
		assert.Equal(t, [3]int64{0, 10_000, 100}, cacheUse(t, p, first, next), "only the entry that was read was renewed")
		assert.Equal(t, [3]int64{0, 0, 10_000}, cacheUse(t, p, fakellm.Block{ID: 4, Chars: 40_000, Mark: true}))
		assert.Equal(t, 30_000, p.Stats().CacheReads)
		assert.Equal(t, 30_200, p.Stats().CacheWrites)
	})
}

func TestSlotsServeInOrderAndRefuseNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, began := fakellm.New(fakellm.Config{Slots: 2, Latency: time.Second}), time.Now()
		var wg sync.WaitGroup
		for i := range 5 {
			wg.Go(func() {
				cacheUse(t, p)
				assert.Equal(t, time.Duration(1+i/2)*time.Second, time.Since(began))
			})
			synctest.Wait()
		}
		wg.Wait()
		assert.Equal(t, 5, p.Stats().PeakInFlight)
	})
}
