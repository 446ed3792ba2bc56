package sim

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/control"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/resolver"
)

// A signal is what the provider tells its clients.
type signal string

const (
	both    signal = "headers+hints"
	headers signal = "headers"
	hints   signal = "hints"
	silent  signal = "silent"
)

func (s signal) hasHeaders() bool { return s == both || s == headers }

// A twist is what sets a cell apart from a plain quota of requests.
type twist string

const (
	plain     twist = "plain"
	charged   twist = "charged"   // refused requests count
	daily     twist = "daily"     // a daily cap runs out halfway
	halved    twist = "halved"    // the limit, halfway
	doubled   twist = "doubled"   // likewise
	neighbour twist = "neighbour" // takes half of the quota in the middle third
	sliced    twist = "sliced"    // a minute's quota is also enforced second by second
	input     twist = "input"     // input tokens are the limit, and prompts vary
	output    twist = "output"    // output tokens are the limit, charged as answers end
	slots     twist = "slots"     // calls at once are the limit
)

// A cell is one point of the grid.
type cell struct {
	rpm       int // for the last three twists, what the real limit comes to
	latency   time.Duration
	shape     fakellm.Shape
	signal    signal
	instances int
	twist     twist
}

func (c cell) String() string {
	return fmt.Sprintf("%drpm,%v,%s,%s,%dx,%s", c.rpm, c.latency, [...]string{"bucket", "fixed", "sliding"}[c.shape], c.signal, c.instances, c.twist)
}

// A score is the outcome of a play.
type score struct {
	used    float64 // share of what an all-knowing client would have got
	refused float64 // for each call accepted
	lost    float64 // share of the calls
}

// aim returns the score that a cell should reach.
func (c cell) aim() score {
	if c.signal.hasHeaders() {
		return score{used: 0.95, refused: 0.01}
	}
	return score{used: 0.88, refused: 0.05}
}

func (s score) meets(aim score) bool {
	return s.lost <= aim.lost && s.used >= aim.used && s.refused <= aim.refused
}

// plus adds another score, times a weight.
func (s score) plus(other score, weight float64) score {
	return score{s.used + weight*other.used, s.refused + weight*other.refused, s.lost + weight*other.lost}
}

func worse(a, b score) score {
	return score{min(a.used, b.used), max(a.refused, b.refused), max(a.lost, b.lost)}
}

func better(a, b score) score {
	return score{max(a.used, b.used), min(a.refused, b.refused), min(a.lost, b.lost)}
}

func (s score) String() string {
	return fmt.Sprintf("used %5.1f%%  refused %4.1f%%  lost %.2f%%", 100*s.used, 100*s.refused, 100*s.lost)
}

const (
	charsPerToken = 3
	meanPrompt    = 1500 // characters, where they vary
	answerTokens  = 300
)

// atOnce returns the calls in flight that it takes to use the quota.
func (c cell) atOnce() float64 { return float64(c.rpm) * c.latency.Minutes() }

func (c cell) provider(length time.Duration, seed uint64) fakellm.Config {
	config := fakellm.Config{
		Quotas:         []fakellm.Quota{{Limit: c.rpm, Shape: c.shape}},
		ChargeRefused:  c.twist == charged,
		DisableHeaders: !c.signal.hasHeaders(), DisableHints: c.signal == headers || c.signal == silent,
		CharsPerToken: charsPerToken, OutputTokens: answerTokens,
		Latency: c.latency, LatencySpread: c.latency / 2,
		NetworkDelay: 10 * time.Millisecond, NetworkJitter: 10 * time.Millisecond,
		Seed: seed,
	}
	main := &config.Quotas[0]
	switch c.twist {
	case daily:
		config.Quotas = append(config.Quotas, fakellm.Quota{Limit: int(float64(c.rpm) * length.Minutes() / 2), Window: 24 * time.Hour, Shape: fakellm.FixedWindow})
	case sliced:
		config.Quotas = append(config.Quotas, fakellm.Quota{Limit: c.rpm, Capacity: max(1, c.rpm/60), Hidden: true})
	case input:
		main.Unit, main.Limit = fakellm.InputTokens, c.rpm*meanPrompt/charsPerToken
	case output:
		main.Unit, main.Limit = fakellm.OutputTokens, c.rpm*answerTokens
	case slots:
		config.Quotas, config.Concurrency = nil, max(1, int(c.atOnce()))
	default:
	}
	return config
}

// ideal returns the calls that an all-knowing client would have had accepted.
func (c cell) ideal(length time.Duration) float64 {
	minutes := length.Minutes()
	switch c.twist {
	case daily:
		return float64(c.rpm) * minutes / 2
	case slots:
		return float64(max(1, int(c.atOnce()))) * (minutes/c.latency.Minutes() + 0.5)
	case halved:
		minutes *= (1 + float64(c.rpm/2)/float64(c.rpm)) / 2
	case doubled:
		minutes *= 1.5
	case neighbour:
		minutes *= 5.0 / 6
	default:
	}
	if c.shape == fakellm.TokenBucket && c.twist != sliced {
		minutes++ // it starts full
	}
	return min(float64(c.rpm)*minutes, control.MaxConcurrency*(length.Minutes()/c.latency.Minutes()+0.5))
}

// run plays the cell, with more callers than the quota can serve.
func (c cell) run(t *testing.T, length time.Duration, luck uint64) (s score) {
	t.Helper()
	cellSeed := seedOf(c, *seed)

	simulate(t, luck, func(t *testing.T) {
		provider := fakellm.New(c.provider(length, cellSeed))
		ctx, stop := context.WithCancel(t.Context())
		var (
			wg   sync.WaitGroup
			lost atomic.Int64
		)
		shared := coordinator.NewMemoryStore()
		callers := int(min(4*c.atOnce()+16, 1.1*control.MaxConcurrency))/c.instances + 1
		for i := range c.instances {
			transport := join(t, shared, provider)
			for j := range callers {
				random := rand.New(rand.NewPCG(cellSeed, uint64(i*callers+j)))
				wg.Go(func() {
					for ctx.Err() == nil {
						if ok := c.call(ctx, transport, random); !ok && ctx.Err() == nil {
							lost.Add(1)
							if c.twist == daily && provider.Stats().Accepted >= int(c.ideal(length)) {
								lost.Add(-1)
								return
							}
							time.Sleep(time.Second)
						}
					}
				})
			}
		}
		c.play(t, provider, length)
		stats := provider.Stats()
		stop()
		wg.Wait()

		done := float64(stats.Accepted)
		if c.twist == input {
			done = float64(stats.InputTokens) / (meanPrompt / charsPerToken)
		}
		s = score{used: done / c.ideal(length), refused: share(stats.Refused, stats.Accepted), lost: share(int(lost.Load()), stats.Accepted+int(lost.Load()))}
	})
	return s
}

// play lets the time pass, and springs the twist.
func (c cell) play(t *testing.T, provider *fakellm.Provider, length time.Duration) {
	t.Helper()
	end := time.Now().Add(length - time.Millisecond) // just short of a fresh window
	switch c.twist {
	case halved, doubled:
		time.Sleep(length / 2)
		require.NoError(t, provider.SetLimit(0, map[twist]int{halved: c.rpm / 2, doubled: 2 * c.rpm}[c.twist]))
	case neighbour:
		time.Sleep(length / 3)
		require.NoError(t, provider.SetNeighbour(0, float64(c.rpm)/2))
		time.Sleep(length / 3)
		require.NoError(t, provider.SetNeighbour(0, 0))
	default:
	}
	time.Sleep(time.Until(end))
}

// call makes one call. Long ones stream, as providers ask that they do.
func (c cell) call(ctx context.Context, transport http.RoundTripper, random *rand.Rand) bool {
	call := fakellm.Call{BaseURL: "http://provider.test", Stream: c.latency > time.Minute}
	switch c.twist {
	case input:
		call.Dialect, call.PromptChars = fakellm.Anthropic, []int{300, 600, 900, 1200, 4500}[random.IntN(5)]
	case output:
		call.Dialect = fakellm.Anthropic
	default:
	}
	return send(ctx, transport, call)
}

// join returns the Transport of a new instance, with nothing configured.
func join(t *testing.T, shared *coordinator.Store, provider http.RoundTripper) *paceline.Transport {
	t.Helper()
	r, err := resolver.New(resolver.Config{Coordinator: coordinator.Config{Store: shared, Logger: slog.New(slog.DiscardHandler)}})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, r.Close()) })
	return &paceline.Transport{Base: provider, Resolver: r}
}

// send reports whether a call got its whole answer.
func send(ctx context.Context, transport http.RoundTripper, call fakellm.Call) bool {
	req, err := fakellm.NewRequest(ctx, call)
	if err != nil {
		return false
	}
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return false
	}
	defer resp.Body.Close()
	_, err = io.Copy(io.Discard, resp.Body)
	return err == nil && resp.StatusCode == http.StatusOK
}
