package dialect

import (
	"encoding/json"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/require"
)

func FuzzIdentify(f *testing.F) {
	f.Add("/v1/messages", "Bearer eyJ.e30.x", []byte(`{"model":"m\u00e9","n":2,"max_tokens":9,"c":[{"data":"data:a;base64,AA"}]}`))
	f.Add("/model/a:0/invoke", "AWS4-HMAC-SHA256 Credential=ASIAQQQQQQQQQQQQQQQQ/1", []byte(`{"a":"\ud83d\u12`))
	f.Add("/projects/p/locations/l/m:predict", "Bearer ya29.x", []byte("--b\r\n; name=\"model\"\r\n\r\nm\r\n"))
	f.Fuzz(func(t *testing.T, path, authorization string, body []byte) {
		req := &http.Request{Method: http.MethodPost, URL: &url.URL{Path: path}, Header: http.Header{"Authorization": {authorization}}}
		c := Identify(req, body, Options{CountText: func(string, string) int { return -1 }})
		require.True(t, len(c.Model) <= maxModel && utf8.ValidString(c.Model), c.Model)
		require.Contains(t, []int{0, 16}, len(c.Account))
		require.GreaterOrEqual(t, min(c.Estimate.Text, c.Estimate.Media, c.Estimate.MaxOutput), 0)
	})
}

func FuzzEscapesWeighNothing(f *testing.F) {
	f.Add("a \"b\"\n\\u0041 <да> 日本 🙂\u2028")
	f.Fuzz(func(t *testing.T, text string) {
		quoted, err := json.Marshal(text)
		require.NoError(t, err)
		require.Equal(t, len(quoted)-2, stringEnd(quoted[1:]))
		require.Equal(t, weigh([]byte(text)), weighEscaped(quoted[1:len(quoted)-1]))
	})
}

func requireSane(t *testing.T, limits []Limit) {
	t.Helper()
	seen := make(map[Limit]bool)
	for _, l := range limits {
		require.True(t, l.Limit > 0 && l.Limit <= maxNumber && l.Remaining <= l.Limit, l)
		require.True(t, l.Window >= 0 && (l.Window == 0) == (l.Unit == Concurrency), l)
		key := Limit{Unit: l.Unit, Window: l.Window}
		require.False(t, seen[key], l)
		seen[key] = true
	}
}

func requireSound(t *testing.T, v Verdict) {
	t.Helper()
	require.True(t, 0 <= v.WaitGrain && v.WaitGrain <= v.Wait && v.Wait <= 2*maxWait, v)
	require.Equal(t, v.Kind == Success, v.Reason == "")
}

func FuzzHeaders(f *testing.F) {
	f.Add("azure", strings.Join(trio("requests", "300", "49", "1m2.5s"), "\n"))
	f.Add("", strings.Join(anthropicTrio("tokens", "9000", "0", minute), "\n")+"\nDate: "+date(-minute))
	f.Add("", strings.Join(append(trio("", "5", "9", "2"), trio("tokens-per-5-minute", "600", "590", "5000")...), "\n"))
	f.Add("", "RateLimit: \"a\";r=0;t=3, limit=9\nRateLimit-Policy: \"a\";q=5;w=9, 9;w=1\nRetry-After: 1773144007")
	f.Fuzz(func(t *testing.T, provider, lines string) {
		c, h := Call{Provider: provider}, header(strings.Split(lines, "\n")...)
		requireSane(t, ReadLimits(nil, &c, h, noon, noon))
		requireSound(t, ReadVerdict(c, http.StatusTooManyRequests, h, nil, noon))
	})
}

func FuzzErrors(f *testing.F) {
	for _, r := range loadReplies(f) {
		if r.Status >= 400 {
			f.Add(r.Status, []byte(r.Body))
		}
	}
	f.Fuzz(func(t *testing.T, status int, body []byte) {
		v := ReadVerdict(Call{}, status, nil, body, noon)
		requireSound(t, v)
		require.Equal(t, status < 400, v.Kind == Success)
		requireSane(t, BodyLimits(nil, body))
		v, _ = ReadMessage(string(body), noon)
		requireSound(t, v)
	})
}

func FuzzWatcher(f *testing.F) {
	for _, r := range loadReplies(f) {
		if r.Status < 400 {
			f.Add(string(r.Body))
		}
	}
	f.Add(chatAnswer)
	f.Add(`{"predictions":[{"statistics":{"token_count":1}}],"usage":{"iterations":[{"type":"a","input_tokens":2}],"billed_units":{"input_tokens":3}}}`)
	f.Fuzz(func(t *testing.T, body string) {
		got := watchEveryWay(t, chat, nil, body)
		requireSound(t, got.verdict)
		require.True(t, got.content || got.verdict.Kind != Success, "the look-ahead must end")
		require.True(t, 0 <= got.usage.Cached && got.usage.Cached <= got.usage.Input && got.usage.Output >= 0, got.usage)
	})
}
