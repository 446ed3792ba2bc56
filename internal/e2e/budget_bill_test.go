package e2e_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/rig/spendtest"
	"github.com/paceline-go/paceline/internal/rig/testproc"
	"github.com/paceline-go/paceline/internal/spend"
	"github.com/paceline-go/paceline/providerlimits"
	"github.com/paceline-go/paceline/resolver"
)

const inBackground = `"background":true`

var (
	fiveDollars = resolver.Budget{Name: "job", Dollars: 5}
	jobID       = regexp.MustCompile(`job_\d+`)
)

// reasoner gives answers of 3,000 to 5,000 tokens in about 4 s, and shows a quarter of each.
func reasoner() *spendtest.Provider {
	return &spendtest.Provider{Answer: func(call int) int { return 3000 + call*761%2001 }, Reasoning: 0.75, Speed: 1000}
}

// A billedFleet is two instances that share a store, and call a provider that keeps a bill.
type billedFleet struct {
	*spendtest.Provider
	t      *testing.T
	config resolver.Config
	rigs   [2]*rig
}

func newBilledFleet(t *testing.T, p *spendtest.Provider) *billedFleet {
	t.Helper()
	f := &billedFleet{Provider: p, t: t, config: resolver.Config{
		Coordinator:    coordinator.Config{Store: coordinator.NewMemoryStore()},
		ProviderLimits: providerlimits.Config{Prices: []providerlimits.Price{{Provider: "llm.test", Input: spendtest.InputPrice, Output: spendtest.OutputPrice}}},
	}}
	f.restart()
	return f
}

func (f *billedFleet) restart() {
	for i := range f.rigs {
		f.rigs[i] = newRig(f.t, f.Provider, f.config)
	}
}

// A habit is how a caller makes its calls.
type habit struct {
	api    spendtest.API
	stream bool
	fields []string

	leavesAt  string // it closes a stream at the first line that has this
	impatient bool   // it cancels every third call after 2 s
}

// call makes call n through one instance, and polls any job through the other, under no budget.
func (f *billedFleet) call(ctx context.Context, h habit, n int) error {
	ctx, cancel := context.WithCancel(paceline.WithBudget(ctx, fiveDollars))
	defer cancel()
	if h.impatient && n%3 == 2 {
		defer time.AfterFunc(2*time.Second, cancel).Stop()
	}
	path, body := h.api.Request(h.stream, h.fields...)
	resp, err := f.rigs[n%2].RoundTrip(post(ctx, host+path, body))
	if err != nil {
		return err
	}
	var text string
	for lines, line := bufio.NewReader(resp.Body), ""; err == nil && (h.leavesAt == "" || !strings.Contains(line, h.leavesAt)); text += line {
		line, err = lines.ReadString('\n')
	}
	resp.Body.Close()
	assert.Equal(f.t, http.StatusOK, resp.StatusCode)
	assert.NotContains(f.t, text, `"choices":[]`, "no caller has asked for usage")

	for id := jobID.FindString(text); strings.Contains(body, inBackground) && !strings.Contains(text, `"completed"`); {
		time.Sleep(time.Second)
		text = f.poll(f.rigs[(n+1)%2], h.api, id)
	}
	return nil
}

func (f *billedFleet) poll(r *rig, api spendtest.API, id string) string {
	got := do(r, request(f.t.Context(), http.MethodGet, host+string(api)+"/"+id, nil))
	assert.NoError(f.t, got.err)
	return got.body
}

// exhaust has callers go on until the budget refuses them. It returns the bill at the first refusal.
func (f *billedFleet) exhaust(h habit, callers int) (refusedAt float64) {
	var calls atomic.Int64
	var first atomic.Pointer[float64]
	together(callers, func(int) {
		var err error
		for (err == nil || errors.Is(err, context.Canceled)) && f.Bill().Dollars < 100 {
			err = f.call(f.t.Context(), h, int(calls.Add(1)))
		}
		first.CompareAndSwap(nil, new(f.Bill().Dollars))
		assert.ErrorIs(f.t, err, resolver.ErrBudgetSpent)
	})
	return *first.Load()
}

func (f *billedFleet) counted() float64 {
	spendtest.Balance(f.t, f.rigs[1].Resolver, fiveDollars)
	return spend.Dollars(spendtest.Balance(f.t, f.rigs[0].Resolver, fiveDollars).Spent.Money)
}

// TestTheBillIsNearTheBudget gives figures of docs/budgets.md.
func TestTheBillIsNearTheBudget(t *testing.T) {
	testproc.SkipIfShort(t)
	type ending struct {
		habit
		provider func(*spendtest.Provider)
		apis     []spendtest.API
		exact    bool // each call's usage can be had
	}
	streams := []spendtest.API{spendtest.Chat, spendtest.Responses, spendtest.Messages, spendtest.Gemini, spendtest.Interactions}
	all, chat, jobs := slices.Concat(streams, []spendtest.API{spendtest.Converse}), streams[:1], []spendtest.API{spendtest.Responses, spendtest.Interactions}
	shows := func(p *spendtest.Provider) { p.Reasoning = 0 }
	for name, tt := range map[string]ending{
		"whole":                     {apis: all, exact: true},
		"closed unread":             {habit: habit{leavesAt: "{"}, apis: chat, exact: true},
		"streamed":                  {habit: habit{stream: true}, apis: streams, exact: true},
		"left at the finish reason": {habit: habit{stream: true, leavesAt: `"stop"`}, apis: chat, exact: true},
		"in the background":         {habit: habit{fields: []string{inBackground}}, apis: jobs, exact: true},
		"background streams cut":    {habit: habit{stream: true, impatient: true, fields: []string{inBackground}}, apis: jobs},
		"chained":                   {habit{fields: []string{`"previous_response_id":"r"`}}, func(p *spendtest.Provider) { p.Stored = 90_000 }, jobs[:1], true},
		"canceled":                  {habit: habit{impatient: true}, apis: all},
		"streams cut":               {habit: habit{stream: true, impatient: true}, apis: streams},
		"streams broken":            {habit{stream: true}, func(p *spendtest.Provider) { p.BreakEvery = 3 }, streams, false},
		"option rejected":           {habit{stream: true}, func(p *spendtest.Provider) { shows(p); p.RejectsOption = true }, chat, false},
		"option ignored":            {habit{stream: true}, func(p *spendtest.Provider) { shows(p); p.IgnoresOption = true }, chat, false},
	} {
		for _, api := range tt.apis {
			virtually(t, name+strings.ReplaceAll(string(api), "/", " "), func(t *testing.T) {
				f := newBilledFleet(t, reasoner())
				if tt.api = api; tt.provider != nil {
					tt.provider(f.Provider)
				}
				refusedAt, bill := f.exhaust(tt.habit, 8), f.Bill()
				t.Logf("billed $%.2f, with up to %d calls at once", bill.Dollars, bill.AtOnce)
				if tt.exact {
					assert.InDelta(t, bill.Dollars, f.counted(), 1e-6)
				} else {
					assert.InEpsilon(t, bill.Dollars, f.counted(), 0.05)
				}
				assert.InDelta(t, 5, f.counted(), bill.Dearest)
				assert.InDelta(t, bill.Dollars, refusedAt, bill.Dearest, "no call was refused for money that was only reserved")
				assert.LessOrEqual(t, bill.Rejected, 8, "a server's rejection is remembered")
			})
		}
	}
}

func TestAnInterruptedJobLeavesItsBudget(t *testing.T) {
	for _, how := range []string{"cancel", "Close"} {
		virtually(t, how, func(t *testing.T) {
			f := newBilledFleet(t, &spendtest.Provider{Answer: func(int) int { return 400 }, Speed: 100})
			h := habit{api: spendtest.Chat, fields: []string{`"max_tokens":8000`}}
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			time.AfterFunc(10*time.Second, func() {
				if how == "Close" {
					f.rigs[0].Resolver.Close()
					f.rigs[1].Resolver.Close()
				}
				cancel()
			})
			together(100, func(i int) {
				for err := error(nil); err == nil && ctx.Err() == nil; {
					err = f.call(ctx, h, i)
				}
			})
			time.Sleep(time.Minute)
			f.restart()
			assert.Greater(t, f.Bill().AtOnce, 30)
			assert.InEpsilon(t, f.Bill().Dollars, f.counted(), 0.02)
		})
	}
}

func TestABackgroundJobIsSettledOnce(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		f, daily := newBilledFleet(t, reasoner()), resolver.Budget{Name: "daily", Tokens: 1e6, Per: resolver.Day}
		path, body := spendtest.Responses.Request(false, inBackground, `"max_output_tokens":9000`)
		start := func(r *rig) string {
			got := do(r, post(paceline.WithBudget(paceline.WithBudget(t.Context(), daily), fiveDollars), host+path, body))
			require.NoError(t, got.err)
			return jobID.FindString(got.body)
		}
		id := start(f.rigs[0])
		reserved := f.rigs[1].tokens(fiveDollars)[2]
		assert.InDelta(t, 9000+1500, reserved, 20)
		assert.Empty(t, eventsOf[resolver.Finished](f.rigs[0]))
		require.NoError(t, f.rigs[0].Resolver.Close())

		time.Sleep(26 * time.Hour)
		f.restart()
		assert.Equal(t, [3]int{reserved, reserved, 0}, f.rigs[0].tokens(fiveDollars))
		start(f.rigs[0])
		together(6, func(i int) { f.poll(f.rigs[i%2], spendtest.Responses, id) })
		used := len(body)/4 + 3000
		got := f.rigs[0].tokens(fiveDollars)
		assert.Equal(t, [2]int{used, reserved}, [2]int{got[0] - got[1], got[1] + got[2]}, "what is reported, and what is held for the second job")
		assert.Equal(t, [3]int{0, 0, reserved}, f.rigs[0].tokens(daily), "the job belongs to the day on which it began")

		events := append(eventsOf[resolver.Finished](f.rigs[0]), eventsOf[resolver.Finished](f.rigs[1])...)
		require.Len(t, events, 1)
		assert.Equal(t, "job m 3000", fmt.Sprint(events[0].Budget, " ", events[0].Model, " ", events[0].OutputTokens))
	})
}

func TestHowABackgroundJobEnds(t *testing.T) {
	const usage = `"usage":{"input_tokens":7,"output_tokens":30}`
	running := [3]int{0, 0, 101}
	for name, tt := range map[string]struct {
		request, answer string
		want            [3]int
	}{
		"still running":   {"GET job_1", `{"status":"in_progress",` + usage + `}`, running},
		"another job":     {"GET job_2", `{"status":"completed",` + usage + `}`, running},
		"half an answer":  {"GET job_1", `{"status":"completed","output":[{"text":"a`, running},
		"incomplete":      {"GET job_1", `{"status":"incomplete",` + usage + `}`, [3]int{37, 0, 0}},
		"failed":          {"GET job_1", `{"status":"failed","error":{"code":"server_error"},"usage":null}`, [3]int{}},
		"canceled":        {"POST job_1/cancel", `{"status":"cancelled","usage":null}`, [3]int{100, 100, 0}},
		"as a new stream": {"GET job_1?stream=true", `data: {"type":"response.completed","response":{"status":"completed",` + usage + "}}\n\n", [3]int{37, 0, 0}},
	} {
		virtually(t, name, func(t *testing.T) {
			base := streaming([]step{{text: `{"id":"job_1","status":"queued"}`}}, []step{{text: tt.answer}})
			r, budget := newRig(t, base, resolver.Config{}), resolver.Budget{Name: "job", Tokens: 999}
			url := host + string(spendtest.Responses)
			require.NoError(t, do(r, post(paceline.WithBudget(t.Context(), budget), url, "{"+inBackground+","+capped[1:])).err)
			method, rest, _ := strings.Cut(tt.request, " ")
			assert.Equal(t, tt.answer, do(r, request(t.Context(), method, url+"/"+rest, nil)).body)
			assert.Equal(t, tt.want, r.tokens(budget))
		})
	}
}

func TestAPollUnderABudgetAsksForAnAnswerThatCanBeRead(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		var accepted []string
		r := newRig(t, roundTripFunc(func(req *http.Request) (*http.Response, error) {
			accepted = append(accepted, req.Header.Get("Accept-Encoding"))
			return typedResponse(req, http.StatusOK, "application/json", "{}"), nil
		}), resolver.Config{})
		get := func(ctx context.Context, path, encodings string) {
			req := request(ctx, http.MethodGet, host+path, nil)
			req.Header.Set("Accept-Encoding", encodings)
			require.NoError(t, do(r, req).err)
		}
		budgeted := paceline.WithBudget(t.Context(), fiveDollars)
		get(budgeted, "/v1/responses/job_1", "gzip, br")
		get(budgeted, "/v1/responses/job_1", "gzip")
		get(budgeted, "/v1/models", "br")
		get(t.Context(), "/v1/responses/job_1", "br")
		assert.Equal(t, []string{"", "gzip", "br", "br"}, accepted)
	})
}

func TestUnreadJobsHoldCallsUpOnlyForAWhile(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		f := newBilledFleet(t, reasoner())
		path, body := spendtest.Responses.Request(false, inBackground)
		var err error
		for err == nil {
			err = do(f.rigs[0], post(paceline.WithBudget(t.Context(), fiveDollars), host+path, body)).err
		}
		require.ErrorIs(t, err, resolver.ErrBudgetSpent)
		assert.ErrorContains(t, err, "$5.27 of that is reserved for unread background responses")
		assert.Equal(t, 8, f.Bill().Calls)
		assert.InDelta(t, 4, f.rigs[0].elapsed().Minutes(), 0.2)
	})
}

// sentTo returns a rig whose base records the requests, and passes them to a provider.
func sentTo(t *testing.T, p http.RoundTripper) (r *rig, sent *[]string) {
	t.Helper()
	sent = new([]string)
	return newRig(t, roundTripFunc(func(req *http.Request) (*http.Response, error) {
		body, err := io.ReadAll(req.Body)
		require.NoError(t, err)
		*sent = append(*sent, req.URL.Host+" "+req.Header.Get("Accept-Encoding")+" "+string(body))
		req.Body = io.NopCloser(strings.NewReader(string(body)))
		return p.RoundTrip(req)
	}), resolver.Config{}), sent
}

func TestOnlyAnUnsignedStreamUnderABudgetIsChanged(t *testing.T) {
	const plain, asked = `{"model":"m","stream":true}`, `{"stream_options":{"include_usage":true},"model":"m","stream":true}`
	for name, tt := range map[string]struct {
		body, header string
		noBudget     bool
		want         string
	}{
		"a stream":       {body: plain, want: " " + asked},
		"no budget":      {body: plain, noBudget: true, want: "br " + plain},
		"signed":         {body: plain, header: "X-Gateway-Signature", want: "br " + plain},
		"not a stream":   {body: `{"model":"m"}`, want: ` {"model":"m"}`},
		"asking already": {body: asked, want: " " + asked},
	} {
		virtually(t, name, func(t *testing.T) {
			r, sent := sentTo(t, reasoner())
			ctx := t.Context()
			if !tt.noBudget {
				ctx = paceline.WithBudget(ctx, resolver.Budget{Name: "job", Tokens: 1e6})
			}
			req := post(ctx, chatURL, tt.body)
			req.Header.Set("Accept-Encoding", "br")
			if tt.header != "" {
				req.Header.Set(tt.header, "abc")
			}
			assert.Equal(t, tt.body == asked, strings.Contains(do(r, req).body, `"choices":[]`))
			assert.Equal(t, []string{"llm.test " + tt.want}, *sent)
		})
	}
}

func TestATargetThatRejectsTheOptionIsAskedAgainAfterAnHour(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		p := reasoner()
		p.RejectsOption = true
		r, sent := sentTo(t, p)
		r.Routes = []paceline.Route{{URL: host, Targets: []paceline.Target{{URL: "http://a.test", Model: "other"}, {URL: "http://b.test", Rank: 1}}}}
		for _, pause := range []time.Duration{0, 59 * time.Minute, time.Minute} {
			time.Sleep(pause)
			assert.Contains(t, r.under(resolver.Budget{Name: "job", Tokens: 1e6}, `{"model":"m","stream":true}`).body, "[DONE]")
		}
		const plain, asked = `a.test  {"model":"other","stream":true}`, `a.test  {"stream_options":{"include_usage":true},"model":"other","stream":true}`
		assert.Equal(t, []string{asked, plain, plain, asked, plain}, *sent)
		assert.Len(t, eventsOf[resolver.Finished](r), 3)
	})
}

func TestABadRequestIsNotSentTwiceToAServerThatTakesTheOption(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		r, sent := sentTo(t, reasoner())
		budget := resolver.Budget{Name: "job", Tokens: 1e6}
		require.NoError(t, r.under(budget, `{"model":"m","stream":true}`).err)
		assert.Contains(t, r.under(budget, `{"model":"m","stream":true,"max_tokens":"many"}`).body, "not valid")
		assert.Len(t, *sent, 2)
	})
}

func typedResponse(req *http.Request, status int, kind, text string) *http.Response {
	return &http.Response{StatusCode: status, Header: header("Content-Type", kind), ContentLength: -1, Body: io.NopCloser(strings.NewReader(text)), Request: req}
}

// asks returns which of the requests that sentTo has recorded asked for usage.
func asks(sent []string) (asked []bool) {
	for _, request := range sent {
		asked = append(asked, strings.Contains(request, "include_usage"))
	}
	return asked
}

func TestAnErrorThatQuotesTheOptionIsNoRejectionOfIt(t *testing.T) {
	for name, tt := range map[string]struct {
		failing, status int // which request fails, and how
		once            bool
		want            []bool
	}{
		"at most once":   {1, 502, true, []bool{true, true, true}},
		"a throttle":     {1, 429, false, []bool{true, true, true, true}},
		"once accepted":  {2, 502, false, []bool{true, true, true, true}},
		"never accepted": {1, 502, false, []bool{true, false, true, true}},
	} {
		virtually(t, name, func(t *testing.T) {
			p, n := reasoner(), 0
			r, sent := sentTo(t, roundTripFunc(func(req *http.Request) (*http.Response, error) {
				if n++; n == tt.failing {
					return typedResponse(req, tt.status, "application/json", `{"error":{"message":"Try again."},"request":{"stream_options":{}}}`), nil
				}
				return p.RoundTrip(req)
			}))
			ctx := paceline.WithBudget(t.Context(), resolver.Budget{Name: "job", Tokens: 1e6})
			if tt.once {
				ctx = paceline.WithAtMostOnce(ctx)
			}
			for range 3 {
				require.NoError(t, do(r, post(ctx, chatURL, `{"model":"m","stream":true}`)).err)
			}
			assert.Equal(t, tt.want, asks(*sent))
		})
	}
}

var withSpare = []paceline.Route{{URL: host, Targets: []paceline.Target{{URL: "http://a.test"}, {URL: "http://b.test", Rank: 1}}}}

func TestACallWhoseOptionIsRejectedMayGoToASpare(t *testing.T) {
	virtually(t, "", func(t *testing.T) {
		p := reasoner()
		var sent []string
		r := newRig(t, roundTripFunc(func(req *http.Request) (*http.Response, error) {
			body, _ := io.ReadAll(req.Body)
			asked := strings.Contains(string(body), "include_usage")
			sent = append(sent, fmt.Sprint(req.URL.Host, " ", asked))
			if req.URL.Host == "a.test" && asked {
				return typedResponse(req, 400, "application/json", `{"error":{"message":"Unknown field stream_options."}}`), nil
			}
			req.Body = io.NopCloser(strings.NewReader(string(body)))
			return p.RoundTrip(req)
		}), resolver.Config{ProviderLimits: providerlimits.Config{Overrides: []providerlimits.Override{{Provider: "a.test", RPM: 2, Burst: 1}}}})
		r.Routes = withSpare
		for range 2 {
			start := time.Now()
			assert.Contains(t, r.under(resolver.Budget{Name: "job", Tokens: 1e6}, `{"model":"m","stream":true}`).body, "[DONE]")
			assert.Less(t, time.Since(start), 10*time.Second)
			time.Sleep(time.Minute)
		}
		assert.Equal(t, []string{"a.test true", "b.test true", "a.test false"}, sent)
	})
}

func TestASuccessThatHoldsNoAnswerCostsNothing(t *testing.T) {
	for name, tt := range map[string]struct {
		status     int
		kind, text string
	}{"a page": {200, "text/html", "<html>"}, "no bytes": {200, "application/json", ""}, "no content": {204, "", ""}} {
		virtually(t, name, func(t *testing.T) {
			healthy, budget := billing(0), resolver.Budget{Name: "job", Tokens: 150}
			r := newRig(t, roundTripFunc(func(req *http.Request) (*http.Response, error) {
				if req.URL.Host != "a.test" {
					return healthy.RoundTrip(req)
				}
				resp := typedResponse(req, tt.status, tt.kind, tt.text)
				if tt.status == http.StatusNoContent {
					resp.Body = http.NoBody
				}
				return resp, req.Body.Close()
			}), resolver.Config{})
			r.Routes = withSpare
			require.NoError(t, r.under(budget, capped).err)
			assert.Len(t, r.attempts(), 2)
			assert.Equal(t, [3]int{10, 0, 0}, r.tokens(budget))
		})
	}
}

func TestWhatCannotBeMeteredIsRefused(t *testing.T) {
	r := newRig(t, billing(0), resolver.Config{})
	for line, refused := range map[string]bool{
		"GET https://api.openai.com/v1/realtime?model=m":                                         true,
		"GET https://gateway.test/v1/responses":                                                  true,
		"GET https://chat.test/socket":                                                           false,
		"POST https://api.openai.com/v1/realtime/calls":                                          true,
		"POST https://api.openai.com/v1/threads/t/runs":                                          true,
		"POST https://api.anthropic.com/v1/sessions/s/events":                                    true,
		"POST https://analytics.test/v1/sessions/s/events":                                       false,
		"POST https://bedrock-runtime.eu.amazonaws.com/model/m/invoke-with-bidirectional-stream": true,
	} {
		method, url, _ := strings.Cut(line, " ")
		send := func(ctx context.Context) error {
			req := request(ctx, method, url, nil)
			if method == http.MethodGet {
				req.Header.Set("Upgrade", "WebSocket")
			}
			return do(r, req).err
		}
		require.NoError(t, send(t.Context()), line)
		if err := send(paceline.WithBudget(t.Context(), resolver.Budget{Name: "job", Tokens: 1e6})); refused {
			require.ErrorIs(t, err, resolver.ErrNoPrice, line)
			require.ErrorContains(t, err, `budget "job" cannot count the cost of a`, line)
		} else {
			require.NoError(t, err, line)
		}
	}
}
