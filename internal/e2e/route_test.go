package e2e_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
	"github.com/paceline-go/paceline/retry"
)

const (
	latency = 100 * time.Millisecond
	deadKey = `{"error":{"code":"invalid_api_key"}}`
)

// A site is a route to the targets a, b and so on, and the store of the instances that use it.
type site struct {
	t         *testing.T
	route     paceline.Route
	config    resolver.Config
	providers []*fakellm.Provider

	mu   sync.Mutex
	sent string // the name of each attempt's target
}

func newSite(t *testing.T, targets int, config fakellm.Config) *site {
	t.Helper()
	s := &site{t: t, route: paceline.Route{URL: host + "/v1"}}
	s.config.Coordinator.Store = coordinator.NewMemoryStore()
	for i := range targets {
		name := string(rune('a' + i))
		s.providers = append(s.providers, fakellm.New(config))
		s.route.Targets = append(s.route.Targets, paceline.Target{Name: name, URL: "http://" + name + ".test/v1", Key: "key-of-" + name})
	}
	return s
}

// limit lets each target have n calls at once.
func (s *site) limit(n int) *site {
	for _, target := range s.route.Targets {
		s.config.ProviderLimits.Overrides = append(s.config.ProviderLimits.Overrides, providerlimits.Override{Provider: target.Name + ".test", Concurrency: n})
	}
	return s
}

func (s *site) RoundTrip(req *http.Request) (*http.Response, error) {
	name := strings.TrimPrefix(req.Header.Get("Authorization"), "Bearer key-of-")
	s.mu.Lock()
	s.sent += name
	s.mu.Unlock()
	return s.providers[name[0]-'a'].RoundTrip(req)
}

// tried returns the targets of the attempts since it was last called.
func (s *site) tried() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	sent := s.sent
	s.sent = ""
	return sent
}

func (s *site) instance() *rig {
	r := newRig(s.t, s, s.config)
	r.Routes = []paceline.Route{s.route}
	return r
}

func (r *rig) health() map[string]coordinator.Health {
	health := map[string]coordinator.Health{}
	for _, target := range r.status().Targets {
		health[target.Name] = target.Health
	}
	return health
}

func TestRouteFillsUnequalQuotas(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		s := newSite(t, 3, fakellm.Config{})
		for i, rpm := range []int{1800, 900, 300} {
			s.providers[i] = fakellm.New(fakellm.Config{Quotas: []fakellm.Quota{{Limit: rpm, Capacity: rpm / 60}}, Latency: 2 * latency, NetworkJitter: 20 * time.Millisecond})
		}
		fleet := []*rig{s.instance(), s.instance()}
		together(50, func(i int) {
			for range 21 {
				assert.Equal(t, 200, fleet[i%2].chat().status)
			}
		})
		assert.Less(t, fleet[0].elapsed(), 21*time.Second, "the quotas allow it in 20.2 s")
		assert.LessOrEqual(t, len(s.tried()), 1060)
		assert.Zero(t, fleet[0].held())
	})
}

func TestRoutedCallsWaitForAllTargetsByPriority(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		s := newSite(t, 2, fakellm.Config{Latency: time.Second}).limit(1)
		s.providers[0] = fakellm.New(fakellm.Config{Latency: time.Minute})
		s.config.MaxQueue = 3
		r, ended := s.instance(), make([]time.Duration, 6)
		together(len(ended), func(i int) {
			time.Sleep(time.Duration(i) * time.Millisecond)
			ctx := t.Context()
			if i == 4 {
				ctx = paceline.WithPriority(ctx, resolver.PriorityHigh)
			}
			if i == 5 {
				assert.Equal(t, 3, r.status().Waiting, "a call counts once")
				assert.ErrorIs(t, do(r, chat(ctx)).err, resolver.ErrQueueFull)
				return
			}
			assert.Equal(t, 200, do(r, chat(ctx)).status)
			ended[i] = r.elapsed() / time.Second
		})
		assert.Equal(t, []time.Duration{60, 1, 3, 4, 2, 0}, ended)
		assert.Len(t, eventsOf[resolver.Queued](r), 3)
	})
}

func TestRoutedWaitEndsWithItsContextOrResolver(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		r := newSite(t, 2, fakellm.Config{Latency: time.Minute}).limit(1).instance()
		together(4, func(i int) {
			time.Sleep(time.Duration(i) * time.Millisecond)
			switch i {
			case 2:
				ctx, cancel := context.WithTimeout(t.Context(), time.Second)
				defer cancel()
				refusal, ok := errors.AsType[*resolver.LimitError](do(r, chat(ctx)).err)
				assert.True(t, ok && refusal.Timeout() && refusal.Limit == resolver.LimitConcurrency, refusal)
				assert.NoError(t, r.Resolver.Close())
			case 3:
				assert.ErrorIs(t, r.chat().err, resolver.ErrClosed)
			default:
				r.chat()
			}
		})
	})
}

func TestHigherRankWaitsItsTurn(t *testing.T) {
	for spillAfter, want := range map[time.Duration]time.Duration{0: time.Second, 3 * time.Second: 3 * time.Second, paceline.None: 0, paceline.Unlimited: time.Minute} {
		virtually(t, spillAfter.String(), func(t *testing.T) {
			s := newSite(t, 2, fakellm.Config{Latency: time.Minute}).limit(1)
			s.route.Targets[0].Rank, s.route.SpillAfter = 1, spillAfter
			r := s.instance()
			go r.chat()
			synctest.Wait()
			r.chat()
			assert.Equal(t, []time.Duration{0, want}, r.attempts())
			assert.Equal(t, map[bool]string{true: "bb", false: "ba"}[want == time.Minute], s.tried())
		})
	}
	for wait, want := range map[string]string{"300": "aa", "5000": "ab"} {
		virtually(t, "a throttle of "+wait, func(t *testing.T) {
			s := newSite(t, 2, fakellm.Config{})
			s.route.Targets[1].Rank = 1
			s.providers[0].Script(fakellm.Reply{Status: 429, Header: header("Retry-After-Ms", wait)})
			r := s.instance()
			assert.Equal(t, 200, r.chat().status)
			assert.Equal(t, want, s.tried())
			assert.Less(t, r.elapsed(), time.Second)
		})
	}
	virtually(t, "no rank spares a call the total", func(t *testing.T) {
		s := newSite(t, 2, fakellm.Config{Latency: 10 * time.Second})
		s.route.Targets[1].Rank, s.config.MaxTotalLLM = 1, 1
		r := s.instance()
		together(4, func(int) { r.chat() })
		assert.Equal(t, "aaaa", s.tried())
	})
}

func TestWhatMovesACall(t *testing.T) {
	for name, tt := range map[string]struct {
		reply       fakellm.Reply
		moves, once bool // by default, and under WithAtMostOnce
	}{
		"throttle":        {fakellm.Reply{Status: 429, Header: header("Retry-After", "30")}, true, true},
		"no credit":       {fakellm.Reply{Status: 429, Body: noCredit}, true, true},
		"dead key":        {fakellm.Reply{Status: 401}, true, true},
		"dead key as 400": {fakellm.Reply{Status: 400, Body: `{"error":{"status":"INVALID_ARGUMENT","details":[{"reason":"API_KEY_INVALID"}]}}`}, true, true},
		"server error":    {fakellm.Reply{Status: 500}, true, false},
		"dropped":         {fakellm.Reply{Drop: true}, true, false},
		"error in a 200":  {fakellm.Reply{Body: overload}, true, false},
		"bad request":     {fakellm.Reply{Status: 400, Body: `{"error":{"message":"no such tool: invalid api key"}}`}, false, false},
		"bare 403":        {fakellm.Reply{Status: 403, Body: "{}"}, true, false},
		"after content":   {fakellm.Reply{Header: header("Content-Type", "text/event-stream"), Body: contentEvent + overloadEvent}, false, false},
	} {
		for once, moves := range map[bool]bool{false: tt.moves, true: tt.once} {
			virtually(t, fmt.Sprint(name, ", once ", once), func(t *testing.T) {
				s, ctx := newSite(t, 2, fakellm.Config{}), t.Context()
				s.providers[0].Script(tt.reply)
				r := s.instance()
				r.Retry = retry.Policy{MaxRetries: retry.None, MaxThrottleRetries: retry.None}
				if once {
					ctx = paceline.WithAtMostOnce(ctx)
				}
				do(r, chat(ctx))
				assert.Equal(t, map[bool]string{true: "ab", false: "a"}[moves], s.tried())
				assert.Zero(t, r.elapsed(), "a move has no backoff")
				assert.Zero(t, r.held())
			})
		}
	}
}

func TestEachTargetIsTriedOnceForEachRetry(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		s := newSite(t, 3, fakellm.Config{})
		s.providers[0].SetOutage(401)
		s.providers[1].SetOutage(500)
		s.providers[2].SetOutage(500)
		r := s.instance()
		r.Retry.MaxRetries = 2
		got, tried := r.chat(), s.tried()
		assert.Equal(t, 500, got.status, "which says more than a's 401")
		assert.Equal(t, "false", got.header.Get("X-Should-Retry"))
		assert.Equal(t, "abc", tried[:3])
		assert.Equal(t, []int{1, 3, 3}, []int{strings.Count(tried, "a"), strings.Count(tried, "b"), strings.Count(tried, "c")})
		assert.Equal(t, "b", eventsOf[resolver.Routed](r)[2].From)
	})
}

func TestATargetIsOutForTheFleetUntilItsProbeSucceeds(t *testing.T) {
	testproc.SkipIfShort(t)
	for health, reply := range map[coordinator.Health]fakellm.Reply{
		coordinator.KeyRejected: {Status: 401},
		coordinator.QuotaSpent:  {Status: 429, Body: noCredit},
		coordinator.Paused:      {Status: 429, Header: header("Retry-After", "3600")},
		coordinator.Failing:     {Status: 500},
	} {
		virtually(t, string(health), func(t *testing.T) {
			s := newSite(t, 2, fakellm.Config{Latency: latency})
			healthy := s.providers[0]
			s.providers[0] = fakellm.New(fakellm.Config{})
			s.providers[0].Script(repeat(100, reply)...)
			finder, other := s.instance(), s.instance()
			for finder.health()["a"] != health {
				require.Equal(t, 200, finder.chat().status)
				require.Less(t, finder.elapsed(), time.Minute)
			}
			s.tried()
			other.chat()
			assert.Equal(t, "b", s.tried())

			for range 1200 {
				require.Equal(t, 200, other.chat().status)
			}
			probes := strings.Count(s.tried(), "a")
			assert.True(t, 3 <= probes && probes <= 12, "%d probes in two minutes", probes)

			s.providers[0] = healthy
			for range 350 {
				other.chat()
			}
			assert.Equal(t, map[string]coordinator.Health{"a": coordinator.Healthy, "b": coordinator.Healthy}, finder.health())
			s.tried()
			together(2, func(int) { finder.chat() })
			assert.Contains(t, s.tried(), "a")
			changes := eventsOf[resolver.TargetChanged](finder)
			require.Len(t, changes, 2)
			assert.Contains(t, changes[0].String(), fmt.Sprintf("a.test/fake-model: target a: %v (status %d", health, reply.Status))
			assert.Equal(t, "a.test/fake-model: target a: healthy", changes[1].String())
		})
	}
}

func TestQueuedCallsProbeATargetAndUseItOnceItIsBack(t *testing.T) {
	for _, status := range []int{401, 500} {
		virtually(t, fmt.Sprint(status), func(t *testing.T) {
			s := newSite(t, 2, fakellm.Config{Latency: time.Second}).limit(1)
			s.providers[0].SetOutage(status)
			time.AfterFunc(30*time.Second, func() { s.providers[0].SetOutage(0) })
			r := s.instance()
			together(200, func(int) { assert.Equal(t, 200, r.chat().status) })
			assert.Less(t, r.elapsed(), 130*time.Second, "one target would take 200 s")
			assert.Less(t, s.providers[0].Stats().Failed, 30, "under one a second, although it is the one with room")
		})
	}
}

func TestAFailedProbeDoesNotHoldUpTheNext(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		s := newSite(t, 2, fakellm.Config{Latency: time.Second})
		s.providers[0].SetOutage(500)
		r := s.instance()
		r.Breaker = circuit.Config{Threshold: 1, OpenFor: time.Second}
		r.chat()
		time.Sleep(2 * time.Second)

		s.providers[1].Script(fakellm.Reply{Delay: time.Minute})
		go r.chat()
		synctest.Wait()
		require.Equal(t, "abab", s.tried(), "the probe has failed, and its call goes on at b")

		s.providers[0].SetOutage(0)
		time.Sleep(5 * time.Second)
		r.chat()
		assert.Equal(t, "a", s.tried())
		time.Sleep(time.Minute)
	})
}

func TestALongQueueKeepsItsSlotsWhileATargetComesAndGoes(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		s := newSite(t, 3, fakellm.Config{Latency: time.Second}).limit(10)
		for i, status := range []int{401, 0, 401, 0} {
			time.AfterFunc(time.Duration(1+5*i)*time.Second, func() { s.providers[0].SetOutage(status) })
		}
		r := s.instance()
		together(900, func(int) { assert.Equal(t, 200, r.chat().status) })
		assert.Less(t, r.elapsed(), 40*time.Second, "two targets would take 45 s")
		assert.Zero(t, r.held())
	})
}

func TestALongQueueIsNotSentToDeadKeys(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		s := newSite(t, 2, fakellm.Config{}).limit(1)
		for _, p := range s.providers {
			p.Script(repeat(200, fakellm.Reply{Status: 401, Delay: latency})...)
		}
		r := s.instance()
		together(200, func(int) { assert.NotEqual(t, 200, r.chat().status) })
		assert.Less(t, len(s.tried()), 20, "a few find each key dead, and the rest are refused")
	})
}

func TestProbesDoNotPileUpInABusyPool(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		s := newSite(t, 2, fakellm.Config{Latency: time.Second})
		s.config.MaxTotalLLM = 2
		s.providers[0].Script(repeat(1000, fakellm.Reply{Status: 401, Delay: latency})...)
		r := s.instance()
		together(100, func(int) {
			for range 4 {
				assert.Equal(t, 200, r.chat().status)
			}
		})
		assert.Less(t, s.providers[0].Stats().Scripted, 20, "in 200 s, after 1, 2, 4 and 8 s and then every 16")
	})
}

func TestAKeysHealthIsItsOwn(t *testing.T) {
	for _, reply := range []fakellm.Reply{{Status: 401}, {Status: 429, Body: noCredit}} {
		for dead, other := range []string{"b", "a"} {
			virtually(t, fmt.Sprint(reply.Status, " beside ", other), func(t *testing.T) {
				s := newSite(t, 2, fakellm.Config{Latency: latency})
				s.route.Targets[1].URL = s.route.Targets[0].URL
				s.config.ProviderLimits.Shared = []providerlimits.SharedQuota{{Provider: "a.test", Accounts: []string{"key-of-a", "key-of-b"}}}
				s.providers[dead].Script(repeat(100, reply)...)
				r := s.instance()
				together(4, func(int) {
					for range 50 {
						assert.Equal(t, 200, r.chat().status)
					}
				})
				assert.Equal(t, coordinator.Healthy, r.health()[other])
				assert.Less(t, s.providers[dead].Stats().Scripted, 10)
			})
		}
	}
}

func TestWhenEveryTargetIsOut(t *testing.T) {
	virtually(t, "the error names each", func(t *testing.T) {
		s := newSite(t, 2, fakellm.Config{})
		s.providers[0].SetOutage(401)
		s.providers[1].Script(repeat(10, fakellm.Reply{Status: 429, Body: noCredit})...)
		r := s.instance()
		assert.JSONEq(t, noCredit, r.chat().body)
		time.Sleep(latency)
		r.chat() // which confirms the dead key
		s.tried()

		err := r.chat().err
		assert.Empty(t, s.tried())
		assert.ErrorIs(t, err, resolver.ErrQuotaSpent)
		assert.ErrorContains(t, err, "no target of http://llm.test/v1 can take the call: a: key rejected; b: quota spent")
		routeErr, ok := errors.AsType[*paceline.RouteError](err)
		require.True(t, ok)
		assert.True(t, routeErr.Targets[0].NextProbe.After(time.Now()))

		r.Fallback = roundTripFunc(func(req *http.Request) (*http.Response, error) {
			body, _ := io.ReadAll(req.Body)
			return nil, fmt.Errorf("%v %s %s", req.URL, req.Header.Get("Authorization"), body)
		})
		req := chat(t.Context())
		req.Header.Set("Authorization", "the caller's")
		assert.EqualError(t, do(r, req).err, chatURL+" the caller's "+prompt)
	})
	virtually(t, "one stray 401 refuses no other call", func(t *testing.T) {
		s := newSite(t, 1, fakellm.Config{})
		s.providers[0].Script(fakellm.Reply{Status: 401, Body: deadKey})
		r := s.instance()
		assert.JSONEq(t, deadKey, r.chat().body)
		time.Sleep(time.Millisecond)
		assert.Equal(t, 200, r.chat().status)
		assert.Equal(t, coordinator.Healthy, r.health()["a"])
	})
	virtually(t, "a blip everywhere loses nothing", func(t *testing.T) {
		s := newSite(t, 2, fakellm.Config{Latency: latency})
		for _, p := range s.providers {
			time.AfterFunc(time.Second, func() { p.SetOutage(503) })
			time.AfterFunc(3*time.Second, func() { p.SetOutage(0) })
		}
		r := s.instance()
		r.Retry.BudgetRatio = retry.Unlimited // the default sheds calls in an outage, with or without a route
		together(20, func(int) {
			for range 30 {
				assert.Equal(t, 200, r.chat().status)
			}
		})
	})
	virtually(t, "a call may wait for a breaker", func(t *testing.T) {
		s := newSite(t, 2, fakellm.Config{})
		r := s.instance()
		r.Retry.MaxRetries, r.Breaker = retry.None, circuit.Config{Threshold: 1, OpenFor: time.Minute}
		s.providers[0].Script(fakellm.Reply{Status: 500})
		s.providers[1].Script(fakellm.Reply{Drop: true})
		assert.Equal(t, 500, r.chat().status)
		assert.ErrorIs(t, r.chat().err, circuit.ErrOpen)
		r.WaitForBreaker = true
		assert.Equal(t, 200, r.chat().status)
		assert.InDelta(t, 60, r.elapsed().Seconds(), 1)
	})
}

func TestATargetThatDoesNotResolveIsLeft(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		s, tries := newSite(t, 2, fakellm.Config{Latency: latency}), 0
		s.route.Targets[0].Base = roundTripFunc(func(*http.Request) (*http.Response, error) {
			tries++
			return nil, &net.DNSError{IsNotFound: true}
		})
		r := s.instance()
		for range 200 {
			require.Equal(t, 200, do(r, chat(paceline.WithAtMostOnce(t.Context()))).status)
		}
		synctest.Wait()
		assert.Less(t, tries, 15)
	})
}

func TestSessionsKeepToATarget(t *testing.T) {
	testproc.SkipIfShort(t)
	virtually(t, "", func(t *testing.T) {
		s := newSite(t, 3, fakellm.Config{})
		for i, rpm := range []int{60_000, 30_000, 10_000} {
			s.providers[i] = fakellm.New(fakellm.Config{Quotas: []fakellm.Quota{{Limit: rpm}}, Latency: latency})
		}
		first, second := s.instance(), s.instance()
		for range 6 {
			first.chat() // which shows the quotas
		}
		s.tried()
		places := func(r *rig, byKey bool) string {
			for i := range 1000 {
				if byKey {
					do(r, post(t.Context(), chatURL, fmt.Sprintf(`{"prompt_cache_key":"chat %d",%s`, i, prompt[1:])))
				} else {
					do(r, chat(paceline.WithSession(t.Context(), fmt.Sprint("chat ", i))))
				}
			}
			return s.tried()
		}
		want := places(first, false)
		assert.InDelta(t, 600, strings.Count(want, "a"), 50)
		assert.InDelta(t, 100, strings.Count(want, "c"), 30)
		assert.Equal(t, want, places(second, true))

		s.providers[1].SetOutage(401)
		got := strings.ReplaceAll(places(second, false), "b", "")
		require.Len(t, got, len(want))
		for i := range want {
			assert.True(t, got[i] == want[i] || want[i] == 'b', "only b's sessions move")
		}
	})
}
