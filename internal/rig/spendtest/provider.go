package spendtest

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"sync"
	"time"
)

// What a [Provider] charges, in dollars for a million tokens.
const (
	InputPrice  = 2
	OutputPrice = 10
)

// A Provider is a simulated one that keeps its own bill. It serves each [API] at its usual
// path, over HTTP or in memory. Its fields must not change once it is in use.
//
// It bills as real ones are documented to: reasoning is output that is never shown, a stream
// stops when its caller leaves, and any other answer is finished all the same.
type Provider struct {
	Answer    func(call int) int // gives the tokens of each answer
	Reasoning float64            // the share of them that is not shown
	Speed     float64            // tokens a second
	Stored    int                // input that a request brings in by previous_response_id

	BreakEvery int // so many streams, one breaks off halfway

	// A chat stream reports its usage only if it is asked to. These say what happens then instead.
	RejectsOption, IgnoresOption bool

	mu          sync.Mutex
	calls       []*generation
	busy, peak  int
	unsupported int
}

// A generation is one answer.
type generation struct {
	id                   string
	input, hidden, shown int
	began                time.Time
	billed               int // tokens of output
}

// A Bill is what a Provider has done so far.
type Bill struct {
	Dollars  float64
	Dearest  float64 // of one call
	Calls    int
	AtOnce   int // the most calls that were being answered together
	Rejected int // requests that had the option, with RejectsOption
}

// Bill adds up the calls, with those that are still running in full.
func (p *Provider) Bill() Bill {
	p.mu.Lock()
	defer p.mu.Unlock()
	b := Bill{Calls: len(p.calls), AtOnce: p.peak, Rejected: p.unsupported}
	for _, g := range p.calls {
		cost := float64(InputPrice*g.input+OutputPrice*g.billed) / 1e6
		b.Dollars, b.Dearest = b.Dollars+cost, max(b.Dearest, cost)
	}
	return b
}

// A request has the fields that the Provider heeds, in any API.
type request struct {
	Stream     bool   `json:"stream"`
	Background bool   `json:"background"`
	MaxTokens  int    `json:"max_tokens"`
	Previous   string `json:"previous_response_id"`
	Options    *struct {
		IncludeUsage bool `json:"include_usage"`
	} `json:"stream_options"`
}

// ServeHTTP implements [http.Handler].
func (p *Provider) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	api := apiAt(r.URL.Path)
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Ratelimit-Limit-Requests", "1000000")
	w.Header().Set("X-Ratelimit-Remaining-Requests", "999999")
	if r.Method == http.MethodGet {
		p.servePoll(w, api, path.Base(r.URL.Path))
		return
	}

	var req request
	text, err := io.ReadAll(r.Body)
	if err = cmp.Or(err, json.Unmarshal(text, &req)); err != nil || r.ContentLength > 0 && r.ContentLength != int64(len(text)) {
		http.Error(w, `{"error":{"message":"The body is not valid."}}`, http.StatusBadRequest)
		return
	}
	if req.Options != nil && p.RejectsOption {
		p.count(&p.unsupported, 1)
		http.Error(w, `{"detail":"Extra inputs are not permitted"}`, http.StatusUnprocessableEntity)
		return
	}

	g, broken := p.begin(&req, len(text)/4)
	defer p.count(&p.busy, -1)
	switch {
	case req.Stream || strings.Contains(r.URL.Path, ":stream"):
		p.serveStream(r.Context(), w, api, &req, g, broken)
	case req.Background:
		fmt.Fprint(w, api.pending(g))
	case p.reach(r.Context(), g, g.hidden+g.shown):
		fmt.Fprint(w, api.whole(g))
	}
}

func (p *Provider) count(n *int, more int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	*n += more
}

func (p *Provider) begin(req *request, input int) (g *generation, broken bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	n := len(p.calls)
	output := p.Answer(n)
	output = min(output, cmp.Or(req.MaxTokens, output))
	if req.Previous != "" {
		input += p.Stored
	}
	hidden := int(p.Reasoning * float64(output))
	g = &generation{id: fmt.Sprint("job_", n), input: input, hidden: hidden, shown: output - hidden, began: time.Now(), billed: output}
	p.calls, p.busy = append(p.calls, g), p.busy+1
	p.peak = max(p.peak, p.busy)
	return g, p.BreakEvery > 0 && (n+1)%p.BreakEvery == 0
}

func (p *Provider) generated(g *generation) int {
	return int(min(time.Since(g.began).Seconds()*p.Speed, float64(g.hidden+g.shown)))
}

// reach waits until some tokens of an answer are there, and reports whether its caller still is.
func (p *Provider) reach(ctx context.Context, g *generation, tokens int) bool {
	timer := time.NewTimer(time.Until(g.began.Add(time.Duration(float64(tokens) / p.Speed * float64(time.Second)))))
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}

func (p *Provider) servePoll(w http.ResponseWriter, api API, id string) {
	var n int
	_, err := fmt.Sscanf(id, "job_%d", &n)
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case err != nil || n < 0 || n >= len(p.calls):
		http.Error(w, `{"error":{"message":"No such response."}}`, http.StatusNotFound)
	case p.generated(p.calls[n]) < p.calls[n].billed:
		fmt.Fprint(w, api.pending(p.calls[n]))
	default:
		fmt.Fprint(w, api.whole(p.calls[n]))
	}
}

func (p *Provider) serveStream(ctx context.Context, w http.ResponseWriter, api API, req *request, g *generation, broken bool) {
	const pieces = 4
	w.Header().Set("Content-Type", "text/event-stream")
	send := func(events ...string) {
		for _, event := range events {
			fmt.Fprintf(w, "data: %s\n\n", event)
			_ = http.NewResponseController(w).Flush() // a caller that has gone shows in ctx
		}
	}
	send(api.opening(g)...)
	for i := range pieces {
		from, to := g.shown*i/pieces, g.shown*(i+1)/pieces
		if broken && i == pieces/2 || !p.reach(ctx, g, g.hidden+to) {
			if !req.Background {
				p.count(&g.billed, p.generated(g)-g.hidden-g.shown)
			}
			return
		}
		send(api.piece(g, to-from))
	}
	send(api.closing(g, req.Options != nil && req.Options.IncludeUsage && !p.IgnoresOption)...)
}

// RoundTrip serves a request in memory, so that time may be virtual.
func (p *Provider) RoundTrip(req *http.Request) (*http.Response, error) {
	ctx, hangUp := context.WithCancel(req.Context())
	body, pipe := io.Pipe()
	w := &pipeWriter{ResponseRecorder: httptest.NewRecorder(), pipe: pipe, begun: make(chan struct{})}
	context.AfterFunc(ctx, func() { pipe.CloseWithError(ctx.Err()) })
	go func() {
		defer hangUp()
		p.ServeHTTP(w, req.WithContext(ctx))
		if req.Body != nil {
			req.Body.Close()
		}
		pipe.CloseWithError(ctx.Err())
	}()
	select {
	case <-w.begun:
		return &http.Response{StatusCode: w.status, Header: w.header, ContentLength: -1, Body: pipeBody{body, hangUp}, Request: req}, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

type pipeWriter struct {
	*httptest.ResponseRecorder // for the status and the headers
	pipe                       *io.PipeWriter
	begun                      chan struct{}
	once                       sync.Once

	// These are copies for the caller, set once begun is closed.
	status int
	header http.Header
}

func (w *pipeWriter) Write(b []byte) (int, error) {
	w.once.Do(func() {
		w.status, w.header = w.Code, w.Header().Clone()
		close(w.begun)
	})
	return w.pipe.Write(b)
}

type pipeBody struct {
	io.Reader
	hangUp func()
}

func (b pipeBody) Close() error {
	b.hangUp()
	return nil
}
