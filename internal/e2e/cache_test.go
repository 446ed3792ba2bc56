package e2e_test

import (
	"context"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
)

// caching is a provider whose streams begin after a second, and have content after two.
var caching = fakellm.Config{Cache: true, Latency: 16 * time.Second, FirstByte: 1.0 / 16}

// marked returns a streamed call whose prompt has blocks of so many tokens, the last with a mark.
func marked(ctx context.Context, conversation int, tokens ...int) *http.Request {
	var prompt []fakellm.Block
	for i, n := range tokens {
		prompt = append(prompt, fakellm.Block{ID: conversation, Chars: 4 * n, Mark: i == len(tokens)-1})
	}
	req, err := fakellm.NewRequest(ctx, fakellm.Call{BaseURL: host, Dialect: fakellm.Anthropic, Prompt: prompt, Stream: true})
	if err != nil {
		panic(err)
	}
	return req
}

func TestOneCallWarmsANewPrefix(t *testing.T) {
	const s = time.Second
	for name, c := range map[string]struct {
		config   resolver.Config
		leader   fakellm.Reply // instead of an answer, if it has a Delay
		cancel   time.Duration // of the leader
		deadline time.Duration // of the others
		tokens   int
		want     time.Duration // when the others are sent
	}{
		"until its response begins":     {tokens: 20_000, want: 2 * s},
		"unless that is turned off":     {config: resolver.Config{DisableCacheWarmUp: true}, tokens: 20_000},
		"or the prefix is short":        {tokens: 500},
		"until it fails":                {leader: fakellm.Reply{Status: 400, Delay: s}, tokens: 20_000, want: s},
		"until it is canceled":          {cancel: s / 2, tokens: 20_000, want: s / 2},
		"for 5 s at most":               {leader: fakellm.Reply{Status: 400, Delay: time.Minute}, tokens: 20_000, want: 5 * s},
		"or 15 s, for a long prefix":    {leader: fakellm.Reply{Status: 400, Delay: time.Minute}, tokens: 400_000, want: 15 * s},
		"or a quarter of the time left": {deadline: 4 * s, tokens: 20_000, want: s},
	} {
		virtually(t, name, func(t *testing.T) {
			provider := fakellm.New(caching)
			if c.leader.Delay > 0 {
				provider.Script(c.leader)
			}
			r := newRig(t, provider, c.config)
			together(4, func(i int) {
				ctx, timeout := t.Context(), c.cancel
				if i > 0 {
					time.Sleep(time.Nanosecond)
					timeout = c.deadline
				}
				if timeout > 0 {
					var cancel context.CancelFunc
					ctx, cancel = context.WithTimeout(ctx, timeout)
					defer cancel()
				}
				do(r, marked(ctx, 1, c.tokens))
			})
			sent := r.attempts()
			require.Len(t, sent, 4)
			for _, at := range sent[1:] {
				assert.InDelta(t, c.want, at, float64(time.Millisecond))
			}
		})
	}
}

func TestNoCallWaitsForAPrefixThatIsNeverCached(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, fakellm.New(fakellm.Config{Latency: time.Second}), resolver.Config{})
		r.waitOf(marked(t.Context(), 1, 2500))
		together(4, func(int) { do(r, marked(t.Context(), 2, 2600)) })
		assert.Equal(t, 2*time.Second, r.elapsed())
	})
}

func TestNoCallWaitsForAWarmUpThatIsQueuedBehindIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, fakellm.New(caching), resolver.Config{MaxTotalLLM: 1})
		together(3, func(i int) {
			time.Sleep(time.Duration(i) * 7500 * time.Millisecond)
			priority := []resolver.Priority{resolver.PriorityNormal, resolver.PriorityLow, resolver.PriorityHigh}[i]
			do(r, marked(paceline.WithPriority(t.Context(), priority), min(i, 1), 20_000))
		})
		assert.Equal(t, resolver.PriorityHigh, eventsOf[resolver.Admitted](r)[1].Priority)
	})
}

// underTPM lets 60,000 tokens through at once, and then 1,000 a second.
var underTPM = resolver.Config{ProviderLimits: providerlimits.Config{Overrides: []providerlimits.Override{{Provider: "llm.test", TPM: 60_000}}}}

// waitOf returns how long a call waited to be sent.
func (r *rig) waitOf(req *http.Request) float64 {
	r.t.Helper()
	began, before := r.elapsed(), len(r.attempts())
	require.Equal(r.t, http.StatusOK, do(r, req).status)
	return (r.attempts()[before] - began).Seconds()
}

func TestAWarmCallIsQuotedByItsColdPart(t *testing.T) {
	virtually(t, "while its prefix is cached", func(t *testing.T) {
		r := newRig(t, fakellm.New(fakellm.Config{Cache: true}), underTPM)
		r.waitOf(marked(t.Context(), 1, 59_000))
		assert.InDelta(t, 2, r.waitOf(marked(t.Context(), 1, 59_000, 3000)), 0.5)
		time.Sleep(4 * time.Minute)
		r.waitOf(marked(t.Context(), 2, 59_000))
		assert.Zero(t, r.waitOf(marked(t.Context(), 1, 59_000, 3000, 100)))

		time.Sleep(5 * time.Minute)
		r.waitOf(marked(t.Context(), 3, 59_000))
		assert.InDelta(t, 59, r.waitOf(marked(t.Context(), 1, 59_000, 3000, 100, 100)), 0.5, "it has expired")
	})
	virtually(t, "unless the usage shows no cache", func(t *testing.T) {
		r := newRig(t, fakellm.New(fakellm.Config{}), underTPM)
		r.waitOf(marked(t.Context(), 1, 40_000))
		assert.InDelta(t, 21, r.waitOf(marked(t.Context(), 1, 40_000, 1000)), 0.5)
	})
	virtually(t, "and less boldly after a miss", func(t *testing.T) {
		providers := [...]*fakellm.Provider{fakellm.New(fakellm.Config{Cache: true}), fakellm.New(fakellm.Config{Cache: true})}
		calls := 0
		r := newRig(t, roundTripFunc(func(req *http.Request) (*http.Response, error) {
			calls++
			return providers[min(calls-1, 1)].RoundTrip(req) // the first cache is lost
		}), underTPM)
		r.waitOf(marked(t.Context(), 1, 30_000))
		assert.Zero(t, r.waitOf(marked(t.Context(), 1, 30_000, 10)))
		assert.InDelta(t, 7.5, r.waitOf(marked(t.Context(), 1, 30_000, 10, 10)), 0.5, "the miss was charged, and a quarter is doubted")
	})
	virtually(t, "but whole after a 429 that this does not explain", func(t *testing.T) {
		provider := fakellm.New(fakellm.Config{Cache: true})
		r := newRig(t, provider, underTPM)
		r.waitOf(marked(t.Context(), 1, 50_000))
		provider.Script(fakellm.Reply{Status: 429, Header: header("Retry-After", "1")})
		r.waitOf(marked(t.Context(), 1, 50_000, 10))
		assert.InDelta(t, 40, r.attempts()[2].Seconds(), 0.5)
	})
}

func TestWarmCallsGoFirstAmongTheirPriority(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, fakellm.New(fakellm.Config{Cache: true, Latency: time.Second}), resolver.Config{MaxTotalLLM: 1})
		do(r, marked(t.Context(), 1, 20_000))
		order := make(chan int, 6)
		together(6, func(i int) {
			time.Sleep(time.Duration(i) * time.Millisecond)
			req := marked(t.Context(), 10+i, 20_000)
			switch i {
			case 4:
				req = marked(t.Context(), 1, 20_000, 10)
			case 5:
				req = marked(paceline.WithPriority(t.Context(), resolver.PriorityHigh), 2, 20_000)
			}
			do(r, req)
			order <- i
		})
		for _, want := range []int{0, 5, 4, 1, 2, 3} {
			assert.Equal(t, want, <-order)
		}
	})
}
