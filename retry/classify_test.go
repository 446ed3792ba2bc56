package retry_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/textproto"
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/paceline-go/paceline/retry"
)

// These have the shapes of the SDKs' errors.

type openaiError struct {
	Code       string
	StatusCode int
	Response   *http.Response
	raw        string
}

func (e *openaiError) Error() string   { return e.Response.Status + " " + e.raw }
func (e *openaiError) RawJSON() string { return e.raw }

type genaiError struct {
	Code            int
	Message, Status string
	Details         []map[string]any
}

func (e genaiError) Error() string {
	return fmt.Sprintf("Error %d, Message: %s, Status: %s, Details: %v", e.Code, e.Message, e.Status, e.Details)
}

type goOpenAIError struct {
	Code           any
	Type, Message  string
	HTTPStatusCode int
}

func (e *goOpenAIError) Error() string {
	return fmt.Sprintf("error, status code: %d, message: %s", e.HTTPStatusCode, e.Message)
}

type awsError struct{ status int }

func (e awsError) Error() string       { return "operation error" }
func (e awsError) HTTPStatusCode() int { return e.status }

type embeddingError struct{ *openaiError }

func TestClassifyAndIsRateLimit(t *testing.T) {
	perDay := []map[string]any{{
		"@type":      "type.googleapis.com/google.rpc.QuotaFailure",
		"violations": []any{map[string]any{"quotaId": "GenerateRequestsPerDayPerProjectPerModel"}},
	}}
	retryInfo := []map[string]any{{"@type": "type.googleapis.com/google.rpc.RetryInfo", "retryDelay": "12s"}}

	for name, tt := range map[string]struct {
		err     error
		want    retry.Decision
		limited bool
	}{
		"unknown":          {errOdd, final, false},
		"permanent":        {retry.Permanent(context.DeadlineExceeded), final, false},
		"throttle":         {retry.Throttle(errOdd, 5*ms), told(5 * ms), true},
		"negative wait":    {retry.Throttle(errOdd, -ms), throttled, true},
		"outer mark wins":  {retry.Permanent(retry.Throttle(errOdd, ms)), final, true},
		"joined":           {errors.Join(errOdd, awsError{429}), throttled, true},
		"canceled a retry": {errors.Join(context.Canceled, awsError{429}), final, false},

		"openai 429":       {&openaiError{StatusCode: 429, Response: new(response(429, "", "Retry-After", "2"))}, told(2000 * ms), true},
		"openai no credit": {&openaiError{StatusCode: 429, raw: `{"type":"insufficient_quota","message":"Pay."}`}, final, true},
		"openai given up":  {&openaiError{StatusCode: 429, Response: new(response(429, "", "X-Should-Retry", "false"))}, final, true},
		"openai 500":       {&openaiError{StatusCode: 500}, failed, false},
		"openai 400":       {&openaiError{StatusCode: 400, raw: `{"message":"max_tokens is 429"}`}, final, false},
		"genai 429":        {genaiError{Code: 429, Message: "Please retry in 1.5s.", Status: "RESOURCE_EXHAUSTED"}, told(1500 * ms), true},
		"genai RetryInfo":  {genaiError{Code: 429, Status: "RESOURCE_EXHAUSTED", Details: retryInfo}, told(12000 * ms), true},
		"genai per day":    {genaiError{Code: 429, Status: "RESOURCE_EXHAUSTED", Details: perDay}, final, true},
		"genai 503":        {genaiError{Code: 503, Status: "UNAVAILABLE"}, failed, false},
		"go-openai 429":    {&goOpenAIError{HTTPStatusCode: 429}, throttled, true},
		"go-openai credit": {&goOpenAIError{HTTPStatusCode: 429, Code: "insufficient_quota", Message: "Pay."}, final, true},
		"go-openai 401":    {&goOpenAIError{HTTPStatusCode: 401}, final, false},
		"aws 429":          {awsError{429}, throttled, true},
		"nil embedded":     {embeddingError{}, final, false},
		"nil pointer":      {(*openaiError)(nil), final, false},
		"nil StatusError":  {(*retry.StatusError)(nil), final, false},
		"SMTP is not HTTP": {&textproto.Error{Code: 550, Msg: "no such mailbox"}, final, false},

		"text":             {errors.New("429 Too Many Requests"), throttled, true},
		"text with a wait": {errors.New("chat: Rate limit reached. Please try again in 20ms"), told(20 * ms), true},
		"a stray number":   {errors.New("order 14290 not found"), final, false},
		"words in a URL":   {&url.Error{Op: "Get", URL: "/rate_limit_exceeded/429", Err: errOdd}, final, false},
	} {
		t.Run(name, func(t *testing.T) {
			for _, err := range []error{tt.err, fmt.Errorf("asking: %w", tt.err)} {
				assert.Equal(t, tt.want, retry.Classify(err))
				assert.Equal(t, tt.limited, retry.IsRateLimit(err))
				assert.Equal(t, strings.HasSuffix(name, "credit") || strings.HasSuffix(name, "per day"), retry.IsQuotaSpent(err))
			}
		})
	}
}

func TestNil(t *testing.T) {
	assert.Equal(t, final, retry.Classify(nil))
	assert.False(t, retry.IsRateLimit(nil))
	assert.False(t, retry.NeverSent(nil))
	assert.NoError(t, retry.Permanent(nil))
	assert.NoError(t, retry.Throttle(nil, ms))
}

func TestClassString(t *testing.T) {
	assert.Equal(t, "final failed throttled Class(7)", fmt.Sprint(retry.Final, retry.Failed, retry.Throttled, retry.Class(7)))
}
