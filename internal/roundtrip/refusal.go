package roundtrip

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/internal/route"
	"github.com/paceline-go/paceline/internal/spend"
)

// recheckAfter is how often one call is let through to check on a spent quota or a dead
// target. It stands in for a wait that is not known.
const recheckAfter = 30 * time.Second

// A Refusal is an error of Paceline's own in the terms of HTTP. The proxy answers with
// it, and so does a Transport that has RespondToRefusals.
type Refusal struct {
	Status  int
	Code    string // such as "budget_spent"
	Message string
	Wait    time.Duration // for Retry-After; 0 if it is not known
}

// NewRefusal returns a Refusal whose message is the text of an error.
func NewRefusal(status int, code string, err error) Refusal {
	return Refusal{Status: status, Code: code, Message: strings.TrimPrefix(err.Error(), "paceline: ")}
}

// LimitRefusal returns the Refusal for a resolver.LimitError, given its Until.
func LimitRefusal(err error, until time.Time) Refusal {
	r := NewRefusal(http.StatusTooManyRequests, "rate_limited", err)
	switch {
	case errors.Is(err, judge.ErrQuotaSpent):
		r.Code, r.Wait = "quota_spent", recheckAfter
	case errors.Is(err, judge.ErrBudgetSpent):
		r.Status, r.Code = http.StatusPaymentRequired, "budget_spent"
	case errors.Is(err, spend.ErrUnmetered): // which also matches the next
		r.Status, r.Code = http.StatusBadRequest, "not_metered"
	case errors.Is(err, judge.ErrNoPrice):
		r.Status, r.Code = http.StatusBadRequest, "no_price"
	case errors.Is(err, judge.ErrQueueFull):
		r.Code = "queue_full"
	case errors.Is(err, judge.ErrNoStore):
		r.Status, r.Code = http.StatusServiceUnavailable, "store_unreachable"
	}
	if !until.IsZero() {
		r.Wait = time.Until(until)
	}
	return r
}

// RouteRefusal returns the Refusal for a paceline.RouteError, given its targets' NextProbe.
func RouteRefusal(err error, probes []time.Time) Refusal {
	r := NewRefusal(http.StatusServiceUnavailable, "no_target", err)
	r.Wait = recheckAfter
	for _, probe := range probes {
		r.Wait = min(r.Wait, time.Until(probe))
	}
	return r
}

// OtherRefusal returns the Refusal for an error that is neither of those. It reports false
// for one that is no refusal, such as a network error or the caller's cancellation.
func OtherRefusal(err error) (Refusal, bool) {
	if open, ok := errors.AsType[*circuit.OpenError](err); ok {
		r := NewRefusal(http.StatusServiceUnavailable, "circuit_open", err)
		r.Wait = time.Until(open.Until)
		return r, true
	}
	switch {
	case errors.Is(err, ErrUnknownOrigin):
		return NewRefusal(http.StatusBadRequest, "unknown_origin", err), true
	case errors.Is(err, route.ErrClimbs):
		return NewRefusal(http.StatusBadRequest, "bad_path", err), true
	case errors.Is(err, engine.ErrClosed):
		return NewRefusal(http.StatusServiceUnavailable, "shutting_down", err), true
	}
	return Refusal{}, false
}

// Response returns the refusal as the answer to a request, in a shape that the SDKs of OpenAI
// and Anthropic both read. It tells them not to retry.
func (r Refusal) Response(req *http.Request) *http.Response {
	type detail struct {
		Type    string `json:"type"`
		Code    string `json:"code"`
		Message string `json:"message"`
	}
	text, _ := json.Marshal(struct { // strings always encode
		Type  string `json:"type"`
		Error detail `json:"error"`
	}{"error", detail{"paceline_error", r.Code, "paceline: " + r.Message}})
	text = append(text, '\n')

	header := http.Header{"Content-Type": {"application/json"}, "X-Should-Retry": {"false"}}
	if r.Wait > 0 || r.Status == http.StatusTooManyRequests || r.Status == http.StatusServiceUnavailable {
		seconds := max(1, math.Ceil(r.Wait.Seconds()))
		header.Set("Retry-After", strconv.FormatFloat(seconds, 'f', 0, 64))
	}
	return &http.Response{
		Status: fmt.Sprint(r.Status, " ", http.StatusText(r.Status)), StatusCode: r.Status,
		Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header: header, ContentLength: int64(len(text)), Body: &refusalBody{bytes.NewReader(text), r},
		Request: req,
	}
}

type refusalBody struct {
	*bytes.Reader
	refusal Refusal
}

func (*refusalBody) Close() error { return nil }

// RefusalIn returns the Refusal that a response was made from, or false if it is a server's.
func RefusalIn(resp *http.Response) (Refusal, bool) {
	if body, ok := resp.Body.(*refusalBody); ok {
		return body.refusal, true
	}
	return Refusal{}, false
}
