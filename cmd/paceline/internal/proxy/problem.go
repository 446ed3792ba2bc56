package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"time"

	"github.com/paceline-go/paceline/internal/roundtrip"
)

// A problem is an answer of the proxy's own.
type problem = roundtrip.Refusal

const shouldRetry = "X-Should-Retry"

// longestClientWait is the longest Retry-After that an SDK is allowed to act on. Anthropic's
// would sleep for days, where the program expects an error.
const longestClientWait = time.Minute

// A problemError ends a call with a problem.
type problemError struct{ problem }

func (e problemError) Error() string { return e.Message }

func refusef(status int, code, format string, args ...any) error {
	return problemError{problem{Status: status, Code: code, Message: fmt.Sprintf(format, args...)}}
}

// problemOf returns the answer to a call that has ended in an error.
func problemOf(err error) problem {
	if e, ok := errors.AsType[problemError](err); ok {
		return e.problem
	}
	if errors.Is(err, context.Canceled) {
		// Or else the client has gone, and nobody will read this.
		return problem{Status: http.StatusServiceUnavailable, Code: "shutting_down", Message: "the proxy is shutting down"}
	}
	return roundtrip.NewRefusal(http.StatusBadGateway, "upstream_unreachable", err)
}

// answer writes a problem. It lets an SDK retry one that may soon pass.
func answer(w http.ResponseWriter, p problem) {
	resp := p.Response(nil)
	defer resp.Body.Close()
	mayPass := p.Status == http.StatusTooManyRequests || p.Status >= http.StatusInternalServerError
	if mayPass && p.Wait <= longestClientWait {
		resp.Header.Del(shouldRetry)
	}
	maps.Copy(w.Header(), resp.Header)
	w.WriteHeader(p.Status)
	_, _ = io.Copy(w, resp.Body) // it fails only if the client has gone
}
