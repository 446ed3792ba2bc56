package dialect

import (
	"fmt"
	"net/http"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

const minute = time.Minute

func TestReadLimits(t *testing.T) {
	type lines = []string
	// Each Limit is: unit, limit, remaining, grain, window, assumed, reset, its grain, at the end.
	for name, tt := range map[string]struct {
		call   Call
		header lines
		want   []Limit
	}{
		"OpenAI": {
			Call{Provider: "openai"}, append(trio("requests", "500", "499", "120ms"), trio("tokens", "30000", "30000", "0s")...),
			[]Limit{{Requests, 500, 499, 0, minute, false, 120 * ms, ms, false}, {Tokens, 30000, 30000, 0, minute, true, 0, sec, false}},
		},
		"a project's tighter cap": {
			Call{}, append(trio("tokens", "60000", "59000", "1s"), trio("project-tokens", "6000", "5000", "10s")...),
			[]Limit{{Tokens, 6000, 5000, 0, minute, false, 10 * sec, sec, false}},
		},
		"a tighter cap in an emptier account": {
			Call{}, append(trio("tokens", "60000", "1000", "59s"), trio("project-tokens", "6000", "5000", "10s")...),
			[]Limit{{Tokens, 6000, 1000, 0, minute, false, -1, 0, false}},
		},
		"Groq": {
			Call{Provider: "groq"}, append(trio("requests", "14400", "14400", "0s"), trio("tokens", "8000", "7923", "577ms")...),
			[]Limit{{Requests, 14400, 14400, 0, day, false, 0, sec, false}, {Tokens, 8000, 7923, 0, minute, false, 577 * ms, ms, false}},
		},
		"Azure's period": {
			Call{Provider: "azure"}, append(trio("requests", "50", "49", "4"), "x-ratelimit-renewalperiod-requests: 10"),
			[]Limit{{Requests, 50, 49, 0, 10 * sec, false, 4 * sec, sec, false}},
		},
		"Azure's ten seconds": {
			Call{Provider: "azure"}, trio("requests", "300", "49", "10"), []Limit{{Requests, 50, 49, 0, 10 * sec, false, 10 * sec, sec, false}},
		},
		"Anthropic's sum is no quota": {
			Call{}, slices.Concat(anthropicTrio("requests", "50", "49", -sec), anthropicTrio("tokens", "48000", "47000", sec),
				anthropicTrio("input-tokens", "40000", "39000", sec), anthropicTrio("output-tokens", "8000", "8000", 0)),
			[]Limit{{Requests, 50, 49, 0, minute, false, 0, sec, false}, {InputTokens, 40000, 39000, 1000, minute, false, sec, sec, false}, {OutputTokens, 8000, 8000, 1000, minute, false, 0, sec, true}},
		},
		"Anthropic's workspace": {
			Call{}, append(anthropicTrio("tokens", "9600", "10000", 0), anthropicTrio("input-tokens", "40000", "39000", sec)...),
			[]Limit{{Tokens, 9600, 9600, 1000, minute, false, 0, sec, false}, {InputTokens, 40000, 39000, 1000, minute, false, sec, sec, false}},
		},
		"Anthropic's fast lane": {
			Call{Lane: "fast"}, append(anthropicTrio("input-tokens", "40000", "39000", sec), "anthropic-fast-input-tokens-limit: 90000"),
			[]Limit{{InputTokens, 90000, -1, 0, minute, false, -1, 0, false}},
		},
		"a server's clock an hour behind": {
			Call{}, append(anthropicTrio("requests", "50", "40", 12*sec-time.Hour), "Date: "+date(-time.Hour)),
			[]Limit{{Requests, 50, 40, 0, minute, false, 14 * sec, 2 * sec, false}},
		},
		"Mistral": {
			Call{}, lines{"x-ratelimit-limit-req-minute: 60", "x-ratelimit-remaining-req-minute: 59", "x-ratelimit-limit-tokens-month: 4000000", "x-ratelimit-tokens-query-cost: 9"},
			[]Limit{{Requests, 60, 59, 0, minute, false, -1, 0, false}, {Tokens, 4e6, -1, 0, month, false, -1, 0, false}},
		},
		"windows with a count": {
			Call{}, lines{"x-ratelimit-limit-req-60-second: 90", "x-ratelimit-limit-requests-1h: 700", "x-ratelimit-limit-tokens-5-minute: 8000", "x-ratelimit-remaining-tokens-5m: 70"},
			[]Limit{{Requests, 90, -1, 0, minute, false, -1, 0, false}, {Requests, 700, -1, 0, time.Hour, false, -1, 0, false}, {Tokens, 8000, 70, 0, 5 * minute, false, -1, 0, false}},
		},
		"words in another order": {
			Call{}, lines{"x-ratelimit-output-tokens-per-week-limit: 8000", "x-ratelimit-day-limit: 70"},
			[]Limit{{Requests, 70, -1, 0, day, false, -1, 0, false}, {OutputTokens, 8000, -1, 0, week, false, -1, 0, false}},
		},
		"Mistral by size": {
			Call{}, lines{"ratelimitbysize-limit: 8000", "ratelimitbysize-remaining: 70", "ratelimitbysize-reset: 12", "x-ratelimitbysize-limit-minute: 8000", "x-ratelimitbysize-limit-month: 90000"},
			[]Limit{{Tokens, 8000, 70, 0, minute, false, 12 * sec, sec, false}, {Tokens, 90000, -1, 0, month, false, -1, 0, false}},
		},
		"Cohere's trial": {
			Call{}, lines{"x-trial-endpoint-call-limit: 30", "x-trial-endpoint-call-remaining: 7"}, []Limit{{Requests, 30, 7, 0, minute, false, -1, 0, false}},
		},
		"Together": {
			Call{Provider: "together"}, lines{"x-ratelimit-limit: 6", "x-ratelimit-limit-tokens: 900", "x-ratelimit-remaining-tokens: 1500"},
			[]Limit{{Requests, 6, -1, 0, sec, false, -1, 0, false}, {Tokens, 900, 900, 0, sec, false, -1, 0, false}},
		},
		"Together behind a gateway": {
			Call{}, append(trio("", "6", "2", "1"), "x-ratelimit-limit-tokens: 900"),
			[]Limit{{Requests, 6, 2, 0, sec, false, sec, sec, false}, {Tokens, 900, -1, 0, sec, false, -1, 0, false}},
		},
		"two seconds' worth left": {Call{}, trio("", "6", "11", "2"), []Limit{{Requests, 6, 6, 0, sec, false, 2 * sec, sec, false}}},
		"the end of a minute":     {Call{}, trio("", "6", "2", "1"), []Limit{{Requests, 6, 2, 0, minute, true, sec, sec, false}}},
		"Cerebras": {
			Call{}, append(trio("requests-day", "14400", "14399", "33011.5"), trio("requests-hour", "900", "899", "11")...),
			[]Limit{{Requests, 900, 899, 0, time.Hour, false, 11 * sec, sec, false}, {Requests, 14400, 14399, 0, day, false, 33011500 * ms, 100 * ms, false}},
		},
		"OpenRouter's day": {
			Call{}, lines{"X-RateLimit-Limit: 50", "X-RateLimit-Remaining: 0", "X-RateLimit-Reset: 1773187200000"},
			[]Limit{{Requests, 50, 0, 0, day, false, 12 * time.Hour, ms, false}},
		},
		"a web API's hour": {
			Call{}, lines{"X-Rate-Limit-Limit: 5000", "X-Rate-Limit-Reset: 1773145800"},
			[]Limit{{Requests, 5000, -1, 0, time.Hour, true, 30 * minute, sec, false}},
		},
		"IETF": {
			Call{}, lines{
				`RateLimit-Policy: "a,b";q=100;w=10, "bytes";q=5;w=1;qu="content-bytes"`, `RateLimit-Policy: "open";q=4;qu="concurrent-requests";pk=:YQ==:`,
				`RateLimit: "a,b";r=50;t=3, "bytes";r=1, "open";r=2`,
			},
			[]Limit{{Requests, 100, 50, 0, 10 * sec, false, 3 * sec, sec, false}, {Concurrency, 4, 2, 0, 0, false, -1, 0, false}},
		},
		"IETF draft 12": {
			Call{}, lines{`RateLimit-Policy: "Default";q=100;w=60, day;q=900;w=86400`, `RateLimit: default;a=50;w=30;c=1, "DAY";a=7`},
			[]Limit{{Requests, 100, 50, 0, minute, false, 30 * sec, sec, false}, {Requests, 900, 7, 0, day, false, -1, 0, false}},
		},
		"IETF with two names": {
			Call{}, lines{`RateLimit-Policy: "fixed window";"api";q=500;w=300`, `RateLimit: "api";r=499;t=9`},
			[]Limit{{Requests, 500, 499, 0, 5 * minute, false, 9 * sec, sec, false}},
		},
		"IETF dictionary": {
			Call{}, lines{"RateLimit: limit=100, remaining=50, reset=5", "RateLimit-Policy: 100;w=10, 900;w=3600"},
			[]Limit{{Requests, 100, 50, 0, 10 * sec, false, 5 * sec, sec, false}, {Requests, 900, -1, 0, time.Hour, false, -1, 0, false}},
		},
		"IETF's separate fields": {
			Call{}, lines{"RateLimit-Limit: 100", "RateLimit-Remaining: 7", "RateLimit-Reset: 5"},
			[]Limit{{Requests, 100, 7, 0, minute, true, 5 * sec, sec, false}},
		},

		"none":              {},
		"placeholders":      {header: append(trio("tokens", "-1", "-1", "0"), trio("requests", "0", "0", "0")...)},
		"not numbers":       {header: append(trio("tokens", "NaN", "1", "1"), trio("requests", "0x1p4", "1", "1")...)},
		"no limit at all":   {header: trio("tokens", "9223372036854775807", "1", "1")},
		"more than all":     {header: trio("requests", "10", "11", "1s")},
		"far more than all": {header: trio("", "10", "21", "1")},
		"other quotas":      {header: lines{"x-ratelimit-limit-ocr-pages-minute: 9", "x-ratelimit-limit-input-minute: 9", "anthropic-ratelimit-unified-5h-limit: 9"}},
		"names that are no window": {header: lines{
			"x-ratelimit-limit-0-minute: 9", "x-ratelimit-limit-5: 9", "x-ratelimit-limit-5ms: 9", "x-ratelimit-limit-hour-day: 9",
			"x-ratelimit-limit-99999999999999999999-day: 9", "x-ratelimit-limit--: 9", "x-ratelimit-reset-limit: 9",
		}},
		"a remainder only": {header: lines{"x-ratelimit-remaining-tokens: 5"}},
		"a bad window":     {header: lines{`RateLimit-Policy: "a";q=5;w=0, "b";q=5;w=x`}},
		"cached":           {header: append(trio("requests", "10", "9", "6s"), "Age: 30")},
		"a gateway's hit":  {header: append(trio("requests", "10", "9", "6s"), "cf-aig-cache-status: HIT")},
		"stale":            {header: append(anthropicTrio("requests", "50", "0", -minute), "Date: "+date(0))},
	} {
		t.Run(name, func(t *testing.T) {
			assert.Equal(t, tt.want, ReadLimits(nil, &tt.call, header(tt.header...), noon, noon.Add(2*sec)))
		})
	}
}

func TestDraft12NamesAWaitWithoutAPolicy(t *testing.T) {
	h := header(`RateLimit: "minute";a=0;w=8, "day";a=9;w=900`)
	assert.Equal(t, 8*sec, ReadVerdict(Call{}, http.StatusTooManyRequests, h, nil, noon).Wait)
}

func TestWindowFromReset(t *testing.T) {
	for _, tt := range []struct {
		why, provider, limit, remaining, reset string
		window                                 time.Duration
		assumed                                bool
	}{
		{"a minute's refill", "", "600", "300", "29.95s", minute, false},
		{"a day's refill", "", "1000", "999", "1m26.4s", day, false},
		{"the first call on a large daily bucket", "", "10000", "9999", "8.64s", day, false},
		{"a later one, where refill is steady", "openai", "10000", "9998", "15.1s", day, false},
		{"the same elsewhere may be a fixed minute", "", "10000", "9998", "15.1s", minute, true},
		{"a sliding minute that looks like a day", "", "1440", "1439", "1m0s", minute, true},
		{"a bucket in debt", "", "600", "0", "1m20s", minute, true},
		{"a fixed day", "", "1000", "999", "5h", day, true},
		{"a reset that fits nothing", "openai", "150000", "149984", "6m0s", minute, true},
		{"a second's refill", "", "100", "60", "400ms", sec, false},
		{"too coarse to show a second's", "", "100", "0", "1s", minute, true},
		{"a minute's burst of a second, used up", "", "300", "0", "998ms", minute, true},
		{"Azure's minute", "azure", "300", "299", "10", minute, true},
	} {
		got := ReadLimits(nil, &Call{Provider: tt.provider}, header(trio("requests", tt.limit, tt.remaining, tt.reset)...), noon, noon)
		if assert.Len(t, got, 1, tt.why) {
			assert.Equal(t, tt.window, got[0].Window, tt.why)
			assert.Equal(t, tt.assumed, got[0].Assumed, tt.why)
		}
	}
}

func TestUnitOfBareReset(t *testing.T) {
	for _, tt := range []struct {
		why, limit, remaining, reset, period string
		want                                 time.Duration
	}{
		{"one unit's refill", "200", "199", "300", "60", 300 * ms},
		{"the same with no period", "200", "199", "300", "", 300 * ms},
		{"a remainder that was rounded down", "200", "190", "2850", "60", 2850 * ms},
		{"short, and exact", "60000", "59991", "9", "60", 9 * ms},
		{"short, and not exact", "60000", "59991", "30", "60", 30 * sec},
		{"the only call of a minute", "1", "0", "45", "60", 45 * sec},
		{"a penalty", "1", "0", "300", "60", 300 * sec},
		{"a day's refill", "1000", "998", "173", "", 173 * sec},
		{"a web API's quarter of an hour", "60", "59", "900", "", 900 * sec},
	} {
		h := header(append(trio("requests", tt.limit, tt.remaining, tt.reset), "x-ratelimit-renewalperiod-requests: "+tt.period)...)
		got := ReadLimits(nil, &Call{}, h, noon, noon)
		if assert.Len(t, got, 1, tt.why) {
			assert.Equal(t, tt.want, got[0].Reset, tt.why)
		}
	}
}

func TestTooManyQuotasTeachNothing(t *testing.T) {
	h := header()
	for i := range maxFamilies + 1 {
		h.Set(fmt.Sprintf("x-ratelimit-limit-%d-second", i+1), "9")
	}
	assert.Empty(t, ReadLimits(nil, &Call{}, h, noon, noon))
}

func TestLimitsLeaveEarlierEntriesAlone(t *testing.T) {
	earlier := Limit{Unit: Requests, Limit: 99, Window: minute}
	got := ReadLimits([]Limit{earlier}, &Call{}, header(trio("requests", "10", "9", "6s")...), noon, noon)
	assert.Equal(t, []Limit{earlier, {Requests, 10, 9, 0, minute, false, 6 * sec, sec, false}}, got)
}

func TestBodyLimits(t *testing.T) {
	for body, want := range map[string][]Limit{
		`[{"error":{"details":[{"violations":[
			{"quotaId":"GenerateRequestsPerDayPerProjectPerModel-FreeTier","quotaValue":"20"},
			{"quotaValue":"250000","quotaId":"GenerateContentInputTokensPerModelPerMinute"},
			{"quotaId":"GenerateRequestsPerMinute"},{"quotaId":"SpendPerDay","quotaValue":"10"}]}]}}]`: {
			{Requests, 20, 0, 0, day, false, -1, 0, false}, {InputTokens, 250000, -1, 0, minute, false, -1, 0, false},
		},
		`{"error":{"message":"Limit reached for input-daily-7b on tokens per min (TPM): Limit 6000, Used 5034, Requested 1443."}}`:  {{Tokens, 6000, 966, 0, minute, false, -1, 0, false}},
		`{"error":{"message":"Reached on requests per day (RPD): Limit 200, Used 201, Requested 1."}}`:                              {{Requests, 200, 0, 0, day, false, -1, 0, false}},
		`{"error":{"message":"Request too large on tokens per min (TPM): Limit 30000, Requested 41000."}}`:                          {{Tokens, 30000, -1, 0, minute, false, -1, 0, false}},
		`{"error":{"message":"Over the rate limit for your organization of 8,000 output tokens per minute."}}`:                      {{OutputTokens, 8000, -1, 0, minute, false, -1, 0, false}},
		`{"error":{"message":"free-models-per-day","metadata":{"headers":{"X-RateLimit-Limit":"50","X-RateLimit-Remaining":"0"}}}}`: {{Requests, 50, 0, 0, day, false, -1, 0, false}},

		`{"error":{"metadata":{"provider_name":"Far","raw":"on tokens per min: Limit 10, Used 9"}}}`: nil,
		`{"error":{"message":"on seconds of audio per hour: Limit 7200, Used 7100"}}`:                nil,
		`{"error":{"message":"Limit 10, Used 9"}}`:                                                   nil,
		``: nil,
	} {
		assert.Equal(t, want, BodyLimits(nil, []byte(body)), body)
	}
}

func TestEveryPrefixIsLookedAt(t *testing.T) {
	for _, p := range headerPrefixes {
		assert.True(t, mayStateLimit(p.prefix), p.prefix)
	}
}
