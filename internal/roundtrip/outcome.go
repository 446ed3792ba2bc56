package roundtrip

import (
	"context"
	"errors"
	"net/http"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/internal/engine"
	"github.com/paceline-go/paceline/internal/judge"
	"github.com/paceline-go/paceline/retry"
)

// An outcome is the end of one attempt: a response or an error.
type outcome struct {
	resp *http.Response
	err  error
	judge.Judgment

	fault       fault
	keyRejected bool
	empty       bool   // it is a success that holds no answer
	code        string // the provider's, for an error; known only at a route's target
	leftToSDK   bool   // it was worth a retry, which the caller's SDK is to make

	permit   *engine.Permit // nil if there was no attempt
	exchange *exchange      // likewise
}

// hasBody reports whether the response has a body to read, and not a connection or nothing.
func (o *outcome) hasBody() bool {
	return o.resp.Body != http.NoBody && o.resp.StatusCode != http.StatusSwitchingProtocols
}

func (o *outcome) decision() retry.Decision {
	class, wait := o.Retry()
	return retry.Decision{Class: retry.Class(class), Wait: wait}
}

// didNotRun reports whether the provider surely did not act on the request.
func (o *outcome) didNotRun() bool {
	spent := o.Kind == dialect.QuotaSpent && o.Status >= http.StatusBadRequest && o.Status < http.StatusInternalServerError
	return o.Status == http.StatusTooManyRequests || spent || o.keyRejected || o.resp == nil && retry.NeverSent(o.err)
}

func (o *outcome) discard() {
	if o.resp != nil {
		_ = o.resp.Body.Close() // nobody will read it
	}
}

// or returns the outcome for a call that was not admitted because of err. What the
// provider last said is of more use than that, unless the caller has gone or is out of money.
func (o *outcome) or(err error) outcome {
	if (o.resp != nil || o.err != nil) && !overrules(err) {
		return *o
	}
	o.discard()
	stop := final(err)
	stop.permit, stop.fault = o.permit, callersFault
	return stop
}

// overrules reports whether the caller needs to see an error more than any response.
func overrules(err error) bool {
	return errors.Is(err, context.Canceled) || errors.Is(err, judge.ErrBudgetSpent)
}

// lastAttempt tells the outcome's permit that the call ends with it.
func (o *outcome) lastAttempt() {
	if o.permit != nil {
		o.permit.LastAttempt()
	}
}

func (o *outcome) deliver() (*http.Response, error) {
	o.lastAttempt()
	if o.resp == nil {
		return nil, o.err
	}
	if kind := o.Kind; kind != dialect.Success && (kind != dialect.Final || o.resp.StatusCode >= 500) && !o.leftToSDK {
		o.resp.Header.Set("X-Should-Retry", "false")
	}
	return o.resp, nil
}

// final returns the outcome of an error for which the provider is not to blame.
func final(err error) outcome {
	return outcome{err: err, Judgment: judge.Of(dialect.Verdict{Kind: dialect.Final}, 0)}
}

func judged(resp *http.Response, v dialect.Verdict) outcome {
	return outcome{resp: resp, Judgment: judge.Of(v, resp.StatusCode)}
}
