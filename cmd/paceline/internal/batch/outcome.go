package batch

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/tidwall/gjson"

	"github.com/paceline-go/paceline"
	"github.com/paceline-go/paceline/circuit"
	"github.com/paceline-go/paceline/coordinator"
	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/resolver"
)

// A kind is what an outcome means for a request and for its lane.
type kind uint8

const (
	answered    kind = iota
	invalid          // the provider rejects this request
	misdirected      // likewise, but as it would reject any under a wrong model or base URL
	serverError      // an outage, or a request on which the server always fails
	unavailable      // the provider is busy or out of reach
	unreachable      // an error that retries do not cure, such as an unknown host
	keyRejected
	quotaSpent
	budgetSpent
	noPrice
)

// An outcome is how one trip through the Transport ended, after its retries.
type outcome struct {
	kind  kind
	cause string    // such as "HTTP 400 invalid_value"; it has none of the provider's prose, which may quote a prompt
	until time.Time // before which there is no use in trying again; zero if not known
	held  bool      // the Transport refused the request, so the provider did not see it

	status    int // 0 if there was no response
	requestID string
	body      []byte // compact JSON; nil if it was not JSON
	excerpt   string // the start of a body that was not
}

// maxExcerpt bounds what is kept of a body that is not JSON, in bytes.
const maxExcerpt = 2 << 10

// message describes a failure that has no error in the vendor's format.
func (o *outcome) message() string {
	detail := cmp.Or(string(o.body), o.excerpt)
	if detail == "" {
		return o.cause
	}
	return o.cause + ": " + strings.ToValidUTF8(detail[:min(len(detail), maxExcerpt)], "")
}

// errorObject returns the error in the body, which does not exist if there is none.
func (o *outcome) errorObject() gjson.Result {
	for _, path := range []string{"error", "choices.0.error"} { // OpenRouter uses both
		if detail := gjson.GetBytes(o.body, path); detail.IsObject() && detail.Raw != "{}" {
			return detail
		}
	}
	return gjson.Result{}
}

// budgetRefusals are the codes with which a "paceline run" or proxy refuses a call for a budget.
var budgetRefusals = map[string]kind{"budget_spent": budgetSpent, "no_price": noPrice, "not_metered": noPrice}

// outcomeOfResponse reads and judges a response.
func outcomeOfResponse(req *http.Request, resp *http.Response) outcome {
	text, err := io.ReadAll(io.LimitReader(resp.Body, MaxLine+1))
	succeeded := resp.StatusCode/100 == 2
	if err != nil && succeeded {
		return outcome{kind: serverError, cause: "the answer broke off: " + describe(err)}
	}
	if len(text) > MaxLine {
		return outcome{kind: invalid, cause: fmt.Sprintf("the answer is longer than %d MiB", MaxLine>>20)}
	}

	o := outcome{status: resp.StatusCode, requestID: cmp.Or(resp.Header.Get("X-Request-Id"), resp.Header.Get("Request-Id"))}
	o.setBody(text)
	if succeeded && o.body != nil && !o.hasError() {
		return o
	}
	text = withoutKeys(text, req.Header)
	o.setBody(text)
	o.cause = strings.TrimSpace(fmt.Sprint("HTTP ", o.status, " ", dialect.ErrorCode(resp.Header, text[:min(len(text), judge.MaxBody)])))
	detail := o.errorObject()
	refusal, byBudget := budgetRefusals[detail.Get("code").Str]
	switch {
	case byBudget && detail.Get("type").Str == "paceline_error":
		o.kind, o.cause = refusal, strings.TrimPrefix(detail.Get("message").Str, "paceline: ")
	case !succeeded:
		o.judge(req, o.status, resp.Header, text)
	case o.body != nil:
		o.cause += ", an error in place of an answer"
		o.judge(req, o.statusWithin(resp.Header), resp.Header, text)
	case len(bytes.TrimSpace(text)) == 0, bytes.HasPrefix(text, []byte("{")):
		o.kind, o.cause = serverError, o.cause+", with an incomplete answer"
	default:
		o.kind, o.cause = misdirected, o.cause+", with an answer that is not JSON"
	}
	return o
}

func (o *outcome) setBody(text []byte) {
	if !utf8.Valid(text) {
		text = bytes.ToValidUTF8(text, []byte("\uFFFD"))
	}
	var compact bytes.Buffer
	if json.Compact(&compact, text) == nil {
		o.body, o.excerpt = compact.Bytes(), ""
	} else {
		o.body, o.excerpt = nil, string(bytes.TrimSpace(text[:min(len(text), maxExcerpt)]))
	}
}

func (o *outcome) hasError() bool {
	return o.errorObject().Exists() || gjson.GetBytes(o.body, "error").Str != ""
}

// statusWithin returns the status that an error inside a 200 stands for.
func (o *outcome) statusWithin(h http.Header) int {
	if code := o.errorObject().Get("code").Int(); code >= 400 && code < 600 {
		return int(code)
	}
	if h.Get("X-Should-Retry") == "false" { // the Transport took it for an error that may pass
		return http.StatusInternalServerError
	}
	return http.StatusBadRequest
}

// judge sets the kind of an error response.
func (o *outcome) judge(req *http.Request, status int, h http.Header, text []byte) {
	now := time.Now()
	text = text[:min(len(text), judge.MaxBody)]
	verdict := dialect.ReadVerdict(dialect.Identify(req, nil, dialect.Options{}), status, h, text, now)
	if verdict.Wait > 0 {
		o.until = now.Add(verdict.Wait)
	}
	switch {
	case dialect.RejectsKey(status, h, text):
		o.kind = keyRejected
	case verdict.Kind == dialect.QuotaSpent:
		o.kind, o.cause = quotaSpent, verdict.Reason+" ("+o.cause+")"
	case verdict.Kind == dialect.Throttled, verdict.Kind == dialect.Overloaded:
		o.kind = unavailable
	case status == http.StatusBadGateway, status == http.StatusServiceUnavailable:
		o.kind = unavailable
	case verdict.Kind == dialect.Failed:
		o.kind = serverError
	case verdict.Kind == dialect.TooLarge, status == http.StatusBadRequest, status == http.StatusUnprocessableEntity:
		o.kind = invalid
	default:
		o.kind = misdirected
	}
}

// withoutKeys blots out the credentials of a request, which an error may quote.
func withoutKeys(text []byte, sent http.Header) []byte {
	const shortestKey = 8 // a shorter one is a placeholder, which text may hold by chance
	for name := range sent {
		value := strings.TrimPrefix(sent.Get(name), "Bearer ")
		if dialect.IsCredential(name) && len(value) >= shortestKey {
			text = bytes.ReplaceAll(text, []byte(value), []byte("[redacted]"))
		}
	}
	return text
}

// outcomeOfError judges an error from the Transport.
func outcomeOfError(err error) outcome {
	o := outcome{kind: unavailable, cause: describe(err), held: true}
	limit, isLimit := errors.AsType[*resolver.LimitError](err)
	if isLimit {
		o.until, o.cause = limit.Until, strings.TrimPrefix(o.cause, limit.Pool.String()+": ")
	}
	route, isRoute := errors.AsType[*paceline.RouteError](err)
	switch {
	case errors.Is(err, resolver.ErrBudgetSpent):
		o.kind = budgetSpent
	case errors.Is(err, resolver.ErrNoPrice):
		o.kind = noPrice
	case isRoute:
		o.kind, o.until = kindOfRoute(route), time.Time{}
	case errors.Is(err, resolver.ErrQuotaSpent):
		o.kind = quotaSpent
	case isLimit, errors.Is(err, circuit.ErrOpen):
	case errors.Is(err, paceline.ErrUnknownOrigin):
		o.kind, o.held = invalid, false
	case judge.Error(err).Kind == dialect.Final:
		o.kind, o.held = unreachable, false
	case judge.NeverSent(err):
		o.held = false
	default:
		o.kind, o.held = serverError, false
	}
	return o
}

// kindOfRoute judges a route whose targets are all out, by the one most likely to come back.
func kindOfRoute(route *paceline.RouteError) kind {
	k := keyRejected
	for _, target := range route.Targets {
		switch target.Health {
		case coordinator.KeyRejected:
		case coordinator.QuotaSpent:
			k = quotaSpent
		default:
			return unavailable
		}
	}
	return k
}

// describe returns an error's text, without the addresses of a connection. Those differ from
// call to call, and would make each failure a cause of its own.
func describe(err error) string {
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Source != nil && op.Err != nil {
		err = op.Err
	}
	if errors.Is(err, io.EOF) {
		return "the server closed the connection"
	}
	return strings.TrimPrefix(err.Error(), "paceline: ")
}
