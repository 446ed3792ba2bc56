package dialect

import (
	"cmp"
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const (
	ms  = time.Millisecond
	sec = time.Second
)

var noon = time.Date(2026, time.March, 10, 12, 0, 0, 0, time.UTC)

// header takes lines of the form "Name: value".
func header(lines ...string) http.Header {
	h := make(http.Header)
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ": ")
		h.Add(name, value)
	}
	return h
}

// trio gives OpenAI's three headers for a unit, or a web API's for none.
func trio(unit, limit, remaining, reset string) []string {
	if unit != "" {
		unit = "-" + unit
	}
	return []string{
		"x-ratelimit-limit" + unit + ": " + limit,
		"x-ratelimit-remaining" + unit + ": " + remaining,
		"x-ratelimit-reset" + unit + ": " + reset,
	}
}

func anthropicTrio(unit, limit, remaining string, reset time.Duration) []string {
	prefix := "anthropic-ratelimit-" + unit
	return []string{prefix + "-limit: " + limit, prefix + "-remaining: " + remaining, prefix + "-reset: " + noon.Add(reset).Format(time.RFC3339)}
}

func date(d time.Duration) string { return noon.Add(d).Format(http.TimeFormat) }

// A reply is an entry of testdata/replies, whose README describes it.
type reply struct {
	Name, URL        string
	Status           int
	Header           map[string]string
	Body             json.RawMessage
	Wait, Reason     string
	NoRetry, Content bool

	kind Kind
}

func loadReplies(tb testing.TB) (all []reply) {
	tb.Helper()
	for kind, name := range [...]string{
		Success: "success", Throttled: "throttled", Overloaded: "overloaded", QuotaSpent: "quota-spent",
		TooLarge: "too-large", Failed: "failed", Final: "final",
	} {
		data, err := os.ReadFile(filepath.Join("..", "..", "testdata", "replies", name+".json"))
		require.NoError(tb, err)
		var replies []reply
		require.NoError(tb, json.Unmarshal(data, &replies))
		require.NotEmpty(tb, replies)
		for _, r := range replies {
			if text := ""; json.Unmarshal(r.Body, &text) == nil {
				r.Body = []byte(text)
			}
			r.Name, r.kind = name+"/"+r.Name, Kind(kind)
			all = append(all, r)
		}
	}
	return all
}

func TestReplies(t *testing.T) {
	for _, r := range loadReplies(t) {
		t.Run(r.Name, func(t *testing.T) {
			c, h := Identify(post(t, r.URL), nil, Options{}), header()
			for name, value := range r.Header {
				h.Set(name, value)
			}
			v := ReadVerdict(c, r.Status, h, r.Body, noon)
			if r.Status < 400 {
				require.Zero(t, v)
				w := watchEveryWay(t, c, h, string(r.Body))
				assert.Equal(t, r.Content, w.content, "content")
				v = w.verdict
			}
			wait, err := time.ParseDuration(cmp.Or(r.Wait, "0"))
			require.NoError(t, err)
			assert.Equal(t, r.kind, v.Kind, v.Reason)
			assert.Equal(t, wait, v.Wait)
			assert.Equal(t, r.NoRetry, v.NoRetry)
			assert.Equal(t, r.kind == Success, v.Reason == "")
			if r.Reason != "" {
				assert.Equal(t, r.Reason, v.Reason)
			}
		})
	}
}

func TestWaitFromHeaders(t *testing.T) {
	type lines = []string
	for name, tt := range map[string]struct {
		provider    string
		header      lines
		body        string
		wait, grain time.Duration
	}{
		"seconds":               {header: lines{"Retry-After: 3"}, wait: 3 * sec, grain: sec},
		"fraction":              {header: lines{"Retry-After: 0.25"}, wait: 250 * ms, grain: 10 * ms},
		"duration":              {header: lines{"Retry-After: 1m30s"}, wait: 90 * sec, grain: sec},
		"joined by a proxy":     {header: lines{"Retry-After: 3, 3"}, wait: 3 * sec, grain: sec},
		"date":                  {header: lines{"Retry-After: " + date(9*sec), "Date: " + date(0)}, wait: 9 * sec, grain: sec},
		"date, server behind":   {header: lines{"Retry-After: " + date(9*sec-time.Hour), "Date: " + date(-time.Hour)}, wait: 9 * sec, grain: 2 * sec},
		"date, server ahead":    {header: lines{"Retry-After: " + date(9*sec+time.Hour), "Date: " + date(time.Hour)}, wait: 9 * sec, grain: 2 * sec},
		"date in the past":      {header: lines{"Retry-After: " + date(-sec)}},
		"RFC 3339":              {header: lines{"Retry-After: 2026-03-10T13:00:05+01:00"}, wait: 5 * sec, grain: sec},
		"epoch":                 {header: lines{"Retry-After: 1773144007"}, wait: 7 * sec, grain: sec},
		"epoch milliseconds":    {header: lines{"Retry-After: 1773144007500"}, wait: 7500 * ms, grain: ms},
		"huge":                  {header: lines{"Retry-After: 999999999"}, wait: maxWait, grain: sec},
		"negative":              {header: lines{"Retry-After: -3"}},
		"not a number":          {header: lines{"Retry-After: NaN", "Retry-After-Ms: Inf"}},
		"milliseconds win":      {header: lines{"Retry-After: 2", "Retry-After-Ms: 1100"}, wait: 1100 * ms, grain: ms},
		"but not at zero":       {header: lines{"Retry-After: 1", "Retry-After-Ms: 0"}, wait: sec, grain: sec},
		"header before body":    {header: lines{"Retry-After: 1"}, body: "try again in 5s", wait: sec, grain: sec},
		"body before reset":     {header: lines{"X-RateLimit-Reset: 9"}, body: "Retry-After: 5", wait: 5 * sec, grain: sec},
		"a count is no wait":    {body: "retry 3 of 5 failed; try again in a while"},
		"a date is no wait":     {body: "retry after 2026-04-01"},
		"a reset alone":         {header: lines{"x-rate-limit-reset-tokens: 55"}, wait: 55 * sec, grain: sec},
		"the reset that is due": {header: lines{"x-ratelimit-reset-tokens: 50s", "x-ratelimit-reset-requests: 2s"}, body: `{"type":"requests"}`, wait: 2 * sec, grain: sec},
		"until one request":     {header: trio("requests", "20", "0", "1m0s"), wait: 3 * sec, grain: 50 * ms},
		"until these tokens":    {header: trio("tokens", "6000", "0", "1m0s"), wait: 15 * sec, grain: 250 * ms},
		"OpenAI's input alone":  {provider: "openai", header: trio("tokens", "6000", "0", "1m0s"), wait: 10 * sec, grain: sec/6 + 1},
		"more than there is":    {header: trio("tokens", "1000", "0", "1m0s"), wait: time.Minute, grain: sec},
		"room to spare":         {header: append(trio("requests", "60", "5", "55s"), trio("tokens", "6000", "3000", "30s")...)},
		"only the short one":    {header: append(trio("requests", "20", "0", "1m0s"), trio("tokens", "6000", "3000", "30s")...), wait: 3 * sec, grain: 50 * ms},
		"a fixed window":        {header: trio("requests", "20", "0", "17s"), wait: 17 * sec, grain: sec},
		"Azure's counter":       {provider: "azure", header: trio("tokens", "6000", "0", "60"), wait: time.Minute, grain: sec},
		"Groq's day":            {provider: "groq", header: trio("requests", "1000", "0", "24h0m0s"), wait: 86400 * ms, grain: ms},
		"Anthropic rounds down": {provider: "anthropic", header: anthropicTrio("requests", "50", "0", 59*sec), wait: 1200 * ms, grain: 20 * ms},
		"IETF":                  {header: lines{`RateLimit: "m";r=0;t=30`, `RateLimit-Policy: "m";q=30;w=30`}, wait: 30 * sec, grain: sec},
		"IETF with no policy":   {header: lines{`RateLimit: "m";r=0;t=8, "d";r=9;t=900`}, wait: 8 * sec, grain: sec},
	} {
		t.Run(name, func(t *testing.T) {
			c := Call{Provider: tt.provider, API: ChatCompletions, Estimate: Estimate{Text: 1000, MaxOutput: 500}}
			v := ReadVerdict(c, http.StatusTooManyRequests, header(tt.header...), []byte(tt.body), noon)
			named := strings.Contains(strings.ToLower(strings.Join(tt.header, "\n")+tt.body), "retry-after")
			assert.Equal(t, Verdict{Kind: Throttled, Wait: tt.wait, WaitGrain: tt.grain, Inferred: tt.wait > 0 && !named, Reason: "rate limit reached"}, v)
		})
	}
}

func TestPacificMidnightAgreesWithTheZoneDatabase(t *testing.T) {
	zone, err := time.LoadLocation("America/Los_Angeles")
	require.NoError(t, err)
	for now := noon.AddDate(0, -1, 0); now.Year() < 2029; now = now.Add(5 * time.Hour) {
		year, month, date := now.In(zone).Date()
		require.Equal(t, time.Date(year, month, date+1, 0, 0, 0, 0, zone).UTC(), nextPacificMidnight(now), now)
	}
}

func TestReadMessage(t *testing.T) {
	for text, want := range map[string]struct {
		kind Kind
		wait time.Duration
	}{
		"429 Too Many Requests":                                                {Throttled, 0},
		"error, status code: 429, message: slow":                               {Throttled, 0},
		"you are being rate-limited, retry after 2.5 seconds":                  {Throttled, 2500 * ms},
		"api error ThrottlingException: slow":                                  {Throttled, 0},
		"rpc error: code = ResourceExhausted desc = slow":                      {Throttled, 0},
		"You exceeded your current quota":                                      {Throttled, 0},
		"Error 429, Details: [map[retryDelay:12s]]":                            {Throttled, 12 * sec},
		"Error 429, Details: [map[quotaId:RequestsPerDay retryDelay:2s]]":      {QuotaSpent, 19 * time.Hour},
		`POST "/v1": 429 Too Many Requests {"code":"insufficient_quota"}`:      {QuotaSpent, 0},
		"failed: insufficient_quota":                                           {QuotaSpent, 0},
		`400 Bad Request {"message":"You have reached your specified limit."}`: {QuotaSpent, 0},
		"Request too large for m: Limit 10, Requested 20":                      {TooLarge, 0},
		`stream error: {"error":{"type":"overloaded_error"}}`:                  {Overloaded, 0},
		"HTTP 529":        {Overloaded, 0},
		"502 Bad Gateway": {Failed, 0},
		"status 400: rate_limit_exceeded is not a tool": {Final, 0},

		"":                               {},
		"order 429 not found":            {},
		"dial tcp 10.0.0.1:429: refused": {},
		"error 550: no such mailbox":     {},
		"write: disk quota exceeded":     {},
		"the rate limiter is not set up": {},
		"corporate limited company":      {},
		"please try again in 5s":         {},
	} {
		v, ok := ReadMessage(text, noon)
		assert.Equal(t, want.kind != Success, ok, text)
		assert.Equal(t, want.kind, v.Kind, text)
		assert.Equal(t, want.wait, v.Wait, text)
	}
}

func TestDeepErrorsAreReadWithinBounds(t *testing.T) {
	for _, open := range []string{`[`, `[{"error":`, `{"error":`, `{"message":"{`, `{"response":{"error":`} {
		v := ReadVerdict(Call{}, http.StatusTooManyRequests, nil, []byte(strings.Repeat(open, 1<<18)), noon)
		assert.Equal(t, Throttled, v.Kind, open)
	}
}
