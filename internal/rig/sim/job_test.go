package sim

import (
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
)

// jobLength is short, so that what it costs to learn a limit shows. An hour hides it.
const jobLength = 25 * time.Second

// A job is a fixed amount of work for a fleet that knows nothing yet.
type job struct {
	provider  fakellm.Config
	neighbour float64 // the share of the first quota that it takes

	instances, callers int // callers are for each instance
	call               fakellm.Call
	prompts            []int // lengths, which calls take in turn
}

// nearlySpent returns a quota with a few seconds' worth left.
func (d dice) nearlySpent(unit fakellm.Unit, limit float64) fakellm.Quota {
	return fakellm.Quota{Unit: unit, Limit: int(limit), Used: int(limit * (1 - d.between(1, 4)/60))}
}

// small returns a quota of requests that holds only so many seconds' worth.
func small(rpm, seconds float64) fakellm.Quota {
	return fakellm.Quota{Limit: int(rpm), Capacity: int(math.Ceil(rpm / 60 * seconds)), Hidden: true}
}

func (d dice) tokenQuota(j *job) {
	j.prompts = oneOf(d, []int{900, 2000, 20_000, 700, 5000}, []int{500, 3000}, []int{400, 30_000, 2000, 8000})
	j.provider.CharsPerToken = d.between(2.5, 5)
	unit := fakellm.InputTokens
	if j.call.Dialect != fakellm.Anthropic {
		unit, j.call.MaxTokens, j.provider.MaxTokens = fakellm.Tokens, oneOf(d, 64, 800), fakellm.MaxTokensAdded
	}
	j.provider.Quotas = []fakellm.Quota{d.nearlySpent(unit, j.tokens()*d.between(600, 1800)), {Limit: 8000}}
}

// A family is a kind of job, with the score that its jobs reach on average. A limit that no
// header shows costs about ten refusals to measure and test, which a short job feels.
type family struct {
	name  string
	aim   score
	shape func(j *job, d dice, rpm float64)
}

var families = []family{
	{"nearly spent", score{used: 0.97, refused: 0.01}, func(j *job, d dice, rpm float64) {
		j.provider.Quotas = []fakellm.Quota{d.nearlySpent(fakellm.Requests, rpm)}
	}},
	{"tokens", score{used: 0.96, refused: 0.01}, func(j *job, d dice, _ float64) { d.tokenQuota(j) }},
	{"on hand", score{used: 0.88}, func(j *job, d dice, rpm float64) {
		j.provider.Latency = time.Duration(d.between(0.6, 1.5) * float64(time.Second))
		j.provider.Quotas = []fakellm.Quota{{Limit: int(rpm)}}
		j.callers = max(1, int(rpm*j.provider.Latency.Seconds()/jobLength.Seconds())/j.instances)
	}},
	{"drained", score{used: 0.96, refused: 0.01}, func(j *job, d dice, rpm float64) {
		j.provider.NetworkJitter = oneOf(d, 20*time.Millisecond, 100*time.Millisecond)
		if j.provider.Quotas = []fakellm.Quota{{Limit: int(rpm / 3)}}; d.IntN(2) == 0 {
			d.tokenQuota(j)
			j.provider.Quotas[0].Limit, j.provider.Quotas[0].Used = j.provider.Quotas[0].Limit/3, 0
		}
	}},
	{"by the second", score{used: 0.97, refused: 0.02}, func(j *job, d dice, rpm float64) {
		j.provider.Quotas = []fakellm.Quota{{Limit: int(rpm)}, small(rpm, oneOf(d, 1.0, 1, 2, 10))}
	}},
	{"less than stated", score{used: 0.93, refused: 0.04}, func(j *job, d dice, rpm float64) {
		j.provider.Quotas = []fakellm.Quota{{Limit: int(rpm * d.between(1.3, 4))}, small(rpm, d.between(1, 2))}
	}},
	{"neighbour", score{used: 0.95, refused: 0.01}, func(j *job, d dice, rpm float64) {
		j.neighbour = 0.2 + 0.6*d.Float64()
		j.provider.Quotas = []fakellm.Quota{d.nearlySpent(fakellm.Requests, rpm/(1-j.neighbour))}
	}},
	{"neighbour on tokens", score{used: 0.95, refused: 0.02}, func(j *job, d dice, _ float64) {
		j.neighbour = 0.2 + 0.4*d.Float64()
		d.tokenQuota(j)
	}},
	{"no headers", score{used: 0.97, refused: 0.045}, func(j *job, d dice, rpm float64) {
		j.call.Dialect = oneOf(d, j.call.Dialect, fakellm.Gemini)
		j.provider.DisableHeaders, j.provider.Quotas = true, []fakellm.Quota{small(rpm, d.between(1, 4))}
	}},
	{"slots", score{used: 0.93, refused: 0.03}, func(j *job, d dice, _ float64) {
		j.provider.Latency = time.Duration(d.between(0.1, 0.5) * float64(time.Second))
		j.provider.DisableHeaders, j.provider.Concurrency = true, int(d.between(2, 60))
		j.callers = max(j.callers, j.provider.Concurrency)
	}},
}

func (f family) job(seed uint64) job {
	d := newDice(seed, 0)
	j := job{
		provider: fakellm.Config{
			DisableHints: d.IntN(4) == 0, CharsPerToken: 4, FirstByte: 0.25, Seed: seed,
			Latency: time.Duration(d.between(0.1, 0.8) * float64(time.Second)), NetworkJitter: oneOf(d, 2*time.Millisecond, 20*time.Millisecond),
		},
		instances: 2 + d.IntN(5), callers: 24, prompts: []int{400},
		call: fakellm.Call{BaseURL: "http://provider.test", Dialect: oneOf(d, fakellm.OpenAIChat, fakellm.Anthropic), Stream: d.IntN(2) == 0},
	}
	f.shape(&j, d, d.between(400, 3000))
	j.provider.LatencySpread = j.provider.Latency / 2
	return j
}

// tokens returns what a call is charged on arrival, on average.
func (j *job) tokens() (mean float64) {
	for _, chars := range j.prompts {
		mean += (float64(chars)/j.provider.CharsPerToken + float64(j.call.MaxTokens)) / float64(len(j.prompts))
	}
	return mean
}

// ideal returns the seconds that an all-knowing client needs for some calls.
func (j *job) ideal(calls int) float64 {
	latency, atOnce := j.provider.Latency.Seconds(), j.instances*j.callers
	if j.provider.Concurrency > 0 {
		atOnce = min(atOnce, j.provider.Concurrency)
	}
	seconds := float64(calls) * latency / float64(atOnce)
	for i, q := range j.provider.Quotas {
		need, rate, left := float64(calls), float64(q.Limit)/60, q.Limit-q.Used
		if q.Unit != fakellm.Requests {
			need *= j.tokens()
		}
		if i == 0 {
			rate *= 1 - j.neighbour
		}
		if q.Capacity > 0 {
			left = q.Capacity
		}
		seconds = max(seconds, (need-float64(left))/rate+latency)
	}
	return seconds
}

func (j *job) run(t *testing.T, luck uint64) (s score) {
	t.Helper()
	each := len(j.prompts)
	for j.ideal((each+len(j.prompts))*j.instances) < jobLength.Seconds() {
		each += len(j.prompts)
	}
	simulate(t, luck, func(t *testing.T) {
		provider, shared, start := fakellm.New(j.provider), coordinator.NewMemoryStore(), time.Now()
		if j.neighbour > 0 {
			require.NoError(t, provider.SetNeighbour(0, j.neighbour*float64(j.provider.Quotas[0].Limit)))
		}
		var (
			wg   sync.WaitGroup
			lost atomic.Int64
		)
		for range j.instances {
			transport, next := join(t, shared, provider), new(atomic.Int64)
			for range j.callers {
				wg.Go(func() {
					for n := int(next.Add(1)); n <= each; n = int(next.Add(1)) {
						call := j.call
						if call.PromptChars = j.prompts[n%len(j.prompts)]; !send(t.Context(), transport, call) {
							lost.Add(1)
						}
					}
				})
			}
		}
		wg.Wait()
		calls := each * j.instances
		s = score{used: j.ideal(calls) / time.Since(start).Seconds(), refused: share(provider.Stats().Refused, calls), lost: share(int(lost.Load()), calls)}
	})
	return s
}

func (j *job) String() string {
	return fmt.Sprintf("%+v slots %d neighbour %.2f hints %v dialect %d stream %v %v %dx%d %v",
		j.provider.Quotas, j.provider.Concurrency, j.neighbour, !j.provider.DisableHints, j.call.Dialect, j.call.Stream,
		j.provider.Latency.Round(time.Millisecond), j.instances, j.callers, j.prompts)
}

// play runs so many of the family's jobs, and returns their mean score and their worst.
func (f family) play(t *testing.T, jobs int, luck uint64) (mean, worst score) {
	t.Helper()
	worst.used = math.Inf(1)
	for i := range jobs {
		j := f.job(*seed<<32 + uint64(i))
		s := j.run(t, luck)
		if *trace {
			t.Logf("%v  %v", s, &j)
		}
		mean = mean.plus(s, 1/float64(jobs))
		worst = worse(worst, s)
	}
	return mean, worst
}

// TestJobs holds the mean of a few jobs of each family to its bounds: the ideal time as a share
// of the time taken, the refusals for each call, and the share of calls that are lost.
func TestJobs(t *testing.T) {
	const jobs = 6
	var trials []trial
	for _, f := range families {
		trials = append(trials, trial{trialName(f.name), func(t *testing.T, luck uint64) score {
			mean, _ := f.play(t, jobs, luck)
			return mean
		}})
	}
	baseline{file: "testdata/jobs.txt", slack: score{used: 0.02, refused: 0.01}}.check(t, trials)
}

// TestManyJobs holds the mean of a hundred jobs of each family to its aim, and reports on them.
func TestManyJobs(t *testing.T) {
	if !*whole {
		t.Skip("needs -grid")
	}
	for _, f := range families {
		t.Run(f.name, func(t *testing.T) {
			mean, worst := f.play(t, 100, *luck)
			t.Logf("mean %v; at worst %v", mean, worst)
			assert.True(t, mean.meets(f.aim), "%v; want at least %v", mean, f.aim)
		})
	}
}
