package sim

import (
	"context"
	"io"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
)

// failureCycle is the least time from the start of a worker's lost call to its next. It
// is longer than the SDKs' backoff, so that failing fast does not count as losing more.
const failureCycle = 3 * time.Second

const slowHost = "slow.test"

// A client makes one instance of a fleet that sends through base.
type client func(t *testing.T, shared *coordinator.Store, base http.RoundTripper) http.RoundTripper

func pacelineClient(t *testing.T, shared *coordinator.Store, base http.RoundTripper) http.RoundTripper {
	t.Helper()
	return join(t, shared, base)
}

func plainClient(_ *testing.T, _ *coordinator.Store, base http.RoundTripper) http.RoundTripper {
	return sdkClient{base}
}

// A network sends requests for slowHost one way, and all others the other.
type network struct{ main, slow http.RoundTripper }

func (n network) RoundTrip(req *http.Request) (*http.Response, error) {
	if req.URL.Host == slowHost {
		return n.slow.RoundTrip(req)
	}
	return n.main.RoundTrip(req)
}

// A load makes a world's calls through one client's fleet.
type load struct {
	*world
	fleet   []http.RoundTripper
	record  *record
	callers sync.WaitGroup
}

// play runs the world in virtual time.
func (w *world) play(t *testing.T, newClient client, luck uint64) *record {
	t.Helper()
	r := new(record)
	simulate(t, luck, func(t *testing.T) {
		r.start = time.Now()
		provider := fakellm.New(w.provider)
		base := network{
			main: &wire{world: w, provider: provider, record: r},
			slow: fakellm.New(fakellm.Config{Latency: 2 * time.Minute, LatencySpread: time.Minute, Seed: w.seed}),
		}
		l := &load{world: w, record: r}
		shared := coordinator.NewMemoryStore()
		for range w.instances {
			l.fleet = append(l.fleet, newClient(t, shared, base))
		}

		ctx, stop := context.WithCancel(t.Context())
		defer l.callers.Wait()
		defer stop()
		l.start(ctx)
		time.Sleep(w.from)
		if w.begin != nil {
			require.NoError(t, w.begin(provider))
		}
		time.Sleep(w.until - w.from)
		if w.end != nil {
			require.NoError(t, w.end(provider))
		}
		time.Sleep(worldLength - w.until)
	})
	return r
}

func (l *load) start(ctx context.Context) {
	for i := range l.slowCallers {
		request := fakellm.Call{BaseURL: "http://" + slowHost}
		l.callers.Go(func() { l.repeat(ctx, l.instance(i), request, false) })
	}
	for i := range l.poisoners {
		l.callers.Go(func() { l.repeat(ctx, l.instance(i), l.call, true) })
	}
	for i := range l.workers {
		l.callers.Go(func() { l.work(ctx, i) })
	}
	if l.arrivals > 0 {
		l.callers.Go(func() { l.arrive(ctx) })
	}
}

func (l *load) instance(i int) http.RoundTripper { return l.fleet[i%len(l.fleet)] }

// rest returns how long it is until the load is next busy.
func (l *load) rest() time.Duration {
	if l.idle == nil {
		return 0
	}
	return l.idle(time.Since(l.record.start))
}

// repeat sends one request over and over. It is part of the trouble, so its answers
// and losses are not counted.
func (l *load) repeat(ctx context.Context, instance http.RoundTripper, request fakellm.Call, poisoned bool) {
	for n := uint64(0); ctx.Err() == nil; n++ {
		next := time.Now().Add(failureCycle)
		send(context.WithValue(ctx, callKey{}, &call{id: n, poisoned: poisoned}), instance, request)
		sleep(ctx, time.Until(next))
	}
}

func (l *load) work(ctx context.Context, worker int) {
	d := newDice(l.seed, uint64(1+worker))
	for sleep(ctx, l.rest()) {
		next := time.Now().Add(failureCycle)
		if !l.makeCall(ctx, l.instance(worker), d.Uint64()) {
			sleep(ctx, time.Until(next))
		}
	}
}

func (l *load) arrive(ctx context.Context) {
	d := newDice(l.seed, 1)
	for sleep(ctx, scale(time.Second, d.ExpFloat64()/l.arrivals)) {
		if l.rest() > 0 {
			continue
		}
		instance := oneOf(d, l.fleet...)
		id := d.Uint64()
		l.callers.Go(func() { l.makeCall(ctx, instance, id) })
	}
}

// makeCall makes one call of the load, and reports whether it was answered.
func (l *load) makeCall(ctx context.Context, instance http.RoundTripper, id uint64) bool {
	if l.timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, l.timeout)
		defer cancel()
	}
	d := newDice(id, l.seed)
	request := l.call
	request.PromptChars = meanPrompt/5 + d.IntN(meanPrompt*8/5)
	if l.prompts != nil {
		request.PromptChars = oneOf(d, l.prompts...)
	}
	if l.models != nil {
		request.Model = oneOf(d, l.models...)
	}

	converse := send
	if l.toolCalls {
		converse = sendWithTool
	}
	answered := converse(context.WithValue(ctx, callKey{}, &call{id: id}), instance, request)
	if answered {
		l.record.count(answers)
		l.record.add(answeredChars, request.PromptChars)
	} else {
		l.record.count(lost)
	}
	return answered
}

// sendWithTool is like send, but makes a second call while the first one's stream is open.
func sendWithTool(ctx context.Context, instance http.RoundTripper, request fakellm.Call) bool {
	req, err := fakellm.NewRequest(ctx, request)
	if err != nil {
		return false
	}
	resp, err := instance.RoundTrip(req)
	if err != nil {
		return false
	}
	defer resp.Body.Close()
	_, err = io.CopyN(io.Discard, resp.Body, 1)
	if err != nil || resp.StatusCode != http.StatusOK {
		return false
	}

	tool := &call{id: callOf(ctx).id + 1}
	request.Stream = false
	if !send(context.WithValue(ctx, callKey{}, tool), instance, request) {
		return false
	}
	_, err = io.Copy(io.Discard, resp.Body)
	return err == nil
}
