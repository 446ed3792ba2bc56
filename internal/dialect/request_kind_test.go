package dialect

import (
	"net/http"
	"net/url"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestIsSDKRetry(t *testing.T) {
	for line, want := range map[string]bool{
		"X-Stainless-Retry-Count: 0":                              false,
		"X-Stainless-Retry-Count: 1":                              true,
		"Amz-Sdk-Request: attempt=1; max=3":                       false,
		"Amz-Sdk-Request: attempt=10; max=12":                     true,
		"Amz-Sdk-Request: ttl=20260310T120000Z; attempt=2; max=3": true,
		"Amz-Sdk-Request: attempt=":                               false,
		"Accept: */*":                                             false,
	} {
		assert.Equal(t, want, IsSDKRetry(header(line)), line)
	}
}

func TestIsSubscription(t *testing.T) {
	stream := header("Content-Type: Text/Event-Stream; charset=utf-8")
	assert.True(t, IsSubscription(&http.Request{}, stream))
	assert.False(t, IsSubscription(post(t, chatURL), stream))
	assert.False(t, IsSubscription(&http.Request{Method: http.MethodGet}, header("Content-Type: video/mp4")))
}

func TestIsTwoWay(t *testing.T) {
	for _, tt := range []struct {
		contentType string
		length      int64
		want        bool
	}{
		{"application/grpc+proto", 9, true},
		{awsEventStream, -1, true},
		{"application/connect+json", 0, true},
		{"application/connect+json", 9, false},
		{"application/json", -1, false},
	} {
		req := &http.Request{Header: header("Content-Type: " + tt.contentType), ContentLength: tt.length}
		assert.Equal(t, tt.want, IsTwoWay(req), tt)
	}
	assert.True(t, IsTwoWay(&http.Request{Header: header("X-Amz-Content-Sha256: STREAMING-AWS4-HMAC-SHA256-EVENTS")}))
	assert.False(t, IsTwoWay(&http.Request{Header: header("X-Amz-Content-Sha256: STREAMING-AWS4-HMAC-SHA256-PAYLOAD")}))
	assert.True(t, IsTwoWay(&http.Request{URL: &url.URL{Path: "/model/m/invoke-with-bidirectional-stream"}}))
}
