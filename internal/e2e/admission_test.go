package e2e_test

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
)

func limited(override providerlimits.Override) resolver.Config {
	return resolver.Config{ProviderLimits: providerlimits.Config{Overrides: []providerlimits.Override{override}}}
}

// orderOf queues a call for each context, one after another, at a provider that
// takes one at a time. It returns the order in which their attempts arrived.
func orderOf(t *testing.T, replies []fakellm.Reply, contexts ...context.Context) (order string) {
	t.Helper()
	provider := fakellm.New(fakellm.Config{Latency: 10 * time.Second, OnRequest: func(e fakellm.Event) {
		order += e.Request.Header.Get("Call")
	}})
	provider.Script(replies...)
	r := newRig(t, provider, resolver.Config{MaxTotalLLM: 1})
	var wg sync.WaitGroup
	for i, ctx := range contexts {
		req := chat(ctx)
		req.Header.Set("Call", fmt.Sprint(i))
		wg.Go(func() { assert.Equal(t, 200, do(r, req).status) })
		synctest.Wait()
	}
	wg.Wait()
	return order
}

func TestAThrottledCallKeepsItsPlace(t *testing.T) {
	virtually(t, "told to wait", func(t *testing.T) {
		ctx, reply := t.Context(), fakellm.Reply{Status: 429, Delay: time.Second, Header: header("Retry-After", "2")}
		assert.Equal(t, "00123", orderOf(t, []fakellm.Reply{reply}, ctx, ctx, ctx, ctx))
	})
	virtually(t, "backing off", func(t *testing.T) {
		ctx, reply := t.Context(), fakellm.Reply{Status: 429, Delay: time.Second}
		assert.Contains(t, []string{"00123", "01023"}, orderOf(t, []fakellm.Reply{reply}, ctx, ctx, ctx, ctx))
	})
}

func TestWithPriority(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		at := func(p resolver.Priority) context.Context { return paceline.WithPriority(t.Context(), p) }
		assert.Equal(t, "054321", orderOf(t, nil, t.Context(),
			at(resolver.PriorityBackground), at(resolver.PriorityLow), t.Context(), at(resolver.PriorityHigh), at(resolver.PriorityCritical)))

		r, _ := scripted(t)
		assert.ErrorContains(t, do(r, chat(at(99))).err, "99")
	})
}

func TestWithOperation(t *testing.T) {
	for op, most := range map[resolver.OperationType]int{resolver.OperationDirect: 20, resolver.OperationSubagent: 4, resolver.OperationTeam: 3} {
		virtually(t, op.String(), func(t *testing.T) {
			provider := fakellm.New(fakellm.Config{Latency: 5 * time.Second})
			r := newRig(t, provider, resolver.Config{})
			together(20, func(int) { assert.Equal(t, 200, do(r, chat(paceline.WithOperation(t.Context(), op))).status) })
			assert.Equal(t, most, provider.Stats().PeakInFlight)
		})
	}
}

func TestWithPool(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		provider := fakellm.New(fakellm.Config{Latency: time.Second})
		r := newRig(t, provider, limited(providerlimits.Override{Provider: "acme", Concurrency: 2}))
		together(8, func(i int) {
			req := post(paceline.WithPool(t.Context(), "Acme"), fmt.Sprintf("http://%d.test/v1/chat/completions", i), fmt.Sprintf(`{"model":"m%d"}`, i))
			req.Header.Set("Authorization", fmt.Sprint("Bearer key", i))
			assert.Equal(t, 200, do(r, req).status)
		})
		assert.Equal(t, 2, provider.Stats().PeakInFlight)
		assert.Len(t, r.status().Pools, 1)
	})
}

func TestAPauseHoldsUpOnlyItsPool(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, _ := scripted(t, fakellm.Reply{Status: 429, Header: header("Retry-After", "60")})
		var paused sync.WaitGroup
		for range 20 {
			paused.Go(func() {
				assert.Equal(t, 200, r.chat().status)
				assert.GreaterOrEqual(t, r.elapsed(), time.Minute)
			})
			synctest.Wait()
		}
		otherKey := chat(t.Context())
		otherKey.Header.Set("Authorization", "Bearer other")
		for _, req := range []*http.Request{
			otherKey, post(t.Context(), chatURL, `{"model":"other"}`), post(t.Context(), "http://other.test/v1/chat/completions", prompt),
		} {
			assert.Equal(t, 200, do(r, req).status)
		}
		assert.Zero(t, r.elapsed())
		paused.Wait()
	})
}

func TestHeadersLiftOnlyAGuess(t *testing.T) {
	peak := func(t *testing.T, hidden bool, total int) int {
		t.Helper()
		provider := fakellm.New(fakellm.Config{Latency: 5 * time.Second, Quotas: []fakellm.Quota{{Limit: 10_000}}, DisableHeaders: hidden})
		r := newRig(t, provider, resolver.Config{MaxTotalLLM: total, DisableProbe: true})
		together(100, func(int) { assert.Equal(t, 200, r.chat().status) })
		assert.Zero(t, provider.Stats().Refused)
		return provider.Stats().PeakInFlight
	}
	synctest.Test(t, func(t *testing.T) {
		assert.Equal(t, 8, peak(t, true, 0))
		assert.Greater(t, peak(t, false, 0), 80)
		assert.Equal(t, 8, peak(t, false, 8))
	})
}

func TestAStreamsHeadersCountBeforeItsContent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		silent := streaming([]step{{after: never}})
		r := newRig(t, roundTripFunc(func(req *http.Request) (*http.Response, error) {
			resp, err := silent.RoundTrip(req)
			resp.Header = header("X-Ratelimit-Limit-Requests", "600", "X-Ratelimit-Remaining-Requests", "0", "X-Ratelimit-Reset-Requests", "1m")
			return resp, err
		}), resolver.Config{})
		go r.chat()
		synctest.Wait()
		go r.chat()
		synctest.Wait()
		assert.Len(t, r.attempts(), 1)
		require.Len(t, eventsOf[resolver.Queued](r), 1)
		assert.Equal(t, resolver.LimitRequests, eventsOf[resolver.Queued](r)[0].Limit)
	})
}

func TestTheHintAboutAGuess(t *testing.T) {
	for total, hints := range map[int]int{0: 1, 8: 0} {
		virtually(t, fmt.Sprint("MaxTotalLLM=", total), func(t *testing.T) {
			r := newRig(t, fakellm.New(fakellm.Config{Latency: 5 * time.Second}), resolver.Config{MaxTotalLLM: total, DisableProbe: true})
			together(100, func(int) { r.chat() })
			assert.Equal(t, hints, strings.Count(r.logged(), "level=WARN"))
			assert.Equal(t, hints, strings.Count(r.logged(), "set PI_LIMIT_MAX_TOTAL_LLM"))
		})
	}
}

func TestASpentQuotaIsProbedEvery30s(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		provider := fakellm.New(fakellm.Config{})
		provider.Script(repeat(2, fakellm.Reply{Status: 429, Body: noCredit})...)
		shared := resolver.Config{Coordinator: coordinator.Config{Store: coordinator.NewMemoryStore()}}
		first, second := newRig(t, provider, shared), newRig(t, provider, shared)
		assert.JSONEq(t, noCredit, first.chat().body)

		for _, probe := range []int{429, 200} {
			time.Sleep(29 * time.Second)
			for _, r := range []*rig{first, second} {
				refusal, ok := errors.AsType[*resolver.LimitError](r.chat().err)
				require.True(t, ok)
				assert.ErrorIs(t, refusal, resolver.ErrQuotaSpent)
				assert.ErrorContains(t, refusal, "no credit left")
			}
			time.Sleep(time.Second)
			assert.Equal(t, probe, second.chat().status)
		}
		assert.Equal(t, 200, first.chat().status)
		assert.Equal(t, 2, provider.Stats().Scripted)
	})
}

func TestTokensAreReservedAndSettled(t *testing.T) {
	const usageEvent = `data: {"choices":[],"usage":{"prompt_tokens":9,"completion_tokens":1}}` + "\n\n"
	large := strings.Replace(prompt, "Hello", strings.Repeat("word ", 32_000), 1) // over half of the quota
	for name, c := range map[string]struct {
		reply   string
		settled bool
	}{
		"in JSON":     {answer, true},
		"in a stream": {contentEvent + usageEvent, true},
		"no usage":    {contentEvent, false},
	} {
		virtually(t, name, func(t *testing.T) {
			base := streaming([]step{{after: 2 * time.Second, text: c.reply}, {after: never}})
			r := newRig(t, base, limited(providerlimits.Override{Provider: "llm.test", TPM: 60_000}))
			together(2, func(int) {
				resp, err := r.RoundTrip(post(t.Context(), chatURL, large))
				if assert.NoError(t, err) {
					defer resp.Body.Close() // as an SDK does, without reading on to the end
					_, err = io.ReadFull(resp.Body, make([]byte, len(c.reply)))
					assert.NoError(t, err)
				}
			})
			if second := r.attempts()[1]; c.settled {
				assert.Equal(t, 2*time.Second, second)
			} else {
				assert.Greater(t, second, 10*time.Second)
			}
		})
	}
}

func TestAnImageIsNotChargedByItsLength(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		image := base64.StdEncoding.EncodeToString(make([]byte, 2<<20))
		body := `{"model":"fake-model","messages":[{"role":"user","content":[{"type":"image_url","image_url":{"url":"data:image/png;base64,` + image + `"}}]}]}`
		r := newRig(t, streaming([]step{{text: contentEvent}}), limited(providerlimits.Override{Provider: "llm.test", TPM: 30_000}))
		for range 4 {
			require.Equal(t, 200, do(r, post(t.Context(), chatURL, body)).status)
		}
		assert.Zero(t, r.elapsed())
	})
}
