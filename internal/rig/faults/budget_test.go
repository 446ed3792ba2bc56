//go:build unix

package faults

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/tidwall/gjson"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/internal/rig/fakellm"
	"github.com/paceline-go/paceline/internal/rig/spendtest"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/internal/store"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
)

const providerVariable = "PACELINE_FAULTS_PROVIDER"

var fiveDollars = resolver.Budget{Name: "job", Dollars: 5}

// A pricedClient is a process's client of a provider at $2 a million tokens in, and $10 out.
type pricedClient struct {
	*paceline.Transport
	url string
}

func newPricedClient(address string) (pricedClient, error) {
	r, err := resolver.New(resolver.Config{ProviderLimits: providerlimits.Config{
		Prices: []providerlimits.Price{{Provider: address, Input: 2, Output: 10}},
	}})
	return pricedClient{&paceline.Transport{Resolver: r}, "http://" + address}, err
}

func billed(s fakellm.Stats) float64 { return float64(2*s.InputTokens+10*s.OutputTokens) / 1e6 }

// call may cost 0.6 cents, and reserves at most 0.66.
func (c pricedClient) call(ctx context.Context, budgets ...resolver.Budget) error {
	for _, b := range budgets {
		ctx = paceline.WithBudget(ctx, b)
	}
	req, err := fakellm.NewRequest(ctx, fakellm.Call{BaseURL: c.url, PromptChars: 2000, MaxTokens: 500})
	if err != nil {
		return err
	}
	resp, err := c.RoundTrip(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	_, err = io.Copy(io.Discard, resp.Body)
	return err
}

// spendAll has 4 callers go on until the budget refuses them, and then exits without Close.
func spendAll(*testproc.Child) error {
	c, err := newPricedClient(os.Getenv(providerVariable))
	if err != nil {
		return err
	}
	var callers sync.WaitGroup
	var errs [4]error
	for i := range errs {
		callers.Go(func() {
			for errs[i] == nil {
				errs[i] = c.call(context.Background(), fiveDollars)
			}
			if errors.Is(errs[i], resolver.ErrBudgetSpent) {
				errs[i] = nil
			}
		})
	}
	callers.Wait()
	return errors.Join(errs[:]...)
}

// cancelsOnArrival is a provider at which each call is canceled by the function in its context.
type cancelsOnArrival struct{}

func (key cancelsOnArrival) RoundTrip(req *http.Request) (*http.Response, error) {
	req.Context().Value(key).(context.CancelFunc)()
	return nil, errors.Join(req.Context().Err(), req.Body.Close())
}

// cancelMany cancels 2,500 calls: before, during and after their reservations. Each caller's
// first has no timer, so that some calls are sent however slow the machine is.
func cancelMany(parent *testproc.Child) error {
	c, err := newPricedClient("llm.test")
	if err != nil {
		return err
	}
	c.Base = cancelsOnArrival{}
	var callers sync.WaitGroup
	for range 25 {
		callers.Go(func() {
			for i := range 100 {
				ctx, cancel := context.WithCancel(context.Background())
				if i > 0 {
					time.AfterFunc(rand.N(1<<rand.N(15)*time.Microsecond), cancel)
				}
				_ = c.call(context.WithValue(ctx, cancelsOnArrival{}, cancel), resolver.Budget{Name: "job", Dollars: 1000})
				cancel()
			}
		})
	}
	callers.Wait()
	parent.Send("done")
	parent.ReadLine()
	return nil
}

// withEachStoreInEnv runs a test whose environment names a directory, and one where it names a Redis.
func withEachStoreInEnv(t *testing.T, test func(*testing.T)) {
	t.Helper()
	t.Run("directory", func(t *testing.T) {
		t.Setenv("PI_COORDINATOR_PATH", filepath.Join(t.TempDir(), "state"))
		test(t)
	})
	t.Run("redis", func(t *testing.T) {
		t.Setenv("PI_COORDINATOR_URL", testproc.Redis(t).URL)
		test(t)
	})
}

func servePriced(t *testing.T, provider http.Handler) (c pricedClient, address string) {
	t.Helper()
	server := httptest.NewServer(provider)
	t.Cleanup(server.Close)
	address = server.Listener.Addr().String()
	c, err := newPricedClient(address)
	require.NoError(t, err)
	t.Cleanup(func() { c.Resolver.Close() })
	return c, address
}

func (c pricedClient) balance(t *testing.T) store.Balance {
	t.Helper()
	return spendtest.Balance(t, c.Resolver, fiveDollars)
}

func TestEightProcessesKeepToABudgetThroughTwentyKills(t *testing.T) {
	withEachStoreInEnv(t, func(t *testing.T) {
		// Each call is billed in full on arrival, as by a provider that does not notice a hang-up.
		llm, kills := fakellm.New(fakellm.Config{OutputTokens: 400}), make(chan struct{})
		var killing sync.RWMutex
		c, address := servePriced(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			answer := httptest.NewRecorder()
			llm.ServeHTTP(answer, r)
			select {
			case <-kills:
				time.Sleep(20 * time.Millisecond)
			case <-time.After(300 * time.Millisecond): // so that the money lasts until the last kill
			}
			killing.RLock()
			defer killing.RUnlock()
			_, _ = io.Copy(w, answer.Body)
		}))
		start := func() *testproc.Process { return testproc.Start(t, "spendAll", providerVariable+"="+address) }
		var fleet [8]*testproc.Process
		for i := range fleet {
			fleet[i] = start()
		}
		for kill := range 20 {
			require.Eventually(t, func() bool { return llm.Stats().Accepted > 25*(kill+1) }, patience, time.Millisecond)
			killing.Lock()
			fleet[kill%8].Kill()
			killing.Unlock()
			fleet[kill%8] = start()
		}
		close(kills)
		for _, p := range fleet {
			p.Wait()
		}

		require.Eventually(t, func() bool { return c.balance(t).Reserved == store.Amount{} }, patience, 50*time.Millisecond)
		b := c.balance(t)
		bill, spent, estimated := billed(llm.Stats()), spend.Dollars(b.Spent.Money), spend.Dollars(b.Estimated.Money)
		t.Logf("billed $%.3f; counted $%.3f, of which $%.3f for the calls that were killed", bill, spent, estimated)
		assert.LessOrEqual(t, bill, spent)
		assert.InDelta(t, 4.997, spent, 0.004)
		assert.Positive(t, estimated)
		assert.LessOrEqual(t, estimated, 20*2*4*0.0066, "a caller has at most a call in flight and one unsettled")
	})
}

// TestJobsAndStreamsAreCountedAsBilled has two clients spend a budget on chat streams that do
// not ask for usage, and on background responses that each leaves to the other to read.
func TestJobsAndStreamsAreCountedAsBilled(t *testing.T) {
	withEachStoreInEnv(t, func(t *testing.T) {
		provider := &spendtest.Provider{Answer: func(int) int { return 12_000 }, Reasoning: 0.9, Speed: 1e6}
		a, address := servePriced(t, provider)
		b, err := newPricedClient(address)
		require.NoError(t, err)
		defer b.Resolver.Close()

		ctx := paceline.WithBudget(t.Context(), fiveDollars)
		streamPath, stream := spendtest.Chat.Request(true)
		jobPath, job := spendtest.Responses.Request(false, `"background":true`)
		for ; err == nil; a, b = b, a {
			var text string
			if _, err = a.fetch(ctx, http.MethodPost, streamPath, stream); err == nil {
				text, err = a.fetch(ctx, http.MethodPost, jobPath, job)
				a.balance(t) // the job is over at once, and its start waits only briefly for the store
			}
			for id := gjson.Get(text, "id").Str; err == nil && !strings.Contains(text, "completed"); {
				text, err = b.fetch(t.Context(), http.MethodGet, jobPath+"/"+id, "")
			}
		}
		require.ErrorIs(t, err, resolver.ErrBudgetSpent)
		a.balance(t)
		bill, balance := provider.Bill(), b.balance(t)
		t.Logf("billed $%.2f for %d calls", bill.Dollars, bill.Calls)
		assert.InDelta(t, bill.Dollars, spend.Dollars(balance.Spent.Money), 1e-6)
		assert.InDelta(t, 5, bill.Dollars, bill.Dearest)
		assert.Zero(t, balance.Estimated.Plus(balance.Reserved))
	})
}

func (c pricedClient) fetch(ctx context.Context, method, path, body string) (string, error) {
	req, err := http.NewRequestWithContext(ctx, method, c.url+path, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	resp, err := c.RoundTrip(req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	return string(text), err
}

func TestTenThousandCancellationsLeaveNothingReserved(t *testing.T) {
	withEachStoreInEnv(t, func(t *testing.T) {
		c, _ := servePriced(t, nil)
		var fleet [4]*testproc.Process
		for i := range fleet {
			fleet[i] = testproc.Start(t, "cancelMany")
		}
		for _, p := range fleet {
			p.Expect("done")
		}
		// The processes live on, so a reservation that had leaked would be kept up.
		require.Eventually(t, func() bool { return c.balance(t).Reserved == store.Amount{} }, patience, 10*time.Millisecond)
		b := c.balance(t)
		t.Logf("$%.2f was spent by the calls that were canceled in flight", spend.Dollars(b.Spent.Money))
		assert.Positive(t, b.Spent.Money)
		assert.Equal(t, b.Spent, b.Estimated)
	})
}

func TestWithoutItsStoreABudgetRefusesAndOtherCallsGoOn(t *testing.T) {
	server := testproc.Redis(t)
	t.Setenv("PI_COORDINATOR_URL", server.URL)
	t.Setenv("PI_COORDINATOR_LOCK_TIMEOUT_MS", "500")
	c, _ := servePriced(t, fakellm.New(fakellm.Config{}))
	require.Eventually(t, func() bool { return c.call(t.Context(), fiveDollars) == nil }, patience, time.Millisecond)
	before := c.balance(t).Spent

	server.Stop()
	err := c.call(t.Context(), fiveDollars)
	require.ErrorIs(t, err, resolver.ErrNoStore)
	assert.ErrorContains(t, err, `budget "job" cannot be checked`)
	assert.NoError(t, c.call(t.Context()))

	server.Continue()
	require.Eventually(t, func() bool { return c.call(t.Context(), fiveDollars) == nil }, patience, time.Millisecond)
	assert.Equal(t, store.Balance{Name: "job", Cap: store.Amount{Money: 5e9}, Spent: store.Amount{Money: 2 * before.Money, Tokens: 2 * 516}}, c.balance(t))
}
