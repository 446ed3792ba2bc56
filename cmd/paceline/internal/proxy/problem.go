package proxy

import (
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"time"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/internal/roundtrip"
	"github.com/paceline-go/paceline/resolver"
)

// A problem is an answer of the proxy's own.
type problem = roundtrip.Refusal

const shouldRetry = "X-Should-Retry"

// longestClientWait is the longest Retry-After that an SDK is allowed to act on. Anthropic's
// would sleep for days, where the program expects an error.
const longestClientWait = time.Minute

// problemOf judges an error from the Transport.
func problemOf(err error) problem {
	if routeErr, ok := errors.AsType[*paceline.RouteError](err); ok {
		var probes []time.Time
		for _, target := range routeErr.Targets {
			probes = append(probes, target.NextProbe)
		}
		return roundtrip.RouteRefusal(err, probes)
	}
	if limit, ok := errors.AsType[*resolver.LimitError](err); ok {
		return roundtrip.LimitRefusal(err, limit.Until)
	}
	if p, ok := roundtrip.OtherRefusal(err); ok {
		return p
	}
	switch {
	case errors.Is(err, errTooManyWaiting):
		return roundtrip.NewRefusal(http.StatusTooManyRequests, "queue_full", err)
	case errors.Is(err, errBadBody):
		return roundtrip.NewRefusal(http.StatusBadRequest, "bad_body", err)
	case errors.Is(err, errRedirect):
		return roundtrip.NewRefusal(http.StatusBadGateway, "bad_redirect", err)
	case errors.Is(err, errSocket):
		return roundtrip.NewRefusal(http.StatusUpgradeRequired, "not_metered", err)
	case errors.Is(err, context.Canceled):
		// Or else the client has gone, and nobody will read this.
		return problem{Status: http.StatusServiceUnavailable, Code: "shutting_down", Message: "the proxy is shutting down"}
	}
	return roundtrip.NewRefusal(http.StatusBadGateway, "upstream_unreachable", err)
}

// answer writes a problem. It lets an SDK retry one that may soon pass.
func answer(w http.ResponseWriter, p problem) {
	resp := p.Response(nil)
	defer resp.Body.Close()
	maps.Copy(w.Header(), resp.Header)
	mayPass := p.Status == http.StatusTooManyRequests || p.Status >= http.StatusInternalServerError
	if mayPass && p.Wait <= longestClientWait {
		w.Header().Del(shouldRetry)
	}
	w.WriteHeader(p.Status)
	_, _ = io.Copy(w, resp.Body) // it fails only if the client has gone
}
