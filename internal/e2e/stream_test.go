package e2e_test

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"context"
	"io"
	"net/http"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/paceline-go/paceline/resolver"
	"github.com/paceline-go/paceline/retry"
)

// throttles returns how many throttles the pool has learned from.
func (r *rig) throttles() int {
	r.t.Helper()
	synctest.Wait()
	limits, err := r.Resolver.Resolve(r.t.Context(), resolver.UnifiedLimitInput{Provider: "llm.test", Model: "fake-model"})
	require.NoError(r.t, err)
	return limits.Breakdown.Adaptive.Historical429s
}

func textOf(steps []step) string {
	var text strings.Builder
	for _, s := range steps {
		text.WriteString(s.text)
	}
	return text.String()
}

func TestErrorsInsideA200(t *testing.T) {
	const preamble = "event: message_start\ndata: {\"type\":\"message_start\",\"message\":{}}\n\n"
	pings := func(size int) string { return strings.Repeat(pingEvent, size/len(pingEvent)) }
	for name, c := range map[string]struct {
		steps     []step
		retried   bool
		throttles int
	}{
		"JSON":                 {[]step{{text: throttle}}, true, 1},
		"JSON after filler":    {[]step{{text: "\n \n"}, {after: 900 * time.Millisecond, text: throttle}}, true, 1},
		"JSON, too late":       {[]step{{text: "\n \n"}, {after: 2 * time.Second, text: throttle}}, false, 1},
		"JSON that is final":   {[]step{{text: `{"error":{"code":400,"message":"Bad request."}}`}}, false, 0},
		"an event":             {[]step{{text: throttleEvent}}, true, 1},
		"an overload":          {[]step{{text: preamble}, {text: pingEvent}, {text: overloadEvent}}, true, 0},
		"after content":        {[]step{{text: contentEvent}, {text: throttleEvent}, {text: throttleEvent}}, false, 1},
		"in one Read with it":  {[]step{{text: contentEvent + throttleEvent}}, false, 1},
		"just within 1 s":      {[]step{{after: 999 * time.Millisecond, text: throttleEvent}}, true, 1},
		"just past 1 s":        {[]step{{after: 1001 * time.Millisecond, text: throttleEvent}}, false, 1},
		"just within 64 KiB":   {[]step{{text: pings(64<<10-len(throttleEvent)) + throttleEvent}}, true, 1},
		"just past 64 KiB":     {[]step{{text: pings(64<<10) + throttleEvent}}, false, 1},
		"quoted in an answer":  {[]step{{text: `{"choices":[{"message":{"content":"{\"error\":\"rate limit\"}"}}]}`}}, false, 0},
		"broken before any":    {[]step{{text: preamble}, {err: io.ErrUnexpectedEOF}}, true, 0},
		"a body with no bytes": {nil, false, 0},
	} {
		virtually(t, name, func(t *testing.T) {
			r := newRig(t, streaming(c.steps, []step{{text: contentEvent}}), resolver.Config{})
			got := r.chat()
			require.NoError(t, got.err)
			if c.retried {
				assert.Equal(t, contentEvent, got.body)
			} else {
				assert.Equal(t, textOf(c.steps), got.body)
			}
			assert.Equal(t, c.retried, len(r.attempts()) == 2)
			assert.Equal(t, c.throttles, r.throttles())
			assert.Zero(t, r.held())
		})
	}
}

func TestAStreamThatBreaksAfterContentIsNotRetried(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, streaming([]step{{text: contentEvent, err: errReset}}), resolver.Config{})
		got := r.chat()
		assert.Equal(t, contentEvent, got.body)
		assert.ErrorIs(t, got.err, errReset)
		assert.Len(t, r.attempts(), 1)
	})
}

func TestHowLongAResponseIsHeldBack(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		steps []step
		held  time.Duration
	}{
		"content":        {[]step{{text: pingEvent}, {after: 30 * ms, text: contentEvent}}, 30 * ms},
		"half an answer": {[]step{{text: answer[:40]}}, 0},
		"plain text":     {[]step{{text: "Hello"}}, 0},
		"silence":        {[]step{{after: time.Minute, text: contentEvent}}, time.Second},
		"pings":          {[]step{{after: 600 * ms, text: pingEvent}, {after: 600 * ms, text: pingEvent}}, time.Second},
		"64 KiB":         {[]step{{text: strings.Repeat("\n", 64<<10)}}, 0},
	} {
		virtually(t, name, func(t *testing.T) {
			r := newRig(t, streaming(append(c.steps, step{after: never})), resolver.Config{})
			body := r.open(t.Context())
			defer body.Close()
			assert.Equal(t, c.held, r.elapsed())

			var due time.Duration
			for _, s := range c.steps {
				text := make([]byte, len(s.text))
				_, err := io.ReadFull(body, text)
				require.NoError(t, err)
				assert.Equal(t, s.text, string(text))
				due += s.after
				assert.Equal(t, max(due, c.held), r.elapsed())
			}
		})
	}
}

func TestBytesAreUnchanged(t *testing.T) {
	pieces := []string{pingEvent, contentEvent, throttleEvent, answer, "\r", "\xff\x00", strings.Repeat(" ", 30_000)}
	steps := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) step {
		piece := rapid.SampledFrom(pieces).Draw(t, "piece")
		return step{
			after: rapid.SampledFrom([]time.Duration{0, 0, 700 * time.Millisecond}).Draw(t, "after"),
			text:  piece[:len(piece)-rapid.IntRange(0, len(piece)).Draw(t, "cut")],
		}
	}), 1, 12)
	for seed := range 200 {
		synctest.Test(t, func(t *testing.T) {
			script := steps.Example(seed)
			r := newRig(t, streaming(script), resolver.Config{})
			r.Retry = retry.Policy{MaxRetries: retry.None, MaxThrottleRetries: retry.None}
			body := r.open(t.Context())
			defer body.Close()
			if len(textOf(script)) < 2000 {
				require.NoError(t, iotest.TestReader(body, []byte(textOf(script))), "seed %d", seed)
			} else {
				got, err := io.ReadAll(iotest.HalfReader(body))
				require.NoError(t, err)
				require.Equal(t, textOf(script), string(got), "seed %d", seed)
			}
			require.Zero(t, r.held(), "seed %d", seed)
		})
	}
}

// A cycle is a reader that repeats a text for ever.
type cycle struct {
	text string
	at   int
}

func endless(text string) io.Reader { return &cycle{text: strings.Repeat(text, 1+4096/len(text))} }

func (c *cycle) Read(p []byte) (int, error) {
	n := copy(p, c.text[c.at:])
	c.at = (c.at + n) % len(c.text)
	return n, nil
}

func TestMemoryIsFlat(t *testing.T) {
	const before, after = `data: {"choices":[{"delta":{"content":"`, "\"}}]}\n\n"
	virtually(t, "the first call", func(t *testing.T) { // it loads the presets, once for the process
		assert.Equal(t, contentEvent, newRig(t, streaming([]step{{text: contentEvent}}), resolver.Config{}).chat().body)
	})
	event := before + strings.Repeat("x", 4000-len(before+after)) + after
	for name, c := range map[string]struct {
		body io.Reader
		size int
	}{
		"a 100 MB stream": {io.LimitReader(endless(event), 100e6), 100e6},
		"a 10 MB event":   {io.MultiReader(strings.NewReader(before), io.LimitReader(endless("x"), 10e6), strings.NewReader(after)), 10e6 + len(before+after)},
	} {
		virtually(t, name, func(t *testing.T) {
			r := newRig(t, answering(nil, func(*http.Request) io.ReadCloser {
				return io.NopCloser(io.MultiReader(c.body, strings.NewReader(throttleEvent)))
			}), resolver.Config{})
			var start, end runtime.MemStats
			runtime.ReadMemStats(&start)
			n, err := io.Copy(io.Discard, r.open(t.Context()))
			runtime.ReadMemStats(&end)
			require.NoError(t, err)
			assert.EqualValues(t, c.size+len(throttleEvent), n)
			assert.Less(t, end.TotalAlloc-start.TotalAlloc, uint64(1<<20))
			assert.Equal(t, 1, r.throttles(), "it was watched to its end")
		})
	}
}

// compress returns the texts as one compressed body, in a step for each and one
// for its end.
func compress(encoding string, texts ...string) (steps []step) {
	var out bytes.Buffer
	var w interface {
		io.WriteCloser
		Flush() error
	} = gzip.NewWriter(&out)
	if encoding == "deflate" {
		w = zlib.NewWriter(&out)
	}
	for _, text := range texts {
		_, _ = io.WriteString(w, text)
		_ = w.Flush()
		steps = append(steps, step{text: string(out.Next(out.Len()))})
	}
	_ = w.Close()
	return append(steps, step{text: out.String()})
}

func encoded(encoding string, status int, base http.RoundTripper) http.RoundTripper {
	return roundTripFunc(func(req *http.Request) (*http.Response, error) {
		resp, err := base.RoundTrip(req)
		resp.StatusCode = status
		resp.Header.Set("Content-Encoding", encoding)
		return resp, err
	})
}

func TestCompressedBodies(t *testing.T) {
	for _, encoding := range []string{"gzip", "deflate"} {
		virtually(t, encoding+"/errors before and after content", func(t *testing.T) {
			second := compress(encoding, contentEvent, throttleEvent)
			r := newRig(t, encoded(encoding, 200, streaming(compress(encoding, pingEvent, throttleEvent), second)), resolver.Config{})
			assert.Equal(t, textOf(second), r.chat().body)
			assert.Equal(t, 2, r.throttles())
		})
		virtually(t, encoding+"/an error status", func(t *testing.T) {
			steps := compress(encoding, noCredit)
			r := newRig(t, encoded(encoding, 429, streaming(steps)), resolver.Config{})
			assert.Equal(t, textOf(steps), r.chat().body)
			assert.ErrorIs(t, r.chat().err, resolver.ErrQuotaSpent)
		})
		virtually(t, encoding+"/content is not delayed", func(t *testing.T) {
			r := newRig(t, encoded(encoding, 200, streaming([]step{compress(encoding, contentEvent)[0], {after: never}})), resolver.Config{})
			require.NoError(t, r.open(t.Context()).Close())
			assert.Zero(t, r.elapsed())
		})
	}
	for _, encoding := range []string{"gzip", "br"} {
		virtually(t, encoding+"/cannot be read", func(t *testing.T) {
			steps := []step{{text: throttle}, {text: throttle}}
			r := newRig(t, encoded(encoding, 200, streaming(steps)), resolver.Config{})
			assert.Equal(t, textOf(steps), r.chat().body)
			assert.Zero(t, r.elapsed())
			assert.Zero(t, r.held())
		})
	}
}

func TestAStreamOverARealConnection(t *testing.T) {
	onBothProtocols(t, func(t *testing.T, http2 bool) {
		t.Helper()
		var calls atomic.Int32
		r, url := serve(t, http2, resolver.Config{}, func(w http.ResponseWriter, req *http.Request) {
			assert.Equal(t, http2, req.ProtoMajor == 2)
			_, _ = io.Copy(io.Discard, req.Body)
			w.Header().Set("Content-Type", "text/event-stream")
			w.Header().Set("Content-Encoding", "gzip") // net/http has asked for it
			w.(http.Flusher).Flush()
			switch calls.Add(1) {
			case 1:
				panic(http.ErrAbortHandler)
			case 2:
				_, _ = io.WriteString(w, textOf(compress("gzip", overloadEvent)))
			default:
				_, _ = io.WriteString(w, textOf(compress("gzip", contentEvent, contentEvent)))
				w.Header().Set(http.TrailerPrefix+"Checksum", "42")
			}
		})
		r.Retry, r.StallTimeout = retry.Policy{BaseDelay: retry.None, Jitter: retry.None}, time.Hour
		resp, err := r.RoundTrip(post(t.Context(), url+"/v1/chat/completions", prompt))
		require.NoError(t, err)
		defer resp.Body.Close()
		text, err := io.ReadAll(resp.Body)
		require.NoError(t, err)
		assert.Equal(t, contentEvent+contentEvent, string(text))
		assert.Equal(t, "42", resp.Trailer.Get("Checksum"))
		r.comesFree()
	})
}

func TestAnErrorWhoseBodyHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, encoded("identity", 503, streaming([]step{{text: "busy"}, {after: never}})), resolver.Config{})
		r.Retry = retry.Policy{BaseDelay: retry.None, Jitter: retry.None}
		body := r.open(context.Background()) // so that only Close can end the Reads
		assert.Equal(t, []time.Duration{0, time.Second, 2 * time.Second, 3 * time.Second}, r.attempts())
		assert.Zero(t, r.held())
		assert.NoError(t, body.Close())
	})
}
