package paceline

import (
	"context"
	"errors"
	"net/http"

	"github.com/paceline-go/paceline/internal/dialect"
	"github.com/paceline-go/paceline/retry"
)

// An outcome is the end of one attempt: a response or an error.
type outcome struct {
	resp     *http.Response
	err      error
	verdict  dialect.Verdict
	decision retry.Decision
}

func (o *outcome) status() int {
	if o.resp == nil {
		return 0
	}
	return o.resp.StatusCode
}

// failed reports whether the server or the network is to blame.
func (o *outcome) failed() bool {
	return o.status() != http.StatusTooManyRequests && (o.verdict.Kind == dialect.Failed || o.verdict.Kind == dialect.Overloaded)
}

func (o *outcome) discard() {
	if o.resp != nil {
		_ = o.resp.Body.Close() // nobody will read it
	}
}

// or returns the outcome for a call that cannot go on because of err. What the
// provider last said is of more use than that, unless the caller has gone.
func (o *outcome) or(err error) outcome {
	if (o.resp != nil || o.err != nil) && !errors.Is(err, context.Canceled) {
		return *o
	}
	o.discard()
	return final(err)
}

func (o *outcome) deliver() (*http.Response, error) {
	if o.resp == nil {
		return nil, o.err
	}
	if kind := o.verdict.Kind; kind != dialect.Success && (kind != dialect.Final || o.resp.StatusCode >= 500) {
		o.resp.Header.Set("X-Should-Retry", "false")
	}
	return o.resp, nil
}

// final returns the outcome of an error for which the provider is not to blame.
func final(err error) outcome {
	return outcome{err: err, verdict: dialect.Verdict{Kind: dialect.Final}}
}

func judged(resp *http.Response, v dialect.Verdict) outcome {
	o := outcome{resp: resp, verdict: v}
	switch {
	case v.NoRetry:
	case v.Kind == dialect.Throttled, v.Kind == dialect.Overloaded && resp.StatusCode == http.StatusTooManyRequests:
		o.decision = retry.Decision{Class: retry.Throttled, Wait: v.Wait}
	case v.Kind == dialect.Failed, v.Kind == dialect.Overloaded:
		o.decision = retry.Decision{Class: retry.Failed, Wait: v.Wait}
	}
	return o
}
