package e2e_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
)

const (
	roleEvent       = `data: {"choices":[{"delta":{"role":"assistant"}}]}` + "\n\n"
	stopEvent       = `data: {"choices":[{"delta":{},"finish_reason":"stop"}]}` + "\n\n"
	callersPatience = 10 * time.Second
)

var wholeAnswer = streaming([]step{{text: roleEvent}, {after: 500 * time.Millisecond, text: contentEvent}, {after: 1500 * time.Millisecond, text: stopEvent}})

func saying(status int, body string, pairs ...string) http.RoundTripper {
	return roundTripFunc(func(*http.Request) (*http.Response, error) {
		time.Sleep(20 * time.Millisecond)
		return respond(status, body, pairs...)
	})
}

func breaking(err error) http.RoundTripper {
	return roundTripFunc(func(*http.Request) (*http.Response, error) { return nil, err })
}

var hanging = roundTripFunc(func(req *http.Request) (*http.Response, error) {
	<-req.Context().Done()
	return nil, req.Context().Err()
})

func slowly(delay time.Duration, server http.RoundTripper) http.RoundTripper {
	return roundTripFunc(func(req *http.Request) (*http.Response, error) {
		time.Sleep(delay)
		return server.RoundTrip(req)
	})
}

// serving gives a site's targets the servers that pick chooses for each request.
func (s *site) serving(pick func(target string, req *http.Request) http.RoundTripper) *site {
	for i, target := range s.route.Targets {
		s.route.Targets[i].Base = roundTripFunc(func(req *http.Request) (*http.Response, error) {
			s.mu.Lock()
			s.sent += target.Name
			s.mu.Unlock()
			return pick(target.Name, req).RoundTrip(req)
		})
	}
	return s
}

// withSpares returns a site whose target a is the first rank, and is served as pick says. The
// spares are healthy.
func withSpares(t *testing.T, pick func(req *http.Request) http.RoundTripper) *site {
	s := newSite(t, 3, fakellm.Config{})
	s.route.Targets[1].Rank, s.route.Targets[2].Rank = 1, 1
	return s.serving(func(target string, req *http.Request) http.RoundTripper {
		if target == "a" {
			return pick(req)
		}
		return wholeAnswer
	})
}

func always(server http.RoundTripper) func(*http.Request) http.RoundTripper {
	return func(*http.Request) http.RoundTripper { return server }
}

// answered makes a call with a prompt of its own, and reports whether the answer was whole.
func (r *rig) answered(ctx context.Context, pairs ...string) bool {
	ctx, cancel := context.WithTimeout(ctx, callersPatience)
	defer cancel()
	req := post(ctx, chatURL, strings.Replace(prompt, "Hello", fmt.Sprint("Hello ", prompts.Add(1)), 1))
	req.Header = header(pairs...)
	got := do(r, req)
	return got.err == nil && got.status == http.StatusOK && strings.HasSuffix(got.body, stopEvent)
}

var prompts atomic.Int64

// A loss is which calls a sickness may cost, besides those in flight when it begins.
type loss int

const (
	noCall     loss = iota
	firstCalls      // of each instance, until the target is in doubt
	eachProbe       // and one for each probe
)

const endlessThrottle = "endless throttle"

// drawSickness returns the nth kind of sickness, with details by chance.
func drawSickness(n int, dice *rand.Rand) (name string, server http.RoundTripper, costs loss) {
	oneOf := func(statuses ...int) int { return statuses[dice.IntN(len(statuses))] }
	content := step{text: roleEvent + contentEvent}
	kinds := []struct {
		name   string
		server http.RoundTripper
		costs  loss
	}{
		{"lost deployment", saying(oneOf(401, 402, 403, 404, 405, 410, 413), `{"error":{"code":"Unheard"}}`), noCall},
		{"server error", saying(500+dice.IntN(100), "down"), noCall},
		{endlessThrottle, saying(429, throttle), noCall},
		{"network", breaking([]error{errReset, &net.DNSError{IsNotFound: true}, errors.New("no token")}[dice.IntN(3)]), noCall},
		{"empty", saying(oneOf(200, 204), []string{"", "{}", `{"choices":[]}`, `{"id":"1","cho`}[dice.IntN(4)]), noCall},
		{"web page", saying(200, "<html>Back soon</html>", "Content-Type", "text/html"), noCall},
		{"login", saying(302, "", "Location", "/login"), noCall},
		{"empty stream", streaming([]step{{text: pingEvent + roleEvent + "data: [DONE]\n\n"}}), noCall},
		{"early error", streaming([]step{{text: roleEvent}, {after: latency, text: overloadEvent}}), noCall},
		{"rejects all", saying(oneOf(400, 406, 407, 409, 415, 421, 422, 426, 451), "no"), firstCalls},
		{"slow error", streaming([]step{{text: roleEvent}, {after: 2 * time.Second, text: overloadEvent}}), firstCalls},
		{"error after content", streaming([]step{content, {after: latency, text: overloadEvent}}), eachProbe},
		{"broken after content", streaming([]step{content, {after: latency, err: io.ErrUnexpectedEOF}}), eachProbe},
		{"ends after content", streaming([]step{content, {after: latency}}), eachProbe},
		{"only pings after content", streaming([]step{content, {after: 4 * time.Second, text: pingEvent}, {after: 4 * time.Second, text: pingEvent}, {after: never}}), eachProbe},
		{"hangs", hanging, eachProbe},
		{"fails too late for a peer", slowly(callersPatience-time.Duration(1+dice.IntN(400))*time.Millisecond, saying(504, "timeout")), eachProbe},
	}
	kind := kinds[n%len(kinds)]
	return kind.name, kind.server, kind.costs
}

// One target gets a sickness at some time, and heals three minutes later.
func TestASickTargetIsLeftAndComesBack(t *testing.T) {
	const lasts, recovery = 3 * time.Minute, time.Minute
	for seed := range 17 {
		dice := rand.New(rand.NewPCG(uint64(seed), 23))
		name, sickness, costs := drawSickness(seed, dice)
		virtually(t, fmt.Sprint(seed, " ", name), func(t *testing.T) {
			s, callers := newSite(t, 2+dice.IntN(2), fakellm.Config{}), 1+dice.IntN(5)
			sick := dice.IntN(len(s.route.Targets))
			for i := range s.route.Targets {
				if i != sick {
					s.route.Targets[i].Rank = dice.IntN(2)
				}
			}
			falls := time.Now().Add(time.Duration(dice.IntN(30_000)) * time.Millisecond)
			heals, counts := falls.Add(lasts), falls
			if name == endlessThrottle {
				counts = falls.Add(time.Minute) // until then it is no strike, and the pool's random backoff spaces the requests
			}
			var wasted, back, lost atomic.Int64
			s.serving(func(target string, _ *http.Request) http.RoundTripper {
				switch now := time.Now(); {
				case target != s.route.Targets[sick].Name, now.Before(falls):
				case now.Before(counts):
					return sickness
				case now.Before(heals):
					wasted.Add(1)
					return sickness
				case now.After(heals.Add(recovery)):
					back.Add(1)
				}
				return wholeAnswer
			})
			fleet := []*rig{s.instance(), s.instance()}[:1+dice.IntN(2)]
			together(callers, func(i int) {
				for time.Now().Before(heals.Add(recovery + 20*time.Second)) {
					if !fleet[i%len(fleet)].answered(t.Context()) {
						lost.Add(1)
					}
				}
			})

			const mostProbes = 12 // after 8 s, and then every 16
			atFirst := int64(callers + 2*len(fleet))
			assert.LessOrEqual(t, lost.Load(), map[loss]int64{firstCalls: atFirst, eachProbe: atFirst + mostProbes}[costs], "calls lost")
			assert.LessOrEqual(t, wasted.Load(), int64(30), "requests to the sick target")
			assert.Positive(t, wasted.Load())
			assert.GreaterOrEqual(t, back.Load(), int64(2), "requests once it has healed")
			for _, change := range eventsOf[resolver.TargetChanged](fleet[0]) {
				assert.Equal(t, s.route.Targets[sick].Name, change.Target)
			}
			assert.Zero(t, fleet[0].held())
		})
	}
}

func TestAFailureEverywhereCountsAgainstNobody(t *testing.T) {
	for name, tt := range map[string]struct {
		server   http.RoundTripper
		once     bool
		requests int // for 20 calls
	}{
		"never sent":               {server: breaking(errors.New("net/http: invalid header field value")), requests: 60},
		"never sent, at most once": {server: breaking(errors.New("net/http: invalid header field value")), once: true, requests: 20},
		"forbidden":                {server: saying(403, "flagged"), requests: 60},
		"bad":                      {server: saying(400, "bad"), requests: 22},
	} {
		virtually(t, name, func(t *testing.T) {
			s, ctx := withSpares(t, nil), t.Context()
			r := s.serving(func(string, *http.Request) http.RoundTripper { return tt.server }).instance()
			if tt.once {
				ctx = paceline.WithAtMostOnce(ctx)
			}
			for range 20 {
				r.answered(ctx)
			}
			assert.Len(t, s.tried(), tt.requests)
			assert.Empty(t, eventsOf[resolver.TargetChanged](r))
		})
	}
}

func TestCallsThatAreGivenUpTogetherDoNotTakeOutATargetThatAnswersOthers(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		r := withSpares(t, func(req *http.Request) http.RoundTripper {
			if req.Header.Get("Slow") != "" {
				return hanging
			}
			return wholeAnswer
		}).instance()
		together(7, func(i int) {
			if i < 4 {
				r.answered(t.Context(), "Slow", "yes")
				return
			}
			for range 8 {
				assert.True(t, r.answered(t.Context()))
			}
		})
		assert.Empty(t, eventsOf[resolver.TargetChanged](r))
	})
}

func TestACallerThatIsSlowToReadIsNoFaultOfTheTargets(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		r := withSpares(t, always(wholeAnswer)).instance()
		for range 5 {
			body := r.open(t.Context())
			time.Sleep(time.Minute)
			require.NoError(t, body.Close())
		}
		assert.Empty(t, eventsOf[resolver.TargetChanged](r))
	})
}

func TestTheLastTargetIsNotTakenOutForLosingCalls(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		r := newSite(t, 2, fakellm.Config{}).serving(func(string, *http.Request) http.RoundTripper { return hanging }).instance()
		for range 12 {
			r.answered(t.Context())
		}
		assert.Empty(t, eventsOf[resolver.TargetChanged](r))
	})
}

func TestProgramsOfOneCallAddUpTheirStrikes(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		s := withSpares(t, always(hanging))
		for range 4 {
			r := s.instance()
			r.answered(t.Context())
			require.NoError(t, r.Resolver.Close())
		}
		assert.Equal(t, "aaab", s.tried())
	})
}

func TestCallsThatCannotMoveLeaveASickTargetToo(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		s := withSpares(t, always(saying(500, "down")))
		r := s.instance()
		r.Breaker = circuit.Config{Threshold: 1}
		for range 4 {
			r.answered(paceline.WithAtMostOnce(t.Context()))
		}
		assert.Equal(t, "aaab", s.tried())
	})
}

func TestATargetThatIsOutIsTriedWhenTheOthersHaveFailed(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		s, sick := newSite(t, 2, fakellm.Config{}), "a"
		r := s.serving(func(target string, _ *http.Request) http.RoundTripper {
			if target == sick {
				return saying(404, "gone")
			}
			return wholeAnswer
		}).instance()
		for range 30 {
			require.True(t, r.answered(t.Context()))
		}
		sick = "b"
		for range 10 {
			assert.True(t, r.answered(t.Context()))
		}
	})
}

func TestASparesRejectionDoesNotReplaceAWait(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		s := newSite(t, 3, fakellm.Config{})
		s.route.Targets[1].Rank, s.route.Targets[2].Rank = 1, 1
		s.providers[0].Script(fakellm.Reply{Status: 429, Header: header("Retry-After", "5")})
		s.providers[1].SetOutage(400)
		assert.Equal(t, 200, s.instance().chat().status)
		assert.Equal(t, "aba", s.tried())
	})
}

func TestWhyATargetIsOut(t *testing.T) {
	for want, server := range map[string]http.RoundTripper{
		"status 404, DeploymentNotFound":                    saying(404, `{"error":{"type":"invalid_request_error","code":"DeploymentNotFound","message":"Hello"}}`),
		"status 403":                                        saying(403, `{"error":{"code":"key-of-a","type":"you said Hello"}}`),
		"status 200, empty answer":                          saying(200, ""),
		"status 200, error in the answer, overloaded_error": streaming([]step{{text: contentEvent}, {after: latency, text: overloadEvent}}),
		"status 200, answer cut short":                      streaming([]step{{text: contentEvent}}),
		"no response":                                       breaking(errReset),
		"no answer in time":                                 hanging,
	} {
		virtually(t, want, func(t *testing.T) {
			s := withSpares(t, always(server))
			r := s.instance()
			for range 3 {
				r.answered(t.Context())
			}
			changes := eventsOf[resolver.TargetChanged](r)
			require.Len(t, changes, 1)
			assert.Equal(t, "a.test/fake-model: target a: failing ("+want+")", changes[0].String())
			for _, target := range s.instance().status().Targets {
				assert.Equal(t, target.Name == "a", target.Health == coordinator.Failing && target.LastFailure.String() == want)
			}
		})
	}
}

func TestARouteThatIsDownOpensOneBreaker(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		server := saying(500, "down")
		s := newSite(t, 2, fakellm.Config{}).serving(func(string, *http.Request) http.RoundTripper { return server })
		r := s.instance()
		for len(eventsOf[resolver.BreakerChanged](r)) == 0 {
			r.answered(t.Context())
			require.Less(t, r.elapsed(), 5*time.Minute)
		}
		assert.ErrorIs(t, r.chat().err, circuit.ErrOpen)
		assert.Equal(t, map[string]coordinator.Health{"a": coordinator.Failing, "b": coordinator.Failing}, r.health())

		server = wholeAnswer
		time.Sleep(30 * time.Second)
		for range 4 {
			assert.True(t, r.answered(t.Context()))
		}
		assert.Equal(t, map[string]coordinator.Health{"a": coordinator.Healthy, "b": coordinator.Healthy}, r.health())
	})
}

// An SDK closes a stream at its last event, and does not wait for the end of the body.
func TestAnEmptyStreamCountsAlthoughItsEndIsNotRead(t *testing.T) {
	const done = "data: [DONE]"
	for name, tt := range map[string]struct {
		takes time.Duration
		want  string
	}{"at once": {0, "ababab"}, "after the hold": {2 * time.Second, "aabab"}} {
		virtually(t, name, func(t *testing.T) {
			s := withSpares(t, always(streaming([]step{{text: roleEvent}, {after: tt.takes, text: done + "\n\n"}, {after: never}})))
			s.route.Targets = s.route.Targets[:2]
			r := s.instance()
			for range 3 {
				body := r.open(t.Context())
				for lines := bufio.NewScanner(body); lines.Scan(); {
					if lines.Text() == done {
						break
					}
				}
				require.NoError(t, body.Close())
			}
			assert.Equal(t, tt.want, s.tried())
			assert.Equal(t, coordinator.Failing, r.health()["a"])
		})
	}
}

func TestUploadsThatCannotBeReplayedLeaveATargetThatCannotBeReached(t *testing.T) {
	for _, err := range []error{&net.DNSError{IsNotFound: true}, &tls.CertificateVerificationError{Err: errors.New("expired")}} {
		virtually(t, fmt.Sprintf("%T", err), func(t *testing.T) {
			s := withSpares(t, always(breaking(err)))
			r := s.instance()
			r.MaxBuffer = 10
			for range 4 {
				req := chat(t.Context())
				req.GetBody = nil
				do(r, req)
			}
			assert.Equal(t, "aaab", s.tried())
		})
	}
}

// No peer may be asked about such a call, so its 403 cannot be told from a sick target's.
func TestForbiddenCallsThatCannotMoveCostNoOtherCall(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		s := newSite(t, 2, fakellm.Config{}).serving(func(_ string, req *http.Request) http.RoundTripper {
			if req.Header.Get("Flagged") != "" {
				return saying(403, "flagged")
			}
			return wholeAnswer
		})
		s.route.Targets[1].Rank = 1
		r := s.instance()
		for range 10 {
			r.answered(paceline.WithAtMostOnce(t.Context()), "Flagged", "yes")
		}
		assert.Equal(t, map[string]coordinator.Health{"a": coordinator.Failing, "b": coordinator.Healthy}, r.health())
		for range 6 { // of 2 s each, and the probe is due within 10 s
			assert.True(t, r.answered(t.Context()))
		}
		assert.Equal(t, coordinator.Healthy, r.health()["a"])
	})
}

func TestRejectingTheOptionForUsageIsNoSickness(t *testing.T) {
	call := func(r *rig) {
		assert.Contains(r.t, r.under(resolver.Budget{Name: "job", Tokens: 1e6}, `{"model":"m","stream":true}`).body, stopEvent)
	}
	picky := func(down *atomic.Bool) func(string, *http.Request) http.RoundTripper {
		return func(target string, req *http.Request) http.RoundTripper {
			switch body, _ := io.ReadAll(req.Body); {
			case target != "a":
			case down.Load():
				return saying(401, "expired")
			case strings.Contains(string(body), "include_usage"):
				return saying(400, "bad")
			}
			return wholeAnswer
		}
	}
	virtually(t, "healthy", func(t *testing.T) {
		s := newSite(t, 2, fakellm.Config{}).serving(picky(new(atomic.Bool)))
		r := s.instance()
		for range 5 {
			call(r)
		}
		assert.Equal(t, "aababa", s.tried())
		assert.Empty(t, eventsOf[resolver.TargetChanged](r))
	})
	virtually(t, "probed", func(t *testing.T) {
		var down atomic.Bool
		r := newSite(t, 2, fakellm.Config{}).serving(picky(&down)).instance()
		down.Store(true)
		call(r)
		down.Store(false)
		call(r)
		assert.Equal(t, coordinator.Healthy, r.health()["a"])
	})
	virtually(t, "the call spills", func(t *testing.T) {
		s := newSite(t, 2, fakellm.Config{}).serving(picky(new(atomic.Bool)))
		s.config.ProviderLimits.Overrides = []providerlimits.Override{{Provider: "a.test", RPM: 2, Burst: 1}}
		r := s.instance()
		call(r)
		assert.Equal(t, "ab", s.tried())
		for _, target := range r.status().Targets {
			assert.Zero(t, target.LastFailure)
		}
	})
}
