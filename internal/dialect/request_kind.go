package dialect

import (
	"net/http"
	"strings"
)

// IsSDKRetry reports whether a request's headers show it to be an SDK's own retry,
// which further retries would multiply.
func IsSDKRetry(h http.Header) bool {
	if parseCount(first(h, "X-Stainless-Retry-Count")) > 0 { // OpenAI's and Anthropic's
		return true
	}
	_, attempt, _ := strings.Cut(first(h, "Amz-Sdk-Request"), "attempt=")
	return parseCount(attempt[:countDigits(attempt)]) > 1
}

// HeedsShouldRetry reports whether a request is from an SDK that obeys "X-Should-Retry: false".
func HeedsShouldRetry(h http.Header) bool { return first(h, "X-Stainless-Retry-Count") != "" }

// IsSubscription reports whether a response with the headers h is a stream of events
// that a GET has opened. It may stay idle for hours, and is no call to a model.
func IsSubscription(req *http.Request, h http.Header) bool {
	get := req.Method == http.MethodGet || req.Method == ""
	return get && hasMediaType(first(h, "Content-Type"), "text/event-stream")
}

const bedrockTwoWay = "invoke-with-bidirectional-stream"

// IsTwoWay reports whether a request's body may stay open until the response has
// come, so that it must not be read ahead.
func IsTwoWay(req *http.Request) bool {
	contentType := first(req.Header, "Content-Type")
	if hasMediaType(contentType, "application/grpc") {
		return true
	}
	if req.ContentLength > 0 {
		return false
	}
	if hasMediaType(contentType, awsEventStream) || hasMediaType(contentType, "application/connect+") {
		return true
	}
	// AWS's SDK for Go names no type. It signs each event, unless it has an API key.
	return strings.HasSuffix(first(req.Header, "X-Amz-Content-Sha256"), "-EVENTS") ||
		req.URL != nil && strings.HasSuffix(req.URL.Path, "/"+bedrockTwoWay)
}

func hasMediaType(contentType, prefix string) bool {
	return len(contentType) >= len(prefix) && strings.EqualFold(contentType[:len(prefix)], prefix)
}
